//! The waiting line: viewers who were refused get room in the order in which they first asked.
//!
//! Nobody is called. Viewers come back by themselves, and the line says whether each may try the disks. It
//! is only memory, since a viewer who shows when it first asked gets its place again.

use std::collections::{BTreeMap, HashMap};

use ropewalk_rope::DiskId;

use crate::odds::Odds;

/// Beyond this many, a viewer's place is not held while it is away.
const PLACES_MAX: usize = 10_000;
/// How late a viewer may be before its place is no longer held, and how early it is recognised.
const LATE_S: f64 = 2.0;
const EARLY_S: f64 = 0.5;
/// A viewer that has come back with its claim is a program that will again, though its timers may be slow.
const CLAIMED_LATE_S: f64 = 5.0;
/// No viewer is told to stay away for longer.
pub const RETRY_S_MAX: f64 = 10.0;
/// The first in line asks at least this often, and those behind it less often.
const RETRY_S_FIRST: f64 = 2.0;
const RETRY_S_PER_PLACE: f64 = 0.25;
/// Places are held for those who have not come back yet only while at least this share of such viewers do.
const RETURN_CHANCE_MIN: f64 = 0.25;
/// A viewer who is refused for this long although the disks have room will never fit.
const MISFIT_S: f64 = 20.0;
/// How long a [`Claim`] is good for.
pub const CLAIM_S: f64 = 120.0;
/// A claim admits twice, since the first answer may be lost.
const USES_MAX: u8 = 2;
/// The weight of the latest interval in the pace at which a line moves.
const PACE_WEIGHT: f64 = 0.25;

/// What keeps a viewer's place: when it first asked, and a number that tells it from others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    /// Since 1970.
    pub since_ms: u64,
    /// Any number.
    pub id: u64,
}

/// What a viewer needs.
#[derive(Debug, Clone, PartialEq)]
pub struct Want {
    /// The same for all requests of one client.
    pub client: u64,
    /// The same for all requests for one title.
    pub title: u64,
    /// The disks of which it could use any.
    pub disks: Vec<DiskId>,
    /// Its rate.
    pub bytes_per_s: f64,
}

/// What a viewer was refused for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lack {
    /// A disk's time.
    Time,
    /// The time that is kept for a failure.
    Reserve,
    /// Memory, of which reports don't say how much is left.
    Memory,
    /// The network, which even a viewer who is fed from memory needs.
    Network,
}

/// The room that a viewer's disks are reported to have, in bytes a second.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Room {
    /// What is left.
    pub spare: f64,
    /// What they carry in all.
    pub capacity: f64,
}

/// A viewer who is asking now. Give it to [`Line::admit`] or [`Line::refuse`].
#[derive(Debug, Clone)]
pub struct Turn {
    /// If it may not try the disks, what those ahead of it lack.
    pub behind: Option<Lack>,
    claim: Claim,
    want: Want,
    proof: Proof,
    /// Whether it was in the line before.
    has_waited: bool,
    ample_since_s: Option<f64>,
}

/// What a viewer who was refused is told.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Advice {
    /// What keeps its place.
    pub claim: Claim,
    /// From 1.
    pub place: usize,
    /// About how long it will wait; infinite if that is not known.
    pub wait_s: f64,
    /// When to ask again, in whole seconds.
    pub retry_s: f64,
}

/// How a viewer has shown that it waits.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Proof {
    None,
    /// The same client asked for the same title when it was told to.
    Returned,
    Claimed,
}

#[derive(Debug)]
struct Place {
    want: Want,
    lack: Lack,
    proof: Proof,
    due_s: f64,
    /// When its disks expect to have room, if it has tried them.
    room_at_s: Option<f64>,
    /// Since when it has been refused although its disks have room to spare.
    ample_since_s: Option<f64>,
}

/// How the line for one disk has moved.
#[derive(Debug, Default, Clone, Copy)]
struct Motion {
    /// How many were admitted since the last who tried and was refused.
    streak: usize,
    /// When a viewer who had waited was last admitted, and the mean time between such.
    last_s: Option<f64>,
    pace_s: Option<f64>,
}

