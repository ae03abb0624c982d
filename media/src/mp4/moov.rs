//! The boxes that describe the movie and its tracks (ISO/IEC 14496-12, 8.2 to 8.6).

use ropewalk_rope::language::{self, Characteristic};
use ropewalk_rope::{Format, Medium, Picture, RopeTime, Timescale};

use super::spliced::Built;
use super::stbl::{self, Blanks};
use super::{Lane, Mp4};
use crate::boxes::Writer;
use crate::demux::language::ROLE_SCHEME;

/// One in 16.16 fixed point.
const NORMAL_SPEED: u32 = 0x1_0000;
/// One in 8.8 fixed point.
const FULL_VOLUME: u16 = 0x100;

/// What a track's headers say of it.
#[derive(Clone, Copy)]
pub(crate) struct Media<'a> {
    pub format: &'a Format,
    pub entries: &'a [Vec<u8>],
    pub language: Option<&'a str>,
}

impl<'a> Media<'a> {
    pub fn of(lane: &'a Lane) -> Self {
        Self { format: lane.format(), entries: lane.sample_entries(), language: lane.language.as_deref() }
    }
}

/// The `ftyp` box. Roll groups need the brand `iso2`, and negative composition offsets `iso4`.
pub(super) fn file_type(lanes: &[Lane]) -> Vec<u8> {
    let mut out = Writer::with_capacity(36);
    out.boxed(b"ftyp", |out| {
        out.put(b"isom");
        out.u32(0x200);
        out.put(b"isomiso2iso4mp41");
        if lanes.iter().any(|lane| lane.format().codec.starts_with("av01")) {
            out.put(b"av01");
        }
    });
    out.into_bytes()
}

/// Writes the `moov` box with the tables that are `built` for spliced lanes, and returns the others' blanks.
pub(super) fn write(out: &mut Writer, mp4: &Mp4, built: &[Option<Built>]) -> Vec<Option<Blanks>> {
    let clock = MovieClock::exact_for(&mp4.lanes);
    out.boxed(b"moov", |out| {
        write_movie_header(
            out,
            clock.timescale(),
            clock.ticks(mp4.duration()),
            mp4.lanes.len() + mp4.subtitles.len(),
        );
        let traks = mp4.lanes.iter().enumerate().map(|(number, lane)| {
            out.boxed(b"trak", |out| {
                write_track_header(
                    out,
                    Media::of(lane),
                    number,
                    choice(&mp4.lanes, number),
                    clock.ticks(lane.duration()),
                );
                let (media, run) = (Media::of(lane), &lane.runs[0]);
                write_user_data(out, media, None);
                if let Some(built) = &built[number] {
                    write_edit_list(out, lane, built.edit(lane), clock);
                    write_media(out, media, lane.clock.timescale, built.duration as u64, |out| {
                        built.write(out, lane)
                    });
                    return None;
                }
                write_edit_list(out, lane, (run.at.start, (run.start - run.entries()[0].start).0), clock);
                let duration = run.decode_time(run.blocks.len()).0 as u64;
                write_media(out, media, run.timescale(), duration, |out| {
                    Some(stbl::write(out, lane, mp4.wide))
                })
            })
        });
        let blanks = traks.collect();
        let mut offset = mp4.header_bytes.saturating_sub(mp4.text_bytes());
        for (number, track) in mp4.subtitles.iter().enumerate() {
            track.write(out, mp4.lanes.len() + number, offset, &|time| clock.ticks(time));
            offset += track.bytes.len() as u64;
        }
        blanks
    })
}

/// The movie's unit of time, which is a whole number of rope time units.
#[derive(Clone, Copy)]
struct MovieClock {
    unit: i64,
}

impl MovieClock {
    /// The coarsest clock that divides a millisecond and puts every edit on a tick.
    fn exact_for(lanes: &[Lane]) -> Self {
        let times = lanes.iter().flat_map(|lane| [lane.runs[0].at.start.0, lane.duration().0]);
        Self { unit: times.fold(RopeTime::SECOND.0 / 1000, greatest_common_divisor) }
    }

