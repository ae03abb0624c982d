//! Which cluster this process is in, how it joins one, and how it keeps track of the coordinators.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use axum::routing::post;
use axum::{Json, Router};
use futures_util::FutureExt;
use ropewalk_api::internal::pushes::{PushCall, PushTarget, Wait};
use ropewalk_api::internal::{
    CatalogApi, NodeRegistration, Playable, RecordingReport, RemoteCatalog, Verdict, Viewing,
};
use ropewalk_api::peer::{Greeting, HELLO_PATH, Peer, is_loopback};
use ropewalk_api::versions::{MemberVersions, VERSIONS_PATH};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_coordinator::RecordingCheck;
use ropewalk_coordinator::catalog::Catalog;
use ropewalk_rope::RopeId;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::data::{DataDirectory, MemberRecord};

/// How long a first start waits for the cluster, which may be starting too.
const JOIN_PATIENCE: Duration = Duration::from_secs(30);
const HELLO_PATIENCE: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(250);
const REGISTER_INTERVAL: Duration = Duration::from_secs(2);

/// The URLs of the coordinators, other than this process's own.
pub type Coordinators = watch::Sender<Vec<String>>;

/// Where the other members reach a process that listens on `address`.
pub fn default_url(scheme: &str, address: SocketAddr) -> String {
    let mut ip = address.ip();
    if ip.is_unspecified() {
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let outward = interfaces.iter().filter(|it| !it.is_loopback() && !it.is_link_local());
        // A socket on `[::]` takes IPv4 too. Soon after boot, no link may be up yet.
        let usable = outward.filter(|it| it.ip().is_ipv4() || ip.is_ipv6());
        let best = usable.min_by_key(|it| (!it.is_oper_up(), it.ip().is_ipv4() != ip.is_ipv4()));
        ip = best.map_or(IpAddr::from([127, 0, 0, 1]), |it| it.ip());
    }
    format!("{scheme}://{}", SocketAddr::new(ip, address.port()))
}

/// The cluster key, and the cluster that the process belongs to unless it is to found one.
pub async fn find(
    data: &DataDirectory,
    join: Option<&str>,
    own_url: &str,
) -> Result<(String, Option<MemberRecord>)> {
    let record = data.member()?;
    let alone = join.is_none() && record.as_ref().is_none_or(|record| record.coordinators.is_empty());
    let key = match data.cluster_key()? {
        Some(key) => key,
        None if alone => {
            if record.is_some() {
                tracing::warn!(
                    "neither ROPEWALK_CLUSTER_KEY nor the data directory has the cluster key, so a new one is \
                     made; stream URLs that were given out end, and any other member needs the new key"
                );
            }
            data.generate_cluster_key()?
        }
        None => bail!("set ROPEWALK_CLUSTER_KEY to the cluster's key; `ropewalk cluster invite` shows it"),
    };
    let Some(url) = join else { return Ok((key, record)) };

    let patience = if record.is_some() { Duration::ZERO } else { JOIN_PATIENCE };
    let greeting = match persist(patience, || Peer::hello(url, key.as_bytes(), HELLO_PATIENCE)).await {
        // Members start in any order.
        Err(problem) if record.is_some() && problem.is(ProblemKind::Unavailable) => {
            tracing::warn!(%problem, "going on without an answer from --join");
            return Ok((key, record));
        }
        greeting => greeting.with_context(|| format!("cannot join {url}"))?,
    };
    // A cluster that was restored from this member's takes it in as a newcomer.
    let former = record.as_ref().map(|own| own.cluster).filter(|&own| greeting.cluster.succeeds(own));
    let record = record.filter(|_| former.is_none());
    if let Some(own) = record.as_ref().filter(|own| own.cluster != greeting.cluster) {
        bail!(
            "cannot join {url}: it is in cluster {}, and this data directory belongs to another cluster, {}; \
             join with an empty one",
            greeting.cluster,
            own.cluster
        );
    }
    ensure!(
        !is_loopback(own_url) || greeting.coordinators.iter().all(|url| is_loopback(url)),
        "cannot join {url}: the other members could not reach {own_url}; \
         give --listen 0.0.0.0:PORT, or --advertise-url"
    );
    let (own, others): (Vec<_>, Vec<_>) = greeting.coordinators.into_iter().partition(|url| url == own_url);
    let reachable = is_loopback(url) || others.iter().any(|url| !is_loopback(url));
    ensure!(
        record.is_some() || reachable && !others.is_empty(),
        "cannot join {url}: this machine could not reach its coordinators at {}; \
         restart them with another --listen or --advertise-url",
        [own, others].concat().join(", ")
    );
    if let Some(former) = former.filter(|_| data.catalog().exists()) {
        let place = data.set_catalog_aside(former)?;
        tracing::warn!(place = %place.display(), "joining a restored cluster; the old catalog is set aside");
    } else if former.is_some() {
        data.remove_catalog_mark()?;
    }
    if record.is_none() {
        data.keep_cluster_key(&key)?;
    }
    data.keep_member(&MemberRecord::new(greeting.cluster, others))?;
    Ok((key, data.member()?))
}

