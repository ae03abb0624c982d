//! The cluster's state. These routes answer without a quorum, when they are needed most.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use ropewalk_api::{AtRiskPage, Cluster, ClusterStatus, PageOptions, Problem, ReserveSetting};
use ropewalk_placement::reserve::Reserve;

use super::State;
use super::paging::{Paging, bad_cursor, cursor};
use crate::access::call;
use crate::catalog::Command;
use crate::nodes::{ClusterView, FRESHEN_PATIENCE};
use crate::status::quorum;
use crate::status::risk::{self, Place};
use crate::{Shared, status};

/// How long the status waits for a quorum.
const QUORUM_PATIENCE: Duration = Duration::from_secs(2);

/// Show the cluster's members and disks, what is wrong and what is being done
///
/// Without a quorum it gives what this coordinator last knew, and says so.
#[utoipa::path(get, path = "/api/v1/cluster", tag = "operation",
    responses((status = 200, description = "The cluster", body = ClusterStatus)))]
pub async fn get_cluster(shared: State) -> Json<ClusterStatus> {
    let health = async {
        let Ok(network) = shared.catalog.network() else { return Vec::new() };
        network.freshen_health().await;
        network.health()
    };
    let ((cluster, is_current), health) = tokio::join!(look(&shared), health);
    let coordinators = shared.catalog.members().await;
    let quorum = quorum::count(&coordinators, health, is_current);
    let titles = risk::count_unavailable(&shared.catalog, &cluster).await.ok();
    let version = shared.versions.survey(&cluster).await;

    let mut problems = Vec::from_iter(quorum::lack(&quorum));
    problems.extend(quorum::problems(&coordinators, &quorum));
    problems.extend(status::problems(&cluster, titles));
    problems.extend(cluster.minimum_problem());
    problems.extend(shared.catalog.backup_failure());
    let (headroom, bytes_per_s) = shared.admission.load().total_headroom(cluster.map.disks.keys().copied());
    let mut answer = ClusterStatus::from(Cluster {
        id: shared.identity.cluster,
        release: env!("CARGO_PKG_VERSION").into(),
        coordinators,
        nodes: status::nodes(&cluster),
        versions: version.members.iter().map(|member| member.versions.clone()).collect(),
        ropes: cluster.roster.totals.ropes,
        under_replicated: status::strands_short(&cluster),
        unavailable: status::strands_unavailable(&cluster),
        reserve: match cluster.reserve() {
            Reserve::None => ReserveSetting::None,
            Reserve::Disk => ReserveSetting::Disk,
            Reserve::Node => ReserveSetting::Node,
        },
        headroom,
        headroom_bps: (8.0 * bytes_per_s) as u64,
        problems,
        repairs: status::repairs(&cluster),
    });
    let trees = shared.catalog.trees();
    answer.trash = shared.catalog.read_local(move |view| trees.get(view)?.trash_usage(view)).await.ok();
    answer.cluster.ropes = answer.cluster.ropes.saturating_sub(answer.trash.unwrap_or_default().ropes);
    (answer.quorum, answer.may_fail) = (Some(quorum), status::may_fail(&cluster));
    answer.disk_conditions = cluster.conditions().collect();
    answer.notices = [status::notices(&cluster), crate::versions::notes(&version, &cluster)].concat();
    answer.min_replicas = Some(cluster.minimum().copies as u32);
    answer.cluster_version = Some(version);
    Json(answer)
}

/// List the titles that are lost, damaged or short of copies
///
/// The gravest come first. A title whose state changes between two pages may be on both or on neither.
/// Without a quorum it gives what this coordinator last knew, and says so.
#[utoipa::path(get, path = "/api/v1/cluster/at-risk", tag = "operation", params(PageOptions),
    responses((status = 200, description = "One page", body = AtRiskPage)))]
pub async fn list_at_risk(shared: State, paging: Paging) -> Result<Json<AtRiskPage>, Problem> {
    let after =
        paging.after.as_deref().map(|place| Place::decode(place).ok_or_else(bad_cursor)).transpose()?;
    let (cluster, is_current) = look(&shared).await;
    let (items, last) =
        shared.catalog.read_local(move |view| risk::page(view, &cluster, after, paging.limit)).await?;
    let mut page = AtRiskPage::default();
    (page.items, page.next, page.stale) = (items, last.map(|place| cursor(&place.encode())), !is_current);
    Ok(Json(page))
}

/// The cluster now, and whether a quorum vouches for the catalog's part in that. If the catalog
/// cannot be read, that part is as it was last read.
pub async fn look(shared: &Shared) -> (Arc<ClusterView>, bool) {
    let caught_up = tokio::time::timeout(QUORUM_PATIENCE, shared.catalog.read(|_| Ok(()))).await;
    match shared.nodes.survey().await {
        Ok(cluster) => (cluster, matches!(caught_up, Ok(Ok(())))),
        Err(_) => (shared.nodes.freshen(Duration::ZERO, FRESHEN_PATIENCE).await, false),
    }
}

/// Makes a change that repair acts on, and gives the cluster after it.
pub async fn change(shared: &Shared, command: Command) -> Result<Arc<ClusterView>, Problem> {
    call::write(&shared.catalog, command).await?;
    let cluster = shared.nodes.reload().await;
    shared.repair.wake();
    cluster
}
