//! Members that die or restart under viewers.

use std::io::Read;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use reqwest::Method;
use reqwest::blocking::Client;
use rustix::process::Signal;

use crate::common::{cluster, eventually, until};
use crate::stage::{MEMORY, Stage, at, flip};

#[test]
fn play_resumes_the_same_bytes_on_another_node_when_one_dies() {
    let mut stage = Stage::nodes(2);
    let (viewer, (node, _)) = (stage.watch(), stage.played());
    let head = stage.servers[0].anonymous(Method::HEAD, &viewer.session.mp4_url).send().unwrap();
    stage.servers[node].kill();
    let received = viewer.gets_only_a_start_of(&stage.whole);

    let play = stage.servers[0].anonymous(Method::GET, &format!("/play/{}.mp4", stage.rope.id));
    let redirect = play.header("range", format!("bytes={received}-")).send().unwrap();
    assert_eq!(redirect.status(), 307, "{:?}", redirect.text());
    let rest = stage.get(redirect.headers()["location"].to_str().unwrap(), received);
    assert_eq!(rest.headers()["etag"], head.headers()["etag"]);
    assert!(rest.bytes().unwrap() == stage.whole[received..]);
}

#[test]
fn a_viewer_plays_seeks_and_changes_nodes_with_no_coordinator() {
    let mut stage = Stage::nodes(2);
    let (viewer, (_, strand)) = (stage.watch(), stage.played());
    stage.servers[0].kill();
    flip(&strand, at(&strand, 75));
    let session = viewer.gets(&stage.whole);
    assert_eq!(stage.failovers("node"), 1.0);
    assert!(stage.get(&session.mp4_url, 5_000_000).bytes().unwrap() == stage.whole[5_000_000..]);
}

#[test]
fn a_ticket_plays_on_every_node_with_or_without_a_replica() {
    let stage = Stage::nodes(3);
    let url = stage.servers[0].open_session(&stage.rope).mp4_url;
    let path = &url[url.find("/stream/").unwrap()..];
    for node in &stage.servers[1..] {
        assert!(stage.get(&format!("{}{path}", node.url), 0).bytes().unwrap() == stage.whole);
    }
    let holders =
        stage.servers[1..].iter().filter(|node| !crate::common::media_files(&node.disk()).is_empty());
    assert_eq!(holders.count(), 2);
}

#[test]
fn viewers_outlast_a_restart_of_every_member_in_turn() {
    let Stage { mut servers, rope, whole } = Stage::new(cluster::start(3, &[MEMORY]));
    let urls: Vec<_> = (0..3).map(|number| servers[number].open_session(&rope).mp4_url).collect();
    let (http, restarting, responses) = (servers[0].http.clone(), AtomicBool::new(true), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        for url in &urls {
            scope.spawn(|| watch_like_chromium(&http, url, &whole, &restarting, &responses));
        }
        let restarts = scope.spawn(|| {
            until("all are watching", || responses.load(Ordering::Relaxed) == urls.len());
            for (number, server) in servers.iter_mut().enumerate() {
                // The first and the last are stopped in good order.
                if number != 1 {
                    server.signal(Signal::TERM);
                    server.wait();
                }
                server.restart();
                until("it is ready", || server.get("/readyz").status() == 200);
            }
        });
        let restarted = restarts.join();
        restarting.store(false, Ordering::Relaxed);
        restarted.unwrap();
    });
    assert!(responses.into_inner() >= 2 * urls.len());
}

/// Keeps to the URL that it was given, asks for `bytes=N-` after a dropped connection, and takes
/// any error status as the end. It reads slowly, and never past the middle, while `restarting`.
fn watch_like_chromium(
    http: &Client,
    url: &str,
    whole: &[u8],
    restarting: &AtomicBool,
    responses: &AtomicUsize,
) {
    let (mut received, mut piece) = (0, vec![0; 256 << 10]);
    while received < whole.len() {
        let request = || http.get(url).header("range", format!("bytes={received}-")).send().ok();
        let mut response = eventually("the node answers", request);
        assert_eq!(response.status(), 206, "{:?}", response.text());
        responses.fetch_add(1, Ordering::Relaxed);
        while let Ok(count @ 1..) = response.read(&mut piece) {
            assert!(piece[..count] == whole[received..received + count], "the bytes differ");
            received += count;
            while restarting.load(Ordering::Relaxed) {
                std::thread::sleep(Duration::from_millis(100));
                if received < whole.len() / 2 {
                    break;
                }
            }
        }
    }
}
