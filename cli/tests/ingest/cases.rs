//! Ordinary files that go wrong without a word if they are only copied.

use std::fs;
use std::path::{Path, PathBuf};

use ropewalk_api::Rope;
use ropewalk_api::edits::Edited;
use serde_json::json;

use crate::common::{Server, json, media};
use crate::support::{assert_noted, codecs, make, pictures, post, probe, session_file, upload};

const V: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=4";
const A: &str = "-f lavfi -i sine=r=48000:d=4";
const X: &str = "-c:v libx264 -preset veryfast -g 25 -c:a aac";
const HEVC: &str = "-c:v libx265 -preset ultrafast -x265-params log-level=none";

fn start() -> Server {
    Server::start().without_fallbacks()
}

fn take(server: &Server, file: &Path) -> Rope {
    upload(server, file, "images=false&public=true")
}

/// Transport streams, end to end.
fn joined(server: &Server, parts: [String; 2]) -> PathBuf {
    let bytes = parts.map(|part| fs::read(media::clip_as("ts", &part)).unwrap()).concat();
    fs::write(server.path("joined.ts"), bytes).unwrap();
    server.path("joined.ts")
}

/// The pitch of a channel in each second, or 0 for silence, with packets played back to back as a browser does.
fn pitches_hz(file: &Path, channel: usize) -> Vec<usize> {
    let options = format!("-map 0:a:0 -af asetpts=N/SR/TB,pan=mono|c0=c{channel} -ar 8000 -f s16le -");
    let bytes = media::ffmpeg().arg("-i").arg(file).args(options.split(' ')).output().unwrap().stdout;
    let samples: Vec<_> = bytes.chunks_exact(2).map(|it| i16::from_le_bytes([it[0], it[1]])).collect();
    let pitch = |second: &[i16]| {
        let signs: Vec<_> =
            second[2000..6000].iter().filter(|it| it.unsigned_abs() > 200).map(|it| it.signum()).collect();
        (signs.chunk_by(|a, b| a == b).count() + 10) / 20 * 20
    };
    samples.chunks(8000).filter(|second| second.len() > 6000).map(pitch).collect()
}

/// The width over the height of what is not black at `time_s`, in square pixels.
fn shape_at(file: &Path, time_s: f64) -> f64 {
    let options =
        format!("-ss {time_s} -frames:v 1 -vf scale=240*dar:240,pad=640:240 -pix_fmt gray -f rawvideo -");
    let pixels = media::ffmpeg().arg("-i").arg(file).args(options.split(' ')).output().unwrap().stdout;
    let lit = || (0..pixels.len()).filter(|&place| pixels[place] > 128);
    let extent = |axis: fn(usize) -> usize| {
        (lit().map(axis).max().unwrap() - lit().map(axis).min().unwrap() + 1) as f64
    };
    extent(|place| place % 640) / extent(|place| place / 640)
}

#[track_caller]
fn assert_portrait_then_landscape(file: &Path) {
    let shapes = [shape_at(file, 1.0) * 16.0 / 9.0, shape_at(file, 3.0) * 9.0 / 16.0];
    assert!(shapes.iter().all(|it| (it - 1.0).abs() < 0.06), "{shapes:?}");
}

#[test]
fn silence_fills_a_gap_in_copied_sound() {
    let server = start();
    let part = |at: u32| format!("{V} -f lavfi -i sine={}:r=48000:d=4 {X} -output_ts_offset {at}", at * 200);
    let file = joined(&server, [part(1), part(7)]);
    let remuxed = |name: &str, options| make(&server, name, &format!("ffmpeg -i joined.ts {options} {name}"));
    let hole =
        format!("ffmpeg {V} -f lavfi -i sine=200:r=48000:d=10 {X} -af aselect=not(between(t\\,4\\,6))");
    let opus = make(&server, "opus.mkv", &format!("{hole} -c:a libopus opus.mkv"));
    for file in
        [file, remuxed("first.mp4", "-c copy -movflags faststart"), remuxed("hole.mkv", "-c copy"), opus]
    {
        let rope = take(&server, &file);
        assert_noted(&rope, "silence");
        let second = if rope.tracks[1].codec == "opus" { 200 } else { 1400 };
        assert_eq!(
            pitches_hz(&server.download(&rope), 0),
            [200, 200, 200, 200, 0, 0, second, second, second, second],
            "{file:?}"
        );
    }
}

#[test]
fn sound_that_changes_its_format_gets_one_throughout() {
    let server = start();
    for (options, channels) in [("-ac 6", 6), ("-ac 2 -ar 32000", 2), ("-ac 2 -ar 44100", 2)] {
        let part = |options, at| format!("{V} {A} {X} {options} -output_ts_offset {at}");
        let rope = take(&server, &joined(&server, [part("-ac 2", 2), part(options, 6)]));
        assert_noted(&rope, "its format changes");
        assert_eq!(rope.tracks[1].channels, Some(channels));
        let (file, voiced) = (server.download(&rope), if channels == 6 { 2 } else { 0 });
        assert_eq!(
            (&pitches_hz(&file, 0)[..4], &pitches_hz(&file, voiced)[4..]),
            (&[440; 4][..], &[440; 4][..]),
            "{options}"
        );
    }
}

