//! What the catalog keeps beside ropes' versions, so that no question about them reads every timeline.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::edits::{Cut, Sharer, Sharing};
use ropewalk_rope::gather::Gathering;
use ropewalk_rope::{Interval, Piece, RopeId, RopeTime, StrandId, Timeline, Track};
use serde::{Deserialize, Serialize};

use super::records::{self, Key, Version, key};
use super::view::missing;
use super::{Commit, Entry, Head, NewBundle, View};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// A change to ropes' versions.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Commits an edit that has an `Idempotency-Key`, and keeps what a repeat must be told.
    Edit { commit: Box<Commit>, note: Note },
    /// Forgets those of these versions that are old ones, with their interests.
    Expire { versions: Vec<(RopeId, u64)> },
    /// Puts the intervals of gathered strands in the current version, wherever it still has the old ones.
    Gather { rope: RopeId, swaps: Vec<(Gathering, Vec<Interval>)>, bundle: NewBundle },
    /// Takes a rope off the list of those to gather, unless it has changed since it was looked at.
    Settle { seen: Scattered },
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Versions(command)
    }
}

/// A version that is no longer the current one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Past {
    pub rope: RopeId,
    pub number: u64,
    pub author: UserId,
    pub summary: String,
    pub duration: RopeTime,
    pub created_at: Timestamp,
    pub superseded_at: Timestamp,
}

/// The answer to an edit, as far as the version does not give it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Note {
    pub key_hash: String,
    pub version: u64,
    pub cuts: Vec<Cut>,
    pub recoded_s: f64,
    pub notes: Vec<String>,
}

/// A rope's part of the interests in a strand: how many of its versions use that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub strand: StrandId,
    pub versions: u64,
}

/// A rope whose current version may be worth gathering.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scattered {
    pub rope: RopeId,
    /// Rises with every change to the rope's timeline.
    pub changes: u64,
    /// Whether a recording has been adding to it.
    pub recorded: bool,
}

pub fn history(rope: RopeId) -> Key<Past> {
    key(&[b"eh", &rope.to_bytes()])
}

/// Inverted, so that the newest comes first.
pub fn past(rope: RopeId, number: u64) -> Key<Past> {
    key(&[&history(rope).0, &(!number).to_be_bytes()])
}

fn expiries() -> Key<Past> {
    key(&[b"ex"])
}

pub fn expiry(past: &Past) -> Key<Past> {
    let at = past.superseded_at.as_millisecond().max(0).to_be_bytes();
    key(&[&expiries().0, &at, &past.rope.to_bytes(), &past.number.to_be_bytes()])
}

fn notes(rope: RopeId) -> Key<Note> {
    key(&[b"en", &rope.to_bytes()])
}

pub fn note(rope: RopeId, number: u64) -> Key<Note> {
    key(&[&notes(rope).0, &(!number).to_be_bytes()])
}

pub fn holds(rope: RopeId) -> Key<Hold> {
    key(&[b"er", &rope.to_bytes()])
}

pub fn hold(rope: RopeId, strand: StrandId) -> Key<Hold> {
    key(&[&holds(rope).0, &strand.to_bytes()])
}

pub fn holders(strand: StrandId) -> Key<RopeId> {
    key(&[b"es", &strand.to_bytes()])
}

pub fn holder(strand: StrandId, rope: RopeId) -> Key<RopeId> {
    key(&[&holders(strand).0, &rope.to_bytes()])
}

/// The current version with its timeline [outlined](outline_of), if that is much shorter.
pub fn outline(rope: RopeId) -> Key<Version> {
    key(&[b"eo", &rope.to_bytes()])
}

fn all_scattered() -> Key<Scattered> {
    key(&[b"eg"])
}

pub fn scattered(rope: RopeId) -> Key<Scattered> {
    key(&[&all_scattered().0, &rope.to_bytes()])
}

