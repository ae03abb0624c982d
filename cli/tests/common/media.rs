//! Clips made with ffmpeg, and what they decode to.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Six seconds of picture and sound as inputs, with H.264 and AAC as codecs.
pub const BASE: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=6 -f lavfi -i sine=r=48000:d=6 \
    -c:v libx264 -preset veryfast -g 50 -sc_threshold 0 -c:a aac";

/// An MP4 that ffmpeg makes from `arguments`, which are split at spaces. Tests share it: read only.
pub fn clip(arguments: &str) -> PathBuf {
    clip_as("mp4", arguments)
}

/// The same in the container that `extension` names.
pub fn clip_as(extension: &str, arguments: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("clips");
    let mut hasher = DefaultHasher::new();
    arguments.hash(&mut hasher);
    let path = directory.join(format!("{:016x}.{extension}", hasher.finish()));
    if !path.exists() {
        fs::create_dir_all(&directory).unwrap();
        let draft =
            tempfile::Builder::new().suffix(&format!(".{extension}")).tempfile_in(&directory).unwrap();
        run(ffmpeg().args(arguments.split_whitespace()).arg(draft.path()));
        // If another test was quicker, its file stays.
        let _ = draft.persist_noclobber(&path);
    }
    path
}

/// [`BASE`], with `moov` last.
pub fn base() -> PathBuf {
    clip(BASE)
}

/// [`BASE`], with `moov` first.
pub fn faststart() -> PathBuf {
    clip(&format!("{BASE} -movflags +faststart"))
}

/// Picture and sound at a constant bitrate, with `moov` first. Filler makes up the size, so it is
/// quick to make and to decode.
pub fn sized(duration_s: u32, bitrate_bps: u32) -> PathBuf {
    clip(&format!(
        "-f lavfi -i testsrc2=s=160x90:r=25:d={duration_s} -f lavfi -i sine=r=48000:d={duration_s} \
         -c:v libx264 -preset ultrafast -g 50 -b:v {bitrate_bps} -maxrate {bitrate_bps} -bufsize {bitrate_bps} \
         -x264-params filler=1 -c:a aac -movflags +faststart"
    ))
}

/// A line for each decoded frame of picture and sound, with its stream, time and checksum.
pub fn frames(file: &Path) -> Vec<String> {
    let output = run(ffmpeg().arg("-i").arg(file).args("-map 0:v? -map 0:a? -f framemd5 -".split(' ')));
    let mut frames: Vec<_> = output.lines().filter(|line| !line.starts_with('#')).map(String::from).collect();
    assert!(!frames.is_empty(), "{} has no frames", file.display());
    frames.sort();
    frames
}

pub fn ffmpeg() -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-v", "error", "-y"]);
    command
}

/// The output of a command that must succeed without complaint.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.is_empty(), "{command:?}: {complaints}");
    String::from_utf8(output.stdout).unwrap()
}
