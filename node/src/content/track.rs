//! What is read of one track: blocks of strands in playing order, and when each is needed.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_api::Problem;
use ropewalk_media::cmaf::Stream;
use ropewalk_media::mp4::Lane;
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::{Medium, RateProfile, RopeTime, StrandId, TrackId};

use crate::memory::pool::Pieces;
use crate::replica::choice::no_replica;
use crate::replica::part::Part;
use crate::replica::reader::ReplicaReader;

/// Its blocks have the numbers of the lane that it was made from.
pub(crate) struct TrackPlan {
    pub id: TrackId,
    pub medium: Medium,
    pub runs: Vec<Run>,
    pub rate: RateProfile,
    /// When each block is needed, from its first on. It never decreases.
    due_s: Vec<f64>,
    pub end_s: f64,
}

/// Neighbouring blocks of one strand.
#[derive(Clone)]
pub(crate) struct Run {
    pub strand: Arc<StrandIndex>,
    pub blocks: Range<usize>,
    /// The lane's number for the first of them.
    pub first: usize,
}

impl Run {
    pub fn id(&self) -> StrandId {
        self.strand.description.id
    }

    /// The lane's numbers for its blocks.
    pub fn numbers(&self) -> Range<usize> {
        self.first..self.first + self.blocks.len()
    }
}

/// The rate of `runs` played one after the other. `info` is that of the first one's strand.
pub(crate) fn rate_of(runs: &[&Run], info: Option<&StrandInfo>) -> RateProfile {
    if let ([run], Some(info)) = (runs, info)
        && run.blocks.len() == run.strand.blocks.len()
    {
        return info.rate.clone();
    }
    let (mut blocks, mut clock) = (Vec::new(), RopeTime::ZERO);
    for run in runs {
        let (table, timescale) = (&run.strand.blocks, run.strand.description.format.timescale);
        let into_run =
            |block| RopeTime::from_ticks(table.start_of(block) - table.start_of(run.blocks.start), timescale);
        let sized = |block: usize| (clock + into_run(block), u64::from(table[block].size_bytes));
        blocks.extend(run.blocks.clone().map(sized));
        clock = clock + into_run(run.blocks.end);
    }
    RateProfile::of_blocks(blocks, clock)
}

impl TrackPlan {
    /// A track of an MP4.
    pub fn of_lane<'a>(lane: &Lane, info: impl Fn(StrandId) -> Option<&'a StrandInfo>) -> Self {
        Self::new(lane, (0..lane.block_count()).map(|block| lane.time_of(block).seconds()).collect(), info)
    }

    /// A player can't use half a segment, so all its blocks are needed at its start.
    pub fn of_stream<'a>(stream: &Stream, info: impl Fn(StrandId) -> Option<&'a StrandInfo>) -> Self {
        let (mut due_s, mut end_s) = (Vec::with_capacity(stream.lane.block_count()), 0.0);
        for segment in (0..stream.segment_count()).filter_map(|number| stream.segment(number)) {
            if !segment.blocks.is_empty() {
                due_s.resize(segment.blocks.end.max(due_s.len()), segment.time.start.seconds());
            }
            end_s = segment.time.end.seconds();
        }
        due_s.resize(stream.lane.block_count(), end_s);
        Self::new(&stream.lane, due_s, info)
    }

    fn new<'a>(lane: &Lane, due_s: Vec<f64>, info: impl Fn(StrandId) -> Option<&'a StrandInfo>) -> Self {
        let runs: Vec<_> = (lane.runs().iter().filter(|run| !run.blocks.is_empty()))
            .map(|run| Run { strand: run.strand.clone(), blocks: run.blocks.clone(), first: run.first })
            .collect();
        let rate = rate_of(&Vec::from_iter(&runs), runs.first().and_then(|run| info(run.id())));
        Self { id: lane.track, medium: lane.medium(), runs, rate, due_s, end_s: lane.duration().seconds() }
    }

    /// Just `blocks`, which are among its own, so that nothing beyond them is read.
    pub fn cut(&self, blocks: Range<usize>) -> Self {
        let part = |run: &Run| {
            let (from, to) = (run.first.max(blocks.start), run.numbers().end.min(blocks.end));
            let start = run.blocks.start + (from - run.first);
            Run { strand: run.strand.clone(), blocks: start..start + (to - from), first: from }
        };
        let later = &self.runs[self.runs.partition_point(|run| run.numbers().end <= blocks.start)..];
        let runs = later.iter().take_while(|run| run.first < blocks.end).map(part).collect();
        let due_s = blocks.clone().map(|block| self.due_s(block)).collect();
        Self { runs, due_s, rate: self.rate.clone(), ..*self }
    }

    pub fn blocks(&self) -> Range<usize> {
        let first = self.runs.first().map_or(0, |run| run.first);
        first..first + self.due_s.len()
    }

    /// When `block` is needed: never, for one past the last.
    pub fn due_s(&self, block: usize) -> f64 {
        self.due_s.get(block.saturating_sub(self.blocks().start)).copied().unwrap_or(f64::INFINITY)
    }

    /// How much playing time usually falls due at one moment: a block, or a segment.
    pub fn step_s(&self) -> f64 {
        let steps = self.due_s.chunk_by(|one, next| one == next).count();
        let span_s = self.due_s.last().zip(self.due_s.first()).map_or(0.0, |(last, first)| last - first);
        if steps > 1 { span_s / (steps - 1) as f64 } else { 1.0 }
    }

    /// The first block that is not needed before `time_s`.
    pub fn block_from(&self, time_s: f64) -> usize {
        self.blocks().start + self.due_s.partition_point(|&due_s| due_s < time_s)
    }

    /// The strand of `block`, and its number there.
    pub fn locate(&self, block: usize) -> Option<(&Arc<StrandIndex>, usize)> {
        let run = self.runs.get(self.runs.partition_point(|run| run.numbers().end <= block))?;
        Some((&run.strand, run.blocks.start + block.checked_sub(run.first)?))
    }

    /// One block by itself, with no reservation, from any replica that has it intact.
    pub async fn read_block(&self, replicas: &ReplicaReader, block: usize) -> Result<Pieces, Problem> {
        let (strand, number) = self.locate(block).ok_or_else(no_replica)?;
        replicas.read_by_offset(strand, &Part::Blocks(number..number + 1)).await
    }

    /// Whether it has the same `blocks` as `other`, which may be from a later state of a recording.
    pub fn agrees(&self, other: &Self, mut blocks: Range<usize>) -> bool {
        let place = |track: &Self, block| track.locate(block).map(|it| (it.0.description.id, it.1));
        self.id == other.id && blocks.all(|block| place(self, block) == place(other, block))
    }
}
