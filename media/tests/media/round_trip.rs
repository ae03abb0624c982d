//! What ffmpeg writes comes out with the same frames at the same times.

use ropewalk_media::mp4::Selection;
use ropewalk_rope::{Piece, Sound};

use crate::support::boxes::{bodies_named, words};
use crate::support::ffmpeg::{AUDIO, BASE, H264_AAC, VIDEO, make, make_from, remux};
use crate::support::{Stored, assert_plays_as, assert_round_trip, seconds};

#[test]
fn each_video_codec_is_copied_and_named() {
    for (options, codec) in [
        ("libx264 -profile:v baseline -level 3.0", "avc1.42c01e"),
        ("libx264 -bf 3 -level 3.1", "avc1.64001f"),
        ("libx265 -x265-params log-level=none -tag:v hvc1", "hvc1.1.6.L30.90"),
        ("libx265 -x265-params log-level=none -pix_fmt yuv420p10le", "hev1.2.4.L30.90"),
        ("libaom-av1 -cpu-used 8", "av01.0.00M.08"),
        ("libvpx-vp9 -cpu-used 8", "vp09.00.10.08"),
    ] {
        let stored = assert_round_trip(&make(&format!("{VIDEO} -t 0.6 -c:v {options} out.mp4")));
        assert_eq!(stored.movie.tracks[0].format.codec, codec);
    }
}

#[test]
fn each_audio_codec_is_copied_and_named() {
    for (options, codec, sample_rate_hz, channels) in [
        ("aac out.m4a", "mp4a.40.2", 48_000, 1),
        ("libopus -ac 2 out.mp4", "opus", 48_000, 2),
        ("libmp3lame -ar 44100 -ac 2 out.mp4", "mp4a.6B", 44_100, 2),
        ("flac -ar 96000 -strict experimental out.mp4", "flac", 96_000, 1),
        ("ac3 -ac 6 out.mp4", "ac-3", 48_000, 6),
        ("eac3 -ar 44100 -ac 2 out.mp4", "ec-3", 44_100, 2),
    ] {
        let stored = assert_round_trip(&make(&format!("{AUDIO} -t 2.5 -c:a {options}")));
        let format = &stored.movie.tracks[0].format;
        assert_eq!((format.codec.as_str(), format.sound), (codec, Some(Sound { sample_rate_hz, channels })));
        assert_eq!(stored.plan(&Selection::default()).content_type(), "audio/mp4");
    }
}

#[test]
fn quicktime_sound_descriptions_become_plain_entries() {
    for (options, source_version, kind, codec, sample_rate_hz) in [
        ("aac", 1, "mp4a", "mp4a.40.2", 48_000),
        ("aac -ar 96000", 2, "mp4a", "mp4a.40.2", 96_000),
        ("libmp3lame -ar 44100", 1, "mp4a", "mp4a.6B", 44_100),
        ("libmp3lame -ar 22050", 1, "mp4a", "mp4a.69", 22_050),
        ("ac3", 1, "ac-3", "ac-3", 48_000),
    ] {
        let file = make(&format!("{AUDIO} -t 1.5 -c:a {options} out.mov"));
        assert_eq!(file[bodies_named(&file, "stsd")[0] + 25], source_version);
        let stored = assert_round_trip(&file);
        let (format, entry) = (&stored.movie.tracks[0].format, &stored.movie.tracks[0].sample_entries[0]);
        assert_eq!(
            (format.codec.as_str(), format.sound),
            (codec, Some(Sound { sample_rate_hz, channels: 1 }))
        );
        assert_eq!((&entry[4..8], &entry[16..18]), (kind.as_bytes(), &[0, 0][..]));
        assert!(matches!(&entry[40..44], b"esds" | b"dac3"));
    }
}

#[test]
fn the_index_may_come_first_or_last_with_or_without_edits() {
    assert_round_trip(&BASE);
    for options in ["-movflags faststart", "-movflags negative_cts_offsets", "-use_editlist 0", "-f mov"] {
        assert_round_trip(&remux(options));
    }
}

#[test]
fn fragmented_files_play_as_they_did() {
    for flags in [
        "frag_keyframe",
        "frag_keyframe+empty_moov",
        "frag_keyframe+empty_moov+omit_tfhd_offset",
        "frag_keyframe+empty_moov+separate_moof+default_base_moof",
        "frag_every_frame+empty_moov -an",
    ] {
        assert_round_trip(&remux(&format!("-movflags {flags}")));
    }
}

#[test]
fn a_fragmented_file_with_open_ended_edits_plays_as_the_plain_one() {
    for flags in ["", "+negative_cts_offsets"] {
        assert_plays_as(&remux(&format!("-movflags frag_keyframe+delay_moov{flags}")), &BASE);
    }
}

