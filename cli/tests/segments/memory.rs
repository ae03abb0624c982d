//! Large answers that a node builds in memory stay within `--memory`, however many ask.

use std::io::Read;
use std::{fs, thread};

use crate::*;

const MEMORY_MIB: u64 = 256;
const CLIENTS: usize = 16;
const CUES: usize = 5000;

/// A server that has only just started, a public title, and its subtitle track of 16 MB.
fn with_long_subtitles() -> (Server, Rope, u32) {
    let mut server = Server::start_with(&[&format!("--memory={MEMORY_MIB}MiB")]);
    let rope = server.upload(&media::base());
    let (time, words) = (|ms: usize| format!("00:00:{:02}.{:03}", ms / 1000, ms % 1000), "word ".repeat(640));
    let cues = (0..CUES).map(|ms| format!("{} --> {}\n{words}{ms}\n\n", time(ms), time(ms + 1)));
    let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/subtitles?language=en", rope.id));
    let response = request.body(String::from("WEBVTT\n\n") + &cues.collect::<String>()).send().unwrap();
    let rope: Rope = response.error_for_status().unwrap().json().unwrap();
    let track = rope.tracks.iter().find(|track| track.language.as_deref() == Some("en")).unwrap().id;
    server.restart();
    (server, rope, track)
}

#[track_caller]
fn assert_whole(mut response: Response) {
    assert_eq!(response.status(), 200, "{:?}", response.text());
    let mut text = String::new();
    response.read_to_string(&mut text).unwrap();
    assert!(text.len() > 16_000_000 && text.trim_end().ends_with(&format!("word {}", CUES - 1)));
}

#[track_caller]
fn assert_stayed_within_memory(server: &Server) {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let mib = |name: &str| {
        let kib = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB")).unwrap();
        kib.trim().parse::<u64>().unwrap() >> 10
    };
    // Without the program's own code, which is large in a debug build.
    let peak_mib = mib("VmHWM:") - mib("RssFile:");
    println!("the peak was {peak_mib} MiB");
    assert!(peak_mib < MEMORY_MIB);
}

/// Does `work` for each of `urls`, all at once.
fn together<T: Send>(urls: &[String], work: impl Fn(&str) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let clients: Vec<_> = urls.iter().map(|url| scope.spawn(|| work(url))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

#[test]
fn sixteen_anonymous_fetches_of_long_subtitles_share_one_answer() {
    let (server, rope, track) = with_long_subtitles();
    let urls = vec![format!("/play/{}/t{track}.vtt", rope.id); CLIENTS];
    // None is read until all have begun, so all sixteen answers exist at once.
    together(&urls, |url| fetch(&server, url)).into_iter().for_each(assert_whole);
    assert_stayed_within_memory(&server);
}

#[test]
fn sixteen_different_selections_of_long_subtitles_take_turns() {
    let (server, rope, track) = with_long_subtitles();
    let url = |number| {
        let request = json!({"rope": rope.id, "delivery": "hls", "end_s": 5.5 + number as f64 / 100.0});
        let session: Session = json(server.try_open_session(&request), 201);
        beside(&session.hls_url, &format!("t{track}-hls.vtt"))
    };
    together(&Vec::from_iter((0..CLIENTS).map(url)), |url| assert_whole(fetch(&server, url)));
    assert_stayed_within_memory(&server);
}
