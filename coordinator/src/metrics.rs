//! The whole cluster as metrics, as this coordinator sees it at the moment of a scrape.

use std::collections::HashMap;

use prometheus::{Gauge, GaugeVec, Opts, Registry};
use ropewalk_api::{CoordinatorHealth, CoordinatorStatus, Role};
use ropewalk_placement::repair::Condition;
use ropewalk_placement::replicas::Service;
use ropewalk_rope::DiskId;

use crate::nodes::ClusterView;
use crate::status::{self, risk};
use crate::{Shared, register};

/// Garbage is counted by reading it, so the count stops here.
const GARBAGE_COUNTED_MAX: usize = 1000;

/// Made afresh for each scrape, so that nothing is left of a disk or node that is gone.
pub async fn of_cluster(shared: &Shared) -> Registry {
    let sheet = Sheet(Registry::new());
    // It no longer hears of changes, and would contradict the others for good.
    if shared.catalog.is_removed() {
        return sheet.0;
    }
    let (cluster, members) = (shared.nodes.view(), shared.catalog.members().await);
    let disks: Vec<_> = cluster.disks().map(|(id, _)| id).collect();
    let garbage = shared.catalog.read_local(move |view| {
        let count = |disk| view.garbage(disk, None, GARBAGE_COUNTED_MAX).map(|items| (disk, items.len()));
        disks.into_iter().map(count).collect::<Result<HashMap<_, _>, _>>()
    });
    // Metrics are needed most when the catalog is in trouble.
    let garbage = garbage.await.unwrap_or_default();

    let coordinators = sheet.gauges("coordinators", "Coordinators, alive or not", &["role"]);
    for (role, name) in [(Role::Leader, "leader"), (Role::Follower, "follower"), (Role::Learner, "learner")] {
        let count = members.iter().filter(|member| member.role == role).count();
        coordinators.with_label_values(&[name]).set(count as f64);
    }
    let health = shared.catalog.network().map(|network| network.health()).unwrap_or_default();
    sheet.show_quorum(&members, health);
    if let Ok(counts) = risk::count_unavailable(&shared.catalog, &cluster).await {
        let titles =
            sheet.gauges("unavailable_titles", "Titles with no whole copy, up to 1000 a state", &["state"]);
        for (count, state) in counts.into_iter().zip(["lost", "damaged"]) {
            titles.with_label_values(&[state]).set(count.titles as f64);
        }
    }
    let (devices, bytes_per_s) = shared.admission.load().total_headroom(cluster.map.disks.keys().copied());
    sheet.set("cluster_headroom_devices", "Room beyond the reserve, where 1 is an idle device", devices);
    sheet.set("cluster_headroom_bytes_per_second", "Room beyond the reserve, as a rate", bytes_per_s);
    sheet.show_library(&cluster);
    sheet.show_nodes(&cluster);
    sheet.show_disks(&cluster, &garbage);
    sheet.0
}

/// A member's URL as Prometheus wants it: `http` or `https`, and `HOST:PORT`.
pub fn scheme_and_address(url: &str) -> (&str, String) {
    let (scheme, rest) = url.split_once("://").unwrap_or(("http", url));
    let authority = rest.split('/').next().unwrap_or(rest);
    let has_port = authority.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    match scheme {
        _ if has_port => (scheme, authority.into()),
        "https" => (scheme, format!("{authority}:443")),
        _ => (scheme, format!("{authority}:80")),
    }
}

struct Sheet(Registry);

impl Sheet {
    fn set(&self, name: &str, help: &str, value: f64) {
        register(&self.0, Gauge::with_opts(Opts::new(name, help).namespace("ropewalk"))).set(value);
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        register(&self.0, GaugeVec::new(Opts::new(name, help).namespace("ropewalk"), labels))
    }

    fn show_quorum(&self, members: &[CoordinatorStatus], health: Vec<CoordinatorHealth>) {
        let help = "1 while the coordinator answers this one, and its catalog is in service";
        let up = self.gauges("coordinator_up", help, &["member", "coordinator"]);
        for member in members {
            if let Some(health) = health.iter().find(|health| health.id == member.id) {
                let labels = [scheme_and_address(&member.url).1, member.id.clone()];
                up.with_label_values(&labels).set(health.fault.is_none().into());
            }
        }
        let has_leader = members.iter().any(|member| member.role == Role::Leader);
        let may_fail = status::quorum::count(members, health, has_leader).may_fail;
        self.set("voters_that_may_fail", "How many more voters may fail before writes stop", may_fail.into());
    }

