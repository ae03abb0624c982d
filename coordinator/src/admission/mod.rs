//! Sends each viewer to replicas that have room.

mod ledger;
mod parts;
mod quota;
mod stripes;
mod waiting;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge, Registry};
use ropewalk_api::internal::{Caller, OpenSession, SessionStatus};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind, Refusal, Resource, Role, random_id};
use ropewalk_placement::line::{Lack, Line, RETRY_S_MAX};
use ropewalk_placement::replicas::Service;
use ropewalk_placement::reserve::{Load, Reserve, Viewers};
use ropewalk_rope::{DiskId, NodeId, RopeId, UploadId};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::catalog::Catalog;
use crate::nodes::{ClusterView, FRESHEN_PATIENCE, Nodes};
use crate::register;
use ledger::Ledger;
pub use ledger::{Audience, Title};
use parts::Part;
pub use waiting::{Applicant, hash};

pub const ADMIT_PATH: &str = "/internal/v1/admit";
/// Longer than a node may take over a viewer's wait and read-ahead.
const LEADER_PATIENCE: Duration = Duration::from_secs(120);
const TICK: Duration = Duration::from_millis(250);
/// The reserve refuses nobody on reports older than this, if new ones come in as long again.
const REFUSAL_AGE_MAX: Duration = Duration::from_millis(40);

/// A viewer whose access and terms have been checked.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Application {
    pub session: OpenSession,
    /// The disks with a whole replica of the rope.
    pub whole: Vec<DiskId>,
    pub bundles: Vec<UploadId>,
    /// Whether lighter renditions will do if there is no room for all.
    pub may_step_down: bool,
    /// A coordinator of 0.1.0 sends none.
    #[serde(default)]
    pub applicant: Applicant,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Admitted {
    pub node: NodeId,
    pub status: SessionStatus,
}

pub struct Admission {
    catalog: Catalog,
    peer: Peer,
    nodes: Arc<Nodes>,
    ledger: Mutex<Ledger>,
    /// Taken before the ledger.
    line: Mutex<Line>,
    reserve_refusals: IntCounter,
    line_refusals: IntCounter,
    waiting: IntGauge,
}

/// A claim in the ledger. If the request is dropped the node may have admitted the viewer, so it stands.
struct Claim<'a>(&'a Admission, u64);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.ledger.lock().settle(self.1);
    }
}

impl Admission {
    pub fn new(catalog: Catalog, peer: Peer, nodes: Arc<Nodes>, registry: &Registry) -> Self {
        let refusals =
            IntCounter::new("ropewalk_reserve_refusals_total", "Viewers refused to keep the reserve");
        Self {
            catalog,
            peer,
            nodes,
            ledger: Mutex::default(),
            line: Mutex::default(),
            reserve_refusals: register(registry, refusals),
            line_refusals: register(
                registry,
                IntCounter::new(
                    "ropewalk_line_refusals_total",
                    "Viewers refused because others have waited longer",
                ),
            ),
            waiting: register(
                registry,
                IntGauge::new("ropewalk_line_viewers", "Viewers in the waiting line"),
            ),
        }
    }

    pub fn load(&self) -> Load {
        let mut ledger = self.ledger.lock();
        ledger.load(&self.nodes.view()).clone()
    }

    /// The titles that are being played, each with its viewers.
    pub fn demand(&self) -> Vec<(Title, Audience)> {
        let (viewers, ledger) = (viewers(&self.nodes.view()), self.ledger.lock());
        viewers
            .into_iter()
            .filter_map(|(rope, count)| Some((ledger.titles.get(&rope)?.clone(), count)))
            .collect()
    }

    /// Keeps up with where the replicas of playing titles are.
    pub async fn run(self: Arc<Self>) {
        loop {
            let stale = self.ledger.lock().stale_titles(&viewers(&self.nodes.view()));
            if !stale.is_empty() {
                let titles = self.catalog.read_local(move |view| {
                    let entries = stale.into_iter().filter_map(|rope| view.rope(rope).transpose());
                    entries
                        .map(|entry| entry.map(|it| (it.head.id, Title::of(&it))))
                        .collect::<Result<Vec<_>, _>>()
                });
                let titles = titles.await.unwrap_or_default();
                self.ledger.lock().titles.extend(titles);
            }
            self.waiting.set(self.line_length() as i64);
            sleep(TICK).await;
        }
    }

