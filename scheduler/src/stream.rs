//! A stream's logical clock, and how full its lanes should be.

use ropewalk_placement::predictive::STOCK_S_MIN;
use ropewalk_placement::{Booking, CUSHION_S, Writes};

use super::lane::Lane;
use super::planning::Planning;
use super::spare::background_limits_s;

/// A reader further ahead of its clock than this is downloading, not watching.
const DOWNLOAD_LEAD_S: f64 = 12.0;
/// How many seeks in quick succession start on the reservation; further ones use spare time.
pub(super) const SEEK_CREDIT_MAX: f64 = 10.0;
const SEEK_CREDIT_PER_S: f64 = 0.5;
/// A lane of which more playing time than this falls due at once is read in segments.
const SEGMENT_S_MIN: f64 = 1.5;
/// A reader who has wanted nothing for this long holds all that it wants to.
const CONTENT_S: f64 = 6.0;
/// How much the lead of such a reader varies from segment to segment.
const LEAD_VARIATION_S: f64 = 1.0;

/// Where a stream stands. Times are real: at twice the speed, a second plays two of the rope's.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Progress {
    /// Whether its reader may take blocks. It may not while the read-ahead is being read.
    pub released: bool,
    /// Whether it holds a reservation.
    pub reserved: bool,
    /// The playing time that was read ahead when it last started.
    pub read_ahead_s: f64,
    /// Its logical clock.
    pub clock_s: f64,
    /// How far its reader is ahead of the clock.
    pub lead_s: f64,
    /// The playing time in memory beyond the reader.
    pub buffered_s: f64,
    /// How long its clock has stood still for lack of a block.
    pub late_s: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// No reader: nothing is read.
    Suspended,
    /// The read-ahead is being read.
    Starting,
    Running,
}

/// Whether its player is still there.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Here,
    /// It has probably left.
    Absent,
    /// It has come back from that once, and so is expected to again.
    Returned,
}

#[derive(Debug)]
pub(super) struct Stream {
    pub lanes: Vec<Lane>,
    pub booking: Option<Booking>,
    /// That of its last booking.
    pub speed: f64,
    /// For a recorder, the time up to which its booked share of the disk is spent.
    pub written_until_s: f64,
    /// When its recorder last began a seal, and how far that had fallen behind.
    pub stored_at_s: Option<f64>,
    pub store_lag_s: f64,
    /// What it waits to be admitted with, as a recorder.
    pub claim: Option<Writes>,
    pub phase: Phase,
    /// When the phase began.
    pub since_s: f64,
    /// Whether the plan counts it yet. Newcomers join one at a time, so rounds lengthen in steps.
    pub planned: bool,
    /// Whether its viewer has ever played, here or elsewhere.
    pub has_run: bool,
    /// Whether it was released since it last started.
    pub was_running: bool,
    /// Whether its reader has ever taken a block.
    pub has_taken: bool,
    pub presence: Presence,
    /// What its player will have in hand at its next seek, if it is in mid-play then.
    pub returning_lead_s: Option<f64>,
    /// How much of its reader's lead is only assumed.
    pub assumed_s: f64,
    /// Whether it is not to start from spare time.
    pub awaits_booking: bool,
    /// Whether it began with a seek, in which case another is likely.
    pub sought: bool,
    pub seek_credit: f64,
    pub clock_s: f64,
    /// Present if it is striped: when the next block is due that its reader takes from any disk.
    pub reader_s: Option<f64>,
    /// Whether it is striped, and another stream of this disk goes on from where its blocks end.
    pub is_draining: bool,
    /// Where it last started.
    pub start_s: f64,
    pub read_ahead_s: f64,
    pub lead_s_max: f64,
    /// The greatest lead at which its reader has asked for more.
    asking_lead_s_max: f64,
    /// How long its reader has wanted nothing since that last grew.
    content_s: f64,
    /// Whether its reader has asked for a block that it has not yet got.
    is_asking: bool,
    /// The spare time that it has had, on the scale of [`super::spare::Spare`].
    pub spare_s: f64,
    played_s: f64,
    late_s: f64,
    pub updated_s: f64,
}

