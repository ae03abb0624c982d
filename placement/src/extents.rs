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
    /// The sum of the square roots of those distances, which is what seek times go by.
    pub jump_roots: u64,
}

/// A file's extents in order. Each reaches to the next, and the last to the file's end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extents {
    list: Vec<Extent>,
    /// For each, the [`Span::jump_roots`] from the file's start.
    jump_roots: Vec<u64>,
}

impl Extents {
    /// A file in one piece.
    pub fn contiguous(position_bytes: u64) -> Self {
        Self { list: vec![Extent { offset_bytes: 0, position_bytes }], jump_roots: vec![0] }
    }

    /// From a file system's list, whose neighbours are joined where they touch. `None` if it is empty.
    pub fn new(list: impl IntoIterator<Item = Extent>) -> Option<Self> {
        let mut extents: Vec<_> = list.into_iter().collect();
        let shift = |extent: &Extent| extent.position_bytes.wrapping_sub(extent.offset_bytes);
        extents.dedup_by_key(|extent| shift(extent));
        extents.first_mut()?.offset_bytes = 0;
        let mut jump_roots = vec![0];
        for (number, pair) in extents.windows(2).enumerate() {
            let distance = shift(&pair[1]).wrapping_sub(shift(&pair[0])).cast_signed().unsigned_abs();
            jump_roots.push(jump_roots[number] + distance.isqrt());
        }
        Some(Self { list: extents, jump_roots })
    }

    /// Ranges of several files, as if they made up one.
    pub fn joined<'a>(parts: impl IntoIterator<Item = (&'a Self, Range<u64>)>) -> Self {
        let (mut list, mut before) = (Vec::new(), 0);
        for (file, range) in parts.into_iter().filter(|part| !part.1.is_empty()) {
            for extent in &file.list[file.holding(range.start)..=file.holding(range.end - 1)] {
                let start = extent.offset_bytes.max(range.start);
                list.push(Extent {
                    offset_bytes: before + start - range.start,
                    position_bytes: extent.position_bytes + start - extent.offset_bytes,
                });
            }
            before += range.end - range.start;
        }
        Self::new(list).unwrap_or_else(|| Self::contiguous(0))
    }

    /// How many pieces the file is in.
    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// Where `range` of the file lies.
    pub fn span(&self, range: Range<u64>) -> Span {
        let first = self.holding(range.start);
        let last = self.holding(range.end.saturating_sub(1).max(range.start));
        let at = |number: usize, offset: u64| {
            self.list[number].position_bytes + (offset - self.list[number].offset_bytes)
        };
        Span {
            start: at(first, range.start),
            end: at(last, range.end),
            jumps: (last - first) as u32,
            jump_roots: self.jump_roots[last] - self.jump_roots[first],
        }
    }

    fn holding(&self, offset: u64) -> usize {
        self.list.partition_point(|extent| extent.offset_bytes <= offset) - 1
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
        assert_eq!(extents.span(50..200), Span { start: 1050, end: 1200, jumps: 0, jump_roots: 0 });
        assert_eq!(extents.span(150..230), Span { start: 1150, end: 80, jumps: 1, jump_roots: 33 });
        let joined = Extents::joined([(&extents, 190..210), (&Extents::contiguous(0), 160..170)]);
        assert_eq!(joined.span(0..30), Span { start: 1190, end: 170, jumps: 2, jump_roots: 33 + 10 });
    }
}
