//! Every lane's workahead, and the slack that follows (H in Anderson, Osawa and Govindan 1992).

use super::stream::{Lane, Stream};
use super::{LaneId, Scheduler};

/// How long a stream that was just released is expected to be read, though it is not yet.
const EXPECTED_S: f64 = 1.0;

/// A lane that the disk owes a read, now or later.
#[derive(Debug, Clone, Copy)]
pub(super) struct Need {
    pub lane: LaneId,
    pub workahead_s: f64,
    /// The playing time that one round reads for it.
    pub base_s: f64,
    /// The disk time that this takes.
    pub cost_s: f64,
    /// The disk time that each further second takes.
    pub cost_per_s: f64,
    /// Its workahead less the cost of every need up to and including itself.
    pub slack_s: f64,
    /// Where its read would end, if it has room for one and is not far ahead of its clock.
    pub due_end: Option<usize>,
    /// Whether its FIFO has grown to the plan's size. Until then, little workahead is normal.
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
    /// The needs in rounds of `round_s`.
    pub(super) fn survey(&self, now_s: f64, round_s: f64) -> Survey {
        let mut needs: Vec<_> = (self.lanes())
            .filter(|(_, stream, lane)| stream.is_promised() && lane.has_more())
            .filter_map(|(id, stream, lane)| self.need(now_s, round_s, id, stream, lane))
            .collect();
        needs.sort_unstable_by(|a, b| a.workahead_s.total_cmp(&b.workahead_s));
        let mut busy_s: f64 = self.in_flight.iter().map(|flight| flight.expected_s).sum();
        let (mut slack_s, mut settled_slack_s) = (f64::INFINITY, f64::INFINITY);
        for need in &mut needs {
            busy_s += need.cost_s;
            need.slack_s = need.workahead_s - busy_s;
            slack_s = slack_s.min(need.slack_s);
            if need.settled {
                settled_slack_s = settled_slack_s.min(need.slack_s);
            }
        }
        Survey { needs, slack_s, settled_slack_s }
    }

    fn need(&self, now_s: f64, round_s: f64, id: LaneId, stream: &Stream, lane: &Lane) -> Option<Need> {
        let (plan, model) = (&self.planning.plan, &self.planning.conditions.expected);
        let wanted_end = stream.wanted_end(lane, &self.planning);
        // A paused or stuck reader with a full FIFO is owed nothing, however little it holds.
        if wanted_end.is_none() && stream.is_stopped() && now_s - stream.since_s > EXPECTED_S {
            return None;
        }
        let workahead_s = stream.workahead_s(lane, lane.asked());
        let base_s = round_s.min(if stream.sought { stream.trial_s() } else { f64::INFINITY }) * lane.stretch;
        let left_bytes = lane.curve.bytes(lane.asked()..lane.curve.count()) as f64;
        let bytes = (base_s * lane.mean_bytes_per_s).min(left_bytes);
        let seams_per_s = lane.curve.seams_per_s();
        let seams = if seams_per_s > 0.0 {
            let end = lane.curve.blocks_before(lane.curve.due_s(lane.asked()) + base_s);
            lane.curve.seams(lane.asked()..end)
        } else {
            0
        };
        let seam_s = model.ordered_positioning_s(1);
        let reaching_s = model.ordered_positioning_s(8) + f64::from(seams) * seam_s;
        Some(Need {
            lane: id,
            workahead_s,
            base_s,
            cost_s: plan.elapsed_s(reaching_s + bytes / model.transfer_bytes_per_s),
            cost_per_s: plan
                .elapsed_s(lane.mean_bytes_per_s / model.transfer_bytes_per_s + seams_per_s * seam_s),
            slack_s: 0.0,
            // What a reader wants beyond that, it gets from spare time.
            due_end: wanted_end.filter(|_| workahead_s < stream.paid_level_s(lane, plan)),
            settled: stream.trial_s() >= plan.stock_s + plan.run_s && now_s - stream.since_s > EXPECTED_S,
        })
    }
}
