//! The cluster's state.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use ropewalk_api::{Cluster, Problem, ReserveSetting};
use ropewalk_placement::reserve::Reserve;

use super::State;
use crate::access::call;
use crate::catalog::Command;
use crate::nodes::ClusterView;
use crate::{Shared, status};

/// How long the status waits for a quorum, which it is most needed without.
const QUORUM_PATIENCE: Duration = Duration::from_secs(2);

/// Show the cluster's members and disks, what is wrong and what is being done
///
/// Without a quorum it gives what this coordinator last knew, and says so.
#[utoipa::path(get, path = "/api/v1/cluster", tag = "operation",
    responses((status = 200, description = "The cluster", body = Cluster)))]
pub async fn get_cluster(shared: State) -> Result<Json<Cluster>, Problem> {
    let (cluster, is_current) = look(&shared).await?;
    let mut problems = status::problems(&cluster);
    if !is_current {
        problems
            .insert(0, "the coordinators have no quorum, so writes fail and this may be out of date".into());
    }
    let version = shared.versions.survey(&cluster).await;
    problems.extend(cluster.minimum_problem().into_iter().chain(crate::versions::notes(&version, &cluster)));
    let (headroom, bytes_per_s) = shared.admission.load().total_headroom(cluster.map.disks.keys().copied());
    Ok(Json(Cluster {
        id: shared.identity.cluster,
        release: env!("CARGO_PKG_VERSION").into(),
        coordinators: shared.catalog.members().await,
        nodes: status::nodes(&cluster),
        versions: version.members.into_iter().map(|member| member.versions).collect(),
        ropes: cluster.roster.totals.ropes,
        under_replicated: status::strands_below(&cluster, cluster.roster.settings.replicas.into()),
        unavailable: status::strands_below(&cluster, 1),
        reserve: match cluster.reserve() {
            Reserve::None => ReserveSetting::None,
            Reserve::Disk => ReserveSetting::Disk,
            Reserve::Node => ReserveSetting::Node,
        },
        headroom,
        headroom_bps: (8.0 * bytes_per_s) as u64,
        problems,
        repairs: status::repairs(&cluster),
    }))
}

/// The cluster now, and whether a quorum vouches for the catalog's part in that.
pub async fn look(shared: &Shared) -> Result<(Arc<ClusterView>, bool), Problem> {
    let caught_up = tokio::time::timeout(QUORUM_PATIENCE, shared.catalog.read(|_| Ok(()))).await;
    Ok((shared.nodes.survey().await?, matches!(caught_up, Ok(Ok(())))))
}

/// Makes a change that repair acts on, and gives the cluster after it.
pub async fn change(shared: &Shared, command: Command) -> Result<Arc<ClusterView>, Problem> {
    call::write(&shared.catalog, command).await?;
    let cluster = shared.nodes.reload().await;
    shared.repair.wake();
    cluster
}