impl Stream {
    pub fn new(now_s: f64) -> Self {
        Self {
            lanes: Vec::new(),
            booking: None,
            speed: 1.0,
            written_until_s: f64::NEG_INFINITY,
            phase: Phase::Suspended,
            since_s: now_s,
            planned: false,
            has_run: false,
            was_running: false,
            has_taken: false,
            presence: Presence::Here,
            returning_lead_s: None,
            assumed_s: 0.0,
            awaits_booking: false,
            sought: false,
            seek_credit: SEEK_CREDIT_MAX,
            clock_s: 0.0,
            reader_s: None,
            is_draining: false,
            start_s: 0.0,
            read_ahead_s: 0.0,
            lead_s_max: 0.0,
            stored_at_s: None,
            store_lag_s: 0.0,
            claim: None,
            asking_lead_s_max: 0.0,
            content_s: 0.0,
            is_asking: false,
            spare_s: 0.0,
            played_s: 0.0,
            late_s: 0.0,
            updated_s: now_s,
        }
    }

    pub fn is_active(&self) -> bool {
        self.phase != Phase::Suspended
    }

    /// Whether it plays on a reservation.
    pub fn is_promised(&self) -> bool {
        self.phase == Phase::Running && self.present_booking().is_some()
    }

    /// Its booking, unless its player has probably left.
    pub fn present_booking(&self) -> Option<&Booking> {
        self.booking.as_ref().filter(|_| self.presence != Presence::Absent)
    }

    /// Whether the disk will have to read for it again.
    pub fn has_more(&self) -> bool {
        self.lanes.iter().any(Lane::has_more)
    }

    pub fn end_s(&self) -> f64 {
        self.lanes.iter().map(|lane| lane.curve.end_s()).fold(0.0, f64::max)
    }

    /// Does without as much of the assumed lead as leaves it `needed_s` of workahead.
    pub fn settle_lead(&mut self, needed_s: f64) {
        let spare_s = (self.put_s() - self.clock_s - CUSHION_S - needed_s).clamp(0.0, self.assumed_s);
        (self.clock_s, self.assumed_s) =
            ((self.clock_s + spare_s).min(self.get_s()), self.assumed_s - spare_s);
    }

    pub fn is_guaranteed(&self) -> bool {
        self.lanes.iter().any(|lane| lane.guarantee.is_some()) || self.writes().is_some()
    }

    pub fn writes(&self) -> Option<Writes> {
        self.booking.as_ref()?.demand.writes
    }

    /// Goes on from the same place at another speed.
    pub fn set_speed(&mut self, speed: f64) {
        let ratio = std::mem::replace(&mut self.speed, speed) / speed;
        (self.clock_s, self.start_s) = (self.clock_s * ratio, self.start_s * ratio);
        self.reader_s = self.reader_s.map(|reader_s| reader_s * ratio);
        self.lanes.iter_mut().for_each(|lane| lane.set_curve(lane.curve.at_speed(speed)));
    }

    /// The time before which the reader has begun every block.
    pub fn get_s(&self) -> f64 {
        self.reader_s.map_or_else(|| self.earliest_s(|lane| lane.get), |reader_s| reader_s.min(self.end_s()))
    }

    /// The time before which every block is in memory or taken.
    pub fn put_s(&self) -> f64 {
        self.earliest_s(|lane| lane.put)
    }

    fn earliest_s(&self, point: impl Fn(&Lane) -> usize) -> f64 {
        self.lanes.iter().map(|lane| lane.curve.due_s(point(lane))).fold(self.end_s(), f64::min)
    }

    /// Whether the clock has caught up with the reader, as in a pause.
    pub fn is_stopped(&self) -> bool {
        self.clock_s >= self.get_s()
    }

