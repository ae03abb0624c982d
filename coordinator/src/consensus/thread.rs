//! The thread that runs a [`Driver`], and the handle through which async code reaches it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::Registry;
use raft::prelude::{Message, MessageType};
use tokio::sync::{mpsc as async_mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::{Answer, Driver, Failure, Order, RequestId, Roster, Settings, Status, Store, StoreError};

const REOPEN_DELAY: Duration = Duration::from_secs(1);
const OUTBOX_MESSAGES_MAX: usize = 1024;

type Reply<Outcome> = oneshot::Sender<Answer<Outcome>>;

enum Request {
    Propose(Vec<u8>),
    Read,
    Order(Order),
}

/// What the network has to tell the driver.
pub enum Event {
    Messages(Vec<Message>),
    Unreachable(u64),
    SnapshotSent { to: u64, arrived: bool },
    Removed,
}

enum Input<Outcome> {
    Request(Request, Reply<Outcome>),
    /// The sender is told once the event has had all its effects on the store.
    Event(Event, oneshot::Sender<()>),
}

/// What a member knows of its cluster without asking.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Standing {
    pub leader: Option<u64>,
    pub removed: bool,
    pub alone: bool,
    pub roster: Roster,
}

/// A running member. Dropping it stops the thread.
pub struct Consensus<Outcome> {
    /// It changes if a damaged store is replaced.
    member: Arc<AtomicU64>,
    inputs: SyncSender<Input<Outcome>>,
    outbox: Mutex<Option<async_mpsc::Receiver<Message>>>,
    standing: watch::Receiver<Standing>,
    metrics: Arc<Metrics>,
    stop: CancellationToken,
    stopped: CancellationToken,
}

impl<Outcome: Send + 'static> Consensus<Outcome> {
    /// Blocks until the log is replayed. `open` is called again whenever the store has failed.
    ///
    /// A store that opens but is full is no error: the member refuses calls until it has room.
    pub fn start<S: Store<Outcome = Outcome> + Send + 'static>(
        open: impl Fn() -> Result<S, StoreError> + Send + 'static,
        settings: Settings,
        registry: &Registry,
    ) -> Result<Self, StoreError> {
        let store = open()?;
        let (member, roster) = (Arc::new(AtomicU64::new(store.member())), store.roster().clone());
        let driver = match start_driver(store, settings) {
            Err(error) if error != StoreError::Full && !error.is_loss() => return Err(error),
            driver => driver,
        };
        let (inputs, inbox) = mpsc::sync_channel(settings.waiting_max);
        let (outbox, outgoing) = async_mpsc::channel(OUTBOX_MESSAGES_MAX);
        let (standing, watched) = watch::channel(Standing { roster, ..Standing::default() });
        let handle = Self {
            member: member.clone(),
            inputs,
            outbox: Mutex::new(Some(outgoing)),
            standing: watched,
            metrics: Arc::new(Metrics::new(registry)),
            stop: CancellationToken::new(),
            stopped: CancellationToken::new(),
        };
        let (metrics, stop) = (handle.metrics.clone(), handle.stop.clone());
        let worker =
            Worker { member, inbox, outbox, standing, replies: HashMap::new(), settings, metrics, stop };
        driver.iter().for_each(|driver| worker.publish(driver));
        let stopped = handle.stopped.clone().drop_guard();
        std::thread::Builder::new()
            .name("raft".into())
            .spawn(move || {
                worker.run(driver, open);
                drop(stopped);
            })
            .map_err(|error| StoreError::Io(error.to_string()))?;
        Ok(handle)
    }

    pub fn member(&self) -> u64 {
        self.member.load(Ordering::SeqCst)
    }

    pub fn standing(&self) -> &watch::Receiver<Standing> {
        &self.standing
    }

    /// The messages for other members, for the first who asks.
    pub fn take_outbox(&self) -> Option<async_mpsc::Receiver<Message>> {
        self.outbox.lock().take()
    }

    /// Cancelled when the member is told to stop.
    pub fn stopping(&self) -> CancellationToken {
        self.stop.child_token()
    }

    /// Commits a command. Dropping the future does not take the command back.
    pub async fn propose(&self, command: Vec<u8>) -> Result<Outcome, Failure> {
        self.metrics.proposals.inc();
        match self.ask(Request::Propose(command)).await? {
            Answer::Applied(outcome) => Ok(outcome),
            _ => unreachable!("a proposal is answered with its outcome"),
        }
    }

    /// Waits until the state machine holds every write answered so far.
    pub async fn catch_up(&self) -> Result<(), Failure> {
        if self.standing.borrow().alone && !self.stop.is_cancelled() {
            return Ok(());
        }
        self.ask(Request::Read).await.map(drop)
    }

    /// Carries out an order, if this member leads. A handover names the successor.
    pub async fn order(&self, order: Order) -> Result<Option<u64>, Failure> {
        match self.ask(Request::Order(order)).await? {
            Answer::HandingOver(successor) => Ok(Some(successor)),
            _ => Ok(None),
        }
    }

    /// Queues an event. The receiver says when it has been dealt with, and fails if it never will be.
    pub fn tell(&self, event: Event) -> Result<oneshot::Receiver<()>, Failure> {
        let (done, dealt_with) = oneshot::channel();
        self.enqueue(Input::Event(event, done)).map(|()| dealt_with)
    }

    /// Waits until the thread has let go of the store.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.stopped.cancelled().await;
    }

    fn enqueue(&self, input: Input<Outcome>) -> Result<(), Failure> {
        self.inputs.try_send(input).map_err(|error| match error {
            TrySendError::Full(_) => Failure::Busy,
            TrySendError::Disconnected(_) => Failure::Stopped,
        })
    }

    async fn ask(&self, request: Request) -> Result<Answer<Outcome>, Failure> {
        let (reply, answer) = oneshot::channel();
        let answer = match self.enqueue(Input::Request(request, reply)) {
            Ok(()) => answer.await.unwrap_or(Answer::Failed(Failure::Stopped)),
            Err(failure) => Answer::Failed(failure),
        };
        match answer {
            Answer::Failed(failure) => {
                self.metrics.failures.inc();
                Err(failure)
            }
            answer => Ok(answer),
        }
    }
}

