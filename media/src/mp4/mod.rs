//! A rope as an ordinary MP4 that is never stored: `ftyp`, `moov`, and one `mdat` of blocks.
//!
//! The layout follows from the block tables alone. Only [`Mp4::header`] needs sample tables.

pub(crate) mod lane;
pub(crate) mod moov;
pub(crate) mod selection;
mod spliced;
pub(crate) mod stbl;
mod subtitles;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::StrandIndex;
use ropewalk_rope::{Medium, RopeTime, Timeline, Track};

pub use self::lane::{Lane, Run, Slice, Tables};
use self::lane::{Purpose, Strands};
pub use self::selection::Selection;
use self::spliced::Built;
use self::subtitles::Subtitles;
use crate::Error;
use crate::boxes::Writer;
use crate::text::Cues;

/// Changes whenever the same rope and selection would give other bytes. It goes in the ETag.
pub const GENERATOR_VERSION: u32 = 1;

/// An empty `free` box.
const FREE_BYTES_MIN: usize = 8;

/// One block in the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Chunk {
    /// Which of [`Mp4::lanes`] it belongs to.
    pub lane: usize,
    /// Which of the lane's blocks it is.
    pub block: usize,
    /// Where it starts in the file.
    pub offset: u64,
}

/// The layout of one virtual file. It takes four bytes a chunk, or twelve in an edited track.
#[derive(Debug)]
pub struct Mp4 {
    lanes: Vec<Lane>,
    /// Their text opens `mdat`, and counts as part of the header.
    subtitles: Vec<Subtitles>,
    opening: Vec<u8>,
    header_bytes: u64,
    media_bytes: u64,
    /// Whether file offsets take 64 bits.
    wide: bool,
}

impl Mp4 {
    /// Lays out the [`Selection::tracks`] of `timeline`, whose strands are among `strands`.
    pub fn plan(
        timeline: &Timeline,
        strands: &[Arc<StrandIndex>],
        selection: &Selection,
    ) -> Result<Self, Error> {
        let (mut lanes, strands, window) = (Vec::new(), Strands::new(strands), selection.window());
        for group in selection.groups(timeline, |id| strands.format(id)) {
            lanes.extend(Lane::plan(group.tracks[0], group.original, &strands, &window, Purpose::File)?);
        }
        if lanes.is_empty() {
            return Err(selection::nothing_selected(timeline));
        }
        lanes.shrink_to_fit();
        interleave(&mut lanes);

        let media_bytes = lanes.iter().map(|lane| lane.bytes_before(lane.block_count())).sum();
        let (opening, subtitles) = (moov::file_type(&lanes), Vec::new());
        Self { opening, lanes, subtitles, header_bytes: 0, media_bytes, wide: false }.measured()
    }

    /// The same file with `track` as further subtitles, from what [`Cues::of_track`] gives for the same selection.
    pub fn with_subtitles(mut self, track: &Track, cues: &Cues) -> Result<Self, Error> {
        let room_bytes =
            subtitles::BYTES_MAX - self.subtitles.iter().map(Subtitles::heap_bytes).sum::<usize>();
        self.subtitles.push(Subtitles::new(track, cues, self.duration(), room_bytes)?);
        self.measured()
    }

    fn measured(mut self) -> Result<Self, Error> {
        self.measure();
        if self.size_bytes() > u32::MAX.into() {
            self.wide = true;
            self.measure();
        }
        if self.header_bytes > i32::MAX as u64 {
            return Err(Error::TooLarge("its MP4 index would pass 2 GiB".into()));
        }
        Ok(self)
    }

    /// The size of the file.
    pub fn size_bytes(&self) -> u64 {
        self.header_bytes + self.media_bytes
    }

    /// The size of everything before the first media byte.
    pub fn header_bytes(&self) -> u64 {
        self.header_bytes
    }

    /// The header's first bytes, which need no sample table.
    pub fn opening(&self) -> &[u8] {
        &self.opening
    }

