//! Watching a rope while it is being recorded.

use std::io::Write;

use reqwest::Method;
use reqwest::blocking::Body;

use crate::common::{Server, eventually, media, problem, until};
use crate::*;

#[test]
fn hls_follows_a_recording_to_its_end_while_the_mp4_keeps_what_was_there() {
    let server = Server::start();
    let source = media::clip_as("ts", &media::BASE.replace("d=6", "d=16"));
    let stream = std::fs::read(&source).unwrap();
    let recording: Value =
        json(send(&server, Method::POST, "/api/v1/recordings", json!({"public": true})), 201);
    let request = json!({"rope": recording["rope"], "delivery": "hls"});
    problem(server.try_open_session(&request), 503);

    let (body, mut encoder) = std::io::pipe().unwrap();
    let push = server.anonymous(Method::PUT, recording["push_url"].as_str().unwrap()).body(Body::new(body));
    let pushing = std::thread::spawn(move || push.send().unwrap().status());
    let (first, second) = stream.split_at(stream.len() / 2);
    encoder.write_all(first).unwrap();
    let session: Session = eventually("it has started", || {
        server.try_open_session(&request).error_for_status().ok()?.json().ok()
    });
    command(&server, &session, json!({"op": "pause"}));
    assert!(session.live);
    let playlist = beside(&session.hls_url, "t1.m3u8");
    let lists_some = |answer: Response| answer.text().ok().filter(|text| text.contains(".m4s"));
    let early = eventually("a segment is listed", || lists_some(fetch(&server, &playlist)));
    assert!(early.contains("PLAYLIST-TYPE:EVENT") && !early.contains("ENDLIST"), "{early}");
    let fixed = [&session.mp4_url, &session.dash_url, &beside(&playlist, "t1-0.m4s")];
    let before = fixed.map(|url| bytes(&server, url));

    encoder.write_all(second).unwrap();
    drop(encoder);
    assert!(pushing.join().unwrap().is_success());
    until("the playlist has ended", || text(&server, &playlist).contains("ENDLIST"));
    assert!(text(&server, &playlist).starts_with(&early));
    let pictures = decoded(&source, "v:0");
    assert!(decoded(&session.hls_url, "v:0") == pictures);
    assert!(fixed.map(|url| bytes(&server, url)) == before);
    let kept = decoded(&session.mp4_url, "v:0");
    assert!(kept.len() < pictures.len() && pictures.starts_with(&kept));
    assert_eq!(reservations(&server), 1);
}