/// The same tracks, as long and with the same strands, but with one piece for each strand.
pub fn outline_of(timeline: &Timeline) -> Timeline {
    let outlined = |track: &Track| {
        let (mut intervals, mut places) = (Vec::<Interval>::new(), HashMap::new());
        for interval in track.intervals() {
            let place = *places.entry(interval.strand).or_insert_with(|| {
                intervals.push(Interval { duration: RopeTime::ZERO, ..*interval });
                intervals.len() - 1
            });
            intervals[place].duration = intervals[place].duration + interval.duration;
        }
        let gaps = Piece::Gap(track.duration() - intervals.iter().map(|it| it.duration).sum());
        Track { pieces: intervals.into_iter().map(Piece::Interval).chain([gaps]).collect(), ..track.clone() }
    };
    Timeline { tracks: timeline.tracks.iter().map(outlined).collect() }
}

impl View<'_> {
    /// A rope to describe and not to play. The cost grows with its strands, and not with its pieces.
    pub fn listed(&self, rope: RopeId) -> Result<Option<Entry>> {
        match self.head(rope)?.zip(self.get(&outline(rope))?) {
            Some((head, outline)) => self.entry(head, outline).map(Some),
            None => self.rope(rope),
        }
    }

    /// A rope as it was at a version that is still kept.
    pub fn rope_at(&self, rope: RopeId, version: u64) -> Result<Option<Entry>> {
        let found = self.head(rope)?.zip(self.get(&records::version(rope, version))?);
        found.map(|(head, record)| self.entry(Head { version, ..head }, record)).transpose()
    }

    /// The current version, for all but its pieces.
    pub fn current_version(&self, head: &Head) -> Result<Version> {
        let found = match self.get(&outline(head.id))? {
            None => self.get(&records::version(head.id, head.version))?,
            outline => outline,
        };
        found.ok_or_else(|| missing(format_args!("a version of title {}", head.id)))
    }

    /// The newest of a rope's old versions that are numbered below `before`.
    pub fn history(&self, rope: RopeId, before: Option<u64>, limit: usize) -> Result<Vec<Past>> {
        self.scan(&history(rope), before.map(|number| past(rope, number)), limit)
    }

    /// The versions, of any rope, that have been old for longest.
    pub fn oldest_versions(&self, limit: usize) -> Result<Vec<Past>> {
        self.scan(&expiries(), None, limit)
    }

    /// The note of the edit that was made under a key, while its version is kept.
    pub fn note(&self, rope: RopeId, key_hash: &str) -> Result<Option<Note>> {
        Ok(self.scan(&notes(rope), None, usize::MAX)?.into_iter().find(|note| note.key_hash == key_hash))
    }

    pub fn scattered(&self, limit: usize) -> Result<Vec<Scattered>> {
        self.scan(&all_scattered(), None, limit)
    }

    /// What a rope shares. It names up to `limit` of the other ropes, of those that are `visible`.
    pub fn sharing(&self, rope: RopeId, limit: usize, visible: impl Fn(&Head) -> bool) -> Result<Sharing> {
        /// A popular strand's further holders add nothing to the sums.
        const HOLDERS_MAX: usize = 1000;
        let (mut sharing, mut shares) = (Sharing::default(), BTreeMap::<RopeId, u64>::new());
        for Hold { strand: id, versions } in self.scan(&holds(rope), None, usize::MAX)? {
            let strand =
                self.get(&records::strand(id))?.ok_or_else(|| missing(format_args!("strand {id}")))?;
            let size_bytes = strand.info.sections.file_bytes();
            if strand.interests == versions {
                sharing.exclusive_bytes += size_bytes;
                continue;
            }
            sharing.shared_bytes += size_bytes;
            for other in self.scan(&holders(id), None, HOLDERS_MAX)?.into_iter().filter(|&it| it != rope) {
                *shares.entry(other).or_default() += size_bytes;
            }
        }
        let mut shares = Vec::from_iter(shares);
        shares.sort_by_key(|&(_, shared_bytes)| std::cmp::Reverse(shared_bytes));
        for (id, shared_bytes) in shares {
            if sharing.ropes.len() == limit {
                break;
            }
            let head = self.head(id)?.filter(&visible);
            sharing.ropes.extend(head.map(|head| Sharer { id, title: head.title, shared_bytes }));
        }
        Ok(sharing)
    }
}
