//! Copies short scattered pieces into one new strand, so that playing them takes one seek (Rangan and Vin
//! 1991, 4.2).
//!
//! The new strand holds their blocks as they are, and each piece becomes one piece of it. A rope is
//! therefore served as the same bytes before and after.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::edit::{self, Strands};
use crate::strand::{BlockTable, Description, Error, SEAM_TOLERANCE, Sealed, StrandIndex};
use crate::{Format, Interval, Piece, RopeTime, StrandId, Ticks, Timeline, Track, TrackId};

/// Between neighbours in a gathered strand lie only the unused ends of their blocks.
const NEIGHBOURS_APART_MAX: RopeTime = RopeTime(RopeTime::SECOND.0 * 60);

/// What is worth copying, and how much.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bounds {
    /// What plays for less than this between two seeks is short. Nothing longer is ever copied, so a seam
    /// costs at most this much copying: the paper's bound, in time.
    pub short: RopeTime,
    /// The most playing time in one new strand.
    pub copy_max: RopeTime,
}

/// Pieces of one track and one format that are to become a strand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gathering {
    /// The track.
    pub track: TrackId,
    /// Their places among its pieces, ascending.
    pub pieces: Vec<usize>,
    /// What they are.
    pub intervals: Vec<Interval>,
}

/// Where one interval is copied from.
#[derive(Debug, Clone, Copy)]
pub struct Part<'a> {
    /// Its strand.
    pub index: &'a StrandIndex,
    /// Exactly the bytes that [`BlockTable::sample_tables`] names for its [`blocks`].
    pub sample_tables: &'a [u8],
}

/// A new strand. Its file is the head, then the [`blocks`] of each part in turn.
#[derive(Debug)]
pub struct Gathered {
    /// Its index and head.
    pub sealed: Sealed,
    /// What takes the place of each interval.
    pub intervals: Vec<Interval>,
}

/// Pieces that play with no seek between them.
struct Stretch<'a> {
    format: &'a Format,
    pieces: Vec<(usize, Interval)>,
    duration: RopeTime,
}

/// Every series of two or more short stretches in the video and audio of `timeline`.
///
/// Each gathering leaves fewer stretches than there were, so planning again and again comes to an end.
/// For that, `strands` must come from [`Strands::add`]. A track with an unknown strand is left alone.
pub fn plan(timeline: &Timeline, strands: &Strands, bounds: Bounds) -> Vec<Gathering> {
    let mut gatherings = Vec::new();
    for track in timeline.tracks.iter().filter(|track| track.medium.is_continuous()) {
        let stretches = stretches(track, strands).unwrap_or_default();
        let mut rest = &stretches[..];
        while let Some(first) = rest.first() {
            let mut total = RopeTime::ZERO;
            let joins = |stretch: &&Stretch| {
                total = total + stretch.duration;
                stretch.duration < bounds.short && stretch.format == first.format && total <= bounds.copy_max
            };
            let series;
            (series, rest) = rest.split_at(rest.iter().take_while(joins).count().max(1));
            if series.len() > 1 {
                let (pieces, intervals) = series.iter().flat_map(|stretch| &stretch.pieces).copied().unzip();
                gatherings.push(Gathering { track: track.id, pieces, intervals });
            }
        }
    }
    gatherings
}

fn stretches<'a>(track: &Track, strands: &'a Strands) -> Result<Vec<Stretch<'a>>, edit::Error> {
    let (mut stretches, mut last_end) = (Vec::<Stretch>::new(), None);
    for (number, piece) in track.pieces.iter().enumerate() {
        let Piece::Interval(interval) = *piece else { continue };
        let format = strands.format(interval.strand)?;
        let reach = if strands.is_gathered(interval.strand) { NEIGHBOURS_APART_MAX } else { SEAM_TOLERANCE };
        let follows = last_end.is_some_and(|(strand, end)| {
            let apart = RopeTime::from_ticks(interval.start - end, format.timescale);
            strand == interval.strand && (RopeTime::ZERO..=reach).contains(&apart)
        });
        last_end = Some((interval.strand, strands.end_of(&interval)?));
        match stretches.last_mut().filter(|_| follows) {
            Some(last) => {
                last.pieces.push((number, interval));
                last.duration = last.duration + interval.duration;
            }
            None => stretches.push(Stretch {
                format,
                pieces: vec![(number, interval)],
                duration: interval.duration,
            }),
        }
    }
    Ok(stretches)
}

