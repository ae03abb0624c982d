//! Reading ahead on another node's disk: the side that asks.
//!
//! What is sent is blocks, so one stream serves an MP4 and segments alike. The other node reads only its
//! own disks, so no call can loop, and each plan carries all that it needs, so none depends on a coordinator.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_api::internal::Holder;
use ropewalk_api::peer::Peer;
use tokio::sync::watch;

use super::calls::{
    self, BlockCall, BookAnswer, BookCall, CloseCall, OpenCall, ReaderPlace, RemoteStatus, RenewCall,
    StreamRequest,
};
use super::disk_plan::DiskPlan;
use super::refusal;
use crate::replica::calls::{AT_ONCE, fetch, garbled, while_alive};

/// The time for what waits its turn at a disk.
const SOON: Duration = Duration::from_secs(45);
const RENEW_INTERVAL: Duration = Duration::from_secs(1);

/// A stream on another node. It is closed there on drop, and lapses if this node vanishes.
pub(crate) struct RemoteStream {
    pub holder: Holder,
    pub id: u64,
    peer: Peer,
    request: watch::Sender<StreamRequest>,
    status: Arc<Mutex<RemoteStatus>>,
}

impl RemoteStream {
    pub(super) async fn open(peer: &Peer, holder: Holder, plan: DiskPlan) -> Result<Self, Problem> {
        let id = fastrand::u64(..);
        peer.call::<_, ()>(&holder.url, calls::OPEN, &OpenCall { stream: id, disk: holder.disk, plan }, SOON)
            .await?;
        let ((request, requests), status) = (watch::channel(StreamRequest::default()), Arc::default());
        tokio::spawn(keep_alive(peer.clone(), holder.url.clone(), id, requests, Arc::clone(&status)));
        Ok(Self { holder, id, peer: peer.clone(), request, status })
    }

    /// As last heard.
    pub fn status(&self) -> RemoteStatus {
        self.status.lock().clone()
    }

    /// If it is striped, `place` is where the turn begins, and the lead of a viewer who has moved here.
    pub fn take_turn(&self, number: u64, gets: Vec<usize>, place: Option<(f64, Option<f64>)>) {
        self.change(|request| {
            (request.turn, request.gets, request.ended) = (number, gets, None);
            let before = request.reader.unwrap_or_default();
            let seeks = |at_s| before.seeks + u64::from(at_s != before.at_s);
            request.reader =
                place.map(|(at_s, lead_s)| ReaderPlace { turn_s: at_s, at_s, seeks: seeks(at_s), lead_s });
        });
        self.status.lock().puts.clear();
    }

    /// Unless it is to be told `at_once`, the other node hears of it with the next call.
    pub fn follow(&self, at_s: f64, at_once: bool) {
        self.request.send_if_modified(|request| {
            request.serial += 1;
            request.reader.iter_mut().for_each(|reader| reader.at_s = at_s);
            at_once
        });
    }

    /// Waits until the read-ahead of a striped stream is in memory.
    pub async fn released(&self) -> Result<(), Problem> {
        let call = RenewCall { stream: self.id, request: self.request.borrow().clone() };
        while_alive(&self.peer, &self.holder, fetch(&self.peer, &self.holder, calls::RELEASED, &call, 0))
            .await?
            .map(drop)
    }

    pub fn end_turn(&self, expected_back: bool) {
        self.change(|request| request.ended = Some(expected_back));
    }

    /// With a speed, it waits there for a reservation ahead of newcomers. Without, it gives its own up.
    pub fn want(&self, speed: Option<f64>) {
        if self.request.borrow().speed != speed {
            self.change(|request| request.speed = speed);
        }
    }

    /// Takes over what `old` hold, and asks for what it needs. If that is refused, it keeps waiting.
    pub async fn book(&self, old: Vec<u64>, speed: f64, max_wait_s: Option<f64>) -> Result<(), Problem> {
        // Nobody is woken, or it might be booked there beside the old ones rather than in their place.
        self.request.send_if_modified(|request| {
            (request.serial, request.speed) = (request.serial + 1, Some(speed));
            false
        });
        let call = BookCall { stream: self.id, request: self.request.borrow().clone(), old, max_wait_s };
        let answer: BookAnswer = self.peer.call(&self.holder.url, calls::BOOK, &call, AT_ONCE).await?;
        *self.status.lock() = answer.status;
        answer.shortage.map_or(Ok(()), |resource| Err(refusal(resource)))
    }

    /// Block `number` of one of its tracks, of this size. Only the other node knows the checksum of parity.
    pub async fn block(
        &self,
        turn: u64,
        track: usize,
        number: usize,
        (size_bytes, checksum): (u64, Option<u32>),
    ) -> Result<Bytes, Problem> {
        let call = BlockCall { stream: self.id, request: self.request.borrow().clone(), turn, track, number };
        let fetching = fetch(&self.peer, &self.holder, calls::BLOCK, &call, size_bytes);
        let bytes = while_alive(&self.peer, &self.holder, fetching).await??;
        let whole = bytes.len() as u64 == size_bytes;
        let intact = whole && (bytes.is_empty() || checksum.is_none_or(|it| crc32c::crc32c(&bytes) == it));
        if intact { Ok(bytes) } else { Err(garbled(&self.holder)) }
    }

    fn change(&self, change: impl FnOnce(&mut StreamRequest)) {
        self.request.send_modify(|request| {
            request.serial += 1;
            change(request);
        });
    }
}

/// Passes requests on and keeps the stream alive, until it is dropped.
async fn keep_alive(
    peer: Peer,
    url: String,
    id: u64,
    mut requests: watch::Receiver<StreamRequest>,
    status: Arc<Mutex<RemoteStatus>>,
) {
    while !matches!(tokio::time::timeout(RENEW_INTERVAL, requests.changed()).await, Ok(Err(_))) {
        let call = RenewCall { stream: id, request: requests.borrow_and_update().clone() };
        match peer.call(&url, calls::RENEW, &call, AT_ONCE).await {
            Ok(answer) => *status.lock() = answer,
            Err(_) => {
                let mut status = status.lock();
                (status.troubled, status.puts) = (true, Vec::new());
            }
        }
    }
    // If this fails, the stream lapses.
    let _ = peer.call::<_, ()>(&url, calls::CLOSE, &CloseCall { stream: id }, AT_ONCE).await;
}
