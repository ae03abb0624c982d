//! A prefetch's striped tracks: keeping their disks in step with the reader, and rebuilding lost units.

use std::collections::HashMap;

use ropewalk_api::{Problem, ServiceClass};

use super::{Place, Prefetch};
use crate::memory::pool::Pieces;
use crate::prefetch::disk_part::{DiskPart, DiskStream};
use crate::prefetch::local::displaced;
use crate::prefetch::playhead::Playhead;
use crate::prefetch::rebuilding::{DegradedStripe, Held, Need};
use crate::replica::reader::ReplicaReader;

/// A viewer starts once the disks that it needs this soon hold its read-ahead. The others have time enough.
const NEEDED_SOON_S: f64 = 4.0;
/// A disk's clock waits for the reader. Until that is this far ahead, late news would make its deadlines late too.
const TOLD_AT_ONCE_S: f64 = 12.0;

impl Prefetch {
    pub fn is_degraded(&self) -> bool {
        !self.lost.is_empty()
    }

    /// Whether a new one would lack fewer shards.
    pub fn could_lack_fewer(&self, replicas: &ReplicaReader) -> bool {
        self.lost.iter().any(|&(strand, count)| {
            replicas
                .choice
                .stripes(strand, &[])
                .is_ok_and(|it| it.is_none_or(|stripes| stripes.lost_count() < count))
        })
    }

    /// How many shards it lacks.
    pub fn lost_count(&self) -> usize {
        self.lost.iter().map(|lost| lost.1).sum()
    }

    /// Reads ahead for a viewer who gets all that comes before `gets` from the prefetch that it leaves.
    ///
    /// All viewers of a failed disk's stripes move at once, so the disks must know who can wait longest.
    pub fn expect_after_move(&self, gets: Vec<usize>) {
        if let Some(Playhead::Seen { position_s, lead_s, speed, .. }) = &mut self.place.lock().playhead
            && !self.striped.is_empty()
        {
            *lead_s = lead_s.max((self.due_s(&gets) - *position_s) / *speed);
        }
        self.expect(gets);
    }

    /// When the next block of any striped track is due, for a reader before `gets`.
    pub(super) fn reader_s(&self, gets: &[usize]) -> f64 {
        let end_s = self.striped.iter().map(|&track| self.tracks[track].end_s).fold(0.0, f64::max);
        self.striped.iter().map(|&track| self.tracks[track].due_s(gets[track])).fold(end_s, f64::min)
    }

    /// The degraded stripe that has `block`, with its place among those of `track`.
    pub(super) fn degraded_at(&self, track: usize, block: usize) -> Option<(usize, &DegradedStripe)> {
        let place = self.degraded[track].partition_point(|stripe| stripe.end() <= block);
        self.degraded[track].get(place).filter(|stripe| stripe.first <= block).map(|stripe| (place, stripe))
    }

    /// What a turn from `gets` starts with, where the one before had `held`. It corrects each part's `own` gets.
    pub(super) fn enter_stripes(
        &self,
        mut held: HashMap<usize, Held>,
        gets: &[usize],
        own: &mut [Vec<usize>],
    ) -> HashMap<usize, Held> {
        let enter = |&track: &usize| {
            let (place, stripe) = self.degraded_at(track, gets[track])?;
            let kept = held.remove(&track).filter(|it| it.stripe == place && it.serves(stripe, gets[track]));
            let held = kept.unwrap_or_else(|| Held::new(place, stripe, gets[track]));
            held.gets(stripe).for_each(|(source, get)| own[source.part][source.lane] = get);
            Some((track, held))
        };
        self.striped.iter().filter_map(enter).collect()
    }

    /// Tells every disk of the striped tracks that the reader has taken a block of `track`.
    pub(super) fn follow(&self, place: &mut Place, track: usize) {
        let (at_s, is_guaranteed) =
            (self.reader_s(&place.gets), self.terms.class == ServiceClass::Guaranteed);
        let is_urgent = is_guaranteed || at_s < place.begins_s + TOLD_AT_ONCE_S;
        for part in self.parts.iter().filter(|part| part.is_striped) {
            match &part.stream {
                DiskStream::Local(local) => local.follow(place.turn, at_s),
                DiskStream::Remote(remote) => remote.follow(at_s, is_urgent),
            }
        }
        if self.degraded_at(track, place.gets[track] - 1).is_none() {
            place.held.remove(&track);
        }
    }

    /// Before the first block after a seek, waits for the read-ahead. A guarantee needs that of every disk.
    pub(super) async fn await_start(&self, turn: u64) -> Result<(), Problem> {
        if !self.place.lock().is_starting {
            return Ok(());
        }
        let (gets, is_guaranteed) = (self.gets(), self.terms.class == ServiceClass::Guaranteed);
        let is_soon = |part: &DiskPart| {
            part.portions.iter().any(|portion| {
                let next = portion.block(portion.count_before(gets[portion.track]).0);
                next.is_some_and(|block| {
                    self.tracks[portion.track].due_s(block) < self.reader_s(&gets) + NEEDED_SOON_S
                })
            })
        };
        for (number, part) in self.parts.iter().enumerate() {
            if part.is_striped && (is_guaranteed || is_soon(part)) {
                self.in_turn(turn, |place| place.awaited = Some(number))?;
                match &part.stream {
                    DiskStream::Local(local) => local.released().await?,
                    DiskStream::Remote(remote) => remote.released().await?,
                }
            }
        }
        self.in_turn(turn, |place| (place.is_starting, place.awaited) = (false, None))
    }

    /// A block of a degraded stripe. Dropping the future loses nothing.
    pub(super) async fn degraded_block(
        &self,
        turn: u64,
        (track, block): (usize, usize),
        (number, stripe): (usize, &DegradedStripe),
    ) -> Result<Pieces, Problem> {
        let need = |place: &mut Place| {
            let held = place.held.remove(&track).filter(|held| held.stripe == number);
            let held = held.unwrap_or_else(|| Held::new(number, stripe, block));
            place.held.entry(track).or_insert(held).need(stripe, block)
        };
        loop {
            match self.in_turn(turn, need)?.ok_or_else(displaced)? {
                Need::Nothing(pieces) => return Ok(pieces),
                Need::Block(place, source, own, expected) => {
                    self.in_turn(turn, |it| it.awaited = Some(source.part))?;
                    let pieces = self.parts[source.part].block(turn, (source.lane, own), expected).await?;
                    self.in_turn(turn, |it| {
                        it.held.get_mut(&track).map(|held| held.add(stripe, place, pieces))
                    })?;
                }
                Need::Rebuilding(read) => {
                    let blocks = stripe.rebuilt(read).await?;
                    self.in_turn(turn, |it| it.held.get_mut(&track).map(|held| held.add_rebuilt(blocks)))?;
                }
            }
        }
    }

    fn in_turn<T>(&self, turn: u64, change: impl FnOnce(&mut Place) -> T) -> Result<T, Problem> {
        let mut place = self.place.lock();
        if place.turn == turn { Ok(change(&mut place)) } else { Err(displaced()) }
    }
}
