//! The virtual MP4 as an HTTP resource.

use std::fs::{self, File};

use reqwest::Method;
use reqwest::blocking::Body;
use ropewalk_api::{Rope, Session};
use serde_json::json;

use crate::common::{Server, json, media, problem};
use crate::{fetch, header};

#[test]
fn every_layout_comes_back_with_the_same_frames() {
    let server = Server::start();
    // With B-frames, ffmpeg would leave a gap after the first packet of sound, which silence then fills.
    let fragmented = media::clip(&format!("{} -bf 0 -movflags frag_keyframe+empty_moov", media::BASE));
    for source in [media::base(), media::faststart(), fragmented, media::sized(6, 40_000_000)] {
        // With a length and without: the node plans its space differently.
        let chunked: Rope = json(server.try_upload(Body::new(File::open(&source).unwrap())), 201);
        for rope in [server.upload(&source), chunked] {
            assert_eq!(
                media::frames(&server.download(&rope)),
                media::frames(&source),
                "{}",
                source.display()
            );
        }
    }
}

#[test]
fn any_range_is_that_part_of_the_whole() {
    let server = Server::start();
    let rope = server.upload(&media::sized(20, 2_000_000));
    let (whole, url) = (fs::read(server.download(&rope)).unwrap(), server.open_session(&rope).mp4_url);
    let (size, mut random) = (whole.len(), fastrand::Rng::with_seed(1));
    let mut cases =
        vec![("0-1".to_owned(), 0..2), ("-1".into(), size - 1..size), (format!("-{}", size + 5), 0..size)];
    cases.push((format!("{}-{}", size - 3, size + 100), size - 3..size));
    for _ in 0..30 {
        let start = random.usize(..size) >> random.usize(..3).pow(3);
        let end = size.min(start + 1 + (random.usize(..1 << 20) >> random.usize(..16)));
        cases.push((format!("{start}-{}", end - 1), start..end));
    }
    for (asked, range) in cases {
        let response = fetch(&server, &url, &[("range", &format!("bytes={asked}"))]);
        assert_eq!(response.status(), 206);
        assert_eq!(
            header(&response, "content-range"),
            format!("bytes {}-{}/{size}", range.start, range.end - 1)
        );
        assert!(response.bytes().unwrap() == whole[range], "{asked}");
    }

    let response = fetch(&server, &url, &[("range", "bytes=-4,4-7")]);
    let boundary = header(&response, "content-type").replace("multipart/byteranges; boundary=", "");
    let part = |from: usize| {
        let fields = format!("Content-Type: video/mp4\r\nContent-Range: bytes {from}-{}/{size}", from + 3);
        [format!("\r\n--{boundary}\r\n{fields}\r\n\r\n").as_bytes(), &whole[from..from + 4]].concat()
    };
    assert_eq!(
        response.bytes().unwrap(),
        [part(size - 4), part(4), format!("\r\n--{boundary}--\r\n").into()].concat()
    );

    let past =
        fetch(&server, &url, &[("range", &format!("bytes={size}-")), ("origin", "http://example.com")]);
    assert_eq!(header(&past, "content-range"), format!("bytes */{size}"));
    assert_eq!(header(&past, "access-control-allow-origin"), "*");
    problem(past, 416);
}

#[test]
fn the_etag_and_the_ticket_outlive_the_process() {
    let mut server = Server::start();
    let rope = server.upload(&media::base());
    let (whole, url) = (fs::read(server.download(&rope)).unwrap(), server.open_session(&rope).mp4_url);
    let head = server.anonymous(Method::HEAD, &url).send().unwrap();
    assert_eq!(header(&head, "content-length"), whole.len().to_string());
    assert_eq!(header(&head, "accept-ranges"), "bytes");
    let etag = header(&head, "etag");

    server.restart();
    assert_eq!(fetch(&server, &url, &[("if-none-match", &etag)]).status(), 304);
    assert_eq!(fetch(&server, &url, &[("range", "bytes=9-"), ("if-range", "\"other\"")]).status(), 200);
    assert!(
        fetch(&server, &url, &[("range", "bytes=9-"), ("if-range", &etag)]).bytes().unwrap() == whole[9..]
    );
    assert_eq!(header(&fetch(&server, &server.open_session(&rope).mp4_url, &[]), "etag"), etag);
}

#[test]
fn an_altered_ticket_or_a_stopped_session_plays_nothing() {
    let server = Server::start();
    let session = server.open_session(&server.upload(&media::base()));
    let place = session.mp4_url.find("/stream/").unwrap() + 40;
    let mut altered = session.mp4_url.clone();
    altered.replace_range(place..=place, if &altered[place..=place] == "A" { "B" } else { "A" });
    problem(fetch(&server, &altered, &[]), 403);
    server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    problem(fetch(&server, &session.mp4_url, &[]), 410);
}

#[test]
fn a_session_plays_just_the_interval_and_media_that_it_asks_for() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let request =
        json!({"rope": rope.id, "start_s": 2, "end_s": 4, "media": ["video"], "class": "guaranteed"});
    let session: Session = json(server.try_open_session(&request), 201);
    fs::write(server.path("part.mp4"), fetch(&server, &session.mp4_url, &[]).bytes().unwrap()).unwrap();
    let pictures = |file: &std::path::Path| {
        let mut command = media::ffmpeg();
        let lines = media::run(command.arg("-i").arg(file).args(["-map", "0:v", "-f", "framemd5", "-"]));
        let sums =
            lines.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap());
        sums.map(String::from).collect::<Vec<_>>()
    };
    assert_eq!(pictures(&server.path("part.mp4")), pictures(&media::base())[50..100]);
    assert_eq!(media::frames(&server.path("part.mp4")).len(), 50, "there is no sound");
}
