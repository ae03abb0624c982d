//! Edited ropes decode to exactly the expected frames, in step with their sound.

use std::sync::LazyLock;

use ropewalk_media::cmaf::Name;
use ropewalk_media::mp4::Selection;
use ropewalk_media::text::{self, TextTrack};
use ropewalk_rope::edit::{Operation, Reason};
use ropewalk_rope::{Medium, Piece, Role, TrackId};

use crate::support::editing::{all, delete, part, substring};
use crate::support::numbered::{H264, HEVC, assert_plays, beeps, beeps_of, clip, joined, timed, video};
use crate::support::published::Published;
use crate::support::{Stored, ffmpeg, seconds};

pub static FIRST: LazyLock<Vec<u8>> = LazyLock::new(|| clip(0, H264));
pub static SECOND: LazyLock<Vec<u8>> = LazyLock::new(|| clip(200, H264));

#[track_caller]
fn assert_in_step(stored: &Stored, frames: &[(f64, u32)]) {
    assert_plays(stored, frames, &beeps_of(frames));
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

#[test]
fn every_operation_plays_its_frames() {
    let mut stored = Stored::new(&FIRST);
    let (first, second) = (stored.timeline.clone(), stored.take(&SECOND));
    stored.edit(Operation::Concat { with: all(&second) });
    stored.edit(delete(1.7, 4.4));
    stored.edit(Operation::Insert { at: seconds(6.2), with: part(&first, 0.0, 2.0) });
    stored.edit(Operation::Replace { start: seconds(8.0), end: seconds(10.0), with: part(&first, 0.3, 3.9) });
    assert_in_step(&stored, &joined(&[0..50, 100..150, 200..250, 0..50, 0..100, 300..350]));
    stored.edit(substring(2.5, 7.5));
    assert_in_step(&stored, &joined(&[100..150, 200..250, 0..50]));
}

#[test]
fn clips_with_other_parameters_sizes_time_bases_and_reordering_join_as_they_are() {
    let mut stored =
        Stored::new(&clip(0, &format!("{H264} -profile:v baseline -video_track_timescale 90000")));
    let larger = format!(
        "{} {} {H264} -aud 1 -video_track_timescale 25 out.mp4",
        video(400, "96x96", 2.0),
        beeps(2.0)
    );
    let (own, second, larger) =
        (stored.timeline.clone(), stored.take(&SECOND), stored.take(&ffmpeg::make(&larger)));
    stored.edit(Operation::Insert { at: seconds(2.0), with: part(&second, 2.0, 4.0) });
    stored.edit(Operation::Concat { with: all(&larger) });
    stored.edit(Operation::Concat { with: part(&own, 0.0, 2.0) });
    assert_in_step(&stored, &joined(&[0..50, 250..300, 50..150, 400..450, 0..50]));

    let header = stored.header(&stored.plan(&Selection::default()));
    assert_eq!(header.windows(4).filter(|kind| kind == b"avcC").count(), 1);
    let published = Published::new(&stored, &Selection::default());
    assert!(published.text(Name::Multivariant).contains("CODECS=\"avc3.64"));
    published.assert_segments_decode_alone();
    let keyframes = crate::support::numbered::pictures(published.folder.path(), "t1-keys.m3u8");
    assert!(keyframes.iter().map(|frame| frame.1).eq([0, 250, 50, 100, 400, 0]), "{keyframes:?}");
}

#[test]
fn fifty_uneven_clips_do_not_drift() {
    let uneven = ffmpeg::make(&format!("{} {} {H264} out.mp4", video(0, "64x64", 0.4), beeps(0.7)));
    let mut stored = Stored::new(&uneven);
    let one = stored.timeline.clone();
    (1..50).for_each(|_| stored.edit(Operation::Concat { with: all(&one) }));
    let step_s = one.duration().seconds();
    assert_in_step(&stored, &timed(&(0..50).map(|n| (f64::from(n) * step_s, 0..10)).collect::<Vec<_>>()));
}

#[test]
fn an_exact_cut_encodes_only_the_frames_at_the_cut() {
    let mut stored = Stored::new(&FIRST);
    let recodes = stored.edit_as(delete(0.6, 2.52), &[], true);
    let frames = |time: ropewalk_rope::RopeTime| (time.seconds() * 25.0).round() as u32;
    let times: Vec<_> =
        recodes.iter().map(|recode| frames(recode.time.start)..frames(recode.time.end)).collect();
    assert_eq!(times, [13..15, 15..52]);
    assert_in_step(&stored, &joined(&[0..15, 63..150]));
}

#[track_caller]
fn assert_open_groups_are_cut_cleanly(options: &str, recoded_s_max: f64) {
    let mut stored = Stored::new(&clip(0, options));
    let whole = stored.timeline.clone();
    let recodes = stored.edit_as(delete(2.0, 4.0), &[], false);
    let recoded_s: f64 = recodes.iter().map(|recode| (recode.time.end - recode.time.start).seconds()).sum();
    assert!(0.0 < recoded_s && recoded_s < recoded_s_max, "{recodes:?}");
    stored.edit(Operation::Concat { with: all(&whole) });
    assert_in_step(&stored, &joined(&[0..50, 100..150, 0..150]));

    stored.timeline = whole;
    stored.edit(substring(2.0, 6.0));
    assert_in_step(&stored, &timed(&[(0.0, 50..150)]));
}

#[test]
fn open_groups_of_hevc_leave_no_broken_frames() {
    assert_open_groups_are_cut_cleanly(HEVC, 0.2);
}

#[test]
fn open_groups_of_h264_leave_no_broken_frames() {
    // Any decoder that starts at an open keyframe is told to forget pictures that it never had.
    ffmpeg::tolerating("mmco: unref short failure", || {
        assert_open_groups_are_cut_cleanly(&H264.replace("b-adapt=0", "b-adapt=0:open-gop=1"), 2.2);
    });
}

#[test]
fn a_gap_is_a_held_picture_or_silence() {
    let mut stored = Stored::new(&FIRST);
    stored.edit_as(delete(2.0, 4.0), &[Medium::Video], false);
    stored.edit_as(delete(0.5, 2.5), &[Medium::Audio], false);
    assert_plays(&stored, &timed(&[(0.0, 0..50), (4.0, 100..150)]), &[0.0, 3.0, 4.0, 5.0]);
}

#[test]
fn gaps_are_silent_in_every_codec_that_has_silence() {
    let codecs = [
        "libopus -frame_duration 40",
        "libmp3lame -ar 44100",
        "libmp3lame -ar 16000 -ac 2",
        "flac -sample_fmt s32 -frame_size 1024 -strict -2",
        "ac3 -ac 2",
        "ac3 -ar 44100 -ac 6",
    ];
    for codec in codecs {
        let mut stored = Stored::new(&ffmpeg::make(&format!("{} -c:a {codec} out.mp4", beeps(4.0))));
        let Piece::Interval(whole) = stored.timeline.tracks[0].pieces[0] else { panic!() };
        let start = whole.start + seconds(0.5).to_ticks(stored.movie.tracks[0].format.timescale);
        let piece = Piece::Interval(ropewalk_rope::Interval { start, duration: seconds(1.0), ..whole });
        stored.timeline.tracks[0].pieces =
            vec![Piece::Gap(seconds(1.5)), piece, Piece::Gap(seconds(5.0)), piece];
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("in"), stored.serve(&Selection::default())).unwrap();
        ffmpeg::run("ffmpeg", folder.path(), "-err_detect crccheck+explode -i in -f null -");
        let (heard, _) = crate::support::numbered::onsets(folder.path(), "in");
        assert!(
            heard.len() == 2 && (heard[0] - 2.0).abs() < 0.04 && (heard[1] - 8.0).abs() < 0.04,
            "{codec}: {heard:?}"
        );
    }
}

