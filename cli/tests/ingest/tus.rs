use std::fs;
use std::io::Write;
use std::net::TcpStream;

use data_encoding::BASE64;
use reqwest::Method;
use reqwest::blocking::{RequestBuilder, Response};
use ropewalk_api::access::IssuedToken;
use ropewalk_api::{EarlierUpload, JobId, JobPage, JobStage, JobState, ResumableUpload, TUS_CONTENT_TYPE};
use ropewalk_rope::UploadId;
use serde_json::json;

use crate::common::{Server, json, media, media_files, problem, until};
use crate::support::{self, assert_nothing_is_left, await_stage, ended, gated, hold, pictures};

fn call(server: &Server, method: Method, id: UploadId) -> RequestBuilder {
    server.request(method, &format!("/api/v1/uploads/{id}")).header("Tus-Resumable", "1.0.0")
}

pub fn try_create(server: &Server, size: usize, metadata: &[(&str, &str)]) -> Response {
    let pairs = metadata.iter().map(|(key, value)| format!("{key} {}", BASE64.encode(value.as_bytes())));
    let request = server.request(Method::POST, "/api/v1/uploads").header("Tus-Resumable", "1.0.0");
    request
        .header("Upload-Length", size)
        .header("Upload-Metadata", Vec::from_iter(pairs).join(","))
        .send()
        .unwrap()
}

fn create(server: &Server, size: usize) -> UploadId {
    let response =
        try_create(server, size, &[("filename", "Día 1.mkv"), ("public", "true"), ("images", "false")]);
    let headers = response.headers().clone();
    let id = json::<ResumableUpload>(response, 201).id;
    assert_eq!(headers["location"], format!("/api/v1/uploads/{id}"));
    assert!(headers["upload-expires"].to_str().unwrap().ends_with(" GMT"));
    id
}

fn part(server: &Server, id: UploadId, offset: usize, bytes: &[u8]) -> RequestBuilder {
    let request = call(server, Method::PATCH, id).header("Content-Type", TUS_CONTENT_TYPE);
    request.header("Upload-Offset", offset).body(bytes.to_vec())
}

#[track_caller]
fn offset_in(response: &Response) -> usize {
    assert!(response.status().is_success(), "{response:?}");
    response.headers()["upload-offset"].to_str().unwrap().parse().unwrap()
}

fn head(server: &Server, id: UploadId) -> Response {
    call(server, Method::HEAD, id).send().unwrap()
}

#[test]
fn acknowledged_parts_survive_a_kill_and_any_coordinator_takes_the_next() {
    let mut server = Server::start();
    let other = Server::join_as("coordinator", &server, &[]);
    for clip in [media::base(), support::matroska()] {
        let file = fs::read(&clip).unwrap();
        let id = create(&other, file.len());
        assert_eq!(offset_in(&part(&other, id, 0, &file[..5001]).send().unwrap()), 5001);
        server.restart();
        let standing = head(&server, id);
        assert_eq!((offset_in(&standing), &standing.headers()["upload-length"]), (5001, &file.len().into()));
        assert!(standing.headers()["upload-metadata"].to_str().unwrap().starts_with("filename "));
        assert_eq!(offset_in(&part(&server, id, 5001, &file[5001..9000]).send().unwrap()), 9000);

        until("the other sees the node again", || head(&other, id).status() == 200);
        let last = part(&other, id, 9000, &file[9000..]).send().unwrap();
        let rope = server.ropes().remove(0);
        assert_eq!(
            (offset_in(&last), &last.headers()["ropewalk-rope"]),
            (file.len(), &rope.id.to_string().parse().unwrap())
        );
        assert_eq!((rope.title.as_str(), rope.public, rope.tracks.len()), ("Día 1", true, 2));
        assert_eq!(pictures(&server.download(&rope)), pictures(&clip));
        until("the parts are gone", || media_files(&server.disk()).len() == 2 * server.ropes().len());
        assert_eq!(offset_in(&head(&server, id)), file.len());
    }
}

#[test]
fn a_part_that_stalls_keeps_what_came_and_does_not_block_the_next() {
    let server = Server::start();
    let file = fs::read(media::faststart()).unwrap();
    let id = create(&server, file.len());
    let mut socket = TcpStream::connect(server.address()).unwrap();
    let request = format!(
        "PATCH /api/v1/uploads/{id} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {}\r\nTus-Resumable: 1.0.0\r\n\
         Content-Type: {TUS_CONTENT_TYPE}\r\nUpload-Offset: 0\r\nContent-Length: {}\r\n\r\n",
        server.token,
        file.len()
    );
    socket.write_all(&[request.as_bytes(), &file[..7000]].concat()).unwrap();
    until("what came is kept", || offset_in(&head(&server, id)) == 7000);
    assert_eq!(offset_in(&part(&server, id, 7000, &file[7000..8000]).send().unwrap()), 8000);
    socket.write_all(&[0; 3000]).unwrap();
    drop(socket);
    assert_eq!(offset_in(&part(&server, id, 8000, &file[8000..]).send().unwrap()), file.len());
    assert_eq!(media::frames(&server.download(&server.ropes()[0])), media::frames(&media::faststart()));
}

