//! Small inputs, and a server whose ffmpeg can be held back.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use reqwest::Method;
use reqwest::blocking::{Body, RequestBuilder, Response};
use ropewalk_api::{Job, JobId, JobStage, JobState, Rope, Track};
use ropewalk_rope::Role;

use crate::common::{Server, eventually, json, media, media_files, until};

/// Two seconds of picture and sound, as inputs.
pub const INPUTS: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=2 -f lavfi -i sine=r=48000:d=2";
pub const H264: &str = "-c:v libx264 -preset ultrafast -g 25";
pub const SRT: &str = "1\n00:00:00,500 --> 00:00:01,500\nGrüß Gott\n";

/// H.264 and AAC in Matroska, which needs ffmpeg.
pub fn matroska() -> PathBuf {
    media::clip_as("mkv", &format!("{INPUTS} {H264} -c:a aac"))
}

pub fn image(extension: &str, colour: &str) -> PathBuf {
    media::clip_as(extension, &format!("-f lavfi -i color={colour}:s=64x36 -frames:v 1 -update 1"))
}

pub fn post(server: &Server, path_and_query: &str, body: impl Into<Body>) -> RequestBuilder {
    server.request(Method::POST, &format!("/api/v1/{path_and_query}")).body(body)
}

pub fn try_upload(server: &Server, file: &Path, query: &str) -> Response {
    post(server, &format!("ropes?{query}"), fs::read(file).unwrap()).send().unwrap()
}

#[track_caller]
pub fn upload(server: &Server, file: &Path, query: &str) -> Rope {
    json(try_upload(server, file, query), 201)
}

pub fn with_role(rope: &Rope, role: Role) -> Vec<&Track> {
    rope.tracks.iter().filter(|track| track.role == role).collect()
}

/// The kind of each video and audio track, such as `avc1`, and for a rendition `avc1<1`.
pub fn codecs(rope: &Rope) -> Vec<String> {
    let describe = |track: &Track| {
        let kind = track.codec.split('.').next().unwrap();
        track.rendition_of.map_or(kind.into(), |original| format!("{kind}<{original}"))
    };
    with_role(rope, Role::Main).into_iter().map(describe).collect()
}

/// The checksum of each decoded picture.
pub fn pictures(file: &Path) -> Vec<String> {
    let output = media::run(
        media::ffmpeg().arg("-i").arg(file).args("-map 0:v:0 -fps_mode passthrough -f framemd5 -".split(' ')),
    );
    output
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit(' ').next().unwrap().into())
        .collect()
}

/// A server whose ffmpeg starts only while it is not [held](hold).
pub fn gated(flags: &[&str]) -> Server {
    let mut server = Server::unstarted();
    gate(&mut server, flags);
    server.restart();
    server
}

pub fn gate(server: &mut Server, flags: &[&str]) {
    let waiting = format!("while [ -e '{}' ]; do sleep 0.05; done", server.path("held").display());
    for (program, before) in [("ffmpeg", waiting.as_str()), ("ffprobe", "")] {
        fs::write(server.path(program), format!("#!/bin/sh\n{before}\nexec {program} \"$@\"\n")).unwrap();
        fs::set_permissions(server.path(program), fs::Permissions::from_mode(0o755)).unwrap();
    }
    server.flags = flags.iter().map(|&flag| flag.into()).collect();
    server.flags.push(format!("--ffmpeg={}", server.path("ffmpeg").display()));
    server.flags.push(format!("--scratch={}", server.path("scratch").display()));
}

pub fn hold(server: &Server, held: bool) {
    if held { fs::write(server.path("held"), "") } else { fs::remove_file(server.path("held")) }.unwrap();
}

/// How many pieces of work have a folder in a [`gated`] server's scratch directory.
pub fn scratch_folders(server: &Server) -> usize {
    let own = fs::read_dir(server.path("scratch")).unwrap().next().unwrap().unwrap();
    fs::read_dir(own.path()).unwrap().count()
}

#[track_caller]
pub fn assert_nothing_is_left(server: &Server) {
    until("the files are gone", || media_files(&server.disk()).is_empty() && scratch_folders(server) == 0);
    assert_eq!(server.ropes(), []);
}

pub fn job(server: &Server, id: JobId) -> Job {
    json(server.get(&format!("/api/v1/jobs/{id}")), 200)
}

#[track_caller]
pub fn await_stage(server: &Server, id: JobId, stage: JobStage) {
    until(&format!("the job is {}", stage.name()), || job(server, id).stage == Some(stage));
}

#[track_caller]
pub fn ended(server: &Server, id: JobId) -> Job {
    let look = || server.get(&format!("/api/v1/jobs/{id}")).json::<Job>().ok();
    eventually("the job ends", || look().filter(|job| job.state != JobState::Running))
}

/// A file in a new session's folder.
pub fn session_file(server: &Server, rope: &Rope, name: &str) -> String {
    let url = server.open_session(rope).hls_url.replace("main.m3u8", name);
    let response = server.anonymous(Method::GET, &url).send().unwrap();
    assert_eq!(response.status(), 200, "{name}");
    String::from_utf8_lossy(&response.bytes().unwrap()).into()
}

/// What ffprobe says of a file, a line for each stream.
pub fn probe(file: &Path, entries: &str) -> String {
    let arguments = ["-v", "error", "-of", "csv=p=0", "-show_entries", entries];
    media::run(std::process::Command::new("ffprobe").args(arguments).arg(file)).trim().into()
}

/// Runs ffmpeg or mkvmerge in the server's own folder, and gives the path of `output`, which the command names.
pub fn make(server: &Server, output: &str, command: &str) -> PathBuf {
    let mut words = command.split_whitespace();
    let mut program = match words.next().unwrap() {
        "ffmpeg" => media::ffmpeg(),
        other => std::process::Command::new(other),
    };
    media::run(program.args(words).current_dir(server.path("")));
    server.path(output)
}

#[track_caller]
pub fn assert_noted(rope: &Rope, words: &str) {
    assert!(
        rope.converted.iter().chain(&rope.left_out).any(|note| note.contains(words)),
        "no {words:?} in {rope:?}"
    );
}
