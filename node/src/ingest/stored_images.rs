//! The poster and sprite of a picture that is stored already. Only the chosen keyframes' blocks are read.

use std::fs;
use std::sync::Arc;

use ropewalk_api::internal::{Ingested, StoredLadder};
use ropewalk_api::{JobStage, Problem, ProblemKind};
use ropewalk_media::convert::{ImageTrack, Keyframes, TILES_MAX, Thumbnails};
use ropewalk_media::demux::{Edit, SourceTrack};
use ropewalk_rope::strand::{Sample, StrandIndex};
use ropewalk_rope::{Format, Piece, RopeTime, Ticks, Timescale, Track};

use super::extras::ingested;
use super::source::Arriving;
use super::{Failure, Job};
use crate::convert::problems::conversion_problem;
use crate::derive::{Deriver, Sources};
use crate::store::strand_writer::store_whole;

const REQUEST_BYTES_MAX: usize = 32 << 20;
/// The poster is chosen among the first keyframes.
const EARLY_COUNT: usize = 30;

/// A block that starts with a keyframe, and when that is shown.
type Opening = (RopeTime, Arc<StrandIndex>, usize);

impl Job {
    pub(crate) fn make_images(&self, deriver: &Deriver, body: Arriving) -> Result<Ingested, Failure> {
        let (request, _claim) =
            self.read_whole(body, (REQUEST_BYTES_MAX, "a request for images"), |bytes| 3 * bytes)?;
        let StoredLadder { track, sources, holders, .. } =
            serde_json::from_slice(&request).map_err(|error| ProblemKind::BadRequest.because(error))?;
        drop(self.place.lock().take());
        self.report(JobStage::Waiting, 0.0);
        let mut sources = Sources::new(deriver, &self.cancel, &sources, &holders)?;
        let openings = openings(&mut sources, &track)?;
        let no_keyframe =
            || ProblemKind::UnsupportedMedia.because("the picture has no keyframe to make images of");
        let keyframes =
            outline(&mut sources, &openings, track.duration())?.as_ref().and_then(Keyframes::choose);
        let (keyframes, mut frames) = (keyframes.ok_or_else(no_keyframe)?, Vec::new());
        for frame in keyframes.frames() {
            let (_, strand, block) = &openings[frame.sample];
            sources.read(strand.description.id, *block..block + 1, |bytes| {
                frames.extend(bytes.to_vec().into_iter().take(frame.size_bytes as usize));
                Ok(())
            })?;
        }
        let slot = self.conversions.quick_slot(&self.cancel)?;
        self.report(JobStage::Converting, 0.0);
        let made = slot.run(&self.cancel, &|_| (), |converter, control| {
            fs::write(slot.path("keyframes"), keyframes.to_mp4(frames)?)?;
            converter.thumbnails(&slot.path("keyframes"), &keyframes, control)
        });
        let Thumbnails { poster, sprite } = made.map_err(conversion_problem)?;
        let images = [ImageTrack::poster(poster), ImageTrack::sprite(sprite)].into_iter().enumerate();
        let strands = images.map(|(number, image)| {
            let (strand, id) = self.ids(number);
            image.to_strand(strand, id, track.duration())
        });
        Ok(ingested(store_whole(&self.disk, strands.collect::<Result<_, _>>()?)?))
    }
}

/// The first few, and then about one for each tile.
fn openings(sources: &mut Sources, track: &Track) -> Result<Vec<Opening>, Problem> {
    let spacing = RopeTime(track.duration().0 / i64::from(TILES_MAX));
    let (mut found, mut clock) = (Vec::<Opening>::new(), RopeTime::ZERO);
    for piece in &track.pieces {
        if let Piece::Interval(interval) = piece {
            let strand = sources.index(interval.strand)?;
            for (number, block) in strand.blocks.iter().enumerate().filter(|it| it.1.starts_with_keyframe()) {
                let into = RopeTime::from_ticks(
                    block.first_shown() - interval.start,
                    strand.description.format.timescale,
                );
                let is_due = found.len() < EARLY_COUNT
                    || found.last().is_some_and(|last| clock + into >= last.0 + spacing);
                if is_due && (RopeTime::ZERO..interval.duration).contains(&into) {
                    found.push((clock + into, strand.clone(), number));
                }
            }
        }
        clock = clock + piece.duration();
    }
    Ok(found)
}

/// A track that has only these keyframes, each lasting until the next.
fn outline(
    sources: &mut Sources,
    openings: &[Opening],
    length: RopeTime,
) -> Result<Option<SourceTrack>, Problem> {
    let (Some((start, first, _)), Some(timescale)) = (openings.first(), Timescale::new(1000)) else {
        return Ok(None);
    };
    let (mut sample_entries, mut samples) = (Vec::<Vec<u8>>::new(), Vec::new());
    let ends = openings[1..].iter().map(|next| next.0).chain([length]);
    for ((time, strand, block), end) in openings.iter().zip(ends) {
        let sample = sources.first_sample(strand.description.id, *block)?;
        let Some(own) = strand.description.sample_entries.get(usize::from(sample.entry)) else {
            return Ok(None);
        };
        let entry = sample_entries.iter().position(|known| known == own).unwrap_or(sample_entries.len());
        sample_entries.extend((entry == sample_entries.len()).then(|| own.clone()));
        let duration =
            (end.to_ticks(timescale) - time.to_ticks(timescale)).0.clamp(1, i32::MAX.into()) as u32;
        samples.push(Sample { duration, composition_offset: 0, entry: entry as u8, ..sample });
    }
    let gap = (*start > RopeTime::ZERO).then_some(Edit { start: None, duration: *start });
    Ok(Some(SourceTrack {
        format: Format { timescale, ..first.description.format.clone() },
        sample_entries,
        samples,
        runs: Vec::new(),
        language: None,
        default: true,
        edits: gap.into_iter().chain([Edit { start: Some(Ticks(0)), duration: length - *start }]).collect(),
    }))
}
