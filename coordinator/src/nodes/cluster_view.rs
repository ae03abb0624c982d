//! The cluster at one moment: what the catalog says, joined with what the nodes last reported.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::{DiskReport, Holder, NodeReport};
use ropewalk_api::{DiskCondition, MinReplicas, Parity, ReserveSetting, Settings};
use ropewalk_placement::repair::Policy;
use ropewalk_placement::repair::arrangement::Goal;
use ropewalk_placement::replicas::{self, Location, Map, Presence, Service};
use ropewalk_placement::reserve::{Report, Reserve};
use ropewalk_rope::{DiskId, NodeId};

use crate::catalog::View;
use crate::catalog::records::{Disk, Node, Tally, Totals, Usage};
use crate::consensus::StoreError;

/// A fault that a running node reports is no reboot, so it is waited out for no longer than this.
const FAULT_GRACE: Duration = Duration::from_secs(10);
/// The share of its network rate that a node promises.
const NETWORK_PROMISED: f64 = 0.9;

/// What the catalog says of nodes and disks.
#[derive(Default)]
pub struct Roster {
    pub settings: Settings,
    /// `None` in an upgraded cluster, until it is set.
    pub min_replicas: Option<MinReplicas>,
    pub parity: Parity,
    pub stripe_after_s: u64,
    pub cluster_version: u32,
    pub totals: Totals,
    pub nodes: BTreeMap<NodeId, Node>,
    pub disks: BTreeMap<DiskId, (Disk, Usage)>,
    pub tallies: Arc<Vec<Tally>>,
}

impl Roster {
    pub fn read(view: &View<'_>, before: &Self) -> Result<Self, StoreError> {
        let totals = view.totals()?;
        let disks =
            view.disks()?.into_iter().map(|disk| view.usage(disk.id).map(|usage| (disk.id, (disk, usage))));
        let unchanged = totals.revision == before.totals.revision;
        let all = view.cluster_settings()?;
        Ok(Self {
            settings: all.base,
            parity: all.parity,
            stripe_after_s: all.stripe_after_s,
            min_replicas: view.min_replicas()?,
            cluster_version: view.cluster_version()?,
            totals,
            nodes: view.nodes()?.into_iter().map(|node| (node.registration.id, node)).collect(),
            disks: disks.collect::<Result<_, _>>()?,
            tallies: if unchanged { before.tallies.clone() } else { Arc::new(view.tallies()?) },
        })
    }
}

/// The outcome of the last call for a node's report.
#[derive(Clone)]
pub struct Heard {
    pub asked_at: Instant,
    /// The report, or why there is none.
    pub report: Result<Arc<NodeReport>, String>,
    /// What the report said to be amiss with its working disks.
    pub conditions: Arc<BTreeMap<DiskId, DiskCondition>>,
    /// Why the node's ffmpeg can't be used.
    pub ffmpeg_fault: Option<Arc<str>>,
}

#[derive(Default)]
pub struct ClusterView {
    pub roster: Arc<Roster>,
    pub heard: HashMap<NodeId, Heard>,
    pub map: Map,
    /// Since when each disk that does not work has not, as far as this run has seen.
    absent_since: HashMap<DiskId, Instant>,
}

impl ClusterView {
    /// The cluster view that follows this one.
    pub fn next(&self, now: Instant, roster: Arc<Roster>, heard: HashMap<NodeId, Heard>) -> Self {
        let mut next = Self { roster: roster.clone(), heard, ..Self::default() };
        let (mut zones, mut devices) = (HashMap::new(), HashMap::new());
        let grace = Duration::from_secs(roster.settings.repair_grace_s);
        for (&id, (disk, usage)) in &roster.disks {
            let Some(node) = roster.nodes.get(&disk.node) else { continue };
            let (node_report, report) = (next.node_report(disk.node), next.disk_report(id));
            let working = report.filter(|report| report.fault.is_none());
            let since = self.absent_since.get(&id).copied().unwrap_or(now);
            let presence = match (working, node_report) {
                (Some(_), _) => Presence::Working,
                (None, Some(_)) if now - since >= grace.min(FAULT_GRACE) => Presence::Lost,
                (None, None) if now - since >= grace && !next.is_unheard(disk.node) => Presence::Lost,
                _ => Presence::Away,
            };
            let zone = node.registration.zone.as_deref().ok_or(disk.node);
            let device = (disk.node, working.map(|report| report.device.clone()).ok_or(id));
            let (zone_count, device_count) = (zones.len(), devices.len());
            let location = Location {
                zone: *zones.entry(zone).or_insert(zone_count),
                node: disk.node,
                device: *devices.entry(device).or_insert(device_count),
            };
            let network =
                node_report.map_or(0.0, |node| 1.0 - node.network_booked_bps as f64 / promisable_bps(node));
            let place = replicas::Disk {
                location,
                service: disk.service.max(node.service),
                presence,
                stored_bytes: usage.bytes,
                room_bytes: working.filter(|_| next.write_fault(id).is_none()).map_or(0, room_bytes),
                headroom: working.map_or(0.0, |report| report.headroom.min(network).max(0.0)),
                writes: 0,
            };
            if presence != Presence::Working {
                next.absent_since.insert(id, since);
            }
            next.map.disks.insert(id, place);
        }
        next
    }

