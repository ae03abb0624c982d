//! What a session reads of one track from one disk: runs of blocks from any number of strands.

use std::ops::Range;
use std::sync::Arc;
use std::{fmt, io};

use ropewalk_placement::{Curve, Extents, Seams};
use ropewalk_rope::strand::{ALIGNMENT_BYTES, StrandIndex};
use ropewalk_rope::{RateProfile, RopeTime};

use crate::memory::cache::{Block, StrandCache};
use crate::memory::pool::{Page, Pieces, Pool};

/// A shorter pause between blocks is no hole.
const HOLE_S_MIN: f64 = 2.0;

/// What the scheduler needs to know of a track.
pub(crate) type Lane = (Curve, Arc<Extents>);

/// An open strand, as the device that reads its blocks sees it.
pub(crate) trait BlockFile: fmt::Display + Send + Sync {
    fn index(&self) -> &StrandIndex;

    fn extents(&self) -> &Extents;

    fn cache(&self) -> &StrandCache;

    /// Where `blocks` lie in the file.
    fn range(&self, blocks: Range<usize>) -> Range<u64>;

    /// Reads a range whose start is aligned into `pages`, from their aligned byte `at` on.
    fn read_into(&self, pages: &mut [Page], at: usize, range: Range<u64>) -> io::Result<()>;

    /// Takes block `number` off the front of `read`, and shares it.
    fn keep(&self, number: usize, read: &mut Pieces) -> Arc<Block>;

    /// The bytes of block `number`, unless they are damaged.
    fn check(&self, number: usize, block: &Block) -> io::Result<Pieces>;
}

/// Blocks that lie one after the other in a strand.
struct Run {
    file: Arc<dyn BlockFile>,
    /// By the strand's numbers.
    blocks: Range<usize>,
    /// The track's number for the first.
    first: usize,
}

/// Blocks in the order in which they play, numbered from zero.
#[derive(Default)]
pub(crate) struct OpenTrack {
    runs: Vec<Run>,
    /// Each block's due time, and the bytes before it.
    points: Vec<(f64, u64)>,
    bytes: u64,
    /// Until when the blocks play.
    end_s: f64,
    holes: Vec<Range<f64>>,
}

impl OpenTrack {
    pub fn with_capacity(blocks: usize) -> Self {
        Self { points: Vec::with_capacity(blocks), ..Self::default() }
    }

    /// Adds `blocks` of a strand. `due_s` gives the rope time at which one is needed, by its number
    /// in the strand. No block is due before the one that it follows.
    pub fn push(&mut self, file: Arc<dyn BlockFile>, blocks: Range<usize>, due_s: impl Fn(usize) -> f64) {
        let (table, timescale) = (&file.index().blocks, file.index().description.format.timescale);
        match self.runs.last_mut() {
            _ if blocks.is_empty() => return,
            Some(run) if Arc::ptr_eq(&run.file, &file) && run.blocks.end == blocks.start => {
                run.blocks.end = blocks.end;
            }
            _ => self.runs.push(Run { file: file.clone(), blocks: blocks.clone(), first: self.points.len() }),
        }
        for block in blocks {
            let before_s = self.points.last().map(|last| last.0);
            let time_s = due_s(block).max(before_s.unwrap_or(f64::NEG_INFINITY));
            if before_s.is_some() && time_s > self.end_s + HOLE_S_MIN {
                self.holes.push(self.end_s..time_s);
            }
            // Blocks that are due together, as those of a segment are, still play in turn.
            let start_s = if before_s == Some(time_s) { self.end_s } else { time_s };
            let length = RopeTime::from_ticks(table.start_of(block + 1) - table.start_of(block), timescale);
            self.end_s = start_s + length.seconds().max(0.0);
            self.points.push((time_s, self.bytes));
            self.bytes += u64::from(table[block].size_bytes);
        }
    }

    /// The same for a unit of a striped track. It is a run of its own, wherever it lies.
    pub fn push_unit(
        &mut self,
        file: Arc<dyn BlockFile>,
        blocks: Range<usize>,
        due_s: impl Fn(usize) -> f64,
    ) {
        let run = Run { file: file.clone(), blocks: blocks.start..blocks.start, first: self.points.len() };
        self.runs.extend((!blocks.is_empty()).then_some(run));
        self.push(file, blocks, due_s);
    }

    /// What the scheduler needs to know of the units of a track that plays at `bytes_per_s` until `end_s`.
    /// Their holes stay open, since the reader says where it is.
    pub fn schedule_units(&self, bytes_per_s: f64, step_s: f64, end_s: f64) -> Lane {
        let end_s = self.points.last().map_or(end_s, |last| last.0.max(end_s));
        let points = self.points.iter().copied().chain([(end_s, self.bytes)]).collect();
        (Curve::striped(points, self.seam_blocks(), (bytes_per_s, step_s)), self.extents())
    }

    fn extents(&self) -> Arc<Extents> {
        Extents::joined(self.runs.iter().map(|run| (run.file.extents(), run.file.range(run.blocks.clone()))))
            .into()
    }

    /// The strand that holds `block`, and its number there.
    pub fn locate(&self, block: usize) -> (&dyn BlockFile, usize) {
        let run = &self.runs[self.run_of(block)];
        (&*run.file, run.blocks.start + block - run.first)
    }

    /// Its bitrate statistics while it plays.
    pub fn rate(&self) -> RateProfile {
        let (curve, time) = (self.curve(&self.holes), |s| RopeTime::from_seconds(s).unwrap_or_default());
        let blocks =
            (0..curve.count()).map(|block| (time(curve.due_s(block)), curve.bytes(block..block + 1)));
        RateProfile::of_blocks(blocks, time(curve.end_s()))
    }