impl<Outcome> Drop for Consensus<Outcome> {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

fn start_driver<S: Store>(store: S, settings: Settings) -> Result<Driver<S>, StoreError> {
    let run = u128::from_le_bytes(ropewalk_api::random_id()) as u64;
    let mut driver = Driver::new(Instant::now(), store, run, settings)?;
    driver.advance().inspect_err(|error| driver.store().handle_failure(error))?;
    Ok(driver)
}

struct Worker<Outcome> {
    member: Arc<AtomicU64>,
    inbox: Receiver<Input<Outcome>>,
    outbox: async_mpsc::Sender<Message>,
    standing: watch::Sender<Standing>,
    replies: HashMap<RequestId, Reply<Outcome>>,
    settings: Settings,
    metrics: Arc<Metrics>,
    stop: CancellationToken,
}

impl<Outcome> Worker<Outcome> {
    /// Nobody knows what a failed write left on disk, so the member starts afresh from its store, as
    /// after a crash. The process lives on, and its viewers with it.
    fn run<S: Store<Outcome = Outcome>>(
        mut self,
        mut driver: Result<Driver<S>, StoreError>,
        open: impl Fn() -> Result<S, StoreError>,
    ) {
        let mut last_error = None;
        loop {
            let served = driver.and_then(|mut driver| {
                if last_error.take().is_some() {
                    tracing::info!("the catalog is open again");
                }
                self.serve(&mut driver).inspect_err(|error| driver.store().handle_failure(error))
            });
            let Err(error) = served else { return };
            if last_error.replace(error.clone()).as_ref() != Some(&error) {
                tracing::error!(%error, "the catalog is out of service");
            }
            self.metrics.store_failures.inc();
            self.metrics.show(Status::default());
            self.standing.send_modify(|standing| (standing.leader, standing.alone) = (None, false));
            self.refuse(&error, Instant::now() + REOPEN_DELAY);
            if self.stop.is_cancelled() {
                return;
            }
            driver = open().and_then(|store| start_driver(store, self.settings));
        }
    }

