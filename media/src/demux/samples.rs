//! Gathers a track's samples, within what the file and the limits allow.

use std::ops::Range;

use ropewalk_rope::strand::Sample;

use super::source::Source;
use crate::error::{Error, damaged};
use crate::limits::{SAMPLE_BYTES_MAX, SAMPLES_MAX};

/// A sample, its run, its entry in a strand's tables, and room for lists to grow.
const SAMPLE_MEMORY_BYTES: u64 = 40;

/// Comes before `count` more samples are gathered.
pub(super) fn set_aside_samples(source: &mut Source, count: u32) -> Result<(), Error> {
    source.set_aside(u64::from(count) * SAMPLE_MEMORY_BYTES)
}

/// What all tracks together have claimed so far.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    file_bytes: u64,
    sample_count: u64,
    sample_bytes: u64,
}

impl Budget {
    pub fn new(file_bytes: u64) -> Self {
        Self { file_bytes, sample_count: 0, sample_bytes: 0 }
    }

    pub fn sample_count(&self) -> u64 {
        self.sample_count
    }

    /// Comes before any memory is set aside for `count` more samples of at least `size_bytes_min` each.
    pub fn claim_samples(&mut self, count: u32, size_bytes_min: u32) -> Result<(), Error> {
        self.sample_count += u64::from(count);
        if self.sample_count > SAMPLES_MAX {
            return Err(Error::TooLarge(format!("it has over {SAMPLES_MAX} frames and audio packets")));
        }
        let least_bytes = self.sample_count.max(u64::from(count) * u64::from(size_bytes_min));
        if least_bytes > self.file_bytes {
            return Err(self.truncated(least_bytes));
        }
        Ok(())
    }

    /// Samples may share bytes, but not so that a small file is stored as a huge one.
    fn claim_bytes(&mut self, offset: u64, size_bytes: u32) -> Result<Range<u64>, Error> {
        let end = offset
            .checked_add(size_bytes.into())
            .ok_or_else(|| damaged("a sample lies past any file's end"))?;
        if end > self.file_bytes {
            return Err(self.truncated(end));
        }
        if size_bytes > SAMPLE_BYTES_MAX {
            return Err(Error::TooLarge(format!("a frame has over {SAMPLE_BYTES_MAX} bytes")));
        }
        self.sample_bytes += u64::from(size_bytes);
        if self.sample_bytes > self.file_bytes {
            return Err(damaged("its samples add up to more than the whole file"));
        }
        Ok(offset..end)
    }

    fn truncated(&self, needed_bytes: u64) -> Error {
        Error::Truncated(format!(
            "it has {} bytes, and its media needs at least {needed_bytes}",
            self.file_bytes
        ))
    }
}

/// A track's samples and where they lie.
#[derive(Default)]
pub(super) struct Gathered {
    pub samples: Vec<Sample>,
    pub runs: Vec<Range<u64>>,
    /// The first sample's decode time as the file gives it.
    pub first_decode_time: i128,
    /// The decode time that follows the last sample, as the file gives it.
    pub next_decode_time: i128,
}

impl Gathered {
    /// Notes where the next sample's bytes lie, and returns where they end.
    pub fn locate(&mut self, offset: u64, size_bytes: u32, budget: &mut Budget) -> Result<u64, Error> {
        if size_bytes == 0 {
            return Ok(offset);
        }
        let bytes = budget.claim_bytes(offset, size_bytes)?;
        let end = bytes.end;
        match self.runs.last_mut() {
            Some(run) if run.end == offset => run.end = end,
            _ => self.runs.push(bytes),
        }
        Ok(end)
    }

    /// Makes the next sample decode at `time`, by stretching or shrinking the one before.
    ///
    /// A clock that jumps back past that sample has been reset, and the track simply carries on.
    pub fn continue_at(&mut self, time: i128) -> Result<(), Error> {
        if let Some(last) = self.samples.last_mut() {
            let duration = i128::from(last.duration) + time - self.next_decode_time;
            if duration > i32::MAX.into() {
                return Err(Error::Unsupported(
                    "the file's timestamps jump too far between two fragments; split it at the jump".into(),
                ));
            }
            if duration > 0 {
                last.duration = duration as u32;
            }
        } else {
            self.first_decode_time = time;
        }
        self.next_decode_time = time;
        Ok(())
    }
}

/// A sample description index as a sample's `entry`. With one entry, the index can only mean that one.
pub(super) fn entry_number(index: u32, entry_count: usize) -> Result<u8, Error> {
    match (index as usize).checked_sub(1) {
        _ if entry_count == 1 => Ok(0),
        Some(number) if number < entry_count => Ok(number as u8),
        _ => Err(damaged("a sample names a codec configuration that is not there")),
    }
}
