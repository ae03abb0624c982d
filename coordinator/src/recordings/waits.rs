//! Keeps the live playlists of a recording that stands still moving. Apple's player gives up on one that has not
//! changed for one and a half target durations, which is 3 s.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ropewalk_api::recordings::RecordingState;
use ropewalk_rope::RopeId;

use crate::catalog::recordings::{Command, Record};

const INTERVAL: Duration = Duration::from_millis(1500);
/// While an encoder is connected, seals may be this far apart with nothing amiss.
const SEAL_INTERVAL_MAX: Duration = Duration::from_millis(4500);

/// For each recording: the number of its next seal, when that last changed, and when its playlists did.
#[derive(Default)]
pub(super) struct Waits(HashMap<RopeId, (u64, Instant, Instant)>);

impl Waits {
    pub fn keep_only(&mut self, records: &[Record]) {
        self.0.retain(|rope, _| records.iter().any(|record| record.rope == *rope));
    }

    /// `state` is absent if its node does not answer for it.
    pub fn next(&mut self, record: &Record, state: Option<RecordingState>, now: Instant) -> Option<Command> {
        let (rope, seals) = (record.rope, record.seals);
        let known = self.0.entry(rope).or_insert((seals, now, now));
        if known.0 != seals {
            *known = (seals, now, now);
        }
        let is_still = state != Some(RecordingState::Recording) || now - known.1 >= SEAL_INTERVAL_MAX;
        (seals > 0 && is_still && now - known.2 >= INTERVAL).then(|| {
            known.2 = now;
            Command::Wait { rope, seals }
        })
    }
}
