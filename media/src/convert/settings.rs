//! What the operator sets, what an upload asks for, and how a caller follows the work.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// The programs to run and their bounds. It holds no state, and the caller bounds how many run at once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Converter {
    /// A path, or a name to look up in `PATH`.
    pub ffmpeg: PathBuf,
    /// Likewise.
    pub ffprobe: PathBuf,
    /// From 0 to 19; higher leaves more of the processor to others.
    pub niceness: i32,
    /// For each decoder and encoder.
    pub threads: usize,
    /// The writable memory of one process.
    pub memory_bytes_max: u64,
    /// Everything that one call writes.
    pub output_bytes_max: u64,
    /// How long any process may run.
    pub time_base: Duration,
    /// How much longer, for each second of media and each picture that is encoded from it.
    pub time_per_media_second: Duration,
    /// How long a process may go without reading or writing media.
    pub silence_max: Duration,
}

impl Default for Converter {
    fn default() -> Self {
        Self {
            ffmpeg: "ffmpeg".into(),
            ffprobe: "ffprobe".into(),
            niceness: 10,
            threads: std::thread::available_parallelism().map_or(1, usize::from).min(8),
            memory_bytes_max: 4 << 30,
            output_bytes_max: 1 << 40,
            time_base: Duration::from_secs(600),
            time_per_media_second: Duration::from_secs(60),
            silence_max: Duration::from_secs(120),
        }
    }
}

/// What to make besides the title's own tracks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Options {
    /// Whether tracks that only some browsers play gain an H.264 or AAC rendition.
    pub renditions: bool,
    /// Smaller renditions of the picture.
    pub ladder: Ladder,
    /// Whether to make a poster and a sprite.
    pub images: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { renditions: true, ladder: Ladder::None, images: true }
    }
}

/// The steps of a bitrate ladder. A height is that of the picture's shorter side, as in "720p".
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Ladder {
    /// No steps.
    #[default]
    None,
    /// The usual steps below the source's size.
    Automatic,
    /// These, as far as they are below the source's size.
    Heights(Vec<u32>),
}

/// The caller's hold on running work.
#[derive(Clone, Copy)]
pub struct Control<'a> {
    /// Once it is set, the process is killed and the call ends with [`Cancelled`](super::Error::Cancelled).
    pub cancel: &'a AtomicBool,
    /// Told the share that is done, which rises from 0 to 1, on the calling thread.
    pub progress: &'a dyn Fn(f64),
}

impl Control<'_> {
    /// For work that nobody follows or cancels.
    pub fn unattended() -> Self {
        static NEVER: AtomicBool = AtomicBool::new(false);
        Self { cancel: &NEVER, progress: &|_| () }
    }
}