/// Puts a changed key in the data directory, or a start without the variable would bring the old one back.
///
/// A mistyped key must not take the right one's place, so this waits until another member has it too.
pub async fn keep_changed_key(
    data: Arc<DataDirectory>,
    key: String,
    peer: Peer,
    is_alone: bool,
) -> Result<()> {
    if is_alone || peer.key_shared().now_or_never().is_some() {
        return data.keep_cluster_key(&key);
    }
    tracing::warn!(
        "ROPEWALK_CLUSTER_KEY differs from the key in the data directory, and no other member has accepted it \
         yet; until one does, a start without the variable uses the old key"
    );
    tokio::spawn(async move {
        peer.key_shared().await;
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || data.keep_cluster_key(&key)).await {
            tracing::error!("the data directory still has the old cluster key: {error:#}");
        }
    });
    Ok(())
}

/// Has a new coordinator added as a learner.
pub async fn enrol(catalog: &Catalog) -> Result<()> {
    persist(JOIN_PATIENCE, || catalog.enrol()).await.context("cannot join the coordinators")
}

/// Tries again for as long as the trouble may pass.
async fn persist<T, F>(patience: Duration, attempt: impl Fn() -> F) -> Result<T, Problem>
where
    F: Future<Output = Result<T, Problem>>,
{
    let (deadline, mut said) = (Instant::now() + patience, false);
    loop {
        match attempt().await {
            Err(problem) if problem.is(ProblemKind::Unavailable) && Instant::now() < deadline => {
                if !std::mem::replace(&mut said, true) {
                    tracing::warn!(%problem, "waiting up to {} s to join", patience.as_secs());
                }
                sleep(RETRY_DELAY).await;
            }
            result => return result,
        }
    }
}

/// Any member can be joined through. `own_url` is given if it is a coordinator.
pub fn hello_route(peer: &Peer, own_url: Option<String>, others: &Coordinators) -> Router {
    let (cluster, others) = (peer.cluster(), others.subscribe());
    let greet = move || {
        let coordinators = own_url.iter().chain(others.borrow().iter()).cloned().collect();
        std::future::ready(Json(Greeting { cluster, coordinators }))
    };
    peer.guard(Router::new().route(HELLO_PATH, post(greet)))
}

/// Every member states its versions.
pub fn versions_route(peer: &Peer, own_url: &str) -> Router {
    let versions = MemberVersions::own(own_url);
    peer.guard(Router::new().route(VERSIONS_PATH, post(move || std::future::ready(Json(versions.clone())))))
}

/// Makes `urls` the list of coordinators, unless that would be no list at all.
pub fn update(coordinators: &Coordinators, mut urls: Vec<String>, own_url: &str) {
    if !urls.is_empty() {
        urls.retain(|url| url != own_url);
        coordinators.send_if_modified(|known| std::mem::replace(known, urls) != *known);
    }
}

/// Keeps the list of coordinators and the cluster version as the catalog has them.
pub async fn follow_catalog(catalog: Catalog, peer: Peer, coordinators: Coordinators, own_url: String) {
    while !catalog.is_removed() {
        if let Ok(version) = catalog.cluster_version().await {
            peer.note_cluster_version(version);
        }
        let urls = catalog.members().await.into_iter().map(|member| member.url).collect();
        update(&coordinators, urls, &own_url);
        sleep(RETRY_DELAY).await;
    }
}

