//! The sample tables in a `moov` box (ISO/IEC 14496-12, 8.6 and 8.7).

use ropewalk_rope::strand::Sample;

use super::samples::{Budget, Gathered, entry_number, set_aside_samples};
use super::source::{Children, Place, Rows, Source};
use crate::error::{Error, damaged};

/// The opening of an `stsz` or `stz2` box.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    place: Place,
    pub count: u32,
    /// The size of every sample, or zero if each has its own.
    pub uniform_bytes: u32,
    field_bits: u32,
}

impl Sizes {
    /// `None` if there is no table, as in some fragmented files.
    pub fn find(source: &mut Source, stbl: &Children) -> Result<Option<Self>, Error> {
        let Some(place) = stbl.get(b"stsz").or(stbl.get(b"stz2")) else { return Ok(None) };
        let mut fields = source.opening(place, 12)?;
        fields.version_and_flags()?;
        let (word, count) = (fields.u32()?, fields.u32()?);
        let sizes = match (&place.kind, word & 0xff) {
            (b"stsz", _) => Self { place, count, uniform_bytes: word, field_bits: 32 },
            (_, field_bits @ (4 | 8 | 16)) => Self { place, count, uniform_bytes: 0, field_bits },
            _ => return Err(damaged("an `stz2` box has an impossible field size")),
        };
        sizes.rows()?;
        Ok(Some(sizes))
    }

    fn rows(&self) -> Result<Rows, Error> {
        match self.field_bits {
            _ if self.uniform_bytes != 0 => Rows::new(self.place, 12, 0, 4),
            4 => Rows::new(self.place, 12, self.count.div_ceil(2), 1),
            bits => Rows::new(self.place, 12, self.count, bits as usize / 8),
        }
    }

    fn read(&self, source: &mut Source, budget: &mut Budget) -> Result<Vec<Sample>, Error> {
        budget.claim_samples(self.count, self.uniform_bytes)?;
        set_aside_samples(source, self.count)?;
        let blank = Sample {
            size_bytes: self.uniform_bytes,
            duration: 0,
            composition_offset: 0,
            keyframe: false,
            entry: 0,
        };
        let mut samples = vec![blank; self.count as usize];
        let mut rows = self.rows()?;
        for group in samples.chunks_mut(if self.field_bits == 4 { 2 } else { 1 }) {
            let Some(mut row) = rows.next(source)? else { break };
            match self.field_bits {
                32 => group[0].size_bytes = row.u32()?,
                bits => {
                    let mut row = row.bits();
                    for sample in group {
                        sample.size_bytes = row.take(bits as usize)?;
                    }
                }
            }
        }
        Ok(samples)
    }
}

/// Reads all the tables of a track that has samples in them.
pub(super) fn read(
    source: &mut Source,
    stbl: &Children,
    sizes: Sizes,
    entry_count: usize,
    budget: &mut Budget,
) -> Result<Gathered, Error> {
    let mut samples = sizes.read(source, budget)?;
    read_durations(source, stbl.require(b"stts")?, &mut samples)?;
    if let Some(ctts) = stbl.get(b"ctts") {
        // Writers put negative offsets in version 0 too.
        read_runs(source, ctts, &mut samples, |sample, value| sample.composition_offset = value as i32)?;
    }
    read_keyframes(source, stbl.get(b"stss"), &mut samples)?;
    let mut gathered = Gathered::default();
    read_chunks(source, stbl, entry_count, &mut samples, &mut gathered, budget)?;
    gathered.next_decode_time = samples.iter().map(|sample| i128::from(sample.duration)).sum();
    gathered.samples = samples;
    Ok(gathered)
}

/// Applies a table of counts and values, and returns how many samples it covered.
fn read_runs(
    source: &mut Source,
    place: Place,
    samples: &mut [Sample],
    mut set: impl FnMut(&mut Sample, u32),
) -> Result<usize, Error> {
    let (mut rows, mut covered) = (Rows::counted(source, place, 8)?, 0);
    while let Some(mut row) = rows.next(source)? {
        let (count, value) = ((row.u32()? as usize).min(samples.len() - covered), row.u32()?);
        samples[covered..][..count].iter_mut().for_each(|sample| set(sample, value));
        covered += count;
    }
    Ok(covered)
}

fn read_durations(source: &mut Source, stts: Place, samples: &mut [Sample]) -> Result<(), Error> {
    // Some recorders step back in time with a negative duration. The samples after it make up for it.
    let mut owed = 0;
    let covered = read_runs(source, stts, samples, |sample, value| {
        let wanted = i64::from(value as i32) - owed;
        let duration = wanted.max((value != 0).into());
        (sample.duration, owed) = (duration as u32, duration - wanted);
    })?;
    let last = samples[..covered].last().ok_or_else(|| damaged("a track's samples have no times"))?.duration;
    samples[covered..].iter_mut().for_each(|sample| sample.duration = last);
    Ok(())
}

fn read_keyframes(source: &mut Source, stss: Option<Place>, samples: &mut [Sample]) -> Result<(), Error> {
    let Some(stss) = stss else {
        samples.iter_mut().for_each(|sample| sample.keyframe = true);
        return Ok(());
    };
    let mut rows = Rows::counted(source, stss, 4)?;
    while let Some(mut row) = rows.next(source)? {
        if let Some(sample) = samples.get_mut((row.u32()? as usize).wrapping_sub(1)) {
            sample.keyframe = true;
        }
    }
    Ok(())
}

/// Places the samples in the file, and gives each its sample entry.
fn read_chunks(
    source: &mut Source,
    stbl: &Children,
    entry_count: usize,
    mut unplaced: &mut [Sample],
    gathered: &mut Gathered,
    budget: &mut Budget,
) -> Result<(), Error> {
    let (mut offsets, version) = match stbl.get(b"co64") {
        Some(co64) => (Rows::counted(source, co64, 8)?, 1),
        None => (Rows::counted(source, stbl.require(b"stco")?, 4)?, 0),
    };
    let mut groups = Rows::counted(source, stbl.require(b"stsc")?, 12)?;
    let mut next_group = |source: &mut Source| -> Result<_, Error> {
        groups.next(source)?.map(|mut row| Ok((row.u32()?, row.u32()?, row.u32()?))).transpose()
    };
    let (mut upcoming, mut chunk) = (next_group(source)?, 0);
    let (mut samples_per_chunk, mut entry) = (0, 0);
    while !unplaced.is_empty() {
        let row = offsets.next(source)?;
        let mut offset =
            row.ok_or_else(|| damaged("a track has samples that lie in no chunk"))?.versioned(version)?;
        chunk += 1;
        while let Some((_, count, index)) = upcoming.filter(|&(first_chunk, ..)| first_chunk <= chunk) {
            (samples_per_chunk, entry) = (count as usize, entry_number(index, entry_count)?);
            upcoming = next_group(source)?;
        }
        let placed;
        (placed, unplaced) = unplaced.split_at_mut(samples_per_chunk.min(unplaced.len()));
        for sample in placed {
            sample.entry = entry;
            offset = gathered.locate(offset, sample.size_bytes, budget)?;
        }
    }
    Ok(())
}
