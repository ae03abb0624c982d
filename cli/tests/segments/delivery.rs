//! Playlists and segments as HTTP resources, and what they cost the disk.

use std::fs::File;
use std::os::unix::fs::FileExt;

use reqwest::Method;

use crate::common::{Server, media, media_files, problem};
use crate::*;

#[test]
fn hls_and_dash_have_the_frames_of_the_source_and_each_viewer_is_one_session() {
    let server = Server::start();
    let source = media::sized(20, 2_000_000);
    let rope = server.upload(&source);
    let (pictures, sounds) = (decoded(&source, "v:0"), decoded(&source, "a:0"));
    for extension in ["m3u8", "mpd"] {
        let url = format!("{}/play/{}.{extension}", server.url, rope.id);
        assert!(decoded(&url, "v:0") == pictures, "{extension}");
        assert!(decoded(&url, "a:0").len().abs_diff(sounds.len()) <= 1, "{extension}");
    }
    assert_eq!(metric(&server, "ropewalk_admissions_total", ""), 4.0);
}

#[test]
fn every_url_of_a_session_plays_on_its_one_reservation() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let session = server.open_session(&rope);
    command(&server, &session, json!({"op": "pause"}));
    for url in [&session.hls_url, &session.mp4_url, &session.dash_url] {
        assert_eq!(decoded(url, "v:0"), decoded(media::base(), "v:0"));
        assert_eq!(reservations(&server), 1);
    }
}

#[test]
fn a_segment_takes_ranges_and_conditions_and_outlives_the_process() {
    let mut server = Server::start();
    let session = held(&server, &server.upload(&media::sized(20, 2_000_000)));
    let url = segments(&server, &session.hls_url, 1).remove(2);
    let (whole, answer) = (bytes(&server, &url), fetch(&server, &url));
    assert_eq!(header(&answer, "content-type"), "video/mp4");
    server.restart();
    let with = |name, value: &str| server.anonymous(Method::GET, &url).header(name, value).send().unwrap();
    assert_eq!(with("if-none-match", &header(&answer, "etag")).status(), 304);
    for range in [0..10, 20..300_000, 600_000..whole.len()] {
        let part = with("range", &format!("bytes={}-{}", range.start, range.end - 1));
        assert_eq!(part.status(), 206);
        assert!(part.bytes().unwrap() == whole[range]);
    }
}

#[test]
fn errors_can_be_read_from_another_origin_and_are_not_cached() {
    let server = Server::start();
    let session = held(&server, &server.upload(&media::base()));
    let names = ["t1-99.m4s", "t9.m3u8", "t2-keys.m3u8", "t1.vtt", "nothing", "live/main.m3u8", "%ff"];
    let missing = names.map(|name| (beside(&session.hls_url, name), 404));
    for (url, status) in missing.into_iter().chain([("/stream/forged/main.m3u8".into(), 403)]) {
        let answer = fetch(&server, &url);
        assert_eq!(header(&answer, "access-control-allow-origin"), "*");
        assert_eq!(header(&answer, "cache-control"), "no-store");
        problem(answer, status);
    }
}

#[test]
fn the_keyframe_playlist_has_every_keyframe() {
    let server = Server::start();
    let session = held(&server, &server.upload(&media::base()));
    let playlist = text(&server, &beside(&session.hls_url, "t1-keys.m3u8"));
    let names = std::iter::once("t1-init.mp4").chain(playlist.lines().filter(|line| line.ends_with(".m4s")));
    let file: Vec<_> = names.flat_map(|name| bytes(&server, &beside(&session.hls_url, name))).collect();
    std::fs::write(server.path("keys.mp4"), file).unwrap();
    let mut frames = decoded(server.path("keys.mp4"), "v:0");
    frames.dedup();
    assert_eq!(frames, Vec::from_iter(decoded(media::base(), "v:0").into_iter().step_by(50)));
}

#[test]
fn segments_fetched_in_bursts_are_read_once_and_their_heads_cost_no_read() {
    let server = Server::start();
    // Its sample tables are too long to come with the index.
    let source = media::clip("-f lavfi -i color=s=32x32:r=200:d=240 -c:v libx264 -preset ultrafast -g 400");
    for (source, tracks) in [(source, 1), (media::sized(60, 8_000_000), 2)] {
        let session = held(&server, &server.upload(&source));
        let lists: Vec<_> = (1..=tracks).map(|track| segments(&server, &session.hls_url, track)).collect();
        let read = |classes: &[&str]| -> f64 {
            classes.iter().map(|class| metric(&server, "ropewalk_disk_bytes_total", class)).sum()
        };
        let mut size: usize = lists.iter().map(|list| bytes(&server, &list[0]).len()).sum();
        let before = (read(&["interactive"]), read(&["realtime", "spare"]));
        // All of one track before any of the other: neither waits for its sibling.
        size += lists.iter().flat_map(|list| &list[1..]).map(|url| bytes(&server, url).len()).sum::<usize>();
        assert!(read(&["interactive"]) - before.0 <= f64::from(256 << 10));
        assert!(read(&["realtime", "spare"]) - before.1 <= size as f64);
        stop(&server, &session);
    }
}

#[test]
fn segments_fetched_in_any_order_and_side_by_side_are_the_same() {
    let server = Server::start();
    let session = held(&server, &server.upload(&media::sized(60, 8_000_000)));
    let urls = segments(&server, &session.hls_url, 1);
    let expected: Vec<_> = urls.iter().map(|url| bytes(&server, url)).collect();
    for number in [3, 3, 9, 0, 14, 1] {
        assert!(bytes(&server, &urls[number]) == expected[number]);
    }
    std::thread::scope(|scope| {
        for (url, expected) in urls.iter().zip(&expected) {
            let server = &server;
            scope.spawn(move || assert!(bytes(server, url) == *expected));
        }
    });
    assert_eq!(reservations(&server), 1);
}

#[test]
fn a_segment_with_a_damaged_block_comes_from_another_node() {
    let first = Server::start_with(&["--memory=32MiB"]);
    let second = Server::join(&first, &["--memory=32MiB"]);
    common::until("both have a disk", || first.cluster().nodes.iter().flat_map(|it| &it.disks).count() == 2);
    let source = media::sized(60, 8_000_000);
    let session = held(&first, &first.upload(&source));
    let own = if session.hls_url.starts_with(&first.url) { &first } else { &second };
    let files = media_files(&own.disk()).into_iter().map(|name| own.disk().join(name));
    let video = files.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    File::options().write(true).open(video).unwrap().write_all_at(b"rot", 45_000_000).unwrap();
    assert!(decoded(&session.hls_url, "v:0") == decoded(&source, "v:0"));
    assert_eq!(metric(own, "ropewalk_failovers_total", "node"), 1.0);
}

#[test]
fn the_mp4_has_the_rendition_that_plays_everywhere_unless_the_original_is_asked_for() {
    let server = Server::start();
    let source = media::clip(&media::BASE.replace("-c:a aac", "-c:a ac3"));
    let rope = server.upload(&source);
    for (query, has, lacks) in [("", "mp4a", "ac-3"), ("?original=true", "ac-3", "mp4a")] {
        let follow = |extension| {
            let answer = fetch(&server, &format!("/play/{}.{extension}{query}", rope.id));
            String::from_utf8_lossy(&bytes(&server, &header(&answer, "location"))).into_owned()
        };
        let mp4 = follow("mp4");
        assert!(mp4.contains(has) && !mp4.contains(lacks), "{query}");
        assert_eq!(follow("m3u8").contains("mp4a"), query.is_empty());
    }
}
