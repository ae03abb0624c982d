//! Opening a session: admission first, from memory, and only then the disk.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use ropewalk_api::internal::{OpenSession, Playable, SessionStatus, Terms};
use ropewalk_api::{Problem, ProblemKind, Resource, random_id};
use ropewalk_placement::Demand;

use super::Sessions;
use super::lease::Lease;
use super::returning::{Arrival, Habits};
use super::state::{Playback, Session, State, refusal, reserve};
use super::ticket::Ticket;
use super::title::{self, Title};
use crate::disk::{Disk, Feed};
use crate::network::Share;

/// How long a newcomer may wait for its read-ahead, beyond what it asked to.
const START_WAIT_MAX: Duration = Duration::from_secs(45);
/// How long after its title would have ended a ticket can still be taken up.
const TICKET_GRACE_S: u64 = 24 * 3600;

fn unix_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

impl Sessions {
    pub async fn open(&self, request: OpenSession) -> Result<SessionStatus, Problem> {
        let began = Instant::now();
        let opened = match self.recognise(&request) {
            Arrival::Returning(session) => return Ok(session.status()),
            Arrival::Overlapping(sibling) => self.open_follower(request, &sibling).await,
            Arrival::Newcomer => self.open_newcomer(request).await,
        };
        let session = opened.inspect_err(|problem| {
            problem
                .resource
                .into_iter()
                .for_each(|it| self.metrics.refusals.with_label_values(&[it.name()]).inc());
        })?;
        let status = session.status();
        self.metrics.start_seconds.observe(began.elapsed().as_secs_f64());
        self.metrics.read_ahead_seconds.observe(status.read_ahead_s);
        Ok(status)
    }

    async fn open_newcomer(&self, request: OpenSession) -> Result<Arc<Session>, Problem> {
        let (playable, terms) = (&request.playable, &request.terms);
        self.check_room()?;
        let demand = title::demand(playable, terms);
        let (disk, feed, mut share) = self.admit_newcomer(&request, &demand)?;
        let starting = async {
            let playback = Playback::open(&disk, feed, playable, terms).await?;
            if playback.demand != demand {
                // A part of a title can be far from its mean rate, either way.
                drop(share);
                share = reserve(&self.network, &playback.feed, &playback.demand, request.max_wait_s)
                    .map_err(refusal)?;
            }
            // A caller who asks for the middle of the file has no use for its start.
            if !request.caller.as_ref().is_some_and(|caller| caller.mid_file) {
                let turn = playback.feed.take_turn(&vec![0; playback.title.lanes.len()]);
                playback.feed.end_turn(turn, true);
                playback
                    .feed
                    .released()
                    .await
                    .map_err(|error| disk.problem("read ahead", &std::io::Error::other(error)))?;
            }
            Ok::<_, Problem>((playback, share))
        };
        let patience = START_WAIT_MAX + Duration::from_secs_f64(request.max_wait_s.clamp(0.0, 86_400.0));
        let (playback, share) =
            tokio::time::timeout(patience, starting).await.map_err(|_| refusal(Resource::DiskTime))??;
        let (habits, ticket) = (Habits::of(&request, false), new_ticket(&request));
        let session = self.enter(ticket, request.playable, Some(playback), Some(share), habits);
        self.metrics.admissions.with_label_values(&[session.class_name()]).inc();
        Ok(session)
    }

    /// A reservation on the disk with the most headroom that takes it.
    fn admit_newcomer(
        &self,
        request: &OpenSession,
        demand: &Demand,
    ) -> Result<(Arc<Disk>, Feed, Share), Problem> {
        let mut shortage = Resource::DiskTime;
        for disk in self.holders(&request.playable, &request.terms)? {
            let feed = Feed::open(&disk.device);
            // Viewers whose reservations lapsed come first.
            let reserved = self.readmit_waiting(Some(&disk.device));
            match reserved.and_then(|()| reserve(&self.network, &feed, demand, request.max_wait_s)) {
                Ok(share) => return Ok((disk, feed, share)),
                Err(resource) => shortage = resource,
            }
        }
        Err(refusal(shortage))
    }

    async fn open_follower(&self, request: OpenSession, sibling: &Session) -> Result<Arc<Session>, Problem> {
        self.check_room()?;
        let Some(shared) = sibling.state.lock().playback.clone() else {
            return Box::pin(self.open_newcomer(request)).await;
        };
        let feed = Feed::open(&shared.feed.device);
        feed.load(&shared.title.lanes);
        let playback =
            Playback { title: shared.title.clone(), feed: Arc::new(feed), demand: shared.demand.clone() };
        let (habits, ticket) = (Habits::of(&request, true), new_ticket(&request));
        Ok(self.enter(ticket, request.playable, Some(playback), None, habits))
    }

