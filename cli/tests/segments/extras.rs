//! Text and images.

use std::fs;

use reqwest::Method;
use ropewalk_api::Slides;

use crate::common::{Server, media, problem};
use crate::*;

/// Returns the new track's id.
pub fn add_subtitles(server: &Server, rope: &Rope) -> u32 {
    let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/subtitles?language=en", rope.id));
    let rope: Rope =
        request.body("1\n00:00:03,000 --> 00:00:04,000\nHello\n").send().unwrap().json().unwrap();
    rope.tracks.iter().find(|track| track.language.as_deref() == Some("en")).unwrap().id
}

#[test]
fn subtitles_are_served_by_themselves_and_on_a_session_s_clock() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let track = add_subtitles(&server, &rope);
    let whole = text(&server, &format!("/play/{}/t{track}.vtt", rope.id));
    assert!(
        whole.starts_with("WEBVTT") && whole.contains("03.000 --> ") && whole.contains("Hello"),
        "{whole}"
    );
    assert_eq!(metric(&server, "ropewalk_admissions_total", ""), 0.0);

    let session: Session = json(server.try_open_session(&json!({"rope": rope.id, "start_s": 2})), 201);
    assert!(text(&server, &beside(&session.hls_url, &format!("t{track}.m3u8"))).contains("-hls.vtt"));
    assert!(text(&server, &beside(&session.hls_url, &format!("t{track}-hls.vtt"))).contains("01.000 --> "));
    assert!(bytes(&server, &beside(&session.dash_url, &format!("t{track}-text.m4s"))).ends_with(b"vtte"));
}

#[test]
fn poster_sprite_and_slides_need_play_rights_and_no_reservation() {
    let server = Server::start();
    let rope = upload_with(&server, &media::base(), "public=true");
    let url = |name: &str| format!("/play/{}/{name}", rope.id);
    let slides = ["red", "blue"].map(|color| {
        media::clip_as("png", &format!("-f lavfi -i color={color}:s=32x32 -frames 1 -update 1"))
    });
    for (at_s, slide) in [1, 4].iter().zip(&slides) {
        let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/slides?at_s={at_s}", rope.id));
        request.body(fs::read(slide).unwrap()).send().unwrap().error_for_status().unwrap();
    }
    let listed: Slides = json(fetch(&server, &url("slides.json")), 200);
    assert_eq!(
        Vec::from_iter(listed.items.iter().map(|it| (it.start_s, it.end_s.round()))),
        [(1.0, 4.0), (4.0, 6.0)]
    );
    for (item, slide) in listed.items.iter().zip(&slides) {
        assert_eq!(header(&fetch(&server, &url(&item.url)), "content-type"), "image/png");
        assert_eq!(bytes(&server, &url(&item.url)), fs::read(slide).unwrap());
    }

    let map = text(&server, &url("sprite.vtt"));
    assert!(map.contains("\nsprite-0.jpg#xywh=0,0,160,90\n") && map.contains("#xywh=160,0,160,90"), "{map}");
    for name in ["poster.jpg", "sprite-0.jpg"] {
        assert!(bytes(&server, &url(name)).starts_with(b"\xff\xd8"));
    }
    let etag = header(&fetch(&server, &url("poster.jpg")), "etag");
    let again =
        || server.anonymous(Method::GET, &url("poster.jpg")).header("if-none-match", &etag).send().unwrap();
    assert_eq!(again().status(), 304);
    for name in ["slide-2", "sprite-1.jpg", "chapters.vtt", "t1.vtt"] {
        problem(fetch(&server, &url(name)), 404);
    }
    assert_eq!(metric(&server, "ropewalk_admissions_total", ""), 0.0);

    send(&server, Method::PATCH, &format!("/api/v1/ropes/{}", rope.id), json!({"public": false}));
    problem(again(), 404);
    problem(fetch(&server, &url("slides.json")), 404);
    assert_eq!(server.get(&url("poster.jpg")).status(), 200);
}
