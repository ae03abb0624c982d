//! Where a file's bytes lie on its disk.

use std::ops::Range;

/// A contiguous part of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    /// Where it starts in the file.
    pub offset_bytes: u64,
    /// Where it starts on the disk.
    pub position_bytes: u64,
}

/// Where an operation starts and ends on the disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Span {
    /// Its first byte.
    pub start: u64,
    /// Just past its last byte.
    pub end: u64,
    /// How often it moves from one extent to the next.
    pub jumps: u32,
}

/// A file's extents in order. Each reaches to the next, and the last to the file's end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extents(Vec<Extent>);

impl Extents {
    /// A file in one piece.
    pub fn contiguous(position_bytes: u64) -> Self {
        Self(vec![Extent { offset_bytes: 0, position_bytes }])
    }

    /// From a file system's list, whose neighbours are joined where they touch. `None` if it is empty.
    pub fn new(list: impl IntoIterator<Item = Extent>) -> Option<Self> {
        let mut extents: Vec<_> = list.into_iter().collect();
        let shift = |extent: &Extent| extent.position_bytes.wrapping_sub(extent.offset_bytes);
        extents.dedup_by_key(|extent| shift(extent));
        extents.first_mut()?.offset_bytes = 0;
        Some(Self(extents))
    }

    /// How many pieces the file is in.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Where `range` of the file lies.
    pub fn span(&self, range: Range<u64>) -> Span {
        let holding = |offset| self.0.partition_point(|extent| extent.offset_bytes <= offset) - 1;
        let (first, last) = (holding(range.start), holding(range.end.saturating_sub(1).max(range.start)));
        let at = |number: usize, offset: u64| {
            self.0[number].position_bytes + (offset - self.0[number].offset_bytes)
        };
        Span { start: at(first, range.start), end: at(last, range.end), jumps: (last - first) as u32 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn touching_extents_are_one_and_a_span_counts_its_jumps() {
        let list = [(0, 1000), (100, 1100), (200, 50)];
        let extents =
            Extents::new(list.map(|(offset_bytes, position_bytes)| Extent { offset_bytes, position_bytes }))
                .unwrap();
        assert_eq!(extents.count(), 2);
        assert_eq!(extents.span(50..200), Span { start: 1050, end: 1200, jumps: 0 });
        assert_eq!(extents.span(150..230), Span { start: 1150, end: 80, jumps: 1 });
    }
}