    /// Its seams while it plays.
    pub fn seams(&self) -> Seams {
        let curve = self.curve(&self.holes);
        Seams::at(self.seam_blocks().map(|block| curve.due_s(block)), curve.end_s() - curve.due_s(0))
    }

    /// What the scheduler needs to know of `tracks`.
    ///
    /// While they all have a hole, the reader is busy elsewhere and may come back at any moment. So
    /// those holes are closed, and the scheduler takes the reader to have paused.
    pub fn schedule(tracks: &[Self]) -> Vec<Lane> {
        let mut busy: Vec<_> = tracks.iter().flat_map(Self::busy).collect();
        busy.sort_by(|a, b| a.start.total_cmp(&b.start));
        let (mut common, mut end_s) = (Vec::new(), busy.first().map_or(0.0, |first| first.end));
        for stretch in busy {
            if stretch.start > end_s {
                common.push(end_s..stretch.start);
            }
            end_s = end_s.max(stretch.end);
        }
        tracks.iter().map(|track| (track.curve(&common), track.extents())).collect()
    }

    /// The strands that `blocks` lie in, each with its own numbers for them.
    pub fn parts(&self, blocks: Range<usize>) -> impl Iterator<Item = (&dyn BlockFile, Range<usize>)> {
        let later = self.runs.get(self.run_of(blocks.start)..).unwrap_or_default();
        later.iter().take_while(move |run| run.first < blocks.end).map(move |run| {
            let number =
                |block: usize| (run.blocks.start + block.saturating_sub(run.first)).min(run.blocks.end);
            (&*run.file, number(blocks.start)..number(blocks.end))
        })
    }

    /// Those of `blocks` that come before the first that is not in memory.
    pub fn cached(&self, blocks: Range<usize>) -> Vec<Arc<Block>> {
        let (mut found, mut wanted) = (Vec::new(), 0);
        for (file, numbers) in self.parts(blocks.clone()).filter(|_| !blocks.is_empty()) {
            wanted += numbers.len();
            file.cache().collect(numbers, &mut found);
            if found.len() < wanted {
                break;
            }
        }
        found
    }

    /// Gets `blocks`, and says how many bytes the disk read. Those at either end may be in memory.
    pub fn fetch(&self, pool: &Pool, blocks: Range<usize>) -> io::Result<(Vec<Arc<Block>>, u64)> {
        let mut found = self.cached(blocks.clone());
        let start = blocks.start + found.len();
        let last: Vec<_> = (start..blocks.end).rev().map_while(|it| self.cached(it..it + 1).pop()).collect();
        let missing = start..blocks.end - last.len();
        let mut read = if missing.is_empty() { Pieces::default() } else { self.read(pool, missing.clone())? };
        let read_bytes = read.size_bytes() as u64;
        found.extend(
            missing.map(|block| self.locate(block)).map(|(file, number)| file.keep(number, &mut read)),
        );
        found.extend(last.into_iter().rev());
        Ok((found, read_bytes))
    }

    /// Runs share pages, or short ones would take far more memory than was booked.
    fn read(&self, pool: &Pool, blocks: Range<usize>) -> io::Result<Pieces> {
        let (mut parts, mut filled) = (Vec::new(), 0);
        for (file, numbers) in self.parts(blocks) {
            let range = file.range(numbers);
            if !range.is_empty() {
                let start = range.start - range.start % ALIGNMENT_BYTES;
                parts.push((file, filled, start..range.end, (range.start - start) as usize));
                filled += (range.end.next_multiple_of(ALIGNMENT_BYTES) - start) as usize;
            }
        }
        let mut pages = pool.take(filled);
        for (file, at, range, _) in &parts {
            let read = file.read_into(&mut pages, *at, range.clone());
            read.map_err(|error| io::Error::new(error.kind(), format!("{file} can't be read: {error}")))?;
        }
        let (mut all, mut wanted, mut passed) = (Pieces::of_pages(pages, 0, filled), Pieces::default(), 0);
        for (_, at, range, skip) in parts {
            all.split_to(at + skip - passed);
            passed = at + (range.end - range.start) as usize;
            wanted.append(all.split_to(passed - at - skip));
        }
        Ok(wanted)
    }

    fn run_of(&self, block: usize) -> usize {
        self.runs.partition_point(|run| run.first <= block).saturating_sub(1)
    }

    fn seam_blocks(&self) -> impl Iterator<Item = usize> {
        self.runs.iter().skip(1).map(|run| run.first)
    }

    /// The stretches between its holes.
    fn busy(&self) -> impl Iterator<Item = Range<f64>> {
        let Self { points, holes, end_s, .. } = self;
        let starts = points.first().map(|first| first.0).into_iter().chain(holes.iter().map(|hole| hole.end));
        starts.zip(holes.iter().map(|hole| hole.start).chain([*end_s])).map(|(start, end)| start..end)
    }

    /// Its curve without the time in `closed`, where it has nothing to play.
    fn curve(&self, closed: &[Range<f64>]) -> Curve {
        let Self { points, holes, end_s, bytes, .. } = self;
        let (mut ahead, mut shift_s, mut first_shift_s) = (closed.iter().peekable(), 0.0, None);
        let close = |&(time_s, offset): &(f64, u64)| {
            while let Some(hole) = ahead.next_if(|hole| hole.end <= time_s) {
                shift_s += hole.end - hole.start;
            }
            first_shift_s.get_or_insert(shift_s);
            (time_s - shift_s, offset)
        };
        let points = points.iter().chain([&(*end_s, *bytes)]).map(close).collect();
        let holes_s: f64 = holes.iter().map(|hole| hole.end - hole.start).sum();
        Curve::pieced(points, self.seam_blocks(), holes_s - (shift_s - first_shift_s.unwrap_or(0.0)))
    }
}