    /// The leader decides, so that one ledger and one line see every arrival.
    pub async fn admit(&self, application: Application) -> Result<Admitted, Refusal> {
        if !self.catalog.is_leader()
            && let Some(url) = self.leader_url().await
        {
            let deposed = async {
                while self.leader_url().await.as_ref() == Some(&url) {
                    sleep(TICK).await;
                }
            };
            tokio::select! {
                answer = self.peer.call(&url, ADMIT_PATH, &application, LEADER_PATIENCE) => match answer {
                    Ok(decision) => return decision,
                    Err(problem) => tracing::debug!(%problem, "admitting without the leader"),
                },
                () = deposed => {}
            }
        }
        self.decide(application).await
    }

    async fn leader_url(&self) -> Option<String> {
        self.catalog
            .members()
            .await
            .into_iter()
            .find(|member| member.role == Role::Leader)
            .map(|member| member.url)
    }

    /// Admits the viewer if it is its turn, or if it needs nothing that others wait for.
    pub async fn decide(&self, application: Application) -> Result<Admitted, Refusal> {
        let Application { mut session, whole, bundles, may_step_down, applicant } = application;
        let cluster = self.nodes.view();
        if session.playable.holders.iter().any(|holder| !cluster.map.disks.contains_key(&holder.disk)) {
            self.nodes.survey().await?;
        }
        let ways = self.ways(&session);
        let homes: Vec<_> =
            ways.iter().filter_map(|way| way.first()).flat_map(|it| it.disks.clone()).collect();
        if let Some(returning) = self.find_returning(&session, &homes).await {
            return Ok(returning);
        }
        let title = Title::new(&session.playable, whole.clone(), bundles);
        self.ledger.lock().titles.insert(session.playable.rope, title);
        // From the middle of the file it is a viewer coming back, who comes before the line.
        if session.caller.as_ref().is_some_and(|caller| caller.mid_file) {
            return self.offer(&mut session, ways, &whole, may_step_down).await.map_err(|problem| {
                let retry_after_s = problem.retry_after_s.map(|it| it.min(RETRY_S_MAX as u32));
                Problem { retry_after_s, ..problem }.into()
            });
        }
        let turn = self.enter_line(&session, &applicant, &ways);
        let answer = match (turn.0.behind, &ways[0][..]) {
            (None, _) => self.offer(&mut session, ways, &whole, may_step_down).await,
            (Some(lack @ (Lack::Time | Lack::Reserve | Lack::Memory)), [part]) => self
                .place_in_memory(&session, part, &part.disks)
                .await
                .ok_or_else(|| waiting::behind_others(lack)),
            (Some(lack), _) => Err(waiting::behind_others(lack)),
        };
        self.line_refusals.inc_by((turn.0.behind.is_some() && answer.is_err()).into());
        self.leave_line(&session, turn, answer)
    }

    /// Offers the viewer the best renditions that some replica has room for.
    async fn offer(
        &self,
        session: &mut OpenSession,
        mut ways: Vec<Vec<Part>>,
        whole: &[DiskId],
        may_step_down: bool,
    ) -> Result<Admitted, Problem> {
        let fallbacks = may_step_down.then(|| parts::fallbacks(&session.playable, &session.terms));
        let mut fallbacks = fallbacks.unwrap_or_default().into_iter();
        loop {
            let fallback = fallbacks.next();
            session.has_fallback = fallback.is_some();
            let mut answer = self.place(session, &ways[0], whole).await;
            for other in &ways[1..] {
                let Some(first) = answer.as_ref().err().filter(|it| it.status >= 500) else { break };
                let second = self.place(session, other, &[]).await;
                if second.is_ok() || !first.is(ProblemKind::Refused) {
                    answer = second;
                }
            }
            match (answer, fallback) {
                (Err(problem), Some(withheld)) if problem.is(ProblemKind::Refused) => {
                    session.terms.withheld = withheld;
                    ways = self.ways(session);
                }
                (answer, _) => {
                    let for_reserve = answer.as_ref().is_err_and(|it| it.resource == Some(Resource::Reserve));
                    self.reserve_refusals.inc_by(for_reserve.into());
                    return answer;
                }
            }
        }
    }

