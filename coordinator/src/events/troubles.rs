//! Watches disks and members, and has the catalog announce what goes wrong and what comes right.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ropewalk_api::Problem;
use ropewalk_placement::repair::Condition;

use crate::catalog::events::{self, Command, Trouble, Troubles};
use crate::catalog::{Catalog, SITES_SINCE};
use crate::nodes::{ClusterView, Nodes};
use crate::status;

const INTERVAL: Duration = Duration::from_secs(1);
/// A change counts once it has lasted this long, so that a quick restart is no event.
const SETTLING: Duration = Duration::from_secs(5);

pub async fn keep_announced(catalog: &Catalog, nodes: &Nodes) {
    let mut differing_since = HashMap::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let cluster = nodes.view();
        if cluster.roster.cluster_version >= SITES_SINCE
            && let Err(problem) = step(catalog, &cluster, &mut differing_since).await
        {
            tracing::debug!(%problem, "could not announce troubles");
        }
    }
}

async fn step(
    catalog: &Catalog,
    cluster: &ClusterView,
    differing_since: &mut HashMap<String, Instant>,
) -> Result<(), Problem> {
    let announced = catalog.read_local(|view| view.get(&events::troubles())).await?.unwrap_or_default();
    let mut found = of_storage(cluster, &announced);
    let (members, health) =
        (catalog.members().await, catalog.network().map(|it| it.health()).unwrap_or_default());
    for member in members {
        let Some(health) = health.iter().find(|it| it.id == member.id) else { continue };
        let cause = if health.reachable { "failed" } else { "absent" };
        found.extend(
            health.fault.clone().map(|it| (member.id, trouble("coordinator", cause, member.url, it))),
        );
    }

    let cause = |troubles: &Troubles, id: &str| troubles.get(id).map(|it| it.cause.clone());
    differing_since.retain(|id, _| cause(&found, id) != cause(&announced, id));
    let mut troubles = announced.clone();
    for id in found.keys().chain(announced.keys()).filter(|id| cause(&found, id) != cause(&announced, id)) {
        if differing_since.entry(id.clone()).or_insert_with(Instant::now).elapsed() >= SETTLING {
            troubles.remove(id);
            troubles.extend(found.get(id).map(|trouble| (id.clone(), trouble.clone())));
        }
    }
    if troubles == announced {
        return Ok(());
    }
    catalog.write(Command::SetTroubles { troubles, at: Timestamp::now() }.into(), None).await
}

fn trouble(part: &str, cause: &str, place: String, detail: String) -> Trouble {
    Trouble { part: part.into(), cause: cause.into(), place, detail }
}

/// Nothing is known of an absent node's disks, so they stay as they were `announced`.
fn of_storage(cluster: &ClusterView, announced: &Troubles) -> Troubles {
    let mut found = Troubles::new();
    for node in status::nodes(cluster) {
        if let Some(detail) = node.fault {
            found.insert(node.id.to_string(), trouble("node", "absent", node.url, detail));
            let ids = node.disks.iter().map(|disk| disk.id.to_string());
            found.extend(ids.filter_map(|id| announced.get(&id).cloned().map(|trouble| (id, trouble))));
            continue;
        }
        for disk in node.disks {
            let mut layouts = cluster.roster.tallies.iter().map(|tally| &tally.layout);
            let (cause, detail) = match (disk.fault, cluster.write_fault(disk.id)) {
                (Some(fault), _) => ("failed", fault),
                (_, Some(fault)) => ("unwritable", fault),
                _ if cluster.map.disks.get(&disk.id).is_some_and(|it| it.room_bytes == 0) => {
                    ("full", "it is full".into())
                }
                _ if layouts.any(|it| it.conditions().any(|own| own == (disk.id, Condition::Damaged))) => {
                    ("damaged", "some of its strands are damaged or missing".into())
                }
                _ => continue,
            };
            found.insert(disk.id.to_string(), trouble("disk", cause, disk.path, detail));
        }
    }
    found
}
