//! Every lane's workahead, and the slack that follows (H in Anderson, Osawa and Govindan 1992).
//!
//! The paper's schedule reads a whole round for each lane. This one fills each lane *up to* a round, most
//! urgent first. That leaves the lanes as evenly staggered as whole rounds would, from which the disk can
//! go on for ever, and it asks far less of lanes that fall due together.

use ropewalk_placement::units::OPERATIONS_PER_READ_MAX;
use ropewalk_placement::{CUSHION_S, DiskModel};

use super::effort::BATCH_READS;
use super::lane::Lane;
use super::stream::Stream;
use super::waiting::margin_s;
use super::{LaneId, Scheduler, StreamId};

/// How long a stream that was just released is expected to be read, though it is not yet.
const EXPECTED_S: f64 = 1.0;
/// The steps of the search for the longest affordable round.
const BISECTIONS: usize = 5;
/// Longer reads leave this many starters' margins, so that a few can start without waiting.
const KEPT_MARGINS: f64 = 3.0;
/// Below this slack, which the cushion still covers, reads are shortened, down to this part of a round.
const PRESSED_SLACK_S: f64 = -0.3;
const PRESSED_ROUND_SHARE: f64 = 0.35;

/// A lane that the disk owes a read, now or later.
#[derive(Debug, Clone, Copy)]
pub(super) struct Need {
    pub lane: LaneId,
    pub workahead_s: f64,
    /// The playing time that fills it up to a round when its turn comes.
    pub base_s: f64,
    /// The disk time that each further second takes.
    pub cost_per_s: f64,
    /// Its workahead less the cost of every need up to and including itself.
    pub slack_s: f64,
    /// Where its read would end, if it has room for one and is not far ahead of its clock.
    pub due_end: Option<usize>,
    /// Whether it has played for a while. Until then, little workahead is normal.
    pub settled: bool,
}

/// The needs, most urgent first.
#[derive(Debug)]
pub(super) struct Survey {
    pub needs: Vec<Need>,
    /// How long the disk can leave them all alone.
    pub slack_s: f64,
    /// The same for the settled needs, which shows how well the disk is keeping up.
    pub settled_slack_s: f64,
}

impl Scheduler {
    /// The needs in the round that is in force.
    pub(super) fn survey(&self, now_s: f64) -> Survey {
        self.survey_with(now_s, self.planning.round_s, &[])
    }

    /// The needs in rounds of `round_s`, if `starters` were playing too.
    pub(super) fn survey_with(&self, now_s: f64, round_s: f64, starters: &[StreamId]) -> Survey {
        let mut owed: Vec<_> = (self.lanes())
            .filter(|(id, stream, lane)| {
                lane.has_more() && (stream.is_promised() || starters.contains(&id.stream))
            })
            .filter_map(|(id, stream, lane)| Some((self.need(now_s, id, stream, lane)?, stream, lane)))
            .collect();
        owed.sort_unstable_by(|a, b| a.0.workahead_s.total_cmp(&b.0.workahead_s));
        let (plan, model) = (&self.planning.plan, &self.planning.conditions.expected);
        let cost_s = |stream, lane, at_s| plan.elapsed_s(filling_s(model, stream, lane, at_s, round_s));

        let in_flight_s = self.in_flight_s(now_s);
        let mut busy_s = in_flight_s;
        for (need, stream, lane) in &mut owed {
            need.base_s = (busy_s + round_s * lane.stretch - need.workahead_s).max(0.0);
            busy_s += cost_s(*stream, *lane, busy_s);
            need.slack_s = need.workahead_s - busy_s;
        }
        // Backwards, since a read that comes later is longer.
        let [mut latest_s, mut settled_s] = [f64::INFINITY; 2];
        for &(need, stream, lane) in owed.iter().rev() {
            let begins_s =
                |ends_s: f64| ends_s - if ends_s.is_finite() { cost_s(stream, lane, ends_s) } else { 0.0 };
            latest_s = begins_s(latest_s.min(need.workahead_s));
            settled_s = begins_s(if need.settled { settled_s.min(need.workahead_s) } else { settled_s });
        }
        Survey {
            needs: owed.into_iter().map(|it| it.0).collect(),
            slack_s: latest_s - in_flight_s,
            settled_slack_s: settled_s - in_flight_s,
        }
    }

