//! Makes uploads, converts them, and decodes the results.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use ropewalk_media::convert::{Control, Converted, Converter, Error, Options};
use ropewalk_media::demux::SourceTrack;
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_rope::strand::{Builder, Granularity};
use ropewalk_rope::{RopeTime, Timeline, TrackId, UploadId};
use tempfile::TempDir;

pub const VIDEO: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=2";
pub const AUDIO: &str = "-f lavfi -i sine=r=48000:d=2";
pub const H264: &str = "-c:v libx264 -preset veryfast -g 25 -sc_threshold 0";
pub const HEVC: &str = "-c:v libx265 -preset ultrafast -x265-params log-level=error:keyint=20:scenecut=0";

/// At the tests' own priority, so that a busy machine does not starve it.
pub fn converter() -> Converter {
    // `make test-ffmpeg` names another ffmpeg than the one that makes and judges the media.
    let folder = PathBuf::from(std::env::var_os("TESTED_FFMPEG_DIR").unwrap_or_default());
    let (ffmpeg, ffprobe) = (folder.join("ffmpeg"), folder.join("ffprobe"));
    Converter { ffmpeg, ffprobe, niceness: 0, threads: 1, ..Converter::default() }
}

pub fn no_images() -> Options {
    Options { images: false, ..Options::default() }
}

/// A scratch folder, in which the upload has a name that says nothing.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the upload that ffmpeg makes from `arguments`, which name its format.
    pub fn with(arguments: &str) -> Self {
        let scratch = Self::new();
        scratch.ffmpeg(&format!("{arguments} upload"));
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn upload(&self) -> PathBuf {
        self.path("upload")
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    pub fn ffmpeg(&self, arguments: &str) -> Vec<u8> {
        self.run("ffmpeg", &format!("-y {arguments}"))
    }

    /// One line of values for each stream.
    pub fn probe(&self, file: &Path, entries: &str) -> String {
        let output = self.run("ffprobe", &format!("-show_entries {entries} -of csv=p=0 {}", file.display()));
        String::from_utf8(output).unwrap().trim().into()
    }

    pub fn try_convert(&self, converter: &Converter, options: &Options) -> Result<Converted, Error> {
        converter.convert(&self.upload(), options, Control::unattended())
    }

    pub fn convert(&self, options: &Options) -> Converted {
        self.try_convert(&converter(), options).unwrap()
    }

    /// Stores `track` of `file` as a node would, and gives the MP4 that a viewer gets of it.
    pub fn serve(&self, file: &Path, track: &SourceTrack) -> PathBuf {
        let file = fs::read(file).unwrap();
        let runs = track.runs.iter().map(|run| &file[run.start as usize..run.end as usize]);
        let bytes = runs.collect::<Vec<_>>().concat();
        let description = track.description(UploadId::from([1; 16]).strand(0), TrackId(1));
        let timeline = Timeline { tracks: vec![description.origin.clone()] };
        let granularity = Granularity { duration: RopeTime(i64::MAX / 4), size_bytes_max: u32::MAX };
        let mut builder = Builder::new(description, &track.samples, granularity);
        builder.feed(&bytes);
        let sealed = builder.seal().unwrap();
        let tables = &sealed.head[sealed.index.sections.sample_tables().start as usize..];
        let mp4 = Mp4::plan(&timeline, &[Arc::new(sealed.index.clone())], &Selection::default()).unwrap();
        let blocks = mp4.lanes()[0].runs()[0].blocks.clone();
        let header =
            mp4.header(&|_, blocks| Some(&tables[sealed.index.blocks.sample_tables(blocks)])).unwrap();
        let [start, end] =
            [blocks.start, blocks.end].map(|block| sealed.index.blocks.offset_of(block) as usize);
        self.write("served.mp4", [&header, &bytes[start..end]].concat())
    }

    /// The time and checksum of every frame of the first picture, on the file's own clock.
    pub fn frames(&self, file: &Path) -> Vec<(f64, String)> {
        let options = "-map 0:V:0 -fps_mode passthrough -enc_time_base 1:1000000 -f framemd5 -";
        let output =
            String::from_utf8(self.ffmpeg(&format!("-copyts -i {} {options}", file.display()))).unwrap();
        let rows = output.lines().filter(|line| !line.starts_with('#'));
        let rows = rows.map(|line| line.split(',').map(str::trim).collect::<Vec<_>>());
        rows.map(|row| (row[2].parse::<f64>().unwrap() / 1e6, row[5].into())).collect()
    }

    /// When the first sound first gets loud, on the file's own clock.
    pub fn beep_s(&self, file: &Path) -> f64 {
        let filters = "aresample=8000:async=1:min_hard_comp=0.001:first_pts=0";
        let pcm =
            self.ffmpeg(&format!("-copyts -i {} -map 0:a:0 -af {filters} -ac 1 -f s8 -", file.display()));
        pcm.iter().position(|&sample| (sample as i8).unsigned_abs() > 30).expect("a beep") as f64 / 8000.0
    }

    /// The red, green and blue of each pixel of `image`, after `filters`.
    pub fn pixels(&self, image: &[u8], filters: &str) -> Vec<[u8; 3]> {
        self.write("image", image);
        let bytes = self.ffmpeg(&format!("-i image -frames:v 1 -vf format=rgb24,{filters} -f rawvideo -"));
        bytes.chunks(3).map(|pixel| pixel.try_into().unwrap()).collect()
    }

    fn run(&self, program: &str, arguments: &str) -> Vec<u8> {
        let mut command = Command::new(program);
        command.args(["-v", "error"]).args(arguments.split_whitespace());
        let output =
            command.current_dir(&self.0).stdin(Stdio::null()).output().expect("these tests need ffmpeg");
        assert!(
            output.status.success(),
            "{program} {arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }
}

/// Each track's codec, without its parameters.
pub fn codecs(converted: &Converted) -> Vec<&str> {
    converted.movie.tracks.iter().map(|track| track.format.codec.split('.').next().unwrap()).collect()
}

#[track_caller]
pub fn assert_noted(notes: &[String], words: &str) {
    assert!(notes.iter().any(|note| note.contains(words)), "no {words:?} in {notes:?}");
}

/// Asserts the same number of frames, each `earlier_s` before the expected one, to a millisecond.
#[track_caller]
pub fn assert_same_times(frames: &[(f64, String)], expected: &[(f64, String)], earlier_s: f64) {
    assert_eq!(frames.len(), expected.len());
    for (frame, expected) in frames.iter().zip(expected) {
        assert!(
            (frame.0 + earlier_s - expected.0).abs() < 0.001,
            "{frame:?} + {earlier_s} is not {expected:?}"
        );
    }
}
