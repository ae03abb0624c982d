//! The five operations at keyframes: alone, on some tracks, and in batches.

use ropewalk_api::Rope;
use ropewalk_api::edits::{RopeKeyframes, RopeTimeline};
use serde_json::json;

use crate::common::{Server, media_files};
use crate::numbered::{assert_in_sync, assert_plays, assert_shows, beeps, frames, numbered, numbers};
use crate::{change, landings, look, make};

#[test]
fn every_operation_plays_exactly_its_frames_and_writes_no_media() {
    let server = Server::start();
    let [a, b] = [0, 1000].map(|first| server.upload(&numbered(first, "")));
    let stored = media_files(&server.disk());

    let cut = make(&server, &a, json!({"op": "substring", "start_s": 1.6, "end_s": 4.7, "title": "Middle"}));
    assert_eq!(landings(&cut), [("start_s", 2.0), ("end_s", 4.0)]);
    assert_eq!((cut.rope.title.as_str(), cut.rope.version, cut.rope.public), ("Middle", 1, true));
    assert_plays(&server, &cut.rope, &Vec::from_iter(50..100));

    let joined = make(&server, &a, json!({"op": "concat", "with": {"rope": b.id}})).rope;
    assert_plays(&server, &joined, &frames([0..150, 1000..1150]));

    let with = json!({"rope": b.id, "start_s": 0, "end_s": 2});
    let inserted = change(&server, &a, json!({"op": "insert", "at_s": 4, "with": with})).rope;
    assert_eq!((inserted.id, inserted.version, inserted.duration_s), (a.id, 2, 8.0));
    assert_plays(&server, &a, &frames([0..100, 1000..1050, 100..150]));

    change(&server, &a, json!({"op": "replace", "start_s": 2, "end_s": 4, "with": {"rope": b.id}}));
    assert_plays(&server, &a, &frames([0..50, 1000..1150, 1000..1050, 100..150]));

    let deleted = change(&server, &a, json!({"op": "delete", "start_s": 4, "end_s": 10}));
    assert_eq!((deleted.rope.version, deleted.recoded_s), (4, 0.0));
    assert_plays(&server, &a, &frames([0..50, 1000..1050, 100..150]));
    assert_eq!(media_files(&server.disk()), stored);
}

#[test]
fn a_soundtrack_is_laid_under_a_silent_film_and_part_of_it_muted() {
    let server = Server::start();
    let (film, sound) = (server.upload(&numbered(0, "-an")), server.upload(&numbered(0, "-vn")));
    let all = Vec::from_iter(0..150);
    change(&server, &film, json!({"op": "replace", "media": ["audio"], "with": {"rope": sound.id}}));
    assert_plays(&server, &film, &all);

    change(&server, &film, json!({"op": "delete", "media": ["audio"], "start_s": 1.5, "end_s": 3.5}));
    let heard = beeps(&assert_shows(&server, &film, &all));
    assert_eq!([1, 26, 51, 76, 101, 126].map(|frame| heard[frame]), [true, true, false, false, true, true]);

    let sound_only = make(&server, &film, json!({"op": "substring", "start_s": 4, "media": ["audio"]})).rope;
    assert_eq!(sound_only.tracks.len(), 1);
    assert_in_sync(&server.download(&sound_only), &all[100..]);
}

#[test]
fn a_batch_makes_one_version_and_a_dry_run_makes_none() {
    let server = Server::start();
    let [a, b] = [0, 1000].map(|first| server.upload(&numbered(first, "")));
    let ops = json!([
        {"op": "delete", "end_s": 2.1},
        {"op": "insert", "at_s": 2, "with": {"rope": b.id, "start_s": 4}},
        {"op": "insert", "at_s": 0, "with": {"rope": a.id, "start_s": 4}},
    ]);
    let dry = change(&server, &a, json!({"ops": ops, "dry_run": true}));
    assert_eq!((dry.dry_run, dry.rope.version, dry.rope.duration_s), (true, 1, 8.0));
    assert!(landings(&dry).contains(&("ops[0].end_s", 2.0)), "{dry:?}");
    change(&server, &a, json!({"op": "substring", "start_s": 1, "exact": true, "dry_run": true}));
    assert_eq!((look::<Rope>(&server, &a, "").version, server.ropes().len()), (1, 2));

    let real = change(&server, &a, json!({"ops": ops}));
    assert_eq!((real.rope.version, &real.cuts), (2, &dry.cuts));
    assert_plays(&server, &a, &frames([100..150, 50..100, 1100..1150, 100..150]));
}

#[test]
fn an_editor_is_shown_the_pieces_and_the_keyframes() {
    let server = Server::start();
    let (a, b) = (server.upload(&numbered(0, "")), server.upload(&numbered(1000, "-g 5 -keyint_min 5")));
    change(
        &server,
        &a,
        json!({"op": "insert", "at_s": 2, "with": {"rope": b.id, "start_s": 1, "end_s": 1.6}}),
    );
    let keyframes = |query: &str| look::<RopeKeyframes>(&server, &a, &format!("/keyframes?{query}")).times_s;
    assert_eq!(keyframes(""), [0.0, 2.0, 2.2, 2.4, 2.6, 4.6]);
    assert_eq!(keyframes("start_s=2.2&end_s=4.6"), [2.2, 2.4, 2.6]);
    assert_eq!(keyframes("version=1"), [0.0, 2.0, 4.0]);

    let timeline: RopeTimeline = look(&server, &a, "/timeline?start_s=1");
    let video = &timeline.tracks[0];
    let times: Vec<_> = video.pieces.iter().map(|piece| (piece.start_s, piece.end_s)).collect();
    assert_eq!((video.frames_per_s, &times[..]), (Some(25.0), &[(0.0, 2.0), (2.0, 2.6), (2.6, 6.6)][..]));
    assert!(
        video.pieces[0].strand == video.pieces[2].strand && video.pieces[0].strand != video.pieces[1].strand
    );
}

#[test]
fn subtitles_move_with_the_picture() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let cues = "1\n00:00:02,500 --> 00:00:03,000\nGone\n\n2\n00:00:04,500 --> 00:00:05,000\nMoved\n";
    let path = format!("/api/v1/ropes/{}/subtitles?language=en", rope.id);
    server.request(reqwest::Method::POST, &path).body(cues).send().unwrap().error_for_status().unwrap();
    change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4}));

    let session: serde_json::Value =
        crate::common::json(server.try_open_session(&json!({"rope": rope.id})), 201);
    let master: reqwest::Url = session["hls_url"].as_str().unwrap().parse().unwrap();
    let fetch = |name: &str| server.get(master.join(name).unwrap().as_str()).text().unwrap();
    let streams = fetch("");
    let subtitles = streams.lines().find(|line| line.contains("TYPE=SUBTITLES")).unwrap();
    let playlist = fetch(subtitles.split("URI=\"").nth(1).unwrap().split('"').next().unwrap());
    let text: String = playlist.lines().filter(|line| !line.starts_with('#')).map(fetch).collect();
    assert!(text.contains("02.500 --> ") && text.contains("Moved") && !text.contains("Gone"), "{text}");
    assert_eq!(numbers(server.download(&rope)), frames([0..50, 100..150]));
}
