//! Edits, on the real binary, with media whose frames carry their numbers.

#[path = "../common/mod.rs"]
mod common;

mod bad_input;
mod cluster;
mod commands;
mod exact;
mod gathering;
mod images;
mod interests;
mod joins;
mod long_answers;
mod numbered;
mod operations;
mod versions;

use reqwest::Method;
use reqwest::blocking::RequestBuilder;
use ropewalk_api::Rope;
use ropewalk_api::edits::{Edited, RopeTimeline};
use serde_json::Value;

use common::{Server, json};

fn request(server: &Server, rope: &Rope, edit: Value) -> RequestBuilder {
    server.request(Method::POST, &format!("/api/v1/ropes/{}/edits", rope.id)).json(&edit)
}

/// An edit that makes a version.
#[track_caller]
fn change(server: &Server, rope: &Rope, edit: Value) -> Edited {
    json(request(server, rope, edit).send().unwrap(), 200)
}

/// An edit that makes a rope.
#[track_caller]
fn make(server: &Server, rope: &Rope, edit: Value) -> Edited {
    json(request(server, rope, edit).send().unwrap(), 201)
}

/// A route under a rope's.
#[track_caller]
fn look<T: serde::de::DeserializeOwned>(server: &Server, rope: &Rope, rest: &str) -> T {
    json(server.get(&format!("/api/v1/ropes/{}{rest}", rope.id)), 200)
}

fn remove(server: &Server, rope: &Rope) {
    let removed = server.request(Method::DELETE, &format!("/api/v1/ropes/{}", rope.id)).send().unwrap();
    assert_eq!(removed.status(), 204);
}

fn set(server: &Server, settings: Value) {
    json::<Value>(
        server.request(Method::PATCH, "/api/v1/cluster/settings").json(&settings).send().unwrap(),
        200,
    );
}

fn landings(edited: &Edited) -> Vec<(&str, f64)> {
    edited.cuts.iter().map(|cut| (cut.field.as_str(), cut.at_s)).collect()
}

/// How many different strands a rope's first track plays.
fn strand_count(server: &Server, rope: &Rope) -> usize {
    let timeline: RopeTimeline = look(server, rope, "/timeline");
    timeline.tracks[0].pieces.iter().map(|piece| piece.strand).collect::<std::collections::HashSet<_>>().len()
}
