//! Opening a session: admission first, from memory, and only then the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::{OpenSession, SessionStatus, UNKNOWN_WAIT_S, new_session_id};
use ropewalk_api::versions::CLUSTER_VERSION_FIRST;
use ropewalk_api::{Delivery, Problem, ProblemKind, Resource};
use ropewalk_rope::{DiskId, Track};
use ropewalk_scheduler::sharing::SharingAccess;

use super::Sessions;
use super::placeholders::placeholders;
use super::reservation::{self, local_streams, over_quota};
use super::returning::{Arrival, CallerKey, Habits};
use super::state::Session;
use super::ticket::{Ticket, unix_s};
use crate::content::plan::{ContentPlan, strands_of};
use crate::prefetch::local;
use crate::prefetch::refusal;
use crate::replica::choice::Route;
use crate::replica::source::Replica;

/// How long a newcomer may wait for its read-ahead, beyond what it asked to.
const START_WAIT_MAX: Duration = Duration::from_secs(45);

/// What a newcomer asks, apart from what its session holds.
struct Asked {
    delivery: Delivery,
    max_wait_s: f64,
    quota_used_elsewhere: u32,
    /// A caller who asks for the middle of the file has no use for its start.
    mid_file: bool,
    memory_only: bool,
    /// Set once every replica has failed: it then starts without its read-ahead, if its first blocks can be read.
    is_last_try: bool,
}

impl Sessions {
    pub async fn open(&self, request: OpenSession) -> Result<SessionStatus, Problem> {
        let (began, counted) = (Instant::now(), !request.has_fallback && !request.memory_only);
        let opened = match self.recognise(&request) {
            Arrival::Returning(session) => return Ok(session.status()),
            Arrival::Overlapping(sibling) => self.open_follower(request, &sibling),
            Arrival::Newcomer => self.open_newcomer(request).await,
        };
        let session = opened.inspect_err(|problem| {
            let quota = problem.is(ProblemKind::TooManyRequests).then_some("quota");
            if let Some(cause) = problem.resource.filter(|_| counted).map(Resource::name).or(quota) {
                self.metrics.refusals.with_label_values(&[cause]).inc();
            }
        })?;
        let status = session.status();
        self.metrics.start_seconds.observe(began.elapsed().as_secs_f64());
        self.metrics.read_ahead_seconds.observe(status.read_ahead_s);
        Ok(status)
    }

    async fn open_newcomer(&self, request: OpenSession) -> Result<Arc<Session>, Problem> {
        if request.caller.as_ref().is_some_and(|caller| caller.returning_only) {
            return Err(ProblemKind::NotFound.because("the caller has no session here"));
        }
        self.check_room()?;
        self.stopping.check()?;
        let mut asked = Asked {
            delivery: request.delivery,
            max_wait_s: request.max_wait_s.clamp(0.0, 86_400.0),
            quota_used_elsewhere: request.quota_used_elsewhere,
            mid_file: request.caller.as_ref().is_some_and(|caller| caller.mid_file),
            memory_only: request.memory_only,
            is_last_try: false,
        };
        let home = request.disks.first().copied();
        let session = self.session_for(request);
        if asked.mid_file {
            session.replicas.choice.skip_openings();
        }
        let plan = self.plan_of(&session, session.edition_for(asked.delivery));
        let tracks =
            if asked.delivery == Delivery::Mp4 { plan.chosen.iter().collect() } else { plan.first_tracks() };
        if tracks.is_empty() {
            return Err(ProblemKind::BadRequest.because("the title has none of those media"));
        }
        // If a disk that has all of it fails, the coordinator finds a better node than reading from afar would be.
        let is_home = |disks: &[DiskId]| home.is_some_and(|home| disks.contains(&home));
        let playable = session.state.lock().playable.clone();
        let mut confined = playable.strands.iter().all(|it| is_home(&it.disks) && !it.is_shard());
        session.replicas.choice.confine(confined);

        let (strands, mut tried, mut failure) = (strands_of(tracks.iter().copied()), Vec::new(), None);
        loop {
            let routes = session.replicas.choice.route(&strands)?;
            let disks: Vec<_> = routes.iter().map(|route| route.0.disk()).collect();
            if let Some(failure) = failure.clone().filter(|_| tried.contains(&disks)) {
                // Where only strands are bad, the other node's replica may need parts of this one's.
                if std::mem::take(&mut confined)
                    && session.replicas.choice.has_other_nodes()
                    && disks_work(&routes).await
                {
                    session.replicas.choice.confine(false);
                    continue;
                }
                if tried.len() < 2 || std::mem::replace(&mut asked.is_last_try, true) {
                    return Err(failure);
                }
            }
            tried.push(disks);
            let starting = self.start(&session, &plan, &tracks, &routes, &asked);
            let patience = START_WAIT_MAX + Duration::from_secs_f64(asked.max_wait_s);
            match tokio::time::timeout(patience, starting).await.map_err(|_| refusal(Resource::DiskTime))? {
                Ok(()) => break,
                Err(problem) if problem.is(ProblemKind::Unavailable) => failure = Some(problem),
                Err(problem) if problem.is(ProblemKind::DamagedMedia) => {
                    failure = Some(ProblemKind::Unavailable.because(problem));
                }
                Err(problem) => return Err(self.with_estimate(problem, &routes)),
            }
        }
        session.replicas.choice.confine(false);
        self.metrics.admissions.with_label_values(&[session.class_name()]).inc();
        Ok(self.enter(session))
    }

