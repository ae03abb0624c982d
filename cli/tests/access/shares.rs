use std::path::Path;

use serde_json::{Value, json};

use crate::cast::{Proof, admin, altered, nobody};
use crate::common::{Server, media, until};

#[test]
fn a_link_plays_as_mp4_hls_and_dash_with_its_poster_and_subtitles() {
    let server = Server::start();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let file = std::fs::File::open(media::faststart()).unwrap();
    let rope = crate::common::json(admin.request("POST /api/v1/ropes").body(file).send().unwrap(), 201);
    let link = admin.share(&rope, json!({}));
    let subtitles = admin.request(&format!("POST /api/v1/ropes/{}/subtitles?language=en", link.share.rope));
    assert!(
        subtitles.body("1\n00:00:01,000 --> 00:00:02,000\nHello\n").send().unwrap().status().is_success()
    );

    let pictures = |url: &str| {
        let frames = media::run(media::ffmpeg().args(["-i", url, "-map", "0:v:0", "-f", "framemd5", "-"]));
        let lines = frames.lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let source = pictures(Path::to_str(&media::faststart()).unwrap());
    for url in [&link.mp4_url, &link.hls_url, &link.dash_url] {
        assert_eq!(pictures(url), source, "{url}");
    }
    let guest = stranger.with(Proof::Link(link.secret));
    let tracks = guest.get(&format!("/api/v1/ropes/{}", link.share.rope))["tracks"].clone();
    let text = tracks.as_array().unwrap().iter().find(|track| track["medium"] == "text").unwrap();
    for file in ["poster.jpg".into(), format!("t{}.vtt", text["id"])] {
        let route = format!("GET /play/{}/{file}", link.share.rope);
        assert_eq!([guest.status(&route), stranger.status(&route)], [200, 404], "{route}");
    }
    assert_eq!([link.watch_url, link.embed_url].map(|url| stranger.status(&format!("GET {url}"))), [200; 2]);
}

#[test]
fn altered_expired_and_revoked_links_are_refused_and_so_is_one_for_another_rope() {
    let server = Server::start();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let (rope, other) = (admin.upload("Film"), admin.upload("Other"));
    let (brief, link) = (admin.share(&rope, json!({"expires_in_s": 1})), admin.share(&rope, json!({})));
    let play = |url: &str| stranger.status(&format!("GET {url}"));
    assert_eq!(play(&altered(&link.mp4_url, link.mp4_url.len() - 1)), 403);
    assert_eq!(play(&link.mp4_url.replace(&rope.id.to_string(), &other.id.to_string())), 404);
    assert!(stranger.with(Proof::Token(link.secret.clone())).sees(&rope));
    until("the link expires", || play(&brief.mp4_url) == 403);

    let answer = stranger.send(&format!("GET {}", link.mp4_url), Value::Null);
    let stream = answer.headers()["location"].to_str().unwrap();
    assert_eq!(stranger.peek(stream), 206);
    assert_eq!(admin.status(&format!("DELETE /api/v1/ropes/{}/shares/{}", other.id, link.share.id)), 404);
    assert_eq!(admin.status(&format!("DELETE /api/v1/ropes/{}/shares/{}", rope.id, link.share.id)), 204);
    assert_eq!(play(&link.mp4_url), 403);
    until("its session ends", || [403, 410].contains(&stranger.peek(stream)));
}

#[test]
fn a_link_works_only_while_its_maker_may_edit() {
    let server = Server::start();
    let (admin, ed) = (admin(&server), admin(&server).add_user("ed", "editor"));
    let rope = admin.upload("Film");
    admin.allow(&rope, json!({"users": {"ed": "edit"}}));
    let guest = ed.with(Proof::Link(ed.share(&rope, json!({})).secret));
    assert!(guest.sees(&rope));
    admin.allow(&rope, json!({"users": {"ed": "play"}}));
    assert_eq!(guest.status(&format!("GET /api/v1/ropes/{}", rope.id)), 403);
    assert_eq!(admin.get(&format!("/api/v1/ropes/{}/shares", rope.id))["items"][0]["active"], false);
}

#[test]
fn a_ticket_cannot_be_altered_or_turned_to_another_rope() {
    let server = Server::start();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let ropes = [admin.upload("Film"), admin.upload("Other")];
    let [ours, theirs] = ropes.each_ref().map(|rope| {
        let url = server.open_session(rope).mp4_url;
        url.split('/').max_by_key(|segment| segment.len()).unwrap().to_owned()
    });
    let status = |ticket: &str| stranger.peek(&format!("/stream/{ticket}/video.mp4"));
    assert_eq!([status(&ours), status(&theirs)], [206; 2]);
    for place in (0..ours.len()).step_by(7) {
        assert_eq!([status(&altered(&ours, place)), status(&ours[..place.max(1)])], [403; 2], "{place}");
    }
    // The other rope's fields, under this one's signature.
    let signature = ours.len() - 16;
    assert_eq!(status(&[&theirs[..signature], &ours[signature..]].concat()), 403);
    assert_eq!(stranger.status(&format!("GET /cdn/{}/1/main.m3u8", ropes[0].id)), 404);
}
