//! Public ropes at URLs with no ticket.

use reqwest::Method;

use crate::common::{Server, media, problem, until};
use crate::*;

#[test]
fn a_public_rope_is_cacheable_reserves_nothing_and_stops_when_it_is_private() {
    let server = Server::start();
    let source = media::sized(20, 2_000_000);
    let rope = server.upload(&source);
    let entrance = header(&fetch(&server, &format!("/play/{}.m3u8?cdn=true", rope.id)), "location");
    assert_eq!(entrance, format!("/cdn/{}/1/main.m3u8", rope.id));
    for extension in ["m3u8", "mpd"] {
        assert!(
            decoded(format!("{}/play/{}.{extension}?cdn=true", server.url, rope.id), "v:0")
                == decoded(&source, "v:0")
        );
    }
    let segment = beside(&entrance, "t1-1.m4s");
    assert_eq!(header(&fetch(&server, &segment), "cache-control"), "public, max-age=31536000, immutable");
    assert_eq!(metric(&server, "ropewalk_admissions_total", ""), 0.0);
    assert_eq!(metric(&server, "ropewalk_disk_bytes_total", "realtime"), 0.0);
    for wrong in ["2/main.m3u8", "01/main.m3u8", "1/video.mp4"] {
        problem(fetch(&server, &format!("/cdn/{}/{wrong}", rope.id)), 404);
    }

    let publish = |public| {
        send(&server, Method::PATCH, &format!("/api/v1/ropes/{}", rope.id), json!({"public": public}))
    };
    publish(false);
    // A response that is open at that moment is cut off.
    until("it stops", || server.anonymous(Method::GET, &segment).send().is_ok_and(|it| it.status() == 404));
    problem(server.get(&format!("/play/{}.m3u8?cdn=true", rope.id)), 409);
    publish(true);
    until("it plays again", || fetch(&server, &segment).status() == 200);
}

#[test]
fn after_a_change_nobody_starts_the_old_version_and_those_who_have_can_finish() {
    let server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let url = |version, name| format!("/cdn/{}/{version}/{name}", rope.id);
    let segment = bytes(&server, &url(1, "t2-1.m4s"));
    crate::extras::add_subtitles(&server, &rope);
    until("the old version is closed", || fetch(&server, &url(1, "main.m3u8")).status() == 404);
    assert!(bytes(&server, &url(1, "t2-1.m4s")) == segment);
    assert!(text(&server, &url(2, "main.m3u8")).contains("SUBTITLES"));
}