    /// The file's media type.
    pub fn content_type(&self) -> &'static str {
        if self.lanes.iter().any(|lane| lane.medium() == Medium::Video) { "video/mp4" } else { "audio/mp4" }
    }

    /// How long the file plays.
    pub fn duration(&self) -> RopeTime {
        self.lanes.iter().map(Lane::duration).max().unwrap_or_default()
    }

    /// One for each track of the file.
    pub fn lanes(&self) -> &[Lane] {
        &self.lanes
    }

    /// The blocks whose sample tables [`Self::header`] asks for, with those that touch or overlap merged.
    pub fn tables_needed(&self) -> Vec<(Arc<StrandIndex>, Range<usize>)> {
        let mut runs: Vec<_> = self.lanes.iter().flat_map(Lane::runs).collect();
        runs.sort_by_key(|run| (run.strand.description.id, run.blocks.start));
        let mut needed: Vec<(Arc<StrandIndex>, Range<usize>)> = Vec::new();
        for Run { strand, blocks, .. } in runs {
            match needed.last_mut() {
                Some((last, all)) if Arc::ptr_eq(last, strand) && blocks.start <= all.end => {
                    all.end = all.end.max(blocks.end);
                }
                _ => needed.push((Arc::clone(strand), blocks.clone())),
            }
        }
        needed
    }

    /// The first [`Self::header_bytes`] of the file. `tables` is asked for the blocks of each run.
    pub fn header(&self, tables: Tables) -> Result<Vec<u8>, Error> {
        let mut offsets: Vec<_> =
            self.lanes.iter().map(|lane| Vec::with_capacity(lane.block_count())).collect();
        let mut offset = self.header_bytes;
        for (lane, block) in Merge::new(&self.lanes, |lane, block| lane.chunks[block]) {
            offsets[lane].push(offset);
            offset += self.lanes[lane].served_bytes(block);
        }
        let lanes = || self.lanes.iter().zip(&offsets);
        let built = lanes().map(|(lane, offsets)| {
            (!lane.is_whole).then(|| Built::of(lane, offsets, self.wide, tables)).transpose()
        });
        let built = built.collect::<Result<Vec<_>, _>>()?;

        let mut out = Writer::with_capacity(self.header_bytes as usize);
        out.put(&self.opening);
        let blanks = moov::write(&mut out, self, &built);
        if built.iter().any(Option::is_some) {
            let taken = out.size_bytes() + FREE_BYTES_MIN + self.media_header().len();
            let room = (self.header_bytes as usize).checked_sub(taken).ok_or_else(|| {
                Error::Unsupported("its frames are too far out of order to be cut; re-encode it".into())
            })?;
            out.boxed(b"free", |out| out.zeros(room));
        }
        out.put(&self.media_header());
        let mut header = out.into_bytes();
        for ((lane, offsets), blanks) in lanes().zip(blanks) {
            let (Some(mut blanks), run) = (blanks, &lane.runs[0]) else { continue };
            let tables = tables_of(tables, run, run.blocks.clone())?;
            for (block, &offset) in offsets.iter().enumerate() {
                blanks.fill(&mut header, lane, block, tables, offset)?;
            }
        }
        Ok(header)
    }

    /// How many chunks the file has: at least one.
    pub fn chunk_count(&self) -> usize {
        self.lanes.iter().map(|lane| lane.block_count()).sum()
    }

    /// Chunk `number` in file order, which is the order of [`Lane::time_of`].
    ///
    /// # Panics
    ///
    /// If `number` is not below [`Self::chunk_count`].
    pub fn chunk(&self, number: usize) -> Chunk {
        let found = self.lanes.iter().enumerate().find_map(|(index, lane)| {
            let block = lane.blocks_before(number);
            (*lane.chunks.get(block)? as usize == number).then_some((index, block))
        });
        let (lane, block) = found.expect("the chunk number is below the chunk count");
        Chunk { lane, block, offset: self.offset_of(number) }
    }

    /// The chunk that holds the byte at `offset`: the first within the header, the last past the end.
    pub fn chunk_at(&self, offset: u64) -> usize {
        let (mut low, mut high) = (0, self.chunk_count());
        while high - low > 1 {
            let middle = low.midpoint(high);
            if self.offset_of(middle) <= offset { low = middle } else { high = middle }
        }
        low
    }

    /// For each lane, how many of its blocks lie before `chunk`.
    pub fn blocks_before(&self, chunk: usize) -> Vec<usize> {
        self.lanes.iter().map(|lane| lane.blocks_before(chunk)).collect()
    }

    /// The first chunk that a player needs in order to show `time`. Tracks that have ended don't count.
    pub fn chunk_to_start_at(&self, time: RopeTime) -> usize {
        let time = time.min(self.duration() - RopeTime(1)).max(RopeTime::ZERO);
        // A player takes up the sound where it takes up the picture.
        let video = self.lanes.iter().filter(|lane| lane.medium() == Medium::Video);
        let resume =
            video.filter_map(|lane| Some(lane.time_of(lane.block_to_start_at(time)?))).fold(time, Ord::min);
        let first_chunks = self.lanes.iter().filter(|lane| time < lane.duration()).filter_map(|lane| {
            let block = lane.block_to_start_at(if lane.medium() == Medium::Video { time } else { resume })?;
            Some(lane.chunks[block] as usize)
        });
        first_chunks.min().unwrap_or(0)
    }

    /// The memory that the plan holds, apart from the strands' indexes, which it shares.
    pub fn heap_bytes(&self) -> usize {
        let lanes: usize = self.lanes.iter().map(Lane::heap_bytes).sum();
        let subtitles: usize = self.subtitles.iter().map(Subtitles::heap_bytes).sum();
        lanes + subtitles + self.lanes.capacity() * size_of::<Lane>() + self.opening.capacity()
    }

    fn offset_of(&self, chunk: usize) -> u64 {
        self.header_bytes
            + self.lanes.iter().map(|lane| lane.bytes_before(lane.blocks_before(chunk))).sum::<u64>()
    }

    fn measure(&mut self) {
        let empty = |lane: &Lane| (!lane.is_whole).then(|| Built::empty(self.wide));
        let mut out = Writer::measuring();
        moov::write(&mut out, self, &self.lanes.iter().map(empty).collect::<Vec<_>>());
        let spliced = self.lanes.iter().filter(|lane| !lane.is_whole);
        let room = spliced.map(|lane| spliced::bytes_max(lane, self.wide) + FREE_BYTES_MIN as u64);
        self.header_bytes =
            (self.opening.len() + out.size_bytes() + self.media_header().len()) as u64 + room.sum::<u64>();
    }

    fn text_bytes(&self) -> u64 {
        self.subtitles.iter().map(|track| track.bytes.len() as u64).sum()
    }

    /// What opens `mdat`.
    fn media_header(&self) -> Vec<u8> {
        let (mut out, body_bytes) = (Writer::with_capacity(16), self.text_bytes() + self.media_bytes);
        out.u32(if self.wide { 1 } else { (body_bytes + 8) as u32 });
        out.put(b"mdat");
        if self.wide {
            out.sized(true, body_bytes + 16);
        }
        self.subtitles.iter().for_each(|track| out.put(&track.bytes));
        out.into_bytes()
    }
}

