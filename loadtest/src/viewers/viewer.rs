//! One viewer: a connection that feeds a buffer.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use url::Url;

use super::audience::Part;
use super::buffer::Buffer;
use super::report::{Outcome, STALL_S, Status};
use super::script::{Action, Script};
use super::{Curve, Lane, Run, is_hls, mp4};
use crate::http::{self, Response};

/// How often a viewer with a full buffer tops it up.
const TICK_MS: u64 = 50;
/// One at a low rate waits until it has room for this much, though no longer than a tenth of its buffer.
const TOP_UP_BYTES: f64 = 32e3;
/// Ticks fall on this grid, so that one wake-up serves many viewers.
const GRID_MS: u64 = 10;
/// A seek that has taken this long when the run ends has left its viewer waiting.
const LOST_SEEK_S: f64 = 5.0;
/// When to ask again, if a refusal does not say.
const RETRY_AFTER: Duration = Duration::from_secs(1);

struct Viewer<'a> {
    run: &'a Run,
    script: Script<'a>,
    /// Its title's, which the first viewer reads for all.
    curve: &'a OnceLock<Arc<Curve>>,
    asked: Instant,
    buffer: Option<Buffer>,
    outcome: Outcome,
}

/// Plays one part until the run ends: one viewer, or one after another if they leave. Also says whether the
/// last was watching at the end.
pub(super) async fn watch(run: Arc<Run>, mut part: Part) -> (Vec<Outcome>, bool) {
    let run_ends = run.began + Duration::from_secs_f64(run.length_s());
    sleep_until(run.began + Duration::from_secs_f64(part.arrival_s)).await;
    let mut outcomes = Vec::new();
    loop {
        if run.habits.stay_s.is_some() {
            part.title = run.next_title(&mut part.rng);
        }
        let (url, curve) = &run.titles[part.title];
        let outcome = Outcome { url: url.to_string(), arrival_s: part.arrival_s, ..Outcome::default() };
        let rng = part.rng.fork();
        let script = Script::new(&run, &part, rng);
        let mut viewer = Viewer { run: &run, script, curve, asked: Instant::now(), buffer: None, outcome };
        let ended = timeout_at(run_ends, viewer.play(url)).await.ok();
        let (is_cut_off, outcome) = (ended.is_none(), viewer.conclude(ended.and_then(Result::err)));
        let has_played = matches!(outcome.status, Status::Smooth | Status::Stalled);
        outcomes.push(outcome);
        if is_cut_off || !has_played || run.habits.stay_s.is_none() {
            return (outcomes, is_cut_off && has_played);
        }
        part.arrival_s = run.began.elapsed().as_secs_f64();
    }
}