    pub fn node_report(&self, node: NodeId) -> Option<&NodeReport> {
        self.heard.get(&node)?.report.as_deref().ok()
    }

    pub fn disk_report(&self, disk: DiskId) -> Option<&DiskReport> {
        self.node_report(self.node_of(disk)?)?.disks.iter().find(|report| report.id == disk)
    }

    /// Whether a node of the cluster has yet to be asked for its first report.
    pub fn is_unheard(&self, node: NodeId) -> bool {
        !self.heard.contains_key(&node)
            && self.roster.nodes.get(&node).is_some_and(|node| node.service != Service::Removed)
    }

    /// How much longer repair waits for a disk whose node is absent.
    pub fn grace_left(&self, disk: DiskId) -> Duration {
        let absent = self.absent_since.get(&disk).map(Instant::elapsed).unwrap_or_default();
        Duration::from_secs(self.roster.settings.repair_grace_s).saturating_sub(absent)
    }

    pub fn node_of(&self, disk: DiskId) -> Option<NodeId> {
        Some(self.roster.disks.get(&disk)?.0.node)
    }

    pub fn is_readable(&self, disk: DiskId) -> bool {
        self.map.disks.get(&disk).is_some_and(replicas::Disk::is_readable)
    }

    /// The disks that are part of the cluster.
    pub fn disks(&self) -> impl Iterator<Item = (DiskId, &replicas::Disk)> {
        self.map
            .disks
            .iter()
            .filter(|(_, disk)| disk.service != Service::Removed)
            .map(|(&id, disk)| (id, disk))
    }

    /// Why a disk can't be used.
    pub fn fault(&self, disk: DiskId) -> Option<String> {
        let (record, _) = self.roster.disks.get(&disk)?;
        match (self.node_report(record.node), self.disk_report(disk)) {
            (_, Some(report)) => report.fault.clone(),
            (Some(_), None) => Some(format!("its node no longer has it at {}", record.path)),
            (None, None) => Some("its node does not answer".into()),
        }
    }

    /// Where to read from for a copy to `target`: its own node first, then the least busy.
    pub fn sources(&self, target: DiskId, mut disks: Vec<DiskId>) -> Vec<Holder> {
        disks.retain(|&disk| disk != target && self.is_readable(disk));
        let merit =
            |disk| f64::from(self.node_of(disk) == self.node_of(target)) + self.map.disks[&disk].headroom;
        disks.sort_by(|&a, &b| merit(b).total_cmp(&merit(a)));
        disks.into_iter().filter_map(|disk| self.holder(disk)).collect()
    }

    pub fn holder(&self, disk: DiskId) -> Option<Holder> {
        let node = &self.roster.nodes.get(&self.node_of(disk)?)?.registration;
        Some(Holder { disk, node: node.id, url: node.url.clone() })
    }

    pub fn policy(&self) -> Policy {
        let settings = &self.roster.settings;
        // A disk that can't be written looks full, and no move would make it less so.
        let has_unwritable = self.disks().any(|(id, _)| self.write_fault(id).is_some());
        Policy { replicas: settings.replicas.into(), rebalance: settings.rebalance && !has_unwritable }
    }

    pub fn goal(&self) -> Goal {
        Goal { policy: self.policy(), parity: self.roster.parity.0 }
    }

    /// The reserve that is in force.
    pub fn reserve(&self) -> Reserve {
        match self.roster.settings.reserve {
            ReserveSetting::None => Reserve::None,
            ReserveSetting::Disk => Reserve::Disk,
            ReserveSetting::Node => Reserve::Node,
            ReserveSetting::Auto => {
                let working = self.map.disks.values().filter(|disk| disk.is_readable());
                Reserve::automatic(
                    working.map(|disk| disk.location.device).collect::<std::collections::HashSet<_>>().len(),
                )
            }
        }
    }

    /// The load on each working disk.
    pub fn load_reports(&self) -> Vec<Report> {
        let working = self.disks().filter(|(_, place)| place.is_readable());
        let reports = working.filter_map(|(disk, place)| {
            let (node, report) = (self.node_report(place.location.node)?, self.disk_report(disk)?);
            Some(Report {
                disk,
                location: place.location,
                booked: report.booked,
                transfer_bytes_per_s: report.transfer_bytes_per_s as f64,
                network_bytes_per_s: promisable_bps(node) / 8.0,
                network_booked_bytes_per_s: node.network_booked_bps as f64 / 8.0,
            })
        });
        reports.collect()
    }
}

fn promisable_bps(node: &NodeReport) -> f64 {
    node.network_bps.map_or(f64::INFINITY, |bps| NETWORK_PROMISED * bps.max(1) as f64)
}

/// The space that replicas may take. The rest is left for indexes, and for a catalog that shares
/// the file system.
fn room_bytes(disk: &DiskReport) -> u64 {
    disk.free_bytes.saturating_sub((disk.capacity_bytes / 50).min(256 << 20))
}
