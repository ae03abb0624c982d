//! Which blocks a piece of an edited rope needs.

use std::ops::Range;

use super::{Block, StrandIndex};
use crate::{Medium, RopeTime, Ticks};

/// Sound that a decoder needs ahead of a start. Opus asks for the most: 80 ms (RFC 7845, 4.6).
pub const PRE_ROLL: RopeTime = RopeTime(RopeTime::SECOND.0 * 80 / 1000);

/// The most frames that H.264 and HEVC may hold back for reordering.
pub const REORDER_FRAMES_MAX: u32 = 16;

/// A cut this near to a frame counts as on it: files and renditions round one moment differently.
pub const SEAM_TOLERANCE: RopeTime = RopeTime(RopeTime::SECOND.0 / 1000);

impl StrandIndex {
    /// The blocks that must be decoded to show the presentation times `shown`: at least one, unless the
    /// strand is empty.
    ///
    /// The answer for part of `shown` lies within this one and depends on no other block, so a copy of
    /// these blocks plays as the strand does.
    pub fn blocks_showing(&self, shown: Range<Ticks>) -> Range<usize> {
        let (blocks, format) = (&self.blocks, &self.description.format);
        let ticks = |time: RopeTime| time.to_ticks(format.timescale);
        let (anchor, target, end) = if format.medium == Medium::Video {
            let tolerance = ticks(SEAM_TOLERANCE);
            (shown.start + tolerance, shown.start + tolerance, shown.end - tolerance)
        } else {
            (shown.start, shown.start - ticks(PRE_ROLL), shown.end)
        };
        let begun = blocks.partition_point(|block| block.start <= anchor).max(1).min(blocks.len());
        let Some(mut first) = blocks[..begun].iter().rposition(|block| !block.is_spacer()) else {
            return 0..blocks.len().min(1);
        };
        while first > 0 && !blocks[first].opens_by(target) && !blocks[first - 1].is_spacer() {
            first -= 1;
        }

        let is_past = |block: &Block| {
            let is_closed = block.starts_with_keyframe() && !block.has_leading_frames();
            block.is_spacer() || (is_closed && block.first_shown() >= end)
        };
        let (mut reach, mut frames_past) = (first + 1, 0);
        for (number, block) in blocks.iter().enumerate().skip(first + 1) {
            if is_past(block) || frames_past >= REORDER_FRAMES_MAX {
                break;
            }
            // With negative offsets, a frame that is decoded after the end may still be shown before it.
            if block.start < end || block.has_negative_offsets() {
                reach = number + 1;
            }
            if block.start >= end {
                frames_past += u32::from(block.sample_count);
            }
        }
        first..reach
    }
}
