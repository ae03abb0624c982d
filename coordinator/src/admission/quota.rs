//! How much of a viewer's limit on sessions is used on other nodes.

use futures_util::future::join_all;
use ropewalk_api::internal::OpenSession;
use ropewalk_api::sites::PlayGrant;
use ropewalk_rope::NodeId;
use tokio::time::timeout;

use crate::nodes::{FRESHEN_PATIENCE, Nodes};

/// Reports are half a second old and name only those with most sessions. That won't do for a grant's limit up
/// to this, so the nodes are asked.
const TIGHT_MAX: u32 = 8;

/// The reservations under the quota of `request` that nodes other than `own` have.
pub async fn used_elsewhere(nodes: &Nodes, request: &OpenSession, own: NodeId) -> u32 {
    let Some(quota) = request.quota else { return 0 };
    let cluster = nodes.view();
    let is_tight =
        quota.max <= TIGHT_MAX && request.grant.share.as_deref().and_then(PlayGrant::parse).is_some();
    let reports = cluster.heard.values().filter_map(|heard| heard.report.as_deref().ok());
    let counts = reports.filter(|report| report.id != own).map(|report| async move {
        let asking = nodes.on_node(report.id, async |api| api.quota_used(quota.holder).await);
        if is_tight && let Ok(Ok(count)) = timeout(FRESHEN_PATIENCE, asking).await {
            return count;
        }
        report.seats.iter().filter(|seat| seat.0 == quota.holder).map(|seat| seat.1).sum()
    });
    join_all(counts.collect::<Vec<_>>()).await.into_iter().sum()
}
