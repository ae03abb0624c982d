//! One response's walk through a file: what is built in memory, and stored blocks.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::{Segment, Stream};
use ropewalk_media::mp4::Lane;

use super::blocks::BlockReader;
use crate::content::files::{File, Layout, Outline};
use crate::content::render::slice;
use crate::replica::choice::no_replica;
use crate::session::Sessions;
use crate::session::response::{OpenResponse, Want};
use crate::session::state::Session;

pub(super) struct ResponseReader {
    session: Arc<Session>,
    file: File,
    /// Present for media.
    blocks: Option<BlockReader>,
    /// What is still to be fetched, after `ready`.
    range: Range<u64>,
    ready: VecDeque<Bytes>,
    /// When the last part was made ready, and its size.
    handed: Option<(Instant, u64)>,
}

/// A part of a file, and where it starts.
type Fetched = (u64, Vec<Bytes>);

impl ResponseReader {
    /// A reader with nothing to read yet. One of media counts as an open response until it is dropped.
    pub fn new(sessions: Arc<Sessions>, session: Arc<Session>, file: File) -> Self {
        let blocks =
            Want::of(&file).map(|want| BlockReader::new(OpenResponse::new(sessions, session.clone(), want)));
        Self { session, file, blocks, range: 0..0, ready: VecDeque::new(), handed: None }
    }

    pub fn outline(&self) -> &Outline {
        &self.file.outline
    }

    pub fn start(&mut self, range: Range<u64>) {
        (self.range, self.ready) = (range, VecDeque::new());
    }

    /// The next bytes of the range, or `None` at its end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        loop {
            if self.blocks.as_ref().is_some_and(|blocks| blocks.response.stop.is_cancelled()) {
                return Err(self.session.stopped());
            }
            if let Some(bytes) = self.ready.pop_front() {
                return Ok(Some(bytes));
            }
            if self.range.is_empty() {
                return Ok(None);
            }
            let stop = self.blocks.as_ref().map(|blocks| blocks.response.stop.clone()).unwrap_or_default();
            let Some(fetched) = stop.run_until_cancelled(self.fetch()).await else { continue };
            let (offset, pieces) = fetched?;
            let wanted = self.range.start - offset..self.range.end - offset;
            self.ready = slice(&pieces, wanted).collect();
            let bytes = self.ready.iter().map(|piece| piece.len() as u64).sum();
            if bytes == 0 {
                return Err(ProblemKind::Internal.because("a part of the file is shorter than was planned"));
            }
            self.range.start += bytes;
            self.handed = Some((Instant::now(), bytes));
            if let Some(blocks) = self.blocks.as_mut().filter(|_| self.range.is_empty()) {
                // A client that got all that it asked for will ask for what follows. One that hung up won't.
                blocks.leave(true);
            }
        }
    }

    /// A part of the file that holds the range's start.
    async fn fetch(&mut self) -> Result<Fetched, Problem> {
        let (file, replicas, offset) = (&mut self.file, &self.session.replicas, self.range.start);
        let Some(blocks) = &mut self.blocks else {
            return Ok((offset, vec![file.built_step(replicas, offset).await?]));
        };
        blocks.response.renew(self.handed.take());
        match &file.layout {
            Layout::Movie(movie) if offset < movie.mp4.opening().len() as u64 => {
                return Ok((0, vec![Bytes::copy_from_slice(movie.mp4.opening())]));
            }
            Layout::Movie(movie) if offset < movie.mp4.header_bytes() => {
                return Ok((offset, vec![file.built_step(replicas, offset).await?]));
            }
            _ => file.leave_header(),
        }
        let (start, lane, block, stored) = match &file.layout {
            Layout::Built { .. } => return Err(no_replica()),
            Layout::Movie(movie) => {
                let (mp4, number) = (&movie.mp4, movie.mp4.chunk_at(offset));
                let chunk = mp4.chunk(number);
                let stored = blocks.block((chunk.lane, chunk.block), || mp4.blocks_before(number)).await?;
                blocks.response.note_sent(chunk.lane, chunk.block);
                (chunk.offset, &mp4.lanes()[chunk.lane], chunk.block, stored)
            }
            Layout::Segment { streams, track, number, segment } => {
                let stream = streams.presentation.stream(*track).ok_or_else(no_replica)?;
                if offset < segment.head_bytes {
                    return Ok((0, vec![file.plan.segment_head(replicas, stream, *number).await?]));
                }
                let (start, block) = block_at(&stream.lane, segment, offset).ok_or_else(no_replica)?;
                let stored = blocks.block((0, block), || vec![block]).await?;
                blocks.response.note_sent(0, block);
                (start, &stream.lane, block, stored)
            }
        };
        Ok((start, file.plan.render(replicas, lane, block, stored).await?))
    }

    /// Whether it has reached the end of all that there is to play.
    fn has_finished(&self) -> bool {
        let is_last = match &self.file.layout {
            Layout::Segment { streams, track, number, .. } => {
                let count = streams.presentation.stream(*track).map_or(0, Stream::segment_count);
                number + 1 == count && !self.file.plan.playable.recording
            }
            _ => true,
        };
        is_last && self.range.start == self.file.outline.size_bytes
    }
}

/// The block of a segment that holds `offset`, after where it starts.
fn block_at(lane: &Lane, segment: &Segment, offset: u64) -> Option<(u64, usize)> {
    let mut end = segment.head_bytes;
    segment.blocks.clone().find_map(|block| {
        let start = end;
        end += lane.served_bytes(block);
        (offset < end).then_some((start, block))
    })
}

impl Drop for ResponseReader {
    fn drop(&mut self) {
        let finished = self.has_finished();
        let Some(blocks) = &mut self.blocks else { return };
        blocks.leave(false);
        blocks.response.close((self.range.end > 0).then_some(self.range.is_empty()), finished);
    }
}
