//! Finding frames, and where they are sealed.

use ropewalk_media::demux;
use ropewalk_media::live::{Error, can_record};
use ropewalk_rope::Medium::{Audio, Video};

use crate::support::{FRAGMENTS, Run, TS, encode};

const HEVC: &str = "-c:v libx265 -preset ultrafast -x265-params log-level=none";

#[test]
fn every_form_of_stream_is_sealed_at_its_keyframes_with_no_seam() {
    for options in [
        TS,
        &format!("{TS} -muxrate 400k"),
        &format!("{TS} {HEVC}"),
        FRAGMENTS,
        "-f mp4 -movflags frag_keyframe",
        "-f mp4 -movflags frag_keyframe+delay_moov+negative_cts_offsets",
        "-f mp4 -movflags empty_moov+separate_moof+default_base_moof -frag_duration 200000",
    ] {
        let run = Run::of(&encode(8, options), 8);
        assert_eq!((run.times_s(Video).len(), run.times_s(Audio).len()), (200, 376), "{options}");
        assert_eq!(run.odd_steps_ms(Video), [0; 0], "{options}");
        assert!(run.odd_steps_ms(Audio).len() <= usize::from(options.contains("mp4")), "{options}");
        assert_eq!(run.portions(Video).count(), 4, "{options}");
        assert!(run.portions(Video).all(|portion| portion.track.samples[0].keyframe), "{options}");
        assert!(run.times_s(Video)[0] < 0.1 && run.times_s(Audio)[0] < 0.1, "{options}");
    }
}

#[test]
fn without_keyframes_a_seal_still_comes_every_three_seconds() {
    for options in [TS, "-f mp4 -movflags empty_moov -frag_duration 200000"] {
        let run = Run::of(&encode(14, &format!("{options} -g 250")), 14);
        assert_eq!((run.times_s(Video).len(), run.odd_steps_ms(Video)), (350, vec![]));
        let sealed = run.sealed.iter().filter(|sealed| sealed.1.track.format.medium == Video);
        let times_s: Vec<_> = sealed.map(|sealed| sealed.0.as_secs_f64()).collect();
        assert!(times_s[0] < 4.0 && times_s.windows(2).all(|pair| pair[1] - pair[0] < 3.5), "{times_s:?}");
        assert_eq!(run.portions(Video).filter(|portion| portion.track.samples[0].keyframe).count(), 2);
    }
}

#[test]
fn a_transport_stream_gets_the_format_that_the_same_media_has_in_an_mp4() {
    for options in [
        "-s 202x114 -profile:v baseline -ar 44100 -ac 2",
        "-s 200x120 -aspect 16:9 -flags +ildct -x264-params cqm=jvt -ac 6",
        "-s 101x57 -pix_fmt yuv444p10le -c:a libmp3lame -ar 22050",
        &format!("-s 202x114 {HEVC}:temporal-layers=1 -pix_fmt yuv420p10le -tag:v hvc1"),
    ] {
        let run = Run::of(&encode(1, &format!("{options} {TS}")), 1);
        let movie = demux::read(&mut &encode(1, &format!("{options} {FRAGMENTS}+delay_moov"))[..]).unwrap();
        for track in movie.tracks {
            let (found, expected) =
                (&run.portions(track.format.medium).next().unwrap().track.format, track.format);
            let shape = |it: &ropewalk_rope::Format| {
                it.picture.map(|it| (it.width, it.height, it.display_size[0] >> 16))
            };
            assert_eq!((&found.codec, shape(found)), (&expected.codec, shape(&expected)), "{options}");
            assert_eq!(found.sound.map(|it| it.sample_rate_hz), expected.sound.map(|it| it.sample_rate_hz));
        }
    }
}

#[test]
fn a_stream_that_is_joined_anywhere_starts_at_its_next_keyframe() {
    let bytes = encode(6, TS);
    let run = Run::of(&bytes[bytes.len() / 6 + 7..], 5);
    assert_eq!((run.times_s(Video).len(), run.odd_steps_ms(Video)), (100, vec![]));
    assert!(run.times_s(Video)[0] < 1.5);
}

#[test]
fn one_track_alone_is_recorded_and_a_spare_one_is_left_out() {
    assert_eq!(Run::of(&encode(5, &format!("-vn {TS}")), 5).portions(Audio).count(), 3);
    assert_eq!(Run::of(&encode(5, &format!("-an {TS}")), 5).times_s(Video).len(), 125);
    let run = Run::of(
        &encode(1, &format!("-map 1 -map 1 -c:a:1 ac3 -b:a:1 64k -metadata:s:0 language=deu {TS}")),
        1,
    );
    assert_eq!(run.reel.left_out(), ["Left out stream 257: it holds AC-3."]);
    assert_eq!(run.sealed[0].1.track.language.as_deref(), Some("deu"));
}

#[test]
fn an_opening_shows_whether_a_stream_needs_converting() {
    let bytes = encode(1, TS);
    assert_eq!([can_record(&bytes[..1000]), can_record(&bytes)], [None, Some(true)]);
    assert_eq!(can_record(&encode(1, &format!("{TS} -c:a mp2 -b:a 64k"))), Some(false));
}

#[test]
fn a_fragment_that_is_filled_up_with_garbage_is_not_kept() {
    let (mut bytes, mut run) = (encode(6, FRAGMENTS), Run::new());
    let in_second_fragment = bytes.len() * 2 / 5;
    fastrand::Rng::with_seed(1).fill(&mut bytes[in_second_fragment..]);
    assert!(matches!(run.feed(&bytes, 6), Err(Error::Garbage(_))));
    run.end(false).unwrap();
    assert_eq!(run.times_s(Video).len(), 50);
}

#[test]
fn damage_anywhere_gives_an_error_or_portions_that_add_up() {
    let mut random = fastrand::Rng::with_seed(8);
    for options in [TS, &format!("{TS} {HEVC}"), FRAGMENTS] {
        let intact = encode(3, options);
        for _ in 0..150 {
            let (mut bytes, mut run) = (intact.clone(), Run::new());
            let reach = if random.bool() { 1500 } else { bytes.len() };
            (0..random.usize(1..40)).for_each(|_| bytes[random.usize(..reach)] = random.u8(..));
            let fed = run.feed(&bytes, 3);
            let _ = run.end(fed.is_ok());
            for (_, portion) in &run.sealed {
                let sizes = portion.track.samples.iter().map(|sample| sample.size_bytes as usize);
                assert_eq!(sizes.sum::<usize>(), portion.bytes.len());
                assert!(portion.track.edits.iter().all(|edit| edit.duration.0 > 0));
            }
        }
    }
}
