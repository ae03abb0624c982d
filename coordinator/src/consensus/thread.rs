//! The thread that runs a [`Driver`], and the handle through which async code reaches it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError};
use std::time::{Duration, Instant};

use prometheus::Registry;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::{Answer, Driver, Failure, RequestId, Settings, Status, Store, StoreError};

const REOPEN_DELAY: Duration = Duration::from_secs(1);

type Reply<Outcome> = oneshot::Sender<Answer<Outcome>>;

struct Request<Outcome> {
    /// `None` for a read.
    command: Option<Vec<u8>>,
    reply: Reply<Outcome>,
}

/// A running member. Dropping it stops the thread.
pub struct Consensus<Outcome> {
    member: u64,
    requests: SyncSender<Request<Outcome>>,
    metrics: Arc<Metrics>,
    stop: CancellationToken,
    stopped: CancellationToken,
}

impl<Outcome: Send + 'static> Consensus<Outcome> {
    /// Blocks until the log is replayed. `open` is called again whenever the store has failed.
    pub fn start<S: Store<Outcome = Outcome> + Send + 'static>(
        open: impl Fn() -> Result<S, StoreError> + Send + 'static,
        settings: Settings,
        registry: &Registry,
    ) -> Result<Self, StoreError> {
        let driver = start_driver(open()?, settings)?;
        let (requests, inbox) = mpsc::sync_channel(settings.waiting_max);
        let handle = Self {
            member: driver.store().member(),
            requests,
            metrics: Arc::new(Metrics::new(registry)),
            stop: CancellationToken::new(),
            stopped: CancellationToken::new(),
        };
        handle.metrics.show(driver.status());
        let (metrics, stop) = (handle.metrics.clone(), handle.stop.clone());
        let worker = Worker { inbox, replies: HashMap::new(), settings, metrics, stop };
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
        self.member
    }

    pub fn leading(&self) -> bool {
        self.metrics.leading()
    }

    /// Commits a command. Dropping the future does not take the command back.
    pub async fn propose(&self, command: Vec<u8>) -> Result<Outcome, Failure> {
        self.metrics.proposals.inc();
        Ok(self.ask(Some(command)).await?.expect("a proposal is answered with its outcome"))
    }

    /// Waits until the state machine holds every write answered so far.
    pub async fn catch_up(&self) -> Result<(), Failure> {
        self.ask(None).await.map(drop)
    }

    /// Waits until the thread has let go of the store.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.stopped.cancelled().await;
    }

    async fn ask(&self, command: Option<Vec<u8>>) -> Result<Option<Outcome>, Failure> {
        let (reply, answer) = oneshot::channel();
        let answer = match self.requests.try_send(Request { command, reply }) {
            Ok(()) => answer.await.unwrap_or(Answer::Failed(Failure::Stopped)),
            Err(TrySendError::Full(_)) => Answer::Failed(Failure::Busy),
            Err(TrySendError::Disconnected(_)) => Answer::Failed(Failure::Stopped),
        };
        match answer {
            Answer::Applied(outcome) => Ok(Some(outcome)),
            Answer::Readable => Ok(None),
            Answer::Failed(failure) => {
                self.metrics.failures.inc();
                Err(failure)
            }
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
    driver.advance()?;
    Ok(driver)
}

struct Worker<Outcome> {
    inbox: Receiver<Request<Outcome>>,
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
        first: Driver<S>,
        open: impl Fn() -> Result<S, StoreError>,
    ) {
        let mut driver = Ok(first);
        while let Err(error) = driver.and_then(|driver| self.serve(driver)) {
            tracing::error!(%error, "the catalog is out of service; trying again");
            self.metrics.store_failures.inc();
            self.metrics.show(Status::default());
            self.refuse(&error, Instant::now() + REOPEN_DELAY);
            if self.stop.is_cancelled() {
                return;
            }
            driver = open().and_then(|store| start_driver(store, self.settings));
        }
    }

    fn serve<S: Store<Outcome = Outcome>>(&mut self, mut driver: Driver<S>) -> Result<(), StoreError> {
        while !self.stop.is_cancelled() {
            let wait = driver.poll_timeout().saturating_duration_since(Instant::now());
            let first = match self.inbox.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => break,
                first => first.ok(),
            };
            // Whatever arrived during the last sync shares the next.
            let (now, mut writing) = (Instant::now(), false);
            for request in first.into_iter().chain(self.inbox.try_iter()).take(self.settings.waiting_max) {
                writing |= request.command.is_some();
                let id = match request.command {
                    Some(command) => driver.propose(now, command),
                    None => driver.read(now),
                };
                self.replies.insert(id, request.reply);
            }
            driver.handle_timeout(now);
            driver.advance()?;
            if writing {
                self.metrics.commit_duration.observe(now.elapsed().as_secs_f64());
            }
            self.metrics.show(driver.status());
            while let Some(message) = driver.poll_message() {
                tracing::warn!(to = message.to, "dropped a Raft message for an unknown member");
            }
            while let Some((id, answer)) = driver.poll_answer() {
                if let Some(reply) = self.replies.remove(&id) {
                    let _ = reply.send(answer);
                }
            }
        }
        Ok(())
    }

    fn refuse(&mut self, error: &StoreError, until: Instant) {
        let waiting = self.replies.drain().map(|(_, reply)| reply);
        let arriving = std::iter::from_fn(|| {
            let request = self.inbox.recv_timeout(until.checked_duration_since(Instant::now())?).ok()?;
            Some(request.reply)
        });
        for reply in waiting.chain(arriving) {
            let _ = reply.send(Answer::Failed(error.clone().into()));
        }
    }
}
