//! Reading from another node's disk: the calls, and the side that makes them.
//!
//! What is relayed is blocks, so one relay serves an MP4 and segments alike. The other node reads only
//! its own disks, so no call can loop, and each order carries all that it needs, so none depends on
//! a coordinator.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use ropewalk_api::internal::Holder;
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_rope::strand::{Block, StrandInfo};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::disk_plan::DiskPlan;
use super::local::StreamStatus;
use crate::replica::parts::Part;

pub(crate) const PARTS: &str = "/internal/v1/relay/parts";
pub(crate) const HOLD: &str = "/internal/v1/relay/hold";
pub(crate) const OPEN: &str = "/internal/v1/relay/open";
pub(crate) const BOOK: &str = "/internal/v1/relay/book";
pub(crate) const BLOCK: &str = "/internal/v1/relay/block";
pub(crate) const TEND: &str = "/internal/v1/relay/tend";
pub(crate) const CLOSE: &str = "/internal/v1/relay/close";
pub(crate) const PING: &str = "/internal/v1/relay/ping";

/// After this long without an answer, a node is asked whether it is still there.
const QUIET: Duration = Duration::from_secs(1);
/// For what a node answers from memory.
pub(crate) const AT_ONCE: Duration = Duration::from_secs(2);
/// For what waits its turn at a disk.
const SOON: Duration = Duration::from_secs(45);
const TEND_INTERVAL: Duration = Duration::from_secs(1);
const PARTS_PER_CALL_MAX: usize = 1024;

/// All that the reader wants of a tap at present. Every call carries it, so that calls may be lost
/// or overtake each other.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Wish {
    /// A higher one replaces a lower.
    pub serial: u64,
    /// The latest turn, or zero before the first.
    pub turn: u64,
    pub gets: Vec<usize>,
    /// Once the turn has ended: whether the reader is expected back.
    pub ended: Option<bool>,
    /// The speed to reserve for, if it is to have a reservation.
    pub speed: Option<f64>,
}

/// A request for a reservation that is answered at once.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Application {
    pub tap: u64,
    pub wish: Wish,
    /// Taps whose reservations it takes over.
    pub old: Vec<u64>,
    /// For a newcomer, how long it would wait.
    pub max_wait_s: Option<f64>,
}

/// How a tap on another node stands.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub gauge: StreamStatus,
    pub troubled: bool,
}

/// A tap on another node. It is closed there on drop, and lapses if this node vanishes.
pub(crate) struct Relay {
    pub holder: Holder,
    pub id: u64,
    peer: Peer,
    wish: watch::Sender<Wish>,
    standing: Arc<Mutex<Standing>>,
}

impl Relay {
    pub async fn open(peer: &Peer, holder: Holder, order: &DiskPlan) -> Result<Self, Problem> {
        let id = fastrand::u64(..);
        let request = (id, holder.disk, order);
        while_alive(peer, &holder, peer.call::<_, ()>(&holder.url, OPEN, &request, SOON)).await?;
        let ((wish, wishes), standing) = (watch::channel(Wish::default()), Arc::default());
        tokio::spawn(tend(peer.clone(), holder.url.clone(), id, wishes, Arc::clone(&standing)));
        Ok(Self { holder, id, peer: peer.clone(), wish, standing })
    }

    /// As last heard.
    pub fn standing(&self) -> Standing {
        self.standing.lock().clone()
    }

    pub fn take_turn(&self, number: u64, gets: Vec<usize>) {
        self.change(|wish| (wish.turn, wish.gets, wish.ended) = (number, gets, None));
    }

    pub fn end_turn(&self, expected_back: bool) {
        self.change(|wish| wish.ended = Some(expected_back));
    }

    /// With a speed, it waits there for a reservation ahead of newcomers. Without, it gives its own up.
    pub fn want(&self, speed: Option<f64>) {
        if self.wish.borrow().speed != speed {
            self.change(|wish| wish.speed = speed);
        }
    }

