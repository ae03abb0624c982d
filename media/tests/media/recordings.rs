//! Ropes of many small strands, event playlists over them, and silent blocks.

use std::fs;

use ropewalk_media::cmaf::{Name, Presentation, check};
use ropewalk_media::demux::{self, Edit, SourceTrack};
use ropewalk_media::mp4::Selection;
use ropewalk_media::silence;
use ropewalk_rope::strand::{Builder, Granularity, Sample};
use ropewalk_rope::{Piece, RopeTime, Ticks, Timeline};

use crate::support::editing::{delete, substring};
use crate::support::numbered::{self, H264, assert_plays, beeps, beeps_of, joined, timed, video};
use crate::support::published::Published;
use crate::support::{Stored, ffmpeg, seconds};

/// Twelve seconds with a keyframe every six, in strands of two: each version as it grew.
fn recorded() -> (Stored, Vec<Timeline>) {
    // Groups of seven frames are reordered, and the strands end between them.
    let options = "-c:v libx264 -preset veryfast -qp 10 -g 150 -sc_threshold 0 -x264-params b-adapt=0 -bf 6";
    let file = ffmpeg::make(&format!("{} {} {options} out.mp4", video(0, "64x64", 12.0), beeps(12.0)));
    let source = Stored::new(&file);
    let (mut stored, mut versions) = (source.clone(), Vec::new());
    let mut rope = source.timeline.clone();
    rope.tracks.iter_mut().for_each(|track| track.pieces.clear());
    let ends = [[50, 99, 150, 200, 249, 300], [95, 188, 282, 376, 470, source.movie.tracks[1].samples.len()]];
    for step in 0..6 {
        for (number, track) in source.movie.tracks.iter().enumerate() {
            let (before, own) = track.samples[..ends[number][step]]
                .split_at(step.checked_sub(1).map_or(0, |last| ends[number][last]));
            let size =
                |samples: &[Sample]| samples.iter().map(|sample| u64::from(sample.size_bytes)).sum::<u64>();
            let (start, mut duration) =
                (track.edits[0].start, Ticks(own.iter().map(|sample| i64::from(sample.duration)).sum()));
            let start = if number == 1 && step > 0 { Some(Ticks(0)) } else { start };
            if number == 1 {
                duration = duration - start.unwrap();
            }
            let piece = SourceTrack {
                samples: own.to_vec(),
                runs: std::iter::once(size(before)..size(before) + size(own)).collect(),
                edits: vec![Edit { start, duration: RopeTime::from_ticks(duration, track.format.timescale) }],
                ..track.clone()
            };
            stored.add_track(&piece, Some(&source.blocks[number]), RopeTime::SECOND);
            rope.tracks[number].pieces.extend(stored.timeline.tracks.pop().unwrap().pieces);
        }
        versions.push(rope.clone());
    }
    stored.timeline = rope;
    (stored, versions)
}

#[test]
fn a_recording_plays_every_frame_and_its_segments_start_on_keyframes() {
    let (mut stored, _) = recorded();
    let frames = timed(&[(0.0, 0..300)]);
    assert_plays(&stored, &frames, &beeps_of(&frames));
    let published = Published::new(&stored, &Selection::default());
    assert_eq!(published.durations_ms(0), [6000, 6000]);
    published.assert_segments_decode_alone();

    let whole = stored.timeline.clone();
    stored.edit(substring(3.5, 10.0));
    assert_plays(&stored, &timed(&[(0.0, 150..300)]), &[]);
    stored.timeline = whole;
    let recodes = stored.edit_as(delete(0.32, 2.6), &[], true);
    assert_eq!(
        recodes.iter().map(|recode| recode.time.clone()).collect::<Vec<_>>(),
        [seconds(0.32)..seconds(3.72)]
    );
    assert_plays(&stored, &joined(&[0..8, 65..300]), &[]);
}