    fn timescale(self) -> u32 {
        (RopeTime::SECOND.0 / self.unit) as u32
    }

    fn ticks(self, time: RopeTime) -> u64 {
        (time.0 / self.unit) as u64
    }
}

pub(crate) fn greatest_common_divisor(a: i64, b: i64) -> i64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// Whether `value` needs version 1 of its box. Some players read the 32-bit fields as signed.
fn is_wide(value: u64) -> bool {
    value > i32::MAX as u64
}

/// The creation and modification times, left at zero so that every node writes the same bytes.
fn write_dates(out: &mut Writer, wide: bool) {
    out.zeros(if wide { 16 } else { 8 });
}

fn write_matrix(out: &mut Writer, matrix: [i32; 9]) {
    matrix.into_iter().for_each(|value| out.u32(value as u32));
}

pub(crate) fn write_movie_header(out: &mut Writer, timescale: u32, duration: u64, track_count: usize) {
    let wide = is_wide(duration);
    out.full(b"mvhd", wide.into(), 0, |out| {
        write_dates(out, wide);
        out.u32(timescale);
        out.sized(wide, duration);
        out.u32(NORMAL_SPEED);
        out.u16(FULL_VOLUME);
        out.zeros(10);
        write_matrix(out, Picture::UPRIGHT);
        out.zeros(24);
        out.u32(track_count as u32 + 1);
    });
}

pub(crate) fn write_track_header(
    out: &mut Writer,
    media: Media,
    number: usize,
    (enabled, alternate_group): (bool, u16),
    duration: u64,
) {
    const IN_MOVIE: u32 = 2;
    let wide = is_wide(duration);
    let picture = media.format.picture;
    out.full(b"tkhd", wide.into(), IN_MOVIE | u32::from(enabled), |out| {
        write_dates(out, wide);
        out.u32(number as u32 + 1);
        out.zeros(4);
        out.sized(wide, duration);
        out.zeros(10);
        out.u16(alternate_group);
        out.u16(if media.format.medium == Medium::Audio { FULL_VOLUME } else { 0 });
        out.zeros(2);
        write_matrix(out, picture.map_or(Picture::UPRIGHT, |picture| picture.matrix));
        picture.map_or([0; 2], |picture| picture.display_size).into_iter().for_each(|side| out.u32(side));
    });
}

/// A track's name and the characteristics in its language tag, if there are any.
pub(super) fn write_user_data(out: &mut Writer, media: Media, name: Option<&str>) {
    let all = Characteristic::in_tag(media.language.unwrap_or_default());
    if !all.is_empty() || name.is_some() {
        out.boxed(b"udta", |out| {
            name.into_iter().for_each(|name| out.boxed(b"name", |out| out.put(name.as_bytes())));
            for it in all {
                out.full(b"kind", 0, 0, |out| {
                    out.put(&[ROLE_SCHEME, it.dash_role().as_bytes(), &[0]].concat())
                });
            }
        });
    }
}

/// Whether a lane is enabled, and its alternate group.
///
/// A medium's lanes that are not default are alternatives to its first default one. Further default
/// ones play along with that, and so are in no group.
fn choice(lanes: &[Lane], number: usize) -> (bool, u16) {
    let lane = &lanes[number];
    let alike = || (0..lanes.len()).filter(|&other| lanes[other].medium() == lane.medium());
    let main = alike().find(|&other| lanes[other].default).or(alike().next());
    let is_alternative = |other: usize| Some(other) != main && !lanes[other].default;
    let grouped = is_alternative(number) || (Some(number) == main && alike().any(is_alternative));
    let group = if lane.medium() == Medium::Audio { 1 } else { 2 };
    (!is_alternative(number), if grouped { group } else { 0 })
}

