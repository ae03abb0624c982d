//! One viewer holds one reservation, however its player behaves.

use std::fs;
use std::io::Read;

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::Rope;

use crate::common::{Server, media, until};
use crate::{fetch, header, metric, reservations};

fn serving() -> (Server, Rope) {
    let server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    (server, rope)
}

/// Goes through `/play` and reads a little, leaving the connection open.
fn play(server: &Server, rope: &Rope, from: usize) -> Response {
    let range = format!("bytes={from}-");
    let redirect = fetch(server, &format!("/play/{}.mp4", rope.id), &[("range", &range)]);
    assert_eq!(redirect.status(), 307);
    let mut response = fetch(server, &header(&redirect, "location"), &[("range", &range)]);
    response.read_exact(&mut vec![0; 64 << 10]).unwrap();
    response
}

fn admissions(server: &Server) -> f64 {
    metric(server, "ropewalk_admissions_total", "")
}

#[test]
fn thirty_viewers_behind_one_address_are_thirty_also_when_they_seek() {
    let (server, rope) = serving();
    let mut viewers: Vec<_> = (0..30).map(|_| play(&server, &rope, 0)).collect();
    assert_eq!(reservations(&server), 30);
    for (number, viewer) in viewers.iter_mut().enumerate() {
        // As ffmpeg does, it closes the old connection only once the new one has answered.
        *viewer = play(&server, &rope, (number + 1) * 1_000_000);
        until("the reservation has moved", || reservations(&server) == 30);
    }
    assert_eq!(admissions(&server), 30.0);
}

#[test]
fn a_player_that_probes_first_is_one_viewer() {
    let (server, rope) = serving();
    let redirect = server.anonymous(Method::HEAD, &format!("/play/{}.mp4", rope.id)).send().unwrap();
    assert_eq!(server.anonymous(Method::HEAD, &header(&redirect, "location")).send().unwrap().status(), 200);
    let _playing = play(&server, &rope, 0);
    assert_eq!((reservations(&server), admissions(&server)), (1, 1.0));
}

#[test]
fn ffmpeg_seeks_on_one_reservation() {
    let (server, rope) = serving();
    let frame = |input: &str| {
        media::run(
            media::ffmpeg().args(["-ss", "45", "-i", input, "-map", "0:v", "-frames", "1", "-f", "md5", "-"]),
        )
    };
    let source = media::sized(60, 8_000_000);
    assert_eq!(frame(&format!("{}/play/{}.mp4", server.url, rope.id)), frame(source.to_str().unwrap()));
    assert_eq!(admissions(&server), 1.0);
}

#[test]
fn ranges_fetched_side_by_side_are_right_and_share_one_reservation() {
    let (server, rope) = serving();
    let (whole, url) = (fs::read(server.download(&rope)).unwrap(), server.open_session(&rope).mp4_url);
    std::thread::scope(|scope| {
        for (number, expected) in whole.chunks(whole.len() / 4 + 1).enumerate() {
            let start = number * (whole.len() / 4 + 1);
            let (server, url, range) =
                (&server, &url, format!("bytes={start}-{}", start + expected.len() - 1));
            scope.spawn(move || {
                assert!(fetch(server, url, &[("range", &range)]).bytes().unwrap() == expected)
            });
        }
    });
    assert_eq!(reservations(&server), 1);
}

fn bytes_read(server: &Server) -> f64 {
    ["realtime", "spare"].iter().map(|class| metric(server, "ropewalk_disk_bytes_total", class)).sum()
}

#[test]
fn a_title_fetched_in_ranges_is_read_once() {
    let (server, rope) = serving();
    let url = server.open_session(&rope).mp4_url;
    let size: usize =
        header(&server.anonymous(Method::HEAD, &url).send().unwrap(), "content-length").parse().unwrap();
    for start in (0..size).step_by(5_000_000) {
        fetch(&server, &url, &[("range", &format!("bytes={start}-{}", start + 4_999_999))]).bytes().unwrap();
    }
    assert!((0.99..=1.0).contains(&(bytes_read(&server) / size as f64)), "{} of {size}", bytes_read(&server));
}

#[test]
fn a_dropped_range_costs_the_disk_little_more_than_its_read_ahead() {
    let (server, rope) = serving();
    let url = server.open_session(&rope).mp4_url;
    let before = bytes_read(&server);
    for number in 0..20 {
        let range = format!("bytes={}-", 12_000_000 + number % 2 * 24_000_000 + number * 500_000);
        fetch(&server, &url, &[("range", &range)]).read_exact(&mut vec![0; 64 << 10]).unwrap();
    }
    // Each had 15 MB or more ahead of it. What the sockets take in is read too.
    assert!(bytes_read(&server) - before < 20.0 * 8e6, "{}", bytes_read(&server) - before);
}
