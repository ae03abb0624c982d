//! What is sent for a block.

use std::ops::Range;

use super::samples::Used;
use super::{Lane, Run};
use crate::Error;

/// Part of what is sent for a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Slice {
    /// These bytes of the stored block.
    Stored(Range<usize>),
    /// Parameter sets, silence, or zeros in place of what was cut out.
    Generated(Vec<u8>),
}

impl Lane {
    /// Whether block `number` is sent just as it is stored, so that there is no need to render it.
    pub fn is_verbatim(&self, number: usize) -> bool {
        let (run, stored) = self.locate(number);
        self.is_whole
            || (run.is_inner(stored)
                && self.served_bytes(number) == u64::from(run.strand.blocks[stored].size_bytes))
    }

    /// The blocks whose sample tables [`Self::render`] needs, numbered within the strand of block `number`:
    /// none if it is verbatim, and otherwise itself and some neighbours in its run.
    pub fn tables_for(&self, number: usize) -> Range<usize> {
        let (run, stored) = self.locate(number);
        if self.is_verbatim(number) { stored..stored } else { run.context(stored..stored + 1) }
    }

    /// The [`Self::served_bytes`] of block `number`.
    ///
    /// `sample_tables` is exactly the bytes that `BlockTable::sample_tables` names for [`Self::tables_for`].
    /// `byte_at` gives a byte of the stored block, of which only a few NAL unit headers are looked at.
    pub fn render(
        &self,
        number: usize,
        sample_tables: &[u8],
        byte_at: &dyn Fn(usize) -> u8,
    ) -> Result<Vec<Slice>, Error> {
        let (run, stored) = self.locate(number);
        let (block, mut out) = (&run.strand.blocks[stored], Slices::default());
        if self.is_verbatim(number) {
            out.stored(0..block.size_bytes as usize);
            return Ok(out.slices);
        }
        out.generated(&run.silent_packet().repeat(self.gap_packets(run, stored)));
        let reader = self.reader(run, self.tables_for(number), sample_tables)?;
        for Used { row, stored: own, is_entry } in reader.used(stored)? {
            out.pad_to(row.offset - self.bytes_before(number)).ok_or_else(|| overfull(run, stored))?;
            let mut at = own.start;
            if block.is_silent() {
                out.generated(run.silent_packet());
            } else if let Some(framing) = run.framing(block).filter(|_| row.keyframe) {
                let byte_at = |offset| byte_at(own.start + offset);
                at += framing.parameter_sets_offset(own.len(), &byte_at);
                out.stored(own.start..at);
                out.generated(self.parameter_sets(run, block));
                for (offset, byte) in
                    if is_entry { framing.splice_marks(own.len(), &byte_at) } else { vec![] }
                {
                    out.stored(at..own.start + offset);
                    out.generated(&[byte]);
                    at = own.start + offset + 1;
                }
            }
            out.stored(at..own.end);
        }
        out.pad_to(self.served_bytes(number)).ok_or_else(|| overfull(run, stored))?;
        Ok(out.slices)
    }
}

fn overfull(run: &Run, block: usize) -> Error {
    let id = run.strand.description.id;
    Error::BadStrand(format!("block {block} of strand {id} holds more than its table says"))
}

/// Slices with neighbours merged, none of them empty.
#[derive(Default)]
struct Slices {
    slices: Vec<Slice>,
    size_bytes: usize,
}

impl Slices {
    fn stored(&mut self, range: Range<usize>) {
        self.size_bytes += range.len();
        match self.slices.last_mut() {
            _ if range.is_empty() => {}
            Some(Slice::Stored(last)) if last.end == range.start => last.end = range.end,
            _ => self.slices.push(Slice::Stored(range)),
        }
    }

    fn generated(&mut self, bytes: &[u8]) {
        self.size_bytes += bytes.len();
        match self.slices.last_mut() {
            _ if bytes.is_empty() => {}
            Some(Slice::Generated(last)) => last.extend(bytes),
            _ => self.slices.push(Slice::Generated(bytes.to_vec())),
        }
    }

    /// `None` if it is longer already.
    fn pad_to(&mut self, size_bytes: u64) -> Option<()> {
        self.generated(&vec![0; (size_bytes as usize).checked_sub(self.size_bytes)?]);
        Some(())
    }
}
