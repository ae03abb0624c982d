//! The strands that an edit works on, and what it asks of the nodes that have them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::sync::Cache;
use ropewalk_api::internal::{
    Derivation, Derive, Derived, Holder, NodeApi, Playable, ProbeStrand, StoredStrand,
};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::edit::{Frames, Probe, Strands};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, Format, Interval, StrandId, Timeline};

use super::Edits;
use crate::catalog::{Rejection, records};
use crate::uploads::{Site, Stored};

/// How many strands are asked about at once.
pub const CALLS_MAX: usize = 16;
/// How long a disk may be out of service before the next replica is asked.
const DISK_PATIENCE: Duration = Duration::from_millis(500);
/// Each answer is a few kilobytes.
const REMEMBERED_MAX: usize = 2048;

/// Answers to probes. Strands never change, so these are dropped only for room.
pub struct Remembered(Cache<(StrandId, i64), Frames>);

impl Default for Remembered {
    fn default() -> Self {
        Self(Cache::new(REMEMBERED_MAX))
    }
}

pub struct EditSources<'a> {
    edits: &'a Edits,
    strands: HashMap<StrandId, StoredStrand>,
    /// Those of each strand that is striped.
    shards: HashMap<StrandId, BTreeMap<StrandId, StoredStrand>>,
    holders: BTreeMap<DiskId, Holder>,
}

impl<'a> EditSources<'a> {
    pub fn new(edits: &'a Edits) -> Self {
        Self { edits, strands: HashMap::new(), shards: HashMap::new(), holders: BTreeMap::new() }
    }

    /// Takes in a version's strands, and leaves its timeline.
    pub fn add(&mut self, playable: &mut Playable) -> Timeline {
        for strand in playable.strands.drain(..) {
            match strand.is_shard() {
                true => self.shards.entry(strand.whole_id()).or_default().insert(strand.info.id, strand),
                false => self.strands.insert(strand.info.id, strand),
            };
        }
        self.holders.extend(playable.holders.drain(..).map(|holder| (holder.disk, holder)));
        std::mem::take(&mut playable.timeline)
    }

    pub fn get(&self, id: StrandId) -> Result<&StoredStrand, Problem> {
        self.strands.get(&id).ok_or_else(|| ProblemKind::Internal.because(format!("strand {id} is missing")))
    }

    /// What the edit algebra knows of them from the catalog.
    pub fn strands(&self) -> Strands {
        let mut strands = Strands::default();
        self.strands.values().for_each(|strand| strands.add(&strand.info));
        strands
    }

    pub fn formats(&self) -> HashMap<StrandId, Format> {
        self.strands.iter().map(|(&id, strand)| (id, strand.info.format.clone())).collect()
    }

