//! One viewer: a connection that feeds a buffer.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout_at};
use url::Url;

use super::audience::{Audience, Part, Span};
use super::buffer::Buffer;
use super::report::{Outcome, STALL_S, Status};
use super::{Curve, Lane, is_hls, mp4};
use crate::http::{self, Response};

/// How often a viewer with a full buffer tops it up.
const TICK_MS: u64 = 50;
/// One at a low rate waits until it has room for this much, though no longer than a tenth of its buffer.
const TOP_UP_BYTES: f64 = 32e3;
/// Ticks fall on this grid, so that one wake-up serves many viewers.
const GRID_MS: u64 = 10;
/// A seek that has taken this long when the run ends has left its viewer waiting.
const LOST_SEEK_S: f64 = 5.0;

struct Viewer {
    audience: Arc<Audience>,
    part: Part,
    /// Its title's, which the first viewer reads for all.
    curve: Arc<OnceLock<Arc<Curve>>>,
    run_began: Instant,
    asked: Instant,
    buffer: Option<Buffer>,
    outcome: Outcome,
}

/// Plays one part, until the title or the run ends.
pub(super) async fn watch(
    (url, curve): (Url, Arc<OnceLock<Arc<Curve>>>),
    part: Part,
    audience: Arc<Audience>,
    run_began: Instant,
) -> Outcome {
    let run_ends = run_began + Duration::from_secs_f64(audience.ramp_s + audience.hold_s);
    sleep_until(run_began + Duration::from_secs_f64(part.arrival_s)).await;
    let outcome = Outcome { url: url.to_string(), arrival_s: part.arrival_s, ..Outcome::default() };
    let mut viewer =
        Viewer { audience, part, curve, run_began, asked: Instant::now(), buffer: None, outcome };
    let error = timeout_at(run_ends, viewer.play(&url)).await.ok().and_then(Result::err);
    viewer.conclude(error)
}

impl Viewer {
    async fn play(&mut self, url: &Url) -> Result<()> {
        let response = http::get_through(self.audience.receive_kib << 10, url, 0).await?;
        if response.is_refusal() {
            self.outcome.refusal_s = Some(self.asked.elapsed().as_secs_f64());
            return Ok(());
        }
        let response = response.successful().await?;
        if is_hls(url) { self.play_segments(response).await } else { self.play_file(response).await }
    }

    /// A segment counts once all of it has arrived, and the next is asked for while there is room.
    async fn play_segments(&mut self, multivariant: Response) -> Result<()> {
        let lanes = Lane::open_all(multivariant).await?;
        let duration_s = lanes.iter().map(Lane::duration_s).fold(0.0, f64::max);
        let Self { audience, part, outcome, .. } = self;
        let buffer = self.buffer.insert(Buffer::new(audience.start_s, audience.buffer_s, duration_s));
        let (mut fetched_s, mut fetching) = (vec![0.0; lanes.len()], FuturesUnordered::new());
        let mut resting: Vec<_> = lanes.into_iter().enumerate().collect();
        while !buffer.has_ended() {
            for (number, mut lane) in resting.extract_if(.., |it| it.1.fetched_s() < buffer.wanted_s()) {
                fetching.push(async move { lane.fetch().await.map(|bytes| (number, lane, bytes)) });
            }
            let fetched = tokio::select! {
                Some(fetched) = fetching.next() => Some(fetched?),
                () = sleep_until(next_tick(self.run_began, TICK_MS)) => None,
            };
            // First, so that the wait for this segment counts as a stall if it was one.
            let now_s = self.asked.elapsed().as_secs_f64();
            buffer.advance(now_s);
            if let Some((number, lane, bytes)) = fetched {
                fetched_s[number] = lane.fetched_s();
                resting.push((number, lane));
                let received_s = fetched_s.iter().copied().fold(duration_s, f64::min);
                buffer.receive(received_s);
                buffer.advance(now_s);
                outcome.received_bytes += bytes;
                outcome.reached_end = received_s >= duration_s;
            }
            if buffer.stalled_s >= STALL_S {
                outcome.stalled_at_s.get_or_insert(part.arrival_s + now_s);
            }
        }
        Ok(())
    }

    async fn play_file(&mut self, mut response: Response) -> Result<()> {
        let curve = self.read_curve(&mut response).await?;
        let Self { audience, part, outcome, .. } = self;
        let buffer = self.buffer.insert(Buffer::new(audience.start_s, audience.buffer_s, curve.duration_s()));
        let mut first =
            |does: bool, every: Span| if does { every.draw(&mut part.rng) } else { f64::INFINITY };
        let mut seek_at_s = first(part.seeks, audience.seek_every_s);
        let mut toggle_at_s = first(part.pauses, audience.pause_every_s);
        let top_up_s =
            (TOP_UP_BYTES / response.end as f64 * curve.duration_s()).min(audience.buffer_s / 10.0);
        let tick_ms = TICK_MS.max((1e3 * top_up_s) as u64);

        while !buffer.has_ended() {
            let (before, limit) = (response.position, curve.offset_at(buffer.wanted_s()).min(response.end));
            response.discard_arrived(limit)?;
            outcome.received_bytes += response.position - before;
            buffer.receive(curve.time_at(response.position));
            outcome.reached_end |= response.position >= curve.offset_at(curve.duration_s());
            let now_s = self.asked.elapsed().as_secs_f64();
            buffer.advance(now_s);
            if buffer.stalled_s >= STALL_S {
                outcome.stalled_at_s.get_or_insert(part.arrival_s + now_s);
            }

            if now_s >= seek_at_s && buffer.is_playing() {
                // Far enough from the end to keep loading the server until the next seek.
                let latest_s = curve.duration_s() - audience.seek_every_s.1 - audience.buffer_s - 1.0;
                let (to_s, offset) = curve.seek_point(part.rng.f64() * latest_s.max(0.0));
                buffer.seek(to_s);
                seek_at_s = now_s + audience.seek_every_s.draw(&mut part.rng);
                let url = response.url.clone();
                drop(response);
                let asked = http::get_through(audience.receive_kib << 10, &url, offset).await?;
                response = asked.successful().await.context("a seek failed")?;
                continue;
            }
            if now_s >= toggle_at_s && buffer.filling_for_s().is_none() {
                let pausing = buffer.is_playing();
                buffer.set_paused(pausing);
                outcome.pauses += usize::from(pausing);
                let span = if pausing { audience.pause_s } else { audience.pause_every_s };
                toggle_at_s = now_s + span.draw(&mut part.rng);
            }

            let tick = next_tick(self.run_began, tick_ms);
            if response.position >= limit {
                sleep_until(tick).await;
            } else if let Ok(more) = timeout_at(tick, response.more()).await {
                more?;
            }
        }
        Ok(())
    }

    /// Learns the title's curve, and leaves the response at the first sample.
    async fn read_curve(&self, response: &mut Response) -> Result<Arc<Curve>> {
        ensure!(response.end > 0, "the file is empty");
        if let Some(mbit) = self.audience.mbit {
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