#[test]
fn what_an_event_playlist_has_listed_never_changes() {
    let (mut stored, versions) = recorded();
    let (all, mut listed) = (Selection::default(), Vec::<(Name, Vec<u8>)>::new());
    for (step, version) in versions.into_iter().enumerate() {
        let has_ended = step == 5;
        stored.timeline = version;
        assert_eq!(stored.gather(if step % 2 == 1 { 60.0 } else { 0.0 }), 2 * (step % 2));
        let presentation =
            Presentation::plan_event(&stored.timeline, &stored.strands, &all, has_ended).unwrap();
        let files = stored.files(&presentation, &all);
        for (name, before) in &listed {
            let now = &files.iter().find(|file| file.0 == *name).unwrap().1;
            match name {
                Name::Playlist(_) => {
                    let text = String::from_utf8_lossy(now);
                    assert!(now.starts_with(before) && now.len() > before.len(), "{text}");
                    assert!(text.contains("TARGETDURATION:2\n#EXT-X-PLAYLIST-TYPE:EVENT\n"), "{text}");
                    assert_eq!(text.ends_with("#EXT-X-ENDLIST\n"), has_ended);
                }
                Name::Init(_) | Name::Segment(..) => assert!(now == before, "{name} changed"),
                _ => {}
            }
        }
        listed = files;
    }
    let (folder, frames) = (tempfile::tempdir().unwrap(), timed(&[(0.0, 0..300)]));
    listed.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name.to_string()), bytes).unwrap());
    numbered::assert_pictures(folder.path(), "main.m3u8", &frames);
    numbered::assert_beeps(folder.path(), "main.m3u8", &beeps_of(&frames));
}

#[test]
fn a_pause_in_a_recording_changes_neither_the_target_nor_what_was_listed() {
    let (mut stored, versions) = recorded();
    let playlists = |stored: &Stored| {
        let event = Presentation::plan_event(&stored.timeline, &stored.strands, &Selection::default(), false)
            .unwrap();
        let picture = &event.streams()[0];
        let text = event.media_playlist(picture.lane.track).unwrap();
        let fillers =
            text.lines().filter_map(Name::parse).filter(|name| matches!(name, Name::Keyframe(..))).count();
        assert!((0..fillers).all(|number| picture.keyframe_block(number).is_some()), "{text}");
        (Vec::from_iter(event.streams().iter().filter_map(|it| event.media_playlist(it.lane.track))), fillers)
    };
    // The picture goes on with a keyframe after the third strand, and without one after the second.
    for (strands, pause_s, fillers) in [(3, 0.3, 0), (3, 0.9, 1), (3, 31.0, 16), (2, 7.0, 0)] {
        stored.timeline = versions[strands - 1].clone();
        let before = playlists(&stored).0;
        stored.timeline = versions[5].clone();
        stored
            .timeline
            .tracks
            .iter_mut()
            .for_each(|track| track.pieces.insert(strands, Piece::Gap(seconds(pause_s))));
        let after = playlists(&stored);
        assert_eq!(after.1, fillers, "{}", after.0[0]);
        for (before, after) in before.iter().zip(&after.0) {
            assert_eq!(check::follows(before, after), Ok(()), "{after}");
            let length_s: f64 = check::Media::read(after).unwrap().segments.iter().map(|it| it.0).sum();
            assert!((length_s - 12.0 - pause_s).abs() < 0.1, "{after}");
        }
    }
}

#[test]
fn silent_blocks_take_no_space_and_play_for_as_long() {
    for codec in ["aac", "libopus -vbr off"] {
        let sound = format!(
            "{} -f lavfi -i anoisesrc=d=8:a=0.002:r=48000 -filter_complex [1][2]amix=normalize=0",
            beeps(8.0)
        );
        let file =
            ffmpeg::make(&format!("{} {sound} -map 0:v {H264} -c:a {codec} out.mp4", video(0, "64x64", 8.0)));
        let mut movie = demux::read(&mut &*file).unwrap();
        let source = Stored::new(&file);
        let number = movie.tracks.iter().position(|track| track.format.sound.is_some()).unwrap();
        let track = movie.tracks.remove(number);
        let mut stored = Stored::of(movie, Some(&file));
        assert!(silence::is_supported(&track.format, track.samples[0].duration));

        let packet_s = f64::from(track.samples[0].duration) / 48_000.0;
        let silent: Vec<_> =
            (0..track.samples.len()).map(|n| (1.5..5.5).contains(&(n as f64 * packet_s))).collect();
        let (strand, id) = stored.next_ids();
        let granularity = Granularity { duration: seconds(3.0), size_bytes_max: 1 << 20 };
        let builder =
            Builder::with_silence(track.description(strand, id), &track.samples, granularity, &silent);
        stored.add(builder, Some(source.blocks[number].clone()));

        let (info, all_bytes) = (stored.strands[1].info(), source.blocks[number].len() as u64);
        assert_eq!(info.sections.blocks_bytes + info.silence_saved_bytes, all_bytes);
        assert!((0.45..0.55).contains(&(info.silence_saved_bytes as f64 / all_bytes as f64)), "{info:?}");
        assert_plays(&stored, &[], &[0.0, 1.0, 6.0, 7.0]);
    }
}