    /// About how much of their strands these take.
    pub fn size_bytes<'i>(&self, intervals: impl Iterator<Item = &'i Interval>) -> Result<u64, Problem> {
        let size = |it: &Interval| {
            Ok((self.get(it.strand)?.info.rate.mean_bytes_per_s as f64 * it.duration.seconds()) as u64)
        };
        intervals.map(size).sum()
    }

    pub async fn probe(&self, probes: Vec<Probe>) -> Result<Vec<Frames>, Problem> {
        let remembered = &self.edits.remembered.0;
        let (mut answers, mut open) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for probe in probes {
            match remembered.get(&(probe.strand, probe.at.0)) {
                Some(frames) => answers.push(frames),
                None => open.entry(probe.strand).or_default().push(probe),
            }
        }
        let ask = |(id, probes): (StrandId, Vec<Probe>)| async move {
            let call = |node: Arc<dyn NodeApi>, disk, strand| {
                let request = ProbeStrand { disk, strand, probes: probes.clone() };
                async move { node.probe_strand(request).await }
            };
            let found = self.ask(id, call).await?;
            for (probe, frames) in probes.iter().zip(&found) {
                remembered.insert((id, probe.at.0), frames.clone());
            }
            Ok::<_, Problem>(found)
        };
        let asked: Vec<_> = open.into_iter().map(ask).collect();
        answers.extend(stream::iter(asked).buffered(CALLS_MAX).try_concat().await?);
        Ok(answers)
    }

    /// Asks about a strand at one replica or shard after the other, until one answers.
    pub async fn ask<T, Call: Future<Output = Result<T, Problem>>>(
        &self,
        id: StrandId,
        call: impl Fn(Arc<dyn NodeApi>, DiskId, StrandInfo) -> Call,
    ) -> Result<T, Problem> {
        let mut outcome = Err(unreadable(id));
        let files = self.readable(id)?;
        for (disk, info) in files
            .iter()
            .flat_map(|file| file.disks.iter().map(|&disk| (disk, &file.info)))
            .collect::<Vec<_>>()
        {
            let asking = |node| call(node, disk, info.clone());
            outcome = self.edits.nodes.on_disk(disk, DISK_PATIENCE, asking).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Has new strands made from `intervals`, on the disks of the first, and replicated.
    pub async fn derive(
        &self,
        work: Derivation,
        intervals: &[Interval],
    ) -> Result<(Stored<'a>, Derived), Problem> {
        let mut sources = Vec::new();
        for id in intervals.iter().map(|interval| interval.strand).collect::<BTreeSet<_>>() {
            sources.extend(self.readable(id)?);
        }
        let near = intervals.first().map(|first| self.readable_disks(first.strand)).transpose()?;
        let (work, sources) = (&work, &sources);
        let make = |Site { node, upload, disk, .. }| async move {
            let (work, sources, holders) =
                (work.clone(), sources.clone(), self.holders.values().cloned().collect());
            let derived = node.derive_strands(Derive { upload, disk, work, sources, holders }).await?;
            Ok((derived.strands.clone(), derived))
        };
        self.edits
            .uploads
            .make(Some(self.size_bytes(intervals.iter())?), &near.unwrap_or_default(), make)
            .await
    }

    /// `outcome`, unless it failed because a strand has been gathered away or deleted since it was listed.
    /// That calls for a fresh look at the ropes.
    pub async fn unless_stale<T>(&self, outcome: Result<T, Problem>) -> Result<T, Problem> {
        if outcome
            .as_ref()
            .is_err_and(|it| it.is(ProblemKind::Unavailable) || it.is(ProblemKind::DamagedMedia))
        {
            let ids: Vec<_> = self.strands.keys().copied().collect();
            let found = self.edits.catalog.read(move |view| {
                ids.into_iter()
                    .map(|id| view.get(&records::strand(id)))
                    .collect::<Result<Option<Vec<_>>, _>>()
            });
            found.await?.ok_or(Rejection::Inconsistent)?;
        }
        outcome
    }

    /// The working disks that have a strand, at least one, with those in this process first.
    pub fn readable_disks(&self, id: StrandId) -> Result<Vec<DiskId>, Problem> {
        Ok(self.readable(id)?.into_iter().flat_map(|file| file.disks).collect())
    }

    /// A strand and then its shards, each with those of its disks.
    fn readable(&self, id: StrandId) -> Result<Vec<StoredStrand>, Problem> {
        let (cluster, local) = (self.edits.nodes.view(), self.edits.nodes.local_id());
        let shards = self.shards.get(&id).into_iter().flat_map(BTreeMap::values);
        let mut files: Vec<_> = [self.get(id)?].into_iter().chain(shards).cloned().collect();
        for StoredStrand { disks, .. } in &mut files {
            disks.retain(|&disk| cluster.is_readable(disk));
            disks.sort_by_key(|&disk| cluster.node_of(disk) != local);
        }
        if files.iter().all(|file| file.disks.is_empty()) { Err(unreadable(id)) } else { Ok(files) }
    }
}

fn unreadable(strand: StrandId) -> Problem {
    ProblemKind::Unavailable.because(format!("no working disk has strand {strand}; see `ropewalk status`"))
}
