//! The cluster's load: what the nodes report, and the viewers who were sent to them since.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::Delivery;
use ropewalk_api::internal::{Playable, Playing, Terms};
use ropewalk_placement::repair::Condition;
use ropewalk_placement::reserve::{Load, Readers, Viewers};
use ropewalk_rope::{DiskId, RopeId, UploadId};

use super::parts::{self, Part};
use crate::catalog::Entry;
use crate::nodes::ClusterView;

/// How long the places of a playing title's replicas are believed.
const TITLE_AGE_MAX: Duration = Duration::from_secs(3);

/// A title's sessions on all disks, and the streams that feed them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Audience {
    pub sessions: u32,
    pub streams: u32,
}

/// What admission needs to know of a rope that is being played.
#[derive(Debug, Clone)]
pub struct Title {
    pub bytes_per_s: f64,
    /// The disks with a whole replica.
    pub holders: Vec<DiskId>,
    pub bundles: Vec<UploadId>,
    /// Where it lies, if no disk has all of it.
    parts: Vec<Part>,
    /// The largest part of it that is striped.
    striped: Option<Part>,
    read_at: Instant,
}

impl Title {
    pub fn of(entry: &Entry) -> Self {
        let whole = entry.layout.replicas.iter().filter(|replica| *replica.1 == Condition::Whole);
        Self::new(&entry.playable, whole.map(|replica| *replica.0).collect(), entry.bundles.clone())
    }

    pub fn new(playable: &Playable, holders: Vec<DiskId>, bundles: Vec<UploadId>) -> Self {
        let terms = Terms::default();
        let has_shards = playable.strands.last().is_some_and(|strand| strand.is_shard());
        let ways = (has_shards || holders.is_empty()).then(|| parts::ways(playable, &terms, Delivery::Mp4));
        let mut ways = ways.unwrap_or_default();
        Self {
            bytes_per_s: parts::bytes_per_s(playable, &terms, Delivery::Mp4),
            striped: ways.iter().flatten().find(|part| part.stripes.is_some()).cloned(),
            parts: if holders.is_empty() { ways.swap_remove(0) } else { Vec::new() },
            holders,
            bundles,
            read_at: Instant::now(),
        }
    }

    pub fn is_striped(&self) -> bool {
        self.striped.is_some()
    }

    /// Its viewers on `disk`, and where they could go if that failed. Those of stripes are reported on one disk.
    fn viewers(&self, &Playing { disk, sessions, streams, .. }: &Playing, cluster: &ClusterView) -> Readers {
        let striped =
            self.striped.as_ref().filter(|part| self.holders.is_empty() || part.disks.contains(&disk));
        let part = striped.or_else(|| self.parts.iter().find(|part| part.disks.contains(&disk)));
        let (bytes_per_s, holders) =
            part.map_or((self.bytes_per_s, &self.holders), |it| (it.bytes_per_s, &it.disks));
        let shared_bytes_per_s = f64::from(sessions.saturating_sub(streams)) * bytes_per_s;
        let mut all = Viewers {
            disk,
            bytes_per_s: f64::from(streams) * bytes_per_s,
            shared_bytes_per_s,
            holders: holders.clone(),
        };
        let shards = self.striped.iter().filter_map(|part| part.stripes.as_ref()).next();
        match shards.and_then(|shards| Some((shards.working(cluster)?, shards.needed))) {
            Some((holders, needed)) if striped.is_some() => {
                Readers::striped(Viewers { holders, ..all }, needed)
            }
            working => {
                all.holders.extend(working.into_iter().flat_map(|it| it.0));
                all.into()
            }
        }
    }
}

struct Claim {
    viewer: Readers,
    /// When its node answered. A report that was asked for after that shows the viewer.
    settled_at: Option<Instant>,
}

#[derive(Default)]
pub struct Ledger {
    pub titles: HashMap<RopeId, Title>,
    claims: HashMap<u64, Claim>,
    claims_made: u64,
    /// The load with all claims, and the cluster view that it was made from.
    load: Option<(Arc<ClusterView>, Load)>,
}

impl Ledger {
    pub fn load(&mut self, cluster: &Arc<ClusterView>) -> &mut Load {
        let current = self.load.take().filter(|(basis, _)| Arc::ptr_eq(basis, cluster));
        let load = current.unwrap_or_else(|| {
            self.claims.retain(|_, claim| {
                let heard = cluster.node_of(claim.viewer.disk()).and_then(|node| cluster.heard.get(&node));
                claim.settled_at.is_none_or(|at| heard.is_some_and(|heard| heard.asked_at <= at))
            });
            let mut load =
                Load::of_readers(cluster.reserve(), &cluster.load_reports(), &self.playing(cluster));
            self.claims.values().for_each(|claim| load.add_readers(&claim.viewer));
            (cluster.clone(), load)
        });
        &mut self.load.insert(load).1
    }

    /// A viewer whose rope is not known yet, or not reported, is taken to be like the others and
    /// to have a replica on every disk.
    fn playing(&self, cluster: &ClusterView) -> Vec<Readers> {
        let rates = self.titles.values().map(|title| title.bytes_per_s);
        let usual = rates.sum::<f64>() / self.titles.len().max(1) as f64;
        let mut all = Vec::new();
        for report in cluster.heard.values().filter_map(|heard| heard.report.as_deref().ok()) {
            let mut unknown: HashMap<_, _> =
                report.disks.iter().map(|it| (&it.device, (it.id, it.sessions))).collect();
            for playing in &report.playing {
                let Some(title) = self.titles.get(&playing.rope) else { continue };
                all.push(title.viewers(playing, cluster));
                let device =
                    report.disks.iter().find(|disk| disk.id == playing.disk).map(|disk| &disk.device);
                if let Some((_, sessions)) = device.and_then(|device| unknown.get_mut(device)) {
                    *sessions = sessions.saturating_sub(playing.sessions);
                }
            }
            all.extend(unknown.into_values().filter(|unknown| unknown.1 > 0).map(|(disk, sessions)| {
                Viewers::new(disk, f64::from(sessions) * usual, cluster.map.disks.keys().copied().collect())
                    .into()
            }));
        }
        all
    }

    /// Counts a viewer from before its node is asked, so that a rush sees itself.
    pub fn claim(&mut self, cluster: &Arc<ClusterView>, viewer: Readers) -> u64 {
        self.load(cluster).add_readers(&viewer);
        self.claims_made += 1;
        self.claims.insert(self.claims_made, Claim { viewer, settled_at: None });
        self.claims_made
    }

    pub fn settle(&mut self, claim: u64) {
        self.claims.entry(claim).and_modify(|claim| claim.settled_at = Some(Instant::now()));
    }

    pub fn withdraw(&mut self, claim: u64) {
        if let (Some(claim), Some((_, load))) = (self.claims.remove(&claim), &mut self.load) {
            load.remove_readers(&claim.viewer);
        }
    }

    /// Forgets the titles that nobody plays, and names those that must be read again.
    pub fn stale_titles(&mut self, viewers: &HashMap<RopeId, Audience>) -> Vec<RopeId> {
        let is_fresh = |title: &Title| title.read_at.elapsed() < TITLE_AGE_MAX;
        self.titles.retain(|rope, title| viewers.contains_key(rope) || is_fresh(title));
        viewers.keys().copied().filter(|rope| !self.titles.get(rope).is_some_and(is_fresh)).collect()
    }
}
