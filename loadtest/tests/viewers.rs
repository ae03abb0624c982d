//! Viewers against a small server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;

use ropewalk_loadtest::titles::{Bitrate, Clip, Moov};
use ropewalk_loadtest::viewers::{self, Attendance, Audience, Habits, Report, Span, Status};
use url::Url;

/// Serves one file, in the manner that the path names, and logs each path and offset.
struct Server {
    base: Url,
    requests: Arc<Mutex<Vec<(String, usize)>>>,
}

impl Server {
    fn start(file: Vec<u8>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let base = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        let (file, requests) = (Arc::new(file), Arc::new(Mutex::new(Vec::new())));
        let log = requests.clone();
        thread::spawn(move || {
            for socket in listener.incoming() {
                let (file, log) = (file.clone(), log.clone());
                thread::spawn(move || answer(&socket?, &file, &log));
            }
        });
        Self { base, requests }
    }

    async fn play(&self, path: &str, audience: Audience) -> Report {
        viewers::run(&[self.base.join(path).unwrap()], &audience).await.unwrap()
    }

    async fn play_with(&self, path: &str, audience: Audience, change: fn(&mut Habits)) -> Attendance {
        let mut habits = Habits::default();
        change(&mut habits);
        viewers::run_with(&[self.base.join(path).unwrap()], &audience, habits).await.unwrap()
    }

    fn requests(&self) -> Vec<(String, usize)> {
        self.requests.lock().unwrap().clone()
    }
}

fn answer(mut socket: &TcpStream, file: &[u8], log: &Mutex<Vec<(String, usize)>>) -> std::io::Result<()> {
    let mut lines = BufReader::new(socket).lines().map_while(Result::ok);
    let head: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
    let path = head[0].split(' ').nth(1).unwrap();
    let range = head.iter().find_map(|line| line.strip_prefix("Range: bytes=")?.strip_suffix('-'));
    let offset: usize = range.unwrap().parse().unwrap();
    log.lock().unwrap().push((path.to_owned(), offset));

    let body = &file[offset..];
    let (status, sent) = match (path, offset) {
        ("/play/title", _) => ("307 Elsewhere\r\nLocation: ../session", 0),
        ("/loop", _) => ("307 Elsewhere\r\nLocation: /loop", 0),
        ("/full", _) | ("/fickle", 1..) => ("503 Full", 0),
        ("/busy", _) if log.lock().unwrap().len() == 1 => ("503 Full\r\nRetry-After: 1", 0),
        ("/restarting", 0) => ("206 Part", body.len() / 2),
        ("/silent", _) | ("/forgetful", 1..) => ("206 Part", 0),
        _ => ("206 Part", body.len()),
    };
    let promised = if matches!(path, "/dry" | "/cut") { 10 * body.len() } else { body.len() };
    write!(socket, "HTTP/1.1 {status}\r\ncontent-length: {promised}\r\n\r\n")?;
    socket.write_all(&body[..sent])?;
    if !matches!((path, offset), ("/cut", _) | ("/restarting", 0)) {
        // Stays open until the viewer leaves.
        lines.next();
    }
    Ok(())
}

/// One viewer of 100 kB/s, who starts on a tenth of a second.
fn one_viewer(hold_s: f64) -> Audience {
    Audience { mbit: Some(0.8), start_s: 0.1, ..Audience::new(1, 0.0, hold_s) }
}

async fn mp4(moov: Moov, mbit: f64, duration_s: usize) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("title.mp4");
    let clip = Clip::encode(dir.path()).unwrap();
    clip.write_title(&path, Bitrate::Constant { mbit }, duration_s, moov).await.unwrap();
    std::fs::read(path).unwrap()
}

#[tokio::test]
async fn each_manner_of_serving_gets_its_own_status() {
    let server = Server::start(vec![0; 10_000]);
    let expected = [
        ("/play/title", Status::Smooth),
        ("/dry", Status::Stalled),
        ("/full", Status::Refused),
        ("/silent", Status::NeverStarted),
        ("/cut", Status::Error),
        ("/loop", Status::Error),
    ];
    let urls = expected.map(|(path, _)| server.base.join(path).unwrap());
    // The smooth viewer holds its whole title before it starts, so no delay can stall it.
    let report = viewers::run(&urls, &Audience { count: 6, ramp_s: 0.01, ..one_viewer(3.0) }).await.unwrap();
    assert_eq!(
        report.viewers.iter().map(|viewer| viewer.status).collect::<Vec<_>>(),
        expected.map(|case| case.1)
    );
    assert_eq!((report.summary.smooth, report.summary.refused, report.summary.let_down()), (1, 1, 4));
    assert_eq!((report.viewers[0].received_bytes, report.viewers[1].received_bytes), (10_000, 10_000));
    assert!(report.summary.refusal_max_s.is_some());
}

#[tokio::test]
async fn a_viewer_reads_no_further_ahead_than_its_buffer() {
    let server = Server::start(vec![0; 20_000_000]);
    let viewer = server.play("/file", one_viewer(2.0)).await.viewers.remove(0);
    assert!(viewer.received_bytes > 0 && viewer.held_s <= 10.001 && !viewer.reached_end, "{viewer:?}");
}

