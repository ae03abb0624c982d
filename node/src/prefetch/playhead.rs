//! Where a viewer in mid-play is, so that a new prefetch knows how soon it needs its first block.

use std::time::Instant;

/// What a player is taken to have in hand if nothing is known of it. Players keep 10 s or more, but have
/// used some of that to find that they must come back.
pub(crate) const UNKNOWN_LEAD_S: f64 = 4.0;
/// How much a player's lead may have grown since it was seen. One that asks for more has sought.
const GROWTH_S_MAX: f64 = 5.0;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Playhead {
    Unknown,
    Seen { at: Instant, position_s: f64, lead_s: f64, speed: f64 },
}

impl Playhead {
    /// How long the viewer can play on by `now`, if it asks for what is due at `due_s`.
    pub fn lead_s(self, now: Instant, due_s: f64) -> f64 {
        let Self::Seen { at, position_s, lead_s, speed } = self else { return UNKNOWN_LEAD_S };
        let left_s = (due_s - position_s) / speed - (now - at).as_secs_f64();
        if left_s <= lead_s + GROWTH_S_MAX { left_s.max(0.0) } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_lead_shrinks_with_time_and_is_gone_after_a_seek() {
        let at = Instant::now();
        let seen = Playhead::Seen { at, position_s: 100.0, lead_s: 10.0, speed: 2.0 };
        let leads_s = [120.0, 50.0, 500.0].map(|due_s| seen.lead_s(at + Duration::from_secs(3), due_s));
        assert_eq!(leads_s, [7.0, 0.0, 0.0]);
    }
}
