//! Which replica of each strand to read, and which not to.

mod shards;

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::{Holder, Playable, StoredStrand};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, StrandId};

use self::shards::Shards;
pub(crate) use self::shards::Stripes;
use super::part;
use super::source::Replica;
use crate::memory::pool::Pieces;
use crate::store::Disk;
use crate::store::disks::Disks;
use crate::store::strand::StrandFile;

/// How long a disk that has failed a session is not tried again unless a response needs it.
pub(crate) const SHUNNED: Duration = Duration::from_secs(30);

pub(crate) struct ReplicaChoice {
    disks: Arc<Disks>,
    /// Spreads readers evenly over other nodes.
    seed: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    replicas: HashMap<StrandId, Vec<DiskId>>,
    holders: HashMap<DiskId, Holder>,
    /// The disks that it was sent to or has used, to which it keeps.
    preferred: Vec<DiskId>,
    /// When each disk last failed it, and how often it has.
    failures: HashMap<DiskId, (Instant, u32)>,
    striped: HashMap<StrandId, Shards>,
    /// Whether it may use only this node's disks.
    confined: bool,
    /// Whether its viewer begins elsewhere than at the start, and has no use for the first blocks.
    is_mid_play: bool,
    /// Kept open, so that the next use reads no index.
    files: HashMap<(DiskId, StrandId), Arc<StrandFile>>,
}

/// A replica, and the strands to read from it.
pub(crate) type Route = (Replica, Vec<StrandId>);

/// A strand that has to come from some disk other than those tried.
#[derive(Debug, Clone)]
pub(crate) struct Exclusion {
    pub strand: StrandId,
    pub tried: Vec<DiskId>,
}

pub(crate) fn no_replica() -> Problem {
    ProblemKind::Unavailable
        .because("a part of the title is on no disk that can be read; see `ropewalk status`")
}

impl ReplicaChoice {
    pub(super) fn new(disks: Arc<Disks>) -> Self {
        Self { disks, seed: fastrand::u64(..), state: Mutex::default() }
    }

    /// Takes note of where replicas are now. Strands that the version no longer has stay as they were.
    pub fn learn(&self, playable: &Playable) {
        self.learn_strands(playable.strands.iter(), &playable.holders);
    }

