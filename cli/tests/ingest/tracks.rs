use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use reqwest::Method;
use ropewalk_api::Rope;
use ropewalk_rope::Role;

use crate::common::{Server, json, media, problem};
use crate::support::{SRT, codecs, image, post, upload, with_role};

fn add(server: &Server, rope: &Rope, what: &str, file: impl Into<Vec<u8>>) -> reqwest::blocking::Response {
    post(server, &format!("ropes/{}/{what}", rope.id), file.into()).send().unwrap()
}

fn served(server: &Server, rope: &Rope, name: &str) -> Vec<u8> {
    let mut response = server.get(&format!("/play/{}/{name}", rope.id));
    if let Some(location) = response.headers().get("location") {
        response = server.get(location.to_str().unwrap());
    }
    assert_eq!(response.status(), 200, "{name}");
    response.bytes().unwrap().into()
}

#[test]
fn subtitles_make_a_version_and_replace_their_like() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let utf16: Vec<_> =
        format!("\u{feff}{SRT}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin: Vec<_> = SRT.chars().map(|letter| letter as u8).collect();
    for (number, file) in [SRT.into(), utf16, latin].into_iter().enumerate() {
        let changed: Rope = json(add(&server, &rope, "subtitles?language=de&name=Deutsch", file), 200);
        let [track] = with_role(&changed, Role::Subtitles)[..] else { panic!("{changed:?}") };
        assert_eq!(
            (changed.version, track.id, track.name.as_deref()),
            (2 + number as u64, 3, Some("Deutsch"))
        );
        assert_eq!(changed.converted.iter().any(|note| note.contains("windows-1252")), number == 2);
        let text = String::from_utf8(served(&server, &rope, "t3.vtt")).unwrap();
        assert!(text.contains("00:00.500 --> ") && text.contains("Grüß Gott"), "{text}");
    }
    let late = "WEBVTT\n\n00:01.000 --> 10:00.000\nLate\n";
    let changed: Rope = json(add(&server, &rope, "subtitles?language=pt-BR", late), 200);
    assert_eq!((with_role(&changed, Role::Subtitles).len(), changed.duration_s), (2, rope.duration_s));
}

#[test]
fn additions_that_race_are_all_kept() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    std::thread::scope(|scope| {
        for language in ["de", "en", "fr", "it"] {
            let (server, rope) = (&server, &rope);
            scope.spawn(move || {
                json::<Rope>(add(server, rope, &format!("subtitles?language={language}"), SRT), 200)
            });
        }
    });
    assert_eq!(with_role(&server.ropes()[0], Role::Subtitles).len(), 4);
}

#[test]
fn a_poster_is_replaced_and_an_added_track_removed() {
    let server = Server::start();
    let (rope, png) = (upload(&server, &media::base(), ""), fs::read(image("png", "blue")).unwrap());
    let path = |end: &str| format!("/api/v1/ropes/{}/{end}", rope.id);
    let changed: Rope =
        json(server.request(Method::PUT, &path("poster")).body(png.clone()).send().unwrap(), 200);
    assert_eq!((changed.version, changed.tracks.len()), (2, 4));
    assert_eq!(served(&server, &rope, "poster.jpg"), png);

    let remove =
        |track: u32| server.request(Method::DELETE, &path(&format!("tracks/{track}"))).send().unwrap();
    let changed: Rope = json(remove(with_role(&rope, Role::Sprite)[0].id), 200);
    assert_eq!((changed.version, with_role(&changed, Role::Sprite)), (3, vec![]));
    problem(remove(1), 409);
    problem(remove(9), 404);
}

#[test]
fn slides_follow_each_other_in_whatever_order_they_came() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let slide = |colour| fs::read(image("jpg", colour)).unwrap();
    for (at_s, colour) in [(4.0, "blue"), (1.0, "black"), (2.5, "green"), (1.0, "red")] {
        json::<Rope>(add(&server, &rope, &format!("slides?at_s={at_s}"), slide(colour)), 200);
    }
    let list: serde_json::Value = serde_json::from_slice(&served(&server, &rope, "slides.json")).unwrap();
    let starts = list["items"].as_array().unwrap().iter().map(|slide| slide["start_s"].as_f64().unwrap());
    assert_eq!(Vec::from_iter(starts), [1.0, 2.5, 4.0]);
    for (number, colour) in ["red", "green", "blue"].into_iter().enumerate() {
        assert_eq!(served(&server, &rope, &format!("slide-{number}")), slide(colour));
    }
}

#[test]
fn a_bad_addition_is_refused_by_its_cause_and_changes_nothing() {
    let server = Server::start();
    let (rope, jpeg) = (server.upload(&media::base()), fs::read(image("jpg", "red")).unwrap());
    for (what, file, status, words) in [
        ("subtitles?language=english", SRT.as_bytes(), 400, "language"),
        ("subtitles?encoding=runes", SRT.as_bytes(), 400, "encoding"),
        ("subtitles", &b"Dear reader"[..], 415, "no cues"),
        ("subtitles", &vec![b' '; 17 << 20], 413, "16 MiB"),
        ("slides", &jpeg, 400, "at_s"),
        ("slides?at_s=60", &jpeg, 400, "at_s"),
        ("slides?at_s=NaN", &jpeg, 400, "at_s"),
        ("slides?at_s=1", &jpeg[..jpeg.len() / 2], 422, "breaks off"),
        ("slides?at_s=1", &b"<svg/>"[..], 415, "JPEG"),
    ] {
        let refusal = problem(add(&server, &rope, what, file), status);
        assert!(refusal.detail.contains(words), "{what}: {refusal:?}");
    }
    assert_eq!(server.ropes(), [rope]);
}

#[test]
fn an_edited_rope_gains_a_ladder_with_its_frames_and_keyframes() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    json::<serde_json::Value>(
        add(&server, &rope, "edits", r#"{"op": "delete", "start_s": 2, "end_s": 4}"#),
        200,
    );
    json::<Rope>(add(&server, &rope, "ladder?ladder=72,48", ""), 200);
    problem(add(&server, &rope, "ladder?ladder=720", ""), 409);
    media::run(&mut server.client(&["track", "ladder", &rope.id.to_string(), "36"]));

    let rope = server.ropes().remove(0);
    assert_eq!(codecs(&rope), ["avc1", "mp4a", "avc1<1"]);
    assert_eq!((rope.version, rope.tracks[2].height, rope.tracks[2].duration_s), (4, Some(36), 4.0));
    let url = server.open_session(&rope).hls_url;
    let [large, small] = [0, 1].map(|number| {
        let arguments =
            format!("-v error -select_streams v:{number} -show_entries packet=pts_time,flags -of csv");
        let packets = media::run(Command::new("ffprobe").args(arguments.split(' ')).arg(&url));
        BTreeSet::from_iter(packets.lines().filter(|line| !line.is_empty()).map(String::from))
    });
    assert_eq!((large.len(), &large), (100, &small));
}