    /// Tries the replicas of the largest part in turn, best first, until a node takes the viewer.
    /// That node reserves on the disks that are named for the other parts.
    async fn place(
        &self,
        session: &OpenSession,
        parts: &[Part],
        whole: &[DiskId],
    ) -> Result<Admitted, Problem> {
        let Some((main, others)) = parts.split_first() else {
            return Err(ProblemKind::BadRequest.because("the title has none of those media"));
        };
        // From the middle of the file it is a viewer coming back, which is what the reserve is for.
        let privileged = session.caller.as_ref().is_some_and(|caller| caller.mid_file);
        let (mut untried, mut failure, mut freshened) = (main.disks.clone(), None::<Problem>, false);
        while !untried.is_empty() {
            let (node, disks, claims) = match self.claim_all(&untried, (main, others), whole, privileged) {
                Ok(claimed) => claimed,
                Err(mut lacking) if std::mem::replace(&mut freshened, true) => {
                    let cluster = self.nodes.view();
                    let is_lost =
                        |part: &Part| part.stripes.as_ref().is_some_and(|it| it.working(&cluster).is_none());
                    lacking.retain(|_| !parts.iter().any(is_lost));
                    return Err(self.refusal(&lacking, failure));
                }
                Err(lacking) => {
                    if others.is_empty()
                        && let Some(admitted) = self.place_in_memory(session, main, &lacking).await
                    {
                        return Ok(admitted);
                    }
                    let cluster = self.nodes.view();
                    let stranded =
                        failure.is_none() && !lacking.iter().any(|&disk| cluster.is_readable(disk));
                    let patience = if stranded { FRESHEN_PATIENCE } else { REFUSAL_AGE_MAX };
                    self.nodes.freshen(REFUSAL_AGE_MAX, patience).await;
                    continue;
                }
            };
            // Every disk of some stripes is the same to their node.
            let cluster = self.nodes.view();
            untried.retain(|&it| {
                if main.stripes.is_some() { cluster.node_of(it) != Some(node) } else { it != disks[0] }
            });
            match self.open(node, OpenSession { disks, ..session.clone() }, &claims).await {
                Ok(admitted) => return Ok(admitted),
                Err(problem) => {
                    if problem.is(ProblemKind::BadRequest) || problem.is(ProblemKind::TooManyRequests) {
                        return Err(problem);
                    }
                    // And every node would find the same disks full.
                    if main.stripes.is_some()
                        && matches!(problem.resource, Some(Resource::DiskTime | Resource::Memory))
                    {
                        return Err(problem);
                    }
                    failure = failure.filter(|earlier| earlier.is(ProblemKind::Refused)).or(Some(problem));
                }
            }
        }
        Err(self.refusal(&[], failure))
    }

    /// Tries `disks` for a viewer who can be fed from memory, and so needs only a reserve of network.
    async fn place_in_memory(
        &self,
        session: &OpenSession,
        part: &Part,
        disks: &[DiskId],
    ) -> Option<Admitted> {
        let cluster = self.nodes.view();
        let count = if part.stripes.is_some() { 1 } else { disks.len() };
        for &disk in disks.iter().filter(|&&disk| cluster.is_readable(disk)).take(count) {
            let (node, viewer) = (
                cluster.node_of(disk)?,
                Viewers::new(disk, part.bytes_per_s, part.disks.clone()).in_memory(),
            );
            let claim = {
                let mut ledger = self.ledger.lock();
                ledger
                    .load(&cluster)
                    .keeps_reserve(&viewer)
                    .then(|| Claim(self, ledger.claim(&cluster, viewer.into())))
            };
            let Some(claim) = claim else { continue };
            let disks = part.stripes.as_ref().map_or(Some(vec![disk]), |shards| shards.working(&cluster))?;
            let request = OpenSession { disks, memory_only: true, ..session.clone() };
            if let Ok(admitted) = self.open(node, request, &[claim]).await {
                return Some(admitted);
            }
        }
        None
    }

