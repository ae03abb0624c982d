//! One response's walk through a file: generated boxes, and blocks from a cursor.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::{Segment, Stream};
use ropewalk_media::mp4::{Lane, Slice};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::StrandIndex;
use tokio_util::sync::CancellationToken;

use super::Sessions;
use super::cursor::Cursor;
use super::files::{Content, File, Outline};
use super::moving::Want;
use super::parts::Part;
use super::shelf::{self, no_replica};
use super::state::Session;
use super::supply::Slot;
use super::title::{self, Movie, Title};
use crate::disk::Pieces;
use crate::ingest::media_problem;

/// A further response ends the oldest.
const MOVIE_RESPONSES_MAX: usize = 8;
const SEGMENT_RESPONSES_MAX: usize = 32;
const CDN_RESPONSES_MAX: usize = 1024;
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

/// One open response of a session.
pub(super) struct Visit {
    pub sessions: Arc<Sessions>,
    pub session: Arc<Session>,
    number: u64,
    stop: CancellationToken,
}

/// A part of a file, and where it starts.
type Fetched = (u64, Vec<Bytes>);

impl Reader {
    /// A reader with nothing to read yet. One of media counts as an open response until it is dropped.
    pub(super) fn new(sessions: Arc<Sessions>, session: Arc<Session>, file: File) -> Self {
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
            (Content::Whole(bytes), _) => return Ok((0, vec![bytes.clone()])),
            (_, Some((visit, cursor))) => (&*visit, cursor),
            (_, None) => return Err(no_replica()),
        };
        {
            let lease = &mut visit.session.state.lock().lease;
            lease.renew(Instant::now());
            self.handed.take().into_iter().for_each(|(when, bytes)| lease.note_taken(bytes, when.elapsed()));
        }
        match &self.file.content {
            Content::Whole(bytes) => Ok((0, vec![bytes.clone()])),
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
                    return Ok((0, vec![segment_head(&visit.session, title, stream, *number).await?]));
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

/// The bytes of `pieces` that lie within `range`.
fn slice(pieces: &[Bytes], range: Range<u64>) -> impl Iterator<Item = Bytes> {
    let mut end = 0;
    pieces.iter().filter_map(move |piece| {
        let start = end;
        end += piece.len() as u64;
        let (from, to) = (range.start.max(start), range.end.min(end));
        (from < to).then(|| piece.slice((from - start) as usize..(to - start) as usize))
    })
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

/// A block as it is served. Only at cuts, seams and silences does that differ from what is stored.
async fn render(
    session: &Session,
    title: &Title,
    lane: &Lane,
    block: usize,
    stored: Pieces,
) -> Result<Vec<Bytes>, Problem> {
    let stored: Vec<_> = stored.iter().cloned().collect();
    if lane.is_verbatim(block) {
        return Ok(stored);
    }
    let tables = session.shelf.tables(title, &lane.locate(block).0.strand, lane.tables_for(block)).await?;
    let byte_at = |at: usize| slice(&stored, at as u64..at as u64 + 1).next().map_or(0, |piece| piece[0]);
    let mut served = Vec::new();
    for part in lane.render(block, &tables, &byte_at).map_err(|error| media_problem(&error))? {
        match part {
            Slice::Stored(range) => served.extend(slice(&stored, range.start as u64..range.end as u64)),
            Slice::Generated(bytes) => served.push(bytes.into()),
        }
    }
    Ok(served)
}

/// Sample tables that have been read, by strand: its index, their blocks and their bytes.
#[derive(Default)]
struct Tables(HashMap<StrandId, Vec<Read>>);

type Read = (Arc<StrandIndex>, Range<usize>, Bytes);

impl Tables {
    fn add(&mut self, strand: Arc<StrandIndex>, blocks: Range<usize>, bytes: Bytes) {
        self.0.entry(strand.description.id).or_default().push((strand, blocks, bytes));
    }

    fn get(&self, strand: StrandId, blocks: Range<usize>) -> Option<&[u8]> {
        let covers = |read: &&Read| read.1.start <= blocks.start && blocks.end <= read.1.end;
        let (index, read, bytes) = self.0.get(&strand)?.iter().find(covers)?;
        bytes.get(shelf::offsets(index, read.start, blocks))
    }
}

async fn movie_header(session: &Session, title: &Title, movie: &Arc<Movie>) -> Result<Bytes, Problem> {
    let mut kept = session.header.lock().await;
    if let Some(header) = &*kept {
        return Ok(header.clone());
    }
    let (needed, mut wanted) = (movie.mp4.tables_needed(), Vec::new());
    for (strand, blocks) in &needed {
        let info = title.info(strand.description.id).ok_or_else(no_replica)?;
        wanted.push((info, &**strand, Part::Tables(blocks.clone())));
    }
    let (read, mut tables) = (session.shelf.read(&wanted).await?, Tables::default());
    needed.into_iter().zip(read).for_each(|((strand, blocks), bytes)| tables.add(strand, blocks, bytes));
    let movie = movie.clone();
    let header =
        title::compute(move || movie.mp4.header(&|strand, blocks| tables.get(strand, blocks))).await?;
    Ok(kept.insert(header.into()).clone())
}

async fn segment_head(
    session: &Session,
    title: &Title,
    stream: &Stream,
    number: usize,
) -> Result<Bytes, Problem> {
    let mut tables = Tables::default();
    for (strand, blocks) in stream.tables_needed(number) {
        let bytes = session.shelf.tables(title, &strand, blocks.clone()).await?;
        tables.add(strand, blocks, bytes);
    }
    let head = stream.segment_head(number, &|strand, blocks| tables.get(strand, blocks));
    head.map(Bytes::from).map_err(|error| media_problem(&error))
}

impl Visit {
    fn new(sessions: Arc<Sessions>, session: Arc<Session>, slot: Slot) -> Self {
        let (number, stop) = (fastrand::u64(..), session.stop.child_token());
        let responses_max = match slot {
            _ if session.ticket.is_cdn() => CDN_RESPONSES_MAX,
            Slot::Movie => MOVIE_RESPONSES_MAX,
            Slot::Segments(_) => SEGMENT_RESPONSES_MAX,
        };
        let mut state = session.state.lock();
        state.responses.push_back((number, stop.clone()));
        if state.responses.len() > responses_max {
            state.responses.pop_front().into_iter().for_each(|oldest| oldest.1.cancel());
        }
        state.lease.responses += 1;
        // Who comes back for more has read what came before.
        state.lease.reads |= state.lease.served;
        state.gave_back = false;
        drop(state);
        Self { sessions, session, number, stop }
    }

    pub fn is_newest(&self) -> bool {
        self.session.state.lock().responses.back().is_some_and(|newest| newest.0 == self.number)
    }

    pub fn note_playing(&self) {
        let lease = &mut self.session.state.lock().lease;
        lease.renew(Instant::now());
        lease.mid_play = true;
    }

    /// A response that starts asks for a missing reservation at once. Later tries are the sweep's.
    pub fn ask_for_reservation(&self) {
        self.note_playing();
        let mut state = self.session.state.lock();
        if state.wants_reservation(Instant::now()) {
            let _ = self.sessions.readmit(&self.session, &mut state);
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let finished = self.has_finished();
        let Some((visit, cursor)) = &mut self.media else { return };
        cursor.leave(false);
        let (now, mut state) = (Instant::now(), visit.session.state.lock());
        state.responses.retain(|response| response.0 != visit.number);
        // Asking for headers alone, or hanging up long after the lapse, is no sign of a viewer.
        let complete = self.range.end > 0 && self.range.is_empty();
        if complete || (self.range.end > 0 && !state.lease.has_lapsed(now)) {
            state.lease.renew(now);
        }
        state.lease.responses -= 1;
        state.lease.served |= complete && state.lease.mid_play;
        (state.habits.visited, state.touched, state.lease.finished) = (true, now, finished);
    }
}
