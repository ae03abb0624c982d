//! Works out from strands alone which belong together, and what of them can be played.

use std::collections::BTreeMap;
use std::ops::Range;

use ropewalk_rope::strand::{Block, PRE_ROLL, SEAM_TOLERANCE};
use ropewalk_rope::{Interval, Medium, Piece, RopeTime, StrandId, TRACKS_MAX, Ticks, Track};

use super::strand::StrandFile;

pub(super) type Strands = BTreeMap<StrandId, StrandFile>;

fn number(id: StrandId) -> u128 {
    u128::from_be_bytes(id.to_bytes())
}

/// The strands of an upload, or of a recording, count up from one random id.
pub(super) fn are_related(earlier: &StrandId, later: &StrandId) -> bool {
    number(*later) - number(*earlier) < 1 << 32
}

/// The tracks that the strands of `family` were stored for. Those of a recording follow one another.
pub(super) fn rebuild(family: &[StrandId], strands: &Strands) -> Vec<Track> {
    let near = |id, offset: i128| strands.get(&number(id).wrapping_add_signed(offset).to_be_bytes().into());
    let mut tracks = BTreeMap::new();
    for &id in family {
        let part = match strands.get(&id) {
            Some(strand) if strand.index.description.origin.pieces.is_empty() => None,
            Some(strand) => Some(without_damage(strand, strand.index.description.origin.clone())),
            // A recording has the same track in its other seals, and the rest of this seal is about as long.
            None => {
                let find = |step: i128| near(id, -step).or_else(|| near(id, step));
                find(TRACKS_MAX as i128).zip(find(1)).map(|(same, beside)| Track {
                    pieces: vec![Piece::Gap(beside.index.description.origin.duration())],
                    ..same.index.description.origin.clone()
                })
            }
        };
        if let Some(part) = part {
            let track = tracks.entry(part.id).or_insert_with(|| Track { pieces: Vec::new(), ..part.clone() });
            track.pieces.extend(part.pieces);
        }
    }
    tracks.into_values().collect()
}

/// All that a gathered strand holds. Where in its rope that played is known only to the catalog.
pub(super) fn gathered(strand: &StrandFile) -> Track {
    let (mut pieces, mut first) = (Vec::new(), 0);
    for stretch in strand.index.blocks.split(Block::is_spacer) {
        let mut shown: Option<Range<Ticks>> = None;
        for (number, block) in (first..).zip(stretch) {
            let mut clock = block.start;
            for sample in strand.samples(number).unwrap_or_default() {
                let (start, duration) =
                    (clock + Ticks(sample.composition_offset.into()), Ticks(sample.duration.into()));
                let shown = shown.get_or_insert(start..start);
                (shown.end, clock) = (shown.end.max(start + duration), clock + duration);
            }
        }
        pieces.extend(shown.map(|Range { start, end }| {
            Piece::Interval(Interval { strand: strand.id(), start, duration: strand.time(end - start) })
        }));
        first += stretch.len() + 1;
    }
    without_damage(strand, Track { pieces, ..strand.index.description.origin.clone() })
}

/// `track`, whose intervals are all of `strand`, with gaps for what can't be decoded. The rest stays in sync.
fn without_damage(strand: &StrandFile, track: Track) -> Track {
    let (holes, timescale) = (holes(strand), strand.index.description.format.timescale);
    let mut pieces = Vec::new();
    for &piece in &track.pieces {
        let Piece::Interval(interval) = piece else {
            pieces.push(piece);
            continue;
        };
        // Both count from the interval's start.
        let within = |ticks| strand.time(ticks - interval.start).max(RopeTime::ZERO).min(interval.duration);
        let part = |from: RopeTime, to| {
            let start = interval.start + from.to_ticks(timescale);
            Piece::Interval(Interval { start, duration: to - from, ..interval })
        };
        let mut done = RopeTime::ZERO;
        for hole in &holes {
            let (from, to) = (within(hole.start).max(done), within(hole.end));
            if from < to {
                pieces.extend([part(done, from), Piece::Gap(to - from)]);
                done = to;
            }
        }
        pieces.push(part(done, interval.duration));
    }
    pieces.retain(|piece| piece.duration() > RopeTime::ZERO);
    Track { pieces, ..track }
}

/// For each damaged block, the times whose decoding needs it.
fn holes(strand: &StrandFile) -> Vec<Range<Ticks>> {
    let (blocks, format) = (&strand.index.blocks, &strand.index.description.format);
    let opens = |block: &&Block| block.starts_with_keyframe() && !block.has_leading_frames();
    let hole = |&number: &usize| match format.medium {
        Medium::Video => {
            let from = blocks[..=number].iter().rfind(opens).map_or(Ticks(0), Block::first_shown);
            let end = || blocks.start_of(blocks.len()) + RopeTime::SECOND.to_ticks(format.timescale);
            from..blocks[number + 1..].iter().find(opens).map_or_else(end, Block::first_shown)
        }
        _ => {
            let margin = (PRE_ROLL + SEAM_TOLERANCE).to_ticks(format.timescale);
            blocks.start_of(number) - margin..blocks.start_of(number + 1) + margin
        }
    };
    strand.damaged.iter().map(hole).collect()
}
