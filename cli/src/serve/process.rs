//! Starts a process's parts in order, and stops them in the reverse.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use prometheus::Registry;
use prometheus::process_collector::ProcessCollector;
use ropewalk_api::internal::{
    CatalogApi, NodeApi, NodeRegistration, RemoteCatalog, catalog_routes, node_routes,
};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, Role};
use ropewalk_coordinator::catalog::{Catalog, Identity, Membership, Origin};
use ropewalk_coordinator::{Coordinator, RecordingCheck, RtmpAddress, consensus};
use ropewalk_node::{BackupSchedule, Node};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cluster::{self, Coordinators, NearestCatalog};
use super::data::{DataDirectory, MemberRecord};
use super::edge::{Listener, Port};
use super::forward::Forwarder;
use super::gate::Gate;
use super::push::{Pushes, RtmpPort};
use super::settings::Settings;
use super::viewers::Viewers;
use super::{NodeFlags, Parts, STEP_GRACE, backups};

/// How long uploads and calls get to finish at a stop, after the viewers' time.
const CALLS_GRACE: Duration = Duration::from_secs(15);
/// How long a start waits for a leader before it announces itself without one.
const LEADER_PATIENCE: Duration = Duration::from_secs(2);
/// How long it waits for the rest of the cluster's part in getting ready.
const READY_PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// What has been started so far, which a stop may interrupt at any point.
pub struct Process {
    parts: Parts,
    settings: Settings,
    data: Arc<DataDirectory>,
    registry: Registry,
    gate: Gate,
    close_port: CancellationToken,
    coordinators: Coordinators,
    registration: watch::Sender<Option<Result<(), Problem>>>,
    catalog: Option<Catalog>,
    port: Option<Arc<Port>>,
    node: Option<Node>,
    /// The node's, with the URL of this process if it has a coordinator.
    viewers: Option<(Viewers, Option<String>)>,
    coordinator: Option<Coordinator>,
    backups: Option<AbortOnDropHandle<()>>,
    recordings: Arc<OnceLock<RecordingCheck>>,
    rtmp: Option<AbortOnDropHandle<()>>,
}

impl Process {
    pub fn new(parts: Parts, settings: Settings, data: Arc<DataDirectory>) -> Self {
        Self {
            parts,
            settings,
            data,
            registry: Registry::new(),
            gate: Gate::default(),
            close_port: CancellationToken::new(),
            coordinators: Coordinators::default(),
            registration: watch::Sender::default(),
            catalog: None,
            port: None,
            node: None,
            viewers: None,
            coordinator: None,
            backups: None,
            recordings: Arc::default(),
            rtmp: None,
        }
    }

