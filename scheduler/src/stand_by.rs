//! Disk time that newcomers must leave for admitted viewers who have no running stream, and may need one:
//! those who share another's, those who have gone quiet, and those whom a restart cut off.

use std::collections::BTreeMap;
use std::time::Duration;

use ropewalk_placement::odds::Odds;
use ropewalk_placement::{Class, Demand, sharing};

use super::stream::{Phase, Presence, Stream};
use super::{Scheduler, StreamId};

/// The share of those who share a stream for whom time is kept, until it is known how many leave.
pub const STAND_BY_FRACTION: f64 = 1.0 / 3.0;
/// Those who leave their groups within about this time need room together.
const FALLING_WINDOW_S: f64 = 60.0;
/// While fewer leave, the fraction halves in this time, down to a part of where it began.
const FRACTION_HALF_LIFE_S: f64 = 900.0;
const FRACTION_FLOOR: f64 = 0.25;
/// So few sharers say little about the next crowd.
const SHARERS_TELLING: f64 = 10.0;
/// A player that hangs up in order to seek is back by then.
const HANG_UP_S: f64 = 0.5;
/// How long after the first of them the viewers from before a restart are waited for.
const RESTART_S: f64 = 10.0;

#[derive(Debug)]
pub(super) struct StandBy {
    first_fraction: f64,
    fraction: f64,
    /// How many have lately left their groups.
    fallen: f64,
    updated_s: f64,
    sharers: BTreeMap<u64, Sharers>,
    /// Whether a viewer who has gone quiet comes back.
    returns: Odds,
    /// The share that was played before a restart, and until when its viewers are expected, once one has come.
    cut_off: (f64, Option<f64>),
}

/// Those of one title who have no stream of their own.
#[derive(Debug, Clone, Copy, Default)]
struct Sharers {
    count: f64,
    /// What a stream each would take.
    share: f64,
    /// What they take at most: scattered any closer than this, they share again.
    share_max: f64,
}

impl Default for StandBy {
    fn default() -> Self {
        let (fallen, updated_s, sharers, returns, cut_off) = Default::default();
        let fraction = STAND_BY_FRACTION;
        Self { first_fraction: fraction, fraction, fallen, updated_s, sharers, returns, cut_off }
    }
}

impl StandBy {
    /// Lets the fraction follow how many leave.
    pub fn follow(&mut self, now_s: f64) {
        let elapsed_s = now_s - std::mem::replace(&mut self.updated_s, now_s);
        let count: f64 = self.sharers.values().map(|it| it.count).sum();
        self.fallen *= (-elapsed_s / FALLING_WINDOW_S).exp();
        if count >= SHARERS_TELLING && self.first_fraction > 0.0 {
            let faded = self.fraction * (-elapsed_s / FRACTION_HALF_LIFE_S).exp2();
            let seen = self.fallen / (self.fallen + count);
            self.fraction = faded.max(seen).max(self.first_fraction * FRACTION_FLOOR);
        }
    }

    fn of(&self, sharers: &Sharers) -> f64 {
        // Each leaves or stays by itself, so that as often as not more than the fraction leave.
        let deviation = (self.fraction * (1.0 - self.fraction) / sharers.count.max(SHARERS_TELLING)).sqrt();
        ((self.fraction + deviation) * sharers.share).min(sharers.share_max)
    }
}

impl Scheduler {
    /// Keeps time for this share of the viewers who share a stream, at first. Zero keeps none, ever.
    pub fn set_stand_by(&mut self, fraction: f64) {
        (self.stand_by.first_fraction, self.stand_by.fraction) = (fraction, fraction);
    }

    /// The share of the viewers who share a stream for whom time is kept now.
    pub fn stand_by_fraction(&self) -> f64 {
        self.stand_by.fraction
    }

    /// About the share of the disk's time that is being played.
    pub fn playing_share(&self) -> f64 {
        let playing =
            self.streams.values().filter(|stream| stream.has_run && stream.phase != Phase::Suspended);
        let model = &self.planning.conditions.expected;
        playing.filter_map(|it| Some(sharing::stream_share(model, &it.present_booking()?.demand))).sum()
    }

    /// Gives the [`Self::playing_share`] from before a restart. If its viewers return, they come before newcomers.
    pub fn expect_returning(&mut self, playing_share: f64) {
        self.stand_by.cut_off = (playing_share, None);
    }

    pub(super) fn note_return(&mut self, now_s: f64) {
        self.stand_by.cut_off.1.get_or_insert(now_s + RESTART_S);
    }

