//! The frames around a cut: the little that an edit reads of a strand.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::strand::{BlockTable, Error, REORDER_FRAMES_MAX};
use crate::{StrandId, Ticks};

/// A question for a node that holds the strand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    /// A strand of video.
    pub strand: StrandId,
    /// A presentation time in it.
    pub at: Ticks,
}

/// The answer: the group of pictures at that time, the one before, and the start of the next.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frames {
    pub(super) strand: StrandId,
    /// The first and last time for which it holds the keyframes on both sides, if there are any.
    bounds: [Ticks; 2],
    /// When each frame is shown, in decode order.
    shown: Vec<Ticks>,
    /// Which of them are keyframes, ascending.
    keyframes: Vec<usize>,
    /// Whether the first is the strand's first.
    opens_strand: bool,
}

impl Probe {
    /// The blocks whose sample tables [`Self::answer`] needs.
    pub fn blocks(&self, table: &BlockTable) -> Range<usize> {
        let begun = table.partition_point(|block| block.start <= self.at).max(1).min(table.len());
        let Some(anchor) = table[..begun].iter().rposition(|block| !block.is_spacer()) else { return 0..0 };
        let (mut first, mut groups) = (anchor, 0);
        loop {
            groups += usize::from(table[first].opens_by(self.at));
            if groups == 2 || first == 0 || table[first - 1].is_spacer() {
                break;
            }
            first -= 1;
        }
        let (mut end, mut frames_past) = (first, 0);
        while let Some(block) = table.get(end).filter(|block| !block.is_spacer()) {
            if frames_past > REORDER_FRAMES_MAX {
                break;
            }
            if frames_past > 0 || (block.starts_with_keyframe() && !block.opens_by(self.at)) {
                frames_past += u32::from(block.sample_count);
            }
            end += 1;
        }
        first..end
    }

    /// `sample_tables` is exactly the bytes that [`BlockTable::sample_tables`] names for [`Self::blocks`].
    pub fn answer(&self, table: &BlockTable, sample_tables: &[u8]) -> Result<Frames, Error> {
        let blocks = self.blocks(table);
        let (mut shown, mut keyframes, mut rest) = (Vec::new(), Vec::new(), sample_tables);
        for number in blocks.clone() {
            let own = rest.split_off(..table.sample_tables(number..number + 1).len());
            let mut time = table[number].start;
            for sample in table.samples(number, own.unwrap_or_default())? {
                keyframes.extend((sample.keyframe && sample.size_bytes > 0).then_some(shown.len()));
                shown.push(time + Ticks(sample.composition_offset.into()));
                time = time + Ticks(sample.duration.into());
            }
        }
        let times = || keyframes.iter().map(|&number| shown[number]);
        let from = times().rfind(|&time| time <= self.at).unwrap_or(table.start_of(blocks.start));
        let last = if blocks.end == table.len() { Ticks(i64::MAX) } else { self.at };
        let to = times().find(|&time| time > self.at).unwrap_or(last);
        let bounds = [from.min(self.at), to];
        Ok(Frames { strand: self.strand, bounds, shown, keyframes, opens_strand: blocks.start == 0 })
    }
}

impl Frames {
    pub(super) fn covers(&self, at: Ticks) -> bool {
        (self.bounds[0]..=self.bounds[1]).contains(&at)
    }

    /// When its frames are shown, or only its keyframes.
    #[doc(hidden)]
    pub fn times(&self, only_keyframes: bool) -> impl Iterator<Item = Ticks> {
        let all = self.shown.iter().copied().filter(move |_| !only_keyframes);
        all.chain(self.keyframes.iter().map(|&number| self.shown[number]))
    }

    /// Whether showing `time` needs frames of another strand, as in a recording that was sealed between
    /// keyframes.
    pub(super) fn continues(&self, time: Ticks) -> bool {
        self.times(true).all(|keyframe| keyframe > time)
    }

    /// Whether the keyframe at `time` may belong to an open group of pictures. One that has no leading
    /// frames of its own is judged by its neighbours.
    pub(super) fn may_be_open(&self, time: Ticks) -> bool {
        let leads = |number: usize| self.shown.get(number + 1).is_some_and(|&next| next < self.shown[number]);
        if self.opens_strand && self.shown.first() == Some(&time) {
            return leads(0);
        }
        self.keyframes.iter().any(|&number| leads(number))
    }

    /// `None` if the frames before `end` need no later one. Otherwise the last time before it at which
    /// that holds.
    pub(super) fn clean_end_before(&self, end: Ticks) -> Option<Ticks> {
        let mut earliest_left = vec![Ticks(i64::MAX); self.shown.len() + 1];
        for (number, &time) in self.shown.iter().enumerate().rev() {
            earliest_left[number] = earliest_left[number + 1].min(time);
        }
        let (mut latest, mut clean) = (Ticks(i64::MIN), earliest_left[0]);
        for (&time, &next) in self.shown.iter().zip(&earliest_left[1..]) {
            latest = latest.max(time);
            if latest < end && latest <= next {
                clean = next;
            }
        }
        (clean < end).then_some(clean)
    }
}