    /// Asks `node` to take the viewer, and withdraws `claims` if it does not.
    async fn open(
        &self,
        node: NodeId,
        mut request: OpenSession,
        claims: &[Claim<'_>],
    ) -> Result<Admitted, Problem> {
        request.quota_used_elsewhere = quota::used_elsewhere(&self.nodes, &request, node).await;
        let answer = self.nodes.on_node(node, async |api| api.open_session(request).await).await;
        if answer.is_err() {
            claims.iter().for_each(|claim| self.ledger.lock().withdraw(claim.1));
        }
        answer.map(|status| Admitted { node, status })
    }

    /// Claims a disk for every part, that of the main one first, or names the disks of a part that has none.
    fn claim_all(
        &self,
        untried: &[DiskId],
        (main, others): (&Part, &[Part]),
        whole: &[DiskId],
        privileged: bool,
    ) -> Result<(NodeId, Vec<DiskId>, Vec<Claim<'_>>), Vec<DiskId>> {
        let (mut disks, node, claim) =
            self.claim(untried, main, whole, None, privileged).ok_or_else(|| untried.to_vec())?;
        let mut claims = vec![claim];
        for part in others {
            // One disk is read for one stretch of the rope at a time.
            let working = part.stripes.as_ref().map(|shards| shards.working(&self.nodes.view()));
            let is_claimed = |disk| disks.contains(disk);
            if working.as_ref().map_or(part.disks.iter().any(is_claimed), |it| {
                it.as_ref().is_some_and(|it| it.iter().all(is_claimed))
            }) {
                continue;
            }
            let Some((more, _, claim)) = self.claim(&part.disks, part, whole, Some(node), privileged) else {
                claims.iter().for_each(|claim| self.ledger.lock().withdraw(claim.1));
                return Err(part.disks.clone());
            };
            disks.extend(more);
            claims.push(claim);
        }
        Ok((node, disks, claims))
    }

    /// Picks the best of `untried` for `part`, on the node `near` if it can, and counts the viewer
    /// there, in one step.
    fn claim(
        &self,
        untried: &[DiskId],
        part: &Part,
        whole: &[DiskId],
        near: Option<NodeId>,
        privileged: bool,
    ) -> Option<(Vec<DiskId>, NodeId, Claim<'_>)> {
        if let Some(shards) = &part.stripes {
            return self.claim_stripes(untried, (shards, part.bytes_per_s), near, privileged);
        }
        let mut ledger = self.ledger.lock();
        let cluster = self.nodes.view();
        let load = ledger.load(&cluster);
        let (holders, bytes_per_s) =
            (if whole.is_empty() { &part.disks[..] } else { whole }, part.bytes_per_s);
        let mut ranked = load.rank(untried, bytes_per_s);
        ranked.sort_by_key(|disk| {
            let far = near.is_some() && cluster.node_of(*disk) != near;
            (!holders.contains(disk), cluster.map.disks[disk].service != Service::Active, far)
        });
        let mut options = ranked.into_iter().map(|disk| Viewers::new(disk, bytes_per_s, holders.to_vec()));
        let viewer = options.find(|viewer| privileged || load.keeps_reserve(viewer))?;
        Some((
            vec![viewer.disk],
            cluster.node_of(viewer.disk)?,
            Claim(self, ledger.claim(&cluster, viewer.into())),
        ))
    }

    /// The session of a player that has come back to `/play`, on whichever node has it.
    async fn find_returning(&self, session: &OpenSession, disks: &[DiskId]) -> Option<Admitted> {
        let caller = Caller { returning_only: true, ..session.caller.clone()? };
        let cluster = self.nodes.view();
        let working = disks.iter().filter(|&&disk| cluster.is_readable(disk));
        let nodes: BTreeSet<_> = working.filter_map(|&disk| cluster.node_of(disk)).collect();
        // A lone node looks for itself when it is asked, unless the reserve keeps it from being asked.
        if nodes.len() == 1 && cluster.reserve() == Reserve::None {
            return None;
        }
        // One at a time, since a node that finds a session hands it over.
        for node in nodes {
            let request = OpenSession { caller: Some(caller.clone()), ..session.clone() };
            if let Ok(status) = self.nodes.on_node(node, async |api| api.open_session(request).await).await {
                return Some(Admitted { node, status });
            }
        }
        None
    }

    /// Anyone may get it, so it names no path.
    fn refusal(&self, untried: &[DiskId], failure: Option<Problem>) -> Problem {
        let cluster = self.nodes.view();
        if untried.iter().any(|&disk| cluster.is_readable(disk)) {
            // Spread out, so that a refused crowd doesn't come back as one.
            let retry_after_s = 5 + u32::from(random_id::<[u8; 16]>()[0] % 6);
            let detail =
                "what room is left is kept for the viewers of a disk or node that fails; try again shortly";
            return Problem::refused(Resource::Reserve, retry_after_s, detail);
        }
        failure.unwrap_or_else(|| {
            ProblemKind::Unavailable.because(
                "no disk that holds this title is working, or too few are; `ropewalk status` says why",
            )
        })
    }
}

fn viewers(cluster: &ClusterView) -> HashMap<RopeId, Audience> {
    let mut viewers = HashMap::<_, Audience>::new();
    for playing in
        cluster.heard.values().filter_map(|heard| heard.report.as_deref().ok()).flat_map(|it| &it.playing)
    {
        let audience = viewers.entry(playing.rope).or_default();
        audience.sessions += playing.sessions;
        audience.streams += playing.streams;
    }
    viewers
}