/// The sample tables of some blocks of `run`.
pub(crate) fn tables_of<'a>(tables: Tables<'a>, run: &Run, blocks: Range<usize>) -> Result<&'a [u8], Error> {
    let id = run.strand.description.id;
    tables(id, blocks)
        .ok_or_else(|| Error::BadStrand(format!("the sample tables of strand {id} were not read")))
}

/// Numbers every lane's blocks in the order in which a player needs them.
fn interleave(lanes: &mut [Lane]) {
    let mut chunks: Vec<_> = lanes.iter().map(|lane| Vec::with_capacity(lane.block_count())).collect();
    for (number, (lane, _)) in Merge::new(lanes, Lane::time_of).enumerate() {
        chunks[lane].push(number as u32);
    }
    for (lane, chunks) in lanes.iter_mut().zip(chunks) {
        lane.chunks = chunks;
    }
}

/// Every `(lane, block)` in the order of a key that never decreases within a lane.
struct Merge<'a, K> {
    lanes: &'a [Lane],
    key: fn(&Lane, usize) -> K,
    next: BinaryHeap<Reverse<(K, usize, usize)>>,
}

impl<'a, K: Ord> Merge<'a, K> {
    fn new(lanes: &'a [Lane], key: fn(&Lane, usize) -> K) -> Self {
        let next =
            lanes.iter().enumerate().map(|(number, lane)| Reverse((key(lane, 0), number, 0))).collect();
        Self { lanes, key, next }
    }
}

impl<K: Ord> Iterator for Merge<'_, K> {
    type Item = (usize, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((_, number, block)) = self.next.pop()?;
        let lane = &self.lanes[number];
        if block + 1 < lane.block_count() {
            self.next.push(Reverse(((self.key)(lane, block + 1), number, block + 1)));
        }
        Some((number, block))
    }
}