    /// Has a refusal for lack of disk time or memory say how long that will last.
    fn with_estimate(&self, problem: Problem, routes: &[Route]) -> Problem {
        let devices = routes
            .iter()
            .filter_map(|it| if let Replica::Here(disk) = &it.0 { Some(&disk.device) } else { None });
        let wait_s =
            devices.map(|it| it.call(|sharing, _| sharing.scheduler.refused_for_s())).reduce(f64::min);
        // A coordinator of 0.1.0 would pass it on as the time to ask again.
        let is_heeded = self.access.peer.cluster_version() > CLUSTER_VERSION_FIRST;
        match (problem.resource, wait_s) {
            (Some(Resource::DiskTime | Resource::Memory), Some(wait_s)) if is_heeded => Problem {
                retry_after_s: Some(wait_s.ceil().clamp(1.0, f64::from(UNKNOWN_WAIT_S)) as u32),
                ..problem
            },
            _ => problem,
        }
    }

    /// Reserves on each disk, and waits for the read-ahead.
    async fn start(
        &self,
        session: &Session,
        plan: &Arc<ContentPlan>,
        tracks: &[&Track],
        routes: &[Route],
        asked: &Asked,
    ) -> Result<(), Problem> {
        let (ticket, terms) = (&session.ticket, session.ticket.service_terms(plan));
        let (speed, playable) = (ticket.terms.speed, &plan.playable);
        let rates = tracks.iter().filter_map(|track| Some(playable.main_strand(track)?.info.rate.clone()));
        let bytes_per_s = terms.network_bytes_per_s(rates.collect(), speed);
        let here = || {
            routes
                .iter()
                .filter_map(|it| if let Replica::Here(disk) = &it.0 { Some((disk, &it.1)) } else { None })
        };
        let is_local = here().count() == routes.len();
        let first_in_line = if is_local { Some(plan.opening.lock().await) } else { None };
        // Viewers whose reservations lapsed, or who have come from another replica, come first for disk time.
        let shortage = here().find_map(|(disk, _)| self.readmit_waiting(Some(&disk.device)).err());
        let shortage = shortage.or(asked.memory_only.then_some(Resource::Reserve));
        // A plan that is open may need no disk time, and finding that out reads nothing.
        let is_open = is_local && here().all(|(disk, strands)| strands.iter().all(|&id| disk.is_open(id)));
        if let Some(resource) = shortage.filter(|_| !is_open) {
            return Err(refusal(resource));
        }
        let placeholders = if is_open {
            Vec::new()
        } else {
            placeholders((plan, &session.replicas), terms, tracks, routes, asked.delivery)
        };
        let mut reservation = self.reserve(ticket.quota, asked.quota_used_elsewhere, bytes_per_s)?;
        local::book(&placeholders, speed, asked.max_wait_s).map_err(refusal)?;

        let opened = self.open_prefetches(session, plan, asked.delivery, None).await?;
        let prefetches: Vec<_> = opened.values().cloned().collect();
        let locals = local_streams(&prefetches);
        locals.iter().filter(|_| !asked.mid_file).for_each(|local| local.aim_at_start());
        if let Some(resource) = shortage.filter(|_| !local::book_in_memory(&locals, speed)) {
            return Err(refusal(resource));
        }
        // A part of a plan can be far from its mean rate, either way, and seams cost seeks.
        local::hand_over(&placeholders, &locals);
        drop(placeholders);
        if !reservation.share.resize(reservation::network_bytes_per_s(&prefetches, speed)) {
            return Err(refusal(Resource::Network));
        }
        reservation::book(&prefetches, &[], &[], speed, Some(asked.max_wait_s)).await?;
        if !asked.mid_file {
            prefetches.iter().for_each(|prefetch| prefetch.expect(vec![0; prefetch.tracks.len()]));
            drop(first_in_line);
            for prefetch in &prefetches {
                match prefetch.released(&session.replicas).await {
                    Err(problem) if asked.is_last_try => {
                        for track in &prefetch.tracks {
                            track.read_block(&session.replicas, 0).await.map_err(|_| problem.clone())?;
                        }
                    }
                    released => released?,
                }
            }
        }
        let mut state = session.state.lock();
        state.read_ahead_s = prefetches.first().map_or(0.0, |prefetch| prefetch.progress().1.read_ahead_s);
        (state.prefetches, state.reservation) = (opened, Some(reservation));
        state.lease.renew(Instant::now());
        Ok(())
    }