    fn show_library(&self, cluster: &ClusterView) {
        let roster = &cluster.roster;
        self.set("ropes", "Titles in the library, with those in the trash", roster.totals.ropes as f64);
        let short = status::strands_short(cluster) as f64;
        self.set("under_replicated_strands", "Strands with fewer working replicas than wanted", short);
        self.set(
            "unavailable_strands",
            "Strands with no whole replica on a working disk",
            status::strands_unavailable(cluster) as f64,
        );
        let striped =
            roster.tallies.iter().filter(|it| it.layout.stripes.as_ref().is_some_and(|it| it.is_complete));
        self.set(
            "striped_bytes",
            "The media that is kept under parity",
            striped.map(|it| it.usage.bytes).sum::<u64>() as f64,
        );
        let may_fail =
            self.gauges("storage_may_fail", "How many more may fail with no title lost", &["part"]);
        for it in status::may_fail(cluster).iter() {
            for (part, count) in [("device", it.devices), ("node", it.nodes), ("zone", it.zones)] {
                may_fail.with_label_values(&[part]).set(count.into());
            }
        }
        let interval_s = roster.settings.scrub_interval_s as f64;
        self.set("scrub_interval_seconds", "The time between scrubs; 0 for only on request", interval_s);

        let replicas =
            self.gauges("strand_replicas", "Replicas and shards of strands in the catalog", &["condition"]);
        let conditions =
            [(Condition::Whole, "whole"), (Condition::Damaged, "damaged"), (Condition::Copying, "copying")];
        for (condition, name) in conditions {
            let counts = roster.tallies.iter().map(|tally| {
                tally.layout.conditions().filter(|it| it.1 == condition).count() as u64 * tally.usage.strands
            });
            replicas.with_label_values(&[name]).set(counts.sum::<u64>() as f64);
        }
    }

    fn show_nodes(&self, cluster: &ClusterView) {
        let up = self.gauges("node_up", "1 while the node answers this coordinator", &["member", "node"]);
        for (&id, node) in &cluster.roster.nodes {
            if node.service != Service::Removed && !cluster.is_unheard(id) {
                let labels = [scheme_and_address(&node.registration.url).1, id.to_string()];
                up.with_label_values(&labels).set(cluster.node_report(id).is_some().into());
            }
        }
    }

    fn show_disks(&self, cluster: &ClusterView, garbage: &HashMap<DiskId, usize>) {
        let gauges = |name, help| self.gauges(name, help, &["member", "disk", "path"]);
        let up = gauges("disk_up", "1 while the disk works; left out while its node does not answer");
        let writable =
            gauges("disk_writable", "1 while a working disk can be written, 0 while it only serves reads");
        let assumed =
            gauges("disk_speed_assumed", "1 if its speed could not be measured, and no profile is set");
        let capacity = gauges("disk_capacity_bytes", "The size of the disk's file system");
        let free = gauges("disk_free_bytes", "What is free of the disk's file system");
        let stored = gauges("disk_stored_bytes", "The size of the disk's replicas");
        let unknown = gauges("disk_unknown_files", "Strand files that the catalog does not know");
        let waiting = gauges("disk_garbage_items", "Strands and uploads yet to be removed, up to 1000");
        let scrubbing = gauges("disk_scrubbing", "1 while a scrub is under way");
        let scrubbed =
            gauges("disk_scrubbed_timestamp_seconds", "When its last scrub ended, or else when it was added");
        for (id, _) in cluster.disks() {
            let Some((disk, usage)) = cluster.roster.disks.get(&id) else { continue };
            let Some(node) = cluster.roster.nodes.get(&disk.node) else { continue };
            let labels = [scheme_and_address(&node.registration.url).1, id.to_string(), disk.path.clone()];
            let set = |gauge: &GaugeVec, value: f64| gauge.with_label_values(&labels).set(value);
            set(&stored, usage.bytes as f64);
            set(&unknown, disk.unknown_files as f64);
            set(&scrubbing, disk.scrub.is_some().into());
            set(&scrubbed, disk.scrubbed_at.unwrap_or(disk.added_at).as_second() as f64);
            if let Some(&count) = garbage.get(&id) {
                set(&waiting, count as f64);
            }
            if cluster.node_report(disk.node).is_some() {
                set(&up, cluster.fault(id).is_none().into());
            }
            if let Some(report) = cluster.disk_report(id).filter(|report| report.fault.is_none()) {
                let condition = cluster.condition(id);
                set(&writable, condition.write_fault.is_none().into());
                set(&assumed, condition.measurement_warning.is_some().into());
                set(&capacity, report.capacity_bytes as f64);
                set(&free, report.free_bytes as f64);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::scheme_and_address;

    #[test]
    fn an_address_always_has_its_port() {
        for (url, scheme, address) in [
            ("http://10.0.0.1:8080", "http", "10.0.0.1:8080"),
            ("https://vod.example/", "https", "vod.example:443"),
            ("http://[fd00::1]", "http", "[fd00::1]:80"),
            ("https://[fd00::1]:8443", "https", "[fd00::1]:8443"),
        ] {
            assert_eq!(scheme_and_address(url), (scheme, address.into()));
        }
    }
}
