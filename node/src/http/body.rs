//! One response's walk through a file: generated boxes, and blocks from a cursor.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::{Segment, Stream};
use ropewalk_media::mp4::Lane;

use super::blocks::Cursor;
use super::visit::Visit;
use crate::content::files::{Content, File, Outline};
use crate::content::render::{movie_header, render, segment_head, slice};
use crate::prefetch::stream::Slot;
use crate::replica::choice::no_replica;
use crate::session::Sessions;
use crate::session::state::Session;
use crate::session::switch::Want;

/// A long header goes out in steps of this size, each of which renews the lease.
const HEADER_STEP_BYTES: usize = 256 << 10;

pub(crate) struct Reader {
    file: File,
    /// Present for media, which is what keeps a reservation.
    media: Option<(Visit, Cursor)>,
    /// What is still to be fetched, after `ready`.
    range: Range<u64>,
    ready: VecDeque<Bytes>,
    /// When the last part was made ready, and its size.
    handed: Option<(Instant, u64)>,
    /// The MP4's header, while this response is in it.
    header: Option<Bytes>,
}

/// A part of a file, and where it starts.
type Fetched = (u64, Vec<Bytes>);

impl Reader {
    /// A reader with nothing to read yet. One of media counts as an open response until it is dropped.
    pub(crate) fn new(sessions: Arc<Sessions>, session: Arc<Session>, file: File) -> Self {
        let title = file.title.clone();
        let want = match &file.content {
            Content::Whole(_) => None,
            Content::Movie(movie) => {
                Some(Want { title, slot: Slot::Movie, courses: movie.courses.clone(), blocks: None })
            }
            Content::Segment { streams, track, segment, .. } => streams.course(*track).map(|course| Want {
                title,
                slot: Slot::Segments(course.medium),
                courses: vec![course.clone()],
                blocks: Some(segment.blocks.clone()),
            }),
        };
        let media = want.map(|want| (Visit::new(sessions, session, want.slot), Cursor::new(want)));
        Self { file, media, range: 0..0, ready: VecDeque::new(), handed: None, header: None }
    }

    pub fn outline(&self) -> &Outline {
        &self.file.outline
    }

    /// See [`File::rebase`].
    pub fn rebase(&mut self, folder_url: &str) {
        self.file.rebase(folder_url);
    }

    pub fn start(&mut self, range: Range<u64>) {
        (self.range, self.ready) = (range, VecDeque::new());
    }

    /// The next bytes of the range, or `None` at its end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        loop {
            if let Some((visit, _)) = self.media.as_ref().filter(|media| media.0.stop.is_cancelled()) {
                return Err(visit.session.stopped());
            }
            if let Some(bytes) = self.ready.pop_front() {
                return Ok(Some(bytes));
            }
            if self.range.is_empty() {
                return Ok(None);
            }
            let stop = self.media.as_ref().map(|media| media.0.stop.clone()).unwrap_or_default();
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
            if let Some((_, cursor)) = self.media.as_mut().filter(|_| self.range.is_empty()) {
                // A client that got all that it asked for will ask for what follows. One that hung up won't.
                cursor.leave(true);
            }
        }
    }

    /// A part of the file that holds the range's start.
    async fn fetch(&mut self) -> Result<Fetched, Problem> {
        let (title, offset) = (&self.file.title, self.range.start);
        let (visit, cursor) = match (&self.file.content, &mut self.media) {
            (Content::Whole(made), _) => return Ok((0, vec![made.bytes.clone()])),
            (_, Some((visit, cursor))) => (&*visit, cursor),
            (_, None) => return Err(no_replica()),
        };
        {
            let lease = &mut visit.session.state.lock().lease;
            lease.renew(Instant::now());
            self.handed.take().into_iter().for_each(|(when, bytes)| lease.note_taken(bytes, when.elapsed()));
        }
        match &self.file.content {
            Content::Whole(made) => Ok((0, vec![made.bytes.clone()])),
            Content::Movie(movie) if offset < movie.mp4.opening().len() as u64 => {
                Ok((0, vec![Bytes::copy_from_slice(movie.mp4.opening())]))
            }
            Content::Movie(movie) if offset < movie.mp4.header_bytes() => {
                let header = match &self.header {
                    Some(header) => header,
                    None => self.header.insert(movie_header(&visit.session, title, movie).await?),
                };
                let start = offset as usize;
                Ok((offset, vec![header.slice(start..header.len().min(start + HEADER_STEP_BYTES))]))
            }
            Content::Movie(movie) => {
                self.header = None;
                visit.session.forget_header();
                let (mp4, number) = (&movie.mp4, movie.mp4.chunk_at(offset));
                let chunk = mp4.chunk(number);
                let stored =
                    cursor.block(visit, (chunk.lane, chunk.block), || mp4.blocks_before(number)).await?;
                Ok((
                    chunk.offset,
                    render(&visit.session, title, &mp4.lanes()[chunk.lane], chunk.block, stored).await?,
                ))
            }
            Content::Segment { streams, track, number, segment } => {
                let stream = streams.presentation.stream(*track).ok_or_else(no_replica)?;
                if offset < segment.head_bytes {
                    return Ok((
                        0,
                        vec![segment_head(&visit.session, title, (*track, stream), *number).await?],
                    ));
                }
                let (start, block) = block_at(&stream.lane, segment, offset).ok_or_else(no_replica)?;
                let stored = cursor.block(visit, (0, block), || vec![block]).await?;
                Ok((start, render(&visit.session, title, &stream.lane, block, stored).await?))
            }
        }
    }

    /// Whether it has reached the end of all that there is to play.
    fn has_finished(&self) -> bool {
        let is_last = match &self.file.content {
            Content::Segment { streams, track, number, .. } => {
                let count = streams.presentation.stream(*track).map_or(0, Stream::segment_count);
                number + 1 == count && !self.file.title.playable.recording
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

impl Drop for Reader {
    fn drop(&mut self) {
        let finished = self.has_finished();
        let Some((visit, cursor)) = &mut self.media else { return };
        cursor.leave(false);
        let (now, mut state) = (Instant::now(), visit.session.state.lock());
        state.responses.retain(|response| response.number != visit.number);
        // Asking for headers alone, or hanging up long after the lapse, is no sign of a viewer.
        let complete = self.range.end > 0 && self.range.is_empty();
        if complete || (self.range.end > 0 && !state.lease.has_lapsed(now)) {
            state.lease.renew(now);
        }
        state.lease.responses -= 1;
        state.lease.served |= complete && state.lease.mid_play;
        (state.habits.visited, state.touched, state.lease.finished) = (true, now, finished);
        let is_idle = state.lease.responses == 0;
        drop(state);
        if is_idle {
            visit.sessions.callers.note(&visit.session);
        }
    }
}