/// One edit, and an empty one before it if the lane starts late: browsers follow no more than that.
fn write_edit_list(out: &mut Writer, lane: &Lane, (start, media_time): (RopeTime, i64), clock: MovieClock) {
    let rows = [(clock.ticks(start), -1), (clock.ticks(lane.duration() - start), media_time)];
    out.boxed(b"edts", |out| write_edits(out, &rows[usize::from(start == RopeTime::ZERO)..]));
}

/// An `elst` box of durations and media times.
pub(crate) fn write_edits(out: &mut Writer, rows: &[(u64, i64)]) {
    let wide =
        rows.iter().any(|&(duration, media_time)| is_wide(duration) || is_wide(media_time.unsigned_abs()));
    out.full(b"elst", wide.into(), 0, |out| {
        out.u32(rows.len() as u32);
        for &(duration, media_time) in rows {
            out.sized(wide, duration);
            out.sized(wide, media_time as u64);
            out.u32(NORMAL_SPEED);
        }
    });
}

/// The `mdia` box, in which `tables` writes what follows `stsd`.
pub(crate) fn write_media<T>(
    out: &mut Writer,
    media: Media,
    timescale: Timescale,
    duration: u64,
    tables: impl FnOnce(&mut Writer) -> T,
) -> T {
    out.boxed(b"mdia", |out| {
        write_media_headers(out, media, timescale, duration);
        write_media_information(out, media, tables)
    })
}

fn write_media_headers(out: &mut Writer, media: Media, timescale: Timescale, duration: u64) {
    let (handler, name) = match media.format.medium {
        Medium::Video => (b"vide", "VideoHandler\0"),
        Medium::Audio => (b"soun", "SoundHandler\0"),
        _ if media.format.codec == "tx3g" => (b"sbtl", "SubtitleHandler\0"),
        _ => (b"text", "TextHandler\0"),
    };
    let language = media.language.and_then(language::spoken);
    let packed_language = language.and_then(pack_language);
    // Most players never read the box with the full tag.
    let is_shortened = |tag: &&str| tag.contains('-') || media.format.medium == Medium::Text;
    let shortened =
        language.filter(is_shortened).and_then(language::known).and_then(|it| pack_language(it.to_639_3()));
    let wide = is_wide(duration);
    out.full(b"mdhd", wide.into(), 0, |out| {
        write_dates(out, wide);
        out.u32(timescale.get());
        out.sized(wide, duration);
        out.u16(packed_language.or(shortened).or(pack_language("und")).unwrap_or_default());
        out.zeros(2);
    });
    out.full(b"hdlr", 0, 0, |out| {
        out.zeros(4);
        out.put(handler);
        out.zeros(12);
        out.put(name.as_bytes());
    });
    if let (Some(language), None) = (language, packed_language) {
        out.full(b"elng", 0, 0, |out| {
            out.put(language.as_bytes());
            out.zeros(1);
        });
    }
}

fn write_media_information<T>(out: &mut Writer, media: Media, tables: impl FnOnce(&mut Writer) -> T) -> T {
    const SAME_FILE: u32 = 1;
    out.boxed(b"minf", |out| {
        let (kind, flags, bytes) = match media.format.medium {
            Medium::Video => (b"vmhd", 1, 8),
            Medium::Audio => (b"smhd", 0, 4),
            _ => (b"nmhd", 0, 0),
        };
        out.full(kind, 0, flags, |out| out.zeros(bytes));
        out.boxed(b"dinf", |out| {
            out.full(b"dref", 0, 0, |out| {
                out.u32(1);
                out.full(b"url ", 0, SAME_FILE, |_| ());
            });
        });
        out.boxed(b"stbl", |out| {
            out.full(b"stsd", 0, 0, |out| {
                out.u32(media.entries.len() as u32);
                media.entries.iter().for_each(|entry| out.put(entry));
            });
            tables(out)
        })
    })
}

/// Only three-letter codes fit in `mdhd`.
fn pack_language(code: &str) -> Option<u16> {
    (code.len() == 3 && code.bytes().all(|letter| letter.is_ascii_lowercase()))
        .then(|| code.bytes().fold(0, |packed, letter| packed << 5 | u16::from(letter & 0x1f)))
}
