//! The NAL units of H.264 and HEVC (ISO/IEC 14496-15), as far as joining two clips needs them.

use super::sequence::{Sequence, read_avc, read_hevc};
use crate::boxes::{Fields, find};

/// A box header and the fields of a visual sample entry.
const FIXED_BYTES: usize = 8 + 78;

/// HEVC's clean random access picture, and the same after a splice (ITU-T H.265, table 7-1).
const CLEAN_RANDOM_ACCESS: u8 = 21;
const BROKEN_LINK_ACCESS: u8 = 16;

/// How the samples under one sample entry are made up.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Framing {
    is_hevc: bool,
    /// The size of the length before each unit.
    pub length_bytes: usize,
    /// The entry's parameter sets, as a sample would hold them.
    pub parameter_sets: Vec<u8>,
}

impl Framing {
    /// From a whole sample entry; `None` for other codecs.
    pub fn of(entry: &[u8]) -> Option<Self> {
        let boxes = entry.get(FIXED_BYTES..)?;
        let hevc = find(boxes, b"hvcC");
        let mut record = hevc.or_else(|| find(boxes, b"avcC"))?;
        record.take(if hevc.is_some() { 21 } else { 4 }).ok()?;
        let length_bytes = usize::from(record.u8().ok()? & 3) + 1;
        let mut this = Self { is_hevc: hevc.is_some(), length_bytes, parameter_sets: Vec::new() };
        // A record that is cut short leaves the sets to the samples, as `avc3` may.
        this.read_sets(record);
        Some(this)
    }

    fn read_sets(&mut self, mut record: Fields) -> Option<()> {
        let list_count = if self.is_hevc { record.u8().ok()? } else { 2 };
        for list in 0..list_count {
            let (is_wanted, count) = if self.is_hevc {
                // Video, sequence and picture parameter sets; the rest is the encoder's notes.
                (matches!(record.u8().ok()? & 0x3f, 32..=34), record.u16().ok()?)
            } else {
                (true, (record.u8().ok()? & if list == 0 { 0x1f } else { 0xff }).into())
            };
            for _ in 0..count {
                let size_bytes = record.u16().ok()?;
                let unit = record.take(size_bytes.into()).ok()?;
                if is_wanted {
                    self.parameter_sets.extend(&u32::from(size_bytes).to_be_bytes()[4 - self.length_bytes..]);
                    self.parameter_sets.extend(unit);
                }
            }
        }
        Some(())
    }

    /// Where parameter sets go in a sample of `size_bytes`: after its access unit delimiter, if it has one.
    pub fn parameter_sets_offset(&self, size_bytes: usize, byte_at: &dyn Fn(usize) -> u8) -> usize {
        let delimiter = if self.is_hevc { 35 } else { 9 };
        let first = self.units(size_bytes, byte_at).next();
        first.filter(|&(header, _)| self.kind(byte_at(header)) == delimiter).map_or(0, |(_, end)| end)
    }

    /// The bytes to change, and to what, so that a decoder expects nothing of the pictures before a keyframe.
    pub fn splice_marks(&self, size_bytes: usize, byte_at: &dyn Fn(usize) -> u8) -> Vec<(usize, u8)> {
        let headers = self.units(size_bytes, byte_at).map(|(header, _)| (header, byte_at(header)));
        headers
            .filter(|&(_, byte)| self.is_hevc && self.kind(byte) == CLEAN_RANDOM_ACCESS)
            .map(|(header, byte)| (header, byte & 0x81 | BROKEN_LINK_ACCESS << 1))
            .collect()
    }

    /// The sequence parameter set among the whole units that `sample` opens with.
    pub fn sequence(&self, sample: &[u8]) -> Option<Sequence> {
        let byte_at = |at: usize| sample[at];
        let is_wanted =
            |&(start, _): &(usize, usize)| self.kind(sample[start]) == if self.is_hevc { 33 } else { 7 };
        let (start, end) = self.units(sample.len(), &byte_at).find(is_wanted)?;
        if self.is_hevc { read_hevc(&sample[start..end]) } else { read_avc(&sample[start..end]) }
    }

    fn kind(&self, header: u8) -> u8 {
        if self.is_hevc { header >> 1 & 0x3f } else { header & 0x1f }
    }

    /// The start and end of each whole unit, without its length.
    fn units(
        &self,
        size_bytes: usize,
        byte_at: &dyn Fn(usize) -> u8,
    ) -> impl Iterator<Item = (usize, usize)> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let header = Some(at + self.length_bytes).filter(|&header| header < size_bytes)?;
            let length = (at..header).fold(0, |length, offset| length << 8 | usize::from(byte_at(offset)));
            at = header + length;
            (length > 0 && at <= size_bytes).then_some((header, at))
        })
    }
}
