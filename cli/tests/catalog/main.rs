//! A catalog that is damaged or has no room, with the real binary.

mod any_file;
mod backups;
#[path = "../common/mod.rs"]
mod common;
mod full;
mod history;
mod tables;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::{Rope, RopePage};
use ropewalk_rope::RopeId;
use rustix::process::Signal;
use serde_json::json;

use common::{BINARY, Server, clean_command, eventually, media, until};

/// Spares each of the many starts the measuring of its disk.
const UNMEASURED: &str = "--drive-profile=ssd";

/// Each title's name.
type Titles = BTreeMap<RopeId, String>;

fn clip() -> PathBuf {
    media::sized(2, 200_000)
}

/// Tries until the cluster takes it.
fn upload(server: &Server) -> Rope {
    let key = format!("{:x}", fastrand::u128(..));
    eventually("an upload is taken", || {
        let request = server.request(Method::POST, "/api/v1/ropes?public=true&images=false");
        let request = request.header("Idempotency-Key", &key).body(fs::read(clip()).unwrap());
        request.send().ok()?.error_for_status().ok()?.json().ok()
    })
}

fn upload_many(server: &Server, count: usize) -> Titles {
    (0..count).map(|_| upload(server)).map(|rope| (rope.id, rope.title)).collect()
}

fn rename(server: &Server, id: RopeId, title: &str) -> Response {
    let request = server.request(Method::PATCH, &format!("/api/v1/ropes/{id}"));
    request.json(&json!({"title": title})).send().unwrap()
}

/// A name that takes about 3 KB wherever it is stored.
fn long_title(number: usize) -> String {
    format!("{number}{}", "\u{1}".repeat(490))
}

/// `None` if it refuses.
#[track_caller]
fn titles(server: &Server) -> Option<Titles> {
    let response = server.request(Method::GET, "/api/v1/ropes?limit=1000").send().ok()?;
    let page = (response.status() != 503).then(|| common::json::<RopePage>(response, 200))?;
    Some(page.items.into_iter().map(|rope| (rope.id, rope.title)).collect())
}

/// Its first answer is the whole of `acknowledged`.
#[track_caller]
fn assert_lists(server: &Server, acknowledged: &Titles) {
    assert_eq!(&eventually("it lists the titles", || titles(server)), acknowledged);
}

/// A title's MP4, unless that is refused or cut short.
fn play(server: &Server, id: RopeId) -> Option<Vec<u8>> {
    let opened = server.try_open_session(&json!({"rope": id})).error_for_status().ok()?;
    let session: ropewalk_api::Session = opened.json().unwrap();
    let file = server.anonymous(Method::GET, &session.mp4_url).send();
    let file = file.and_then(Response::error_for_status).and_then(Response::bytes);
    server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    file.ok().map(Vec::from)
}

#[track_caller]
fn assert_plays(server: &Server, id: RopeId) {
    fs::write(server.path("played.mp4"), eventually("it plays", || play(server, id))).unwrap();
    assert_eq!(media::frames(&server.path("played.mp4")), media::frames(&clip()));
}

fn stop(server: &mut Server) {
    server.signal(Signal::TERM);
    assert!(eventually("it stops", || server.exit_status()).success());
    server.kill();
}

/// Starts a server and waits until it answers, ready or not. If it refuses to start, gives what it said.
#[track_caller]
fn try_start(server: &mut Server) -> Result<(), String> {
    let logged = server.log().len();
    server.launch();
    let exit = eventually("it answers or exits", || match server.exit_status() {
        None => server.anonymous(Method::GET, "/metrics").send().ok().map(|_| None),
        exit => Some(exit),
    });
    let Some(exit) = exit else { return Ok(()) };
    server.kill();
    let said = server.log().split_off(logged);
    assert!(exit.code() == Some(1) && !said.contains("panicked"), "{exit}: {said}");
    Err(said)
}

fn await_readiness(server: &Server) {
    until("it is ready", || server.get("/readyz").status() == 200);
}

/// Why it is not ready, once that has `words`.
#[track_caller]
fn await_unreadiness(server: &Server, words: &str) {
    until(&format!("/readyz says `{words}`"), || {
        let response = server.get("/readyz");
        response.status() == 503 && response.text().unwrap().contains(words)
    });
}

/// What `ropewalk status` prints, whatever its exit code.
fn status(server: &Server) -> String {
    let output = server.client(&["status"]).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn restore(server: &Server, flags: &[&str]) -> Command {
    let mut command = clean_command(BINARY);
    command.arg("restore").args(flags).arg("--data").arg(server.data());
    command
}

/// The files in `directory` with this extension, oldest first.
fn files(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|path| path.extension().is_some_and(|it| it == extension)).collect();
    paths.sort();
    paths
}

/// The newest `log` or `sst` of its catalog.
fn newest(server: &Server, extension: &str) -> PathBuf {
    files(&server.data().join("catalog"), extension).pop().unwrap()
}

fn size(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}

/// In place, as a drive would.
fn flip(file: &Path, at: u64, bit: u8) {
    let (file, mut byte) = (File::options().read(true).write(true).open(file).unwrap(), [0]);
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ (1 << bit)], at).unwrap();
}

fn flip_at_percent(file: &Path, percent: u64) {
    flip(file, size(file) * percent / 100, 0);
}

fn cut(file: &Path, length: u64) {
    File::options().write(true).open(file).unwrap().set_len(length).unwrap();
}
