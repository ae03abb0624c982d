//! Cuts on the frame, and cuts in open groups of pictures.

use std::fs::File;
use std::process::Command;

use reqwest::Method;
use ropewalk_api::Rope;
use serde_json::{Value, json};

use crate::common::media::{ffmpeg, run};
use crate::common::{Server, eventually, json, media_files, problem};
use crate::numbered::{assert_plays, assert_shows, frames, numbered, numbers};
use crate::{change, landings, make, request};

const HEVC: &str = "-c:v libx265 -preset ultrafast -tag:v hvc1 -x265-params log-level=error:scenecut=0";

fn exactly_2_to_3() -> Value {
    json!({"op": "delete", "start_s": 2.41, "end_s": 3.2, "exact": true})
}

fn upload_with(server: &Server, file: &std::path::Path, query: &str) -> Rope {
    let upload = server.request(Method::POST, &format!("/api/v1/ropes?{query}"));
    json(upload.body(File::open(file).unwrap()).send().unwrap(), 201)
}

#[test]
fn an_exact_cut_lands_on_the_frame_and_encodes_only_its_group() {
    let server = Server::start();
    let [a, b] = [0, 1000].map(|first| server.upload(&numbered(first, "")));
    let cut = make(&server, &a, json!({"op": "substring", "start_s": 1.2, "end_s": 4.53, "exact": true}));
    assert_eq!(landings(&cut), [("start_s", 1.2), ("end_s", 4.52)]);
    assert!(cut.recoded_s > 0.0 && cut.recoded_s < 1.33, "{}", cut.recoded_s);
    assert_plays(&server, &cut.rope, &Vec::from_iter(30..113));

    let with = json!({"rope": b.id, "start_s": 0.92, "end_s": 1.4});
    change(&server, &a, json!({"op": "insert", "at_s": 2.6, "with": with, "exact": true}));
    assert_plays(&server, &a, &frames([0..65, 1023..1035, 65..150]));
}

#[test]
fn what_was_cut_out_is_not_in_the_bytes_that_are_served() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let ops = json!([exactly_2_to_3(), {"op": "substring", "start_s": 0.52, "end_s": 4.6}]);
    let cut = make(&server, &rope, json!({"ops": ops, "exact": true})).rope;
    let unedited = server.path("unedited.mp4");
    run(ffmpeg()
        .args(["-ignore_editlist", "1", "-i"])
        .arg(server.download(&cut))
        .args(["-an", "-c", "copy"])
        .arg(&unedited));
    assert_eq!(numbers(unedited), frames([13..60, 80..135]));
}

#[test]
fn an_exact_cut_keeps_colour_shape_and_rotation() {
    let server = Server::start().without_fallbacks();
    let options = "-pix_fmt yuvj420p -colorspace bt709 -color_primaries bt709 -color_trc bt709 -aspect 4:1";
    let turned = server.path("turned.mp4");
    run(ffmpeg()
        .arg("-i")
        .arg(numbered(0, options))
        .args("-c copy -metadata:s:v rotate=90".split(' '))
        .arg(&turned));
    let cut = json!({"op": "substring", "start_s": 0.4, "end_s": 1.4, "exact": true});
    let cut = make(&server, &server.upload(&turned), cut).rope;
    let looks = |file| {
        let entries = "stream=pix_fmt,color_range,color_space,color_transfer,color_primaries,sample_aspect_ratio,\
            width,height:stream_side_data=rotation";
        run(Command::new("ffprobe")
            .args(["-v", "error", "-select_streams", "v", "-show_entries", entries])
            .arg(file))
    };
    assert_eq!(looks(server.download(&cut)), looks(turned));
}

#[test]
fn every_rendition_is_cut_on_the_same_frame() {
    let server = Server::start();
    let rope = upload_with(&server, &numbered(0, HEVC), "public=true");
    let edited = change(&server, &rope, exactly_2_to_3()).rope;
    assert!(edited.tracks.iter().any(|track| track.rendition_of.is_some()));
    let expected = frames([0..60, 80..150]);
    assert_eq!(numbers(server.download(&rope)), expected);
    assert_eq!(numbers(format!("{}/play/{}.mp4?original=true", server.url, rope.id)), expected);
}

#[test]
fn vp9_and_av1_are_cut_exactly() {
    let server = Server::start().without_fallbacks();
    for codec in ["libvpx-vp9 -deadline realtime", "libaom-av1 -usage realtime -cpu-used 8"] {
        let rope = server.upload(&numbered(0, &format!("-c:v {codec}")));
        change(&server, &rope, exactly_2_to_3());
        assert_eq!(numbers(server.download(&rope)), frames([0..60, 80..150]), "{codec}");
    }
}

#[test]
fn open_groups_of_pictures_leave_no_broken_frames() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, "-x264-params open-gop=1:bframes=2"));
    let cut = make(&server, &rope, json!({"op": "substring", "start_s": 2, "end_s": 4})).rope;
    assert_shows(&server, &cut, &Vec::from_iter(50..100));
    change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4}));
    assert_shows(&server, &rope, &frames([0..50, 100..150]));
    change(&server, &rope, json!({"op": "delete", "start_s": 0.4, "end_s": 0.8, "exact": true}));
    assert_shows(&server, &rope, &frames([0..10, 20..50, 100..150]));
}

#[test]
fn an_exact_cut_can_be_a_job() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let accepted =
        request(&server, &rope, exactly_2_to_3()).header("Prefer", "respond-async").send().unwrap();
    let path = accepted.headers()["location"].to_str().unwrap().to_owned();
    json::<Value>(accepted, 202);
    let job = eventually("the job ends", || {
        Some(json::<Value>(server.get(&path), 200)).filter(|job| job["state"] != "running")
    });
    assert_eq!(job["result"]["cuts"][0]["at_s"], 2.4, "{job}");
    assert_eq!(numbers(server.download(&rope)), frames([0..60, 80..150]));
}

#[test]
fn without_ffmpeg_keyframe_cuts_work_and_exact_ones_say_what_to_install() {
    let server = Server::start_with(&["--ffmpeg", "/nonexistent/ffmpeg"]);
    let rope = server.upload(&numbered(0, ""));
    let stored = media_files(&server.disk());
    let refusal = problem(request(&server, &rope, exactly_2_to_3()).send().unwrap(), 415);
    assert!(refusal.detail.contains("apt install ffmpeg"), "{refusal}");
    assert_eq!(change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4})).rope.version, 2);
    assert_eq!(media_files(&server.disk()), stored);
}
