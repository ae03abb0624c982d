//! ffmpeg reads HLS and DASH back to the source's frames and timing.

use ropewalk_media::cmaf::{Name, Presentation};
use ropewalk_media::mp4::Selection;
use ropewalk_rope::{Interval, Piece, RopeTime, TrackId};

use crate::support::boxes::{bodies_named, body, with_edits, word_at, words};
use crate::support::ffmpeg::{self, AUDIO, BASE, H264_AAC, VIDEO, make, make_from, remux};
use crate::support::published::{Published, assert_same_pictures, assert_same_sound};
use crate::support::{Stored, seconds};

/// With noise substitution, AAC decodes differently according to where the decoder started.
const EXACT: &str = "-aac_pns 0";
/// No two packets of a sweep are alike.
const SWEEP: &str = "-f lavfi -i aevalsrc=sin(900*t*(t+1)):s=48000:d=6";

fn publish(file: &[u8]) -> Published {
    Published::new(&Stored::new(file), &Selection::default())
}

#[track_caller]
fn assert_streams(file: &[u8]) -> Published {
    let published = publish(file);
    published.assert_plays_as(file);
    published.assert_segments_decode_alone();
    published
}

#[test]
fn reordered_frames_and_encoder_delay_start_together() {
    let file = make(&format!("{VIDEO} {SWEEP} {H264_AAC} -bf 3 out.mp4"));
    let published = assert_streams(&file);
    assert_eq!((published.durations_ms(0), published.durations_ms(1)), (vec![4000, 2000], vec![4010, 1989]));
    assert_eq!(published.frames(Name::Multivariant, "v:0").len(), 150);
    publish(&remux("-movflags negative_cts_offsets")).assert_plays_as(&BASE);
}

#[test]
fn every_codec_streams() {
    for codecs in [
        "libx265 -x265-params log-level=none -c:a ac3",
        "libvpx-vp9 -cpu-used 8 -c:a libopus",
        "libaom-av1 -cpu-used 8 -c:a flac -strict experimental",
        "libx264 -bf 0 -c:a libmp3lame -reservoir 0",
    ] {
        assert_streams(&make(&format!("{VIDEO} {SWEEP} -t 0.8 -c:v {codecs} out.mp4")));
    }
}

#[test]
fn a_late_track_stays_as_late() {
    for (inputs, late, start_s) in [
        (format!("{VIDEO} -itsoffset 0.7 {SWEEP}"), "a:0", 0.678),
        (format!("-itsoffset 0.8 {VIDEO} {SWEEP} -fps_mode passthrough"), "v:0", 0.8),
    ] {
        let published = assert_streams(&make(&format!("{inputs} {H264_AAC} out.mp4")));
        assert!(published.frames(Name::Multivariant, late)[0].is_at(start_s));
        // hls.js takes the first decode time of the video for zero, and Shaka Player goes by dates.
        assert_eq!(body(&published.read(Name::Segment(TrackId(1), 0)), "moof/traf/tfdt")[4..], [0; 8]);
        let playlist = published.text(Name::Playlist(TrackId(2)));
        assert_eq!(playlist.contains("DATE-TIME:2000-01-01T00:00:00.678Z\n#EXTINF:4.01"), late == "a:0");
    }
}

#[test]
fn a_long_wait_for_sound_is_silence_and_so_is_its_early_end() {
    for options in ["-ac 1", "-ac 2", "-ac 6", "-c:a libopus"] {
        let inputs = format!("-f lavfi -i testsrc2=s=32x32:r=5:d=12 -itsoffset 5 -t 1 {SWEEP}");
        let file = make(&format!("{inputs} {H264_AAC} {EXACT} {options} out.mp4"));
        let published = publish(&file);
        let decode = "-i t2.m3u8 -ac 1 -ar 1000 -f s16le -y sound";
        ffmpeg::run("ffmpeg", published.folder.path(), decode);
        // The samples are counted, as a browser counts them, and their times are ignored.
        let sound = std::fs::read(published.folder.path().join("sound")).unwrap();
        let is_loud = |sample: &[u8; 2]| i16::from_le_bytes(*sample).unsigned_abs() > 500;
        let samples = sound.as_chunks().0;
        let onset_ms = samples.iter().position(is_loud).unwrap();
        assert!(onset_ms.abs_diff(5000) < 22 && samples.len().abs_diff(12_000) < 44, "{options}: {onset_ms}");
        assert!(!samples[6100..].iter().any(is_loud));
    }
}

