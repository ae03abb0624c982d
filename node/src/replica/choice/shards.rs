//! Whether a striped strand is read from its shards, and from which.

use std::collections::HashMap;

use ropewalk_api::internal::StoredStrand;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::Label;
use ropewalk_rope::{DiskId, StrandId};

use super::{ReplicaChoice, SHUNNED, State};
use crate::replica::source::Replica;

/// A shard's disk is shunned twice as long each time that it fails, up to this many times.
const DOUBLINGS_MAX: u32 = 6;

/// Those of one strand.
#[derive(Clone)]
pub(super) struct Shards {
    label: Label,
    infos: Vec<StrandInfo>,
    /// Whether its viewer was sent to them, though the strand may have replicas too.
    is_preferred: bool,
}

/// A strand's shards, as they are to be read.
#[derive(Clone)]
pub(crate) struct Stripes {
    /// That of any of them.
    pub label: Label,
    /// By slot. Those that are not to be read are absent.
    pub shards: Vec<Option<(Replica, StrandInfo)>>,
}

impl Shards {
    pub fn ids(&self) -> impl Iterator<Item = StrandId> {
        self.infos.iter().map(|info| info.id)
    }
}

impl Stripes {
    pub fn lost_count(&self) -> usize {
        self.shards.iter().filter(|shard| shard.is_none()).count()
    }
}

impl State {
    pub(super) fn learn_shards<'a>(&mut self, strands: impl Iterator<Item = &'a StoredStrand>) {
        let mut found = HashMap::<_, Shards>::new();
        for (label, strand) in strands.filter_map(|strand| Some((Label::known(&strand.info)?, strand))) {
            let is_preferred = self.striped.get(&label.strand).is_some_and(|known| known.is_preferred);
            let shards =
                found.entry(label.strand).or_insert(Shards { label, infos: Vec::new(), is_preferred });
            shards.infos.push(strand.info.clone());
        }
        self.striped.extend(found);
    }
}

impl ReplicaChoice {
    pub fn has_stripes(&self, strand: StrandId) -> bool {
        self.state.lock().striped.contains_key(&strand)
    }

    /// Takes the disks that a viewer was admitted for. If they have enough shards of a strand, it reads those,
    /// and the other shards' disks are taken to be away.
    pub fn send_to(&self, disks: Vec<DiskId>) {
        let (mut state, mut away) = (self.state.lock(), Vec::new());
        let State { striped, replicas, .. } = &mut *state;
        for shards in striped.values_mut() {
            let places = shards.ids().filter_map(|id| replicas.get(&id));
            let (named, others): (Vec<_>, Vec<_>) =
                places.partition(|own| own.iter().any(|it| disks.contains(it)));
            shards.is_preferred = named.len() >= shards.label.code.data();
            away.extend(others.into_iter().flatten().filter(|_| shards.is_preferred).copied());
        }
        drop(state);
        away.into_iter().for_each(|disk| self.note_failure(disk));
        self.prefer(disks);
    }

    fn is_shunned(&self, replica: &Replica) -> bool {
        let failure = self.state.lock().failures.get(&replica.disk()).copied();
        failure.is_some_and(|(at, count)| at.elapsed() < SHUNNED * (1 << (count - 1).min(DOUBLINGS_MAX)))
            || matches!(replica, Replica::Here(disk) if disk.trouble().is_some())
    }

    /// Every shard of `strand` that is not on one of the disks `tried`, with whether that is better left alone.
    /// The best come first.
    pub(in crate::replica) fn shards(
        &self,
        strand: StrandId,
        tried: &[DiskId],
    ) -> Vec<(bool, Replica, StrandInfo)> {
        let infos = self.state.lock().striped.get(&strand).map(|it| it.infos.clone()).unwrap_or_default();
        let locate = |info: StrandInfo| {
            let (replica, _) =
                self.route_avoiding(&[info.id], |disk, _| tried.contains(&disk)).ok()?.pop()?;
            Some((self.is_shunned(&replica), replica, info))
        };
        let mut shards: Vec<_> = infos.into_iter().filter_map(locate).collect();
        let failures = self.state.lock().failures.clone();
        shards.sort_by_cached_key(|(is_shunned, replica, _)| {
            let is_troubled = matches!(replica, Replica::Here(disk) if disk.trouble().is_some());
            let failed_at = failures.get(&replica.disk()).filter(|_| *is_shunned).map(|it| it.0);
            (is_troubled, failed_at, matches!(replica, Replica::Away(_)))
        });
        shards
    }

    /// The shards to read `strand` from, without the disks `tried`. `None` if it is read from a replica.
    pub fn stripes(&self, strand: StrandId, tried: &[DiskId]) -> Result<Option<Stripes>, Problem> {
        let Some(is_preferred) = self.state.lock().striped.get(&strand).map(|it| it.is_preferred) else {
            return Ok(None);
        };
        let replica =
            self.route_avoiding(&[strand], |disk, _| tried.contains(&disk)).ok().and_then(|mut it| it.pop());
        let is_sound = replica.as_ref().is_some_and(|(replica, _)| !self.is_shunned(replica));
        match self.only_stripes(strand, tried) {
            _ if is_sound && !is_preferred => Ok(None),
            Ok(stripes) if is_sound && stripes.shards.iter().flatten().any(|it| self.is_shunned(&it.0)) => {
                Ok(None)
            }
            Err(_) if replica.is_some() => Ok(None),
            stripes => stripes.map(Some),
        }
    }

    /// The same, whatever replicas it has.
    pub(in crate::replica) fn only_stripes(
        &self,
        strand: StrandId,
        tried: &[DiskId],
    ) -> Result<Stripes, Problem> {
        let label = self.state.lock().striped.get(&strand).ok_or_else(super::no_replica)?.label;
        let (found, needed) = (self.shards(strand, tried), label.code.data());
        if found.len() < needed {
            return Err(ProblemKind::Unavailable.because(format!(
                "a part of the title needs {needed} of its {} shards, and only {} can be read; see `ropewalk status`",
                label.code.slots(),
                found.len()
            )));
        }
        let mut shards = vec![None; label.code.slots()];
        for (place, (is_shunned, replica, info)) in found.into_iter().enumerate() {
            let own = Label::known(&info).filter(|_| place < needed || !is_shunned);
            if let Some(shard) = own.and_then(|own| shards.get_mut(own.slot)) {
                *shard = Some((replica, info));
            }
        }
        Ok(Stripes { label, shards })
    }
}
