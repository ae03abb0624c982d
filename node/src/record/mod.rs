//! Live recordings: a pushed stream is sealed into small strands, which are stored under write sessions.
//!
//! One node takes the stream and runs the `recorder`. Every node with a replica holds a reservation for
//! it in its `write_leases`. The catalog learns of each seal once that is durable.

mod calls;
mod metrics;
mod orders;
mod push;
mod recorder;
mod replicas;
mod sealing;
mod warnings;
mod write_leases;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use axum::Router;
use futures_util::future::join_all;
use parking_lot::Mutex;
use ropewalk_api::internal::pushes::{Continuation, Standing};
use ropewalk_api::internal::{ByteStream, CatalogApi, DiskRefusal, Holder, OpenRecording, RecorderStatus};
use ropewalk_api::peer::Peer;
use ropewalk_api::recordings::{RecordingCommand, RecordingState};
use ropewalk_api::{Problem, ProblemKind, Resource, random_id};
use ropewalk_media::live;
use ropewalk_rope::RopeId;
use tokio::sync::{mpsc, oneshot, watch};

use self::metrics::Metrics;
use self::orders::{Order, Reply};
use self::recorder::Recorder;
use self::replicas::Replicas;
use self::write_leases::WriteLeases;
use crate::convert::queue::ConversionQueue;
use crate::store::disks::Disks;

const RECORDINGS_MAX: usize = 256;
/// How many orders wait for one recorder.
const ORDERS_MAX: usize = 8;
const _: () = assert!(live::TRACKS_MAX <= ropewalk_api::internal::SEAL_STRANDS_MAX);

/// The recordings whose streams this node takes.
pub(crate) struct Recorders {
    leases: Arc<WriteLeases>,
    catalog: Arc<dyn CatalogApi>,
    peer: Peer,
    conversions: Arc<ConversionQueue>,
    metrics: Metrics,
    /// Each stays until the catalog knows that it is over, so one that is missing has been lost.
    running: Mutex<HashMap<RopeId, Handle>>,
    is_stopping: AtomicBool,
}

#[derive(Clone)]
struct Handle {
    orders: mpsc::Sender<(Order, Reply)>,
    status: watch::Receiver<RecorderStatus>,
    /// Weak, since a push keeps its handle, and renewals must end with the recorder.
    replicas: Weak<Replicas>,
}

impl Recorders {
    pub fn new(
        disks: Arc<Disks>,
        catalog: Arc<dyn CatalogApi>,
        peer: Peer,
        conversions: Arc<ConversionQueue>,
        registry: &prometheus::Registry,
    ) -> prometheus::Result<Arc<Self>> {
        let (leases, metrics) = (WriteLeases::start(disks), Metrics::new(registry)?);
        let (running, is_stopping) = Default::default();
        Ok(Arc::new(Self { leases, catalog, peer, conversions, metrics, running, is_stopping }))
    }

    /// The route that encoders call.
    pub fn router(self: &Arc<Self>) -> Router {
        push::router(self.clone())
    }

    /// The routes that other nodes' recorders call.
    pub fn internal_router(&self) -> Router {
        replicas::routes(self.leases.clone())
    }

    /// Reserves on every disk or on none. Only a channel's recording has a continuation.
    pub async fn open(
        self: &Arc<Self>,
        request: OpenRecording,
        from: Option<Continuation>,
    ) -> Result<Option<DiskRefusal>, Problem> {
        if self.is_stopping.load(Ordering::Relaxed) {
            return Err(ProblemKind::Unavailable.because("the node is stopping"));
        }
        if self.running.lock().len() >= RECORDINGS_MAX {
            let detail = format!("the node is taking {RECORDINGS_MAX} recordings; wait for one to end");
            return Err(Problem::refused(Resource::Sessions, 30, detail));
        }
        if request.terms.silence_threshold_db.is_some() {
            sealing::check_ffmpeg(self.conversions.clone()).await?;
        }
        let replicas = Arc::new(Replicas::new(&request, self.leases.clone(), self.peer.clone()));
        if let Err(refusal) = replicas.reserve().await {
            replicas.close().await;
            self.metrics.refusals.inc();
            return Ok(Some(refusal));
        }
        let rope = request.rope;
        let secret = data_encoding::HEXLOWER.encode(&random_id::<[u8; 16]>());
        let (publisher, status) = watch::channel(RecorderStatus {
            rope,
            state: RecordingState::Waiting,
            push_path: push::path(rope, &secret),
            reserved: true,
            warnings: Vec::new(),
        });
        let (orders, inbox) = mpsc::channel(ORDERS_MAX);
        match self.running.lock().entry(rope) {
            Entry::Vacant(place) => {
                place.insert(Handle { orders, status, replicas: Arc::downgrade(&replicas) })
            }
            Entry::Occupied(_) => {
                return Err(ProblemKind::Conflict.because("the node has this recording already"));
            }
        };
        self.metrics.running.inc();
        let recorder = Recorder::new(self.clone(), request, from, replicas, publisher);
        let this = self.clone();
        tokio::spawn(async move {
            // A task of its own, so that even after a panic the recording is known to be gone.
            let answers = tokio::spawn(recorder.run(inbox)).await;
            this.running.lock().remove(&rope);
            this.metrics.running.dec();
            for (reply, answer) in answers.unwrap_or_default() {
                let _ = reply.send(answer);
            }
        });
        Ok(None)
    }

    pub fn statuses(&self) -> Vec<RecorderStatus> {
        self.running.lock().values().map(|handle| handle.status.borrow().clone()).collect()
    }

    pub async fn extend(&self, rope: RopeId, holders: &[Holder]) -> Result<(), Problem> {
        self.handle(rope)?.replicas.upgrade().ok_or_else(no_recording)?.extend(holders).await;
        Ok(())
    }

    pub async fn control(&self, rope: RopeId, command: RecordingCommand) -> Result<(), Problem> {
        self.handle(rope)?.order(Order::Command(command)).await
    }

    pub async fn expect_push(&self, rope: RopeId) -> Result<(), Problem> {
        self.handle(rope)?.order(Order::Expect).await
    }

    /// The recorder reads the stream, since ffmpeg hangs up without waiting for the answer, which drops this future.
    pub async fn push(&self, rope: RopeId, stream: ByteStream) -> Result<(), Problem> {
        self.handle(rope)?.order(Order::Connect(stream)).await?;
        // A push that has ended the recording is acknowledged as an upload is.
        if self.handle(rope).is_err() {
            self.catalog.confirm_recording(rope).await?;
        }
        Ok(())
    }

    pub fn hold(&self, standing: Standing) -> Result<(), Problem> {
        self.leases.hold(standing)
    }

    /// Ends every recording, keeping all that has arrived.
    pub async fn interrupt_all(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let handles: Vec<_> = self.running.lock().values().cloned().collect();
        join_all(handles.iter().map(|handle| handle.order(Order::Interrupt))).await;
    }

    fn handle(&self, rope: RopeId) -> Result<Handle, Problem> {
        self.running.lock().get(&rope).cloned().ok_or_else(no_recording)
    }
}

impl Handle {
    async fn order(&self, order: Order) -> Result<(), Problem> {
        let (reply, answer) = oneshot::channel();
        self.orders.send((order, reply)).await.map_err(|_| no_recording())?;
        answer.await.map_err(|_| no_recording())?
    }
}

fn no_recording() -> Problem {
    ProblemKind::NotFound.because("no such recording is under way; if it has ended, start a new one")
}