    /// It opens its prefetch with its first request, and then waits for the sibling's reservation.
    fn open_follower(&self, request: OpenSession, sibling: &Session) -> Result<Arc<Session>, Problem> {
        self.check_room()?;
        if let Some(quota) = request.quota {
            // Each reservation may have a follower, and each follower leaves a session behind for a while.
            let own = self.table.live_where(|session| session.ticket.quota == Some(quota));
            let open = own.iter().filter(|session| !session.state.lock().prefetches.is_empty()).count();
            if open >= 2 * quota.max as usize || own.len() >= 32 * quota.max as usize {
                return Err(over_quota(quota));
            }
        }
        let mut follower = self.ticket_for(&request);
        // The same file, though a recording has grown.
        follower.extent.clone_from(&sibling.ticket.extent);
        let session = self.new_session(follower, request.playable, sibling.caller);
        session.replicas.choice.imitate(&sibling.replicas.choice);
        session.state.lock().habits = Habits::of_follower();
        session.state.lock().watching.is_counted = true;
        self.plan_of(&session, session.edition_for(Delivery::Mp4));
        Ok(self.enter(session))
    }

    fn session_for(&self, request: OpenSession) -> Arc<Session> {
        let (ticket, caller) = (self.ticket_for(&request), CallerKey::of(&request));
        let session = self.new_session(ticket, request.playable, caller);
        session.replicas.choice.send_to(request.disks);
        session.state.lock().delivery = request.delivery;
        session
    }

    fn ticket_for(&self, request: &OpenSession) -> Ticket {
        let playable = &request.playable;
        let recorded = playable.timeline.tracks.iter().filter(|_| playable.recording);
        Ticket {
            session: new_session_id(self.access.disks.node),
            rope: playable.rope,
            version: playable.version,
            terms: request.terms.clone(),
            grant: Some(request.grant.clone()),
            quota: request.quota,
            extent: recorded.map(|track| (track.id, track.duration())).collect(),
            idle_s: request.ticket_idle_s,
            expires_s: unix_s().saturating_add(request.ticket_idle_s),
        }
    }
}

/// Tells bad strands from a bad disk.
async fn disks_work(routes: &[Route]) -> bool {
    for (replica, _) in routes {
        let Replica::Here(disk) = replica else { continue };
        let testing = async { Ok(disk.test().finish().await.is_ok()) };
        if disk.trouble().is_some() || !disk.while_usable(testing).await.unwrap_or(false) {
            return false;
        }
    }
    true
}