/// Everyone who waits for any disk of a cluster. Times are seconds since 1970.
#[derive(Debug, Default)]
pub struct Line {
    places: BTreeMap<Claim, Place>,
    motions: HashMap<DiskId, Motion>,
    /// How often each claim has admitted, and until when it would still be good.
    used: HashMap<u64, (u8, f64)>,
    returns: Odds,
}

impl Place {
    fn competes_with(&self, want: &Want) -> bool {
        self.want.disks.iter().any(|disk| want.disks.contains(disk))
    }

    /// Whether it may be the place of the very viewer who now asks for `want` without a claim.
    fn may_be_own(&self, want: &Want) -> bool {
        self.want.client == want.client
            && (self.proof == Proof::None || (self.proof == Proof::Returned && self.want.title == want.title))
    }

    /// Where there is room to spare, it can't be room that this one waits for, so lighter viewers may have it.
    fn holds_back(&self, now_s: f64, want: &Want) -> bool {
        let Some(since_s) = self.ample_since_s else { return true };
        want.bytes_per_s >= 0.9 * self.want.bytes_per_s
            && (self.lack == Lack::Memory || now_s < since_s + MISFIT_S)
    }
}

impl Line {
    /// How many are waiting.
    pub fn length(&mut self, now_s: f64) -> usize {
        self.drop_absent(now_s);
        self.places.len()
    }

    /// Takes a viewer who asks. `id` is for one who has no place yet. `room` is called only if others wait.
    pub fn enter(
        &mut self,
        now_s: f64,
        (claim, id): (Option<Claim>, u64),
        want: Want,
        room: impl FnOnce() -> Room,
    ) -> Turn {
        self.drop_absent(now_s);
        let claim = claim.filter(|claim| self.used.get(&claim.id).is_none_or(|used| used.0 < USES_MAX));
        let is_due = |place: &Place| {
            place.may_be_own(&want) && place.want.title == want.title && now_s >= place.due_s - EARLY_S
        };
        let known = claim.or_else(|| self.places.iter().find(|it| is_due(it.1)).map(|it| *it.0));
        let before = known.and_then(|known| self.places.remove(&known));
        if before.as_ref().is_some_and(|place| place.proof == Proof::None) {
            self.returns.note_trial();
            self.returns.note_success();
        }
        let mut turn = Turn {
            behind: None,
            claim: known.unwrap_or(Claim { since_ms: (now_s * 1e3) as u64, id }),
            proof: claim.map(|_| Proof::Claimed).or(known.map(|_| Proof::Returned)).unwrap_or(Proof::None),
            has_waited: known.is_some(),
            ample_since_s: before.and_then(|place| place.ample_since_s),
            want,
        };
        let is_other = |place: &&Place| turn.has_waited || !place.may_be_own(&turn.want);
        let ahead: Vec<_> = self.ahead(now_s, &turn).filter(is_other).collect();
        let Some(first) = ahead.first() else { return turn };
        // While the line moves and there is room for all, its first need not come first.
        let rates = ahead.iter().map(|place| place.want.bytes_per_s).sum::<f64>() + turn.want.bytes_per_s;
        let is_moving = ahead.len() <= self.motion(&turn.want).streak;
        if !is_moving || ahead.iter().any(|place| place.lack == Lack::Memory) || rates > room().spare {
            let network = ahead.iter().find(|place| place.lack == Lack::Network);
            turn.behind = Some(network.unwrap_or(first).lack);
        }
        turn
    }

