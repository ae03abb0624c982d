//! What each member says that it speaks and writes.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use ropewalk_api::versions::{VERSIONS_PATH, Versions};
use ropewalk_placement::replicas::Service;

use crate::Shared;
use crate::nodes::{ClusterView, FRESHEN_PATIENCE};

/// Those of the members that answer promptly, by URL.
pub async fn of_members(shared: &Shared, cluster: &ClusterView) -> Vec<Versions> {
    let mut urls: BTreeSet<_> = shared.catalog.members().await.into_iter().map(|member| member.url).collect();
    let nodes = cluster.roster.nodes.iter().filter(|(_, node)| node.service != Service::Removed);
    let (present, absent): (Vec<_>, Vec<_>) = nodes.partition(|(id, _)| cluster.node_report(**id).is_some());
    // An absent node's process is not waited for, unless another has its address now.
    urls.retain(|url| absent.iter().all(|(_, node)| node.registration.url != *url));
    urls.extend(present.iter().map(|(_, node)| node.registration.url.clone()));
    urls.insert(shared.config.listen_url.clone());
    let answers = urls.iter().map(|url| async move {
        if *url == shared.config.listen_url {
            return Some(Versions::own(url));
        }
        shared.config.peer.call(url, VERSIONS_PATH, &(), FRESHEN_PATIENCE).await.ok()
    });
    join_all(answers).await.into_iter().flatten().collect()
}
