//! Where a session finds its strands: which replica of each to read, here or on another node, and
//! which to turn to when one fails.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use ropewalk_api::internal::{CatalogApi, Holder, Playable};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::{DiskId, RopeId, StrandId};

use super::parts::{self, Part};
use crate::content::plan::Title;
use crate::memory::pool::Pieces;
use crate::prefetch::remote;
use crate::session::Sessions;
use crate::store::Disk;
use crate::store::disks::Disks;
use crate::store::strand::StrandFile;

/// With no coordinator to answer in this time, a session goes by what it knows.
pub(crate) const CATALOG_PATIENCE: Duration = Duration::from_millis(500);
/// How many choices of replicas one read tries.
const ATTEMPTS_MAX: usize = 32;

pub(crate) struct Shelf {
    disks: Arc<Disks>,
    pub peer: Peer,
    catalog: Arc<dyn CatalogApi>,
    version: (RopeId, u64),
    /// Spreads sessions evenly over other nodes.
    seed: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    replicas: HashMap<StrandId, Vec<DiskId>>,
    holders: HashMap<DiskId, Holder>,
    /// The disks that it was sent to or has used, to which it keeps.
    preferred: Vec<DiskId>,
    /// When each disk last failed it.
    failures: HashMap<DiskId, Instant>,
    /// Whether it may use only this node's disks.
    confined: bool,
    indexes: HashMap<StrandId, Arc<StrandIndex>>,
    /// Kept open, so that the next use reads no index.
    files: HashMap<(DiskId, StrandId), Arc<StrandFile>>,
}

#[derive(Clone)]
pub(crate) enum Replica {
    Here(Arc<Disk>),
    Away(Holder),
}

/// A strand that has to come from some disk other than those tried.
#[derive(Debug, Clone)]
pub(crate) struct Detour {
    pub strand: StrandId,
    pub tried: Vec<DiskId>,
}

impl Replica {
    pub fn disk(&self) -> DiskId {
        match self {
            Self::Here(disk) => disk.directory.id,
            Self::Away(holder) => holder.disk,
        }
    }
}

pub(crate) fn no_replica() -> Problem {
    ProblemKind::Unavailable
        .because("a part of the rope is on no disk that can be read; see `ropewalk status`")
}

impl Shelf {
    pub fn new(sessions: &Sessions, playable: &Playable) -> Self {
        let shelf = Self {
            disks: sessions.disks.clone(),
            peer: sessions.peer.clone(),
            catalog: sessions.catalog.clone(),
            version: (playable.rope, playable.version),
            seed: fastrand::u64(..),
            state: Mutex::default(),
        };
        shelf.learn(playable);
        shelf
    }

    /// Takes note of where replicas are now. Strands that the version no longer has stay as they were.
    pub fn learn(&self, playable: &Playable) {
        let mut state = self.state.lock();
        state.replicas.extend(playable.strands.iter().map(|strand| (strand.info.id, strand.disks.clone())));
        state.holders.extend(playable.holders.iter().map(|holder| (holder.disk, holder.clone())));
    }

    /// Lets go of every strand but those that `titles` have.
    pub fn keep_only(&self, titles: &[Arc<Title>]) {
        let used = |strand: StrandId| titles.iter().any(|title| title.info(strand).is_some());
        let mut state = self.state.lock();
        state.replicas.retain(|&strand, _| used(strand));
        state.indexes.retain(|&strand, _| used(strand));
        state.files.retain(|&(_, strand), _| used(strand));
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
        state.failures.insert(disk, Instant::now());
        state.files.retain(|key, _| key.0 != disk);
    }

    /// The disks that have failed it within `time`.
    pub fn failed_within(&self, time: Duration) -> Vec<DiskId> {
        self.state.lock().failures.iter().filter(|it| it.1.elapsed() < time).map(|it| *it.0).collect()
    }

    pub fn has_other_nodes(&self) -> bool {
        self.state.lock().holders.values().any(|holder| holder.node != self.disks.node)
    }