    /// The viewer got a session.
    pub fn admit(&mut self, now_s: f64, turn: Turn) {
        if turn.proof == Proof::Claimed {
            self.used.retain(|_, used| now_s < used.1);
            let uses = self.used.get(&turn.claim.id).map_or(0, |used| used.0);
            self.used.insert(turn.claim.id, (uses + 1, now_s + CLAIM_S));
        }
        if !turn.has_waited {
            // It may have come back sooner than it was told to.
            let is_own = |place: &Place| place.may_be_own(&turn.want) && place.want.title == turn.want.title;
            let own = self.places.iter().find(|it| is_own(it.1)).map(|it| *it.0);
            own.inspect(|own| _ = self.places.remove(own));
        }
        for disk in turn.want.disks.iter().filter(|_| turn.behind.is_none()) {
            let Some(motion) = self.motions.get_mut(disk) else { continue };
            motion.streak += 1;
            if let Some(last_s) = motion.last_s.replace(now_s) {
                let interval_s = now_s - last_s;
                motion.pace_s =
                    Some(motion.pace_s.map_or(interval_s, |it| it + PACE_WEIGHT * (interval_s - it)));
            }
        }
    }

    /// The viewer must wait. If it has tried the disks, they expect room in `room_in_s`, which may be infinite.
    pub fn refuse(&mut self, now_s: f64, turn: Turn, lack: Lack, room_in_s: f64, room: Room) -> Advice {
        let has_tried = turn.behind.is_none();
        let is_ample = room.spare >= (2.0 * turn.want.bytes_per_s).min(room.capacity / 2.0);
        let room_at_s = has_tried.then_some(now_s + room_in_s);
        let ahead: Vec<_> = self.ahead(now_s, &turn).collect();
        let first_at_s =
            ahead.iter().find_map(|place| place.room_at_s).or(room_at_s).unwrap_or(f64::INFINITY);
        let (count, pace_s) = (ahead.len(), self.motion(&turn.want).pace_s);
        let first_s = Some((first_at_s - now_s).max(1.0)).filter(|it| it.is_finite()).or(pace_s);
        let wait_s =
            first_s.map_or(f64::INFINITY, |first_s| first_s + count as f64 * pace_s.unwrap_or(first_s));
        let polling_s = (RETRY_S_FIRST + RETRY_S_PER_PLACE * count as f64).min(RETRY_S_MAX);
        // Whoever is late for its turn holds up all behind it, and room may come sooner than expected.
        let retry_s = if count == 0 { wait_s.ceil() } else { wait_s / 2.0 }.min(polling_s).floor().max(1.0);

        for &disk in &turn.want.disks {
            let motion = self.motions.entry(disk).or_default();
            motion.streak = if has_tried && turn.ample_since_s.is_none() { 0 } else { motion.streak };
        }
        if self.places.len() < PLACES_MAX {
            let ample_since_s = (has_tried && is_ample).then(|| turn.ample_since_s.unwrap_or(now_s));
            let Turn { want, proof, .. } = turn;
            self.places.insert(
                turn.claim,
                Place { want, lack, proof, due_s: now_s + retry_s, room_at_s, ample_since_s },
            );
        }
        Advice { claim: turn.claim, place: count + 1, wait_s, retry_s }
    }

    fn ahead<'a>(&'a self, now_s: f64, turn: &'a Turn) -> impl Iterator<Item = &'a Place> {
        let most_return = self.returns.chance() >= RETURN_CHANCE_MIN;
        self.places.range(..turn.claim).map(|it| it.1).filter(move |place| {
            (most_return || place.proof != Proof::None)
                && place.competes_with(&turn.want)
                && place.holds_back(now_s, &turn.want)
        })
    }

    fn motion(&self, want: &Want) -> Motion {
        want.disks.iter().find_map(|disk| self.motions.get(disk)).copied().unwrap_or_default()
    }

    fn drop_absent(&mut self, now_s: f64) {
        let returns = &mut self.returns;
        self.places.retain(|_, place| {
            let is_expected =
                now_s <= place.due_s + if place.proof == Proof::Claimed { CLAIMED_LATE_S } else { LATE_S };
            if !is_expected && place.proof == Proof::None {
                returns.note_trial();
            }
            is_expected
        });
        if self.places.is_empty() {
            self.motions.retain(|_, motion| motion.last_s.is_some_and(|last_s| now_s < last_s + RETRY_S_MAX));
        }
    }
}

#[cfg(test)]
mod tests;