/// Writes down the list of coordinators, for a start without `--join`, and the cluster version, as they change.
pub async fn remember(data: Arc<DataDirectory>, peer: Peer, mut coordinators: watch::Receiver<Vec<String>>) {
    loop {
        let (version, urls) = (peer.cluster_version(), coordinators.borrow_and_update().clone());
        let (record, data) =
            (MemberRecord { version, cluster: peer.cluster(), coordinators: urls }, data.clone());
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || data.keep_member(&record)).await {
            tracing::warn!("could not record where the coordinators are: {error:#}");
        }
        tokio::select! {
            changed = coordinators.changed() => if changed.is_err() { return },
            _ = peer.cluster_version_above(version) => {}
        }
    }
}

/// Says again and again where the node is. `outcome` has how the last attempt went.
pub async fn keep_registered(
    catalog: Arc<dyn CatalogApi>,
    node: NodeRegistration,
    coordinators: Coordinators,
    outcome: watch::Sender<Option<Result<(), Problem>>>,
) {
    loop {
        let result = catalog.register_node(node.clone()).await;
        let result = result.map(|urls| update(&coordinators, urls, &node.url));
        let failed_before = matches!(outcome.send_replace(Some(result.clone())), Some(Err(_)));
        match &result {
            Err(problem) if !failed_before => tracing::warn!(%problem, "the node cannot register"),
            Ok(()) if failed_before => tracing::info!("the node is registered"),
            _ => {}
        }
        sleep(if result.is_ok() { REGISTER_INTERVAL } else { 2 * RETRY_DELAY }).await;
    }
}

/// The catalog for a node whose process has a coordinator: that one's, unless it was removed or
/// is out of service.
pub struct NearestCatalog {
    local: Catalog,
    remote: OnceLock<RemoteCatalog>,
    peer: Peer,
    coordinators: Coordinators,
    /// Set once the coordinator has started, which is after the node and before any recording.
    recordings: Arc<OnceLock<RecordingCheck>>,
}

impl NearestCatalog {
    pub fn new(
        local: Catalog,
        peer: Peer,
        coordinators: Coordinators,
        recordings: Arc<OnceLock<RecordingCheck>>,
    ) -> Self {
        Self { local, remote: OnceLock::new(), peer, coordinators, recordings }
    }

    fn is_local(&self) -> bool {
        let is_in_trouble = self.local.trouble().is_some() && !self.coordinators.borrow().is_empty();
        !self.local.is_removed() && !is_in_trouble
    }

    fn nearest(&self) -> &dyn CatalogApi {
        if self.is_local() {
            return &self.local;
        }
        self.remote.get_or_init(|| RemoteCatalog::new(self.peer.clone(), self.coordinators.borrow().clone()))
    }
}

#[async_trait]
impl CatalogApi for NearestCatalog {
    async fn playable(&self, rope: RopeId, version: u64) -> Result<Playable, Problem> {
        self.nearest().playable(rope, version).await
    }

    async fn report_recording(&self, report: RecordingReport) -> Result<bool, Problem> {
        self.nearest().report_recording(report).await
    }

    async fn live_playable(&self, rope: RopeId, version: u64) -> Result<(Playable, Vec<Wait>), Problem> {
        self.nearest().live_playable(rope, version).await
    }

    async fn ask_about_push(&self, call: PushCall) -> Result<Option<PushTarget>, Problem> {
        match self.recordings.get().filter(|_| self.is_local()) {
            Some(recordings) => recordings.ask_about_push(call).await,
            None => self.nearest().ask_about_push(call).await,
        }
    }

    async fn confirm_recording(&self, rope: RopeId) -> Result<(), Problem> {
        match self.recordings.get().filter(|_| self.is_local()) {
            Some(recordings) => recordings.confirm(rope).await,
            None => self.nearest().confirm_recording(rope).await,
        }
    }

    async fn record_plays(&self, batch: ropewalk_api::sites::PlayBatch) -> Result<(), Problem> {
        self.nearest().record_plays(batch).await
    }

    async fn review(&self, viewings: Vec<Viewing>) -> Result<Vec<Verdict>, Problem> {
        self.nearest().review(viewings).await
    }

    async fn register_node(&self, node: NodeRegistration) -> Result<Vec<String>, Problem> {
        self.nearest().register_node(node).await
    }
}
