//! Movie fragments (ISO/IEC 14496-12, 8.8), whose samples follow those of the `moov` box.

use ropewalk_rope::strand::Sample;

use super::samples::{Budget, entry_number, set_aside_samples};
use super::source::{Place, Rows, Source};
use super::top_level::{check_within, too_many_boxes};
use super::trak::Trak;
use crate::boxes::Fields;
use crate::error::{Error, damaged};
use crate::limits::BOXES_MAX;

/// Flags of `tfhd`.
mod header {
    pub const BASE_OFFSET: u32 = 0x1;
    pub const ENTRY: u32 = 0x2;
    pub const DURATION: u32 = 0x8;
    pub const SIZE: u32 = 0x10;
    pub const FLAGS: u32 = 0x20;
    pub const BASE_IS_MOOF: u32 = 0x2_0000;
}

/// Flags of `trun`.
mod run {
    pub const DATA_OFFSET: u32 = 0x1;
    pub const FIRST_FLAGS: u32 = 0x4;
    pub const DURATION: u32 = 0x100;
    pub const SIZE: u32 = 0x200;
    pub const FLAGS: u32 = 0x400;
    pub const COMPOSITION_OFFSET: u32 = 0x800;
}

/// Sample flags: "depends on others" and "is not a sync sample". Writers set either or both.
const NOT_A_KEYFRAME: u32 = 0x100_0000 | 0x1_0000;

/// What a fragment's samples have unless they say otherwise.
#[derive(Clone, Copy, Default)]
pub(super) struct Defaults {
    entry_index: u32,
    duration: u32,
    size_bytes: u32,
    flags: u32,
}

impl Defaults {
    /// The track id and the defaults in a `trex` box.
    pub fn read(mut trex: Fields) -> Result<(u32, Self), Error> {
        trex.version_and_flags()?;
        let id = trex.u32()?;
        Ok((
            id,
            Self {
                entry_index: trex.u32()?,
                duration: trex.u32()?,
                size_bytes: trex.u32()?,
                flags: trex.u32()?,
            },
        ))
    }
}

/// Reads the fragments from `position` on, and gives how many bytes are left where the file was cut off.
pub(super) fn read_whole_ones(
    source: &mut Source,
    mut position: u64,
    traks: &mut [Trak],
    budget: &mut Budget,
) -> Result<u64, Error> {
    let (size_bytes, mut idle_boxes) = (source.size_bytes(), 0);
    let mut next = source.header(position, size_bytes)?;
    while position < size_bytes {
        let samples_before = budget.sample_count();
        let whole = |place: Option<Place>| {
            let place =
                place.ok_or_else(|| Error::Truncated("it ends part-way through a fragment".into()))?;
            check_within(place, size_bytes).map(|()| place)
        };
        let place = whole(next).and_then(|place| {
            next = source.header(place.end, size_bytes)?;
            // A fragment's samples are in the box after it.
            if &place.kind == b"moof" { whole(next).map(|_| place) } else { Ok(place) }
        });
        let place = match place {
            Err(Error::Truncated(_)) if samples_before > 0 => return Ok(size_bytes - position),
            place => place?,
        };
        match &place.kind {
            b"moof" => read_one(source, place, traks, budget)?,
            b"moov" => {
                return Err(Error::Unsupported(
                    "the file is several streams joined end to end; upload them one by one".into(),
                ));
            }
            _ => {}
        }
        idle_boxes = if budget.sample_count() > samples_before { 0 } else { idle_boxes + 1 };
        if idle_boxes > BOXES_MAX {
            return Err(too_many_boxes());
        }
        position = place.end;
    }
    Ok(0)
}

/// Reads a whole `moof` box.
pub(super) fn read_one(
    source: &mut Source,
    moof: Place,
    traks: &mut [Trak],
    budget: &mut Budget,
) -> Result<(), Error> {
    let mut data_end = moof.start;
    for traf in source.children(moof)?.all(b"traf") {
        data_end = read_traf(source, traf, moof.start, data_end, traks, budget)?;
    }
    Ok(())
}

