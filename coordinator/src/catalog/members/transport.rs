//! Raft's messages between members. Raft repeats what matters, so whatever does not fit is dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use data_encoding::BASE64;
use prost::Message as _;
use raft::prelude::{Message, MessageType};
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Network, show_id, snapshots};
use crate::catalog::problem;
use crate::consensus::{Event, Refusal};

pub const PATH: &str = "/internal/v1/raft/messages";
const QUEUED_MESSAGES_MAX: usize = 256;
/// A batch ends with the message that takes it past this.
const BATCH_BYTES: usize = 1 << 20;
/// Short, so that a call which a partition swallowed does not hold up the link once that has healed.
const PATIENCE: Duration = Duration::from_secs(1);
/// What a large batch is allowed on top.
const SLOWEST_BYTES_PER_S: f64 = 250e3;
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// Who sends, and to whom.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    from: u64,
    from_url: String,
    to: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Batch {
    envelope: Envelope,
    /// Each as protobuf in base 64.
    messages: Vec<String>,
}

impl Network {
    pub(super) fn envelope(&self, to: u64) -> Envelope {
        Envelope { from: self.consensus.member(), from_url: self.membership.url.clone(), to }
    }

    pub(super) fn open_envelope(&self, envelope: Envelope) -> Result<(), Problem> {
        if envelope.to != self.consensus.member() {
            return Err(ProblemKind::NotFound.because("another coordinator has this address now"));
        }
        if self.standing().roster.removed.contains(&envelope.from) {
            return Err(problem(Refusal::WasRemoved.into()));
        }
        self.note_url(envelope.from, envelope.from_url);
        Ok(())
    }

    /// Succeeds if that very member takes Raft's messages.
    pub(super) async fn ping(&self, to: u64, patience: Duration) -> Result<(), Problem> {
        self.call(to, PATH, &Batch { envelope: self.envelope(to), messages: Vec::new() }, patience).await
    }

    pub(super) async fn call<Req: Serialize>(
        &self,
        to: u64,
        path: &str,
        request: &Req,
        patience: Duration,
    ) -> Result<(), Problem> {
        let url = self.url_of(to).ok_or_else(|| ProblemKind::NotFound.because("its address is not known"))?;
        self.membership.peer.call(&url, path, request, patience).await
    }
}

/// Gives each member a queue of its own, so that one which hangs delays no other.
pub async fn dispatch(network: Arc<Network>) {
    let Some(mut outbox) = network.consensus.take_outbox() else { return };
    let mut queues: HashMap<u64, mpsc::Sender<Message>> = HashMap::new();
    while let Some(message) = outbox.recv().await {
        let to = message.to;
        if message.msg_type() == MessageType::MsgSnapshot {
            network.spawn(snapshots::send(network.clone(), message));
            continue;
        }
        if !queues.contains_key(&to) {
            queues.retain(|id, _| !network.standing().roster.removed.contains(id));
        }
        let queue = queues.entry(to).or_insert_with(|| {
            let (queue, queued) = mpsc::channel(QUEUED_MESSAGES_MAX);
            network.spawn(send_all(network.clone(), to, queued));
            queue
        });
        if queue.try_send(message).is_err() {
            let _ = network.consensus.tell(Event::Unreachable(to));
        }
    }
}

async fn send_all(network: Arc<Network>, to: u64, mut queued: mpsc::Receiver<Message>) {
    let mut failing_with = None;
    while let Some(first) = queued.recv().await {
        let (mut bytes, mut messages) = (first.encoded_len(), vec![encode(&first)]);
        while bytes < BATCH_BYTES
            && let Ok(next) = queued.try_recv()
        {
            bytes += next.encoded_len();
            messages.push(encode(&next));
        }
        let patience = PATIENCE + Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_PER_S);
        match network.call(to, PATH, &Batch { envelope: network.envelope(to), messages }, patience).await {
            Ok(()) if failing_with.take().is_some() => {
                tracing::info!(coordinator = show_id(to), "a coordinator answers again");
            }
            Ok(()) => {}
            Err(problem) => {
                if failing_with.replace(problem.kind.clone()).as_ref() != Some(&problem.kind) {
                    tracing::warn!(coordinator = show_id(to), %problem, "cannot reach a coordinator");
                }
                tokio::time::sleep(RETRY_DELAY).await;
                // What has piled up meanwhile is out of date.
                while queued.try_recv().is_ok() {}
                let _ = network.consensus.tell(Event::Unreachable(to));
            }
        }
    }
}

pub async fn receive(State(network): State<Arc<Network>>, Call(batch): Call<Batch>) -> Result<(), Problem> {
    network.open_envelope(batch.envelope)?;
    let mut messages = batch.messages.iter().map(|text| decode(text)).collect::<Result<Vec<_>, _>>()?;
    // A snapshot's message is good only after its records.
    messages.retain(|message| message.msg_type() != MessageType::MsgSnapshot);
    network.consensus.tell(Event::Messages(messages)).map(drop).map_err(problem)
}

pub fn encode(message: &Message) -> String {
    BASE64.encode(&message.encode_to_vec())
}

pub fn decode(text: &str) -> Result<Message, Problem> {
    let message = BASE64.decode(text.as_bytes()).ok().and_then(|bytes| Message::decode(&bytes[..]).ok());
    message.ok_or_else(|| ProblemKind::BadRequest.because("a Raft message is not valid"))
}
