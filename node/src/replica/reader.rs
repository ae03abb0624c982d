//! Reads each part of a strand from whichever replica has it intact.
//!
//! A viewer's reads go through open strands, many in one call. What no replica gives that way is read by its
//! offset, in ever smaller ranges. That needs only the index, from any replica, so a read fails only where
//! all replicas are bad at the same block. Background work always reads by offset, past every cache.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use ropewalk_api::internal::{CatalogApi, Holder, Playable, StoredStrand};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::{DiskId, RopeId, StrandId};

use super::ReplicaAccess;
use super::calls::{garbled, while_alive};
use super::choice::{Exclusion, ReplicaChoice, no_replica};
use super::part::{self, Part};
use super::source::{Replica, fetch_parts};
use super::striped::Known;
use crate::memory::pool::Pieces;
use crate::store::Disk;
use crate::store::disks::Disks;

/// With no coordinator to answer in this time, a session goes by what it knows.
pub(crate) const CATALOG_PATIENCE: Duration = Duration::from_millis(500);
/// How many failed attempts one read puts up with.
const FAILURES_MAX: usize = 128;
/// The size of a read by offset, where the caller names none.
const STEP_BYTES: u64 = 1 << 20;
/// How many reads of striped strands one call has under way.
const STRIPED_READS_MAX: usize = 8;

pub(crate) struct ReplicaReader {
    pub choice: ReplicaChoice,
    pub peer: Peer,
    /// Present if a viewer waits: the version that is played, and whom to ask for its new replicas.
    viewed: Option<(RopeId, u64, Arc<dyn CatalogApi>)>,
    indexes: Mutex<HashMap<StrandId, Arc<StrandIndex>>>,
    pub(super) striped: Mutex<HashMap<StrandId, Known>>,
}

/// A part of a strand whose index is known.
pub(crate) type Wanted<'a> = (&'a StrandInfo, &'a StrandIndex, Part);

/// What a failed attempt rules out.
#[derive(PartialEq)]
enum Failure {
    /// A disk that does not answer.
    Disk(DiskId),
    /// A disk for so many strands together, from this one on. Any of them may be the bad one.
    Strands(DiskId, StrandId, usize),
}

impl ReplicaReader {
    /// One for someone who waits. It reads in the interactive class, and leaves a disk that is in trouble.
    pub fn for_viewer(access: &ReplicaAccess, playable: &Playable) -> Self {
        let choice = ReplicaChoice::new(access.disks.clone());
        choice.learn(playable);
        let viewed = Some((playable.rope, playable.version, access.catalog.clone()));
        Self {
            choice,
            peer: access.peer.clone(),
            viewed,
            indexes: Mutex::default(),
            striped: Mutex::default(),
        }
    }

    /// One that reads `strand` in the background class, from where `sources` have it or its shards. It tries
    /// their disks in order, and fails if none can be.
    pub fn in_background(
        (disks, peer): (&Arc<Disks>, &Peer),
        strand: StrandId,
        sources: &[StoredStrand],
        holders: &[Holder],
    ) -> Result<Self, Problem> {
        let choice = ReplicaChoice::new(disks.clone());
        let own = sources.iter().filter(|it| it.info.id == strand || it.whole_id() == strand);
        choice.learn_strands(own.clone(), holders);
        choice.prefer(own.flat_map(|it| it.disks.clone()));
        if !choice.has_stripes(strand) {
            choice.route(&[strand])?;
        }
        Ok(Self {
            choice,
            peer: peer.clone(),
            viewed: None,
            indexes: Mutex::default(),
            striped: Mutex::default(),
        })
    }

    /// Lets go of all that it has of other strands.
    pub fn keep_only(&self, is_used: impl Fn(StrandId) -> bool) {
        self.indexes.lock().retain(|&strand, _| is_used(strand));
        self.striped.lock().retain(|&strand, _| is_used(strand));
        self.choice.keep_only(is_used);
    }

