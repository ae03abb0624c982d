//! Has ffmpeg encode stretches anew, and packs the results into as few strands as their formats allow.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ropewalk_api::internal::Derived;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::convert;
use ropewalk_media::demux::{Edit, SourceTrack};
use ropewalk_media::limits::SAMPLE_ENTRIES_MAX;
use ropewalk_media::recode::{Recipe, Recoded};
use ropewalk_placement::layout;
use ropewalk_rope::edit::Recode;
use ropewalk_rope::strand::{Builder, SEAM_TOLERANCE, Sample, StrandInfo};
use ropewalk_rope::{Interval, Medium, Piece, Role, RopeTime, StrandId, Ticks, Track, TrackId, gather};

use super::{Job, STEP_BYTES, Sources, check_strand_count, scratch_problem, wait};
use crate::convert::problems::conversion_problem;
use crate::convert::queue::{ConversionQueue, ConversionSlot};
use crate::store::strand_writer::StrandWriter;

/// Up to this much media in all is a matter of seconds, and does not queue behind conversions.
const QUICK: RopeTime = RopeTime(120 * RopeTime::SECOND.0);

/// Stretches of one track that become one strand.
struct Pack {
    track: TrackId,
    whole: SourceTrack,
    parts: Vec<Recoded>,
}

impl Job {
    pub(super) fn recode(
        &self,
        conversions: &ConversionQueue,
        sources: &mut Sources,
        recodes: &[Recode],
    ) -> Result<Derived, Problem> {
        let is_quick = recodes.iter().map(|recode| length(&recode.intervals)).sum::<RopeTime>() <= QUICK;
        let slot =
            if is_quick { conversions.quick_slot(&self.cancel)? } else { conversions.slot(&self.cancel)? };
        let (mut derived, mut packs) = (Derived::default(), Vec::<Pack>::new());
        for (number, recode) in recodes.iter().enumerate() {
            let part = self.encode(&slot, &slot.path(&format!("{number}.mp4")), sources, recode)?;
            let place = packs.iter().position(|pack| pack.takes(recode.track, &part)).unwrap_or_else(|| {
                packs.push(Pack::new(recode.track, &part.track));
                packs.len() - 1
            });
            check_strand_count(packs.len())?;
            let (strand, duration) = (self.upload.strand(place), length(&recode.intervals));
            derived.intervals.push(vec![Interval {
                strand,
                start: packs[place].add(part, duration),
                duration,
            }]);
        }
        for (number, pack) in packs.iter().enumerate() {
            derived.strands.push(self.store(self.upload.strand(number), pack)?);
        }
        Ok(derived)
    }

    fn encode(
        &self,
        slot: &ConversionSlot,
        file: &Path,
        sources: &mut Sources,
        recode: &Recode,
    ) -> Result<Recoded, Problem> {
        let first =
            recode.intervals.first().ok_or_else(|| ProblemKind::Internal.because("nothing to encode"))?;
        let source = sources.index(first.strand)?;
        let mut decoded = [&recode.lead_in[..], &recode.intervals].concat();
        let mut lead_in = length(&recode.lead_in);
        if recode.format.medium == Medium::Video {
            lead_in = lead_in + widen(sources, &mut decoded)?;
        }
        let track = Track {
            id: recode.track,
            medium: recode.format.medium,
            role: Role::Main,
            name: None,
            language: None,
            default: true,
            rendition_of: None,
            pieces: decoded.into_iter().map(Piece::Interval).collect(),
        };
        sources.write_mp4(track, file)?;
        let recipe = Recipe {
            source: &source.description.format,
            target: &recode.format,
            lead_in,
            length: length(&recode.intervals),
            all_keyframes: source.blocks.iter().all(|block| block.keyframe_count == block.sample_count),
        };
        let recoded =
            slot.run(&self.cancel, &|_| (), |converter, control| converter.recode(file, recipe, control));
        fs::remove_file(file).map_err(scratch_problem)?;
        recoded.map_err(|error| match error {
            convert::Error::NotInstalled { program, cause } => ProblemKind::UnsupportedMedia.because(format!(
                "exact cuts, and clips in another format, need ffmpeg, and the server can't run `{}` ({cause}); \
                 install it there (`apt install ffmpeg`)",
                program.display()
            )),
            convert::Error::Failed(words) => ProblemKind::UnsupportedMedia.because(format!(
                "ffmpeg could not encode part of track {} as {} ({words}); cut on keyframes, and join clips \
                 of one format",
                recode.track.0, recode.format.codec
            )),
            other => conversion_problem(other),
        })
    }