    fn serve<S: Store<Outcome = Outcome>>(&mut self, driver: &mut Driver<S>) -> Result<(), StoreError> {
        while !self.stop.is_cancelled() {
            let wait = driver.poll_timeout().saturating_duration_since(Instant::now());
            let first = match self.inbox.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => break,
                first => first.ok(),
            };
            // Whatever arrived during the last sync shares the next.
            let (now, before, mut told) = (Instant::now(), driver.status(), Vec::new());
            for input in first.into_iter().chain(self.inbox.try_iter()).take(self.settings.waiting_max) {
                match input {
                    Input::Request(request, reply) => {
                        let id = match request {
                            Request::Propose(command) => driver.propose(now, command),
                            Request::Read => driver.read(now),
                            Request::Order(order) => driver.order(now, order),
                        };
                        self.replies.insert(id, reply);
                    }
                    Input::Event(event, done) => {
                        handle_event(driver, now, event)?;
                        told.push(done);
                    }
                }
            }
            driver.handle_timeout(now);
            driver.advance()?;
            let after = driver.status();
            if after.applied > before.applied {
                self.metrics.commit_duration.observe(now.elapsed().as_secs_f64());
            }
            self.metrics.snapshots.inc_by(after.snapshots - before.snapshots);
            self.publish(driver);
            self.deliver(driver);
            for done in told {
                let _ = done.send(());
            }
        }
        Ok(())
    }

    fn deliver<S: Store<Outcome = Outcome>>(&mut self, driver: &mut Driver<S>) {
        while let Some(message) = driver.poll_message() {
            let (to, kind) = (message.to, message.msg_type());
            match self.outbox.try_send(message) {
                Ok(()) => {}
                Err(_) if kind == MessageType::MsgSnapshot => driver.handle_snapshot_sent(to, false),
                Err(_) => driver.handle_unreachable(to),
            }
        }
        while let Some((id, answer)) = driver.poll_answer() {
            if let Some(reply) = self.replies.remove(&id) {
                let _ = reply.send(answer);
            }
        }
    }

    fn publish<S: Store>(&self, driver: &Driver<S>) {
        let (status, roster) = (driver.status(), driver.store().roster());
        self.metrics.show(status);
        self.member.store(driver.store().member(), Ordering::SeqCst);
        self.standing.send_if_modified(|old| {
            let Status { leader, removed, alone, .. } = status;
            let changed =
                (old.leader, old.removed, old.alone, &old.roster) != (leader, removed, alone, roster);
            if changed {
                *old = Standing { leader, removed, alone, roster: roster.clone() };
            }
            changed
        });
    }

    fn refuse(&mut self, error: &StoreError, until: Instant) {
        let waiting = self.replies.drain().map(|(_, reply)| reply);
        let arriving = std::iter::from_fn(|| {
            self.inbox.recv_timeout(until.checked_duration_since(Instant::now())?).ok()
        });
        let arriving = arriving.filter_map(|input| match input {
            Input::Request(_, reply) => Some(reply),
            Input::Event(..) => None,
        });
        for reply in waiting.chain(arriving) {
            let _ = reply.send(Answer::Failed(error.clone().into()));
        }
    }
}

fn handle_event<S: Store>(driver: &mut Driver<S>, now: Instant, event: Event) -> Result<(), StoreError> {
    match event {
        Event::Messages(messages) => {
            messages.into_iter().try_for_each(|message| driver.handle_message(now, message))?;
        }
        Event::Unreachable(member) => driver.handle_unreachable(member),
        Event::SnapshotSent { to, arrived } => driver.handle_snapshot_sent(to, arrived),
        Event::Removed => driver.handle_removal()?,
    }
    Ok(())
}
