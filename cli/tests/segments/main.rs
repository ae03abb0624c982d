//! HLS, DASH and all else that a session serves, against the real binary with ffmpeg as the player.

#[path = "../common/mod.rs"]
mod common;

mod cdn;
mod delivery;
mod extras;
mod live;
mod memory;
mod reservations;
mod rights;
mod strands;

use std::fs::File;
use std::path::Path;

use common::{Server, json, media};
use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::{Rope, Session};
use serde_json::{Value, json};

fn fetch(server: &Server, url: &str) -> Response {
    server.anonymous(Method::GET, url).header("origin", "http://example.com").send().unwrap()
}

#[track_caller]
fn bytes(server: &Server, url: &str) -> Vec<u8> {
    let response = fetch(server, url);
    assert_eq!(response.status(), 200, "{:?}", response.text());
    response.bytes().unwrap().into()
}

#[track_caller]
fn text(server: &Server, url: &str) -> String {
    String::from_utf8(bytes(server, url)).unwrap()
}

#[track_caller]
fn header(response: &Response, name: &str) -> String {
    response.headers().get(name).unwrap_or_else(|| panic!("no {name}")).to_str().unwrap().into()
}

fn send(server: &Server, method: Method, path: &str, body: Value) -> Response {
    server.request(method, path).json(&body).send().unwrap()
}

fn command(server: &Server, session: &Session, command: Value) -> Response {
    send(server, Method::POST, &format!("/api/v1/sessions/{}/commands", session.id), command)
}

/// An HLS session whose lease won't lapse however slowly the test runs.
#[track_caller]
fn held(server: &Server, rope: &Rope) -> Session {
    let session = json(server.try_open_session(&json!({"rope": rope.id, "delivery": "hls"})), 201);
    json(command(server, &session, json!({"op": "pause"})), 200)
}

fn stop(server: &Server, session: &Session) {
    let request = server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id));
    assert_eq!(request.send().unwrap().status(), 204);
}

/// The URL of `name`, in the same folder as `url`.
fn beside(url: &str, name: &str) -> String {
    format!("{}/{name}", url.rsplit_once('/').unwrap().0)
}

/// The URLs of the segments that the media playlist of `track` lists.
fn segments(server: &Server, hls_url: &str, track: u32) -> Vec<String> {
    let playlist = text(server, &beside(hls_url, &format!("t{track}.m3u8")));
    playlist.lines().filter(|line| line.ends_with(".m4s")).map(|name| beside(hls_url, name)).collect()
}

fn upload_with(server: &Server, file: &Path, query: &str) -> Rope {
    let request = server.request(Method::POST, &format!("/api/v1/ropes?{query}"));
    json(request.body(File::open(file).unwrap()).send().unwrap(), 201)
}

/// The checksum of each decoded frame of a stream, such as `v:0`.
fn decoded(input: impl AsRef<std::ffi::OsStr>, stream: &str) -> Vec<String> {
    let map = format!("0:{stream}");
    let lines = media::run(media::ffmpeg().arg("-i").arg(input).args(["-map", &map, "-f", "framemd5", "-"]));
    let frames = lines.lines().filter(|line| !line.starts_with('#'));
    frames.map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

fn reservations(server: &Server) -> u32 {
    server.cluster().nodes.iter().map(|node| node.sessions).sum()
}

/// The sum of a metric's series whose labels contain `label`.
fn metric(server: &Server, name: &str, label: &str) -> f64 {
    let text = server.get("/metrics").text().unwrap();
    let series = text.lines().filter_map(|line| line.strip_prefix(name));
    let series = series.filter(|rest| rest.starts_with(['{', ' ']) && rest.contains(label));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}