#[tokio::test]
async fn a_viewer_finds_the_tables_at_either_end_of_the_file() {
    for (moov, requests) in [(Moov::First, 1), (Moov::Last, 3)] {
        let server = Server::start(mp4(moov, 16.0, 1).await);
        let audience = Audience { start_s: 2.0, ..Audience::new(1, 0.0, 60.0) };
        let viewer = server.play("/file", audience).await.viewers.remove(0);
        assert_eq!((viewer.status, viewer.reached_end), (Status::Smooth, true), "{viewer:?}");
        assert_eq!(server.requests().len(), requests);
    }
}

#[tokio::test]
async fn seeks_go_to_the_redirected_url() {
    let server = Server::start(mp4(Moov::First, 0.5, 60).await);
    let audience = Audience { seek_share: 1.0, seek_every_s: Span(0.05, 0.1), ..Audience::new(1, 0.0, 3.0) };
    let viewer = server.play("/play/title", audience).await.viewers.remove(0);
    let requests = server.requests();
    assert!(viewer.error.is_none() && !viewer.seeks_s.is_empty(), "{viewer:?}");
    assert!(requests[1..].iter().all(|(path, _)| path == "/session"));
    assert!(requests[2].1 > 0);
}

#[tokio::test]
async fn a_refusal_in_mid_play_is_an_error() {
    let server = Server::start(vec![0; 10_000_000]);
    let audience = Audience { seek_share: 1.0, seek_every_s: Span(0.01, 0.01), ..one_viewer(60.0) };
    let viewer = server.play("/fickle", audience).await.viewers.remove(0);
    assert_eq!(viewer.status, Status::Error);
}

#[tokio::test]
async fn a_viewer_whose_seek_never_resumes_is_not_smooth() {
    let server = Server::start(vec![0; 10_000_000]);
    let audience = Audience { seek_share: 1.0, seek_every_s: Span(0.01, 0.01), ..one_viewer(10.0) };
    let viewer = server.play("/forgetful", audience).await.viewers.remove(0);
    assert_eq!((viewer.status, viewer.seeks_s.len()), (Status::NeverStarted, 1));
}

#[tokio::test]
async fn a_viewer_plays_on_after_its_pauses() {
    let server = Server::start(vec![0; 50_000]);
    let (pause_every_s, pause_s) = (Span(1e-6, 1e-6), Span(0.01, 0.01));
    let audience = Audience { pause_share: 1.0, pause_every_s, pause_s, start_s: 1.0, ..one_viewer(60.0) };
    let viewer = server.play("/file", audience).await.viewers.remove(0);
    assert!(viewer.pauses > 0 && viewer.status == Status::Smooth && viewer.held_s == 0.0, "{viewer:?}");
}

#[tokio::test]
async fn a_viewer_who_retries_counts_the_wait_as_start_up() {
    let server = Server::start(vec![0; 10_000]);
    let played = server.play_with("/busy", one_viewer(60.0), |habits| habits.retry = true).await;
    assert_eq!((played.report.summary.smooth, server.requests().len()), (1, 2));
    assert!(played.report.summary.startup_max_s >= Some(1.0));
}

#[tokio::test]
async fn a_viewer_who_reconnects_asks_for_the_rest() {
    let server = Server::start(vec![0; 10_000]);
    let played = server.play_with("/restarting", one_viewer(60.0), |habits| habits.reconnect_s = 30.0).await;
    assert_eq!((played.report.summary.smooth, played.report.viewers[0].received_bytes), (1, 10_000));
    assert_eq!(server.requests()[1], ("/restarting".to_owned(), 5000));
}

#[tokio::test]
async fn a_newcomer_takes_the_place_of_a_viewer_who_leaves() {
    let server = Server::start(vec![0; 10_000_000]);
    let played = server.play_with("/file", one_viewer(3.0), |habits| habits.stay_s = Some(0.01)).await;
    assert!(played.report.summary.offered > 1 && played.watching_at_end <= 1, "{:?}", played.report.summary);
}

#[tokio::test]
async fn a_viewer_with_a_time_to_seek_seeks_once() {
    let server = Server::start(vec![0; 10_000_000]);
    let audience = Audience { seek_share: 1.0, seek_every_s: Span(0.01, 0.01), ..one_viewer(3.0) };
    let played = server.play_with("/file", audience, |habits| habits.seek_at_s = Some(0.0)).await;
    assert_eq!((played.report.viewers[0].seeks_s.len(), server.requests().len()), (1, 2));
}

#[test]
fn the_command_prints_json_and_says_how_to_play_a_file_that_is_no_mp4() {
    let server = Server::start(b"this is no film at all".to_vec());
    let mut command = Command::new(env!("CARGO_BIN_EXE_ropewalk-loadtest"));
    command.args("viewers - --count 2 --ramp-s 0".split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    writeln!(child.stdin.take().unwrap(), "{}file", server.base).unwrap();
    let report: serde_json::Value =
        serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(report["errors"], 2);
    assert!(report["viewers"][0]["error"].as_str().unwrap().contains("--mbit"));
}
