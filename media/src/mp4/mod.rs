//! A rope as an ordinary MP4 that is never stored: `ftyp`, `moov`, and one `mdat` of whole blocks.
//!
//! The layout follows from the block tables alone. Only [`Mp4::header`] needs sample tables.

pub(crate) mod lane;
pub(crate) mod moov;
pub(crate) mod selection;
pub(crate) mod stbl;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use ropewalk_rope::strand::StrandIndex;
use ropewalk_rope::{Medium, RopeTime, Timeline};

pub use self::lane::Lane;
pub use self::selection::Selection;
use crate::Error;
use crate::boxes::Writer;

/// Changes whenever the same rope and selection would give other bytes. It goes in the ETag.
pub const GENERATOR_VERSION: u32 = 1;

/// One whole block in the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Chunk {
    /// Which of [`Mp4::lanes`] it belongs to.
    pub lane: usize,
    /// Which block it is, counted from the lane's `blocks.start`.
    pub block: usize,
    /// Where it starts in the file.
    pub offset: u64,
}

/// The layout of one virtual file. It takes four bytes a chunk.
#[derive(Debug)]
pub struct Mp4 {
    lanes: Vec<Lane>,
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
        let mut lanes = Vec::new();
        for group in selection.groups(timeline, |id| lane::format_of(strands, id)) {
            lanes.extend(Lane::plan(group.tracks[0], group.original, strands, &selection.window())?);
        }
        if lanes.is_empty() {
            return Err(selection::nothing_selected(timeline));
        }
        lanes.shrink_to_fit();
        interleave(&mut lanes);

        let media_bytes = lanes.iter().map(|lane| lane.bytes_before(lane.blocks.len())).sum();
        let mut mp4 =
            Self { opening: moov::file_type(&lanes), lanes, header_bytes: 0, media_bytes, wide: false };
        mp4.measure();
        if mp4.size_bytes() > u32::MAX.into() {
            mp4.wide = true;
            mp4.measure();
        }
        if mp4.header_bytes > i32::MAX as u64 {
            return Err(Error::TooLarge("its MP4 index would pass 2 GiB".into()));
        }
        Ok(mp4)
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

    /// The first [`Self::header_bytes`] of the file.
    ///
    /// `sample_tables` has, for each lane, exactly the bytes that `BlockTable::sample_tables` names for
    /// the lane's blocks.
    pub fn header(&self, sample_tables: &[&[u8]]) -> Result<Vec<u8>, Error> {
        if sample_tables.len() != self.lanes.len() {
            return Err(Error::BadStrand("each track needs its sample tables".into()));
        }
        let mut out = Writer::with_capacity(self.header_bytes as usize);
        let mut blanks = self.write_outline(&mut out);
        let mut header = out.into_bytes();
        let mut offset = self.header_bytes;
        for (number, block) in Merge::new(&self.lanes, |lane, block| lane.chunks[block]) {
            let lane = &self.lanes[number];
            blanks[number].fill(&mut header, lane, block, sample_tables[number], offset)?;
            offset += lane.bytes_before(block + 1) - lane.bytes_before(block);
        }
        Ok(header)
    }

    /// How many chunks the file has: at least one.
    pub fn chunk_count(&self) -> usize {
        self.lanes.iter().map(|lane| lane.blocks.len()).sum()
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
        lanes + self.lanes.capacity() * size_of::<Lane>() + self.opening.capacity()
    }

    fn offset_of(&self, chunk: usize) -> u64 {
        self.header_bytes
            + self.lanes.iter().map(|lane| lane.bytes_before(lane.blocks_before(chunk))).sum::<u64>()
    }

    fn measure(&mut self) {
        let mut out = Writer::measuring();
        self.write_outline(&mut out);
        self.header_bytes = out.size_bytes() as u64;
    }

    /// Writes the header with blanks for whatever comes from sample tables.
    fn write_outline(&self, out: &mut Writer) -> Vec<stbl::Blanks> {
        out.put(&self.opening);
        let blanks = moov::write(out, self);
        out.u32(if self.wide { 1 } else { (self.media_bytes + 8) as u32 });
        out.put(b"mdat");
        if self.wide {
            out.sized(true, self.media_bytes + 16);
        }
        blanks
    }
}

/// Numbers every lane's blocks in the order in which a player needs them.
fn interleave(lanes: &mut [Lane]) {
    let mut chunks: Vec<_> = lanes.iter().map(|lane| Vec::with_capacity(lane.blocks.len())).collect();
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
        if block + 1 < lane.blocks.len() {
            self.next.push(Reverse(((self.key)(lane, block + 1), number, block + 1)));
        }
        Some((number, block))
    }
}