#[test]
fn late_audio_stays_as_late() {
    let stored = assert_round_trip(&make(&format!("{VIDEO} -itsoffset 0.7 {AUDIO} {H264_AAC} out.mp4")));
    // The encoder's 1024 samples of priming play ahead of the sound, and ffmpeg rounds to milliseconds.
    assert_eq!(stored.timeline.tracks[1].pieces[0], Piece::Gap(seconds(0.678)));
}

#[test]
fn a_start_that_all_tracks_share_is_removed() {
    let stored = assert_round_trip(&make(&format!("{VIDEO} -t 1 -output_ts_offset 5000 out.mp4")));
    assert_eq!(stored.timeline.duration(), seconds(1.0));
}

#[test]
fn a_file_trimmed_between_keyframes_stays_trimmed() {
    let stored = assert_round_trip(&make_from(&BASE, "-ss 3.4 -i in -c copy out.mp4"));
    assert_eq!(stored.timeline.tracks[0].duration(), seconds(2.6));
}

#[test]
fn tracks_of_unequal_length_play_to_their_ends() {
    for (video_s, audio_s) in [(3.0, 22.0), (2.0, 2.3)] {
        let inputs =
            format!("-f lavfi -i testsrc2=s=160x90:r=25:d={video_s} -f lavfi -i sine=r=48000:d={audio_s}");
        let stored = assert_round_trip(&make(&format!("{inputs} {H264_AAC} out.mp4")));
        assert_eq!(stored.plan(&Selection::default()).duration(), seconds(audio_s));
    }
}

#[test]
fn rare_keyframes_and_uneven_frame_rates_are_kept() {
    assert_round_trip(&make(
        "-f lavfi -i testsrc2=s=64x36:r=25:d=40 -preset veryfast -g 625 -sc_threshold 0 out.mp4",
    ));
    let uneven = "-vf select=gt(mod(n\\,7)\\,1) -fps_mode vfr";
    assert_round_trip(&make(&format!("-f lavfi -i testsrc2=s=64x36:r=30000/1001:d=4 {uneven} out.mp4")));
}

#[test]
fn rotation_and_pixel_aspect_are_kept() {
    let mut file = remux("-aspect 4:3");
    let matrix = bodies_named(&file, "tkhd")[0] + 40;
    let quarter_turn = words(&[0, 0x1_0000, 0, 0xffff_0000, 0]);
    file[matrix..matrix + 20].copy_from_slice(&quarter_turn);
    let picture = assert_round_trip(&file).movie.tracks[0].format.picture.unwrap();
    assert_eq!((picture.rotation_degrees(), picture.display_size), (90, [120 << 16, 90 << 16]));
}

#[test]
fn languages_and_the_default_track_are_kept() {
    let options = "-map 0 -map 0:a -metadata:s:a:0 language=fra -metadata:s:a:1 language=jpn \
        -disposition:a:0 0 -disposition:a:1 default";
    for container in ["mp4", "mov"] {
        let served =
            assert_round_trip(&remux(&format!("{options} -f {container}"))).serve(&Selection::default());
        let tracks = Stored::new(&served).timeline.tracks;
        let found: Vec<_> = tracks.iter().map(|track| (track.language.as_deref(), track.default)).collect();
        assert_eq!(found, [(None, true), (Some("fra"), false), (Some("jpn"), true)]);
        let groups: Vec<_> = bodies_named(&served, "tkhd").iter().map(|tkhd| served[tkhd + 35]).collect();
        assert_eq!(groups, [0, 1, 1]);
    }
}

#[test]
fn timecode_is_left_out_with_a_sentence_and_text_stays_out_of_the_mp4() {
    let subtitles = b"1\n00:00:01,000 --> 00:00:02,000\nHello\n";
    let tracks = format!("-i in {VIDEO} {AUDIO} -map 0 -map 1 -map 2 -t 3 {H264_AAC} -c:s mov_text");
    let stored = assert_round_trip(&make_from(subtitles, &format!("{tracks} -timecode 01:00:00:00 out.mov")));
    assert_eq!(stored.movie.left_out, ["Left out track 4: it holds timecode."]);
    // Here each track's samples are placed only by where those of the track before end.
    let flags = "-movflags frag_keyframe+empty_moov+omit_tfhd_offset";
    assert_round_trip(&make_from(subtitles, &format!("{tracks} {flags} out.mp4")));
}

#[test]
fn a_single_picture_beside_sound_is_left_out_as_cover_art() {
    let file = make(&format!("-f lavfi -i color=s=32x32:r=1:d=1 {AUDIO} -c:v mjpeg out.mov"));
    let movie = Stored::new(&file).movie;
    assert_eq!(
        (movie.tracks.len(), movie.left_out),
        (1, vec!["Left out video track 1: it holds cover art.".into()])
    );
}

#[test]
fn the_place_of_recording_is_not_served() {
    let file = remux("-metadata location=+48.8577+002.2950/ -f mov");
    let tells = |file: &[u8]| file.windows(7).any(|text| text == b"48.8577");
    assert!(tells(&file) && !tells(&Stored::new(&file).serve(&Selection::default())));
}
