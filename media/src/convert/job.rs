//! One call's folder, bounds and progress, and the loop that watches each of its processes.

use std::cell::Cell;
use std::os::unix::process::ExitStatusExt;
use std::path::{self, Path, PathBuf};
use std::process::ExitStatus;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{fs, io};

use ropewalk_rope::RopeTime;

use super::arguments::{self, Arguments, Input};
use super::probe::{Probe, Stream};
use super::process::Process;
use super::sniff::Demuxer;
use super::{Control, Converter, Error, tone_map};
use crate::limits::DURATION_HOURS_MAX;
use crate::tags::{self, Tags};

/// The most that is held of what a process prints.
const OUTPUT_BYTES_MAX: usize = 4 << 20;
/// How much of the end of its log is held.
const LOG_BYTES_MAX: usize = 4 << 10;

pub(crate) struct Job<'a> {
    converter: &'a Converter,
    control: Control<'a>,
    /// Absolute.
    pub upload: PathBuf,
    /// Where everything is written.
    pub folder: PathBuf,
    done: Cell<f64>,
}

/// The size of one run of ffmpeg.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Work {
    /// How much media it goes through, or zero if that is not known.
    pub length: RopeTime,
    /// How many pictures it encodes at once.
    pub encoder_count: u32,
    /// The share of the job that is done when it ends.
    pub done_at_end: f64,
}

/// What a program prints.
enum Output<'a> {
    /// Something short, which is kept.
    Whole,
    Progress(Work),
    /// Lines about so much media, which are handed on.
    Lines(RopeTime, &'a mut dyn FnMut(&str)),
}

impl<'a> Job<'a> {
    /// Does `work` in a fresh folder beside `upload`, and removes the folder if that fails.
    pub fn run<T>(
        converter: &'a Converter,
        upload: &Path,
        control: Control<'a>,
        work: impl FnOnce(&Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let upload = path::absolute(upload)?;
        let mut folder = upload.clone().into_os_string();
        folder.push(".out");
        match fs::remove_dir_all(&folder) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => fs::create_dir(&folder)?,
        }
        let job = Self { converter, control, upload, folder: folder.into(), done: Cell::new(0.0) };
        let result = work(&job);
        if result.is_ok() {
            job.report(1.0);
        } else {
            // The first error is the one to tell, and the caller removes the scratch folder anyway.
            let _ = fs::remove_dir_all(&job.folder);
        }
        result
    }