#[test]
fn a_soundtrack_is_laid_under_a_video() {
    let mut stored = Stored::new(&ffmpeg::make(&format!("{} {H264} out.mp4", video(0, "64x64", 6.0))));
    let sound = stored.take(&SECOND);
    let replace = Operation::Replace { start: seconds(2.5), end: seconds(6.0), with: part(&sound, 0.5, 4.0) };
    assert_eq!(stored.edit_as(replace, &[Medium::Audio], false), []);
    assert_plays(&stored, &timed(&[(0.0, 0..150)]), &[3.0, 4.0, 5.0]);
}

#[test]
fn only_the_piece_in_another_codec_is_converted() {
    let mut stored = Stored::new(&FIRST);
    let other = stored.take(&clip(200, HEVC));
    let recodes =
        stored.edit_as(Operation::Insert { at: seconds(2.0), with: part(&other, 0.0, 2.0) }, &[], false);
    let found: Vec<_> =
        recodes.iter().map(|recode| (recode.track, recode.time.clone(), recode.reason)).collect();
    assert_eq!(found, [(TrackId(1), seconds(2.0)..seconds(4.0), Reason::Format)]);
    assert_in_step(&stored, &joined(&[0..50, 200..250, 50..150]));
}

#[test]
fn what_was_cut_out_is_in_no_byte_that_is_served() {
    // Noise makes every sample unique, and short groups put the cuts within blocks.
    let noise = "-f lavfi -i testsrc2=s=64x64:r=25:d=4,noise=alls=60:allf=t -f lavfi -i anoisesrc=d=4";
    let file = ffmpeg::make(&format!("{noise} {} out.mp4", H264.replace("-g 50", "-g 5")));
    let mut stored = Stored::new(&file);
    stored.edit(delete(1.4, 2.2));
    stored.edit(substring(0.2, 2.6));
    let files =
        stored.files(&Published::new(&stored, &Selection::default()).presentation, &Selection::default());
    let outputs = [stored.serve(&Selection::default()), files.into_iter().flat_map(|file| file.1).collect()];

    for (track, mut bytes) in stored.movie.tracks.iter().zip(stored.blocks.iter().map(Vec::as_slice)) {
        let margin_s = if track.format.medium == Medium::Audio { 0.045 } else { 0.001 };
        let mut time = -track.edits[0].start.unwrap().0;
        for sample in &track.samples {
            let own = bytes.split_off(..sample.size_bytes as usize).unwrap();
            let time_s = (time + i64::from(sample.composition_offset)) as f64
                / f64::from(track.format.timescale.get());
            let is_kept = |time_s| (0.2..1.4).contains(&time_s) || (2.2..3.4).contains(&time_s);
            if is_kept(time_s + margin_s) == is_kept(time_s + 0.001 - margin_s) {
                let tail = &own[own.len() - 16..];
                assert!(outputs.iter().all(|out| holds(out, tail) == is_kept(time_s + margin_s)), "{time_s}");
            }
            time += i64::from(sample.duration);
        }
    }
}