    /// Whether it has stopped on its reservation, and not for lack of a block.
    pub fn is_paused(&self) -> bool {
        self.is_promised() && self.is_stopped() && self.put_s() > self.get_s()
    }

    /// Whether the reader's next block is one of `lane` that is not in memory.
    pub fn waits_for(&self, lane: &Lane) -> bool {
        lane.curve.due_s(lane.put) <= self.get_s()
    }

    /// Runs the logical clock up to `now_s`.
    pub fn advance(&mut self, now_s: f64) {
        let elapsed_s = (now_s - std::mem::replace(&mut self.updated_s, now_s)).max(0.0);
        let get_s = self.get_s();
        let played_s = elapsed_s.min(get_s - self.clock_s).max(0.0);
        self.clock_s = (self.clock_s + elapsed_s).min(get_s);
        self.played_s += played_s;
        if self.phase == Phase::Running && !self.is_asking {
            self.content_s += elapsed_s;
        }
        self.assumed_s = self.assumed_s.min(get_s - self.clock_s);
        self.seek_credit = (self.seek_credit + elapsed_s * SEEK_CREDIT_PER_S).min(SEEK_CREDIT_MAX);
        if self.is_promised()
            && self.lanes.iter().any(|lane| lane.has_more() && lane.curve.due_s(lane.put) <= get_s)
        {
            self.late_s += elapsed_s - played_s;
        }
    }

    /// The reader wants the next block of `lane`.
    pub fn ask(&mut self, now_s: f64, lane: usize) {
        self.advance(now_s);
        let (get_s, lead_s) = (self.get_s(), self.get_s() - self.clock_s);
        // A guarantee is given for a clock that does not jump.
        let is_watched = |lane: &Lane| lane.guarantee.is_none() && lane.step_s(lane.get) > SEGMENT_S_MIN;
        if lead_s > self.asking_lead_s_max + LEAD_VARIATION_S
            && std::mem::take(&mut self.content_s) > CONTENT_S
            && self.lanes.get(lane).is_some_and(is_watched)
        {
            // This is the only sign of a seek to the very next segment, after which the player holds nothing.
            (self.clock_s, self.assumed_s) = (get_s, 0.0);
        }
        (self.asking_lead_s_max, self.is_asking) = (self.asking_lead_s_max.max(get_s - self.clock_s), true);
    }

    pub fn take(&mut self, now_s: f64, lane: usize, block: usize) {
        self.ask(now_s, lane);
        if let Some(lane) = self.lanes.get_mut(lane).filter(|lane| lane.held().contains(&block)) {
            (lane.first, lane.get) = (block, block + 1);
            self.note_taken();
        }
    }

    /// Its reader has got what it asked for.
    pub fn note_taken(&mut self) {
        (self.has_taken, self.is_asking) = (true, false);
        self.lead_s_max = self.lead_s_max.max(self.get_s() - self.clock_s);
    }

    pub fn suspend(&mut self, now_s: f64) {
        self.advance(now_s);
        (self.phase, self.since_s) = (Phase::Suspended, now_s);
    }

    /// How long a lane whose put point is `put` can wait before it dips into its cushion.
    pub fn workahead_s(&self, lane: &Lane, put: usize) -> f64 {
        lane.curve.due_s(put) - self.clock_s - CUSHION_S
    }

    /// How much more lateness it has agreed to bear (Vin, Goyal and Goyal 1995, eq. 13, less the
    /// read-ahead, which the workahead counts).
    pub fn affordability_s(&self) -> f64 {
        (1.0 - self.tolerance()) * self.played_s - self.late_s
    }

    pub fn tolerance(&self) -> f64 {
        self.booking.as_ref().map_or(1.0, |booking| booking.demand.tolerance)
    }

    /// Whether it holds a long read-ahead in place of a full share of the disk.
    pub fn has_advance(&self) -> bool {
        self.booking.as_ref().is_some_and(|booking| booking.advance_bytes > 0)
    }

