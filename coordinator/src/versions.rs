//! Which cluster versions the members support, and raising the active one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ropewalk_api::internal::NodeRegistration;
use ropewalk_api::peer::Peer;
use ropewalk_api::versions::{ClusterVersion, MemberVersions, VERSIONS_PATH, VersionRange};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::replicas::Service;

use crate::access::call;
use crate::catalog::members::show_id;
use crate::catalog::{Catalog, cluster};
use crate::nodes::{ClusterView, FRESHEN_PATIENCE, Nodes};

/// How long an upgrade waits for each member.
const UPGRADE_PATIENCE: Duration = Duration::from_secs(5);

/// The parts of the coordinator that upgrades use.
pub struct Versions {
    pub catalog: Catalog,
    pub nodes: Arc<Nodes>,
    pub peer: Peer,
    pub own_url: String,
}

impl Versions {
    /// What the members that answer promptly say. It needs no quorum.
    pub async fn survey(&self, cluster: &ClusterView) -> ClusterVersion {
        self.ask_members(cluster, None).await
    }

    /// Without `patience`, a node that is known to be absent is not asked.
    async fn ask_members(&self, cluster: &ClusterView, patience: Option<Duration>) -> ClusterVersion {
        let is_absent = |url: &String| {
            let here: Vec<_> = nodes(cluster).filter(|node| node.url == *url).collect();
            !here.is_empty() && here.iter().all(|node| cluster.node_report(node.id).is_none())
        };
        let answers = self.members(cluster).await.into_iter().map(async |(url, names)| {
            let answer = match patience {
                _ if url == self.own_url => Some(MemberVersions::own(&url)),
                None if is_absent(&url) => None,
                _ => {
                    self.peer.call(&url, VERSIONS_PATH, &(), patience.unwrap_or(FRESHEN_PATIENCE)).await.ok()
                }
            };
            (url, names.join(" and "), answer)
        });
        let mut version = ClusterVersion::default();
        (version.active, version.newest) = (cluster.roster.cluster_version, VersionRange::OWN.max);
        for (url, name, answer) in join_all(answers).await {
            let obstacle = match &answer {
                None => Some("does not answer; start it, or remove it with `ropewalk cluster remove`".into()),
                Some(member) => (member.supports.max < version.newest).then(|| {
                    let (release, max) = (&member.versions.release, member.supports.max);
                    format!("runs release {release}, which supports cluster versions up to {max}; upgrade it")
                }),
            };
            let obstacle = obstacle.filter(|_| version.active < version.newest);
            version.obstacles.extend(obstacle.map(|what| format!("{url} ({name}) {what}")));
            version.members.extend(answer);
        }
        version
    }

    /// The coordinators and nodes at each URL.
    async fn members(&self, cluster: &ClusterView) -> BTreeMap<String, Vec<String>> {
        // The catalog may not have this process's new address yet.
        let mut members = BTreeMap::from([(self.own_url.clone(), Vec::new())]);
        for member in self.catalog.members().await {
            let url =
                if member.id == show_id(self.catalog.member()) { self.own_url.clone() } else { member.url };
            members.entry(url).or_default().push(format!("coordinator {}", member.id));
        }
        for NodeRegistration { id, url, .. } in nodes(cluster) {
            let url = if self.nodes.local_id() == Some(*id) { &self.own_url } else { url };
            members.entry(url.clone()).or_default().push(format!("node {id}"));
        }
        members
    }

    /// Raises the version to the newest, if every member says that it supports that.
    ///
    /// One that joins or goes back between the question and the raise is refused from then on.
    pub async fn upgrade(&self) -> Result<ClusterVersion, Problem> {
        self.catalog.read(|_| Ok(())).await?;
        let found = self.ask_members(&*self.nodes.reload().await?, Some(UPGRADE_PATIENCE)).await;
        if !found.obstacles.is_empty() {
            let (active, obstacles) = (found.active, found.obstacles.join(". "));
            return Err(
                ProblemKind::Conflict.because(format!("the cluster stays at version {active}: {obstacles}"))
            );
        }
        if found.active < found.newest {
            call::write(&self.catalog, cluster::Command::Raise { version: found.newest }.into()).await?;
            tracing::info!(from = found.active, to = found.newest, "raised the cluster version");
        }
        // These calls pass it on to every member, also to a node that is back but has yet to report.
        self.peer.note_cluster_version(found.newest);
        Ok(self.ask_members(&*self.nodes.reload().await?, Some(UPGRADE_PATIENCE)).await)
    }

