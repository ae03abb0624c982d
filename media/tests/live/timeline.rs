//! One timeline, whatever the stream's clock does.

use ropewalk_media::live::Error;
use ropewalk_rope::Medium::{Audio, Video};

use crate::support::{FRAGMENTS, Run, TS, encode};

#[test]
fn timestamps_that_wrap_around_change_nothing() {
    let plain = Run::of(&encode(6, TS), 6);
    let wrapped = Run::of(&encode(6, &format!("{TS} -output_ts_offset 95439")), 6);
    for medium in [Video, Audio] {
        assert_eq!(wrapped.times_s(medium).len(), plain.times_s(medium).len());
        assert_eq!(wrapped.odd_steps_ms(medium), [0; 0]);
    }
    assert!((wrapped.reel.duration() - plain.reel.duration()).seconds().abs() < 0.1);
}

#[test]
fn jumps_either_way_are_closed_and_sound_stays_with_its_picture() {
    let offsets_s = [100, 5000, 10, 95_000, 10, 10, 40_000];
    let parts = offsets_s.map(|offset_s| encode(2, &format!("{TS} -output_ts_offset {offset_s}")));
    let one = Run::of(&parts[0], 2);
    let (frames, packets) = (one.times_s(Video), one.times_s(Audio));

    let jumping = Run::of(&parts.concat(), 14);
    let mut reconnecting = Run::new();
    for part in &parts {
        reconnecting.feed(part, 2).and_then(|()| reconnecting.end(true)).unwrap();
    }
    for run in [jumping, reconnecting] {
        let (video, audio) = (run.times_s(Video), run.times_s(Audio));
        assert_eq!((video.len(), audio.len()), (7 * frames.len(), 7 * packets.len()));
        for part in 0..7 {
            let lead_s = video[part * frames.len()] - audio[part * packets.len()];
            assert!((lead_s - (frames[0] - packets[0])).abs() < 0.011, "part {part}: {lead_s}");
        }
        assert!(run.reel.duration().seconds() < 14.3);
    }
}

#[test]
fn a_jump_of_one_track_alone_is_closed_too() {
    let jump = "-bsf:v setts=pts=PTS+gte(N\\,50)*900000000:dts=DTS+gte(N\\,50)*900000000 -max_interleave_delta 100000";
    for container in [TS, FRAGMENTS] {
        let run = Run::of(&encode(6, &format!("{container} {jump}")), 6);
        assert_eq!(run.times_s(Video).len(), 150);
        assert!(run.reel.duration().seconds() < 6.2, "{container}: {:?}", run.odd_steps_ms(Video));
    }
}

#[test]
fn a_gap_in_the_media_is_kept() {
    let gaps = "-vf select=not(between(t\\,1\\,3.99)) -fps_mode vfr -af aselect=not(between(t\\,5\\,6))";
    let run = Run::of(&encode(8, &format!("{TS} -pes_payload_size 0 {gaps}")), 8);
    assert_eq!(run.odd_steps_ms(Video), [3040]);
    assert!(matches!(run.odd_steps_ms(Audio)[..], [1000..=1050]), "{:?}", run.odd_steps_ms(Audio));
    assert!((run.reel.duration().seconds() - 8.0).abs() < 0.1);
}

#[test]
fn a_packet_of_sound_that_was_stretched_over_a_gap_gets_its_own_length_back() {
    // With an empty `moov`, ffmpeg delays the sound in this way until the first picture is shown.
    let run = Run::of(&encode(4, &format!("{FRAGMENTS} -r 10")), 4);
    assert_eq!((run.odd_steps_ms(Audio), run.times_s(Video)[0]), (vec![200], 0.2));
    assert!(run.portions(Audio).flat_map(|portion| &portion.track.samples).all(|it| it.duration <= 1024));
}

#[test]
fn a_reconnection_may_change_the_container_and_the_size_but_not_the_tracks() {
    let mut run = Run::of(&encode(2, TS), 2);
    run.feed(&encode(2, &format!("{FRAGMENTS} -s 128x72")), 2).and_then(|()| run.end(true)).unwrap();
    let widths = run.portions(Video).map(|portion| portion.track.format.picture.unwrap().width);
    assert_eq!((Vec::from_iter(widths), run.times_s(Video).len()), (vec![64, 128], 100));
    assert!(matches!(run.feed(&encode(1, &format!("{TS} -an")), 1), Err(Error::Changed(_))));
}