    /// Does `work` on each disk that some of `strands` are to be read from, and again on other replicas
    /// for as long as that fails and there are any. `strands` are in order, and so are those that `work` gets.
    ///
    /// It fails as `DamagedMedia` only if every attempt did.
    pub async fn across<T, Work: Future<Output = Result<T, Problem>>>(
        &self,
        strands: &[StrandId],
        exclusion: Option<&Exclusion>,
        work: impl Fn(Replica, Vec<StrandId>) -> Work,
    ) -> Result<Vec<T>, Problem> {
        let (mut groups, mut done) = (Vec::from_iter(Some(strands).filter(|it| !it.is_empty())), Vec::new());
        let (mut failures, mut worst, mut refreshed) = (Vec::new(), None::<Problem>, false);
        while let Some(group) = groups.pop() {
            let routes = self.choice.route_avoiding(group, |disk, strand| {
                exclusion.is_some_and(|it| it.strand == strand && it.tried.contains(&disk))
                    || failures.contains(&Failure::Disk(disk))
                    || failures.contains(&Failure::Strands(disk, strand, 1))
            });
            let has_failed = |(replica, strands): &(Replica, Vec<_>)| {
                failures.contains(&Failure::Strands(replica.disk(), strands[0], strands.len()))
            };
            let routes = match routes {
                Ok(routes) if !routes.iter().any(has_failed) && failures.len() < FAILURES_MAX => routes,
                _ if !std::mem::replace(&mut refreshed, true) => {
                    self.refresh().await;
                    groups.push(group);
                    continue;
                }
                // Each disk may be bad in a different strand.
                Ok(_) if group.len() > 1 && group.iter().any(|&strand| self.choice.has_several(strand)) => {
                    groups.extend(group.chunks(group.len().div_ceil(2)));
                    continue;
                }
                other => return Err(worst.or(other.err()).unwrap_or_else(no_replica)),
            };
            let (disks, mut attempts) = (Vec::from_iter(routes.iter().map(|it| it.0.disk())), Vec::new());
            for (replica, strands) in routes {
                let (disk, first, count) = (replica.disk(), strands[0], strands.len());
                let attempt = self.while_answering(replica.clone(), first, work(replica, strands));
                attempts.push(async move {
                    let answer = attempt.await.map_err(|problem| (Failure::Disk(disk), problem))?;
                    answer.map_err(|problem| (Failure::Strands(disk, first, count), problem))
                });
            }
            match try_join_all(attempts).await {
                Ok(results) => {
                    self.choice.prefer(disks);
                    done.extend(results);
                }
                Err((failure @ (Failure::Disk(disk) | Failure::Strands(disk, ..)), problem)) => {
                    self.choice.note_failure(disk);
                    failures.push(failure);
                    worst = worst.filter(|_| problem.is(ProblemKind::DamagedMedia)).or(Some(problem));
                    groups.push(group);
                }
            }
        }
        Ok(done)
    }

    /// For a viewer, gives `work` up as soon as its node is silent or its disk is in trouble. If the disk
    /// has the only replica of `strand`, that takes a fault.
    pub async fn while_answering<T>(
        &self,
        replica: Replica,
        strand: StrandId,
        work: impl Future<Output = T>,
    ) -> Result<T, Problem> {
        // Boxed, or the future would have room for it once in each arm.
        let work = Box::pin(work);
        let disk = match replica {
            _ if self.viewed.is_none() => return Ok(work.await),
            Replica::Away(holder) => return while_alive(&self.peer, &holder, work).await,
            Replica::Here(disk) => disk,
        };
        let objection = if self.choice.has_several(strand) { Disk::trouble } else { Disk::fault };
        tokio::select! {
            biased;
            cause = disk.until(objection) => Err(ProblemKind::Unavailable.because(cause)),
            done = work => Ok(done),
        }
    }

    /// Repair may have made replicas since the viewer began.
    pub async fn refresh(&self) {
        let Some((rope, version, catalog)) = &self.viewed else { return };
        if let Ok(Ok(playable)) =
            tokio::time::timeout(CATALOG_PATIENCE, catalog.playable(*rope, *version)).await
        {
            self.choice.learn(&playable);
        }
    }