#[test]
fn weeks_of_silence_take_bounded_memory() {
    let mut stored = Stored::new(&BASE);
    stored.timeline.tracks[1].pieces.insert(0, Piece::Gap(seconds(900.0 * 3600.0)));
    let presentation = Presentation::plan(&stored.timeline, &stored.strands, &Selection::default()).unwrap();
    let stream = presentation.stream(TrackId(2)).unwrap();
    assert!(presentation.heap_bytes() < 1 << 20);
    assert!((0..stream.segment_count()).all(|number| stream.segment(number).unwrap().head_bytes < 4096));
}

#[test]
fn a_picture_that_starts_late_or_ends_early_is_held() {
    let short = make(&format!("-t 3 {VIDEO} -f lavfi -i sine=r=48000:d=22 {H264_AAC} out.mp4"));
    let published = assert_streams(&short);
    assert_eq!([published.durations_ms(0), published.durations_ms(1)], [[22_000]; 2]);

    let late = make(&format!("-itsoffset 3 -t 2 {VIDEO} {AUDIO} -fps_mode passthrough {H264_AAC} out.mp4"));
    let (served, expected) =
        (publish(&late).frames(Name::Manifest, "v:0"), ffmpeg::decode(&late).remove(0).frames);
    assert!(served[0].is_at(0.0) && served[0].hash == expected[0].hash);
    assert_same_pictures(&served[1..], &expected[1..]);
}

#[test]
fn segments_wait_for_keyframes_at_any_frame_rate() {
    let source = "-f lavfi -i testsrc2=s=64x36";
    let rare = make(&format!("{source}:r=25:d=40 -preset veryfast -g 625 -sc_threshold 0 out.mp4"));
    assert_eq!(assert_streams(&rare).durations_ms(0), [25_000, 15_000]);
    let ntsc = make(&format!("{source}:r=30000/1001:d=10.01 -preset veryfast -g 60 -sc_threshold 0 out.mp4"));
    assert_eq!(assert_streams(&ntsc).durations_ms(0), [4004, 4004, 2002]);
    assert_streams(&make(&format!(
        "{source}:r=30:d=9 -vf select=gt(mod(n\\,7)\\,1) -fps_mode vfr -g 31 out.mp4"
    )));
}

#[test]
fn open_groups_of_pictures_play_through_and_are_not_called_independent() {
    let file = make(&format!("{VIDEO} -g 50 -sc_threshold 0 -x264-params open-gop=1:b-adapt=0 out.mp4"));
    let published = publish(&file);
    published.assert_plays_as(&file);
    assert!(!published.text(Name::Multivariant).contains("INDEPENDENT"));
    assert!(!published.text(Name::Manifest).contains("startWithSAP"));
}

#[test]
fn frames_before_a_cut_between_keyframes_take_no_time() {
    let whole = make(&format!("{VIDEO} {SWEEP} {H264_AAC} {EXACT} out.mp4"));
    let published = assert_streams(&make_from(&whole, "-ss 3.4 -i in -c copy out.mp4"));
    assert_eq!(published.durations_ms(0), [2600]);
    assert!(published.frames(Name::Manifest, "v:0")[0].is_at(0.0));

    let stored = Stored::new(&whole);
    let selection = Selection { start: Some(seconds(1.32)), end: Some(seconds(5.0)), ..Selection::default() };
    let published = Published::new(&stored, &selection);
    published.assert_plays_as(&stored.serve(&selection));
    assert_eq!((published.durations_ms(0), published.durations_ms(1)), (vec![3680], vec![3680]));
    assert!(published.frames(Name::Manifest, "a:0")[0].time_s > -0.043);
}

