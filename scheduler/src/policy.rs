//! The real-time policies of Anderson, Osawa and Govindan 1992: how slack is spent on longer reads.

use std::fmt;
use std::str::FromStr;

use super::survey::{Need, Survey};

/// How much more than one round's worth a read fetches.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    /// Nothing more: the minimal schedule, repeated.
    Static,
    /// The lane being served gets all the slack.
    Greedy,
    /// Slack is shared so that the lanes end up level, which gives the most slack later.
    Cyclical,
    /// Greedy, leaving out of the slack the lane that is being served.
    AggressiveGreedy,
    /// Cyclical, leaving out of the slack the lane that is being served.
    #[default]
    AggressiveCyclical,
}

impl Policy {
    /// Every policy.
    pub const ALL: [Self; 5] =
        [Self::Static, Self::Greedy, Self::Cyclical, Self::AggressiveGreedy, Self::AggressiveCyclical];

    /// The playing time to read for `served`, before any limit of memory.
    pub(super) fn span_s(self, survey: &Survey, served: &Need, kept_slack_s: f64) -> f64 {
        let others = survey.needs.iter().filter(|need| need.settled && need.lane != served.lane);
        let slack_s = match self {
            Self::Static => return served.base_s,
            Self::Greedy | Self::Cyclical => survey.settled_slack_s,
            Self::AggressiveGreedy | Self::AggressiveCyclical => {
                others.map(|need| need.slack_s).fold(f64::INFINITY, f64::min)
            }
        } - kept_slack_s;
        let extra_s = match self {
            Self::Cyclical | Self::AggressiveCyclical => {
                common_level_s(&survey.needs, slack_s) - (served.workahead_s + served.base_s)
            }
            _ => slack_s / served.cost_per_s,
        };
        served.base_s + extra_s.max(0.0)
    }
}

/// The workahead to which `slack_s` can raise every lane that a round would leave below it.
///
/// This is where the paper's loop ends, which gives one more block to the bottleneck again and again.
fn common_level_s(needs: &[Need], mut slack_s: f64) -> f64 {
    let mut after: Vec<_> =
        needs.iter().map(|need| (need.workahead_s + need.base_s, need.cost_per_s)).collect();
    after.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut level_s, mut cost_per_s) = (after.first().map_or(0.0, |first| first.0), 0.0);
    for (next_s, lane_cost_per_s) in after {
        let step_s = (next_s - level_s) * cost_per_s;
        if cost_per_s > 0.0 && (step_s >= slack_s || next_s.is_infinite()) {
            break;
        }
        (level_s, slack_s, cost_per_s) = (next_s, slack_s - step_s, cost_per_s + lane_cost_per_s);
    }
    level_s + slack_s / cost_per_s
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Static => "static",
            Self::Greedy => "greedy",
            Self::Cyclical => "cyclical",
            Self::AggressiveGreedy => "aggressive-greedy",
            Self::AggressiveCyclical => "aggressive-cyclical",
        })
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|policy| policy.to_string() == text).ok_or_else(|| {
            format!(
                "{text:?} is not a policy; use one of {}",
                Self::ALL.map(|policy| policy.to_string()).join(", ")
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{LaneId, StreamId};

    /// Three lanes that each take a tenth of the disk, in rounds of 10 s.
    fn spans_s(workaheads_s: [f64; 3]) -> [f64; 5] {
        let need = |number: usize| Need {
            lane: LaneId { stream: StreamId(0), lane: number },
            workahead_s: workaheads_s[number],
            base_s: 10.0,
            cost_per_s: 0.1,
            slack_s: workaheads_s[number] - (number + 1) as f64,
            due_end: Some(100),
            settled: true,
        };
        let needs: Vec<_> = (0..3).map(need).collect();
        let slack_s = needs.iter().map(|need| need.slack_s).fold(f64::INFINITY, f64::min);
        let survey = Survey { needs, slack_s, settled_slack_s: slack_s };
        Policy::ALL.map(|policy| (policy.span_s(&survey, &survey.needs[0], 0.0) * 1e3).round() / 1e3)
    }

    #[test]
    fn each_policy_spends_slack_as_the_paper_says() {
        // Slack is 1 s, or 4 s without the first lane. Cyclical raises 12, 16 and 40 s to a common level.
        assert_eq!(spans_s([2.0, 6.0, 30.0]), [10.0, 20.0, 17.0, 50.0, 32.0]);
    }

    #[test]
    fn without_slack_every_policy_reads_one_round() {
        assert_eq!(spans_s([0.5, 1.0, 2.0]), [10.0; 5]);
    }
}
