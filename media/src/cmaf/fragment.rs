//! The boxes of a stream (ISO/IEC 23000-19, 7.3), and the times that its samples get in them.

use std::ops::Range;

use ropewalk_rope::{Medium, Timescale};

use super::schedule::{LATE_START_MAX, Schedule};
use crate::boxes::Writer;
use crate::mp4::Lane;
use crate::mp4::moov::{self, Media};

/// Each stream is a file of its own, and renditions must agree on this.
const TRACK_ID: u32 = 1;

/// Sample flags: "depends on no other", and "depends on others and is not a sync sample".
const KEYFRAME: u32 = 0x200_0000;
const NOT_A_KEYFRAME: u32 = 0x101_0000;

/// An initialisation segment whose edit takes `delay` off every time.
pub(super) fn init(media: Media, timescale: Timescale, delay: i64) -> Vec<u8> {
    let mut out = Writer::with_capacity(1024);
    out.boxed(b"ftyp", |out| {
        out.put(b"iso6");
        out.u32(0);
        out.put(b"iso6cmfcmp41");
        if media.format.codec.starts_with("av01") {
            out.put(b"av01");
        }
    });
    out.boxed(b"moov", |out| {
        moov::write_movie_header(out, timescale.get(), 0, 1);
        out.boxed(b"trak", |out| {
            moov::write_track_header(out, media, 0, (true, 0), 0);
            if delay > 0 {
                out.boxed(b"edts", |out| moov::write_edits(out, &[(0, delay)]));
            }
            moov::write_media(out, media, timescale, 0, |out| {
                for (kind, bytes) in [(b"stts", 4), (b"stsc", 4), (b"stsz", 8), (b"stco", 4)] {
                    out.full(kind, 0, 0, |out| out.zeros(bytes));
                }
            });
        });
        out.boxed(b"mvex", |out| {
            out.full(b"trex", 0, 0, |out| [TRACK_ID, 1, 0, 0, 0].into_iter().for_each(|word| out.u32(word)));
        });
    });
    out.into_bytes()
}

/// A sample on the stream's clock.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub decoded: i64,
    pub shown: i64,
    pub duration: i64,
    pub size_bytes: u32,
    pub keyframe: bool,
}

/// Which optional fields each sample of a fragment has.
#[derive(Clone, Copy)]
pub(super) struct Columns {
    pub flags: bool,
    pub offsets: bool,
}

impl Columns {
    pub const ALL: Self = Self { flags: true, offsets: true };

    /// The size of a head with room for `count` samples.
    pub fn head_bytes(self, count: usize) -> usize {
        /// `moof`, `mfhd`, `traf`, `tfhd`, `tfdt`, `trun` with no rows, and the header of `mdat`.
        const FIXED_BYTES: usize = 8 + 16 + 8 + 24 + 20 + 20 + 8;
        FIXED_BYTES + count * 4 * (2 + usize::from(self.flags) + usize::from(self.offsets))
    }
}

/// A fragment whose media data is `media_bytes` that someone else sends.
pub(super) struct Fragment {
    pub number: usize,
    pub start: i64,
    pub entry: u8,
    pub columns: Columns,
    /// Every sample of the media data, in order.
    pub rows: Vec<Row>,
    pub media_bytes: u64,
}