    fn store(&self, id: StrandId, Pack { track, whole, parts }: &Pack) -> Result<StrandInfo, Problem> {
        let size_bytes: u64 = whole.samples.iter().map(|sample| u64::from(sample.size_bytes)).sum();
        let played: RopeTime = whole.edits.iter().map(|edit| edit.duration).sum();
        let bytes_per_s = size_bytes as f64 / played.max(RopeTime::SECOND).seconds();
        let granularity = layout::granularity(&self.disk.device.model, bytes_per_s);
        let builder = Builder::new(whole.description(id, *track), &whole.samples, granularity);

        let failed = |error| self.problem(error);
        let draft =
            self.disk.draft_strands(vec![(id, builder.sections().file_bytes())]).map_err(failed)?.remove(0);
        let (mut writer, mut buffer) = (StrandWriter::new(builder, &draft), Vec::new());
        for part in parts {
            let file = File::open(&part.path).map_err(scratch_problem)?;
            for run in &part.track.runs {
                for start in run.clone().step_by(STEP_BYTES) {
                    wait(&self.cancel, async { Ok(()) })?;
                    buffer.resize((run.end - start).min(STEP_BYTES as u64) as usize, 0);
                    file.read_exact_at(&mut buffer, start).map_err(scratch_problem)?;
                    writer.write(&buffer, STEP_BYTES).map_err(failed)?;
                }
            }
        }
        let index = writer.finish().map_err(failed)?;
        self.disk.publish(&[(id, &draft)]).map_err(failed)?;
        Ok(index.info())
    }
}

impl Pack {
    fn new(track: TrackId, like: &SourceTrack) -> Self {
        let whole = SourceTrack { samples: Vec::new(), runs: Vec::new(), edits: Vec::new(), ..like.clone() };
        Self { track, whole, parts: Vec::new() }
    }

    fn takes(&self, track: TrackId, part: &Recoded) -> bool {
        self.track == track
            && self.whole.format == part.track.format
            && self.whole.sample_entries.len() < SAMPLE_ENTRIES_MAX
    }

    /// Gives the time in the strand at which the stretch begins.
    fn add(&mut self, mut part: Recoded, duration: RopeTime) -> Ticks {
        let Self { whole, .. } = self;
        let start = part.start + whole.samples.iter().map(|sample| Ticks(sample.duration.into())).sum();
        // Entries for sound differ only in the bitrate that they state.
        let own = part.track.sample_entries.first().filter(|_| whole.format.medium == Medium::Video);
        let entry = own.map_or(0, |own| {
            whole.sample_entries.iter().position(|entry| entry == own).unwrap_or_else(|| {
                whole.sample_entries.push(own.clone());
                whole.sample_entries.len() - 1
            })
        });
        let samples = std::mem::take(&mut part.track.samples).into_iter();
        whole.samples.extend(samples.map(|sample| Sample { entry: entry as u8, ..sample }));
        whole.edits.push(Edit { start: Some(start), duration });
        self.parts.push(part);
        start
    }
}

/// Makes `intervals`, of which there are some, start on a keyframe and take in the next one if it opens
/// where they end: in an open group of pictures their last frames depend on it. Gives the time that was
/// added at the start.
fn widen(sources: &mut Sources, intervals: &mut [Interval]) -> Result<RopeTime, Problem> {
    let last = &mut intervals[intervals.len() - 1];
    let index = sources.index(last.strand)?;
    let next = index.blocks.get(gather::blocks(&index, last).end).filter(|block| block.size_bytes > 0);
    if let Some(next) = next.filter(|block| block.starts_with_keyframe()) {
        let reach = RopeTime::from_ticks(next.first_shown() - last.start, index.description.format.timescale);
        last.duration = last.duration.max(reach + SEAM_TOLERANCE + SEAM_TOLERANCE);
    }

    let first = &mut intervals[0];
    let index = sources.index(first.strand)?;
    let opening =
        index.blocks.get(gather::blocks(&index, first).start).filter(|it| it.starts_with_keyframe());
    let start = opening.map_or(first.start, |block| block.first_shown().min(first.start));
    let added = RopeTime::from_ticks(first.start - start, index.description.format.timescale);
    (first.start, first.duration) = (start, first.duration + added);
    Ok(added)
}

fn length(intervals: &[Interval]) -> RopeTime {
    intervals.iter().map(|interval| interval.duration).sum()
}
