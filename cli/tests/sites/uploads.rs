//! Upload grants.

use std::fs;

use data_encoding::BASE64;
use reqwest::blocking::Response;
use serde_json::{Value, json};

use crate::cast::{Caller, admin};
use crate::common::{Server, media, problem};
use crate::{Key, add_collection};

fn start(sender: &Caller<'_>, size_bytes: usize, metadata: &[(&str, &str)]) -> Response {
    let pairs = metadata.iter().map(|(key, value)| format!("{key} {}", BASE64.encode(value.as_bytes())));
    let request = sender.request("POST /api/v1/uploads").header("tus-resumable", "1.0.0");
    request
        .header("upload-length", size_bytes)
        .header("upload-metadata", Vec::from_iter(pairs).join(","))
        .send()
        .unwrap()
}

#[track_caller]
fn location(answer: Response) -> String {
    assert_eq!(answer.status(), 201, "{:?}", answer.text());
    answer.headers()["location"].to_str().unwrap().into()
}

fn send(sender: &Caller<'_>, upload: &str, file: &[u8]) -> Response {
    let request = sender
        .request(&format!("PATCH {upload}"))
        .header("tus-resumable", "1.0.0")
        .header("upload-offset", 0);
    request.header("content-type", "application/offset+octet-stream").body(file.to_vec()).send().unwrap()
}

#[test]
fn an_upload_grant_sends_one_file_into_one_collection_and_does_nothing_else() {
    let server = Server::start();
    let (ed, file) = (admin(&server).add_user("ed", "editor"), fs::read(media::faststart()).unwrap());
    let [inbox, other] = ["Inbox", "Other"].map(|name| add_collection(&ed, json!({"name": name})));
    let (key, existing) = (Key::of(&ed), ed.upload("Existing").id.to_string());
    let claims =
        |jti| json!({"upload_to": inbox, "max_bytes": file.len(), "jti": jti, "fields": {"essay": "17"}});
    let (sender, neighbour) = (key.holder(&server, claims(1)), key.holder(&server, claims(2)));

    assert!(problem(start(&sender, file.len() + 1, &[]), 413).detail.contains("grant allows"));
    for wish in
        [("public", "true"), ("collection", &other), ("replaces", &existing), ("keep_original", "true")]
    {
        problem(start(&sender, file.len(), &[wish]), 403);
    }
    let owners = location(start(&ed, file.len(), &[]));
    for route in
        ["GET /api/v1/ropes", "POST /api/v1/ropes", "GET /api/v1/uploads?fingerprint=f", "GET /api/v1/me"]
    {
        assert_eq!(sender.status(route), 403, "{route}");
    }
    assert_eq!(sender.status(&format!("GET {owners}")), 404);
    problem(start(&key.holder(&server, json!({"collection": inbox})), 1, &[]), 403);
    let foreign = add_collection(&admin(&server), json!({"name": "Foreign"}));
    problem(start(&key.holder(&server, json!({"upload_to": foreign, "max_bytes": 9})), 1, &[]), 403);

    // A file that is refused, and a start whose answer is lost, do not use the grant up.
    assert_eq!(send(&sender, &location(start(&sender, 9, &[])), b"no video.").status(), 415);
    let lost = location(start(&sender, file.len(), &[]));
    let upload =
        location(start(&sender, file.len(), &[("filename", "Essay.mp4"), ("filetype", "video/mp4")]));
    assert_eq!([send(&sender, &lost, &file).status(), send(&neighbour, &upload, &file).status()], [404; 2]);
    let done = send(&sender, &upload, &file);
    let path = format!("/api/v1/ropes/{}", done.headers()["ropewalk-rope"].to_str().unwrap());
    let rope = ed.get(&path);
    assert_eq!(
        json!([rope["title"], rope["collection"], rope["public"], rope["fields"]]),
        json!(["Essay", inbox, false, {"essay": "17"}])
    );
    assert_eq!(sender.status(&format!("GET {path}")), 403);

    problem(start(&sender, file.len(), &[]), 409);
    assert_eq!(ed.status(&format!("DELETE {path}")), 204);
    problem(start(&sender, file.len(), &[]), 409);
    let begun = location(start(&neighbour, file.len(), &[]));
    assert_eq!(ed.status(&format!("DELETE /api/v1/signing-keys/{}", key.id)), 204);
    problem(send(&neighbour, &begun, &file), 403);
}

#[test]
fn requests_that_race_with_one_grant_leave_one_upload() {
    let server = Server::start();
    let admin = admin(&server);
    let inbox = add_collection(&admin, json!({"name": "Inbox"}));
    let sender = Key::of(&admin).holder(&server, json!({"upload_to": inbox, "max_bytes": 1000}));
    let answers = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| start(&sender, 1000, &[]))).map(|it| it.join().unwrap())
    });
    let made = answers.into_iter().filter(|answer| answer.status() == 201).map(location);
    assert_eq!(
        made.filter(|upload| sender.send(&format!("GET {upload}"), Value::Null).status() != 404).count(),
        1
    );
}
