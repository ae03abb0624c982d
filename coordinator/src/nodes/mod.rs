//! Keeps in touch with the nodes. Every coordinator does, so any can admit viewers or come to lead.

mod cluster_view;
mod conditions;
mod holders;
mod minimum;
mod registry;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jiff::Timestamp;
use parking_lot::Mutex;
use ropewalk_api::internal::{NodeApi, RemoteNode};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::replicas::Service;
use ropewalk_rope::{DiskId, NodeId};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

pub use self::holders::{disks_near, only_track};
use crate::catalog::{Catalog, Command, Rejection};
pub use cluster_view::ClusterView;
use cluster_view::{Heard, Roster};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A node reports from memory, so one that takes longer counts as absent.
const REPORT_PATIENCE: Duration = Duration::from_secs(2);
/// How long a request waits for fresh reports before it goes on with those that it has.
pub const FRESHEN_PATIENCE: Duration = Duration::from_millis(500);

pub struct Nodes {
    catalog: Catalog,
    peer: Peer,
    local: Option<Arc<dyn NodeApi>>,
    local_id: OnceLock<NodeId>,
    contacts: Mutex<HashMap<NodeId, Arc<Contact>>>,
    cluster: watch::Sender<Arc<ClusterView>>,
    /// Held while the roster is read, so that an older one never replaces a newer.
    reloading: tokio::sync::Mutex<()>,
}

struct Contact {
    id: NodeId,
    url: String,
    api: Arc<dyn NodeApi>,
    /// Held while a report is asked for, so that many who want one share it.
    asking: tokio::sync::Mutex<()>,
    /// Whether the last call was neither answered nor refused.
    hangs: AtomicBool,
}

impl Nodes {
    pub fn new(catalog: Catalog, peer: Peer, local: Option<Arc<dyn NodeApi>>) -> Self {
        let (local_id, contacts, cluster, reloading) = Default::default();
        Self { catalog, peer, local, local_id, contacts, cluster, reloading }
    }

    pub fn view(&self) -> Arc<ClusterView> {
        self.cluster.borrow().clone()
    }

    /// The node in this process, once the roster has been read.
    pub fn local_id(&self) -> Option<NodeId> {
        self.local_id.get().copied()
    }

    pub fn node(&self, id: NodeId) -> Result<Arc<dyn NodeApi>, Problem> {
        Ok(self.contacts.lock().get(&id).ok_or(Rejection::NoNode)?.api.clone())
    }