#[test]
fn sound_in_a_rare_layout_is_offered_in_a_standard_one() {
    let server = start();
    for layout in ["2.1", "quad", "6.1"] {
        let rope = take(&server, &media::clip(&format!("{V} {A} {X} -af aformat=channel_layouts={layout}")));
        assert_eq!(codecs(&rope), ["avc1", "mp4a", "mp4a<2"], "{layout}");
        for name in ["main.m3u8", "main.mpd"] {
            let text = session_file(&server, &rope, name);
            assert!(text.contains("t3") && !text.contains("t2"), "{text}");
        }
    }
}

#[test]
fn each_part_of_a_picture_keeps_its_shape() {
    let server = start();
    let part = |size, codec| format!("-f lavfi -i color=white:s={size}:d=2 {codec}");
    for codec in ["-c:v libx264", HEVC, "-c:v mpeg2video"] {
        let at = |size, at| format!("{} -output_ts_offset {at}", part(size, codec));
        let mut files = vec![joined(&server, [at("144x256", 1), at("256x144", 3)])];
        if codec == "-c:v libx264" {
            files.push(make(
                &server,
                "first.mp4",
                "ffmpeg -i joined.ts -c copy -movflags faststart first.mp4",
            ));
        }
        for file in files {
            let rope = take(&server, &file);
            assert_noted(&rope, "Converted");
            assert_portrait_then_landscape(&server.download(&rope));
        }
    }
    let [upright, wide] =
        ["90x160", "160x90"].map(|size| take(&server, &media::clip(&part(size, "-c:v libx264"))));
    let edit = post(&server, &format!("ropes/{}/edits", upright.id), "")
        .json(&json!({"op": "concat", "with": {"rope": wide.id}}));
    assert_portrait_then_landscape(&server.download(&json::<Edited>(edit.send().unwrap(), 201).rope));
}

#[test]
fn a_recording_that_was_cut_off_keeps_its_whole_fragments() {
    let server = start();
    let whole = media::clip(&format!("{V} {A} {X} -movflags frag_keyframe+empty_moov"));
    let bytes = fs::read(&whole).unwrap();
    fs::write(server.path("crash.mp4"), &bytes[..bytes.len() - 9000]).unwrap();
    let rope = take(&server, &server.path("crash.mp4"));
    assert_noted(&rope, "whole fragments");
    assert_eq!(pictures(&server.download(&rope)), pictures(&whole)[..75]);
}

#[test]
fn slides_are_as_long_in_every_output() {
    let server = start();
    let slides =
        "-f lavfi -i color=s=160x90:r=1/5:d=20 -f lavfi -i sine=r=48000:d=20 -c:v libx264 -g 25 -c:a aac";
    let rope = take(&server, &media::clip(slides));
    assert_eq!(probe(&server.download(&rope), "format=duration"), "20.000000");
    let (main, init) =
        (session_file(&server, &rope, "main.m3u8"), session_file(&server, &rope, "t3-init.mp4"));
    // hls.js adds what an edit would take off.
    assert!(main.contains("\nt3.m3u8") && !main.contains("t1") && !init.contains("elst"), "{main}");
    let playlist = session_file(&server, &rope, "t3.m3u8");
    let durations = playlist
        .lines()
        .filter_map(|it| it.strip_prefix("#EXTINF:")?.trim_end_matches(',').parse::<f64>().ok());
    assert_eq!(durations.sum::<f64>(), 20.0);
    assert!(session_file(&server, &rope, "main.mpd").contains("Duration=\"PT20.000000S\""));
}

#[test]
fn hdr_in_any_codec_gets_a_tone_mapped_rendition() {
    let server = start();
    // White at its reference level in PQ, which looks grey unless it is mapped.
    let hdr = "-f lavfi -i color=0x949494:s=160x90:d=1 -pix_fmt yuv420p10le -color_trc smpte2084 -color_primaries bt2020 -colorspace bt2020nc";
    let vp9 = "-c:v libvpx-vp9 -deadline realtime";
    for (extension, codec) in
        [("webm", vp9), ("mp4", vp9), ("mp4", "-c:v libaom-av1 -cpu-used 8"), ("mkv", HEVC)]
    {
        let rope = take(&server, &media::clip_as(extension, &format!("{hdr} {codec}")));
        assert_eq!(codecs(&rope)[1..], ["avc1<1"], "{codec}");
        assert_noted(&rope, "tone-mapped");
        let file = server.download(&rope);
        assert_eq!(probe(&file, "stream=pix_fmt,color_transfer"), "yuv420p,bt709");
        let grey = media::ffmpeg()
            .arg("-i")
            .arg(&file)
            .args("-frames:v 1 -pix_fmt gray -f rawvideo -".split(' '))
            .output();
        assert!(grey.unwrap().stdout[0] > 200, "{codec}");
    }
}

