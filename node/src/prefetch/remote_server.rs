//! Reading ahead for another node's sessions: the side that answers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_rope::RopeId;

use super::calls::{
    self, BlockCall, BookAnswer, BookCall, CloseCall, OpenCall, RemoteStatus, RenewCall, StreamRequest,
};
use super::local::{self, LocalStream};
use super::playhead::UNKNOWN_LEAD_S;
use super::{pace, refusal};
use crate::network::{Network, Share};
use crate::replica::part;
use crate::replica::server::body;
use crate::store::disks::Disks;

/// How long a stream outlasts the last call about it.
const LEASE: Duration = Duration::from_secs(10);
/// Admission usually says no long before this does.
const STREAMS_MAX: usize = 50_000;

/// The streams that this node reads for others.
pub(crate) struct StreamHost {
    disks: Arc<Disks>,
    network: Arc<Network>,
    streams: Mutex<HashMap<u64, Arc<Mutex<HostedStream>>>>,
}

pub(crate) struct HostedStream {
    pub stream: Arc<LocalStream>,
    pub rope: RopeId,
    /// How many blocks each track has.
    counts: Vec<usize>,
    request: StreamRequest,
    share: Option<Share>,
    /// Whether its viewer is in mid-play, which the disk has yet to be told.
    is_returning: bool,
    heard: Instant,
}

impl StreamHost {
    pub fn new(disks: Arc<Disks>, network: Arc<Network>) -> Self {
        Self { disks, network, streams: Mutex::default() }
    }

    /// All but [`calls::BOOK`], since a newcomer is booked only after this node's own waiting viewers.
    pub fn routes(self: &Arc<Self>) -> Router {
        Router::new()
            .route(calls::OPEN, post(open))
            .route(calls::BLOCK, post(block))
            .route(calls::RELEASED, post(released))
            .route(calls::RENEW, post(renew))
            .route(calls::CLOSE, post(close))
            .with_state(self.clone())
    }

    pub fn all(&self) -> Vec<Arc<Mutex<HostedStream>>> {
        self.streams.lock().values().cloned().collect()
    }

    pub fn sweep(&self, now: Instant) {
        self.streams.lock().retain(|_, hosted| now < hosted.lock().heard + LEASE);
    }

    pub fn get(&self, id: u64) -> Result<Arc<Mutex<HostedStream>>, Problem> {
        let hosted = self.streams.lock().get(&id).cloned();
        hosted
            .ok_or_else(|| ProblemKind::Gone.because("the node that reads for the session has forgotten it"))
    }

    /// Gives `hosted` what the call's old streams hold, and books what more it needs.
    pub fn book(&self, hosted: &Mutex<HostedStream>, call: BookCall) -> BookAnswer {
        let heirs = [hosted.lock().stream.clone()];
        for old in call.old.iter().filter_map(|&old| self.get(old).ok()) {
            let mut old = old.lock();
            if old.stream.shares_device(&heirs[0]) {
                local::hand_over(std::slice::from_ref(&old.stream), &heirs);
                old.release();
            }
        }
        let mut hosted = hosted.lock();
        hosted.is_returning &= call.max_wait_s.is_none();
        hosted.hear(call.request);
        let shortage = hosted.admit(&self.network, call.max_wait_s.unwrap_or(0.0)).err();
        BookAnswer { status: hosted.status(), shortage }
    }
}

impl HostedStream {
    pub fn is_waiting(&self) -> bool {
        self.request.speed.is_some() && !(self.share.is_some() && self.stream.is_booked())
    }

    pub fn admit(&mut self, network: &Arc<Network>, max_wait_s: f64) -> Result<(), Resource> {
        let Some(speed) = self.request.speed else { return Ok(()) };
        let bytes_per_s = self.stream.network_bytes_per_s(speed);
        if self.share.is_none() {
            self.share = network.book(bytes_per_s);
        }
        if !self.share.as_mut().is_some_and(|share| share.resize(bytes_per_s)) {
            return Err(Resource::Network);
        }
        if std::mem::take(&mut self.is_returning) {
            self.stream.note_returning(UNKNOWN_LEAD_S);
        }
        local::book(std::slice::from_ref(&self.stream), speed, max_wait_s)
    }

