//! Short scattered pieces are copied together in the background, and nobody can tell.

use std::io::{self, Write};
use std::{fs, thread};

use reqwest::Method;
use reqwest::blocking::Body;
use ropewalk_api::Rope;
use serde_json::{Value, json};

use crate::common::media::clip_as;
use crate::common::{PATIENCE, Server, json, media_files, until};
use crate::numbered::{assert_shows, numbered, numbers};
use crate::{look, make, remove, strand_count};

#[test]
fn a_montage_is_gathered_and_its_bytes_and_etag_stay_the_same() {
    let server = Server::start();
    let clips = [0, 1000].map(|first| server.upload(&numbered(first, "-g 5 -keyint_min 5")));
    let cuts: Vec<_> = (0..40u32).map(|number| (number % 2, number * 7 % 30)).collect();
    let mut ops = vec![json!({"op": "substring", "end_s": 0.2})];
    ops.extend(cuts[1..].iter().map(|&(clip, group)| {
        let (rope, start_s) = (clips[clip as usize].id, f64::from(group) / 5.0);
        json!({"op": "concat", "with": {"rope": rope, "start_s": start_s, "end_s": start_s + 0.2}})
    }));
    let montage = make(&server, &clips[0], json!({"ops": ops})).rope;
    let served = || {
        let etag = server.anonymous(Method::HEAD, &server.open_session(&montage).mp4_url).send().unwrap();
        (etag.headers()["etag"].clone(), fs::read(server.download(&montage)).unwrap())
    };
    let before = served();

    until("it lies in one strand", || strand_count(&server, &montage) == 1);
    assert!(served() == before);
    clips.iter().for_each(|clip| remove(&server, clip));
    let expected: Vec<_> =
        cuts.iter().flat_map(|(clip, group)| (0..5).map(move |n| clip * 1000 + group * 5 + n)).collect();
    assert_eq!(numbers(server.download(&montage)), expected);
    assert_eq!(look::<Rope>(&server, &montage, "").version, 1);
    until("only the gathered strands are left", || media_files(&server.disk()).len() == 2);
}

#[test]
fn a_recording_is_cut_between_keyframes_before_and_after_its_strands_are_gathered() {
    let server = Server::start();
    let start = server
        .request(Method::POST, "/api/v1/recordings")
        .json(&json!({"keep_open": true, "reconnect_timeout_s": PATIENCE.as_secs()}));
    let recording: Value = json(start.send().unwrap(), 201);
    // One group of pictures, so that only the first strand has a keyframe.
    let clip = numbered(0, "-g 150 -keyint_min 150");
    let stream = fs::read(clip_as("ts", &format!("-i {} -c copy", clip.display()))).unwrap();
    let rope =
        || json::<Rope>(server.get(&format!("/api/v1/ropes/{}", recording["rope"].as_str().unwrap())), 200);
    let (body, mut encoder) = io::pipe().unwrap();
    let push = server.anonymous(Method::PUT, recording["push_url"].as_str().unwrap()).body(Body::new(body));
    let pushing = thread::spawn(move || push.send().unwrap().status());
    // The rest is held back until a strand of picture is sealed, so that there must be another.
    let (first, rest) = stream.split_at(stream.len() / 2);
    encoder.write_all(first).unwrap();
    let picture_s = || rope().tracks.iter().find(|it| it.width.is_some()).map_or(0.0, |it| it.duration_s);
    until("some of the picture is stored", || picture_s() > 0.0);
    encoder.write_all(rest).unwrap();
    drop(encoder);
    assert!(pushing.join().unwrap().is_success());
    until("most of it is stored", || picture_s() > 5.0);
    let (rope, strands) = (rope(), strand_count(&server, &rope()));
    assert!(strands > 1);

    // The sound starts a little before the picture.
    let timeline: ropewalk_api::edits::RopeTimeline = look(&server, &rope, "/timeline");
    let zero_s = timeline.tracks[0].pieces[0].start_s;
    let cut = json!({"op": "substring", "start_s": zero_s + 3.0, "end_s": zero_s + 4.6, "exact": true});
    let early = make(&server, &rope, cut.clone()).rope;
    assert_shows(&server, &early, &Vec::from_iter(75..115));
    let in_place = crate::request(&server, &rope, json!({"op": "delete", "end_s": 3}));
    assert_eq!(in_place.send().unwrap().status(), 409);

    let stop =
        server.request(Method::DELETE, &format!("/api/v1/recordings/{}", recording["id"].as_str().unwrap()));
    stop.send().unwrap().error_for_status().unwrap();
    until("it lies in one strand", || strand_count(&server, &rope) == 1);
    assert_shows(&server, &rope, &Vec::from_iter(0..150));
    assert_shows(&server, &make(&server, &rope, cut).rope, &Vec::from_iter(75..115));
}