/// The blocks of `strand` that are copied for `interval`.
pub fn blocks(strand: &StrandIndex, interval: &Interval) -> Range<usize> {
    strand.blocks_showing(interval.start..end_of(strand, interval))
}

fn end_of(strand: &StrandIndex, interval: &Interval) -> Ticks {
    interval.start + interval.duration.to_ticks(strand.description.format.timescale)
}

/// The index of the strand `id`, from one part for each interval of `gathering`.
pub fn build(id: StrandId, gathering: &Gathering, parts: &[Part]) -> Result<Gathered, Error> {
    let unfit = || Error::Unfit("its parts must match its pieces and have one format");
    let first = &parts
        .first()
        .filter(|_| parts.len() == gathering.intervals.len())
        .ok_or_else(unfit)?
        .index
        .description;
    let (mut table, mut tables, mut intervals) = (BlockTable::default(), Vec::new(), Vec::new());
    let mut sample_entries: Vec<Vec<u8>> = Vec::new();
    for (interval, Part { index, sample_tables }) in gathering.intervals.iter().zip(parts) {
        let StrandIndex { description, blocks: source, .. } = index;
        if description.id != interval.strand || description.format != first.format {
            return Err(unfit());
        }
        let (copied, mut rest) = (blocks(index, interval), *sample_tables);
        let shift = table.start_of(table.len()) - source.start_of(copied.start);
        for number in copied {
            let own = rest.split_off(..source.sample_tables(number..number + 1).len()).unwrap_or_default();
            source.samples(number, own)?;
            let entry = description.sample_entries.get(usize::from(source[number].entry));
            let entry = entry.ok_or(Error::Damaged("header"))?;
            let place = sample_entries.iter().position(|known| known == entry).unwrap_or_else(|| {
                sample_entries.push(entry.clone());
                sample_entries.len() - 1
            });
            let place =
                place.try_into().map_err(|_| Error::Unfit("it would have over 256 sample entries"))?;
            table.push_copy(source, number, place);
            tables.extend(own);
        }
        intervals.push(Interval { strand: id, start: interval.start + shift, duration: interval.duration });

        // Frames are shown later than they are decoded, and no time of this piece may fall in the next.
        let clear = end_of(index, interval) + shift + SEAM_TOLERANCE.to_ticks(first.format.timescale);
        let mut missing = (clear - table.start_of(table.len())).0.max(0) + 1;
        while missing > 0 {
            let duration = missing.min(u32::MAX.into());
            table.push_spacer(duration as u32, &mut tables);
            missing -= duration;
        }
    }
    // It was stored for no track as a whole, and its blocks hold samples that were cut out.
    let origin = Track { pieces: Vec::new(), ..first.origin.clone() };
    let description = Description { id, format: first.format.clone(), sample_entries, origin };
    Ok(Gathered { sealed: Sealed::new(description, table, &tables), intervals })
}

/// Puts the `intervals` of a gathered strand in place of the pieces of `gathering`. If those are no longer
/// where they were, it changes nothing and returns false.
pub fn apply(timeline: &mut Timeline, gathering: &Gathering, intervals: &[Interval]) -> bool {
    let Some(track) = timeline.tracks.iter_mut().find(|track| track.id == gathering.track) else {
        return false;
    };
    let found = gathering.pieces.iter().map(|&number| track.pieces.get(number).copied());
    let is_there = intervals.len() == gathering.intervals.len()
        && found.eq(gathering.intervals.iter().map(|&interval| Some(Piece::Interval(interval))));
    for (&number, &interval) in gathering.pieces.iter().zip(intervals).filter(|_| is_there) {
        track.pieces[number] = Piece::Interval(interval);
    }
    is_there
}