    /// The replica to read each of `strands` from. One order of disks serves for all, which keeps
    /// them together: first the disk that failed least recently, and among equals this node's.
    pub fn route(&self, strands: &[StrandId]) -> Result<Vec<(Replica, Vec<StrandId>)>, Problem> {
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
            ranked.push(((troubled, state.failures.get(&id).copied(), place, merit, spread as u64), replica));
        }
        ranked.sort_by_key(|it| it.0);
        let mut routes = BTreeMap::<usize, Vec<StrandId>>::new();
        for &strand in strands {
            let disks = state.replicas.get(&strand).map_or(&[][..], Vec::as_slice);
            let best = ranked.iter().position(|it| disks.contains(&it.1.disk()));
            routes
                .entry(best.ok_or_else(|| fault.clone().unwrap_or_else(no_replica))?)
                .or_default()
                .push(strand);
        }
        Ok(routes.into_iter().map(|(rank, strands)| (ranked[rank].1.clone(), strands)).collect())
    }

    pub fn has_way(&self, detour: &Detour) -> bool {
        self.route(&[detour.strand]).is_ok_and(|routes| !detour.tried.contains(&routes[0].0.disk()))
    }

    /// Does `work` on each disk that some of `strands` are to be read from, and again on other
    /// replicas for as long as that fails and there are any.
    pub async fn across<T, Work: Future<Output = Result<T, Problem>>>(
        &self,
        strands: &[StrandId],
        detour: Option<&Detour>,
        work: impl Fn(Replica, Vec<StrandId>) -> Work,
    ) -> Result<Vec<T>, Problem> {
        let (mut failed, mut failure, mut refreshed) = (Vec::new(), None, false);
        while failed.len() < ATTEMPTS_MAX {
            let routes = self.route(strands).and_then(|routes| {
                let repeats = routes.iter().any(|it| failed.contains(&(it.0.disk(), it.1.len())));
                if repeats || detour.is_some_and(|it| !self.has_way(it)) {
                    Err(no_replica())
                } else {
                    Ok(routes)
                }
            });
            let routes = match routes {
                Ok(routes) => routes,
                Err(problem) if refreshed => return Err(failure.unwrap_or(problem)),
                Err(_) => {
                    // Repair may have made replicas since the session was opened.
                    refreshed = true;
                    let asking = self.catalog.playable(self.version.0, self.version.1);
                    if let Ok(Ok(playable)) = tokio::time::timeout(CATALOG_PATIENCE, asking).await {
                        self.learn(&playable);
                    }
                    continue;
                }
            };
            let (disks, mut attempts) = (Vec::from_iter(routes.iter().map(|it| it.0.disk())), Vec::new());
            for (replica, strands) in routes {
                let (mark, strand) = ((replica.disk(), strands.len()), strands[0]);
                let attempt = self.unless_overdue(replica.clone(), strand, work(replica, strands));
                attempts.push(async move { attempt.await.map_err(|problem| (mark, problem)) });
            }
            match try_join_all(attempts).await {
                Ok(done) => {
                    self.prefer(disks);
                    return Ok(done);
                }
                Err((mark, problem)) => {
                    self.note_failure(mark.0);
                    failed.push(mark);
                    failure = Some(problem);
                }
            }
        }
        Err(failure.unwrap_or_else(no_replica))
    }

    /// Gives `work` up as soon as its disk is in trouble, or, if that has the only replica of
    /// `strand`, once it has a fault.
    pub async fn unless_overdue<T>(
        &self,
        replica: Replica,
        strand: StrandId,
        work: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        let Replica::Here(disk) = replica else { return work.await };
        let alone = self.state.lock().replicas.get(&strand).is_none_or(|disks| disks.len() < 2);
        tokio::select! {
            biased;
            cause = disk.until(if alone { Disk::fault } else { Disk::trouble }) => {
                Err(ProblemKind::Unavailable.because(cause))
            }
            done = work => done,
        }
    }

    /// Opens strands of one of this node's disks, and keeps them open.
    pub async fn open(
        &self,
        disk: &Arc<Disk>,
        strands: &[StrandInfo],
        early: &[StrandId],
    ) -> Result<Vec<Arc<StrandFile>>, Problem> {
        let files = parts::open(disk, strands, early).await?;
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

    pub async fn indexes(
        &self,
        title: &Title,
        strands: &[StrandId],
    ) -> Result<Vec<Arc<StrandIndex>>, Problem> {
        let (mut known, mut missing) = (Vec::new(), Vec::new());
        for strand in strands {
            match self.state.lock().indexes.get(strand) {
                Some(index) => known.push(index.clone()),
                None => missing.push(*strand),
            }
        }
        let early = title.early_strands();
        let read =
            self.across(&missing, None, |replica, ids| self.indexes_on(replica, title.infos(&ids), &early));
        let read = read.await?.concat();
        self.state.lock().indexes.extend(read.iter().map(|index| (index.description.id, index.clone())));
        Ok([known, read].concat())
    }

    pub async fn indexes_on(
        &self,
        replica: Replica,
        strands: Vec<StrandInfo>,
        early: &[StrandId],
    ) -> Result<Vec<Arc<StrandIndex>>, Problem> {
        let holder = match replica {
            Replica::Here(disk) => {
                return Ok(self
                    .open(&disk, &strands, early)
                    .await?
                    .iter()
                    .map(|it| it.index.clone())
                    .collect());
            }
            Replica::Away(holder) => holder,
        };
        let read =
            remote::read_parts(&self.peer, &holder, &strands, &vec![Part::Index; strands.len()]).await?;
        let decode = |(bytes, info): (&Bytes, &StrandInfo)| {
            let index = StrandIndex::decode(bytes).ok().filter(|index| index.description.id == info.id);
            index.map(Arc::new).ok_or_else(|| remote::garbled(&holder))
        };
        read.iter().zip(&strands).map(decode).collect()
    }

    /// One part of each strand, checked, in the order asked for.
    pub async fn read(&self, wanted: &[(&StrandInfo, &StrandIndex, Part)]) -> Result<Vec<Bytes>, Problem> {
        let mut strands: Vec<_> = wanted.iter().map(|it| it.0.id).collect();
        strands.sort();
        strands.dedup();
        let read = self.across(&strands, None, |replica, ids| self.read_on(replica, ids, wanted)).await?;
        let mut all: Vec<_> = read.into_iter().flatten().collect();
        all.sort_by_key(|it| it.0);
        Ok(all.into_iter().map(|it| it.1).collect())
    }

    /// Those of `wanted` that are of the strands `ids`, which are in order, each with its place.
    async fn read_on(
        &self,
        replica: Replica,
        ids: Vec<StrandId>,
        wanted: &[(&StrandInfo, &StrandIndex, Part)],
    ) -> Result<Vec<(usize, Bytes)>, Problem> {
        let places: Vec<_> =
            (0..wanted.len()).filter(|&it| ids.binary_search(&wanted[it].0.id).is_ok()).collect();
        let (strands, parts): (Vec<_>, Vec<_>) =
            places.iter().map(|&it| (wanted[it].0.clone(), wanted[it].2.clone())).unzip();
        let read = match replica {
            Replica::Here(disk) => {
                parts::read(&disk, &self.open(&disk, &strands, &[]).await?, &parts).await?
            }
            Replica::Away(holder) => {
                let read = remote::read_parts(&self.peer, &holder, &strands, &parts).await?;
                let intact =
                    |(&it, bytes): (&usize, &Bytes)| wanted[it].2.is_intact(&wanted[it].1.blocks, bytes);
                if !places.iter().zip(&read).all(intact) {
                    return Err(remote::garbled(&holder));
                }
                read
            }
        };
        Ok(places.into_iter().zip(read).collect())
    }

    pub async fn read_one(&self, title: &Title, strand: &StrandIndex, part: Part) -> Result<Bytes, Problem> {
        let info = title.info(strand.description.id).ok_or_else(no_replica)?;
        self.read(&[(info, strand, part)]).await?.pop().ok_or_else(no_replica)
    }
}
