//! Answers other nodes' calls about this node's replicas.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use bytes::Bytes;
use futures_util::stream;
use parking_lot::Mutex;
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::DiskId;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::calls::{self, DamagedCall, HOLD_LEASE, HoldCall, PartsCall, ReadCall};
use super::part;
use crate::store::Disk;
use crate::store::disks::Disks;
use crate::store::holds::Hold;
use crate::store::strand::StrandFile;

/// More than any block or index.
const READ_BYTES_MAX: u64 = 256 << 20;
/// How long strands stay open after a part was read, since a stream of them is likely to follow.
const OPEN_LEASE: Duration = Duration::from_secs(5);
/// The memory for large answers to other nodes' viewers. Further ones wait.
const ANSWERS_BYTES_MAX: u32 = 32 << 20;
/// An answer up to this size costs about what its connection does, and never waits.
const SMALL_BYTES_MAX: u64 = 256 << 10;

pub(crate) struct ReplicaServer {
    disks: Arc<Disks>,
    holds: Mutex<HashMap<(String, DiskId), (Instant, Hold)>>,
    files: Mutex<Vec<(Instant, Vec<Arc<StrandFile>>)>>,
    memory: Arc<Semaphore>,
}

impl ReplicaServer {
    pub fn new(disks: Arc<Disks>) -> Self {
        let memory = Semaphore::new(ANSWERS_BYTES_MAX as usize).into();
        Self { disks, holds: Mutex::default(), files: Mutex::default(), memory }
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        Router::new()
            .route(calls::READ, post(read))
            .route(calls::PARTS, post(read_parts))
            .route(calls::DAMAGED, post(note_damage))
            .route(calls::HOLD, post(hold))
            .route(calls::PING, post(|Call(())| async {}))
            .with_state(self.clone())
    }

    /// Lets leases lapse.
    pub fn sweep(&self, now: Instant) {
        self.holds.lock().retain(|_, hold| now < hold.0 + HOLD_LEASE);
        self.files.lock().retain(|files| now < files.0 + OPEN_LEASE);
    }

    async fn memory_for(&self, bytes: u64) -> Result<Option<OwnedSemaphorePermit>, Problem> {
        if bytes <= SMALL_BYTES_MAX {
            return Ok(None);
        }
        let waiting = self.memory.clone().acquire_many_owned(bytes.min(ANSWERS_BYTES_MAX.into()) as u32);
        waiting.await.map(Some).map_err(|error| ProblemKind::Internal.because(error))
    }
}

type Server = State<Arc<ReplicaServer>>;

async fn read(server: Server, Call(call): Call<ReadCall>) -> Result<Body, Problem> {
    let Some(length @ ..=READ_BYTES_MAX) = call.range.end.checked_sub(call.range.start) else {
        return Err(ProblemKind::BadRequest.because(format!("read at most {READ_BYTES_MAX} bytes at a time")));
    };
    let disk = server.disks.get(call.disk)?;
    let memory = match call.interactive {
        true => server.memory_for(length).await?,
        false => Some(disk.while_usable(Disk::place_among(&disk.exports)).await?),
    };
    Ok(body(disk.read_raw(call.strand, call.range, call.interactive).await?.into(), memory))
}

async fn read_parts(server: Server, Call(call): Call<PartsCall>) -> Result<Body, Problem> {
    let disk = server.disks.get(call.disk)?;
    let files = disk.while_usable(part::open(&disk, &call.strands, &[])).await?;
    let ranges = files.iter().zip(&call.parts).map(|(file, part)| part.range(&file.index));
    let bytes = ranges.map(|range| range.map(|it| it.end - it.start)).sum::<Result<_, _>>()?;
    let memory = server.memory_for(bytes).await?;
    let read = disk.while_usable(part::read(&disk, &files, &call.parts)).await?;
    server.files.lock().push((Instant::now(), files));
    let framed = read.into_iter().flat_map(|part| [(part.len() as u64).to_be_bytes().to_vec().into(), part]);
    Ok(body(framed.collect(), memory))
}

async fn note_damage(server: Server, Call(call): Call<DamagedCall>) -> Result<(), Problem> {
    server.disks.get(call.disk).map(|disk| disk.note_damage(call.strand))
}

async fn hold(server: Server, Call(call): Call<HoldCall>) -> Result<(), Problem> {
    let hold = server.disks.get(call.disk)?.hold(call.strands);
    server.holds.lock().insert((call.name, call.disk), (Instant::now(), hold));
    Ok(())
}

/// `memory` is kept until the last of `pieces` is handed to the connection. That takes more only as the
/// earlier ones leave, so they are cut small.
pub(crate) fn body(pieces: Vec<Bytes>, memory: Option<OwnedSemaphorePermit>) -> Body {
    let steps = pieces.into_iter().flat_map(|mut piece| {
        std::iter::from_fn(move || {
            (!piece.is_empty()).then(|| piece.split_to(piece.len().min(SMALL_BYTES_MAX as usize)))
        })
    });
    Body::from_stream(stream::iter(steps.map(move |step| {
        let _held = &memory;
        Ok::<_, Infallible>(step)
    })))
}