    /// Returns once the process has announced itself, for which only a newcomer needs a quorum.
    pub async fn start(&mut self, listener: Listener) -> Result<()> {
        self.registry.register(Box::new(ProcessCollector::for_self()))?;
        let (address, scheme) = (listener.address(), listener.certificates.scheme());
        listener.certificates.clone().follow(&self.registry)?;
        let rtmp = RtmpPort::bind(&self.settings.flags, &listener.certificates).await?;
        let url = self
            .settings
            .flags
            .advertise_url
            .clone()
            .unwrap_or_else(|| cluster::default_url(scheme, address));
        ensure!(
            url.starts_with("https:") || scheme == "http",
            "with --tls-cert, --advertise-url starts with https://"
        );
        if !listener.certificates.covers(&url) {
            tracing::warn!(
                url,
                "the certificate does not name this host, so other members could not call; set --advertise-url"
            );
        }
        let (key, record) = cluster::find(&self.data, self.settings.flags.join.as_deref(), &url).await?;
        let record = self.open_catalog(record).await?;
        let peer = Peer::new(record.cluster, key.as_bytes());
        peer.answer_at(&url);
        peer.note_cluster_version(record.version);
        self.coordinators.send_replace(record.coordinators.clone());
        tokio::spawn(cluster::remember(self.data.clone(), peer.clone(), self.coordinators.subscribe()));

        let own_url = self.catalog.is_some().then(|| url.clone());
        let mut early = cluster::hello_route(&peer, own_url, &self.coordinators);
        early = early.merge(cluster::versions_route(&peer, &url));
        if let Some(catalog) = &self.catalog {
            // One that is being rebuilt has none yet.
            if let Ok(version) = catalog.cluster_version().await {
                peer.note_cluster_version(version);
            }
            let (cluster_key, seeds) = (key.clone(), record.coordinators);
            catalog.connect(Membership { peer: peer.clone(), url: url.clone(), cluster_key, seeds });
            early = early.merge(catalog.internal_router());
            tokio::spawn(cluster::follow_catalog(
                catalog.clone(),
                peer.clone(),
                self.coordinators.clone(),
                url.clone(),
            ));
        }
        self.port = Some(listener.serve(
            self.gate.router(early),
            peer.clone(),
            &self.registry,
            self.close_port.clone(),
        )?);
        let coordinating = match self.catalog.clone() {
            Some(catalog) => Some((await_identity(&catalog, &url, &self.gate).await?, catalog)),
            None => None,
        };

        let (mut routes, nearest) = (ropewalk_web::router(), self.nearest_catalog(&peer));
        if self.parts != Parts::Coordinator {
            routes =
                routes.merge(self.start_node(&peer, nearest.clone(), key.clone(), address.ip(), &url).await?);
        }
        let pushes = Pushes::new(nearest, self.node.clone(), peer.clone(), &self.registry)?;
        let routes = routes.merge(pushes.router());
        let node = self.node.clone().map(|node| Arc::new(node) as Arc<dyn NodeApi>);
        let mut second_line = format!("It is a node of cluster {}", peer.cluster());
        match (coordinating, node) {
            (Some((identity, catalog)), node) => {
                second_line = self.data.token_whereabouts(&identity, &catalog).await?;
                let routes = routes.merge(peer.guard(catalog_routes(Arc::new(catalog.clone()))));
                let public_url = self.settings.flags.public_url.clone();
                let config = ropewalk_coordinator::Config {
                    listen_url: url.clone(),
                    public_url,
                    peer: peer.clone(),
                    uploads: self.settings.coordinator.uploads.limits(),
                };
                let coordinator = Coordinator::start(config, identity, catalog, node, &self.registry);
                let scratch = self.settings.node.ffmpeg.converting().scratch;
                coordinator.keep_bodies_in(scratch.unwrap_or_else(|| self.data.path().into()));
                let (url, listen) =
                    (self.settings.flags.rtmp_url.clone(), rtmp.as_ref().map(|it| it.address));
                coordinator.announce_rtmp(RtmpAddress { url, listen, has_tls: scheme == "https" });
                self.recordings.get_or_init(|| coordinator.recording_check());
                self.gate.open(self.coordinator.insert(coordinator).router(routes));
            }
            (None, node) => {
                let node = node.context("a process has a coordinator or a node")?;
                let (known, registration) = (self.coordinators.subscribe(), self.registration.subscribe());
                self.gate.open(
                    Forwarder::start(peer.clone(), known, registration, node, self.registry.clone())?
                        .router(routes),
                );
            }
        }

        self.rtmp = rtmp.map(|port| AbortOnDropHandle::new(tokio::spawn(port.serve(pushes))));
        match self.await_readiness().await {
            Ok(()) => tracing::info!(%address, url, release = env!("CARGO_PKG_VERSION"), "ready"),
            Err(why) => tracing::warn!(%address, url, problem = %why, "running, but not ready"),
        }
        self.start_backups(&peer)?;
        if self.data.keeps_another_cluster_key(&key) {
            let is_alone = match &self.coordinator {
                Some(coordinator) => coordinator.is_single_server().await?,
                None => false,
            };
            cluster::keep_changed_key(self.data.clone(), key, peer, is_alone).await?;
        }
        if let Err(error) =
            crate::print(&format!("Ropewalk is listening on {scheme}://{address}\n{second_line}"))
        {
            tracing::warn!(%error, "could not announce the address");
        }
        Ok(())
    }

