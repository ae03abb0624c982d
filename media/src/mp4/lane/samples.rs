//! Which samples of a block are served, where they lie, and at what times.

use std::ops::Range;

use ropewalk_rope::strand::{Block, SEAM_TOLERANCE, Sample};
use ropewalk_rope::{Medium, Ticks};

use super::{Lane, Run};
use crate::Error;
use crate::codec::nal::Framing;
use crate::mp4::stbl::read_samples;

/// A sample on the lane's clock.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Row {
    pub decoded: i64,
    pub shown: i64,
    pub duration: i64,
    /// Where it is served, among the bytes of all the lane's blocks.
    pub offset: u64,
    /// As it is served.
    pub size_bytes: u32,
    pub keyframe: bool,
}

/// A sample that is served.
pub(super) struct Used {
    pub row: Row,
    /// Where it lies in the stored block.
    pub stored: Range<usize>,
    /// Whether it is the keyframe that its run starts from.
    pub is_entry: bool,
}

/// A sample's block, and its place in that.
type Position = (usize, usize);

/// Reads some blocks of one run.
pub(crate) struct Reader<'a> {
    lane: &'a Lane,
    run: &'a Run,
    among: Range<usize>,
    tables: &'a [u8],
    /// The keyframe to start from, and when it is shown.
    entry: Option<(Position, Ticks)>,
    /// The last sample that is needed.
    exit: Option<Position>,
}

impl Run {
    /// The blocks whose sample tables decide which samples of `blocks` are served.
    pub(crate) fn context(&self, blocks: Range<usize>) -> Range<usize> {
        if self.strand.description.format.medium != Medium::Video {
            return blocks;
        }
        let start = if blocks.start < self.inner.start { self.blocks.start } else { blocks.start };
        if blocks.end > self.inner.end {
            start.min(self.inner.end)..self.blocks.end
        } else {
            start..blocks.end
        }
    }

    pub(super) fn framing(&self, block: &Block) -> Option<&Framing> {
        self.framings.get(usize::from(block.entry))?.as_ref()
    }

    pub(crate) fn silent_packet(&self) -> &[u8] {
        self.silence.as_deref().unwrap_or_default()
    }
}

impl Lane {
    /// `tables` are the sample tables of the blocks `among`, which is a [`Run::context`].
    pub(crate) fn reader<'a>(
        &'a self,
        run: &'a Run,
        among: Range<usize>,
        tables: &'a [u8],
    ) -> Result<Reader<'a>, Error> {
        let mut reader = Reader { lane: self, run, among, tables, entry: None, exit: None };
        if self.medium() == Medium::Video {
            reader.find_ends()?;
        }
        Ok(reader)
    }

    /// What goes before each keyframe of `block`.
    pub(crate) fn parameter_sets<'a>(&self, run: &'a Run, block: &Block) -> &'a [u8] {
        run.framing(block).filter(|_| self.is_in_band).map_or(&[], |framing| &framing.parameter_sets)
    }

    /// How many silent packets are sent ahead of the run's block `stored`.
    pub(crate) fn gap_packets(&self, run: &Run, stored: usize) -> usize {
        if self.carries_gaps && stored == run.blocks.start { run.placement.gap_packets } else { 0 }
    }
}

