//! A recording's disks, on this node or on others, and the calls by which it reaches those.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{StreamExt, TryStreamExt};
use ropewalk_api::internal::{DiskRefusal, Holder, OpenRecording};
use ropewalk_api::peer::{Call, CallWithBody, Peer};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, RopeId};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::calls::{BookRequest, FileHeader, StoreHeader};
use super::write_leases::{Booking, Files, ReplicaKey, WriteLeases};

const BOOK: &str = "/internal/v1/recording/book";
const STORE: &str = "/internal/v1/recording/store";
const BOOK_PATIENCE: Duration = Duration::from_secs(3);
const STORE_PATIENCE: Duration = Duration::from_secs(120);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(3);
/// How long a seal that one disk has waits for the others, whose commits may come a second later.
const LAG_MAX: Duration = Duration::from_secs(2);
/// How long a seal that no disk could write waits for the leader to name another.
const REPLACEMENT_PATIENCE: Duration = Duration::from_secs(15);

pub(super) struct Replicas {
    rope: RopeId,
    bitrate_bps: u64,
    leases: Arc<WriteLeases>,
    peer: Peer,
    /// It only grows.
    replicas: watch::Sender<Vec<Arc<Replica>>>,
    /// What is wanted of every disk. Held while that changes, or a disk is added.
    booking: Mutex<Booking>,
    renewals: parking_lot::Mutex<Vec<AbortOnDropHandle<()>>>,
}

struct Replica {
    key: ReplicaKey,
    route: Route,
    /// Held during a call, so that a renewal never overtakes a change.
    booking: Mutex<Booking>,
    /// Held during a store.
    turn: Mutex<()>,
}

enum Route {
    Here(Arc<WriteLeases>),
    Away(Peer, String),
}

/// What became of a seal.
#[derive(Default)]
pub(super) struct Stored {
    /// Those that have it: at least one.
    pub disks: Vec<DiskId>,
    pub over_bitrate: bool,
    /// Why another does not.
    pub missed: Option<Problem>,
}

impl Replicas {
    pub fn new(request: &OpenRecording, leases: Arc<WriteLeases>, peer: Peer) -> Self {
        let (rope, bitrate_bps) = (request.rope, request.terms.max_bitrate_bps);
        let (replicas, renewals) = Default::default();
        let this =
            Self { rope, bitrate_bps, leases, peer, replicas, booking: Booking::Closed.into(), renewals };
        request.holders.iter().for_each(|holder| this.add(this.replica(holder, Booking::Closed)));
        this
    }

    /// Takes on those of `holders` that are new. One that refuses is asked again with each renewal.
    pub async fn extend(&self, holders: &[Holder]) {
        let booking = self.booking.lock().await;
        for holder in holders {
            if self.all().iter().all(|known| known.key.disk != holder.disk) {
                let replica = self.replica(holder, *booking);
                if let Err(problem) = replica.book(*booking).await {
                    tracing::warn!(disk = %holder.disk, %problem, "a recording's new disk has refused it");
                }
                self.add(replica);
            }
        }
    }

    fn replica(&self, holder: &Holder, booking: Booking) -> Arc<Replica> {
        let route = match holder.node == self.leases.node() {
            true => Route::Here(self.leases.clone()),
            false => Route::Away(self.peer.clone(), holder.url.clone()),
        };
        let key = ReplicaKey { rope: self.rope, disk: holder.disk };
        Arc::new(Replica { key, route, booking: booking.into(), turn: Mutex::default() })
    }

    fn add(&self, replica: Arc<Replica>) {
        self.renewals.lock().push(AbortOnDropHandle::new(tokio::spawn(replica.clone().keep_booked())));
        self.replicas.send_modify(|replicas| replicas.push(replica));
    }

    fn all(&self) -> Vec<Arc<Replica>> {
        self.replicas.borrow().clone()
    }

    /// Asks every disk, and gives the first that said no.
    pub async fn reserve(&self) -> Result<(), DiskRefusal> {
        self.book(Booking::Reserved { bitrate_bps: self.bitrate_bps })
            .await
            .into_iter()
            .next()
            .map_or(Ok(()), Err)
    }

    /// The same after a release, when a replica that has been lost is no reason to refuse.
    pub async fn reserve_again(&self) -> Result<(), Problem> {
        let refusals = self.book(Booking::Reserved { bitrate_bps: self.bitrate_bps }).await;
        let all = refusals.len() >= self.all().len();
        match refusals.into_iter().find(|refusal| all || refusal.problem.is(ProblemKind::Refused)) {
            Some(refusal) => {
                self.release().await;
                Err(refusal.problem)
            }
            None => Ok(()),
        }
    }

    pub async fn release(&self) {
        self.book(Booking::SpareTime).await;
    }

    /// A node that misses this lets the lease run out.
    pub async fn close(&self) {
        self.book(Booking::Closed).await;
    }

    async fn book(&self, booking: Booking) -> Vec<DiskRefusal> {
        let mut wanted = self.booking.lock().await;
        *wanted = booking;
        let calls = self.all().into_iter().map(|replica| async move {
            let mut current = replica.booking.lock().await;
            *current = booking;
            replica.book(booking).await.err().map(|problem| DiskRefusal { disk: replica.key.disk, problem })
        });
        join_all(calls).await.into_iter().flatten().collect()
    }