    /// Polls each node on a task of its own, so that one that hangs delays no other.
    pub async fn run(self: Arc<Self>) {
        let mut pollers = HashMap::new();
        loop {
            if let Err(problem) = self.reload().await {
                tracing::debug!(%problem, "could not read the list of nodes");
            }
            let ids: Vec<_> = self.contacts.lock().keys().copied().collect();
            pollers.retain(|id, _| ids.contains(id));
            for id in ids {
                let start = || AbortOnDropHandle::new(tokio::spawn(self.clone().keep_polling(id)));
                pollers.entry(id).or_insert_with(start);
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn keep_polling(self: Arc<Self>, id: NodeId) {
        loop {
            let Some(contact) = self.contacts.lock().get(&id).cloned() else { return };
            self.poll(&contact, Instant::now()).await;
            // Without a quorum the write takes long to fail, and polling must go on.
            let (_, ()) = tokio::join!(timeout(POLL_INTERVAL, self.record_disks(id)), sleep(POLL_INTERVAL));
        }
    }

    /// Reads the roster from this member's copy of the catalog, which needs no quorum.
    pub async fn reload(&self) -> Result<Arc<ClusterView>, Problem> {
        let _only = self.reloading.lock().await;
        if let (Some(local), None) = (&self.local, self.local_id()) {
            let _ = self.local_id.set(local.report().await?.id);
        }
        let before = self.view().roster.clone();
        let roster = Arc::new(self.catalog.read_local(move |view| Roster::read(view, &before)).await?);

        let mut contacts = self.contacts.lock();
        let present = roster.nodes.iter().filter(|(_, node)| node.service != Service::Removed);
        let contact = |id, url: &String| {
            let known = contacts.get(&id).filter(|contact| contact.url == *url).cloned();
            known.unwrap_or_else(|| {
                let local = self.local.clone().filter(|_| self.local_id() == Some(id));
                let api = local.unwrap_or_else(|| Arc::new(RemoteNode::new(self.peer.clone(), url.clone())));
                Arc::new(Contact {
                    id,
                    url: url.clone(),
                    api,
                    asking: Default::default(),
                    hangs: false.into(),
                })
            })
        };
        *contacts = present.map(|(&id, node)| (id, contact(id, &node.registration.url))).collect();
        self.cluster.send_modify(|cluster| {
            let mut heard = cluster.heard.clone();
            heard.retain(|id, _| contacts.contains_key(id));
            *cluster = Arc::new(cluster.next(Instant::now(), roster, heard));
        });
        Ok(self.view())
    }

    /// Asks again for the reports that are older than `age`, except those of nodes that hang.
    pub async fn freshen(&self, age: Duration, patience: Duration) -> Arc<ClusterView> {
        let since = Instant::now().checked_sub(age).unwrap_or_else(Instant::now);
        let contacts: Vec<_> = self.contacts.lock().values().cloned().collect();
        let prompt = contacts.iter().filter(|contact| !contact.hangs.load(Ordering::Relaxed));
        let _ = timeout(patience, join_all(prompt.map(|contact| self.poll(contact, since)))).await;
        self.view()
    }

    /// The roster and the reports as they are now.
    pub async fn survey(&self) -> Result<Arc<ClusterView>, Problem> {
        self.reload().await?;
        let cluster = self.freshen(Duration::ZERO, FRESHEN_PATIENCE).await;
        let _ =
            timeout(FRESHEN_PATIENCE, join_all(cluster.heard.keys().map(|&node| self.record_disks(node))))
                .await;
        Ok(self.view())
    }

    /// Gets a report that was asked for no earlier than `since`.
    async fn poll(&self, contact: &Contact, since: Instant) {
        let _only = contact.asking.lock().await;
        let before = self.view().heard.get(&contact.id).cloned();
        if before.as_ref().is_some_and(|heard| heard.asked_at >= since) {
            return;
        }
        let asked_at = Instant::now();
        // The first try may meet a connection that a restart has closed.
        let twice = async {
            match contact.api.full_report().await {
                Err(_) => contact.api.full_report().await,
                answered => answered,
            }
        };
        let answer = timeout(REPORT_PATIENCE, twice).await;
        contact.hangs.store(answer.is_err(), Ordering::Relaxed);
        let (mut conditions, mut ffmpeg_fault) = (Arc::default(), None);
        let report = match answer {
            Ok(Ok(report)) if report.node.id == contact.id => {
                (conditions, ffmpeg_fault) =
                    (Arc::new(report.conditions), report.ffmpeg_fault.map(Into::into));
                Ok(Arc::new(report.node))
            }
            Ok(Ok(report)) => Err(format!("another node, {}, answers at {}", report.node.id, contact.url)),
            Ok(Err(problem)) => Err(problem.detail),
            Err(_) => Err(format!("the member at {} does not answer in time", contact.url)),
        };
        match (before.map(|heard| heard.report.is_ok()), &report) {
            (Some(true), Err(cause)) => tracing::warn!(node = %contact.id, cause, "a node is absent"),
            (Some(false), Ok(_)) => tracing::info!(node = %contact.id, "a node is back"),
            _ => {}
        }
        self.cluster.send_modify(|cluster| {
            let mut heard = cluster.heard.clone();
            heard.insert(contact.id, Heard { asked_at, report, conditions, ffmpeg_fault });
            *cluster = Arc::new(cluster.next(Instant::now(), cluster.roster.clone(), heard));
        });
    }

    /// Records the node's working disks that are new, or have moved there.
    async fn record_disks(&self, node: NodeId) -> Result<(), Problem> {
        let cluster = self.view();
        for disk in
            cluster.node_report(node).iter().flat_map(|report| &report.disks).filter(|it| it.fault.is_none())
        {
            let news = cluster.roster.disks.get(&disk.id).is_none_or(|(known, _)| match known.node == node {
                true => known.path != disk.path,
                // A copy of a disk must not take its place while it works.
                false => !cluster.is_readable(disk.id) && !cluster.is_unheard(known.node),
            });
            if news {
                let (disk, path, at) = (disk.id, disk.path.clone(), Timestamp::now());
                self.catalog
                    .write(Command::RegisterDisk { disk, node, path, revive: false, at }, None)
                    .await?;
                self.reload().await?;
            }
        }
        Ok(())
    }

    /// Calls the node of `disk`, and gives up once the disk has been out of service for `patience`.
    pub async fn on_disk<T, Call: Future<Output = Result<T, Problem>>>(
        &self,
        disk: DiskId,
        patience: Duration,
        call: impl FnOnce(Arc<dyn NodeApi>) -> Call,
    ) -> Result<T, Problem> {
        let node = self.node(self.view().node_of(disk).ok_or(Rejection::NoDisk)?)?;
        let mut pictures = self.cluster.subscribe();
        let failure = async {
            loop {
                drop(pictures.wait_for(|cluster| !cluster.is_readable(disk)).await);
                if timeout(patience, pictures.wait_for(|cluster| cluster.is_readable(disk))).await.is_err() {
                    return;
                }
            }
        };
        tokio::select! {
            result = call(node) => result,
            () = failure => Err(ProblemKind::Unavailable.because("a disk went out of service meanwhile; try again")),
        }
    }

    /// Calls a node, and gives up once it is found absent.
    pub async fn on_node<T, Call: Future<Output = Result<T, Problem>>>(
        &self,
        node: NodeId,
        call: impl FnOnce(Arc<dyn NodeApi>) -> Call,
    ) -> Result<T, Problem> {
        let (api, mut pictures) = (self.node(node)?, self.cluster.subscribe());
        let absent =
            |cluster: &Arc<ClusterView>| cluster.heard.get(&node).is_some_and(|heard| heard.report.is_err());
        if absent(&self.view()) {
            self.freshen(Duration::ZERO, FRESHEN_PATIENCE).await;
        }
        let absence = async { drop(pictures.wait_for(absent).await) };
        tokio::select! {
            result = call(api) => result,
            () = absence => Err(ProblemKind::Unavailable.because(format!("node {node} does not answer"))),
        }
    }
}
