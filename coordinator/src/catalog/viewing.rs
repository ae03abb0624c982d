//! Viewing records in the catalog. Their keys start with `mp`.
//!
//! A title has a record for each day and one for each named viewer. There may be millions, so their values are
//! arrays without field names.

use jiff::Timestamp;
use ropewalk_api::ClusterSettings;
use ropewalk_api::sites::{PARTS, Parts, Play, PlayBatch, ViewerId};
use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::records::{Key, key};

pub const DAY_S: i64 = 24 * 3600;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Adds a batch, unless it has been added or records are off.
    Add { batch: PlayBatch },
    /// Has what a viewer of that name watched until `at_s` count as nobody's, when it comes in a later batch.
    BeginErasure { name_hash: String, at_s: i64 },
    /// Removes those of these viewers' records that have not grown after `until_s`.
    RemoveViewers { viewers: Vec<(RopeId, ViewerId)>, until_s: i64 },
    /// The same for days.
    RemoveDays { days: Vec<(RopeId, u32)>, until_s: i64 },
    /// Forgets the erasures from before `until_s`.
    EndErasures { until_s: i64 },
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Viewing(command.into())
    }
}

/// What one named viewer has watched of one title.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredProgress", into = "StoredProgress")]
pub struct Progress {
    pub at_s: i64,
    pub plays: u64,
    pub watched_ms: u64,
    pub version: u64,
    pub position_ms: u64,
    pub parts: Parts,
}

type StoredProgress = (i64, u64, u64, u64, u64, Parts);

impl From<StoredProgress> for Progress {
    fn from((at_s, plays, watched_ms, version, position_ms, parts): StoredProgress) -> Self {
        Self { at_s, plays, watched_ms, version, position_ms, parts }
    }
}

impl From<Progress> for StoredProgress {
    fn from(Progress { at_s, plays, watched_ms, version, position_ms, parts }: Progress) -> Self {
        (at_s, plays, watched_ms, version, position_ms, parts)
    }
}

/// All viewers of one title on one day, or a sum of such.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredDay", into = "StoredDay")]
pub struct Day {
    pub at_s: i64,
    pub plays: u64,
    pub watched_ms: u64,
    /// How many start-up times were reported, and their sum.
    pub startups: u64,
    pub startup_ms: u64,
    pub stalls: u64,
    pub stalled_ms: u64,
    pub refusals: u64,
    pub curve: [u64; PARTS],
}

/// The curve is the parts at which its height changes, each with the new height.
type StoredDay = (i64, [u64; 7], Vec<(usize, u64)>);

impl Default for Day {
    fn default() -> Self {
        StoredDay::default().into()
    }
}

impl Day {
    pub fn of(play: &Play) -> Self {
        let Play { at_s, is_first, watched_ms, parts, startup_ms, stalls, .. } = *play;
        let (plays, (stalls, stalled_ms)) = (u64::from(is_first), stalls.unwrap_or_default());
        let (startups, startup_ms) = startup_ms.map_or((0, 0), |time_ms| (1, time_ms));
        let curve = std::array::from_fn(|part| parts.has(part).into());
        Self { at_s, plays, watched_ms, startups, startup_ms, stalls, stalled_ms, refusals: 0, curve }
    }

    fn sums(&mut self) -> [&mut u64; 7] {
        let Self { plays, watched_ms, startups, startup_ms, stalls, stalled_ms, refusals, .. } = self;
        [plays, watched_ms, startups, startup_ms, stalls, stalled_ms, refusals]
    }

    pub fn add(&mut self, mut other: Self) {
        self.at_s = self.at_s.max(other.at_s);
        self.curve.iter_mut().zip(other.curve).for_each(|(own, more)| *own += more);
        self.sums().into_iter().zip(other.sums()).for_each(|(own, more)| *own = own.saturating_add(*more));
    }
}