#[test]
fn subtitles_move_with_an_edit_and_lose_what_was_cut_out() {
    let mut stored = Stored::new(&FIRST);
    let text = "1\n00:00:01,000 --> 00:00:02,500\nbefore\n\n2\n00:00:03,000 --> 00:00:03,500\nsecret\n\n\
        3\n00:00:05,000 --> 00:00:09,000\nafter\n";
    let cues = text::parse(text.as_bytes(), None).unwrap().cues;
    let track = stored.add_text(&TextTrack {
        role: Role::Subtitles,
        language: None,
        name: None,
        default: false,
        cues,
    });
    stored.edit(delete(2.0, 4.0));
    assert_eq!(
        stored
            .cues(track, &Selection::default())
            .to_webvtt()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" "),
        "WEBVTT 00:00:01.000 --> 00:00:02.000 before 00:00:03.000 --> 00:00:04.000 after"
    );
}

#[test]
fn ten_thousand_pieces_make_one_header_in_order() {
    let mut stored = Stored::new(&FIRST);
    stored.edit(substring(2.0, 4.0));
    stored.timeline.tracks.iter_mut().for_each(|track| track.pieces = track.pieces.repeat(10_000));
    let mp4 = stored.plan(&Selection::default());
    let mut header = crate::layout::HeaderOnly { header: stored.header(&mp4), size_bytes: mp4.size_bytes() };
    let movie = ropewalk_media::demux::read(&mut header).unwrap();
    assert_eq!(movie.tracks[0].samples.len(), 500_000);
    assert_eq!(movie.tracks[1].samples.len(), 20_000 * 48_000 / 1024 + 2);
    for track in &movie.tracks {
        assert_eq!(track.edits.iter().map(|edit| edit.duration).collect::<Vec<_>>(), [seconds(20_000.0)]);
        assert!(track.runs.is_sorted_by_key(|run| run.start));
    }
}