#[test]
fn a_converted_picture_keeps_its_projection_and_its_turn() {
    let server = start();
    make(&server, "h.mp4", &format!("ffmpeg {V} -t 1 {HEVC} h.mp4"));
    let round =
        take(&server, &make(&server, "round.mkv", "mkvmerge -o round.mkv --projection-type 0:1 h.mp4"));
    assert_eq!(codecs(&round)[1..], ["avc1<1"]);
    assert!(probe(&server.download(&round), "stream_side_data=projection").contains("equirectangular"));

    for (codec, name) in [("mpeg4", "old.mp4"), ("prores", "big.mov")] {
        make(
            &server,
            name,
            &format!("ffmpeg -f lavfi -i color=white:s=160x90:d=2 -c:v {codec} lying-{name}"),
        );
        let file =
            make(&server, name, &format!("ffmpeg -i lying-{name} -c copy -metadata:s:v rotate=90 {name}"));
        let shape = shape_at(&server.download(&take(&server, &file)), 1.0);
        assert!((shape * 16.0 / 9.0 - 1.0).abs() < 0.06, "{codec}: {shape}");
    }
}

#[test]
fn what_is_encoded_has_a_level_that_apple_plays() {
    let server = start();
    let rope = upload(&server, &media::clip(&format!("{V} {HEVC}")), "images=false&ladder=36");
    let cut = json!({"op": "substring", "start_s": 0.4, "end_s": 0.8, "exact": true});
    let cut: Edited =
        json(post(&server, &format!("ropes/{}/edits", rope.id), "").json(&cut).send().unwrap(), 201);
    for track in rope.tracks.iter().chain(&cut.rope.tracks).filter(|track| track.rendition_of.is_some()) {
        assert!(u8::from_str_radix(&track.codec[9..], 16).unwrap() <= 30, "{track:?}");
    }
}

#[test]
fn channels_that_are_stored_as_mono_tracks_become_stereo() {
    let server = start();
    let pair = format!(
        "{V} {A} -f lavfi -i sine=880:r=48000:d=4 -map 0 -map 1 -map 2 -c:v mpeg2video -pix_fmt yuv422p -c:a pcm_s24le"
    );
    for extension in ["mxf", "mov"] {
        let rope = take(&server, &media::clip_as(extension, &pair));
        assert_eq!((rope.tracks[1].channels, rope.tracks[1].default), (Some(2), true));
        assert_noted(&rope, "right channel");
        let file = server.download(&rope);
        assert_eq!([pitches_hz(&file, 0), pitches_hz(&file, 1)], [[440; 4], [880; 4]]);
    }
}

#[test]
fn tape_and_animation_are_converted() {
    let server = start();
    let tape = format!("{V} {A} -s 720x576 -pix_fmt yuv420p -ac 2 -t 1");
    for (extension, options, frames) in [("dv", tape.as_str(), 25), ("gif", V, 100), ("apng", V, 100)] {
        let rope = take(&server, &media::clip_as(extension, options));
        assert_noted(&rope, "Converted");
        assert_eq!((codecs(&rope)[0].as_str(), pictures(&server.download(&rope)).len()), ("avc1", frames));
    }
}

#[test]
fn hevc_is_offered_under_the_name_that_apple_takes() {
    let server = start();
    let rope = take(&server, &media::clip(&format!("{V} -t 1 {HEVC} -tag:v hev1")));
    assert!(session_file(&server, &rope, "main.m3u8").contains("CODECS=\"hvc1."));
    assert!(session_file(&server, &rope, "t1-init.mp4").contains("hvc1"));
}

#[test]
fn an_ffmpeg_that_is_too_old_is_named_as_the_cause() {
    let mut server = Server::unstarted();
    crate::support::gate(&mut server, &[]);
    for program in ["ffmpeg", "ffprobe"] {
        let script = format!("#!/bin/sh\necho '{program} version 4.4.2'\n[ \"$1\" = -version ]\n");
        fs::write(server.path(program), script).unwrap();
    }
    server.restart();
    let refusal =
        crate::common::problem(crate::support::try_upload(&server, &crate::support::matroska(), ""), 415);
    assert!(refusal.detail.contains("version 4.4.2, and Ropewalk needs 5.1"), "{refusal:?}");
    crate::common::until("status names it", || {
        media::run(&mut server.client(&["status"])).contains("version 4.4.2")
    });
}
