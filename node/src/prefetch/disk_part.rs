//! What one disk reads of a prefetch. Working that out takes a pass over every block, so it is remembered
//! for other viewers of the same content.

use std::collections::HashMap;
use std::ops::Range;
use std::ptr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_rope::{DiskId, StrandId};

use super::disk_plan::{DiskPlan, DiskTrack, ServiceTerms};
use super::local::{LocalStream, StreamStatus};
use super::remote::RemoteStream;
use crate::content::plan::ContentPlan;
use crate::content::track::{self, Run, TrackPlan};
use crate::device::plan::OpenPlan;
use crate::memory::pool::Pieces;
use crate::replica::choice::Route;
use crate::replica::reader::ReplicaReader;
use crate::replica::source::Replica;
use crate::store::strand::StrandFile;

/// How many ways to read one plan are remembered: by rendition, delivery, disk and terms.
const REMEMBERED_MAX: usize = 32;

pub(crate) struct DiskPart {
    pub stream: DiskStream,
    /// One for each track that the disk has any of, in the order of the stream's tracks.
    pub portions: Arc<[Portion]>,
    /// Whether those tracks are striped. A disk may have a part of each kind.
    pub is_striped: bool,
}

pub(crate) enum DiskStream {
    Local(Arc<LocalStream>),
    Remote(Box<RemoteStream>),
}

/// The blocks of a track that lie on one disk, where they are numbered from zero.
pub(crate) struct Portion {
    pub track: usize,
    pub spans: Vec<Span>,
}

/// Blocks of a track, and those of a stream that are read for them.
pub(crate) struct Span {
    pub blocks: Range<usize>,
    pub read: Range<usize>,
    /// Whether some of the track's blocks are rebuilt from them. If not, they are the very same.
    pub is_source: bool,
}

/// For each content plan, by its address: the parts that were opened on this node's disks, the latest last.
#[derive(Default)]
pub(crate) struct KnownParts(Mutex<HashMap<usize, Vec<Remembered>>>);

struct Remembered {
    tracks: Vec<Weak<TrackPlan>>,
    terms: ServiceTerms,
    portions: Arc<[Portion]>,
    opened: Arc<OpenPlan>,
}

impl KnownParts {
    fn find(
        &self,
        plan: &ContentPlan,
        tracks: &[Arc<TrackPlan>],
        terms: ServiceTerms,
        files: &[Arc<StrandFile>],
    ) -> Option<(Arc<[Portion]>, Arc<OpenPlan>)> {
        let fits = |it: &&Remembered| {
            it.tracks.iter().map(Weak::as_ptr).eq(tracks.iter().map(Arc::as_ptr))
                && it.terms == terms
                && it.opened.reads(files)
        };
        self.0
            .lock()
            .get(&ptr::from_ref(plan).addr())?
            .iter()
            .rfind(fits)
            .map(|it| (it.portions.clone(), it.opened.clone()))
    }

    fn remember(&self, plan: &ContentPlan, part: Remembered) {
        let mut known = self.0.lock();
        let parts = known.entry(ptr::from_ref(plan).addr()).or_default();
        parts.retain(Remembered::is_current);
        if parts.len() == REMEMBERED_MAX {
            parts.remove(0);
        }
        parts.push(part);
    }

    /// Forgets what no plan needs any more, which closes its strands.
    pub fn sweep(&self) {
        // Dropped outside the lock.
        let mut ended = Vec::new();
        self.0.lock().retain(|_, parts| {
            ended.extend(parts.extract_if(.., |part| !part.is_current()));
            !parts.is_empty()
        });
    }
}

impl Remembered {
    fn is_current(&self) -> bool {
        self.tracks.iter().all(|track| track.strong_count() > 0)
    }
}

impl Portion {
    /// How many of its blocks come before those for `block` of the track, and whether it has any for that.
    pub fn count_before(&self, block: usize) -> (usize, bool) {
        match self.spans[..self.spans.partition_point(|span| span.blocks.start <= block)].last() {
            None => (0, false),
            Some(span) if block >= span.blocks.end => (span.read.end, false),
            Some(span) if span.is_source => (span.read.start, true),
            Some(span) => (span.read.start + block - span.blocks.start, true),
        }
    }

    /// The track's first block that needs block `number` of the stream, or `None` past the last.
    pub fn block(&self, number: usize) -> Option<usize> {
        let span = self.spans.get(self.spans.partition_point(|span| span.read.end <= number))?;
        Some(span.blocks.start + if span.is_source { 0 } else { number - span.read.start })
    }
}

