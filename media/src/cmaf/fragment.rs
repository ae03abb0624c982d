//! The boxes of a stream (ISO/IEC 23000-19, 7.3).

use ropewalk_rope::Timescale;

use crate::boxes::Writer;
use crate::mp4::lane::Row;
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

/// Which optional fields each sample of a fragment has.
#[derive(Clone, Copy)]
pub(super) struct Columns {
    pub flags: bool,
    pub offsets: bool,
}

impl Columns {
    pub const ALL: Self = Self { flags: true, offsets: true };

    /// The size of a head with room for `count` samples, which lie in up to `stretches` places.
    pub fn head_bytes(self, count: usize, stretches: usize) -> usize {
        /// `moof`, `mfhd`, `traf`, `tfhd`, `tfdt`, and the header of `mdat`.
        const FIXED_BYTES: usize = 8 + 16 + 8 + 24 + 20 + 8;
        /// A `trun` with no rows.
        const STRETCH_BYTES: usize = 20;
        FIXED_BYTES
            + stretches * STRETCH_BYTES
            + count * 4 * (2 + usize::from(self.flags) + usize::from(self.offsets))
    }
}

/// A fragment whose media data is `media_bytes` that someone else sends.
pub(super) struct Fragment {
    pub number: usize,
    pub start: i64,
    pub entry: u8,
    pub columns: Columns,
    /// The samples to list, in order. Their offsets count from the start of the media data.
    pub rows: Vec<Row>,
    pub head_bytes: usize,
    pub media_bytes: u64,
}

impl Fragment {
    /// A fragment whose media data is just `rows`, end to end.
    pub fn of(number: usize, start: i64, columns: Columns, mut rows: Vec<Row>) -> Self {
        let mut media_bytes = 0;
        for row in &mut rows {
            row.offset = media_bytes;
            media_bytes += u64::from(row.size_bytes);
        }
        Self {
            number,
            start,
            entry: 0,
            columns,
            head_bytes: columns.head_bytes(rows.len(), 1),
            rows,
            media_bytes,
        }
    }

    /// Everything before the media data. The room that it does not need pads the start of `mdat`.
    pub fn head(&self) -> Vec<u8> {
        /// Offsets count from `moof`; the sample entry and the usual flags follow.
        const HEADER_FLAGS: u32 = 0x2_0000 | 0x2 | 0x20;

        let mut out = Writer::with_capacity(self.head_bytes);
        out.boxed(b"moof", |out| {
            out.full(b"mfhd", 0, 0, |out| out.u32(self.number as u32 + 1));
            out.boxed(b"traf", |out| {
                out.full(b"tfhd", 0, HEADER_FLAGS, |out| {
                    [TRACK_ID, u32::from(self.entry) + 1, KEYFRAME]
                        .into_iter()
                        .for_each(|word| out.u32(word));
                });
                out.full(b"tfdt", 1, 0, |out| out.sized(true, self.start as u64));
                for rows in
                    self.rows.chunk_by(|row, next| row.offset + u64::from(row.size_bytes) == next.offset)
                {
                    self.write_run(out, rows);
                }
            });
        });
        let rest_bytes = self.head_bytes - out.size_bytes();
        out.u32((rest_bytes as u64 + self.media_bytes) as u32);
        out.put(b"mdat");
        out.zeros(rest_bytes - 8);
        out.into_bytes()
    }

    fn write_run(&self, out: &mut Writer, rows: &[Row]) {
        /// A data offset, and a duration and size for each sample.
        const RUN_FLAGS: u32 = 0x1 | 0x100 | 0x200;

        let Columns { flags, offsets } = self.columns;
        let signed = offsets && rows.iter().any(|row| row.shown < row.decoded);
        let run_flags = RUN_FLAGS | u32::from(flags) << 10 | u32::from(offsets) << 11;
        out.full(b"trun", signed.into(), run_flags, |out| {
            // ffmpeg refuses a fragment with an empty sample, so the one before takes its time.
            let groups = || rows.chunk_by(|_, next| next.size_bytes == 0);
            out.u32(groups().count() as u32);
            out.u32((self.head_bytes as u64 + rows[0].offset) as u32);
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
    }
}