#[test]
fn several_edits_play_in_their_order() {
    let at = |frame: i32| 1024 + 512 * frame;
    let edits = [(1200, at(120)), (400, -1), (1000, at(10)), (2000, at(50))];
    let published = publish(&with_edits(&remux("-an"), &edits));
    let mut source: Vec<_> = ffmpeg::decode(&BASE).remove(0).frames.into_iter().map(Some).collect();
    let places = (120..150).zip(0..).chain((10..35).zip(40..)).chain((50..100).zip(65..));
    let expected: Vec<_> = places
        .map(|(from, to): (usize, u32)| {
            let mut frame = source[from].take().unwrap();
            frame.time_s = f64::from(to) / 25.0;
            frame
        })
        .collect();
    for name in [Name::Multivariant, Name::Manifest] {
        assert_same_pictures(&published.frames(name, "v:0"), &expected);
    }
    published.assert_segments_decode_alone();
}

#[test]
fn sound_does_not_drift_over_many_seams() {
    let file = make(&format!("{SWEEP} {EXACT} out.mp4"));
    let mut stored = Stored::new(&file);
    let whole = *stored.timeline.tracks[0].intervals().next().unwrap();
    let short = [Piece::Interval(Interval { duration: seconds(0.33), ..whole }), Piece::Gap(seconds(0.07))];
    stored.timeline.tracks[0].pieces = [short.repeat(50), vec![Piece::Interval(whole)]].concat();
    let mut served = Published::new(&stored, &Selection::default()).frames(Name::Multivariant, "a:0");
    for (number, frame) in served.iter_mut().enumerate() {
        assert!(frame.is_at((number as f64 - 1.0) * 1024.0 / 48_000.0), "packet {number} is {frame:?}");
        frame.time_s -= 20.0;
    }
    assert_same_sound(&served, &ffmpeg::decode(&file)[0].frames);
}

#[test]
fn the_i_frame_playlist_holds_each_keyframe_alone() {
    let published = publish(&BASE);
    let (served, all) =
        (published.frames(Name::KeyframePlaylist(TrackId(1)), "0"), ffmpeg::decode(&BASE).remove(0));
    assert_eq!(served.len(), 3);
    assert_same_pictures(&served, &all.frames.into_iter().step_by(50).collect::<Vec<_>>());
    assert_eq!(published.presentation.keyframe_playlist(TrackId(2)), None);
}

#[test]
fn rotation_is_kept() {
    let mut file = BASE.clone();
    let matrix = bodies_named(&file, "tkhd")[0] + 40;
    file[matrix..matrix + 20].copy_from_slice(&words(&[0, 0x1_0000, 0, 0xffff_0000, 0]));
    let published = assert_streams(&file);
    assert!(published.text(Name::Multivariant).contains("RESOLUTION=90x160"));
    assert_eq!(word_at(body(&published.read(Name::Init(TrackId(1))), "moov/trak/tkhd"), 44), 0x1_0000);
}

#[test]
fn a_segment_knows_its_blocks_and_refuses_the_wrong_tables() {
    let stored = Stored::new(&BASE);
    let published = Published::new(&stored, &Selection::default());
    let stream = published.presentation.stream(TrackId(1)).unwrap();
    assert_eq!((stream.segment(1).unwrap().blocks, stream.segment(2)), (4..6, None));
    assert_eq!((stream.lane.time_of(0), stream.lane.time_of(6)), (RopeTime::ZERO, seconds(6.0)));
    assert!(
        stream
            .segment_head(0, &|_, _| Some(&stored.sample_tables[0]))
            .unwrap_err()
            .to_string()
            .contains("damaged")
    );
    assert!(stream.segment_head(2, &|_, _| None).unwrap_err().to_string().contains("has no segment 2"));
}
