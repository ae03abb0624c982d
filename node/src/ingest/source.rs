//! Where an upload's bytes come from: straight off the wire, or from a copy on the disk.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::{Buf, Bytes};
use ropewalk_api::Problem;
use ropewalk_media::ReadAt;
use tokio::sync::mpsc;

use super::memory::Claim;
use super::{Failure, Job, Places};
use crate::convert::problems::{abandoned, scratch_problem};
use crate::device::threads::Pending;
use crate::memory::pool::Pieces;
use crate::store::writer::{Draft, Writer};

/// The uploaded file.
pub(crate) trait Source {
    /// The first bytes of `range`: at least one.
    fn some_of(&mut self, range: Range<u64>) -> Result<Bytes, Failure>;

    /// Makes sure that the client sent the whole body.
    fn finish(&mut self) -> Result<(), Failure>;

    /// Lets go of what it has read ahead, before a long wait.
    fn free_memory(&mut self) {}
}

/// A body as it arrives. It can only be read forwards.
pub(crate) struct Arriving {
    receiver: mpsc::Receiver<Result<Option<Bytes>, Problem>>,
    peeked: Vec<u8>,
    current: Bytes,
    /// Where `current` starts in the file.
    offset: u64,
    ended: bool,
    expected_bytes: u64,
    /// How much more may arrive, and the refusal of more than that.
    limit: Option<(u64, Problem)>,
}

impl Arriving {
    pub fn new(receiver: mpsc::Receiver<Result<Option<Bytes>, Problem>>) -> Self {
        Self {
            receiver,
            peeked: Vec::new(),
            current: Bytes::new(),
            offset: 0,
            ended: false,
            expected_bytes: 0,
            limit: None,
        }
    }

    /// The file's first `count` bytes or more, unless it is shorter.
    pub fn peek(&mut self, count: usize) -> Result<&[u8], Problem> {
        while self.peeked.len() < count {
            let Some(bytes) = self.receive()? else { break };
            self.peeked.extend_from_slice(&bytes);
        }
        Ok(&self.peeked)
    }

    /// Fails with `too_long` once more than `bytes_max` have arrived.
    pub fn limit(&mut self, bytes_max: u64, too_long: Problem) {
        self.limit = Some((bytes_max, too_long));
    }

    /// Notes how long the file must be, and refuses it now if the client has said that it isn't.
    pub fn expect(&mut self, expected_bytes: u64, size_bytes: Option<u64>) -> Result<(), Failure> {
        self.expected_bytes = expected_bytes;
        size_bytes.filter(|&size| size < expected_bytes).map_or(Ok(()), |size| Err(self.truncated(size)))
    }

    /// The next bytes, from the first on.
    pub fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        if self.peeked.is_empty() {
            self.receive()
        } else {
            Ok(Some(std::mem::take(&mut self.peeked).into()))
        }
    }

    fn receive(&mut self) -> Result<Option<Bytes>, Problem> {
        if self.ended {
            return Ok(None);
        }
        let next = self.receiver.blocking_recv().ok_or_else(abandoned)??;
        self.ended = next.is_none();
        if let (Some(bytes), Some((left_bytes, too_long))) = (&next, &mut self.limit) {
            *left_bytes = left_bytes.checked_sub(bytes.len() as u64).ok_or_else(|| too_long.clone())?;
        }
        Ok(next)
    }

    fn truncated(&self, size_bytes: u64) -> Failure {
        let cause =
            format!("it has {size_bytes} bytes, and its samples reach to byte {}", self.expected_bytes);
        ropewalk_media::Error::Truncated(cause).into()
    }
}

impl Source for Arriving {
    fn some_of(&mut self, range: Range<u64>) -> Result<Bytes, Failure> {
        while self.offset + self.current.len() as u64 <= range.start {
            self.offset += self.current.len() as u64;
            self.current = self.next()?.ok_or_else(|| self.truncated(self.offset))?;
        }
        self.current.advance(range.start.saturating_sub(self.offset) as usize);
        let bytes = self.current.split_to(self.current.len().min((range.end - range.start) as usize));
        self.offset = range.start + bytes.len() as u64;
        Ok(bytes)
    }

    fn finish(&mut self) -> Result<(), Failure> {
        while self.next()?.is_some() {}
        Ok(())
    }
}

/// The whole file, kept on the disk that it is bound for. Going forwards, it reads ahead.
pub(crate) struct Spool<'a> {
    job: &'a Job,
    draft: Draft,
    size_bytes: u64,
    window: (Range<u64>, Pieces),
    ahead: Option<(Range<u64>, Pending<Pieces>)>,
}