    /// `hurry` ends the wait for viewers.
    pub async fn stop(self, hurry: &CancellationToken) {
        self.gate.announce_stop();
        if let Some((viewers, own_url)) = self.viewers {
            let others = self.coordinators.borrow().clone();
            viewers.hand_over(own_url.into_iter().chain(others).collect(), hurry).await;
        }
        let deadline = Instant::now() + CALLS_GRACE;
        drop((self.backups, self.rtmp));
        if let Some(node) = &self.node {
            // First, since they need the catalog and the other nodes.
            let recordings = timeout(CALLS_GRACE / 2, node.end_recordings());
            let _ = tokio::join!(recordings, timeout(STEP_GRACE, node.write_viewing_records()));
        }
        if let Some(catalog) = &self.catalog
            && catalog.members().await.len() > 1
        {
            // Calls under way need Raft, and Raft needs the port.
            let _ =
                timeout_at(deadline, async { tokio::join!(self.gate.drain(), step_aside(catalog)) }).await;
        }
        self.close_port.cancel();
        if let Some(port) = &self.port {
            let deadline = deadline.max(Instant::now() + STEP_GRACE);
            if timeout_at(deadline, port.calls_answered()).await.is_err() {
                tracing::warn!(
                    "cutting off unfinished calls; the next start removes what their uploads left"
                );
            }
            self.node.iter().for_each(Node::end_streams);
            let _ = timeout(STEP_GRACE, port.closed()).await;
        }
        if let Some(coordinator) = &self.coordinator {
            let _ = timeout(STEP_GRACE, coordinator.stop()).await;
        } else if let Some(catalog) = &self.catalog {
            let _ = timeout(STEP_GRACE, catalog.close()).await;
        }
    }

    /// Opens the catalog if the process has one, and founds a cluster if there is none to belong to.
    async fn open_catalog(&mut self, record: Option<MemberRecord>) -> Result<MemberRecord> {
        let with_others = record.clone().filter(|record| !record.coordinators.is_empty());
        if self.parts == Parts::Node {
            return with_others.context("a node needs a cluster; give --join URL");
        }
        if let Some(MemberRecord { cluster, .. }) = record.as_ref().filter(|_| with_others.is_none()) {
            ensure!(
                self.data.has_catalog(),
                "{} is missing or empty, and this data directory belongs to cluster {cluster}; nothing was \
                 changed. Put the catalog back, run `ropewalk restore`, or start with an empty --data",
                self.data.catalog().display()
            );
        }
        let origin = if with_others.is_some() { Origin::Newcomer } else { Origin::Founder };
        let settings = consensus::Settings {
            entries_kept: self.settings.coordinator.raft_log_entries.get().into(),
            ..Default::default()
        };
        let directory = self.data.catalog();
        let catalog = match Catalog::open_in(self.data.path(), origin, settings, &self.registry).await {
            Err(error) if error.is_loss() => return Err(error).context(self.data.remedy_for_loss()),
            catalog => catalog.with_context(|| format!("cannot open {}", directory.display()))?,
        };
        let catalog = self.catalog.insert(catalog);
        let identity = catalog.local_identity().await?;
        if let Some(record) = with_others {
            let agrees = identity.is_none_or(|identity| identity.cluster == record.cluster);
            ensure!(agrees, "{} belongs to another cluster; join with an empty --data", directory.display());
            return Ok(record);
        }
        let identity = match identity {
            Some(identity) => identity,
            None if record.is_some() => {
                catalog.identity().await?.with_context(|| self.data.remedy_for_loss())?
            }
            None => self.data.found(catalog).await?,
        };
        let is_original = self.data.catalog_is_original();
        if !is_original {
            catalog.doubt().await?;
        }
        // A full file system takes no new stamp, and the old one is still true.
        if !is_original || catalog.trouble().is_none() {
            self.data.stamp_catalog()?;
        }
        let version = catalog.cluster_version().await?;
        let own = MemberRecord { version, cluster: identity.cluster, coordinators: Vec::new() };
        self.data.keep_member(&own)?;
        Ok(own)
    }

    fn nearest_catalog(&self, peer: &Peer) -> Arc<dyn CatalogApi> {
        match self.catalog.clone() {
            Some(local) => Arc::new(NearestCatalog::new(
                local,
                peer.clone(),
                self.coordinators.clone(),
                self.recordings.clone(),
            )),
            None => Arc::new(RemoteCatalog::new(peer.clone(), self.coordinators.borrow().clone())),
        }
    }