    fn hear(&mut self, request: StreamRequest) {
        self.heard = Instant::now();
        if request.serial <= self.request.serial {
            return;
        }
        if request.turn > 0 && request.gets.len() == self.counts.len() {
            let (reader, before) =
                (request.reader.unwrap_or_default(), self.request.reader.unwrap_or_default());
            // It may have played on from other disks since it was last heard.
            if reader.seeks == before.seeks {
                self.stream.follow(self.request.turn, reader.turn_s);
            }
            if let Some(lead_s) =
                reader.lead_s.filter(|it| it.is_finite() && request.turn > self.request.turn)
            {
                self.is_returning = false;
                self.stream.note_returning(lead_s);
            }
            self.stream.take_turn(request.turn, &request.gets, reader.turn_s);
            self.stream.follow(request.turn, reader.at_s);
            request
                .ended
                .into_iter()
                .for_each(|expected_back| self.stream.end_turn(request.turn, expected_back));
        }
        self.request = request;
        if self.request.speed.is_none() {
            self.release();
        }
    }

    fn release(&mut self) {
        (self.request.speed, self.share) = (None, None);
        self.stream.release();
    }

    pub fn status(&self) -> RemoteStatus {
        let puts = self.request.reader.map(|_| self.stream.put_points()).unwrap_or_default();
        RemoteStatus { stream: self.stream.status(), troubled: self.stream.is_troubled(), puts }
    }
}

type Host = State<Arc<StreamHost>>;

async fn open(host: Host, Call(OpenCall { stream, disk, mut plan }): Call<OpenCall>) -> Result<(), Problem> {
    if host.streams.lock().len() >= STREAMS_MAX {
        return Err(refusal(Resource::Sessions));
    }
    let disk = host.disks.get(disk)?;
    let outlines = std::mem::take(&mut plan.outlines);
    let _shards = disk.while_usable(part::open_shards(&disk, &plan.strands, &outlines)).await?;
    let files = disk.while_usable(part::open(&disk, &plan.strands, &plan.early)).await?;
    let hosted = HostedStream {
        stream: LocalStream::new(disk.clone(), plan.open(&disk, files)?, plan.is_secondary).into(),
        rope: plan.terms.rope,
        counts: plan.tracks.iter().map(|track| track.runs.iter().map(|run| run.1.len()).sum()).collect(),
        request: StreamRequest::default(),
        share: None,
        is_returning: true,
        heard: Instant::now(),
    };
    host.streams.lock().insert(stream, Arc::new(hosted.into()));
    Ok(())
}

async fn block(host: Host, Call(call): Call<BlockCall>) -> Result<Body, Problem> {
    let stream = {
        let hosted = host.get(call.stream)?;
        let mut hosted = hosted.lock();
        hosted.hear(call.request);
        hosted.counts.get(call.track).is_some_and(|&count| call.number < count).then(|| hosted.stream.clone())
    };
    let stream = stream.ok_or_else(|| ProblemKind::BadRequest.because("the stream has no such block"))?;
    let pieces = stream.block(call.turn, call.track, call.number).await?;
    pace(&host.network, &stream.status(), &pieces).await;
    Ok(body(pieces.into(), None))
}

async fn released(host: Host, Call(call): Call<RenewCall>) -> Result<(), Problem> {
    let hosted = host.get(call.stream)?;
    hosted.lock().hear(call.request);
    let stream = hosted.lock().stream.clone();
    stream.released().await
}

async fn renew(host: Host, Call(call): Call<RenewCall>) -> Result<Json<RemoteStatus>, Problem> {
    let hosted = host.get(call.stream)?;
    let mut hosted = hosted.lock();
    hosted.hear(call.request);
    Ok(Json(hosted.status()))
}

async fn close(host: Host, Call(call): Call<CloseCall>) {
    let hosted = host.streams.lock().remove(&call.stream);
    hosted.into_iter().for_each(|hosted| hosted.lock().release());
}
