//! Every route, field and metric of a release is still there, and means the same to its clients.

#[path = "../common/mod.rs"]
mod common;

mod openapi;
mod releases;

use std::collections::BTreeSet;

use common::{BINARY, Server, clean_command, media, until};
use reqwest::Method;
use serde_json::{Value, json};

fn description() -> String {
    media::run(clean_command(BINARY).arg("openapi"))
}

#[test]
fn every_released_route_and_field_is_kept() {
    let current = description();
    let new = serde_json::from_str(&current).unwrap();
    for (release, old) in releases::copies("openapi.json", &current) {
        let breaks = openapi::breaks(&serde_json::from_str(&old).unwrap(), &new);
        assert!(breaks.is_empty(), "these break clients of {release}: {breaks:#?}");
    }
}

#[test]
fn each_kind_of_break_is_noticed() {
    let old: Value = serde_json::from_str(&description()).unwrap();
    let breaks = |pointer: &str, value| {
        let mut new = old.clone();
        *new.pointer_mut(pointer).unwrap() = value;
        openapi::breaks(&old, &new)
    };
    for (pointer, value) in [
        ("/paths/~1healthz", json!({})),
        ("/paths/~1api~1v1~1ropes/get/parameters", json!([])),
        ("/paths/~1api~1v1~1ropes/get/parameters/0/required", json!(true)),
        ("/paths/~1api~1v1~1ropes/get/responses", json!({})),
        ("/components/schemas/Rope/properties", json!({})),
        ("/components/schemas/Rope/properties/title/type", json!("integer")),
        ("/components/schemas/Rope/required", json!([])),
        (
            "/components/schemas/RopePatch",
            json!({"allOf": [old["components"]["schemas"]["RopePatch"], {"required": ["title"]}]}),
        ),
        ("/components/schemas/SessionState/enum", json!(["playing", "paused", "released", "sleeping"])),
    ] {
        assert!(!breaks(pointer, value).is_empty(), "{pointer}");
    }
    let rope = &old["components"]["schemas"]["Rope"];
    let wrapped = json!({"allOf": [rope, {"type": "object", "properties": {"new": {"type": "string"}}}]});
    assert_eq!(breaks("/components/schemas/Rope", wrapped), [""; 0]);
}

/// Each series as its name, its type and the names of its labels.
fn series(exposition: &str) -> BTreeSet<String> {
    let (mut found, mut kind) = (BTreeSet::new(), "");
    for line in exposition.lines() {
        if let Some(rest) = line.strip_prefix("# TYPE ") {
            kind = rest.split_once(' ').unwrap().1;
        } else if !line.starts_with('#') {
            let (name, rest) = line.split_at(line.find(['{', ' ']).unwrap());
            let labels = rest.split('"').step_by(2).filter_map(|it| it.strip_suffix('='));
            let labels: BTreeSet<_> = labels.map(|label| &label[1..]).collect();
            found.insert(format!("{name} {kind} {{{}}}", Vec::from_iter(labels).join(",")));
        }
    }
    found
}

#[test]
fn every_released_metric_is_kept_with_its_type_and_labels() {
    // Some series appear only once there is something to count.
    let server = Server::start();
    let other = Server::join(&server, &[]);
    let rope = server.upload(&media::base());
    until("it has two replicas", || server.ropes()[0].replicas == 2);
    let mut found = BTreeSet::new();
    for member in [&server, &other] {
        member.download(&rope);
        let session = member.open_session(&rope);
        let report = json!({"op": "report", "startup_s": 0.3, "stalls": 0, "stalled_s": 0});
        let request = member.request(Method::POST, &format!("/api/v1/sessions/{}/commands", session.id));
        request.json(&report).send().unwrap().error_for_status().unwrap();
        found.extend(series(&member.get("/metrics").text().unwrap()));
    }
    let missing = releases::missing("metrics.txt", &found);
    assert!(missing.is_empty(), "these are gone or changed: {missing:#?}");
}