impl Viewer<'_> {
    async fn play(&mut self, url: &Url) -> Result<()> {
        let response = loop {
            let began = Instant::now();
            let response = self.get(url, 0).await?;
            self.outcome.refusal_s = response.is_refusal().then(|| began.elapsed().as_secs_f64());
            match (response.is_refusal(), self.run.habits.retry) {
                (false, _) => break response.successful().await?,
                (true, false) => return Ok(()),
                (true, true) => sleep({ response }.retry_after.unwrap_or(RETRY_AFTER)).await,
            }
        };
        self.script.admit(self.asked.elapsed().as_secs_f64());
        if is_hls(url) { self.play_segments(response).await } else { self.play_file(response).await }
    }

    async fn get(&self, url: &Url, offset: u64) -> Result<Response> {
        http::get_through(self.run.audience.receive_kib << 10, url, offset).await
    }

    fn new_buffer(&self, duration_s: f64) -> Buffer {
        Buffer::new(self.run.audience.start_s, self.run.audience.buffer_s, duration_s)
    }

    /// Plays on until now, and says what the viewer does then.
    fn advance(&mut self) -> Option<Action> {
        let (now_s, buffer) = (self.asked.elapsed().as_secs_f64(), self.buffer.as_mut()?);
        buffer.advance(now_s);
        if buffer.stalled_s >= STALL_S {
            self.outcome.stalled_at_s.get_or_insert(self.outcome.arrival_s + now_s);
        }
        let action = self.script.poll(now_s, buffer);
        self.outcome.pauses = self.script.pauses;
        action
    }

    fn buffer(&mut self) -> &mut Buffer {
        self.buffer.as_mut().expect("a viewer that plays has a buffer")
    }

    /// A segment counts once all of it has arrived, and the next is asked for while there is room.
    async fn play_segments(&mut self, multivariant: Response) -> Result<()> {
        let (lanes, habits) = (Lane::open_all(multivariant).await?, self.run.habits);
        let duration_s = lanes.iter().map(Lane::duration_s).fold(0.0, f64::max);
        self.buffer = Some(self.new_buffer(duration_s));
        let playlists: Vec<_> = lanes.iter().map(|lane| lane.at(0.0)).collect();
        let (mut fetched_s, mut fetching) = (vec![0.0; lanes.len()], FuturesUnordered::new());
        let mut resting: Vec<_> = lanes.into_iter().enumerate().collect();
        loop {
            let wanted_s = self.buffer().wanted_s();
            for (number, mut lane) in resting.extract_if(.., |it| it.1.fetched_s() < wanted_s) {
                fetching.push(async move {
                    let mut failed_at = None;
                    loop {
                        match lane.fetch().await {
                            Ok(bytes) => return anyhow::Ok((number, lane, bytes)),
                            Err(error) => {
                                habits.pause_after(error, *failed_at.get_or_insert_with(Instant::now)).await?
                            }
                        }
                    }
                });
            }
            let fetched = tokio::select! {
                Some(fetched) = fetching.next() => Some(fetched?),
                () = sleep_until(next_tick(self.run.began, TICK_MS)) => None,
            };
            // First, so that the wait for this segment counts as a stall if it was one.
            let mut action = self.advance();
            if let (None, Some((number, lane, bytes))) = (action, fetched) {
                fetched_s[number] = lane.fetched_s();
                resting.push((number, lane));
                let received_s = fetched_s.iter().copied().fold(duration_s, f64::min);
                self.buffer().receive(received_s);
                self.outcome.received_bytes += bytes;
                self.outcome.reached_end = received_s >= duration_s;
                action = self.advance();
            }
            match action {
                Some(Action::Leave) => return Ok(()),
                Some(Action::Seek(to_s)) => {
                    fetching.clear();
                    let to_s = playlists[0].at(to_s).fetched_s();
                    resting = playlists.iter().map(|lane| lane.at(to_s)).enumerate().collect();
                    fetched_s.fill(to_s);
                    self.buffer().seek(to_s);
                }
                None => {}
            }
        }
    }

    async fn play_file(&mut self, mut response: Response) -> Result<()> {
        let curve = self.read_curve(&mut response).await?;
        self.buffer = Some(self.new_buffer(curve.duration_s()));
        let top_up_s = TOP_UP_BYTES / response.end as f64 * curve.duration_s();
        let tick_ms = TICK_MS.max((1e3 * top_up_s.min(self.run.audience.buffer_s / 10.0)) as u64);
        loop {
            let (before, limit) =
                (response.position, curve.offset_at(self.buffer().wanted_s()).min(response.end));
            let arrived = response.discard_arrived(limit);
            self.outcome.received_bytes += response.position - before;
            self.buffer().receive(curve.time_at(response.position));
            self.outcome.reached_end |= response.position >= curve.offset_at(curve.duration_s());
            if let Err(error) = arrived {
                ensure!(self.run.habits.reconnect_s > 0.0, error);
                response = self.reconnect(response).await?;
            }
            match self.advance() {
                Some(Action::Leave) => return Ok(()),
                Some(Action::Seek(to_s)) => {
                    let ((to_s, offset), url) = (curve.seek_point(to_s), { response }.url);
                    self.buffer().seek(to_s);
                    response = self.get(&url, offset).await?.successful().await.context("a seek failed")?;
                    continue;
                }
                None => {}
            }
            let tick = next_tick(self.run.began, tick_ms);
            if response.position >= limit {
                sleep_until(tick).await;
            } else if let Ok(more) = timeout_at(tick, response.more()).await {
                more?;
            }
        }
    }

    /// Goes on at the URL that playback had reached, as a browser does.
    async fn reconnect(&self, dropped: Response) -> Result<Response> {
        let (offset, url, since) = (dropped.position, { dropped }.url, Instant::now());
        loop {
            match self.get(&url, offset).await {
                Ok(response) => return response.successful().await.context("reconnecting failed"),
                Err(error) => self.run.habits.pause_after(error, since).await?,
            }
        }
    }

    /// Learns the title's curve, and leaves the response at the first sample.
    async fn read_curve(&self, response: &mut Response) -> Result<Arc<Curve>> {
        ensure!(response.end > 0, "the file is empty");
        if let Some(mbit) = self.run.audience.mbit {
            return Ok(Curve::constant(response.end, mbit * 125_000.0).into());
        }
        if let Some(curve) = self.curve.get() {
            response.discard(curve.offset_at(0.0)).await?;
            return Ok(curve.clone());
        }
        let curve = Curve::from_moov(&mp4::read_moov(response).await?)?;
        ensure!(curve.offset_at(curve.duration_s()) <= response.end, "samples lie beyond the file's end");
        let is_streamable = response.position <= curve.offset_at(0.0);
        mp4::move_to(response, curve.offset_at(0.0)).await?;
        // Later viewers fetch a header at the start all the same, and only spare themselves parsing it.
        Ok(if is_streamable { self.curve.get_or_init(|| curve.into()).clone() } else { curve.into() })
    }

    fn conclude(self, error: Option<anyhow::Error>) -> Outcome {
        let (mut outcome, mut is_waiting) = (self.outcome, true);
        if let Some(mut buffer) = self.buffer {
            buffer.advance(self.asked.elapsed().as_secs_f64());
            if let Some((startup_s, seeks_s)) = buffer.waits_s.split_first() {
                outcome.startup_s = Some(*startup_s);
                outcome.seeks_s = seeks_s.iter().copied().chain(buffer.filling_for_s()).collect();
                is_waiting = buffer.filling_for_s().is_some_and(|waited_s| waited_s > LOST_SEEK_S);
            }
            (outcome.stalled_s, outcome.held_s) = (buffer.stalled_s, buffer.held_s());
        }
        outcome.error = error.map(|error| format!("{error:#}"));
        outcome.status = match outcome {
            Outcome { error: Some(_), .. } => Status::Error,
            Outcome { refusal_s: Some(_), .. } => Status::Refused,
            _ if is_waiting => Status::NeverStarted,
            Outcome { stalled_s: STALL_S.., .. } => Status::Stalled,
            _ => Status::Smooth,
        };
        outcome
    }
}

fn next_tick(run_began: Instant, tick_ms: u64) -> Instant {
    run_began + Duration::from_millis((run_began.elapsed().as_millis() as u64 + tick_ms) / GRID_MS * GRID_MS)
}
