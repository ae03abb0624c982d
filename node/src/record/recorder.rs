//! One recording's task. It reads the stream while one seal is stored and one report is on its way.
//!
//! So a slow disk makes the seals larger, and a catalog without a leader makes the reports longer.
//! Neither costs a frame: once the memory or the seals ahead are used up, the stream is not read.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use ropewalk_api::internal::pushes::Continuation;
use ropewalk_api::internal::{
    ByteStream, OpenRecording, RecorderStatus, RecordingEnd, RecordingReport, SEALS_AHEAD_MAX, Seal,
};
use ropewalk_api::recordings::{RecordingCommand, RecordingState, RecordingTerms};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::limits::{DURATION_HOURS_MAX, SAMPLES_MAX};
use ropewalk_media::live::{self, Reel};
use ropewalk_rope::{RopeId, RopeTime};
use tokio::sync::{mpsc, watch};
use tokio::time::MissedTickBehavior;

use super::orders::{Deferred, Order, Reply};
use super::replicas::Replicas;
use super::sealing::{Sealed, Sealer};
use super::warnings::{Warning, Warnings};
use super::{Recorders, write_leases};

const TICK: Duration = Duration::from_millis(50);
const REPORT_RETRY: Duration = Duration::from_millis(200);
/// How long the first push is waited for at least, and how long a pause may last.
const FIRST_PUSH_PATIENCE: Duration = Duration::from_secs(600);
const PAUSE_MAX: Duration = Duration::from_secs(24 * 3600);
/// With less, a stream far over a low bitrate would be sealed every few frames.
const BUFFER_BYTES_MIN: usize = 1 << 20;
/// Back-pressure for this long in all earns a warning.
const HELD_BACK_NOTICED: Duration = Duration::from_secs(1);
/// How long a channel's first push is waited for at least. Its encoder has connected already.
const CHANNEL_PUSH_PATIENCE: Duration = Duration::from_secs(10);
/// What a title that another node began is taken to have so far: 60 frames and two tracks of sound.
const SAMPLES_PER_S: f64 = 160.0;
/// A push that has sent something this lately is alive.
const LIVELY: Duration = Duration::from_millis(500);

type Answers = Vec<(Reply, Result<(), Problem>)>;

pub(super) struct Recorder {
    recorders: Arc<Recorders>,
    rope: RopeId,
    terms: RecordingTerms,
    sealer: Arc<Sealer>,
    status: watch::Sender<RecorderStatus>,
    warnings: Warnings,
    reel: Reel,
    connection: Option<(ByteStream, Reply)>,
    /// Whether the last push ended properly; `None` before the first.
    left_properly: Option<bool>,
    /// How long the stream has been read for without a byte, and how long it has not been read.
    quiet: Duration,
    held_back: Duration,
    paused_at: Option<Instant>,
    reserved: bool,
    deferred: Option<Deferred>,
    storing: Option<BoxFuture<'static, Result<Sealed, Problem>>>,
    storing_bytes: usize,
    reporting: Option<BoxFuture<'static, Result<bool, Problem>>>,
    /// Durable, and in no report yet.
    unreported: Vec<Seal>,
    /// How many seals have been begun, put in a report, and acknowledged.
    begun: u64,
    reported: u64,
    acknowledged: u64,
    sample_count: u64,
    end: Option<(RecordingState, Option<String>)>,
    /// Whether what is not yet in the catalog never can be.
    abandoned: bool,
    is_of_channel: bool,
    /// Whether its end is not reported, so that another recorder can continue it.
    is_left_open: bool,
    /// To be given once the catalog has the end.
    answers: Answers,
}

impl Recorder {
    pub fn new(
        recorders: Arc<Recorders>,
        OpenRecording { rope, terms, .. }: OpenRecording,
        from: Option<Continuation>,
        replicas: Arc<Replicas>,
        status: watch::Sender<RecorderStatus>,
    ) -> Self {
        let (conversions, silence_threshold_db) = (recorders.conversions.clone(), terms.silence_threshold_db);
        let (is_of_channel, Continuation { first_seal, tracks }) = (from.is_some(), from.unwrap_or_default());
        let earlier_s = tracks.iter().map(|track| track.1).max().unwrap_or_default().seconds();
        Self {
            recorders,
            rope,
            terms,
            sealer: Arc::new(Sealer { rope, replicas, conversions, silence_threshold_db }),
            status,
            warnings: Warnings::default(),
            reel: Reel::after(tracks),
            connection: None,
            left_properly: None,
            quiet: Duration::ZERO,
            held_back: Duration::ZERO,
            paused_at: None,
            reserved: true,
            deferred: None,
            storing: None,
            storing_bytes: 0,
            reporting: None,
            unreported: Vec::new(),
            begun: first_seal,
            reported: first_seal,
            acknowledged: first_seal,
            sample_count: (earlier_s * SAMPLES_PER_S) as u64,
            end: None,
            abandoned: false,
            is_of_channel,
            // Until a push comes, the catalog may have given the recording to another node.
            is_left_open: first_seal > 0,
            answers: Vec::new(),
        }
    }

