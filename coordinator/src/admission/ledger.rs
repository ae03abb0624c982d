//! The cluster's load: what the nodes report, and the viewers who were sent to them since.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::Delivery;
use ropewalk_api::internal::{Playable, Playing, Terms};
use ropewalk_placement::repair::Condition;
use ropewalk_placement::reserve::{Load, Viewers};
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
    read_at: Instant,
}

impl Title {
    pub fn of(entry: &Entry) -> Self {
        let whole = entry.layout.replicas.iter().filter(|replica| *replica.1 == Condition::Whole);
        Self::new(&entry.playable, whole.map(|replica| *replica.0).collect(), entry.bundles.clone())
    }

    pub fn new(playable: &Playable, holders: Vec<DiskId>, bundles: Vec<UploadId>) -> Self {
        let terms = Terms::default();
        Self {
            bytes_per_s: parts::bytes_per_s(playable, &terms, Delivery::Mp4),
            parts: if holders.is_empty() {
                parts::ways(playable, &terms, Delivery::Mp4).swap_remove(0)
            } else {
                Vec::new()
            },
            holders,
            bundles,
            read_at: Instant::now(),
        }
    }

    /// Its viewers on `disk`, and where they could go if that failed.
    fn viewers(&self, &Playing { disk, sessions, streams, .. }: &Playing) -> Viewers {
        let part = self.parts.iter().find(|part| part.disks.contains(&disk));
        let (bytes_per_s, holders) =
            part.map_or((self.bytes_per_s, &self.holders), |it| (it.bytes_per_s, &it.disks));
        let shared_bytes_per_s = f64::from(sessions.saturating_sub(streams)) * bytes_per_s;
        Viewers {
            shared_bytes_per_s,
            ..Viewers::new(disk, f64::from(streams) * bytes_per_s, holders.clone())
        }
    }
}

struct Claim {
    viewer: Viewers,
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
                let heard = cluster.node_of(claim.viewer.disk).and_then(|node| cluster.heard.get(&node));
                claim.settled_at.is_none_or(|at| heard.is_some_and(|heard| heard.asked_at <= at))
            });
            let mut load = Load::new(cluster.reserve(), &cluster.load_reports(), &self.playing(cluster));
            self.claims.values().for_each(|claim| load.add(&claim.viewer));
            (cluster.clone(), load)
        });
        &mut self.load.insert(load).1
    }

    /// A viewer whose rope is not known yet, or not reported, is taken to be like the others and
    /// to have a replica on every disk.
    fn playing(&self, cluster: &ClusterView) -> Vec<Viewers> {
        let rates = self.titles.values().map(|title| title.bytes_per_s);
        let usual = rates.sum::<f64>() / self.titles.len().max(1) as f64;
        let mut all = Vec::new();
        for report in cluster.heard.values().filter_map(|heard| heard.report.as_deref().ok()) {
            let mut unknown: HashMap<_, _> =
                report.disks.iter().map(|it| (&it.device, (it.id, it.sessions))).collect();
            for playing in &report.playing {
                let Some(title) = self.titles.get(&playing.rope) else { continue };
                all.push(title.viewers(playing));
                let device =
                    report.disks.iter().find(|disk| disk.id == playing.disk).map(|disk| &disk.device);
                if let Some((_, sessions)) = device.and_then(|device| unknown.get_mut(device)) {
                    *sessions = sessions.saturating_sub(playing.sessions);
                }
            }
            all.extend(unknown.into_values().filter(|unknown| unknown.1 > 0).map(|(disk, sessions)| {
                Viewers::new(disk, f64::from(sessions) * usual, cluster.map.disks.keys().copied().collect())
            }));
        }
        all
    }

    /// Counts a viewer from before its node is asked, so that a rush sees itself.
    pub fn claim(&mut self, cluster: &Arc<ClusterView>, viewer: Viewers) -> u64 {
        self.load(cluster).add(&viewer);
        self.claims_made += 1;
        self.claims.insert(self.claims_made, Claim { viewer, settled_at: None });
        self.claims_made
    }

    pub fn settle(&mut self, claim: u64) {
        self.claims.entry(claim).and_modify(|claim| claim.settled_at = Some(Instant::now()));
    }

    pub fn withdraw(&mut self, claim: u64) {
        if let (Some(claim), Some((_, load))) = (self.claims.remove(&claim), &mut self.load) {
            load.remove(claim.viewer);
        }
    }

    /// Forgets the titles that nobody plays, and names those that must be read again.
    pub fn stale_titles(&mut self, viewers: &HashMap<RopeId, Audience>) -> Vec<RopeId> {
        let is_fresh = |title: &Title| title.read_at.elapsed() < TITLE_AGE_MAX;
        self.titles.retain(|rope, title| viewers.contains_key(rope) || is_fresh(title));
        viewers.keys().copied().filter(|rope| !self.titles.get(rope).is_some_and(is_fresh)).collect()
    }
}
