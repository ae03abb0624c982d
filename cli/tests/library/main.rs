//! Collections, search, synced folders, the trash and originals.

#[allow(dead_code)]
#[path = "../access/cast.rs"]
mod cast;
#[path = "../common/mod.rs"]
mod common;

mod collections;
mod originals;
mod search;
mod sync;
mod trash;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::cast::Caller;
use crate::common::{Server, media, media_files, until};

/// A short clip that is like no other number's.
fn clip(number: u32) -> PathBuf {
    media::clip(&format!(
        "-f lavfi -i testsrc2=s=160x90:r=10:d=3 -f lavfi -i sine=f={}:d=3 -c:v libx264 -preset ultrafast -g 10 -c:a aac",
        200 + 10 * number
    ))
}

fn srt(cues: &[(u32, &str)]) -> String {
    cues.iter()
        .map(|(at_s, text)| format!("1\n00:00:0{at_s},000 --> 00:00:0{at_s},900\n{text}\n\n"))
        .collect()
}

fn id(thing: &Value) -> &str {
    thing["id"].as_str().unwrap()
}

#[track_caller]
fn upload(caller: &Caller, file: &Path, query: &str) -> Value {
    common::json(
        caller.request(&format!("POST /api/v1/ropes?{query}")).body(fs::read(file).unwrap()).send().unwrap(),
        201,
    )
}

#[track_caller]
fn add_collection(caller: &Caller, new: Value) -> Value {
    caller.expect(201, "POST /api/v1/collections", new)
}

/// One field of each item of a list.
#[track_caller]
fn listed(caller: &Caller, path: &str, field: &str) -> Vec<String> {
    let page = caller.get(&format!("/api/v1/{path}"));
    page["items"].as_array().unwrap().iter().map(|it| it[field].as_str().unwrap().into()).collect()
}

#[track_caller]
fn run(server: &Server, arguments: &[&str]) -> String {
    succeeding(&mut server.client(arguments))
}

/// The command's output. It may have made remarks.
#[track_caller]
fn succeeding(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn refusal(server: &Server, arguments: &[&str]) -> String {
    let output = server.client(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn await_no_media(server: &Server) {
    until("its media is gone", || media_files(&server.disk()).is_empty());
}
