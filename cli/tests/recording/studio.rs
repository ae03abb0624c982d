//! Encoders to push with, and the means to compare what was sent with what was kept.

use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::Rope;
use ropewalk_api::channels::Channel;
use ropewalk_api::recordings::{Recording, RecordingState};
use serde_json::Value;

use crate::common::media::{clip_as, ffmpeg, run};
use crate::common::{PATIENCE, Server, eventually, json, media_files, until};

pub const FRAMES_PER_S: usize = 25;
/// H.264 with B-frames and a keyframe every two seconds, and AAC.
pub const CODECS: &str = "-c:v libx264 -preset veryfast -g 50 -sc_threshold 0 -c:a aac";

/// A transport stream of picture and sound, in which no two frames are alike.
pub fn stream(duration_s: u32, options: &str) -> PathBuf {
    let inputs =
        format!("-f lavfi -i testsrc2=s=160x90:r=25:d={duration_s} -f lavfi -i sine=r=48000:d={duration_s}");
    clip_as("ts", &format!("{inputs} {CODECS} {options}"))
}

/// One that a live encoder is still pushing when a test has run out of patience.
pub fn long_stream() -> PathBuf {
    stream(PATIENCE.as_secs() as u32 + 10, "")
}

pub const RTMP: &str = "--rtmp-listen=127.0.0.1:0";

pub fn add_channel(server: &Server, settings: Value) -> Channel {
    json(server.request(Method::POST, "/api/v1/channels").json(&settings).send().unwrap(), 201)
}

/// With the addresses of `server`.
pub fn show_channel(server: &Server, channel: &Channel) -> Channel {
    let path = format!("/api/v1/channels/{}", channel.id);
    eventually("the channel is shown", || server.get(&path).error_for_status().ok()?.json().ok())
}

pub fn rtmp(channel: &Channel) -> &str {
    channel.rtmp_url.as_deref().unwrap()
}

/// The recording that a channel has under way, once some of it is durable.
pub fn on_air(server: &Server, channel: &Channel) -> Recording {
    let rope = eventually("the channel records", || show_channel(server, channel).rope);
    let recording = json(server.get(&format!("/api/v1/recordings/{rope}")), 200);
    await_recording(server, &recording, |it| it.duration_s > 0.0)
}

/// The titles, oldest first, once there are `count` and all have ended.
pub fn await_titles(server: &Server, count: usize) -> Vec<Rope> {
    let mut ropes = eventually("the titles are finished", || {
        Some(server.ropes()).filter(|all| all.len() >= count && all.iter().all(|it| !it.recording))
    });
    assert_eq!(ropes.len(), count);
    ropes.sort_by_key(|rope| rope.created_at);
    ropes
}

pub fn try_start(server: &Server, request: &Value) -> Response {
    server.request(Method::POST, "/api/v1/recordings").json(request).send().unwrap()
}

pub fn start(server: &Server, request: Value) -> Recording {
    json(try_start(server, &request), 201)
}

pub fn show(server: &Server, recording: &Recording) -> Recording {
    json(server.get(&format!("/api/v1/recordings/{}", recording.id)), 200)
}

pub fn try_command(server: &Server, recording: &Recording, command: Value) -> Response {
    let path = format!("/api/v1/recordings/{}/commands", recording.id);
    server.request(Method::POST, &path).json(&command).send().unwrap()
}

pub fn command(server: &Server, recording: &Recording, command: Value) -> Recording {
    json(try_command(server, recording, command), 200)
}

/// Waits until the recording is as `holds` wants it, also through an election.
#[track_caller]
pub fn await_recording(
    server: &Server,
    recording: &Recording,
    holds: impl Fn(&Recording) -> bool,
) -> Recording {
    eventually("the recording is as expected", || {
        let answer = server.get(&format!("/api/v1/recordings/{}", recording.id)).error_for_status().ok()?;
        let found: Recording = answer.json().unwrap();
        assert!(holds(&found) || !found.state.is_over(), "it ended otherwise: {found:?}");
        Some(found).filter(&holds)
    })
}

#[track_caller]
pub fn await_state(server: &Server, recording: &Recording, state: RecordingState) -> Recording {
    await_recording(server, recording, |found| found.state == state)
}

pub fn rope_of(server: &Server, recording: &Recording) -> Rope {
    json(server.get(&format!("/api/v1/ropes/{}", recording.rope)), 200)
}

