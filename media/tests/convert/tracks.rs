//! What is copied, what is converted, and that it all stays in its place.

use std::fs;

use ropewalk_media::convert::{Converted, Options, read_movie};
use ropewalk_rope::RopeTime;

use crate::support::*;

/// Silence, and then a beep at half a second.
const BEEP: &str = "-f lavfi -i aevalsrc='sin(5000*t)*gte(t,0.5)':s=48000:d=1.5";

/// Converts an upload of one picture and one sound, and checks every frame and the beep against it.
#[track_caller]
fn assert_plays_as_uploaded(arguments: &str, expected_codecs: [&str; 2], is_copied: bool) -> Converted {
    let scratch = Scratch::with(arguments);
    let converted = scratch.convert(&no_images());
    assert_eq!(codecs(&converted), expected_codecs);
    assert!(converted.movie.tracks.iter().any(|track| track.edits[0].start.is_some()), "it starts at zero");
    assert!(!converted.extras.notes.concat().contains("damaged"), "{:?}", converted.extras.notes);

    let expected = scratch.frames(&scratch.upload());
    let frames = scratch.frames(&scratch.serve(&converted.path, &converted.movie.tracks[0]));
    let earlier_s = expected[0].0 - frames[0].0;
    assert_same_times(&frames, &expected, earlier_s);
    assert_eq!(frames.iter().map(|it| &it.1).eq(expected.iter().map(|it| &it.1)), is_copied);

    let beep_s = scratch.beep_s(&scratch.serve(&converted.path, &converted.movie.tracks[1]));
    let error_s = beep_s + earlier_s - scratch.beep_s(&scratch.upload());
    assert!(error_s.abs() < 0.003, "the sound is {error_s} s out");
    converted
}

#[test]
fn a_transport_stream_that_starts_late_is_copied_and_starts_at_zero() {
    let upload = format!("{VIDEO} {BEEP} {H264} -bf 3 -c:a aac -output_ts_offset 8.5 -f mpegts");
    assert_eq!(assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], true).extras.notes, [""; 0]);
}

#[test]
fn late_sound_in_matroska_stays_as_late() {
    let upload = format!("{VIDEO} -itsoffset 0.7 {BEEP} {H264} -c:a flac -f matroska");
    let converted = assert_plays_as_uploaded(&upload, ["avc1", "flac"], true);
    assert_eq!(converted.movie.tracks[1].edits[0].duration, RopeTime::from_seconds(0.7).unwrap());
}

#[test]
fn flash_video_is_copied() {
    assert_plays_as_uploaded(&format!("{VIDEO} {BEEP} {H264} -c:a aac -f flv"), ["avc1", "mp4a"], true);
}

#[test]
fn vp9_of_an_odd_size_and_opus_are_copied() {
    let upload = format!("{VIDEO} {BEEP} -s 161x91 -c:v libvpx-vp9 -deadline realtime -c:a libopus -f webm");
    assert_plays_as_uploaded(&upload, ["vp09", "opus"], true);
}

#[test]
fn vp8_of_an_odd_size_and_uneven_rate_is_converted_frame_for_frame() {
    let uneven = "-vf select='not(between(n,5,30))*mod(n+1,7)',scale=161:91,setsar=1 -fps_mode passthrough";
    let upload = format!("{VIDEO} -itsoffset 0.3 {BEEP} {uneven} -c:v libvpx -c:a libvorbis -f webm");
    let notes = assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], false).extras.notes;
    assert_noted(&notes, "Converted video track 1 from VP8 to H.264, at 162x92.");
    assert_noted(&notes, "Converted audio track 2 from Vorbis to AAC.");
}

#[test]
fn mpeg4_in_avi_is_converted_and_its_mp3_copied() {
    let upload = format!("{VIDEO} {BEEP} -c:v mpeg4 -bf 2 -c:a libmp3lame -f avi");
    let notes = assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], false).extras.notes;
    let rendition = "Kept audio track 2 in MP3 and added an AAC rendition.";
    assert_eq!(notes, ["Converted video track 1 from MPEG-4 part 2 to H.264.", rendition]);
}

