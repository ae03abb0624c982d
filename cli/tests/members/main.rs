//! Real processes as one cluster: joining, leaving, crashing and catching up.

#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod joining;
mod leaving;
mod secrets;
mod status;

use std::fs;

use reqwest::Method;
use ropewalk_api::Rope;

use common::{Server, eventually, media};

/// Stores the base clip, or gives up at the first thing that goes wrong.
fn try_upload(server: &Server) -> Option<Rope> {
    let request = server.request(Method::POST, "/api/v1/ropes?public=true&images=false");
    let response = request.body(fs::read(media::base()).unwrap()).send().ok()?;
    response.error_for_status().ok()?.json().ok()
}

fn upload(server: &Server) -> Rope {
    eventually("an upload is taken", || try_upload(server))
}

/// Each of `acknowledged` is listed, and every rope that is listed decodes to the base clip.
fn assert_intact(server: &Server, acknowledged: &[Rope]) {
    eventually("it has a quorum", || server.get("/api/v1/ropes").error_for_status().ok());
    let listed = server.ropes();
    for rope in acknowledged {
        assert!(listed.iter().any(|listed| listed.id == rope.id), "{} is lost", rope.id);
    }
    let source = media::frames(&media::base());
    for rope in listed {
        let file = eventually("the rope plays", || {
            let redirect = server.get(&format!("/play/{}.mp4", rope.id));
            let url = redirect.headers().get("location")?.to_str().unwrap();
            server.anonymous(Method::GET, url).send().ok()?.error_for_status().ok()?.bytes().ok()
        });
        fs::write(server.path("played.mp4"), file).unwrap();
        assert_eq!(media::frames(&server.path("played.mp4")), source);
    }
}