    /// The indexes of `strands`, in any order. The `early` ones may be opened with their first blocks.
    pub async fn indexes(
        &self,
        strands: Vec<StrandInfo>,
        early: &[StrandId],
    ) -> Result<Vec<Arc<StrandIndex>>, Problem> {
        let (mut known, mut missing) = (Vec::new(), HashMap::new());
        for strand in strands {
            match self.indexes.lock().get(&strand.id) {
                Some(index) => known.push(index.clone()),
                None => _ = missing.insert(strand.id, strand),
            }
        }
        let infos = &missing;
        let open = |replica, ids: Vec<StrandId>| async move {
            let strands: Vec<_> = ids.iter().map(|id| infos[id].clone()).collect();
            let holder = match replica {
                Replica::Here(disk) => {
                    let files = self.choice.open(&disk, &strands, early).await?;
                    return Ok(files.iter().map(|file| file.index.clone()).collect());
                }
                Replica::Away(holder) => holder,
            };
            let read = fetch_parts(&self.peer, &holder, &strands, &vec![Part::Index; strands.len()]).await?;
            let decoded = strands.iter().zip(&read).map(|(strand, bytes)| part::decode_index(strand, bytes));
            decoded.collect::<Result<Vec<_>, _>>().map_err(|_| garbled(&holder))
        };
        let ids = in_order(missing.keys().copied());
        let whole = |ids: Vec<_>| async move { self.across(&ids, None, open).await };
        let read = self.in_either_form(&ids, whole, |id| self.read_striped_index(&infos[&id])).await?;
        self.indexes.lock().extend(read.iter().map(|index| (index.description.id, index.clone())));
        Ok([known, read].concat())
    }

    /// What `whole` gives of those of `ids` that are read from replicas, and `striped` of each of the others.
    async fn in_either_form<T, Whole, Striped>(
        &self,
        ids: &[StrandId],
        whole: impl Fn(Vec<StrandId>) -> Whole,
        striped: impl Fn(StrandId) -> Striped,
    ) -> Result<Vec<T>, Problem>
    where
        Whole: Future<Output = Result<Vec<Vec<T>>, Problem>>,
        Striped: Future<Output = Result<T, Problem>>,
    {
        let mut is_last_try = false;
        loop {
            let is_striped =
                |id: &_| if is_last_try { self.choice.has_stripes(*id) } else { self.prefers_stripes(*id) };
            let (shards, replicas): (Vec<_>, Vec<_>) = ids.iter().copied().partition(is_striped);
            let reading = Vec::from_iter(shards.into_iter().map(|id| Box::pin(striped(id))));
            match try_join(
                whole(replicas),
                stream::iter(reading).buffered(STRIPED_READS_MAX).try_collect::<Vec<_>>(),
            )
            .await
            {
                Err(_) if !is_last_try && ids.iter().any(|&id| self.choice.has_stripes(id)) => {
                    is_last_try = true
                }
                read => {
                    return read.map(|(whole, striped)| whole.into_iter().flatten().chain(striped).collect());
                }
            }
        }
    }