    /// Says how much memory its streams must do without, and who shares them: each demand with
    /// its number of viewers.
    pub fn set_shared<'a>(&mut self, pinned_bytes: u64, sharers: impl Iterator<Item = (&'a Demand, usize)>) {
        let mut titles = BTreeMap::new();
        for (demand, count) in sharers {
            let title = titles.entry(demand.title).or_default();
            *title = self.with_sharers(*title, demand, count);
        }
        (self.pinned_bytes, self.stand_by.sharers) = (pinned_bytes, titles);
    }

    fn with_sharers(&self, sharers: Sharers, demand: &Demand, count: usize) -> Sharers {
        let share = sharing::stream_share(&self.planning.conditions.expected, demand);
        let streams_max = (demand.duration_s / demand.speed / self.worth_s(demand)).max(1.0);
        Sharers {
            count: sharers.count + count as f64,
            share: sharers.share + count as f64 * share,
            share_max: sharers.share_max.max(streams_max * share),
        }
    }

    /// Whether time can be kept for one more viewer who shares a stream for `demand`.
    pub(super) fn can_stand_by(&self, now: Duration, id: StreamId, demand: &Demand) -> bool {
        let before = self.stand_by.sharers.get(&demand.title).copied().unwrap_or_default();
        let added = self.stand_by.of(&self.with_sharers(before, demand, 1)) - self.stand_by.of(&before);
        if added <= 0.0 || self.streams.get(&id).is_some_and(|stream| stream.has_run) {
            return true;
        }
        let mut conditions = self.conditions(now.as_secs_f64());
        conditions.seeking_share = self.stand_by_share(now.as_secs_f64()) + added;
        sharing::can_spare(&conditions, &self.present_bookings(), 0)
    }

    /// Counts a viewer who has left its group.
    pub(super) fn note_fallen_out(&mut self) {
        self.stand_by.fallen += 1.0;
    }

    /// Says that a stream's player has asked for nothing for so long that it has probably left. It keeps
    /// its reservation, but admission counts only as many such streams as are likely to be read again.
    pub fn note_quiet(&mut self, now: Duration, id: StreamId) {
        if self.streams.get(&id).is_some_and(|stream| stream.presence == Presence::Here) {
            self.count_absent(now.as_secs_f64(), id);
        }
    }

    /// Takes the streams whose players have hung up and not come back to be absent.
    pub(super) fn find_absent(&mut self, now_s: f64) {
        let hung_up = |stream: &Stream| {
            stream.presence == Presence::Here
                && stream.phase == Phase::Suspended
                && now_s - stream.since_s > HANG_UP_S
        };
        let ids: Vec<_> = self.streams.iter().filter(|it| hung_up(it.1)).map(|it| *it.0).collect();
        ids.into_iter().for_each(|id| self.count_absent(now_s, id));
    }

    fn count_absent(&mut self, now_s: f64, id: StreamId) {
        let stream = &self.streams[&id];
        let is_predictive = stream.booking.as_ref().is_some_and(|it| it.demand.class == Class::Predictive);
        if !is_predictive || !stream.has_taken || stream.has_advance() {
            return;
        }
        self.planning.waste.add(now_s, self.unplayed_s(stream));
        self.stand_by.returns.note_trial();
        self.departures.note(now_s);
        self.streams.entry(id).and_modify(|stream| stream.presence = Presence::Absent);
        self.planning.invalidate();
    }

    /// Its player has been heard from.
    pub fn note_present(&mut self, id: StreamId) {
        if let Some(stream) = self.streams.get_mut(&id).filter(|it| it.presence == Presence::Absent) {
            stream.presence = Presence::Returned;
            self.stand_by.returns.note_success();
            self.planning.invalidate();
        }
    }

    /// The share of the disk's time that a newcomer must leave alone.
    pub(super) fn stand_by_share(&self, now_s: f64) -> f64 {
        let (stand_by, model) = (&self.stand_by, &self.planning.conditions.expected);
        let absent = self.streams.values().filter(|stream| stream.presence == Presence::Absent);
        let shares: Vec<_> = absent
            .filter_map(|it| Some(sharing::stream_share(model, &it.booking.as_ref()?.demand)))
            .collect();
        let count = shares.len() as f64;
        let returning = shares.iter().sum::<f64>() * stand_by.returns.at_most(count) / count.max(1.0);
        let cut_off = match stand_by.cut_off {
            (share, Some(until_s)) if now_s < until_s => (share - self.playing_share()).max(0.0),
            _ => 0.0,
        };
        stand_by.sharers.values().map(|it| stand_by.of(it)).sum::<f64>() + returning + cut_off
    }
}