    /// Gives the node's routes.
    async fn start_node(
        &mut self,
        peer: &Peer,
        catalog: Arc<dyn CatalogApi>,
        key: String,
        ip: std::net::IpAddr,
        url: &str,
    ) -> Result<Router> {
        let config = ropewalk_node::Config {
            data: self.data.node(),
            disks: self.settings.node.disk.clone(),
            default_disk: self.data.default_disk(),
            cluster: peer.cluster(),
            cluster_key: key.into(),
            peer: peer.clone(),
            memory_bytes: self.settings.node.memory.unwrap_or_else(super::memory::default_bytes),
            network: self.settings.node.network_rate.for_node(ip),
            policy: self.settings.node.policy,
            read_order: self.settings.node.read_order,
            converting: self.settings.node.ffmpeg.converting(),
        };
        let node = self.node.insert(
            Node::start_with(config, self.settings.node.options(), catalog.clone(), &self.registry).await?,
        );
        let NodeFlags { media_url, zone, stop_wait: wait, .. } = self.settings.node.clone();
        let public_url = media_url.or_else(|| self.settings.flags.public_url.clone());
        let media_url = public_url.clone().unwrap_or_else(|| url.into());
        let viewers = Viewers { node: node.clone(), peer: peer.clone(), media_url, wait };
        self.viewers = Some((viewers, self.catalog.is_some().then(|| url.into())));
        let registration = NodeRegistration { id: node.id(), url: url.into(), public_url, zone };
        let (coordinators, outcome) = (self.coordinators.clone(), self.registration.clone());
        tokio::spawn(cluster::keep_registered(catalog, registration, coordinators, outcome));
        let internal = node.internal_router().merge(node_routes(Arc::new(node.clone())));
        Ok(node.router().merge(peer.guard(internal)))
    }

    fn start_backups(&mut self, peer: &Peer) -> Result<()> {
        let flags = &self.settings.node.backups;
        let Some((node, interval)) = self.node.as_ref().zip(flags.interval()) else { return Ok(()) };
        let schedule = BackupSchedule::new(peer.cluster(), interval, flags.backups_kept.into());
        let source = backups::Source {
            local: self.catalog.clone(),
            peer: peer.clone(),
            coordinators: self.coordinators.clone(),
            kept_for: interval * (u32::from(flags.backups_kept) + 1),
        };
        let work = node.keep_backups(schedule, Box::new(source), &self.registry)?;
        self.backups = Some(AbortOnDropHandle::new(tokio::spawn(work)));
        Ok(())
    }

    async fn await_readiness(&self) -> Result<()> {
        if let Some(catalog) = &self.catalog {
            let led = async {
                while !catalog.members().await.iter().any(|member| member.role == Role::Leader) {
                    sleep(POLL_INTERVAL).await;
                }
            };
            timeout(LEADER_PATIENCE, led).await.ok().context("the coordinators have no quorum yet")?;
        }
        if self.node.is_some() {
            let mut registration = self.registration.subscribe();
            let outcome = timeout(READY_PATIENCE, registration.wait_for(Option::is_some)).await;
            outcome.ok().and_then(|outcome| outcome.ok()?.clone()).context("no coordinator answers")??;
        }
        let Some(coordinator) = &self.coordinator else { return Ok(()) };
        if self.coordinators.borrow().is_empty() && self.node.is_some() {
            coordinator.recovered().await;
        } else {
            let _ = timeout(READY_PATIENCE, coordinator.recovered()).await;
        }
        Ok(coordinator.readiness().await?)
    }
}

/// A newcomer has none until the leader has sent it the catalog.
async fn await_identity(catalog: &Catalog, url: &str, gate: &Gate) -> Result<Identity> {
    if let Some(identity) = catalog.local_identity().await? {
        return Ok(identity);
    }
    match catalog.trouble() {
        // It enrols by itself, however long the others take to have a quorum.
        Some(trouble) => gate.explain_delay(trouble.to_string()),
        None => cluster::enrol(catalog).await?,
    }
    let mut next_warning = Instant::now() + READY_PATIENCE;
    loop {
        if let Ok(Some(identity)) = catalog.local_identity().await {
            return Ok(identity);
        }
        if Instant::now() > next_warning {
            match catalog.trouble() {
                Some(trouble) => tracing::warn!(url, %trouble, "still waiting for the catalog"),
                None => tracing::warn!(
                    url,
                    "still waiting for the catalog; can the leader reach this --advertise-url?"
                ),
            }
            next_warning += READY_PATIENCE;
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Spares the cluster an election.
async fn step_aside(catalog: &Catalog) {
    let has_successor = catalog.members().await.iter().any(|member| member.role == Role::Follower);
    if catalog.is_leader() && has_successor {
        match catalog.hand_over().await {
            Ok(()) => tracing::info!("handed over the lead"),
            Err(problem) => tracing::warn!(%problem, "could not hand over the lead"),
        }
    }
}
