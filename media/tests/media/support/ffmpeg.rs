//! Makes media with ffmpeg, and decodes it.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

pub const VIDEO: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=6";
pub const AUDIO: &str = "-f lavfi -i sine=r=48000:d=6";
pub const H264_AAC: &str = "-c:v libx264 -preset veryfast -g 50 -sc_threshold 0 -c:a aac";

/// Six seconds of H.264 with B-frames and AAC, with `moov` last.
pub static BASE: LazyLock<Vec<u8>> = LazyLock::new(|| make(&format!("{VIDEO} {AUDIO} {H264_AAC} out.mp4")));

/// Runs ffmpeg with `arguments`, the last of which names the file that is returned.
pub fn make(arguments: &str) -> Vec<u8> {
    make_from(&[], arguments)
}

/// The same, with `input` as the file `in`.
pub fn make_from(input: &[u8], arguments: &str) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("in"), input).unwrap();
    run("ffmpeg", directory.path(), arguments);
    fs::read(directory.path().join(arguments.rsplit(' ').next().unwrap())).unwrap()
}

/// [`BASE`] in another layout.
pub fn remux(options: &str) -> Vec<u8> {
    make_from(&BASE, &format!("-i in -c copy {options} out.mp4"))
}

thread_local! {
    static TOLERATED: Cell<Option<&'static str>> = const { Cell::new(None) };
}

/// Lets ffmpeg log `message` while `work` runs.
pub fn tolerating(message: &'static str, work: impl FnOnce()) {
    TOLERATED.set(Some(message));
    work();
    TOLERATED.set(None);
}

/// What the program prints. Any error that it logs fails the test, even one that it recovers from.
pub fn run(program: &str, directory: &Path, arguments: &str) -> String {
    let mut command = Command::new(program);
    command
        .args(["-v", "error"])
        .args(arguments.split_whitespace())
        .current_dir(directory)
        .stdin(Stdio::null());
    let output = command.output().expect("these tests need ffmpeg and ffprobe");
    let log = String::from_utf8_lossy(&output.stderr);
    let is_tolerated = |line: &str| TOLERATED.get().is_some_and(|message| line.ends_with(message));
    assert!(output.status.success() && log.lines().all(is_tolerated), "{program} {arguments}: {log}");
    String::from_utf8(output.stdout).unwrap()
}

/// A video or audio track as ffmpeg sees it.
pub struct Decoded {
    /// Codec, size, aspect, rotation, language and the like.
    pub facts: Value,
    pub frames: Vec<Frame>,
}

#[derive(Debug)]
pub struct Frame {
    /// From the file's earliest frame in any track.
    pub time_s: f64,
    pub hash: String,
    tick_s: f64,
}

impl Frame {
    /// Whether it is less than one tick of its track from `time_s`.
    pub fn is_at(&self, time_s: f64) -> bool {
        (self.time_s - time_s).abs() < self.tick_s * 0.99
    }
}

/// Decodes every video track, then every audio track. Cover art is not video.
pub fn decode(file: &[u8]) -> Vec<Decoded> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("in"), file).unwrap();
    let entries = "stream=codec_type,codec_name,width,height,sample_aspect_ratio,sample_rate,channels\
        :stream_side_data=rotation,displaymatrix:stream_disposition=default,attached_pic";
    let probe = run("ffprobe", directory.path(), &format!("-show_entries {entries} -of json in"));
    let probe: Value = serde_json::from_str(&probe).unwrap();
    let of_type = |kind| {
        let streams = probe["streams"].as_array().unwrap().iter();
        streams
            .filter(move |stream| stream["codec_type"] == kind && stream["disposition"]["attached_pic"] == 0)
    };
    let streams = of_type("video").chain(of_type("audio"));
    let mut tracks: Vec<_> =
        streams.map(|facts| Decoded { facts: facts.clone(), frames: Vec::new() }).collect();

    let arguments =
        "-copyts -i in -map 0:V? -map 0:a? -fps_mode passthrough -enc_time_base:v -1 -f framemd5 -";
    for (track, frame) in checksums(directory.path(), arguments) {
        tracks[track].frames.push(frame);
    }
    let zero = tracks.iter().map(|track| track.frames[0].time_s).fold(f64::INFINITY, f64::min);
    tracks.iter_mut().flat_map(|track| &mut track.frames).for_each(|frame| frame.time_s -= zero);
    tracks
}

/// Decodes one stream of the file `name`, and keeps the times that the file gives.
pub fn frames(directory: &Path, name: &str, stream: &str) -> Vec<Frame> {
    let arguments = format!(
        "-copyts -i {name} -map 0:{stream} -autoscale 0 -fps_mode passthrough -enc_time_base:v -1 -f framemd5 -"
    );
    checksums(directory, &arguments).into_iter().map(|(_, frame)| frame).collect()
}

/// The frames that `arguments` write as `framemd5`, each with the number of its stream.
pub fn checksums(directory: &Path, arguments: &str) -> Vec<(usize, Frame)> {
    let (mut ticks_s, mut frames) = (Vec::new(), Vec::new());
    for line in run("ffmpeg", directory, arguments).lines() {
        let words: Vec<_> = line.split([' ', ',', '/']).filter(|word| !word.is_empty()).collect();
        let number = |index: usize| words[index].parse::<f64>().unwrap();
        if words[0] == "#tb" {
            ticks_s.push(number(2) / number(3));
        } else if !line.starts_with('#') {
            let (track, hash) = (number(0) as usize, words[5].to_owned());
            frames.push((track, Frame { time_s: number(2) * ticks_s[track], hash, tick_s: ticks_s[track] }));
        }
    }
    frames
}
