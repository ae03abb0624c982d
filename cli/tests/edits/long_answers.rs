//! What a coordinator holds for titles of very many pieces is bounded, and it refuses beyond that.

use std::thread;

use reqwest::Method;
use ropewalk_api::Rope;
use serde_json::json;

use crate::change;
use crate::common::{Server, json, media, problem, until};

/// A title whose picture and sound have 32,768 pieces each.
fn heavily_edited(server: &Server) -> Rope {
    let file = std::fs::read(media::base()).unwrap();
    let upload = server.request(Method::POST, "/api/v1/ropes?images=false").body(file);
    let rope: Rope = json(upload.send().unwrap(), 201);
    let again = json!({"op": "insert", "at_s": 0, "with": {"rope": rope.id}});
    for _ in 0..5 {
        change(server, &rope, json!({"ops": vec![&again; 7]}));
    }
    rope
}

#[test]
fn long_answers_that_nobody_reads_are_shared_or_refused_and_hold_up_no_other_route() {
    let server = Server::start();
    let rope = heavily_edited(&server);
    let from = |start_s: usize| server.get(&format!("/api/v1/ropes/{}/timeline?start_s={start_s}", rope.id));

    let mut unread: Vec<_> = (0..6).map(|_| from(0)).collect();
    assert!(unread.iter().all(|answer| answer.status() == 200));
    let size_bytes = unread[0].content_length().unwrap();
    assert!(6 * size_bytes > 32 << 20, "{size_bytes} bytes would fit without being shared");

    let refusal = (1..20).find_map(|number| {
        unread.push(from(60 * number));
        unread.pop_if(|answer| answer.status() != 200)
    });
    let refusal = problem(refusal.unwrap(), 503);
    assert!(refusal.detail.contains("slow clients") && refusal.retry_after_s.is_some(), "{refusal}");
    assert_eq!(server.get(&format!("/api/v1/ropes/{}/timeline?end_s=60", rope.id)).status(), 200);
    assert_eq!(server.ropes().len(), 1);

    let first = unread.swap_remove(0).bytes().unwrap();
    assert_eq!(first.len() as u64, size_bytes);
    drop(unread);
    until("there is room again", || from(6000).status() == 200);
}

#[test]
fn long_subtitles_from_another_process_reach_everyone_who_asks_at_once() {
    let server = Server::start_as("coordinator", &[]);
    let _node = Server::join_as("node", &server, &[]);
    until("its disk is known", || server.cluster().nodes.iter().any(|node| !node.disks.is_empty()));
    let rope = server.upload(&media::base());
    let line = "word ".repeat(200);
    let cue = |ms: u32| {
        format!("00:00:0{0}.{1:03} --> 00:00:0{0}.{2:03}\n{line}\n\n", ms / 1000, ms % 1000, ms % 1000 + 4)
    };
    let text = "WEBVTT\n\n".to_owned() + &(0..5000).step_by(5).map(cue).collect::<String>();
    let adding = server.request(Method::POST, &format!("/api/v1/ropes/{}/subtitles", rope.id)).body(text);
    let rope: Rope = json(adding.send().unwrap(), 200);

    let path = format!("/play/{}/t{}.vtt", rope.id, rope.tracks.iter().map(|track| track.id).max().unwrap());
    let fetches: Vec<_> = (0..16).map(|_| server.request(Method::GET, &path)).collect();
    let fetches = fetches.into_iter().map(|fetch| thread::spawn(|| fetch.send()?.error_for_status()?.text()));
    for fetch in fetches.collect::<Vec<_>>() {
        assert_eq!(fetch.join().unwrap().unwrap().matches("-->").count(), 1000);
    }
}