/// What the disk that has `strands` is to read of `tracks`.
fn plan_disk(
    plan: &ContentPlan,
    tracks: &[Arc<TrackPlan>],
    terms: ServiceTerms,
    strands: &[StrandId],
) -> (DiskPlan, Arc<[Portion]>) {
    let places: HashMap<_, _> = strands.iter().enumerate().map(|(place, &id)| (id, place)).collect();
    let mut disk_plan = DiskPlan {
        terms,
        strands: plan.infos(strands),
        early: plan.early_strands(),
        tracks: Vec::new(),
        is_secondary: false,
        outlines: Vec::new(),
    };
    let mut portions = Vec::new();
    for (number, track) in tracks.iter().enumerate() {
        let runs: Vec<&Run> = track.runs.iter().filter(|run| places.contains_key(&run.id())).collect();
        let Some(first) = runs.first() else { continue };
        let whole = runs.len() == track.runs.len();
        let rate = if whole { track.rate.clone() } else { track::rate_of(&runs, plan.info(first.id())) };
        let (mut own, mut spans) =
            (DiskTrack { rate, runs: Vec::new(), due_s: Vec::new(), striped: None }, Vec::new());
        for run in runs {
            let read = own.due_s.len()..own.due_s.len() + run.blocks.len();
            spans.push(Span { blocks: run.numbers(), read, is_source: false });
            own.runs.push((places[&run.id()], run.blocks.clone()));
            own.due_s.extend(run.numbers().map(|block| track.due_s(block)));
        }
        disk_plan.tracks.push(own);
        portions.push(Portion { track: number, spans });
    }
    (disk_plan, portions.into())
}

impl DiskPart {
    pub async fn open(
        (replicas, known): (&ReplicaReader, &KnownParts),
        (plan, tracks, terms): (&ContentPlan, &[Arc<TrackPlan>], ServiceTerms),
        (replica, strands): Route,
        is_secondary: bool,
    ) -> Result<Self, Problem> {
        let disk = match replica {
            Replica::Here(disk) => disk,
            Replica::Away(holder) => {
                let (disk_plan, portions) = plan_disk(plan, tracks, terms, &strands);
                let disk_plan = DiskPlan { is_secondary, ..disk_plan };
                let remote = Box::pin(RemoteStream::open(&replicas.peer, holder, disk_plan)).await?;
                return Ok(Self { stream: DiskStream::Remote(remote.into()), portions, is_striped: false });
            }
        };
        let files = replicas.choice.open(&disk, &plan.infos(&strands), &plan.early_strands()).await?;
        let (portions, opened) = match known.find(plan, tracks, terms, &files) {
            Some(known) => known,
            None => {
                let (disk_plan, portions) = plan_disk(plan, tracks, terms, &strands);
                let (opened, tracks) =
                    (disk_plan.open(&disk, files)?, tracks.iter().map(Arc::downgrade).collect());
                known.remember(
                    plan,
                    Remembered { tracks, terms, portions: portions.clone(), opened: opened.clone() },
                );
                (portions, opened)
            }
        };
        let stream = DiskStream::Local(LocalStream::new(disk, opened, is_secondary).into());
        Ok(Self { stream, portions, is_striped: false })
    }

    /// Block `number` of one of its stream's tracks. One from another node is checked against `expected`,
    /// its size and its checksum.
    pub async fn block(
        &self,
        turn: u64,
        (track, number): (usize, usize),
        expected: (u64, Option<u32>),
    ) -> Result<Pieces, Problem> {
        match &self.stream {
            DiskStream::Local(local) => local.block(turn, track, number).await,
            DiskStream::Remote(remote) => {
                Ok(Box::pin(remote.block(turn, track, number, expected)).await?.into())
            }
        }
    }

    pub fn disk(&self) -> DiskId {
        match &self.stream {
            DiskStream::Local(local) => local.disk.directory.id,
            DiskStream::Remote(remote) => remote.holder.disk,
        }
    }

    pub fn status(&self) -> StreamStatus {
        match &self.stream {
            DiskStream::Local(local) => local.status(),
            DiskStream::Remote(remote) => remote.status().stream,
        }
    }

    pub fn is_troubled(&self) -> bool {
        match &self.stream {
            DiskStream::Local(local) => local.is_troubled(),
            DiskStream::Remote(remote) => remote.status().troubled,
        }
    }

    /// For each track, the first of its blocks here that is neither sent nor in memory.
    pub fn unread(&self, gets: &[usize]) -> Vec<(usize, usize)> {
        let puts = match &self.stream {
            DiskStream::Local(local) => local.put_points(),
            // Another node says so only of a striped stream, and only while it answers.
            DiskStream::Remote(remote) => remote.status().puts,
        };
        let first = |(number, portion): (usize, &Portion)| {
            let get = portion.count_before(gets[portion.track]).0;
            let block = portion.block(puts.get(number).map_or(get, |&put| put.max(get)))?;
            Some((portion.track, block.max(gets[portion.track])))
        };
        self.portions.iter().enumerate().filter_map(first).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_numbers_its_own_blocks_of_a_course_without_holes() {
        let spans =
            [(2..4, 0..2), (7..8, 2..3)].map(|(blocks, read)| Span { blocks, read, is_source: false });
        let portion = Portion { track: 0, spans: spans.into() };
        let counts: Vec<_> = (0..9).map(|block| portion.count_before(block)).collect();
        assert_eq!(Vec::from_iter(counts.iter().map(|it| it.0)), [0, 0, 0, 1, 2, 2, 2, 2, 3]);
        assert_eq!(Vec::from_iter((0..9).filter(|&block| counts[block].1)), [2, 3, 7]);
        assert_eq!([0, 1, 2, 3].map(|number| portion.block(number)), [Some(2), Some(3), Some(7), None]);
    }
}
