//! Reads an MP4's index, within the memory that uploads share.

use std::io;

use ropewalk_api::ProblemKind;
use ropewalk_media::demux::{self, Head, Movie};
use ropewalk_media::{Error, ReadAt};

use super::memory::Claim;
use super::source::Arriving;
use super::{Failure, Job};

/// A movie, and the memory that it takes.
pub(super) type Claimed<'a> = (Movie, Claim<'a>);

/// What reading an index has asked for so far.
struct Meter<'a, 'claim> {
    claim: &'a mut Claim<'claim>,
    bytes: u64,
    bytes_max: u64,
    was_refused: bool,
}

impl Meter<'_, '_> {
    fn add(&mut self, bytes: u64) -> io::Result<()> {
        self.bytes += bytes;
        self.was_refused = self.bytes > self.bytes_max || !self.claim.try_cover(self.bytes);
        if self.was_refused { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(()) }
    }
}

impl Job {
    /// The movie, if its index comes first, there is memory for it now, and it can be split as it arrives.
    ///
    /// `claim` also covers what has been read of `body`.
    pub(super) fn inspect(&self, body: &mut Arriving, claim: &mut Claim) -> Result<Option<Movie>, Failure> {
        let mut wanted_bytes = 1;
        loop {
            let mut meter = self.meter(claim);
            if meter.add(wanted_bytes as u64).is_err() {
                return Ok(None);
            }
            let head = body.peek(wanted_bytes)?;
            let found = demux::inspect_head_metered(head, &mut |bytes| meter.add(bytes));
            if meter.was_refused {
                return Ok(None);
            }
            match found? {
                Head::NeedBytes(count) if head.len() >= wanted_bytes => {
                    wanted_bytes = count.max(head.len() + 1)
                }
                Head::Complete(movie) => return Ok(Some(movie)),
                _ => return Ok(None),
            }
        }
    }

    /// The movie in a whole file. Where memory is short, it gives up what it has, waits, and starts again.
    pub(super) fn read_movie(&self, file: &mut impl ReadAt) -> Result<Result<Claimed<'_>, Error>, Failure> {
        let mut claim = self.memory.reading.nothing();
        loop {
            let mut meter = self.meter(&mut claim);
            let read = demux::read_metered(file, &mut |bytes| meter.add(bytes));
            let Meter { bytes, bytes_max, was_refused, .. } = meter;
            if !was_refused {
                return Ok(read.map(|movie| (movie, claim)));
            }
            if bytes > bytes_max {
                return Err(Failure::Other(ProblemKind::TooLarge.because(format!(
                    "the file has so many frames or cues that their index needs over {} MiB of memory; split it, \
                     or raise the node's --memory",
                    bytes_max >> 20
                ))));
            }
            drop(claim);
            // More may follow, and doubling keeps the fresh starts few.
            claim = self.claim(&self.memory.reading, 2 * bytes)?;
        }
    }

    fn meter<'a, 'claim>(&self, claim: &'a mut Claim<'claim>) -> Meter<'a, 'claim> {
        Meter { claim, bytes: 0, bytes_max: self.memory.index_bytes_max, was_refused: false }
    }
}
