//! Opening a session: admission first, from memory, and only then the disk.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use ropewalk_api::internal::{OpenSession, Playable, SessionStatus, Terms, new_session_id};
use ropewalk_api::{Problem, ProblemKind, Resource};

use super::Sessions;
use super::returning::{Arrival, Habits};
use super::source::{Reach, Search, Source};
use super::state::{Playback, Session, State, refusal, reserve};
use super::ticket::Ticket;
use super::title::{self, Title};
use crate::disk::{Disk, Feed};
use crate::network::Share;

/// How long a newcomer may wait for its read-ahead, beyond what it asked to.
const START_WAIT_MAX: Duration = Duration::from_secs(45);
/// How long after its title would have ended a ticket can still be taken up.
const TICKET_GRACE_S: u64 = 24 * 3600;
/// How long a request in mid-play waits for members that are restarting. An error would be the end
/// for a browser, which puts up with about 30 s of silence.
const RESUME_WAIT_MAX: Duration = Duration::from_secs(20);
const RESUME_INTERVAL: Duration = Duration::from_millis(250);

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
        if request.caller.as_ref().is_some_and(|caller| caller.returning_only) {
            return Err(ProblemKind::NotFound.because("the caller has no session here"));
        }
        self.check_room()?;
        let (mut refused, mut failed, mut failures) = (None, None, Vec::new());
        for disk in self.disks_for(&request)? {
            let starting = self.start_on(&disk, &request);
            match title::unless_overdue(&disk, &request.playable, &request.terms, starting).await {
                Ok((playback, share)) => {
                    let (habits, ticket) = (Habits::of(&request, false), self.new_ticket(&request));
                    let mut state = State::new(request.playable.into(), habits);
                    state.read_ahead_s = playback.feed.progress().read_ahead_s;
                    (state.source, state.share) = (Some(Source::Here(playback.into())), Some(share));
                    state.failures.extend(failures);
                    let session = self.enter(ticket, state);
                    self.metrics.admissions.with_label_values(&[session.class_name()]).inc();
                    return Ok(session);
                }
                Err(problem) if problem.is(ProblemKind::Unavailable) => {
                    failures.push((disk.directory.id, Instant::now()));
                    failed = Some(problem);
                }
                Err(problem)
                    if problem.is(ProblemKind::Refused) && request.disk != Some(disk.directory.id) =>
                {
                    refused = Some(problem);
                }
                Err(problem) => return Err(problem),
            }
        }
        Err(refused.or(failed).unwrap_or_else(title::no_replica))
    }

    /// Reserves on `disk`, and waits for the read-ahead.
    async fn start_on(&self, disk: &Arc<Disk>, request: &OpenSession) -> Result<(Playback, Share), Problem> {
        let (playable, terms) = (&request.playable, &request.terms);
        let (demand, feed) = (title::demand(playable, terms), Feed::open(&disk.device));
        // Viewers whose reservations lapsed, or who have come from another replica, come first.
        self.readmit_waiting(Some(&disk.device)).map_err(refusal)?;
        let mut share = reserve(&self.network, &feed, &demand, request.max_wait_s).map_err(refusal)?;
        let starting = async {
            let playback = Playback::open(disk, feed, playable, terms).await?;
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
            Ok((playback, share))
        };
        let patience = START_WAIT_MAX + Duration::from_secs_f64(request.max_wait_s.clamp(0.0, 86_400.0));
        tokio::time::timeout(patience, starting).await.map_err(|_| refusal(Resource::DiskTime))?
    }

    /// This node's usable disks that hold all that the session reads, in the order to try them.
    fn disks_for(&self, request: &OpenSession) -> Result<Vec<Arc<Disk>>, Problem> {
        if title::strands(&request.playable, &request.terms).is_empty() {
            return Err(ProblemKind::BadRequest.because("the rope has none of those media"));
        }
        let (mut usable, mut fault) = (Vec::new(), None);
        for id in title::whole_disks(&request.playable, &request.terms) {
            match self.disks.get(id) {
                Ok(disk) => usable.push(disk),
                Err(problem) if fault.is_none() || request.disk == Some(id) => fault = Some(problem),
                Err(_) => {}
            }
        }
        usable.sort_by_cached_key(|disk| {
            let headroom = (disk.device.status().headroom * 1e6) as u64;
            std::cmp::Reverse((request.disk == Some(disk.directory.id), headroom))
        });
        fault.filter(|_| usable.is_empty()).map_or(Ok(usable), Err)
    }

    async fn open_follower(&self, request: OpenSession, sibling: &Session) -> Result<Arc<Session>, Problem> {
        self.check_room()?;
        let (source, failures) = {
            let state = sibling.state.lock();
            (state.source.clone(), state.failures.clone())
        };
        let source = match source {
            Some(Source::Here(shared)) => {
                let (title, feed) = (shared.title.clone(), Arc::new(Feed::open(&shared.feed.device)));
                feed.load(&title.lanes);
                Some(Source::Here(Playback { title, feed, demand: shared.demand.clone() }.into()))
            }
            // Its first request finds its own way there.
            Some(Source::Away(_)) => None,
            None => return Box::pin(self.open_newcomer(request)).await,
        };
        let (habits, ticket) = (Habits::of(&request, true), self.new_ticket(&request));
        Ok(self.enter(ticket, State { source, failures, ..State::new(request.playable.into(), habits) }))
    }

    /// The session that a URL names, with a replica open. It is never refused for lack of room.
    pub async fn resume(&self, signed_ticket: &str) -> Result<(Arc<Session>, Source), Problem> {
        let (ticket, deadline) = (self.verify(signed_ticket)?, Instant::now() + RESUME_WAIT_MAX);
        loop {
            let (problem, may_pass) = match self.session_of(&ticket).await {
                Ok(session) => match self.source(&session, Reach::Anywhere).await {
                    Ok(source) => return Ok((session, source)),
                    Err(problem) => {
                        let playable = session.state.lock().playable.clone();
                        (problem, playable.holders.iter().any(|holder| holder.node != self.disks.node))
                    }
                },
                Err(problem) => (problem, true),
            };
            if !may_pass || problem.status < 500 || Instant::now() > deadline {
                return Err(problem);
            }
            tokio::time::sleep(RESUME_INTERVAL).await;
        }
    }

    async fn session_of(&self, ticket: &Ticket) -> Result<Arc<Session>, Problem> {
        match self.find(ticket.session) {
            Some(session) => Ok(session),
            None if ticket.expires_s < unix_s() => Err(bad_ticket("the ticket has expired")),
            None => {
                let playable = self.catalog.playable(ticket.rope, ticket.version).await?;
                Ok(self.take_up(ticket.clone(), playable.into()))
            }
        }
    }

    /// The session's source, opened again if the lease had lapsed.
    pub(super) async fn source(&self, session: &Arc<Session>, reach: Reach) -> Result<Source, Problem> {
        let dormant = session.state.lock().is_dormant(Instant::now());
        if dormant && !session.stop.is_cancelled() {
            // The rope may have been deleted or moved meanwhile.
            self.refresh(session).await?;
        }
        session.state.lock().lease.renew(Instant::now());
        let source = self.find_source(session, &mut Search::new(reach, None)).await?;
        if dormant {
            self.wake(session);
        }
        Ok(source)
    }

    pub(super) fn verify(&self, signed_ticket: &str) -> Result<Ticket, Problem> {
        Ticket::verify(signed_ticket, &self.key).ok_or_else(|| bad_ticket("the ticket was not issued here"))
    }

    /// Enters a session that was opened elsewhere, or before a restart.
    pub(super) fn take_up(&self, ticket: Ticket, playable: Arc<Playable>) -> Arc<Session> {
        self.enter(ticket, State::new(playable, Habits::default()))
    }

    fn enter(&self, ticket: Ticket, state: State) -> Arc<Session> {
        let (signed_ticket, stop) = (ticket.sign(&self.key), self.shutdown.child_token());
        self.insert(Session { ticket, signed_ticket, stop, moving: Default::default(), state: state.into() })
    }

    fn new_ticket(&self, request: &OpenSession) -> Ticket {
        let playable = &request.playable;
        Ticket {
            session: new_session_id(self.disks.node),
            rope: playable.rope,
            version: playable.version,
            terms: request.terms.clone(),
            expires_s: unix_s() + playable.timeline.duration().seconds() as u64 + TICKET_GRACE_S,
        }
    }
}

fn bad_ticket(cause: &str) -> Problem {
    ProblemKind::BadTicket.because(format!("{cause}; open the rope's /play URL again"))
}

impl Playback {
    pub(super) async fn open(
        disk: &Arc<Disk>,
        feed: Feed,
        playable: &Playable,
        terms: &Terms,
    ) -> Result<Self, Problem> {
        let title = Title::open(disk, playable, terms).await?;
        let mut demand = title::demand(playable, terms);
        demand.lanes = title.partial_rates(demand.lanes.len()).unwrap_or(demand.lanes);
        feed.load(&title.lanes);
        Ok(Self { title: Arc::new(title), feed: Arc::new(feed), demand })
    }
}