#[test]
fn reordered_h264_in_avi_is_converted_since_it_has_no_times() {
    let upload = format!("{VIDEO} {BEEP} {H264} -bf 3 -c:a pcm_s16le -f avi");
    assert_noted(&assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], false).extras.notes, "no times");
}

#[test]
fn h264_in_order_in_avi_is_copied() {
    let upload = format!("{VIDEO} {BEEP} {H264} -bf 0 -c:a libmp3lame -f avi");
    assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], true);
}

#[test]
fn a_last_frame_of_no_stated_length_lasts_as_long_as_the_others() {
    let scratch =
        Scratch::with(&format!("{VIDEO} {H264} -bsf:v setts=pts=PTS:dts=DTS:duration=1 -f matroska"));
    let mut file = fs::read(scratch.upload()).unwrap();
    // The track's default duration, in nanoseconds.
    let at = file.windows(4).position(|bytes| bytes == b"\x23\xe3\x83\x84").unwrap() + 4;
    file[at..at + 4].copy_from_slice(&1_000_000u32.to_be_bytes());
    scratch.write("upload", file);
    let converted = scratch.convert(&no_images());
    assert_eq!(converted.movie.tracks[0].edits[0].duration, RopeTime::from_seconds(2.0).unwrap());
    assert!(read_movie(&converted.path).unwrap().tracks[0].edits[0].duration.seconds() < 1.97);
}

#[test]
fn a_transport_stream_whose_clock_jumps_plays_straight_through() {
    let scratch = Scratch::new();
    let parts = [500, 0]
        .map(|start| scratch.ffmpeg(&format!("{VIDEO} {H264} -output_ts_offset {start} -f mpegts -")));
    scratch.write("upload", parts.concat());
    let track = scratch.convert(&no_images()).movie.tracks.remove(0);
    assert_eq!(track.samples.len(), 100);
    assert!((track.edits[0].duration.seconds() - 4.0).abs() < 0.1, "{:?}", track.edits);
}

#[test]
fn an_interlaced_broadcast_is_deinterlaced_and_keeps_its_shape() {
    let picture = "-vf scale=160:96,setfield=tff -flags +ildct+ilme -aspect 4:3 -c:v mpeg2video -bf 2";
    let upload = format!("-itsoffset 0.2 {VIDEO} {BEEP} {picture} -c:a mp2 -f mpegts");
    let converted = assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], false);
    assert_noted(&converted.extras.notes, "from MPEG-2 to H.264, deinterlaced.");
    assert_eq!(converted.movie.tracks[0].format.picture.unwrap().display_size, [128 << 16, 96 << 16]);
}

#[test]
fn a_camera_movie_has_its_sound_converted_and_its_timecode_and_location_left_out() {
    let tags = "-timecode 01:00:00:00 -metadata location=+48.8577+002.2950/";
    let upload = format!("{VIDEO} {BEEP} {H264} -c:a pcm_s16be {tags} -f mov");
    let notes = assert_plays_as_uploaded(&upload, ["avc1", "mp4a"], true).extras.notes;
    assert_eq!(notes, ["Converted audio track 2 from PCM to AAC.", "Left out track 3: it holds timecode."]);

    let scratch = Scratch::with(&upload);
    assert!(scratch.probe(&scratch.upload(), "format_tags").contains("48.8577"));
    assert!(!scratch.probe(&scratch.convert(&no_images()).path, "format_tags:stream_tags").contains("48.85"));
}

#[test]
fn prores_keeps_its_rotation_aspect_colour_and_last_frame() {
    let colour = "setparams=color_primaries=bt470bg:color_trc=bt709:colorspace=bt470bg";
    let scratch = Scratch::with(&format!("{VIDEO} -vf setsar=4/3,{colour} -c:v prores_ks -f mov"));
    scratch.ffmpeg("-i upload -c copy -metadata:s:v rotate=90 turned.mov");
    fs::rename(scratch.path("turned.mov"), scratch.upload()).unwrap();
    let converted = scratch.convert(&no_images());
    let entries =
        "stream=sample_aspect_ratio,color_space,color_transfer,color_primaries:stream_side_data=rotation";
    assert_eq!(scratch.probe(&converted.path, entries), "4:3,bt470bg,bt709,bt470bg,90");
    assert_eq!(converted.movie.tracks[0].edits[0].duration, RopeTime::from_seconds(2.0).unwrap());
}