    pub async fn run(mut self, mut inbox: mpsc::Receiver<(Order, Reply)>) -> Answers {
        let mut ticks = tokio::time::interval(TICK);
        // Time counts in ticks, so that a stall of this process does not pass for the encoder's silence.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let reads = self.has_room();
            tokio::select! {
                Some(order) = inbox.recv(), if self.deferred.is_none() => self.deferred = Some(Deferred::new(order)),
                chunk = next_chunk(&mut self.connection), if reads => self.take(chunk),
                sealed = outcome(&mut self.storing) => self.note_stored(sealed),
                answer = outcome(&mut self.reporting) => self.note_reported(answer),
                _ = ticks.tick() => self.tick(reads),
            }
            self.obey_if_caught_up().await;
            self.start_storing();
            self.start_reporting();
            let is_idle = self.storing.is_none() && self.reporting.is_none();
            if let Some((state, reason)) = self.end.take_if(|_| is_idle) {
                return self.finish(state, reason).await;
            }
        }
    }

    fn buffer_bytes(&self) -> usize {
        (write_leases::writes(self.terms.max_bitrate_bps).buffer_bytes() as usize).max(BUFFER_BYTES_MIN)
    }

    fn may_seal(&self) -> bool {
        self.storing.is_none() && self.begun < self.acknowledged + SEALS_AHEAD_MAX
    }

    /// With a full buffer that can't be sealed yet, only further frames help.
    fn has_room(&self) -> bool {
        self.reel.waiting_bytes() + self.storing_bytes < self.buffer_bytes() || self.may_seal()
    }

    fn take(&mut self, chunk: Option<std::io::Result<Bytes>>) {
        let Some(Ok(bytes)) = chunk else {
            let whole = chunk.is_none();
            let Some(reply) = self.disconnect(whole) else { return };
            if whole && !self.terms.keep_open && self.paused_at.is_none() {
                self.answers.push((reply, Ok(())));
                return self.end(RecordingState::Finished, None);
            }
            let broke =
                || ProblemKind::BadRequest.because("the stream broke off; send the rest to the same URL");
            let _ = reply.send(if whole { Ok(()) } else { Err(broke()) });
            return self.publish();
        };
        self.quiet = Duration::ZERO;
        self.recorders.metrics.received_bytes.inc_by(bytes.len() as u64);
        self.deferred.iter_mut().for_each(|deferred| deferred.bytes += bytes.len());
        let mut pushed = self.reel.push(&bytes, Instant::now());
        if self.reel.waiting_bytes() > self.buffer_bytes() + 2 * live::UNIT_BYTES_MAX {
            pushed = Err(live::Error::Garbage("its frames' times are in no order".into()));
        }
        if self.reel.has_lost() && !self.warnings.has(Warning::FramesLost) {
            self.warn(Warning::FramesLost, "");
        }
        if let Err(error) = pushed {
            self.fail(&error);
        }
    }

    /// Ends the stream, and gives the reply that its encoder is still owed.
    fn disconnect(&mut self, whole: bool) -> Option<Reply> {
        self.connection.as_ref()?;
        self.left_properly = Some(whole);
        if let Err(error) = self.reel.end_stream(whole, Instant::now()) {
            self.fail(&error);
        }
        self.connection.take().map(|connection| connection.1)
    }

    fn fail(&mut self, error: &live::Error) {
        let is_garbage = matches!(error, live::Error::Garbage(_));
        let kind = if is_garbage { ProblemKind::DamagedMedia } else { ProblemKind::UnsupportedMedia };
        if let Some((_, reply)) = self.connection.take() {
            // Whatever else is wrong with the rest, the first fault is the one to tell.
            let _ = self.reel.end_stream(false, Instant::now());
            self.answers.push((reply, Err(kind.because(error))));
        }
        self.end(RecordingState::Failed, Some(error.to_string()));
    }

    /// Takes no more, and stores what it has. The first cause counts.
    fn end(&mut self, state: RecordingState, reason: Option<String>) {
        let reason = self.end.get_or_insert((state, reason)).1.clone();
        if let Some(reply) = self.disconnect(false) {
            self.answers.push((reply, Err(over(reason.as_deref()))));
        }
    }

    /// Ends it for a cause that also loses what is not yet stored.
    fn abandon(&mut self, reason: String) {
        self.end(RecordingState::Interrupted, Some(reason.clone()));
        self.answers.iter_mut().for_each(|answer| answer.1 = Err(over(Some(&reason))));
        (self.end, self.abandoned) = (Some((RecordingState::Interrupted, Some(reason))), true);
    }

    fn tick(&mut self, reads: bool) {
        if reads || self.connection.is_none() {
            self.quiet += TICK;
            self.deferred.iter_mut().for_each(|deferred| deferred.time += TICK);
        } else {
            self.held_back += TICK;
            self.recorders.metrics.held_back_seconds.inc_by(TICK.as_secs_f64());
            if self.held_back == HELD_BACK_NOTICED {
                let cause = if self.storing.is_some() {
                    "the disks fell behind"
                } else {
                    "the catalog had no quorum"
                };
                self.warn(Warning::HeldBack, cause);
            }
        }
        let mut patience = Duration::from_secs(self.terms.reconnect_timeout_s.into());
        if self.left_properly.is_none() && self.reel.duration() == RopeTime::ZERO {
            patience =
                patience.max(if self.is_of_channel { CHANNEL_PUSH_PATIENCE } else { FIRST_PUSH_PATIENCE });
        }
        let finished = |reason| (RecordingState::Finished, Some(reason));
        let (state, reason) = match self.paused_at {
            Some(since) if since.elapsed() >= PAUSE_MAX => finished("it was paused for a day".into()),
            None if self.quiet >= patience => {
                match self.left_properly.filter(|_| self.connection.is_none()) {
                    Some(true) => finished(format!("no further push came for {} s", patience.as_secs())),
                    _ => (
                        RecordingState::Interrupted,
                        Some(format!("the encoder sent nothing for {} s", patience.as_secs())),
                    ),
                }
            }
            // With room for what is still to be sealed.
            _ if self.sample_count > SAMPLES_MAX / 100 * 99
                || self.reel.duration().seconds() > f64::from(DURATION_HOURS_MAX - 1) * 3600.0 =>
            {
                finished("it reached the greatest length of a title".into())
            }
            _ => return,
        };
        self.end(state, reason);
    }

    async fn obey_if_caught_up(&mut self) {
        let quiet = if self.connection.is_some() { self.quiet } else { Duration::MAX };
        let Some(Deferred { order, reply, .. }) = self.deferred.take_if(|it| it.is_due(quiet)) else {
            return;
        };
        let answer = match (order, &self.end) {
            (Order::Command(RecordingCommand::Stop {}), _) => {
                self.end(RecordingState::Finished, None);
                return self.answers.push((reply, Ok(())));
            }
            (Order::Interrupt, end) => {
                self.is_left_open |= self.is_of_channel && end.is_none();
                self.end(RecordingState::Interrupted, Some("its node was stopped".into()));
                return self.answers.push((reply, Ok(())));
            }
            // The next recording can begin only when the catalog has the end of this one.
            (Order::Expect, Some((_, reason))) => {
                return self.answers.push((reply, Err(over(reason.as_deref()))));
            }
            (Order::Expect, None) => {
                if quiet < LIVELY {
                    self.warn(Warning::TakenOver, "");
                }
                self.quiet = Duration::ZERO;
                Ok(())
            }
            (_, Some((_, reason))) => Err(over(reason.as_deref())),
            (Order::Connect(stream), None) => return self.connect(stream, reply),
            (Order::Command(RecordingCommand::Pause { release }), None) => {
                self.reel.set_paused(true);
                self.paused_at.get_or_insert_with(Instant::now);
                if release {
                    self.sealer.replicas.release().await;
                    self.reserved = false;
                }
                Ok(())
            }
            (Order::Command(RecordingCommand::Resume {}), None) => self.resume().await,
        };
        self.publish();
        let _ = reply.send(answer);
    }

    /// The newer push wins: an encoder often knows before the server that its connection is dead.
    fn connect(&mut self, stream: ByteStream, reply: Reply) {
        if let Some(earlier) = self.disconnect(false) {
            let _ =
                earlier.send(Err(ProblemKind::Conflict.because("another push has taken the recording over")));
        }
        match &self.end {
            Some((_, reason)) => drop(reply.send(Err(over(reason.as_deref())))),
            None => {
                (self.connection, self.quiet, self.is_left_open) =
                    (Some((stream, reply)), Duration::ZERO, false)
            }
        }
        self.publish();
    }

    async fn resume(&mut self) -> Result<(), Problem> {
        if !self.reserved {
            self.sealer.replicas.reserve_again().await?;
        }
        self.reel.set_paused(false);
        (self.reserved, self.paused_at, self.quiet) = (true, None, Duration::ZERO);
        Ok(())
    }

    fn start_storing(&mut self) {
        if self.abandoned || !self.may_seal() {
            return;
        }
        // Half the buffer is stored while the other half fills.
        let portions = self.reel.seal(Instant::now(), 2 * self.reel.waiting_bytes() >= self.buffer_bytes());
        if portions.is_empty() {
            return;
        }
        self.storing_bytes = portions.iter().map(|portion| portion.bytes.len()).sum();
        self.sample_count += portions.iter().map(|portion| portion.track.samples.len() as u64).sum::<u64>();
        let timer = self.recorders.metrics.store_seconds.start_timer();
        self.storing = Some(self.sealer.clone().seal(self.begun, portions).inspect(|_| drop(timer)).boxed());
        self.begun += 1;
    }

    fn note_stored(&mut self, sealed: Result<Sealed, Problem>) {
        self.storing_bytes = 0;
        match sealed {
            Ok(Sealed { seal, warnings }) => {
                for (kind, cause) in warnings {
                    self.recorders.metrics.spare_seals.inc_by((kind == Warning::OverBitrate).into());
                    self.warn(kind, &cause);
                }
                self.unreported.push(seal);
            }
            Err(problem) => self.abandon(problem.detail),
        }
    }

    fn start_reporting(&mut self) {
        if self.reporting.is_none() && !self.unreported.is_empty() {
            self.reported += self.unreported.len() as u64;
            self.reporting = Some(self.report(None).boxed());
        }
    }

    fn note_reported(&mut self, answer: Result<bool, Problem>) {
        match answer {
            Ok(true) => self.acknowledged = self.reported,
            Ok(false) => self.abandon("its title was deleted, or its node was taken for lost".into()),
            Err(problem) => self.abandon(format!("the catalog refused it: {problem}")),
        }
    }

    /// Tries until the catalog answers, and says whether the recording goes on there.
    fn report(&mut self, end: Option<RecordingEnd>) -> impl Future<Output = Result<bool, Problem>> + use<> {
        let (seals, left_out) = (std::mem::take(&mut self.unreported), self.reel.left_out().to_vec());
        let report =
            RecordingReport { rope: self.rope, seals, left_out, warnings: self.warnings.sentences(), end };
        let catalog = self.recorders.catalog.clone();
        async move {
            loop {
                match catalog.report_recording(report.clone()).await {
                    Err(problem) if problem.status >= 500 => tokio::time::sleep(REPORT_RETRY).await,
                    answer => return answer,
                }
            }
        }
    }

    async fn finish(mut self, mut state: RecordingState, mut reason: Option<String>) -> Answers {
        if self.is_left_open && self.begun > 0 && !self.abandoned {
            // Its reservations last a little longer, for whoever continues it.
            tracing::info!(rope = %self.rope, reason, "a channel's recording is left for its encoder to continue");
            return self.answers;
        }
        if self.begun == 0 && state == RecordingState::Finished && self.left_properly.is_some() {
            let cause = "the stream held nothing to record: no keyframe, or no frame at all";
            self.answers
                .iter_mut()
                .take(1)
                .for_each(|it| it.1 = Err(ProblemKind::DamagedMedia.because(cause)));
            (state, reason) = (RecordingState::Failed, Some(cause.into()));
        }
        tracing::info!(rope = %self.rope, state = state.name(), reason, "a recording ended");
        self.recorders.metrics.ended.with_label_values(&[state.name()]).inc();
        let report = self.report(Some(RecordingEnd { state, reason, seals_begun: Some(self.begun) }));
        let goes_on = match self.is_of_channel {
            true => report.await,
            false => tokio::join!(report, self.sealer.replicas.close()).0,
        };
        // If it does, another node has taken it over, and with it the reservations.
        if self.is_of_channel && goes_on != Ok(true) {
            self.sealer.replicas.close().await;
        }
        if let Err(problem) = goes_on {
            tracing::debug!(rope = %self.rope, %problem, "the catalog does not have a recording that ended");
        }
        self.answers
    }

    fn warn(&mut self, kind: Warning, cause: &str) {
        self.warnings.add(self.rope, kind, cause);
        self.publish();
    }

    fn publish(&self) {
        self.status.send_modify(|status| {
            status.state = match (self.paused_at, &self.connection) {
                (Some(_), _) => RecordingState::Paused,
                (None, None) if self.end.is_none() => RecordingState::Waiting,
                (None, _) => RecordingState::Recording,
            };
            (status.reserved, status.warnings) = (self.reserved, self.warnings.sentences());
        });
    }
}

fn over(reason: Option<&str>) -> Problem {
    ProblemKind::Gone.because(format!("the recording has ended: {}", reason.unwrap_or("it was stopped")))
}

async fn next_chunk(connection: &mut Option<(ByteStream, Reply)>) -> Option<std::io::Result<Bytes>> {
    match connection {
        Some((stream, _)) => stream.next().await,
        None => pending().await,
    }
}

/// Empties `slot` once its work is done. With none, it waits for ever.
async fn outcome<T>(slot: &mut Option<BoxFuture<'static, T>>) -> T {
    let Some(work) = slot else { return pending().await };
    let done = work.await;
    *slot = None;
    done
}