#[test]
fn a_conversion_starts_over_after_a_crash() {
    let mut server = gated(&[]);
    let file = fs::read(support::matroska()).unwrap();
    let id = create(&server, file.len());
    hold(&server, true);
    let last = part(&server, id, 0, &file).header("Prefer", "respond-async").send().unwrap();
    assert_eq!(last.headers()["ropewalk-job"], id.to_string());
    await_stage(&server, JobId(id), JobStage::Converting);
    server.kill();
    hold(&server, false);
    server.restart();
    let done = ended(&server, JobId(id));
    assert_eq!((done.state, Vec::from_iter(done.rope)), (JobState::Succeeded, vec![server.ropes()[0].id]));
    assert_eq!(json::<ResumableUpload>(server.get(&format!("/api/v1/uploads/{id}")), 200).rope, done.rope);
}

#[test]
fn a_request_that_breaks_the_protocol_changes_nothing() {
    let server = gated(&[]);
    let options = server.anonymous(Method::OPTIONS, "/api/v1/uploads").send().unwrap();
    assert_eq!(options.headers()["tus-version"], "1.0.0");
    assert_eq!(options.headers()["tus-extension"], "creation,expiration,termination");
    problem(try_create(&server, 0, &[]), 400);
    problem(try_create(&server, 10, &[("ladder", "tall")]), 400);
    problem(server.request(Method::POST, "/api/v1/uploads").header("Upload-Length", 10).send().unwrap(), 412);

    let id = create(&server, 10);
    problem(part(&server, id, 3, b"abc").send().unwrap(), 409);
    problem(part(&server, id, 0, b"far too much of it").send().unwrap(), 413);
    problem(call(&server, Method::PATCH, id).header("Upload-Offset", 0).body("abc").send().unwrap(), 415);
    problem(server.anonymous(Method::DELETE, &format!("/api/v1/uploads/{id}")).send().unwrap(), 401);
    assert_eq!(offset_in(&head(&server, id)), 0);

    let refusal = problem(part(&server, id, 0, b"no video!!").send().unwrap(), 415);
    assert_eq!(ended(&server, JobId(id)).problem, Some(refusal));
    assert_eq!(head(&server, id).status(), 404);
    assert_nothing_is_left(&server);
}

#[test]
fn an_upload_that_is_deleted_or_left_alone_goes() {
    let mut server = gated(&[]);
    let file = fs::read(support::matroska()).unwrap();
    hold(&server, true);
    for sent in [100, file.len()] {
        let id = create(&server, file.len());
        offset_in(&part(&server, id, 0, &file[..sent]).header("Prefer", "respond-async").send().unwrap());
        let deletion = call(&server, Method::POST, id).header("X-HTTP-Method-Override", "DELETE");
        assert_eq!(deletion.send().unwrap().status(), 204);
        assert_eq!(head(&server, id).status(), 404);
        assert_nothing_is_left(&server);
    }
    server.flags.push("--upload-expiry=1s".into());
    server.restart();
    let id = create(&server, file.len());
    assert_nothing_is_left(&server);
    assert_eq!(head(&server, id).status(), 404);
}

#[test]
fn an_upload_and_its_job_are_for_their_owner_and_admins_alone() {
    let mut server = Server::start();
    let [ann, bob] = ["ann", "bob"].map(|name| {
        let create =
            |path, body: serde_json::Value| server.request(Method::POST, path).json(&body).send().unwrap();
        assert_eq!(create("/api/v1/users", json!({"name": name, "role": "editor"})).status(), 201);
        json::<IssuedToken>(create("/api/v1/tokens", json!({"name": "test", "user": name})), 201).secret
    });
    let admin = std::mem::replace(&mut server.token, ann.clone());
    let file = fs::read(media::faststart()).unwrap();
    let created = try_create(&server, file.len(), &[("fingerprint", "f"), ("images", "false")]);
    let id = json::<ResumableUpload>(created, 201).id;
    offset_in(&part(&server, id, 0, &file).send().unwrap());

    for (token, status, is_own) in [(bob, 404, false), (ann, 200, true), (admin, 200, false)] {
        server.token = token;
        assert_eq!(head(&server, id).status(), status);
        for method in [Method::GET, Method::DELETE] {
            assert_eq!(
                server.request(method, &format!("/api/v1/jobs/{id}")).send().unwrap().status(),
                status
            );
        }
        assert_eq!(json::<JobPage>(server.get("/api/v1/jobs"), 200).items.len(), usize::from(status == 200));
        assert_eq!(
            json::<EarlierUpload>(server.get("/api/v1/uploads?fingerprint=f"), 200).rope.is_some(),
            is_own
        );
    }
}

#[test]
fn the_leader_takes_over_the_job_of_a_coordinator_that_is_gone() {
    let server = gated(&[]);
    let mut other = Server::join_as("coordinator", &server, &[]);
    let settings =
        server.request(Method::PATCH, "/api/v1/cluster/settings").json(&json!({"repair_grace_s": 5}));
    assert_eq!(settings.send().unwrap().status(), 200);
    let file = fs::read(support::matroska()).unwrap();
    let id = create(&other, file.len());
    hold(&server, true);
    offset_in(&part(&other, id, 0, &file).header("Prefer", "respond-async").send().unwrap());
    await_stage(&server, JobId(id), JobStage::Converting);
    other.kill();
    hold(&server, false);
    assert_eq!(ended(&server, JobId(id)).state, JobState::Succeeded);
    until("only the rope has files", || media_files(&server.disk()).len() == 2);
}