#[test]
fn sound_alone_is_copied_or_converted_and_keeps_its_place() {
    for (arguments, codec) in [
        ("-c:a libmp3lame -f mp3", "mp4a.6B"),
        ("-c:a pcm_s24le -ar 96000 -ac 6 -f wav", "mp4a.40.2"),
        ("-af asplit=10,amerge=10 -f wav", "mp4a.40.2"),
        ("-f flac", "flac"),
        ("-c:a libopus -f ogg", "opus"),
        ("-f adts", "mp4a.40.2"),
        ("-f aiff", "mp4a.40.2"),
        ("-c:a wmav2 -f asf", "mp4a.40.2"),
    ] {
        let scratch = Scratch::with(&format!("{BEEP} {arguments}"));
        let converted = scratch.convert(&Options::default());
        assert_eq!(converted.movie, read_movie(&converted.path).unwrap());
        assert_eq!(converted.movie.tracks[0].format.codec, codec);
        let beep_s = scratch.beep_s(&scratch.serve(&converted.path, &converted.movie.tracks[0]));
        // These two can't say how much of their start is the encoder's delay.
        let tolerance_s =
            if arguments.ends_with("adts") || arguments.ends_with("asf") { 0.05 } else { 0.002 };
        assert!((beep_s - 0.5).abs() < tolerance_s, "{arguments}: {beep_s}");
    }
}

#[test]
fn languages_names_defaults_subtitles_and_chapters_are_kept() {
    let scratch = Scratch::new();
    scratch.write("cues.srt", "1\n00:00:00,500 --> 00:00:01,250\nGrüß <i>dich</i>\n");
    scratch.write(
        "marks",
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/10\nSTART=50\nEND=58\ntitle=Opening\n\
        [CHAPTER]\nTIMEBASE=1/10\nSTART=58\nEND=90\n",
    );
    let maps = "-map 0 -map 1 -map 1 -map 2 -map_chapters 3 -c:a:0 flac -c:a:1 pcm_s16le -c:s ass";
    let tags = "-metadata:s:1 language=eng -metadata:s:2 language=ger -metadata:s:2 title=Kommentar \
        -metadata:s:3 language=ger -disposition:1 0 -disposition:2 default -disposition:3 forced";
    let inputs = format!("{VIDEO} {AUDIO} -i cues.srt -i marks");
    scratch.ffmpeg(&format!("{inputs} {H264} {maps} {tags} -output_ts_offset 5 -f matroska upload"));
    let Converted { movie, extras, .. } = scratch.convert(&no_images());

    let sounds = movie.tracks[1..].iter().map(|track| (track.language.as_deref(), track.default));
    assert_eq!(Vec::from_iter(sounds), [(Some("eng"), false), (Some("ger"), true)]);
    assert_eq!(extras.names, [None, None, Some("Kommentar".into())]);
    let [subtitles] = &extras.subtitles[..] else { panic!("{:?}", extras.subtitles) };
    let expected = "WEBVTT\n\n00:00:00.500 --> 00:00:01.250\nGrüß <i>dich</i>\n";
    assert_eq!(String::from_utf8_lossy(&subtitles.webvtt), expected);
    assert_eq!((subtitles.language.as_deref(), subtitles.default), (Some("ger-x-forced"), true));
    let chapters = extras.chapters.iter().map(|it| (it.start.seconds(), it.end.seconds(), &*it.title));
    assert_eq!(Vec::from_iter(chapters), [(0.0, 0.8, "Opening"), (0.8, 2.0, "Chapter 2")]);
}