    /// The longest round in which the needs leave some slack, with `served` read for at once.
    ///
    /// For given workahead, seeks are fewest if all reads are equally long. So this is how long each is made.
    pub(super) fn affordable_round_s(&self, survey: &Survey, served: LaneId) -> f64 {
        let (plan, model) = (&self.planning.plan, &self.planning.conditions.expected);
        let (mut low_s, mut high_s) = (self.planning.round_s, plan.stock_s + plan.run_s);
        if !model.is_rotational() {
            return low_s;
        }
        let others = survey.needs.iter().filter(|need| need.lane != served);
        let others: Vec<_> = others.map(|need| (need.workahead_s, self.surveyed(need.lane))).collect();
        let slack_s = |round_s: f64| {
            let cost_s = |(stream, lane), at_s| plan.elapsed_s(filling_s(model, stream, lane, at_s, round_s));
            let latest_s = others.iter().rev().fold(f64::INFINITY, |latest_s, &(workahead_s, owed)| {
                let ends_s = latest_s.min(workahead_s);
                ends_s - cost_s(owed, ends_s)
            });
            latest_s - cost_s(self.surveyed(served), 0.0)
        };
        let mut kept_s = self.starters_slack_s();
        match slack_s(low_s) {
            // Lanes that fall due together get shorter reads. Where that is not enough, it would only add seeks.
            left_s if left_s < PRESSED_SLACK_S && slack_s(PRESSED_ROUND_SHARE * low_s) >= PRESSED_SLACK_S => {
                (low_s, high_s, kept_s) = (PRESSED_ROUND_SHARE * low_s, low_s, PRESSED_SLACK_S);
            }
            left_s if left_s < kept_s => return low_s,
            _ => {}
        }
        for _ in 0..BISECTIONS {
            let middle_s = (low_s * high_s).sqrt();
            if slack_s(middle_s) >= kept_s { low_s = middle_s } else { high_s = middle_s }
        }
        low_s
    }

    /// The slack that longer reads leave, which is more than a starter needs.
    pub(super) fn starters_slack_s(&self) -> f64 {
        margin_s(self.planning.round_s) * KEPT_MARGINS
    }

    fn need(&self, now_s: f64, id: LaneId, stream: &Stream, lane: &Lane) -> Option<Need> {
        let (plan, model) = (&self.planning.plan, &self.planning.conditions.expected);
        let wanted_end = stream.wanted_end(lane, &self.planning);
        let settled = stream.is_promised() && now_s - stream.since_s > EXPECTED_S;
        // A paused or stuck reader with a full FIFO is owed nothing, however little it holds.
        if wanted_end.is_none() && lane.reading.is_none() && stream.is_stopped() && settled {
            return None;
        }
        let workahead_s = stream.workahead_s(lane, lane.asked());
        let seams_s = lane.curve.seams_per_s() * model.ordered_positioning_s(1);
        Some(Need {
            lane: id,
            workahead_s,
            base_s: 0.0,
            cost_per_s: plan.elapsed_s(lane.mean_bytes_per_s / model.transfer_bytes_per_s + seams_s),
            slack_s: 0.0,
            // What a reader wants beyond that, it gets from spare time.
            due_end: wanted_end.filter(|_| workahead_s < stream.paid_level_s(lane, &self.planning)),
            settled,
        })
    }
}

/// The disk time that leaves a lane a round of workahead, `at_s` from now.
fn filling_s(model: &DiskModel, stream: &Stream, lane: &Lane, at_s: f64, round_s: f64) -> f64 {
    let until_s = stream.clock_s + at_s.max(0.0) + CUSHION_S + round_s * lane.stretch;
    let blocks = lane.asked()..lane.curve.blocks_before(until_s);
    if blocks.is_empty() {
        return 0.0;
    }
    let blocks = blocks.start..lane.whole_unit_end(model, blocks.end - 1).unwrap_or(blocks.end);
    let bytes = lane.curve.bytes(blocks.clone());
    let operations = if lane.is_striped() { OPERATIONS_PER_READ_MAX } else { 1 };
    let reads = bytes.div_ceil((operations * model.operation_bytes_max()).max(1)) as f64;
    reads * model.ordered_positioning_s(BATCH_READS)
        + f64::from(lane.curve.seams(blocks)) * model.ordered_positioning_s(1)
        + bytes as f64 / model.transfer_bytes_per_s
}
