//! Snapshots between members. Each part is a call of its own, so that it is authenticated, has a
//! time limit, and is all that either side holds in memory.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use data_encoding::BASE64;
use raft::prelude::Message;
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::transport::{self, Envelope};
use super::{Network, show_id};
use crate::catalog::snapshot::{self, Incoming};
use crate::catalog::{FORMAT_VERSION, View, blocking, problem};
use crate::consensus::{Event, Failure, StoreError};

pub const PATH: &str = "/internal/v1/raft/snapshot";
const PART_PATIENCE: Duration = Duration::from_secs(20);
const INSTALL_PATIENCE: Duration = Duration::from_secs(600);
const RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct Part {
    envelope: Envelope,
    /// The format of the sender's catalog, which is the active cluster version.
    format: u32,
    /// The same in all parts of one snapshot.
    transfer: u64,
    number: u64,
    content: Content,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Content {
    /// In base 64.
    Records(String),
    /// The Raft message, which comes last.
    Message(String),
}

/// A snapshot that has partly arrived.
pub struct Arriving {
    transfer: u64,
    parts: u64,
    file: Incoming,
}

pub async fn send(network: Arc<Network>, message: Message) {
    let to = message.to;
    let result = send_parts(&network, message).await;
    match &result {
        Ok(()) => tracing::info!(coordinator = show_id(to), "sent a snapshot of the catalog"),
        Err(problem) => {
            tracing::warn!(coordinator = show_id(to), %problem, "could not send a snapshot of the catalog");
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }
    // Raft sends the member nothing more until it hears.
    while network.consensus.tell(Event::SnapshotSent { to, arrived: result.is_ok() }).is_err() {
        tokio::time::sleep(RETRY_DELAY).await;
    }
}

async fn send_parts(network: &Network, mut message: Message) -> Result<(), Problem> {
    let (to, transfer) = (message.to, u128::from_le_bytes(ropewalk_api::random_id()) as u64);
    let mut numbers = 0..;
    // Read for each part, so that the last one's is no older than the records.
    let mut part = async |content| {
        let (number, database) = (numbers.next().unwrap_or_default(), network.database.clone());
        let format = blocking(move || database.with(|db| View::new(db).cluster_version())).await;
        let format = format.map_err(|error| problem(error.into()))?;
        Ok::<_, Problem>(Part { envelope: network.envelope(to), format, transfer, number, content })
    };
    let (database, (sender, mut parts)) = (network.database.clone(), mpsc::channel(1));
    let exported = tokio::spawn(blocking(move || {
        let given_up = |_| StoreError::Io("the snapshot was given up".into());
        snapshot::export(&database, |records| sender.blocking_send(records).map_err(given_up))
    }));
    while let Some(records) = parts.recv().await {
        network
            .call(to, PATH, &part(Content::Records(BASE64.encode(&records))).await?, PART_PATIENCE)
            .await?;
    }
    let exported = exported.await.map_err(|error| ProblemKind::Internal.because(error))?;
    message.snapshot = Some(exported.map_err(|error| problem(error.into()))?);
    network
        .call(to, PATH, &part(Content::Message(transport::encode(&message))).await?, INSTALL_PATIENCE)
        .await
}

pub async fn receive(State(network): State<Arc<Network>>, Call(part): Call<Part>) -> Result<(), Problem> {
    let Part { envelope, format, transfer, number, content } = part;
    network.open_envelope(envelope)?;
    if format > FORMAT_VERSION {
        let newer = StoreError::Newer { what: "the leader's catalog", found: format, known: FORMAT_VERSION };
        return Err(problem(newer.into()));
    }
    // The lock goes to a thread, so that a caller who hangs up cannot free the file while it is in use.
    let mut slot = network.incoming.clone().lock_owned().await;
    let taken = tokio::task::spawn_blocking(move || {
        let stored = |error: StoreError| problem(error.into());
        if number == 0 {
            *slot = Some(Arriving {
                transfer,
                parts: 0,
                file: Incoming::create(&network.database).map_err(stored)?,
            });
        }
        let next = slot.take_if(|arriving| (arriving.transfer, arriving.parts) == (transfer, number));
        let mut arriving = next.ok_or_else(|| ProblemKind::Conflict.because("its earlier parts are gone"))?;
        match content {
            Content::Records(text) => {
                let records = BASE64.decode(text.as_bytes());
                let records = records.map_err(|error| ProblemKind::BadRequest.because(error))?;
                arriving.file.append(&records).map_err(stored)?;
                *slot = Some(Arriving { parts: number + 1, ..arriving });
                Ok(())
            }
            Content::Message(text) => {
                arriving.file.finish().map_err(stored)?;
                let told = network.consensus.tell(Event::Messages(vec![transport::decode(&text)?]));
                told.and_then(|done| done.blocking_recv().map_err(|_| Failure::Stopped)).map_err(problem)
            }
        }
    });
    taken.await.map_err(|error| ProblemKind::Internal.because(error))?
}