impl<'a> Spool<'a> {
    /// `claim` covers what has been peeked at, and ends once that is written.
    pub fn fill(job: &'a Job, body: &mut Arriving, claim: Claim) -> Result<Self, Failure> {
        let draft = job.disk.draft_scratch(job.request.size_bytes.unwrap_or(0))?;
        let (mut writer, mut size_bytes) = (Writer::new(&draft, 0), 0);
        let mut claim = Some(claim);
        while let Some(bytes) = body.next()? {
            writer.write(&bytes, job.buffer_bytes())?;
            size_bytes += bytes.len() as u64;
            drop(claim.take());
        }
        writer.finish()?;
        Ok(Self { job, draft, size_bytes, window: (0..0, Pieces::default()), ahead: None })
    }

    fn start_reading(&self, start: u64, length: u64) -> (Range<u64>, Pending<Pieces>) {
        let range = start..self.size_bytes.min(start + length);
        (range.clone(), self.draft.read(range))
    }
}

impl Source for Spool<'_> {
    fn free_memory(&mut self) {
        (self.window, self.ahead) = ((0..0, Pieces::default()), None);
    }

    fn some_of(&mut self, range: Range<u64>) -> Result<Bytes, Failure> {
        if !self.window.0.contains(&range.start) {
            let (length, goes_on) = (self.job.buffer_bytes() as u64, range.start >= self.window.0.start);
            let ahead = self.ahead.take().filter(|ahead| ahead.0.contains(&range.start));
            // A file whose samples jump backwards gets just what is asked for, not a window each time.
            let length = if goes_on { length } else { length.min(range.end - range.start) };
            let (window, pending) = ahead.unwrap_or_else(|| self.start_reading(range.start, length));
            self.ahead =
                (goes_on && window.end < self.size_bytes).then(|| self.start_reading(window.end, length));
            self.window = (window, pending.wait()?);
        }
        let (window, pieces) = &mut self.window;
        pieces.split_to((range.start - window.start) as usize);
        let bytes = pieces.pop_at_most((range.end - range.start) as usize);
        window.start = range.start + bytes.len() as u64;
        Ok(bytes)
    }

    fn finish(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

impl ReadAt for Spool<'_> {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.job.check_cancelled().map_err(io::Error::other)?;
        if offset.saturating_add(buffer.len() as u64) > self.size_bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let pieces = self.draft.read(offset..offset + buffer.len() as u64).wait()?;
        let mut rest = buffer;
        pieces.iter().try_for_each(|piece| rest.write_all(piece))?;
        Ok(())
    }
}

/// A whole file that some function reads. Going forwards, it reads a window at a time.
pub(crate) struct Windowed {
    size_bytes: u64,
    read: Box<dyn Fn(Range<u64>) -> io::Result<Vec<u8>>>,
    start: u64,
    window: Bytes,
    places: Places,
}

impl Windowed {
    pub fn new(
        size_bytes: u64,
        places: Places,
        read: impl Fn(Range<u64>) -> io::Result<Vec<u8>> + 'static,
    ) -> Self {
        Self { size_bytes, read: Box::new(read), start: 0, window: Bytes::new(), places }
    }

    /// A file in the scratch directory.
    pub fn scratch(path: &Path, places: &Places) -> Result<Self, Problem> {
        let file = File::open(path).map_err(scratch_problem)?;
        Ok(Self::new(file.metadata().map_err(scratch_problem)?.len(), places.clone(), move |range| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
        }))
    }
}

impl Source for Windowed {
    fn free_memory(&mut self) {
        (self.start, self.window) = (0, Bytes::new());
    }

    fn some_of(&mut self, range: Range<u64>) -> Result<Bytes, Failure> {
        if !(self.start..self.start + self.window.len() as u64).contains(&range.start) {
            let end = if range.start >= self.start { self.size_bytes.max(range.end) } else { range.end };
            self.window =
                (self.read)(range.start..end.min(range.start + self.places.step_bytes() as u64))?.into();
            self.start = range.start;
        }
        let end = (range.end - self.start).min(self.window.len() as u64);
        Ok(self.window.slice((range.start - self.start) as usize..end as usize))
    }

    fn finish(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

impl ReadAt for Windowed {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.copy_from_slice(&(self.read)(offset..offset + buffer.len() as u64)?);
        Ok(())
    }
}

/// A file that is lent to a step that would drop it, because it is needed again afterwards.
pub(crate) struct Lent<'a, File: Source>(pub &'a mut File);

impl<File: Source> Source for Lent<'_, File> {
    fn some_of(&mut self, range: Range<u64>) -> Result<Bytes, Failure> {
        self.0.some_of(range)
    }

    fn finish(&mut self) -> Result<(), Failure> {
        self.0.finish()
    }
}

impl<File: Source + ReadAt> ReadAt for Lent<'_, File> {
    fn size_bytes(&self) -> u64 {
        self.0.size_bytes()
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

impl<File: Source> Drop for Lent<'_, File> {
    fn drop(&mut self) {
        self.0.free_memory();
    }
}

/// A whole file in memory.
impl Source for Bytes {
    fn some_of(&mut self, range: Range<u64>) -> Result<Bytes, Failure> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }

    fn finish(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}
