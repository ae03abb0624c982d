//! Playing through a stripe that has lost units.
//!
//! The units before a lost one are kept as they are played. When the lost one is due, the rest are taken early,
//! with parity, and kept until they have been played too. So no block is read twice.

use std::collections::BTreeMap;
use std::sync::Arc;

use ropewalk_api::Problem;
use ropewalk_rope::strand::StrandIndex;
use ropewalk_rope::stripe::{Geometry, Rebuild};

use crate::memory::pool::Pieces;
use crate::replica::striped::rebuild;

/// The part of a track that lies in one such stripe.
pub(super) struct DegradedStripe {
    /// The track's number for its first block.
    pub first: usize,
    pub geometry: Arc<Geometry>,
    pub strand: Arc<StrandIndex>,
    pub rebuild: Rebuild,
    /// For each of the rebuild's sources that has any blocks.
    pub sources: Vec<Option<Source>>,
}

/// Where a unit is read: in a lane of a prefetch's part, from block `first` of that.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub part: usize,
    pub lane: usize,
    pub first: usize,
}

/// What a reader has of the stripe that it is in.
pub(super) struct Held {
    /// The stripe's place among those of its track.
    pub stripe: usize,
    /// For each source, how many of its blocks are taken or passed over.
    taken: Vec<usize>,
    /// Until the lost units are rebuilt, all that was taken of each source.
    read: Option<Vec<Pieces>>,
    /// By the strand's numbers.
    blocks: BTreeMap<usize, Pieces>,
}

/// What a reader must do next for a block.
pub(super) enum Need {
    Nothing(Pieces),
    /// The next block of a source, with its number in its lane, its size and its checksum.
    Block(usize, Source, usize, (u64, Option<u32>)),
    Rebuilding(Vec<Pieces>),
}

impl DegradedStripe {
    pub fn end(&self) -> usize {
        self.first + self.rebuild.blocks.len()
    }

    /// The strand's number for a block of the track.
    fn number(&self, block: usize) -> usize {
        self.rebuild.blocks.start + block - self.first
    }

    /// The blocks that are lost.
    pub async fn rebuilt(&self, read: Vec<Pieces>) -> Result<Vec<(usize, Pieces)>, Problem> {
        let units = rebuild((self.geometry.clone(), self.strand.clone()), self.rebuild.clone(), read).await?;
        let mut blocks = Vec::new();
        for (unit, mut bytes) in self.rebuild.lost.iter().zip(units) {
            let size_bytes = |number: usize| self.strand.blocks[number].size_bytes as usize;
            blocks.extend(unit.blocks.clone().map(|it| (it, bytes.split_to(size_bytes(it)).into())));
        }
        Ok(blocks)
    }
}

impl Held {
    /// For a reader who comes to `block` of stripe number `place` with nothing.
    pub fn new(place: usize, stripe: &DegradedStripe, block: usize) -> Self {
        let (Rebuild { lost, sources, .. }, number) = (&stripe.rebuild, stripe.number(block));
        let is_past = lost.iter().all(|unit| unit.blocks.end <= number);
        let passed = sources.iter().map(|unit| match is_past {
            false => 0,
            true if unit.blocks.end <= number || unit.blocks.is_empty() => unit.shard_blocks.len(),
            true => number.saturating_sub(unit.blocks.start),
        });
        let read = (!is_past).then(|| vec![Pieces::default(); sources.len()]);
        Self { stripe: place, taken: passed.collect(), read, blocks: BTreeMap::new() }
    }

    /// Whether it has `block`, or can still get it.
    pub fn serves(&self, stripe: &DegradedStripe, block: usize) -> bool {
        let number = stripe.number(block);
        let mut sources = stripe.rebuild.sources.iter().zip(&self.taken);
        self.read.is_some()
            || self.blocks.contains_key(&number)
            || sources
                .any(|(unit, &taken)| unit.blocks.contains(&number) && unit.blocks.start + taken == number)
    }

    /// Each source with the block of its lane that is taken next.
    pub fn gets<'a>(&'a self, stripe: &'a DegradedStripe) -> impl Iterator<Item = (Source, usize)> + 'a {
        stripe
            .sources
            .iter()
            .zip(&self.taken)
            .filter_map(|(source, taken)| source.map(|it| (it, it.first + taken)))
    }

    /// `None` if it does not serve `block`.
    pub fn need(&mut self, stripe: &DegradedStripe, block: usize) -> Option<Need> {
        let (Rebuild { lost, sources, .. }, number) = (&stripe.rebuild, stripe.number(block));
        if let Some(pieces) = self.blocks.get(&number).cloned() {
            // A range request may ask for the block before again.
            self.blocks =
                self.blocks.split_off(&if self.read.is_some() { 0 } else { number.saturating_sub(1) });
            return Some(Need::Nothing(pieces));
        }
        let is_lost = lost.iter().any(|unit| unit.blocks.contains(&number));
        let is_needed = |&place: &usize| {
            self.taken[place] < sources[place].shard_blocks.len()
                && (is_lost || sources[place].blocks.contains(&number))
        };
        let Some(place) = (0..sources.len()).find(is_needed) else {
            return self.read.clone().filter(|_| is_lost).map(Need::Rebuilding);
        };
        let (unit, source, taken) = (&sources[place], stripe.sources[place]?, self.taken[place]);
        let checksum = unit.blocks.clone().nth(taken).map(|number| stripe.strand.blocks[number].checksum);
        Some(Need::Block(
            place,
            source,
            source.first + taken,
            (stripe.geometry.sizes(unit).nth(taken)?, checksum),
        ))
    }

    /// Keeps the next block of source number `place`.
    pub fn add(&mut self, stripe: &DegradedStripe, place: usize, pieces: Pieces) {
        let number = stripe.rebuild.sources[place].blocks.clone().nth(self.taken[place]);
        self.blocks.extend(number.map(|number| (number, pieces.clone())));
        self.read.iter_mut().for_each(|read| read[place].append(pieces.clone()));
        self.taken[place] += 1;
    }

    pub fn add_rebuilt(&mut self, blocks: Vec<(usize, Pieces)>) {
        self.blocks.extend(blocks);
        self.read = None;
    }
}
