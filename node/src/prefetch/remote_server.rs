//! Reading for another node's sessions: the side that answers a [`Relay`](super::remote::Relay).

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::stream;
use parking_lot::Mutex;
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, RopeId, StrandId};

use super::disk_plan::DiskPlan;
use super::local::{self, LocalStream};
use super::remote::{self, Application, Standing, Wish};
use crate::http::blocks;
use crate::network::{Network, Share};
use crate::replica::parts::{self, Part};
use crate::session::reservation::refusal;
use crate::session::{LIVE_MAX, Sessions};
use crate::store::holds::Hold;
use crate::store::strand::StrandFile;

/// How long a tap outlasts the last call about it.
const GUEST_LEASE: Duration = Duration::from_secs(10);
/// How long strands stay held after the last call that asked for it.
pub(crate) const HOLD_LEASE: Duration = Duration::from_secs(30);
/// How long strands stay open after a part was read, since a tap on them is likely to follow.
const OPEN_LEASE: Duration = Duration::from_secs(5);

/// What this node keeps for others.
#[derive(Default)]
pub(crate) struct Guests {
    taps: Mutex<HashMap<u64, Arc<Mutex<Guest>>>>,
    holds: Mutex<HashMap<(String, DiskId), (Instant, Hold)>>,
    files: Mutex<Vec<(Instant, Vec<Arc<StrandFile>>)>>,
}

pub(crate) struct Guest {
    pub tap: Arc<LocalStream>,
    pub rope: RopeId,
    /// How many blocks each lane has.
    counts: Vec<usize>,
    wish: Wish,
    share: Option<Share>,
    heard: Instant,
}

impl Guests {
    pub fn all(&self) -> Vec<Arc<Mutex<Guest>>> {
        self.taps.lock().values().cloned().collect()
    }

    pub fn sweep(&self, now: Instant) {
        self.taps.lock().retain(|_, guest| now < guest.lock().heard + GUEST_LEASE);
        self.holds.lock().retain(|_, hold| now < hold.0 + HOLD_LEASE);
        self.files.lock().retain(|files| now < files.0 + OPEN_LEASE);
    }

    fn get(&self, tap: u64) -> Result<Arc<Mutex<Guest>>, Problem> {
        let guest = self.taps.lock().get(&tap).cloned();
        guest.ok_or_else(|| ProblemKind::Gone.because("the node that reads for the session has forgotten it"))
    }
}

impl Guest {
    pub fn is_waiting(&self) -> bool {
        self.wish.speed.is_some() && !(self.share.is_some() && self.tap.is_booked())
    }

    pub fn admit(&mut self, network: &Arc<Network>, max_wait_s: f64) -> Result<(), Resource> {
        let Some(speed) = self.wish.speed else { return Ok(()) };
        let bytes_per_s = self.tap.network_bytes_per_s(speed);
        if self.share.is_none() {
            self.share = network.book(bytes_per_s);
        }
        if !self.share.as_mut().is_some_and(|share| share.resize(bytes_per_s)) {
            return Err(Resource::Network);
        }
        local::book(std::slice::from_ref(&self.tap), speed, max_wait_s)
    }

    fn hear(&mut self, wish: Wish) {
        self.heard = Instant::now();
        if wish.serial <= self.wish.serial {
            return;
        }
        if wish.turn > 0 && wish.gets.len() == self.counts.len() {
            self.tap.take_turn(wish.turn, &wish.gets);
            wish.ended.into_iter().for_each(|expected_back| self.tap.end_turn(wish.turn, expected_back));
        }
        self.wish = wish;
        if self.wish.speed.is_none() {
            self.release();
        }
    }

    fn release(&mut self) {
        (self.wish.speed, self.share) = (None, None);
        self.tap.release();
    }

    fn standing(&self) -> Standing {
        Standing { gauge: self.tap.status(), troubled: self.tap.is_troubled() }
    }
}

type Host = State<Arc<Sessions>>;

pub(crate) fn routes(sessions: Arc<Sessions>) -> Router {
    Router::new()
        .route(remote::PARTS, post(read_parts))
        .route(remote::HOLD, post(hold))
        .route(remote::OPEN, post(open))
        .route(remote::BOOK, post(book))
        .route(remote::BLOCK, post(block))
        .route(remote::TEND, post(tend))
        .route(remote::CLOSE, post(close))
        .route(remote::PING, post(|Call(())| async {}))
        .with_state(sessions)
}