    /// Whether this process is the whole cluster. It needs no quorum.
    pub async fn is_single_server(&self) -> Result<bool, Problem> {
        let (cluster, own_id) = (self.nodes.reload().await?, show_id(self.catalog.member()));
        let coordinators = self.catalog.members().await;
        Ok(matches!(&coordinators[..], [only] if only.id == own_id)
            && nodes(&cluster).all(|node| self.nodes.local_id() == Some(node.id)))
    }

    /// A single server has no other member to wait for.
    pub async fn upgrade_single_server(&self) -> Result<(), Problem> {
        if self.catalog.cluster_version().await? < VersionRange::OWN.max && self.is_single_server().await? {
            self.upgrade().await?;
        }
        Ok(())
    }
}

fn nodes(cluster: &ClusterView) -> impl Iterator<Item = &NodeRegistration> {
    cluster
        .roster
        .nodes
        .values()
        .filter(|node| node.service != Service::Removed)
        .map(|node| &node.registration)
}

/// A sentence for each step that an upgraded cluster's admin has yet to take.
pub fn notes(version: &ClusterVersion, cluster: &ClusterView) -> Vec<String> {
    let (active, newest, mut notes) = (version.active, version.newest, Vec::new());
    if active < newest {
        notes.push(match version.obstacles.len() {
            0 => format!(
                "the cluster is at version {active}, and every member supports {newest}; \
                 `ropewalk cluster upgrade` raises it, and ends the way back to the earlier release"
            ),
            _ => format!(
                "the cluster is at version {active}, and can't be raised to {newest} yet: {}",
                version.obstacles.join(". ")
            ),
        });
    }
    if cluster.roster.min_replicas.is_none() {
        let first = if active < 2 { "raise the cluster version and " } else { "" };
        notes.push(format!(
            "this cluster was upgraded, and still acknowledges an upload that has a single copy; to require \
             two wherever it has two devices, {first}run `ropewalk cluster set --min-replicas auto`"
        ));
    }
    notes
}

#[cfg(test)]
mod tests {
    use axum::routing::post;
    use axum::{Json, Router};
    use ropewalk_api::internal::CatalogApi;
    use serde_json::{Value, json};
    use tokio::sync::watch;

    use super::*;

    #[tokio::test]
    async fn an_upgrade_names_each_member_that_is_too_old_or_silent_and_then_tells_them_all() {
        let directory = tempfile::tempdir().unwrap();
        let catalog = Catalog::open(directory.path(), &prometheus::Registry::new()).await.unwrap();
        let [peer, member] = [(); 2].map(|()| Peer::new([1; 16].into(), b"key"));
        let (answer, answers) = watch::channel(None::<Value>);
        let state = move || {
            std::future::ready(
                answers.borrow().clone().map(Json).ok_or(ProblemKind::Unavailable.because("starting")),
            )
        };
        let routes = member.guard(Router::new().route(VERSIONS_PATH, post(state)));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (id, url) = ([2; 16].into(), format!("http://{}", listener.local_addr().unwrap()));
        tokio::spawn(async { axum::serve(listener, routes).await });
        catalog
            .register_node(NodeRegistration { id, url: url.clone(), public_url: None, zone: None })
            .await
            .unwrap();
        let nodes = Arc::new(Nodes::new(catalog.clone(), peer.clone(), None));
        let versions =
            Versions { catalog: catalog.clone(), nodes, peer, own_url: "http://own.invalid".into() };

        let of_first_release = json!(ropewalk_api::versions::Versions::own(&url));
        for (stated, why) in [(None, "does not answer"), (Some(of_first_release), "versions up to 1")] {
            answer.send_replace(stated);
            versions.upgrade_single_server().await.unwrap();
            let detail = versions.upgrade().await.unwrap_err().detail;
            assert!(detail.contains(&format!("{url} (node {id})")) && detail.contains(why), "{detail}");
            assert_eq!((catalog.cluster_version().await, member.cluster_version()), (Ok(1), 1));
        }
        answer.send_replace(Some(json!(MemberVersions::own(&url))));
        let raised = versions.upgrade().await.unwrap();
        assert_eq!((raised.active, raised.members.len(), member.cluster_version()), (2, 2, 2));
        catalog.close().await;
    }
}