impl From<StoredDay> for Day {
    fn from((at_s, sums, steps): StoredDay) -> Self {
        let [plays, watched_ms, startups, startup_ms, stalls, stalled_ms, refusals] = sums;
        let mut curve = [0; PARTS];
        steps.into_iter().for_each(|(part, height)| curve[part.min(PARTS)..].fill(height));
        Self { at_s, plays, watched_ms, startups, startup_ms, stalls, stalled_ms, refusals, curve }
    }
}

impl From<Day> for StoredDay {
    fn from(mut day: Day) -> Self {
        let mut height = 0;
        let steps = day
            .curve
            .into_iter()
            .enumerate()
            .filter(|&(_, next)| std::mem::replace(&mut height, next) != next);
        (day.at_s, day.sums().map(|sum| *sum), steps.collect())
    }
}

/// Records that have not grown after this have expired, whether or not they have been removed yet.
pub fn expired_until_s(settings: &ClusterSettings) -> i64 {
    Timestamp::now().as_second().saturating_sub_unsigned(settings.viewing_keep_s)
}

pub fn name_hash(name: &str) -> String {
    data_encoding::HEXLOWER.encode(&Sha256::digest(name)[..16])
}

/// The run and number of a sender's last batch.
pub fn last_batch(sender: &str) -> Key<(u64, u64)> {
    key(&[b"mpb", sender.as_bytes()])
}

/// When a name was last erased. With an empty hash, the start of them all.
pub fn erasure(name_hash: &str) -> Key<i64> {
    key(&[b"mpe", name_hash.as_bytes()])
}

pub fn all_progress() -> Key<Progress> {
    key(&[b"mpv"])
}

/// With the start of an id, the start of all such keys.
pub fn progress(rope: RopeId, viewer: &ViewerId) -> Key<Progress> {
    key(&[&all_progress().0, &rope.to_bytes(), viewer.0.as_bytes()])
}

pub fn all_days() -> Key<Day> {
    key(&[b"mpd"])
}

pub fn days(rope: RopeId) -> Key<Day> {
    key(&[&all_days().0, &rope.to_bytes()])
}

/// `number` counts from 1970.
pub fn day(rope: RopeId, number: u32) -> Key<Day> {
    key(&[&days(rope).0, &number.to_be_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::machine::Machine;

    #[test]
    fn a_batch_counts_once_and_an_erasure_reaches_what_was_on_its_way() {
        let machine = Machine::new();
        let (rope, viewer) = (machine.add_rope("Film", &machine.user("admin").id, 1), ViewerId::start("ada"));
        let now_s = 100 * DAY_S;
        let play = |at_s| Play {
            rope,
            version: 1,
            viewer: Some(viewer.clone()),
            at_s,
            is_first: true,
            watched_ms: 5,
            parts: vec![1, 3].into(),
            position_ms: 7,
            startup_ms: None,
            stalls: None,
        };
        let add = |number, at_s| {
            let (plays, refusals) = (vec![play(at_s)], vec![(rope, 2)]);
            machine.must(Command::Add {
                batch: PlayBatch { sender: "n".into(), run: 9, number, at_s, plays, refusals },
            });
        };
        let own_plays = || machine.read(|view| view.get(&progress(rope, &viewer))).unwrap().plays;
        [1, 1, 2, 1].into_iter().for_each(|number| add(number, now_s));
        let today = || machine.read(|view| view.get(&day(rope, 100))).unwrap();
        assert_eq!(
            (today().plays, today().refusals, &today().curve[..4], own_plays()),
            (2, 4, &[0, 2, 2, 0][..], 2)
        );

        machine.must(Command::BeginErasure { name_hash: name_hash("ada"), at_s: now_s });
        add(3, now_s);
        assert_eq!((today().plays, own_plays()), (3, 2));
        add(4, now_s + 1);
        machine.must(Command::RemoveViewers { viewers: vec![(rope, viewer.clone())], until_s: now_s });
        assert_eq!(own_plays(), 3, "it has grown since it was found to have expired");
    }
}