    pub fn input<'p>(&self, path: &'p Path, demuxer: impl Into<Demuxer>) -> Input<'p> {
        Input { path, demuxer: demuxer.into(), unedited: false, threads: self.converter.threads.max(1) }
    }

    /// The share of the job that is done.
    pub fn done(&self) -> f64 {
        self.done.get()
    }

    pub fn probe(&self, input: Input) -> Result<Probe, Error> {
        let (output, _) = self.watch(&self.converter.ffprobe, &arguments::probe(input), Output::Whole)?;
        serde_json::from_str(&String::from_utf8_lossy(&output))
            .map_err(|error| Error::Failed(format!("its description makes no sense: {error}")))
    }

    /// Ogg has its tags on a stream, whose title elsewhere names only that stream.
    pub fn tags(&self, input: Input) -> Result<Tags, Error> {
        let arguments = arguments::show(input, "format=format_name:format_tags:stream_tags");
        let (output, _) = self.watch(&self.converter.ffprobe, &arguments, Output::Whole)?;
        let shown: serde_json::Value = serde_json::from_slice(&output).unwrap_or_default();
        let owner =
            if shown["format"]["format_name"] == "ogg" { &shown["streams"][0] } else { &shown["format"] };
        let mut found = Tags::new();
        for (name, text) in owner["tags"].as_object().into_iter().flatten() {
            tags::add(&mut found, name.as_bytes(), text.as_str().unwrap_or_default());
        }
        Ok(found)
    }

    /// Hands `take` each line that ffprobe prints about `length` of media.
    pub fn list(
        &self,
        arguments: &Arguments,
        length: RopeTime,
        take: &mut dyn FnMut(&str),
    ) -> Result<(), Error> {
        match self.watch(&self.converter.ffprobe, arguments, Output::Lines(length, take)) {
            // It gives up on a stream that it can't decode, which ffmpeg may still copy or leave out.
            Err(Error::Failed(_)) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// Comes before ffmpeg tone-maps `stream`.
    pub fn prepare_tone_map(&self, stream: &Stream) -> Result<(), Error> {
        Ok(fs::write(self.folder.join(tone_map::FILE_NAME), tone_map::table(stream))?)
    }

    /// Gives ffmpeg's last complaint, if it carried on past any.
    pub fn ffmpeg(&self, arguments: &Arguments, work: Work) -> Result<Option<String>, Error> {
        let (_, log) = self.watch(&self.converter.ffmpeg, arguments, Output::Progress(work))?;
        self.report(work.done_at_end);
        Ok(self.last_words(&log))
    }

    /// Runs a program to its end, and gives its output and its log.
    fn watch(
        &self,
        program: &Path,
        arguments: &Arguments,
        mut printed: Output,
    ) -> Result<(Vec<u8>, String), Error> {
        let work = match printed {
            Output::Whole => None,
            Output::Progress(work) => Some(work),
            Output::Lines(length, _) => Some(Work { length, encoder_count: 0, done_at_end: 0.0 }),
        };
        let converter = self.converter;
        let mut process = Process::spawn(converter, program, arguments, &self.folder, self.room_bytes()?)?;
        let (mut output, mut log) = (Vec::new(), Vec::new());
        let (started, done_at_start) = (Instant::now(), self.done());
        let (mut position, mut last_sign, mut last_sign_at) = (Position::default(), None, started);
        loop {
            if self.control.cancel.load(Ordering::Relaxed) {
                return Err(Error::Cancelled);
            }
            let status = process.poll(&mut output, &mut log)?;
            log.drain(..log.len().saturating_sub(LOG_BYTES_MAX));
            if let Output::Lines(_, take) = &mut printed {
                take_lines(&mut output, take);
            }
            if let Some(status) = status {
                let log = String::from_utf8_lossy(&log).into_owned();
                return match self.check_exit(status, &log) {
                    // An old version rejects its arguments, which is no fault of the file's.
                    Err(error @ Error::Failed(_)) => converter.version_of(program).and(Err(error)),
                    outcome => outcome.map(|()| (output, log)),
                };
            }
            if let Output::Progress(work) = printed
                && take_lines(&mut output, &mut |line| position.advance(line))
            {
                self.room_bytes()?;
                if work.length > RopeTime::ZERO {
                    let share = (position.time.as_secs_f64() / work.length.seconds()).min(1.0);
                    self.report(done_at_start + share * (work.done_at_end - done_at_start));
                }
            }
            if output.len() > OUTPUT_BYTES_MAX {
                return Err(
                    crate::Error::TooLarge("its tags and chapters take several megabytes".into()).into()
                );
            }

            let sign = Some((position, process.bytes_read()));
            if sign != last_sign {
                (last_sign, last_sign_at) = (sign, Instant::now());
            } else if last_sign_at.elapsed() > converter.silence_max {
                return Err(Error::Stalled(converter.silence_max.as_secs()));
            }
            let time_max = self.time_max(work, position);
            if started.elapsed() > time_max {
                return Err(Error::TimedOut(time_max.as_secs()));
            }
        }
    }

    /// A file may understate its length or not state it, so the media that ffmpeg has met counts too.
    fn time_max(&self, work: Option<Work>, position: Position) -> Duration {
        let media_s = work.map_or(0, |work| {
            let length_s = work.length.seconds().max(position.time.as_secs_f64()).ceil() as u32;
            length_s.min(DURATION_HOURS_MAX * 3600).saturating_mul(work.encoder_count.max(1))
        });
        self.converter.time_base.saturating_add(self.converter.time_per_media_second.saturating_mul(media_s))
    }

    /// How much more may be written.
    fn room_bytes(&self) -> Result<u64, Error> {
        let sizes = fs::read_dir(&self.folder)?.map(|entry| Ok(entry?.metadata()?.len()));
        let most = self.converter.output_bytes_max;
        most.checked_sub(sizes.sum::<io::Result<u64>>()?).ok_or(Error::OutputTooLarge(most))
    }

    /// ffmpeg may end with success after failing to write or to allocate, so its log counts too.
    fn check_exit(&self, status: ExitStatus, log: &str) -> Result<(), Error> {
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| log.contains(phrase));
        if says(&["No space left on device", "Disk quota exceeded"]) {
            Err(io::Error::from(io::ErrorKind::StorageFull).into())
        } else if status.signal() == Some(libc::SIGXFSZ) || says(&["File too large"]) {
            Err(Error::OutputTooLarge(self.converter.output_bytes_max))
        } else if says(&[
            "Cannot allocate memory",
            "malloc of size",
            "failed to map segment",
            "cannot map zero",
        ]) {
            Err(Error::OutOfMemory(self.converter.memory_bytes_max))
        } else if matches!(status.signal(), Some(libc::SIGTERM | libc::SIGINT)) || status.code() == Some(255)
        {
            // ffmpeg exits with 255 on a signal, which is no fault of the file's.
            Err(Error::Interrupted)
        } else if !status.success() || says(&["Error writing trailer"]) {
            Err(Error::Failed(self.last_words(log).unwrap_or_else(|| status.to_string())))
        } else {
            self.room_bytes().map(drop)
        }
    }

    /// The end of a log, without the server's paths or addresses in its memory.
    fn last_words(&self, log: &str) -> Option<String> {
        const CHARS_MAX: usize = 200;
        let log = log.replace(&*self.folder.to_string_lossy(), "");
        let log = log.replace(&format!("file:{}: ", self.upload.display()), "");
        let log = log.replace(&*self.upload.to_string_lossy(), "the upload");
        let lines = log.lines().map(|line| line.rsplit_once("] ").map_or(line, |(_, rest)| rest).trim());
        let line = lines.rev().find(|line| !line.is_empty() && !line.starts_with("Last message repeated"))?;
        Some(line.trim_end_matches(['.', '!']).chars().filter(|c| !c.is_control()).take(CHARS_MAX).collect())
    }

    fn report(&self, done: f64) {
        if done > self.done() {
            self.done.set(done);
            (self.control.progress)(done);
        }
    }
}

/// How far ffmpeg says it has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Position {
    time: Duration,
    frame_count: u64,
}

impl Position {
    fn advance(&mut self, line: &str) {
        match line.split_once('=').map(|(key, value)| (key, value.parse())) {
            Some(("out_time_us", Ok(time_us))) => self.time = Duration::from_micros(time_us),
            Some(("frame", Ok(count))) => self.frame_count = count,
            _ => {}
        }
    }
}

/// Takes the whole lines out of `output`, and says whether there were any.
fn take_lines(output: &mut Vec<u8>, take: &mut dyn FnMut(&str)) -> bool {
    let Some(last) = output.iter().rposition(|&byte| byte == b'\n') else { return false };
    String::from_utf8_lossy(&output[..last]).lines().for_each(take);
    output.drain(..=last);
    true
}