    /// Stores a seal on every disk that keeps up. It fails only if none takes it.
    pub async fn store(&self, files: Files) -> Result<Stored, Problem> {
        let mut added = self.replicas.subscribe();
        loop {
            let replicas = added.borrow_and_update().clone();
            match Self::store_on(replicas, &files).await {
                Err(problem) if problem.is(ProblemKind::Unavailable) => {
                    timeout(REPLACEMENT_PATIENCE, added.changed())
                        .await
                        .ok()
                        .and_then(Result::ok)
                        .ok_or(problem)?;
                }
                outcome => return outcome,
            }
        }
    }

    async fn store_on(replicas: Vec<Arc<Replica>>, files: &Files) -> Result<Stored, Problem> {
        let slow = || ProblemKind::Unavailable.because("its disk is slow, or does not answer");
        let (decided, mut calls, mut prompt_count) = (CancellationToken::new(), FuturesUnordered::new(), 0);
        let _decide = decided.clone().drop_guard();
        for replica in replicas {
            // One that is still busy with an earlier seal is waited for only if the others fail.
            let is_prompt = replica.turn.try_lock().is_ok();
            prompt_count += usize::from(is_prompt);
            let (files, decided) = (files.clone(), decided.clone());
            let call = tokio::spawn(async move {
                let _turn = decided.run_until_cancelled(replica.turn.lock()).await.ok_or_else(slow)?;
                replica.store(files).await.map(|over_bitrate| (replica.key.disk, over_bitrate))
            });
            calls.push(async move {
                (is_prompt, call.await.unwrap_or_else(|it| Err(ProblemKind::Internal.because(it))))
            });
        }
        let (mut stored, mut deadline) = (Stored::default(), Instant::now() + STORE_PATIENCE);
        while (stored.disks.is_empty() || prompt_count > 0)
            && let Ok(Some((is_prompt, outcome))) = timeout_at(deadline, calls.next()).await
        {
            prompt_count -= usize::from(is_prompt);
            match outcome {
                Ok((disk, over_bitrate)) => {
                    deadline = deadline.min(Instant::now() + LAG_MAX);
                    stored.disks.push(disk);
                    stored.over_bitrate |= over_bitrate;
                }
                Err(problem) => stored.missed = Some(problem),
            }
        }
        stored.missed = stored.missed.or((!calls.is_empty()).then(slow));
        if stored.disks.is_empty() { Err(stored.missed.unwrap_or_else(slow)) } else { Ok(stored) }
    }
}

impl Replica {
    /// A node that has restarted is asked for the reservation anew.
    async fn keep_booked(self: Arc<Self>) {
        loop {
            sleep(RENEWAL_INTERVAL).await;
            let booking = self.booking.lock().await;
            if let Err(problem) = self.book(*booking).await {
                tracing::debug!(disk = %self.key.disk, %problem, "could not renew a recording's reservation");
            }
        }
    }

    async fn book(&self, booking: Booking) -> Result<(), Problem> {
        match &self.route {
            Route::Here(leases) => leases.book(self.key, booking),
            Route::Away(peer, url) => {
                peer.call(url, BOOK, &BookRequest { key: self.key, booking }, BOOK_PATIENCE).await
            }
        }
    }

    async fn store(&self, files: Files) -> Result<bool, Problem> {
        let (peer, url) = match &self.route {
            Route::Here(leases) => return leases.store(self.key, files).await,
            Route::Away(peer, url) => (peer, url),
        };
        let describe = |(id, pieces): &(_, Vec<Bytes>)| FileHeader {
            id: *id,
            size_bytes: pieces.iter().map(Bytes::len).sum(),
            checksum: checksum(pieces),
        };
        let header = StoreHeader { key: self.key, files: files.iter().map(describe).collect() };
        let pieces: Vec<_> = files.into_iter().flat_map(|file| file.1).map(Ok).collect();
        let sent =
            timeout(STORE_PATIENCE, peer.send(url, STORE, &header, stream::iter(pieces).boxed())).await;
        sent.map_err(|_| ProblemKind::Unavailable.because(format!("the member at {url} does not answer")))?
    }
}

fn checksum(pieces: &[Bytes]) -> u32 {
    pieces.iter().fold(0, |sum, piece| crc32c::crc32c_append(sum, piece))
}

pub(super) fn routes(leases: Arc<WriteLeases>) -> Router {
    let book = |leases: State<Arc<WriteLeases>>, Call(BookRequest { key, booking })| async move {
        leases.book(key, booking)
    };
    Router::new().route(BOOK, post(book)).route(STORE, post(receive)).with_state(leases)
}

async fn receive(
    leases: State<Arc<WriteLeases>>,
    CallWithBody(header, mut body): CallWithBody<StoreHeader>,
) -> Result<Json<bool>, Problem> {
    let broken = || ProblemKind::Unavailable.because("a seal did not arrive whole");
    let (mut files, mut chunk) = (Files::new(), Bytes::new());
    for FileHeader { id, size_bytes: mut missing_bytes, checksum: expected } in header.files {
        let mut pieces = Vec::new();
        while missing_bytes > 0 {
            if chunk.is_empty() {
                let next = timeout(STORE_PATIENCE, body.try_next()).await;
                chunk = next.ok().and_then(Result::ok).flatten().ok_or_else(broken)?;
            }
            let piece = chunk.split_to(chunk.len().min(missing_bytes));
            missing_bytes -= piece.len();
            pieces.push(piece);
        }
        if checksum(&pieces) != expected {
            return Err(broken());
        }
        files.push((id, pieces));
    }
    leases.store(header.key, files).await.map(Json)
}
