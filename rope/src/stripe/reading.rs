//! What is read from which shard, also when some are lost.

use std::ops::Range;

use super::code::CHUNK_BYTES;
use super::{Error, Geometry, Unit};
use crate::strand::BlockTable;

/// How some blocks that follow one another are got.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    /// From one shard.
    Direct(Unit),
    /// From several, because some of them are lost.
    Rebuild(Rebuild),
}

/// The blocks that are wanted of one stripe. A unit that is wanted for its own sake is read once, and serves
/// to rebuild the lost ones too.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rebuild {
    /// All that are wanted.
    pub blocks: Range<usize>,
    /// Those of them that can't be read, in order. There is at least one.
    pub lost: Vec<Unit>,
    /// What to read, in order: a part each of as many units as the code has data. It may have no blocks.
    pub sources: Vec<Unit>,
}

impl Step {
    /// The strand's blocks that it gives.
    pub fn blocks(&self) -> Range<usize> {
        match self {
            Self::Direct(Unit { blocks, .. }) | Self::Rebuild(Rebuild { blocks, .. }) => blocks.clone(),
        }
    }

    /// What it reads.
    pub fn units(&self) -> &[Unit] {
        match self {
            Self::Direct(unit) => std::slice::from_ref(unit),
            Self::Rebuild(rebuild) => &rebuild.sources,
        }
    }

    /// For each block that it reads of `unit`: the strand's block at which a viewer needs that.
    pub fn needed_at(&self, unit: &Unit) -> impl Iterator<Item = usize> + use<> {
        let last = if let Self::Rebuild(rebuild) = self { rebuild.lost[0].blocks.start } else { usize::MAX };
        let (first, own) =
            (self.blocks().start, unit.blocks.start..unit.blocks.start + unit.shard_blocks.len());
        own.map(move |block| block.clamp(first, last))
    }
}

fn whole_chunks(bytes: &Range<u64>) -> Range<u64> {
    bytes.start - bytes.start % CHUNK_BYTES as u64..bytes.end.next_multiple_of(CHUNK_BYTES as u64)
}

fn hull(one: Range<usize>, other: Range<usize>) -> Range<usize> {
    match (one.is_empty(), other.is_empty()) {
        (_, true) => one,
        (true, _) => other,
        _ => one.start.min(other.start)..one.end.max(other.end),
    }
}

impl Geometry {
    /// The steps that give `blocks` without the slots that are lost. The others' parity is used in turn.
    pub fn steps(&self, blocks: Range<usize>, is_lost: impl Fn(usize) -> bool) -> Result<Vec<Step>, Error> {
        let (data, mut steps, mut uses) = (self.code().data(), Vec::new(), vec![0; self.code().slots()]);
        let stripes = self.stripes().enumerate().skip(self.stripe_of(blocks.start));
        for (number, stripe) in stripes.take_while(|(_, stripe)| stripe[0].blocks.start < blocks.end) {
            let wanted = |Unit { blocks: own, .. }: &Unit| {
                let within = |block: usize| block.clamp(own.start, own.end) - own.start;
                within(blocks.start)..within(blocks.end)
            };
            let parts = stripe.iter().filter(|it| !wanted(it).is_empty()).map(|it| self.part(it, wanted(it)));
            let lost: Vec<_> = parts.clone().filter(|unit| is_lost(unit.slot)).collect();
            if lost.is_empty() {
                steps.extend(parts.map(Step::Direct));
                continue;
            }
            let mut others: Vec<_> = stripe.iter().filter(|unit| !is_lost(unit.slot)).collect();
            if others.len() < data {
                return Err(Error::TooFew { stripe: number, found: others.len(), needed: data });
            }
            others.sort_by_key(|unit| (unit.position >= data).then(|| uses[unit.slot]));
            let source = |unit: &Unit| {
                uses[unit.slot] += usize::from(unit.position >= data);
                let needed = lost.iter().map(|lost| self.covering(unit, &whole_chunks(&lost.bytes)));
                self.part(unit, needed.fold(wanted(unit), hull))
            };
            let (sources, own) =
                (others.into_iter().take(data).map(source).collect(), Self::blocks_of(stripe));
            let blocks = blocks.start.max(own.start)..blocks.end.min(own.end);
            steps.push(Step::Rebuild(Rebuild { blocks, lost, sources }));
        }
        Ok(steps)
    }

    /// The blocks of one of the lost units of `rebuild`, end to end and checked against `table`. `read` is the
    /// bytes of each source, in pieces.
    pub fn rebuild(
        &self,
        (rebuild, lost): (&Rebuild, &Unit),
        read: &[Vec<&[u8]>],
        table: &BlockTable,
    ) -> Result<Vec<u8>, Error> {
        let window = whole_chunks(&lost.bytes);
        let from_window = |(source, pieces): (&Unit, &Vec<_>)| {
            let mut skipped = window.start.saturating_sub(source.bytes.start) as usize;
            let rest = pieces.iter().map(|piece: &&[u8]| {
                let count = skipped.min(piece.len());
                skipped -= count;
                &piece[count..]
            });
            (source.position, rest.collect())
        };
        let units: Vec<_> = rebuild.sources.iter().zip(read).map(from_window).collect();
        let mut bytes = self.code().decode(&units, lost.position, (lost.bytes.end - window.start) as usize);
        bytes.drain(..(lost.bytes.start - window.start) as usize);
        let mut rest = &bytes[..];
        for number in lost.blocks.clone() {
            let block = rest.split_off(..table[number].size_bytes as usize).ok_or(Error::Wrong(number))?;
            if !block.is_empty() && crc32c::crc32c(block) != table[number].checksum {
                return Err(Error::Wrong(number));
            }
        }
        Ok(bytes)
    }

    /// One block, from whichever shards give it. `read` gives a part of a unit, if that passes its checksums.
    pub fn read_block(
        &self,
        (table, number): (&BlockTable, usize),
        mut read: impl FnMut(&Unit) -> Option<Vec<u8>>,
    ) -> Result<Vec<u8>, Error> {
        let mut lost = Vec::new();
        loop {
            let step = self.steps(number..number + 1, |slot| lost.contains(&slot))?.pop();
            let step = step.ok_or(Error::Wrong(number))?;
            let found = step.units().iter().map(|unit| read(unit).ok_or(unit.slot));
            match (found.collect::<Result<Vec<_>, _>>(), &step) {
                (Err(slot), _) => lost.push(slot),
                (Ok(found), Step::Direct(_)) => return Ok(found.concat()),
                (Ok(found), Step::Rebuild(rebuild)) => {
                    let found: Vec<_> = found.iter().map(|bytes| vec![&bytes[..]]).collect();
                    return self.rebuild((rebuild, &rebuild.lost[0]), &found, table);
                }
            }
        }
    }
}