#[test]
fn the_text_of_a_quicktime_movie_comes_out_once_whether_or_not_it_is_converted() {
    let scratch = Scratch::new();
    scratch.write("cues.srt", "1\n00:00:01,000 --> 00:00:01,500\nHello\n");
    scratch.write(
        "marks",
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/10\nSTART=0\nEND=8\ntitle=Opening\n\
        [CHAPTER]\nTIMEBASE=1/10\nSTART=8\nEND=20\ntitle=Rest\n",
    );
    scratch
        .ffmpeg(&format!("{VIDEO} -i cues.srt -i marks -map_chapters 2 {H264} -c:s mov_text -f mov upload"));
    let Converted { path, movie, extras } = scratch.convert(&no_images());
    assert_eq!(
        (path, movie.text.len(), extras.subtitles.len(), extras.chapters.len()),
        (scratch.upload(), 2, 0, 0)
    );

    scratch.ffmpeg(&format!(
        "{VIDEO} -i cues.srt -i marks -map_chapters 2 -c:v mjpeg -c:s mov_text -f mov upload"
    ));
    let Converted { movie, extras, .. } = scratch.convert(&no_images());
    assert!(movie.text.is_empty());
    assert_eq!(extras.subtitles[0].webvtt, b"WEBVTT\n\n00:00:01.000 --> 00:00:01.500\nHello\n");
    let chapters = extras.chapters.iter().map(|it| (it.start.seconds(), it.end.seconds(), &*it.title));
    assert_eq!(Vec::from_iter(chapters), [(0.0, 0.8, "Opening"), (0.8, 2.0, "Rest")]);
}

#[test]
fn a_recording_that_was_cut_off_keeps_what_it_has_and_says_so() {
    let scratch = Scratch::with(&format!("{VIDEO} {H264} -f matroska"));
    let whole = fs::read(scratch.upload()).unwrap();
    scratch.write("upload", &whole[..whole.len() * 2 / 3]);
    let converted = scratch.convert(&no_images());
    assert!((25..50).contains(&converted.movie.tracks[0].samples.len()));
    assert_noted(&converted.extras.notes, "may be damaged");
}

#[test]
fn a_declared_track_with_no_frames_is_left_out_and_the_others_keep_their_names() {
    let maps = "-map 0 -map 0 -c:a flac -bsf:0 noise=drop=1 -metadata:s:1 title=Second";
    let converted = Scratch::with(&format!("{AUDIO} {maps} -f matroska")).convert(&no_images());
    assert_eq!(converted.extras.names, [Some("Second".into())]);
    assert_noted(&converted.extras.notes, "Left out audio track 1");
}

#[test]
fn parameter_sets_tell_what_may_be_interlaced_and_no_damage_to_them_panics() {
    use ropewalk_media::convert::{may_be_interlaced, read_movie};
    for (options, expected) in [
        ("-profile:v baseline", false),
        ("-x264-params cqm=jvt", false),
        ("-pix_fmt yuv444p", false),
        ("-flags +ildct -profile:v main", true),
        ("-flags +ildct -pix_fmt yuv422p10le -bf 0", true),
    ] {
        let scratch =
            Scratch::with(&format!("-f lavfi -i testsrc2=s=64x48:d=0.1 -c:v libx264 {options} -f mp4"));
        let mut track = read_movie(&scratch.upload()).unwrap().tracks.remove(0);
        assert_eq!(may_be_interlaced(&track), expected, "{options}");
        let entry = track.sample_entries[0].clone();
        for (place, value) in
            (0..entry.len()).flat_map(|place| [0, 1, 3, 0x80, 0xff].map(|value| (place, value)))
        {
            track.sample_entries[0].clone_from(&entry);
            track.sample_entries[0][place] = value;
            may_be_interlaced(&track);
        }
    }
}

#[test]
fn copied_hevc_has_the_tag_and_the_record_that_apple_asks_for() {
    let scratch = Scratch::with(&format!("{VIDEO} {} -f mpegts", crate::support::HEVC));
    let track = scratch.convert(&Options { renditions: false, ..no_images() }).movie.tracks.remove(0);
    let entry = &track.sample_entries[0];
    let record = entry.windows(4).position(|kind| kind == b"hvcC").unwrap() + 4;
    // The first list holds the video parameter set, and is complete.
    assert_eq!(
        (&track.format.codec[..4], &entry[4..8], entry[record + 23]),
        ("hvc1", &b"hvc1"[..], 0x80 | 32)
    );
}