    pub(super) fn learn_strands<'a>(
        &self,
        strands: impl Iterator<Item = &'a StoredStrand> + Clone,
        holders: &[Holder],
    ) {
        let mut state = self.state.lock();
        state.replicas.extend(strands.clone().map(|strand| (strand.info.id, strand.disks.clone())));
        state.holders.extend(holders.iter().map(|holder| (holder.disk, holder.clone())));
        state.learn_shards(strands);
    }

    /// Adds a replica, to be tried after those that were added before it.
    pub fn add(&self, strand: StrandId, holder: Holder) {
        self.prefer([holder.disk]);
        let mut state = self.state.lock();
        state.replicas.entry(strand).or_default().push(holder.disk);
        state.holders.insert(holder.disk, holder);
    }

    pub(super) fn keep_only(&self, is_used: impl Fn(StrandId) -> bool) {
        let mut state = self.state.lock();
        state.striped.retain(|&strand, _| is_used(strand));
        let shards: Vec<_> = state.striped.values().flat_map(Shards::ids).collect();
        let is_used = |strand| is_used(strand) || shards.contains(&strand);
        state.replicas.retain(|&strand, _| is_used(strand));
        state.files.retain(|&(_, strand), _| is_used(strand));
    }

    pub fn skip_openings(&self) {
        self.state.lock().is_mid_play = true;
    }

    pub fn prefer(&self, disks: impl IntoIterator<Item = DiskId>) {
        let mut state = self.state.lock();
        for disk in disks {
            if !state.preferred.contains(&disk) {
                state.preferred.push(disk);
            }
        }
    }

    /// Makes the choices that `other` would.
    pub fn imitate(&self, other: &Self) {
        let theirs = other.state.lock();
        let (preferred, failures) = (theirs.preferred.clone(), theirs.failures.clone());
        drop(theirs);
        let mut state = self.state.lock();
        (state.preferred, state.failures) = (preferred, failures);
    }

    pub fn confine(&self, confined: bool) {
        self.state.lock().confined = confined;
    }

    pub fn note_failure(&self, disk: DiskId) {
        let mut state = self.state.lock();
        // One failure is met by several reads.
        let count = state.failures.get(&disk).map_or(1, |it| it.1 + u32::from(it.0.elapsed() >= SHUNNED));
        state.failures.insert(disk, (Instant::now(), count));
        state.files.retain(|key, _| key.0 != disk);
    }

    /// The disks that have failed it within `time`.
    pub fn failed_within(&self, time: Duration) -> Vec<DiskId> {
        self.state.lock().failures.iter().filter(|it| it.1.0.elapsed() < time).map(|it| *it.0).collect()
    }

    pub fn has_other_nodes(&self) -> bool {
        self.state.lock().holders.values().any(|holder| holder.node != self.disks.node)
    }

    /// Whether `strand` can do without any one disk.
    pub(super) fn has_several(&self, strand: StrandId) -> bool {
        self.has_stripes(strand)
            || self.state.lock().replicas.get(&strand).is_some_and(|disks| disks.len() > 1)
    }

    /// The replica to read each of `strands` from. One order of disks serves for all, which keeps
    /// them together: first the disk that failed least recently, and among equals this node's.
    /// A strand that is read from stripes gives way to its shards.
    pub fn route(&self, strands: &[StrandId]) -> Result<Vec<Route>, Problem> {
        let mut files = Vec::new();
        for &strand in strands {
            match self.stripes(strand, &[])? {
                Some(stripes) => files.extend(stripes.shards.iter().flatten().map(|shard| shard.1.id)),
                None => files.push(strand),
            }
        }
        files.sort();
        self.route_avoiding(&files, |_, _| false)
    }

    pub fn route_avoiding(
        &self,
        strands: &[StrandId],
        is_excluded: impl Fn(DiskId, StrandId) -> bool,
    ) -> Result<Vec<Route>, Problem> {
        let state = self.state.lock();
        let (mut ranked, mut fault) = (Vec::new(), None);
        for (&id, holder) in &state.holders {
            let (replica, troubled, merit) = match self.disks.get(id) {
                Ok(disk) => {
                    let troubled = disk.trouble().is_some();
                    (Replica::Here(disk), troubled, None)
                }
                Err(problem) if holder.node == self.disks.node => {
                    fault = Some(problem);
                    continue;
                }
                Err(_) if state.confined => continue,
                Err(_) => {
                    let mut hasher = DefaultHasher::new();
                    (self.seed, id).hash(&mut hasher);
                    (Replica::Away(holder.clone()), false, Some(hasher.finish()))
                }
            };
            let place = state.preferred.iter().position(|&disk| disk == id).unwrap_or(usize::MAX);
            let spread = u128::from_le_bytes(id.to_bytes()) ^ u128::from(self.seed);
            ranked.push((
                (troubled, state.failures.get(&id).map(|it| it.0), place, merit, spread as u64),
                replica,
            ));
        }
        ranked.sort_by_key(|it| it.0);
        let mut routes = BTreeMap::<usize, Vec<StrandId>>::new();
        for &strand in strands {
            let disks = state.replicas.get(&strand).map_or(&[][..], Vec::as_slice);
            let best = ranked
                .iter()
                .position(|it| disks.contains(&it.1.disk()) && !is_excluded(it.1.disk(), strand));
            routes
                .entry(best.ok_or_else(|| fault.clone().unwrap_or_else(no_replica))?)
                .or_default()
                .push(strand);
        }
        Ok(routes.into_iter().map(|(rank, strands)| (ranked[rank].1.clone(), strands)).collect())
    }

    /// Opens strands of one of this node's disks, and keeps them open.
    pub async fn open(
        &self,
        disk: &Arc<Disk>,
        strands: &[StrandInfo],
        early: &[StrandId],
    ) -> Result<Vec<Arc<StrandFile>>, Problem> {
        let early = if self.state.lock().is_mid_play { &[] } else { early };
        let files = part::open(disk, strands, early).await?;
        let named = files.iter().map(|file| ((disk.directory.id, file.index.description.id), file.clone()));
        self.state.lock().files.extend(named);
        Ok(files)
    }

    /// A block of a strand that it has open, if that is in memory.
    pub fn find(&self, strand: StrandId, number: usize) -> Option<Pieces> {
        let state = self.state.lock();
        let file = state.preferred.iter().find_map(|&disk| state.files.get(&(disk, strand)))?.clone();
        drop(state);
        file.find(number)
    }
}