impl Fragment {
    /// Everything before the media data, listing only the samples in `kept`.
    ///
    /// Its size is the same whichever are kept: the room left over pads the start of `mdat`.
    pub fn head(&self, kept: Range<usize>) -> Vec<u8> {
        /// Offsets count from `moof`; the sample entry and the usual flags follow.
        const HEADER_FLAGS: u32 = 0x2_0000 | 0x2 | 0x20;
        /// A data offset, and a duration and size for each sample.
        const RUN_FLAGS: u32 = 0x1 | 0x100 | 0x200;

        let head_bytes = self.columns.head_bytes(self.rows.len());
        let skipped_bytes: u32 = self.rows[..kept.start].iter().map(|row| row.size_bytes).sum();
        let rows = &self.rows[kept];
        let Columns { flags, offsets } = self.columns;
        let signed = offsets && rows.iter().any(|row| row.shown < row.decoded);
        let mut out = Writer::with_capacity(head_bytes);
        out.boxed(b"moof", |out| {
            out.full(b"mfhd", 0, 0, |out| out.u32(self.number as u32 + 1));
            out.boxed(b"traf", |out| {
                out.full(b"tfhd", 0, HEADER_FLAGS, |out| {
                    [TRACK_ID, u32::from(self.entry) + 1, KEYFRAME]
                        .into_iter()
                        .for_each(|word| out.u32(word));
                });
                out.full(b"tfdt", 1, 0, |out| out.sized(true, self.start as u64));
                let run_flags = RUN_FLAGS | u32::from(flags) << 10 | u32::from(offsets) << 11;
                out.full(b"trun", signed.into(), run_flags, |out| {
                    // ffmpeg refuses a fragment with an empty sample, so the one before takes its time.
                    let groups = || rows.chunk_by(|_, next| next.size_bytes == 0);
                    out.u32(groups().count() as u32);
                    out.u32((head_bytes as u32).saturating_add(skipped_bytes));
                    for group in groups() {
                        let (row, duration) = (group[0], group.iter().map(|row| row.duration).sum::<i64>());
                        out.u32(duration.clamp(0, i32::MAX.into()) as u32);
                        out.u32(row.size_bytes);
                        if flags {
                            out.u32(if row.keyframe { KEYFRAME } else { NOT_A_KEYFRAME });
                        }
                        if offsets {
                            out.u32((row.shown - row.decoded).clamp(i32::MIN.into(), i32::MAX.into()) as u32);
                        }
                    }
                });
            });
        });
        let rest_bytes = head_bytes - out.size_bytes();
        out.u32((rest_bytes as u64 + self.media_bytes) as u32);
        out.put(b"mdat");
        out.zeros(rest_bytes - 8);
        out.into_bytes()
    }

    /// Gives the samples of a segment their final times, and says which of them a player needs.
    pub fn retime(&mut self, lane: &Lane, schedule: &Schedule) -> Range<usize> {
        let shown = &schedule.placements[schedule.slots[self.number].span as usize].shown;
        let (rows, is_video) = (&self.rows, lane.medium() == Medium::Video);
        let first = if is_video {
            rows.iter().rposition(|row| row.keyframe && row.size_bytes > 0 && row.shown <= shown.start)
        } else {
            rows.iter().position(|row| row.size_bytes > 0 && row.shown >= shown.start)
        };
        let first = first.unwrap_or(0);
        let last = rows.iter().rposition(|row| row.shown < shown.end).unwrap_or(0).max(first);
        let (rows, window) = (&mut self.rows[first..=last], schedule.window(self.number));
        let is_last = self.number + 1 == schedule.slots.len();
        if is_video {
            let first_shown = retime_video(rows, &window, shown);
            if self.number == 0 && lane.spans[0].at.start > LATE_START_MAX {
                rows[first_shown].shown = schedule.delay;
            }
        } else if let Some(last) = rows.last_mut().filter(|_| !is_last) {
            // A packet that the source cut short decodes to its full length.
            last.duration = (window.end - last.decoded).min(last.duration.max(schedule.sample_duration));
        }
        first..last + 1
    }
}

/// Fits decode times into `window` and composition times into `shown`, keeping the order of both,
/// and returns the row that is shown first.
///
/// A browser drops a frame that lies outside the presentation together with all that depend on it.
/// So frames that are needed only for decoding are shown after all, for one tick each.
fn retime_video(rows: &mut [Row], window: &Range<i64>, shown: &Range<i64>) -> usize {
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
    order[0]
}