    /// What is left of that read-ahead, which is used up evenly to the end.
    pub fn advance_left_s(&self) -> f64 {
        let end_s = self.earliest_s(|lane| lane.curve.count());
        let left = (end_s - self.clock_s) / (end_s - self.start_s).max(1.0);
        if self.has_advance() { self.read_ahead_s * left } else { 0.0 }
    }

    /// A bound on the FIFOs after a seek, which grows as it becomes likelier that the viewer will stay. It
    /// always has room for a round.
    fn trial_s(&self, round_s: f64) -> f64 {
        let bound_s = self.read_ahead_s.max(round_s) + STOCK_S_MIN + (self.clock_s - self.start_s) / 2.0;
        if self.sought { bound_s } else { f64::INFINITY }
    }

    /// How far beyond the reader a lane is filled for someone who watches. Its reservation pays
    /// for reads while its workahead is below this.
    pub fn paid_level_s(&self, lane: &Lane, planning: &Planning) -> f64 {
        let (plan, trial_s) = (&planning.plan, self.trial_s(planning.round_s));
        let watching_s = (plan.stock_s + lane.filled_s(plan.run_s)).min(trial_s * lane.stretch);
        (watching_s + self.advance_left_s()).max(lane.guarantee.map_or(0.0, |it| it.buffer_s))
    }

    /// How far beyond the reader a lane should be filled.
    pub fn level_s(&self, lane: &Lane, planning: &Planning) -> f64 {
        // A download gets reads long enough to run at the disk's full rate, whatever its bitrate.
        let rate: f64 = self.lanes.iter().map(|lane| lane.mean_bytes_per_s).sum();
        let longest_s = planning.conditions.expected.operation_bytes_max() as f64 / rate;
        let download_s =
            (self.get_s() - self.clock_s - DOWNLOAD_LEAD_S).min(longest_s) * lane.stretch.min(4.0);
        self.paid_level_s(lane, planning).max(download_s)
    }

    /// Where a read for `lane` would end, if it has room for one that is worth the seek.
    pub fn wanted_end(&self, lane: &Lane, planning: &Planning) -> Option<usize> {
        // A session that is opened and never read gets its first read and no more.
        let unread = self.get_s() <= self.start_s && self.put_s() > self.start_s && lane.guarantee.is_none();
        if !lane.can_read() || self.phase != Phase::Running || unread || self.presence == Presence::Absent {
            return None;
        }
        if self.is_draining && !self.waits_for(lane) {
            return None;
        }
        let (get_s, level_s) = (self.get_s(), self.level_s(lane, planning));
        let longest_s = planning.conditions.expected.operation_bytes_max() as f64 / lane.mean_bytes_per_s;
        // One that will be needed within the round takes less, or many could fall due together.
        let soon =
            self.workahead_s(lane, lane.put) < planning.plan.round_s + background_limits_s(&planning.plan).1;
        let run_s = (planning.plan.run_s * lane.stretch).min(longest_s) / if soon { 3.0 } else { 1.0 };
        let run_s = lane
            .unit_rest_s()
            .filter(|&rest_s| rest_s <= planning.plan.run_s * lane.stretch)
            .unwrap_or(run_s);
        let end = lane.curve.blocks_before(get_s + level_s);
        (end > lane.put && lane.curve.due_s(lane.put) - get_s <= (level_s - run_s).max(STOCK_S_MIN))
            .then_some(end)
    }

    pub fn progress(&self) -> Progress {
        Progress {
            released: self.phase == Phase::Running,
            reserved: self.booking.is_some(),
            read_ahead_s: self.read_ahead_s,
            clock_s: self.clock_s,
            lead_s: self.get_s() - self.clock_s,
            buffered_s: self.put_s() - self.get_s(),
            late_s: self.late_s,
        }
    }
}