    /// Takes over what `old` hold, and asks for what it needs. If that is refused, it keeps waiting.
    pub async fn book(&self, old: Vec<u64>, speed: f64, max_wait_s: Option<f64>) -> Result<(), Problem> {
        // Nobody is woken, or it might be booked there beside the old ones rather than in their place.
        self.wish.send_if_modified(|wish| {
            (wish.serial, wish.speed) = (wish.serial + 1, Some(speed));
            false
        });
        let application = Application { tap: self.id, wish: self.wish.borrow().clone(), old, max_wait_s };
        let (standing, shortage): (Standing, Option<Resource>) =
            self.peer.call(&self.holder.url, BOOK, &application, AT_ONCE).await?;
        *self.standing.lock() = standing;
        shortage.map_or(Ok(()), |resource| Err(crate::session::reservation::refusal(resource)))
    }

    /// Block `number` of a lane of the tap, whose index entry is `block`.
    pub async fn block(
        &self,
        turn: u64,
        lane: usize,
        number: usize,
        block: &Block,
    ) -> Result<Bytes, Problem> {
        let request = (self.id, self.wish.borrow().clone(), turn, lane, number);
        let bytes = fetch(&self.peer, &self.holder, BLOCK, &request, block.size_bytes.into()).await?;
        let whole = bytes.len() == block.size_bytes as usize;
        let intact = whole && (bytes.is_empty() || crc32c::crc32c(&bytes) == block.checksum);
        if intact { Ok(bytes) } else { Err(garbled(&self.holder)) }
    }

    fn change(&self, change: impl FnOnce(&mut Wish)) {
        self.wish.send_modify(|wish| {
            wish.serial += 1;
            change(wish);
        });
    }
}

/// Passes wishes on and keeps the tap alive, until the relay is dropped.
async fn tend(
    peer: Peer,
    url: String,
    id: u64,
    mut wishes: watch::Receiver<Wish>,
    standing: Arc<Mutex<Standing>>,
) {
    while !matches!(tokio::time::timeout(TEND_INTERVAL, wishes.changed()).await, Ok(Err(_))) {
        let request = (id, wishes.borrow_and_update().clone());
        match peer.call(&url, TEND, &request, AT_ONCE).await {
            Ok(answer) => *standing.lock() = answer,
            Err(_) => standing.lock().troubled = true,
        }
    }
    // If this fails, the tap lapses.
    let _ = peer.call::<_, ()>(&url, CLOSE, &id, AT_ONCE).await;
}

/// One of `parts` from each of `strands`, not yet checked on this side.
pub(crate) async fn read_parts(
    peer: &Peer,
    holder: &Holder,
    strands: &[StrandInfo],
    parts: &[Part],
) -> Result<Vec<Bytes>, Problem> {
    let mut all = Vec::new();
    for (strands, parts) in strands.chunks(PARTS_PER_CALL_MAX).zip(parts.chunks(PARTS_PER_CALL_MAX)) {
        let bytes_max = strands.iter().map(|strand| 8 + strand.sections.file_bytes()).sum();
        let mut answer = fetch(peer, holder, PARTS, &(holder.disk, strands, parts), bytes_max).await?;
        for _ in parts {
            let length = answer.try_get_u64().ok().filter(|&length| length <= answer.len() as u64);
            all.push(answer.split_to(length.ok_or_else(|| garbled(holder))? as usize));
        }
    }
    Ok(all)
}

pub(crate) fn garbled(holder: &Holder) -> Problem {
    ProblemKind::Unavailable.because(format!("what came from {} is cut short or damaged", holder.url))
}

async fn fetch(
    peer: &Peer,
    holder: &Holder,
    path: &str,
    request: &(impl Serialize + Sync),
    bytes_max: u64,
) -> Result<Bytes, Problem> {
    let fetching = async {
        let mut body = peer.fetch(&holder.url, path, request).await?;
        let mut bytes = BytesMut::new();
        while let Some(chunk) = body.try_next().await.map_err(|_| garbled(holder))? {
            if (bytes.len() + chunk.len()) as u64 > bytes_max {
                return Err(garbled(holder));
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.freeze())
    };
    while_alive(peer, holder, fetching).await
}

/// A busy disk may take long, so `work` is given up only when the node itself stops answering.
async fn while_alive<T>(
    peer: &Peer,
    holder: &Holder,
    work: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let lost = async {
        loop {
            tokio::time::sleep(QUIET).await;
            if let Err(problem) = peer.call::<_, ()>(&holder.url, PING, &(), AT_ONCE).await {
                return problem;
            }
        }
    };
    tokio::select! {
        biased;
        done = work => done,
        problem = lost => Err(problem),
    }
}
