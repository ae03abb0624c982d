//! What has been watched, on its way from a node to the catalog. Every play takes room in the Raft log, so the
//! field names are short.

use std::ops::Range;

use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};

use super::{PlayGrant, ViewerKind};
use crate::access::{Grant, UserId};

/// A title's curve has this many equal parts.
pub const PARTS: usize = 100;

/// Some of a title's parts. It is written as the places where runs of them begin and end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<u8>", into = "Vec<u8>")]
pub struct Parts(pub u128);

impl Parts {
    /// Those whose middle lies in `range_s`, so that ranges that adjoin share none and miss none.
    pub fn within(range_s: &Range<f64>, duration_s: f64) -> Self {
        let has = |&part: &usize| range_s.contains(&((part as f64 + 0.5) * duration_s / PARTS as f64));
        Self((0..PARTS).filter(has).fold(0, |bits, part| bits | 1 << part))
    }

    pub fn has(self, part: usize) -> bool {
        part < PARTS && self.0 >> part & 1 == 1
    }

    pub fn share(self) -> f64 {
        f64::from(self.0.count_ones()) / PARTS as f64
    }
}

impl From<Parts> for Vec<u8> {
    fn from(parts: Parts) -> Self {
        let is_edge = |&part: &usize| parts.has(part) != part.checked_sub(1).is_some_and(|it| parts.has(it));
        (0..=PARTS).filter(is_edge).map(|part| part as u8).collect()
    }
}

impl From<Vec<u8>> for Parts {
    fn from(edges: Vec<u8>) -> Self {
        Self(edges.into_iter().fold(0, |bits, edge| bits ^ ((1 << usize::from(edge).min(PARTS)) - 1)))
    }
}

/// A named viewer: the name, a line break, and for a user their serial number. A site's viewer has none, so no
/// grant can pass for a user.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ViewerId(pub String);

impl ViewerId {
    /// What the ids of all viewers of that name start with.
    pub fn start(name: &str) -> Self {
        Self(format!("{name}\n"))
    }

    /// Who watches in a session that was opened on `ground`. A site's word counts before a login.
    pub fn of(ground: &Grant) -> Option<Self> {
        let of_user = |UserId(id): &UserId| Self(id.replacen('#', "\n", 1));
        let granted = ground.share.as_deref().and_then(PlayGrant::parse);
        granted.map(|grant| Self::start(&grant.viewer)).or_else(|| ground.user.as_ref().map(of_user))
    }

    pub fn name(&self) -> &str {
        self.0.split_once('\n').map_or(&self.0, |(name, _)| name)
    }

    pub fn kind(&self) -> ViewerKind {
        if self.0.ends_with('\n') { ViewerKind::Grant } else { ViewerKind::User }
    }
}

/// What one session has added since it was last written down.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Play {
    #[serde(rename = "r")]
    pub rope: RopeId,
    #[serde(rename = "v")]
    pub version: u64,
    #[serde(rename = "u", default, skip_serializing_if = "Option::is_none")]
    pub viewer: Option<ViewerId>,
    /// When it was last watched, in Unix seconds.
    #[serde(rename = "t")]
    pub at_s: i64,
    /// Whether this is the first of its session.
    #[serde(rename = "n", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_first: bool,
    #[serde(rename = "w")]
    pub watched_ms: u64,
    /// Those that the session had not reached before.
    #[serde(rename = "p")]
    pub parts: Parts,
    #[serde(rename = "e")]
    pub position_ms: u64,
    #[serde(rename = "s", default, skip_serializing_if = "Option::is_none")]
    pub startup_ms: Option<u64>,
    /// How often it stalled, and for how many milliseconds in all.
    #[serde(rename = "x", default, skip_serializing_if = "Option::is_none")]
    pub stalls: Option<(u64, u64)>,
}

/// One write's worth. Its sender repeats it until it is answered, and it counts once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlayBatch {
    /// The node or coordinator.
    pub sender: String,
    /// Chosen anew each time that the sender starts.
    pub run: u64,
    /// Rises within a run.
    pub number: u64,
    /// When it was made, in Unix seconds.
    pub at_s: i64,
    pub plays: Vec<Play>,
    /// How many viewers of each title were told that there is no room.
    pub refusals: Vec<(RopeId, u64)>,
}

impl PlayBatch {
    /// The most plays, or titles with refusals, in one.
    pub const ITEMS_MAX: usize = 100;

    /// The empty one that comes before the first of a run.
    pub fn before_first(sender: String) -> Self {
        let run = u128::from_le_bytes(crate::random_id()) as u64;
        Self { sender, run, number: 0, at_s: 0, plays: Vec::new(), refusals: Vec::new() }
    }

    /// Makes it the next of its run.
    pub fn refill(&mut self, plays: Vec<Play>, refusals: Vec<(RopeId, u64)>) {
        (self.number, self.at_s) = (self.number + 1, jiff::Timestamp::now().as_second());
        (self.plays, self.refusals) = (plays, refusals);
    }

    pub fn is_empty(&self) -> bool {
        self.plays.is_empty() && self.refusals.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_written_as_runs_and_adjoining_ranges_share_none() {
        let [first, second, last] = [0.0..3.33, 3.33..5.0, 9.0..10.0].map(|it| Parts::within(&it, 10.0));
        assert_eq!((first.0 & second.0, Parts(first.0 | second.0).share()), (0, 0.5));
        let all = Parts(first.0 | second.0 | last.0);
        assert_eq!(serde_json::to_string(&all).unwrap(), "[0,50,90,100]");
        assert_eq!(serde_json::from_str::<Parts>("[0,50,90,255]").unwrap(), all);
    }

    #[test]
    fn a_grant_cannot_name_a_user() {
        let user = Grant { user: Some(UserId("ada#3".into())), ..Grant::default() };
        let signed = |viewer: &str| {
            let (key, subject) = ("k".into(), crate::sites::Subject::Rope([1; 16].into()));
            let share = Some(PlayGrant { key, subject, expires_s: 1, viewer: viewer.into() }.to_string());
            ViewerId::of(&Grant { share, ..user.clone() }).unwrap()
        };
        let own = ViewerId::of(&user).unwrap();
        assert_eq!((own.name(), own.kind()), ("ada", ViewerKind::User));
        assert_eq!((signed("ada").name(), signed("ada").kind()), ("ada", ViewerKind::Grant));
        assert_ne!(signed("ada#3"), own);
    }
}
