//! `ropewalk status`.

use anyhow::{Result, anyhow};
use clap::Args;
use ropewalk_api::{
    AtRisk, ClusterStatus, CoordinatorStatus, DiskDetails, DiskStatus, MayFail, NodeStatus, Quorum, Role,
};

use super::display::{bitrate, disks, reserve, service, size, table};
use super::{Server, access, versions};

#[derive(Args)]
pub struct Status {
    /// List the titles that are lost, damaged or short of copies instead
    #[arg(long)]
    titles: bool,
}

pub async fn show(server: &Server, Status { titles }: Status) -> Result<()> {
    if !titles {
        return server.print(&server.client.status().await?, cluster);
    }
    let stale = std::cell::Cell::new(false);
    let fetch = async |page| {
        let page = server.client.at_risk(&page).await?;
        stale.set(stale.get() || page.stale);
        Ok((page.items, page.next))
    };
    let all = access::gather(u32::MAX, fetch).await?;
    if stale.get() {
        crate::complain(&anyhow!("the coordinators have no quorum, so this may be out of date"));
    }
    server.print(&all, |all| at_risk(&all.items))
}

fn at_risk(titles: &[AtRisk]) -> String {
    if titles.is_empty() {
        return "Every title has all its copies.".into();
    }
    let rows = titles.iter().map(|it| [it.rope.to_string(), it.state.name().into(), it.title.clone()]);
    let mut text = table(["ID", "STATE", "TITLE"], rows);
    if titles.iter().any(|it| it.state.lacks_media()) {
        text += "\n\nTo heal a lost or damaged title, bring its disks back, or upload the same file again.";
    }
    text
}

fn cluster(status: &ClusterStatus) -> String {
    let ClusterStatus { cluster, quorum, cluster_version, min_replicas, notices, disk_conditions, .. } =
        status;
    let mut facts = vec![
        ["Release".into(), cluster.release.clone()],
        ["Titles".into(), cluster.ropes.to_string()],
        ["Under-replicated strands".into(), cluster.under_replicated.to_string()],
        ["Reserve".into(), reserve(cluster.reserve)],
        [
            "Headroom".into(),
            format!("{:.1} disks, about {}", cluster.headroom, bitrate(cluster.headroom_bps)),
        ],
    ];
    let trash = status.trash.filter(|it| it.ropes > 0);
    facts.extend(
        trash.map(|it| {
            ["Trash".into(), format!("{} titles, {}", it.ropes, super::display::size(it.size_bytes))]
        }),
    );
    facts.extend(status.may_fail.map(|it| ["May fail without loss".into(), may_fail(it)]));
    facts.extend(quorum.iter().map(|quorum| ["Quorum".into(), margin(quorum)]));
    facts.extend(min_replicas.map(|count| ["Minimum replicas".into(), count.to_string()]));
    facts.extend(cluster_version.iter().map(|it| ["Cluster version".into(), it.active.to_string()]));
    let coordinators = cluster.coordinators.iter().map(|member| coordinator(member, quorum.as_ref()));
    let details = |disk: &DiskStatus| {
        DiskDetails::new(disk.clone(), disk_conditions.get(&disk.id).cloned().unwrap_or_default())
    };
    let all_disks: Vec<_> = cluster.nodes.iter().flat_map(|node| &node.disks).map(details).collect();
    let mut parts = vec![
        table(["Cluster", &cluster.id.to_string()], facts),
        table(["COORDINATOR", "ROLE", "STATE", "URL"], coordinators),
        table(
            ["NODE", "ZONE", "STATE", "SESSIONS", "MEMORY", "NETWORK BOOKED", "URL"],
            cluster.nodes.iter().map(node),
        ),
        disks(&all_disks),
        cluster_version.as_ref().map_or_else(|| versions::versions(&cluster.versions), versions::table_of),
    ];
    let lists = [("PROBLEMS", &cluster.problems), ("REPAIRS", &cluster.repairs), ("NOTES", notices)];
    for (heading, sentences) in lists.into_iter().filter(|list| !list.1.is_empty()) {
        parts.push(table([heading], sentences.iter().map(|sentence| [sentence.clone()])));
    }
    parts.join("\n\n")
}

fn may_fail(MayFail { devices, nodes, zones, .. }: MayFail) -> String {
    let some = |(count, part): (u32, &str)| match count {
        0 => format!("no {part}"),
        1 => format!("any 1 {part}"),
        _ => format!("any {count} {part}s"),
    };
    [(devices, "drive"), (nodes, "node"), (zones, "zone")].map(some).join("; ")
}

fn margin(&Quorum { holds, voters, working_voters, may_fail, .. }: &Quorum) -> String {
    let working = format!("{working_voters} of {voters} voters working");
    match holds {
        true => format!("{working}; {may_fail} more may fail"),
        false => format!("none: {working}"),
    }
}

fn coordinator(member: &CoordinatorStatus, quorum: Option<&Quorum>) -> [String; 4] {
    let role = match member.role {
        Role::Leader => "leader",
        Role::Follower => "follower",
        Role::Learner => "learner",
    };
    let health = quorum.and_then(|quorum| quorum.coordinators.iter().find(|it| it.id == member.id));
    let (role, state) = match health {
        None => (role, "unknown"),
        Some(health) if health.fault.is_none() => (role, "reachable"),
        // It neither leads nor follows.
        Some(health) => (
            if member.role == Role::Learner { role } else { "voter" },
            if health.reachable { "out of service" } else { "unreachable" },
        ),
    };
    [member.id.clone(), role.into(), state.into(), member.url.clone()]
}

fn node(node: &NodeStatus) -> [String; 7] {
    let memory = format!("{} of {}", size(node.memory_used_bytes), size(node.memory_bytes));
    let limit = node.network_bps.map_or("unlimited".into(), bitrate);
    let network = format!("{} of {limit}", bitrate(node.network_booked_bps));
    let state = if node.fault.is_some() { "absent".into() } else { service(node.draining) };
    let zone = node.zone.clone().unwrap_or_else(|| "-".into());
    [node.id.to_string(), zone, state, node.sessions.to_string(), memory, network, node.url.clone()]
}