    /// The session that a URL names, with its title open. It is never refused for lack of room.
    pub async fn resume(&self, signed_ticket: &str) -> Result<(Arc<Session>, Arc<Playback>), Problem> {
        let bad =
            |cause: &str| ProblemKind::BadTicket.because(format!("{cause}; open the rope's /play URL again"));
        let ticket =
            Ticket::verify(signed_ticket, &self.key).ok_or_else(|| bad("the ticket was not issued here"))?;
        let session = match self.find(ticket.session) {
            Some(session) => session,
            None if ticket.expires_s < unix_s() => return Err(bad("the ticket has expired")),
            None => {
                let playable = self.catalog.playable(ticket.rope, ticket.version).await?;
                self.enter(ticket, playable, None, None, Habits::default())
            }
        };
        let playback = self.playback(&session).await?;
        Ok((session, playback))
    }

    /// The session's playback, opened again if the lease had lapsed.
    pub(super) async fn playback(&self, session: &Arc<Session>) -> Result<Arc<Playback>, Problem> {
        let _only = session.reopening.lock().await;
        if session.stop.is_cancelled() {
            return Err(ProblemKind::Gone.because("the session was stopped; open another"));
        }
        let open = {
            let mut state = session.state.lock();
            state.lease.renew(Instant::now());
            state.playback.clone()
        };
        if let Some(playback) = open {
            return Ok(playback);
        }
        self.check_room()?;
        // The rope may have been deleted meanwhile. With no coordinator to say so, it plays.
        let (ticket, patience) = (&session.ticket, Duration::from_millis(500));
        if let Ok(Err(problem)) =
            tokio::time::timeout(patience, self.catalog.playable(ticket.rope, ticket.version)).await
            && problem.is(ProblemKind::NotFound)
        {
            return Err(problem);
        }
        let disk = self.holders(&session.playable, &ticket.terms)?.swap_remove(0);
        let playback = Arc::new(
            Playback::open(&disk, Feed::open(&disk.device), &session.playable, &ticket.terms).await?,
        );
        {
            let mut state = session.state.lock();
            state.lease.renew(Instant::now());
            state.playback = Some(playback.clone());
        }
        self.wake(session);
        Ok(playback)
    }

    /// The usable disks that hold all that the session reads, most headroom first: at least one.
    fn holders(&self, playable: &Playable, terms: &Terms) -> Result<Vec<Arc<Disk>>, Problem> {
        let strands = title::strands(playable, terms);
        let first = strands
            .first()
            .ok_or_else(|| ProblemKind::BadRequest.because("the rope has none of those media"))?;
        let whole =
            first.disks.iter().filter(|disk| strands.iter().all(|strand| strand.disks.contains(disk)));
        let (mut usable, mut fault) = (Vec::new(), None);
        for &id in whole {
            match self.disks.get(id) {
                Ok(disk) => usable.push(disk.clone()),
                Err(problem) => fault = Some(problem),
            }
        }
        if usable.is_empty() {
            return Err(
                fault.unwrap_or_else(|| ProblemKind::Unavailable.because("no disk holds the whole rope"))
            );
        }
        usable.sort_by_cached_key(|disk| std::cmp::Reverse((disk.device.status().headroom * 1e6) as u64));
        Ok(usable)
    }

    fn enter(
        &self,
        ticket: Ticket,
        playable: Playable,
        playback: Option<Playback>,
        share: Option<Share>,
        habits: Habits,
    ) -> Arc<Session> {
        let state = State {
            read_ahead_s: playback.as_ref().map_or(0.0, |playback| playback.feed.progress().read_ahead_s),
            playback: playback.map(Arc::new),
            share,
            lease: Lease::new(Instant::now()),
            gave_back: false,
            habits,
            responses: Default::default(),
        };
        let (signed_ticket, stop) = (ticket.sign(&self.key), self.shutdown.child_token());
        self.insert(Session {
            ticket,
            signed_ticket,
            playable,
            stop,
            reopening: Default::default(),
            state: state.into(),
        })
    }
}

fn new_ticket(request: &OpenSession) -> Ticket {
    let playable = &request.playable;
    Ticket {
        session: random_id(),
        rope: playable.rope,
        version: playable.version,
        terms: request.terms.clone(),
        expires_s: unix_s() + playable.timeline.duration().seconds() as u64 + TICKET_GRACE_S,
    }
}

impl Playback {
    async fn open(disk: &Arc<Disk>, feed: Feed, playable: &Playable, terms: &Terms) -> Result<Self, Problem> {
        let title = Title::open(disk, playable, terms).await?;
        let mut demand = title::demand(playable, terms);
        demand.lanes = title.partial_rates(demand.lanes.len()).unwrap_or(demand.lanes);
        feed.load(&title.lanes);
        Ok(Self { title: Arc::new(title), feed: Arc::new(feed), demand })
    }
}