impl Reader<'_> {
    /// Adds the served samples of the strand's block `stored` to `rows`. They lie end to end.
    pub fn rows(&self, stored: usize, rows: &mut Vec<Row>) -> Result<(), Error> {
        rows.extend(self.used(stored)?.iter().map(|used| used.row));
        Ok(())
    }

    pub(super) fn used(&self, stored: usize) -> Result<Vec<Used>, Error> {
        let Self { lane, run, .. } = *self;
        let block = &run.strand.blocks[stored];
        let (added_bytes, is_video) = (lane.parameter_sets(run, block).len(), lane.medium() == Medium::Video);
        let (mut used, mut at, mut has_hole) = (Vec::with_capacity(block.sample_count.into()), 0, false);
        let mut decoded = lane.clock.decoded(run, block.start);
        for (place, (sample, time, shown)) in self.timed(stored)?.enumerate() {
            let own = at..at + sample.size_bytes as usize;
            let size_bytes = match sample.keyframe {
                _ if block.is_silent() => run.silent_packet().len(),
                true => own.len() + added_bytes,
                false => own.len(),
            };
            let next = lane.clock.decoded(run, time + Ticks(sample.duration.into()));
            let row = Row {
                decoded,
                shown: lane.clock.shown(run, shown),
                duration: next - decoded,
                offset: own.start as u64,
                size_bytes: size_bytes as u32,
                keyframe: sample.keyframe,
            };
            (at, decoded) = (own.end, next);
            let is_used = if is_video {
                self.needs_frame((stored, place), shown)
            } else {
                run.is_inner(stored) || run.placement.shown.contains(&row.decoded)
            };
            if is_used {
                has_hole |= used.len() < place;
                let is_entry = self.entry.is_some_and(|(entry, _)| entry == (stored, place));
                used.push(Used { row, stored: own, is_entry });
            }
        }

        let number = run.first + stored - run.blocks.start;
        let start = lane.bytes_before(number);
        if lane.is_whole {
            used.iter_mut().for_each(|used| used.row.offset += start);
            return Ok(used);
        }
        // The room that is left over goes on the side of the cut, so that the run's samples stay together.
        let used_bytes: u64 = used.iter().map(|used| u64::from(used.row.size_bytes)).sum();
        let gap_bytes = (lane.gap_packets(run, stored) * run.silent_packet().len()) as u64;
        let mut offset =
            if has_hole { lane.bytes_before(number + 1) - used_bytes } else { start + gap_bytes };
        for Used { row, .. } in &mut used {
            row.offset = offset;
            offset += u64::from(row.size_bytes);
        }
        Ok(used)
    }

    fn needs_frame(&self, position: Position, shown: Ticks) -> bool {
        let Range { start, end } = self.run.inner;
        // Frames that are shown ahead of their keyframe refer to the group before, which is not there.
        let is_early = self.entry.is_some_and(|(entry, entry_shown)| {
            position.0 < start && (position < entry || (shown < entry_shown && !self.lane.is_whole))
        });
        let is_entry = self.entry.is_some_and(|(entry, _)| entry == position);
        is_entry || !(is_early || (position.0 >= end && Some(position) > self.exit))
    }

    fn find_ends(&mut self) -> Result<(), Error> {
        let Self { lane, run, .. } = *self;
        let tolerance = if lane.is_whole { Ticks(0) } else { SEAM_TOLERANCE.to_ticks(run.timescale()) };
        let (start, end) = (run.shown().start + tolerance, run.shown().end - tolerance);
        if self.among.start == run.blocks.start {
            let frames = self.timed(run.blocks.start)?.enumerate();
            let entries = frames.filter(|(_, (sample, _, shown))| {
                sample.keyframe && sample.size_bytes > 0 && *shown <= start
            });
            self.entry = entries.last().map(|(place, (_, _, shown))| ((run.blocks.start, place), shown));
        }
        if self.among.start > run.inner.end || self.among.end < run.blocks.end {
            return Ok(());
        }
        for block in run.inner.end..run.blocks.end {
            let frames = self.timed(block)?.enumerate();
            let needed = frames
                .filter(|&(place, (_, _, shown))| shown < end || (block, place) == (run.blocks.start, 0));
            self.exit = needed.last().map(|(place, _)| (block, place)).or(self.exit);
        }
        Ok(())
    }

    /// Each sample of a block, with its decode and presentation times in the strand.
    fn timed(&self, stored: usize) -> Result<impl Iterator<Item = (Sample, Ticks, Ticks)> + use<>, Error> {
        let mut next = self.run.strand.blocks[stored].start;
        Ok(read_samples(&self.run.strand, &self.among, stored, self.tables)?.into_iter().map(move |sample| {
            let time = next;
            next = time + Ticks(sample.duration.into());
            (sample, time, time + Ticks(sample.composition_offset.into()))
        }))
    }
}

/// Fits decode times into `window` and composition times into `shown`, keeping the order of both,
/// and returns the row that is shown first.
///
/// A browser drops a frame that lies outside the presentation together with all that depend on it.
/// So frames that are needed only for decoding are shown after all, for one tick each.
pub(crate) fn retime_video<'a>(
    rows: &'a mut [Row],
    window: &Range<i64>,
    shown: &Range<i64>,
) -> Option<&'a mut Row> {
    let count = rows.len();
    let fit = |time: i64, rank: usize, within: &Range<i64>| {
        time.min(within.end - (count - rank) as i64).max(within.start + rank as i64)
    };
    let mut order: Vec<_> = (0..count).collect();
    order.sort_by_key(|&number| rows[number].shown);
    for (rank, &number) in order.iter().enumerate() {
        rows[number].shown = fit(rows[number].shown, rank, shown);
    }
    let mut next = window.end;
    for (number, row) in rows.iter_mut().enumerate().rev() {
        row.decoded = if number == 0 { window.start } else { fit(row.decoded, number, window) };
        (row.duration, next) = ((next - row.decoded).max(1), row.decoded);
    }
    rows.get_mut(*order.first()?)
}