/// Reads one track's part of a fragment, and returns where its data ends.
fn read_traf(
    source: &mut Source,
    traf: Place,
    moof_start: u64,
    previous_data_end: u64,
    traks: &mut [Trak],
    budget: &mut Budget,
) -> Result<u64, Error> {
    let boxes = source.children(traf)?;
    let mut tfhd = source.body(boxes.require(b"tfhd")?)?;
    let ((_, flags), id) = (tfhd.version_and_flags()?, tfhd.u32()?);
    let trak = traks.iter_mut().find(|trak| trak.id == id);
    let trak =
        trak.ok_or_else(|| damaged(format!("a fragment belongs to track {id}, which is not there")))?;
    let base = match (flags & header::BASE_OFFSET, flags & header::BASE_IS_MOOF) {
        (0, 0) => previous_data_end,
        (0, _) => moof_start,
        _ => tfhd.u64()?,
    };
    let defaults = Defaults {
        entry_index: optional(&mut tfhd, flags & header::ENTRY, trak.defaults.entry_index)?,
        duration: optional(&mut tfhd, flags & header::DURATION, trak.defaults.duration)?,
        size_bytes: optional(&mut tfhd, flags & header::SIZE, trak.defaults.size_bytes)?,
        flags: optional(&mut tfhd, flags & header::FLAGS, trak.defaults.flags)?,
    };
    if let Some(tfdt) = boxes.get(b"tfdt") {
        let mut tfdt = source.body(tfdt)?;
        let (version, _) = tfdt.version_and_flags()?;
        // A start before zero is written as its two's complement.
        trak.gathered.continue_at((tfdt.versioned(version)? as i64).into())?;
    }
    boxes.all(b"trun").try_fold(base, |data_end, trun| {
        let run = Run::open(source, trun, defaults, base, data_end)?;
        trak.sample_count += u64::from(run.count);
        match trak.entries() {
            Some(entries) => {
                run.gather(source, entry_number(defaults.entry_index, entries.len())?, trak, budget)
            }
            None => run.pass_over(source),
        }
    })
}

fn optional(fields: &mut Fields, flag: u32, default: u32) -> Result<u32, Error> {
    if flag == 0 { Ok(default) } else { fields.u32() }
}

/// A `trun` box being read.
struct Run {
    flags: u32,
    count: u32,
    offset: u64,
    defaults: Defaults,
    first_flags: Option<u32>,
    rows: Rows,
}

impl Run {
    fn open(
        source: &mut Source,
        trun: Place,
        defaults: Defaults,
        base: u64,
        follows: u64,
    ) -> Result<Self, Error> {
        let mut fields = source.opening(trun, 16)?;
        let ((_, flags), count) = (fields.version_and_flags()?, fields.u32()?);
        let offset = match flags & run::DATA_OFFSET {
            0 => Some(follows),
            _ => base.checked_add_signed((fields.u32()? as i32).into()),
        };
        let offset = offset.ok_or_else(|| damaged("a fragment's samples lie outside the file"))?;
        let first_flags = (flags & run::FIRST_FLAGS != 0).then(|| fields.u32()).transpose()?;
        let skip = 8 + 4 * (flags & (run::DATA_OFFSET | run::FIRST_FLAGS)).count_ones();
        let columns =
            (flags & (run::DURATION | run::SIZE | run::FLAGS | run::COMPOSITION_OFFSET)).count_ones();
        let rows = Rows::new(trun, skip.into(), count, 4 * columns as usize)?;
        Ok(Self { flags, count, offset, defaults, first_flags, rows })
    }

    fn next_sample(&mut self, source: &mut Source, entry: u8) -> Result<Sample, Error> {
        // With no columns there are no rows, and nothing is taken from the empty one.
        let mut row = self.rows.next(source)?.unwrap_or(Fields::new(*b"trun", &[]));
        let duration = optional(&mut row, self.flags & run::DURATION, self.defaults.duration)?;
        let size_bytes = optional(&mut row, self.flags & run::SIZE, self.defaults.size_bytes)?;
        let default_flags = self.first_flags.take().unwrap_or(self.defaults.flags);
        let keyframe = optional(&mut row, self.flags & run::FLAGS, default_flags)? & NOT_A_KEYFRAME == 0;
        let composition_offset = optional(&mut row, self.flags & run::COMPOSITION_OFFSET, 0)? as i32;
        // As in `stts`, a duration with its top bit set is a step back, not a frame that lasts hours.
        let duration = if duration > i32::MAX as u32 { 1 } else { duration };
        Ok(Sample { size_bytes, duration, composition_offset, keyframe, entry })
    }

    /// Adds its samples to `trak`, and returns where their data ends.
    fn gather(
        mut self,
        source: &mut Source,
        entry: u8,
        trak: &mut Trak,
        budget: &mut Budget,
    ) -> Result<u64, Error> {
        budget.claim_samples(self.count, 0)?;
        set_aside_samples(source, self.count)?;
        for _ in 0..self.count {
            let sample = self.next_sample(source, entry)?;
            self.offset = trak.gathered.locate(self.offset, sample.size_bytes, budget)?;
            trak.gathered.next_decode_time += i128::from(sample.duration);
            trak.gathered.samples.push(sample);
        }
        Ok(self.offset)
    }

    /// Where its data ends: the next track's data may be placed only by that.
    fn pass_over(mut self, source: &mut Source) -> Result<u64, Error> {
        let size_bytes = match self.flags & run::SIZE {
            0 => u64::from(self.count) * u64::from(self.defaults.size_bytes),
            _ => (0..self.count)
                .map(|_| Ok(u64::from(self.next_sample(source, 0)?.size_bytes)))
                .sum::<Result<u64, Error>>()?,
        };
        Ok(self.offset.saturating_add(size_bytes))
    }
}