/// Each part comes after its length.
async fn read_parts(
    host: Host,
    Call((disk, strands, wanted)): Call<(DiskId, Vec<StrandInfo>, Vec<Part>)>,
) -> Result<Body, Problem> {
    let disk = host.disks.get(disk)?;
    let files = disk.while_usable(parts::open(&disk, &strands, &[])).await?;
    let read = disk.while_usable(parts::read(&disk, &files, &wanted)).await?;
    host.guests.files.lock().push((Instant::now(), files));
    let framed = read.into_iter().flat_map(|part| [(part.len() as u64).to_be_bytes().to_vec().into(), part]);
    Ok(body(framed.collect()))
}

async fn hold(
    host: Host,
    Call((title, disk, strands)): Call<(String, DiskId, Vec<StrandId>)>,
) -> Result<(), Problem> {
    let hold = host.disks.get(disk)?.hold(strands);
    host.guests.holds.lock().insert((title, disk), (Instant::now(), hold));
    Ok(())
}

async fn open(host: Host, Call((id, disk, order)): Call<(u64, DiskId, DiskPlan)>) -> Result<(), Problem> {
    if host.guests.taps.lock().len() >= LIVE_MAX {
        return Err(refusal(Resource::Sessions));
    }
    let disk = host.disks.get(disk)?;
    let files = disk.while_usable(parts::open(&disk, &order.strands, &order.early)).await?;
    let guest = Guest {
        tap: LocalStream::new(disk.clone(), order.open(&disk, files)?).into(),
        rope: order.terms.rope,
        counts: order.tracks.iter().map(|lane| lane.runs.iter().map(|run| run.1.len()).sum()).collect(),
        wish: Wish::default(),
        share: None,
        heard: Instant::now(),
    };
    host.guests.taps.lock().insert(id, Arc::new(guest.into()));
    Ok(())
}

async fn book(
    host: Host,
    Call(application): Call<Application>,
) -> Result<Json<(Standing, Option<Resource>)>, Problem> {
    let guest = host.guests.get(application.tap)?;
    let taps = [guest.lock().tap.clone()];
    if application.max_wait_s.is_some()
        && let Err(resource) = host.readmit_waiting(Some(&taps[0].disk.device))
    {
        return Ok(Json((guest.lock().standing(), Some(resource))));
    }
    for old in application.old.iter().filter_map(|&old| host.guests.get(old).ok()) {
        let mut old = old.lock();
        if old.tap.shares_device(&taps[0]) {
            local::hand_over(std::slice::from_ref(&old.tap), &taps);
            old.release();
        }
    }
    let mut guest = guest.lock();
    guest.hear(application.wish);
    let shortage = guest.admit(&host.network, application.max_wait_s.unwrap_or(0.0)).err();
    Ok(Json((guest.standing(), shortage)))
}

async fn block(
    host: Host,
    Call((id, wish, turn, lane, number)): Call<(u64, Wish, u64, usize, usize)>,
) -> Result<Body, Problem> {
    let tap = {
        let guest = host.guests.get(id)?;
        let mut guest = guest.lock();
        guest.hear(wish);
        guest.counts.get(lane).is_some_and(|&count| number < count).then(|| guest.tap.clone())
    };
    let tap = tap.ok_or_else(|| ProblemKind::BadRequest.because("the order has no such block"))?;
    let pieces = tap.block(turn, lane, number).await?;
    blocks::pace(&host.network, &tap.status(), &pieces).await;
    Ok(body(pieces.iter().cloned().collect()))
}

async fn tend(host: Host, Call((id, wish)): Call<(u64, Wish)>) -> Result<Json<Standing>, Problem> {
    let guest = host.guests.get(id)?;
    let mut guest = guest.lock();
    guest.hear(wish);
    Ok(Json(guest.standing()))
}

async fn close(host: Host, Call(id): Call<u64>) {
    let guest = host.guests.taps.lock().remove(&id);
    guest.into_iter().for_each(|guest| guest.lock().release());
}

fn body(pieces: Vec<Bytes>) -> Body {
    Body::from_stream(stream::iter(pieces.into_iter().map(Ok::<_, Infallible>)))
}
