//! A member that is stopped in good order while it has viewers.

use std::io::Read;

use reqwest::Method;
use rustix::process::Signal;

use crate::common::{Server, cluster, media, until};

/// The member to stop, another, and a session whose URLs are on the first.
fn members(stop_wait: &str, file: &std::path::Path) -> (Server, Server, ropewalk_api::Session) {
    let mut servers = cluster::start(2, &[&format!("--stop-wait={stop_wait}")]);
    let rope = servers[0].upload(file);
    until("it has two replicas", || servers[0].cluster().under_replicated == 0);
    let mut session = servers[0].open_session(&rope);
    // The first has the only vote, so it is the second that can be done without.
    let (other, own) = (servers.remove(0), servers.remove(0));
    for url in [&mut session.mp4_url, &mut session.hls_url, &mut session.dash_url] {
        *url = url.replace(&other.url, &own.url);
    }
    (own, other, session)
}

fn begin_to_stop(server: &Server) {
    server.signal(Signal::TERM);
    until("it sends viewers elsewhere", || server.log().contains("sending viewers to other nodes"));
    assert_eq!(server.get("/readyz").status(), 503);
}

#[test]
fn it_takes_no_new_viewers_leads_players_elsewhere_and_waits_for_an_open_response() {
    let (mut own, other, session) = members("1h", &media::sized(60, 8_000_000));
    let get =
        |url: &str, agent: &str| own.anonymous(Method::GET, url).header("user-agent", agent).send().unwrap();
    let whole = get(&session.mp4_url, "").bytes().unwrap();
    let (mut open, mut received) = (get(&session.mp4_url, ""), vec![0; 1 << 20]);
    open.read_exact(&mut received).unwrap();
    begin_to_stop(&own);

    until("it redirects", || get(&session.hls_url, "").status() == 307);
    let moved = get(&session.mp4_url, "").headers()["location"].to_str().unwrap().to_owned();
    assert!(moved.starts_with(&other.url) && get(&moved, "").bytes().unwrap() == whole, "{moved}");
    // Neither a request that has been moved once, nor one that would be the end for a browser.
    let status = |url: &str, agent| {
        own.anonymous(Method::HEAD, url).header("user-agent", agent).send().unwrap().status()
    };
    assert_eq!(status(&moved.replace(&other.url, &own.url), ""), 200);
    assert_eq!(status(&session.mp4_url, "Mozilla/5.0"), 200);
    for _ in 0..4 {
        let answer = own.try_open_session(&serde_json::json!({"rope": session.rope}));
        let opened: ropewalk_api::Session = crate::common::json(answer, 201);
        assert!(opened.mp4_url.starts_with(&other.url), "{}", opened.mp4_url);
    }

    open.read_to_end(&mut received).unwrap();
    assert!(received == whole);
    assert!(own.wait().success() && !own.log().contains("viewers left"));
}

#[test]
fn ffmpeg_gets_every_frame_of_hls_from_a_member_that_is_stopped() {
    let clip = media::sized(60, 400_000);
    let (mut own, _other, session) = members("1h", &clip);
    let copy = own.path("copy.mp4");
    let mut ffmpeg = media::ffmpeg();
    ffmpeg.args(["-readrate", "10", "-i", &session.hls_url, "-c", "copy"]).arg(&copy);
    let mut ffmpeg = ffmpeg.spawn().unwrap();
    until("it plays", || copy.exists());
    own.signal(Signal::TERM);
    assert!(ffmpeg.wait().unwrap().success());
    assert_eq!(media::frames(&copy).iter().filter(|frame| frame.starts_with("0,")).count(), 1500);
    assert!(own.wait().success());
}

#[test]
fn it_stops_with_viewers_left_at_its_deadline_or_at_a_second_signal() {
    for stop_wait in ["1s", "1h"] {
        let (mut own, _other, session) = members(stop_wait, &media::sized(60, 8_000_000));
        let mut open = own.anonymous(Method::GET, &session.mp4_url).send().unwrap();
        open.read_exact(&mut vec![0; 1 << 20]).unwrap();
        own.signal(Signal::TERM);
        until("it waits for viewers", || own.log().contains("sending viewers to other nodes"));
        if stop_wait == "1h" {
            own.signal(Signal::INT);
        }
        assert!(own.wait().success() && own.log().contains("stopping with viewers left"), "{stop_wait}");
    }
}