    /// The parts in the order asked for.
    pub async fn read(&self, wanted: &[Wanted<'_>]) -> Result<Vec<Bytes>, Problem> {
        let strands = in_order(wanted.iter().map(|it| it.0.id));
        let whole = |ids: Vec<_>| async move {
            Ok(vec![self.across(&ids, None, |replica, ids| self.read_on(replica, ids, wanted)).await?])
        };
        let striped = |id| async move {
            let mut read = Vec::new();
            for (place, (strand, index, part)) in wanted.iter().enumerate() {
                if strand.id == id {
                    read.push((place, self.read_striped_part((strand, index), part).await?));
                }
            }
            Ok(read)
        };
        let problem = match self.in_either_form(&strands, whole, striped).await {
            Ok(read) => {
                let mut all: Vec<_> = read.into_iter().flatten().collect();
                all.sort_by_key(|it| it.0);
                return Ok(all.into_iter().map(|it| it.1).collect());
            }
            Err(problem) if strands.iter().any(|&strand| self.choice.has_several(strand)) => problem,
            Err(problem) => return Err(problem),
        };
        let mut all = Vec::new();
        for (_, index, part) in wanted {
            let Ok(pieces) = Box::pin(self.read_by_offset(index, part)).await else { return Err(problem) };
            all.push(pieces.to_vec().into());
        }
        Ok(all)
    }

    /// Those of `wanted` that are of the strands `ids`, each with its place.
    async fn read_on(
        &self,
        replica: Replica,
        ids: Vec<StrandId>,
        wanted: &[Wanted<'_>],
    ) -> Result<Vec<(usize, Bytes)>, Problem> {
        let places: Vec<_> =
            (0..wanted.len()).filter(|&it| ids.binary_search(&wanted[it].0.id).is_ok()).collect();
        let (strands, parts): (Vec<_>, Vec<_>) =
            places.iter().map(|&it| (wanted[it].0.clone(), wanted[it].2.clone())).unzip();
        let read = match replica {
            Replica::Here(disk) => {
                part::read(&disk, &self.choice.open(&disk, &strands, &[]).await?, &parts).await?
            }
            Replica::Away(holder) => {
                let read = fetch_parts(&self.peer, &holder, &strands, &parts).await?;
                for (&it, bytes) in places.iter().zip(&read) {
                    wanted[it].2.check(wanted[it].1, bytes.clone().into()).map_err(|_| garbled(&holder))?;
                }
                read
            }
        };
        Ok(places.into_iter().zip(read).collect())
    }

    /// A part of a strand, also from replicas that don't open or are bad elsewhere in it.
    pub async fn read_by_offset(&self, index: &StrandIndex, part: &Part) -> Result<Pieces, Problem> {
        let (kind, mut blocks): (fn(_) -> _, _) = match part {
            Part::Index => (|_| Part::Index, 0..1),
            Part::Tables(blocks) => (Part::Tables, blocks.clone()),
            Part::Blocks(blocks) => (Part::Blocks, blocks.clone()),
        };
        let mut all = Pieces::default();
        while !blocks.is_empty() {
            all.append(self.read_step(index, kind, &mut blocks, STEP_BYTES).await?);
        }
        Ok(all)
    }

    /// Takes about `step_bytes` off the front of `blocks`, which is not empty. `kind` says whether to read
    /// them or their sample tables.
    pub(super) async fn read_step(
        &self,
        index: &StrandIndex,
        kind: fn(Range<usize>) -> Part,
        blocks: &mut Range<usize>,
        step_bytes: u64,
    ) -> Result<Pieces, Problem> {
        let (strand, first) = (index.description.id, blocks.start);
        let fits =
            |&end: &usize| kind(first..end).range(index).is_ok_and(|it| it.end - it.start <= step_bytes);
        let mut end = (first + 1..=blocks.end).take_while(fits).last().unwrap_or(first + 1);
        loop {
            let part = kind(first..end);
            let check = |pieces: Pieces| part.check(index, pieces.clone()).map(|()| pieces);
            let range = part.range(index)?;
            let read = match &part {
                Part::Blocks(blocks) => {
                    self.either(
                        strand,
                        self.read_range(strand, range, check),
                        self.read_stripes(index, blocks.clone()),
                    )
                    .await
                }
                _ => self.read_head(strand, range, check).await,
            };
            match read {
                // Each replica may be damaged in a different block.
                Err(problem) if end > first + 1 && self.may_be_intact_in_parts(strand, &problem) => {
                    end = first.midpoint(end);
                }
                read => return read.inspect(|_| blocks.start = end),
            }
        }
    }

    pub(super) fn may_be_intact_in_parts(&self, strand: StrandId, problem: &Problem) -> bool {
        problem.is(ProblemKind::DamagedMedia) && self.choice.has_several(strand)
    }

    /// What `check` makes of `range` of the first replica that passes it. Those that don't are reported.
    pub(super) async fn read_range<T>(
        &self,
        strand: StrandId,
        range: Range<u64>,
        check: impl Fn(Pieces) -> Result<T, String>,
    ) -> Result<T, Problem> {
        let damaged = |cause| ProblemKind::DamagedMedia.because(format!("strand {strand}: {cause}"));
        if range.is_empty() {
            return check(Pieces::default()).map_err(damaged);
        }
        let (range, check) = (&range, &check);
        let read = |replica: Replica, _| async move {
            let read = replica.read(&self.peer, strand, range.clone(), self.viewed.is_some()).await;
            let problem = match read.and_then(|pieces| check(pieces).map_err(damaged)) {
                Err(problem) if problem.is(ProblemKind::DamagedMedia) => problem,
                other => return other,
            };
            tracing::warn!(%problem, "found a damaged replica");
            replica.note_damage(&self.peer, strand).await;
            Err(problem)
        };
        self.across(&[strand], None, read).await?.pop().ok_or_else(no_replica)
    }
}

/// `strands` as [`ReplicaReader::across`] takes them: sorted, and each once.
pub(crate) fn in_order(strands: impl Iterator<Item = StrandId>) -> Vec<StrandId> {
    let mut strands: Vec<_> = strands.collect();
    strands.sort();
    strands.dedup();
    strands
}