/// Waits until a server's only title has one strand each for picture, sound, poster and thumbnails.
pub fn await_gathering(server: &Server, recording: &Recording) {
    until("it has images", || rope_of(server, recording).tracks.len() == 4);
    until("only its gathered strands are left", || media_files(&server.disk()).len() == 4);
}

/// The recording's rope as an MP4.
pub fn kept(server: &Server, recording: &Recording) -> PathBuf {
    server.download(&rope_of(server, recording))
}

pub fn url(recording: &Recording) -> &str {
    recording.push_url.as_deref().unwrap()
}

/// Sends `bytes` as one whole body, without a token.
pub fn put(server: &Server, recording: &Recording, bytes: Vec<u8>) -> Response {
    server.anonymous(Method::PUT, url(recording)).body(bytes).send().unwrap()
}

/// An ffmpeg that pushes a file. Dropping it is `kill -9`.
pub struct Encoder(Child);

impl Encoder {
    pub fn push(recording: &Recording, reading: &str, file: &Path, writing: &str) -> Self {
        Self::push_to(url(recording), reading, file, writing)
    }

    pub fn push_to(url: &str, reading: &str, file: &Path, writing: &str) -> Self {
        let mut command = ffmpeg();
        command.env_remove("http_proxy").args(reading.split_whitespace()).arg("-i").arg(file);
        command.args(["-c", "copy"]).args(writing.split_whitespace()).arg(url);
        Self(command.stderr(Stdio::null()).spawn().unwrap())
    }

    /// As most people do it.
    pub fn live(recording: &Recording, file: &Path) -> Self {
        Self::push(recording, "-re", file, "-f mpegts -method PUT")
    }

    pub fn finish(self) {
        assert!(self.succeeds());
    }

    pub fn succeeds(mut self) -> bool {
        self.0.wait().unwrap().success()
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A chunked PUT that a test feeds by hand. Dropping it breaks the connection off.
pub struct Feed(TcpStream);

impl Feed {
    pub fn open(recording: &Recording) -> Self {
        Self::open_at(url(recording))
    }

    pub fn open_at(url: &str) -> Self {
        let (address, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
        let mut socket = TcpStream::connect(address).unwrap();
        write!(socket, "PUT /{path} HTTP/1.1\r\nHost: {address}\r\nTransfer-Encoding: chunked\r\n\r\n")
            .unwrap();
        Self(socket)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(&[format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()).unwrap();
    }

    /// Ends the body properly, and hangs up without waiting for the answer, as ffmpeg does.
    pub fn end(mut self) {
        self.send(&[]);
    }
}

/// Where each frame of picture starts in a transport stream, in the order of decoding.
pub fn frame_offsets(file: &Path) -> Vec<usize> {
    let mut command = std::process::Command::new("ffprobe");
    command.args("-v error -select_streams v -show_entries packet=pos -of default=nw=1:nk=1".split(' '));
    run(command.arg(file)).lines().map(|line| line.parse().unwrap()).collect()
}

/// The checksum of each decoded frame of picture, in order.
pub fn pictures(file: &Path) -> Vec<String> {
    checksums(file, "-map 0:v -fps_mode passthrough")
}

/// The same for sound.
pub fn sounds(file: &Path) -> Vec<String> {
    checksums(file, "-map 0:a")
}

fn checksums(file: &Path, options: &str) -> Vec<String> {
    let output = run(ffmpeg().arg("-i").arg(file).args(options.split(' ')).args(["-f", "framemd5", "-"]));
    let frames = output.lines().filter(|line| !line.starts_with('#'));
    frames.map(|line| line.split(',').nth(5).unwrap().trim().into()).collect()
}

#[track_caller]
pub fn assert_same_frames(kept: &Path, sent: &Path) {
    let (kept, sent) = ((pictures(kept), sounds(kept)), (pictures(sent), sounds(sent)));
    assert_eq!((kept.0.len(), kept.1.len()), (sent.0.len(), sent.1.len()));
    assert!(kept == sent, "the frames differ");
}

/// How many frames of picture `kept` has, which must be the first of `sent`.
#[track_caller]
pub fn count_leading_frames(kept: &Path, sent: &Path) -> usize {
    /// A stream that breaks off may lack frames that are shown before its last one.
    const REORDERED_MAX: usize = 4;
    let (kept, sent) = (pictures(kept), pictures(sent));
    let (sure, last) = kept.split_at(kept.len().saturating_sub(REORDERED_MAX));
    assert!(sent.starts_with(sure) && last.iter().all(|frame| sent.contains(frame)), "the frames differ");
    kept.len()
}
