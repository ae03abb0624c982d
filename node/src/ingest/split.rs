//! Splits a file's samples into one strand per track, in a single pass.

use ropewalk_api::JobStage;
use ropewalk_media::demux::{self, SourceTrack};
use ropewalk_placement::layout;
use ropewalk_rope::strand::{Builder, StrandIndex};
use ropewalk_rope::{RopeTime, Ticks, Track};

use super::silence::Silences;
use super::source::Source;
use super::{Failure, Job};
use crate::store::strand_writer::StrandWriter;
use crate::store::writer::Draft;

/// The least that a light track gathers before it costs the disk a seek.
const LIGHT_BUFFER_SHARE: f64 = 1.0 / 16.0;

/// Strands that are written, and not yet durable.
pub(crate) struct Split(Vec<(StrandIndex, Draft)>);

impl Job {
    /// Writes `tracks` as the upload's strands from number `first` on. `label` may change what each
    /// track is called, and `observe` sees its bytes.
    pub(crate) fn split(
        &self,
        (mut tracks, silences): (Vec<SourceTrack>, Silences),
        first: usize,
        source: &mut impl Source,
        label: impl Fn(usize, &mut Track),
        mut observe: impl FnMut(usize, &[u8]),
    ) -> Result<Split, Failure> {
        let plan = |(number, track): (usize, &mut SourceTrack)| {
            let granularity = layout::granularity(&self.disk.device.model, mean_bytes_per_s(track));
            let (strand, id) = self.ids(first + number);
            let mut description = track.description(strand, id);
            label(number, &mut description.origin);
            let samples = std::mem::take(&mut track.samples);
            match silences.get(number) {
                Some(Some(silent)) => Builder::with_silence(description, &samples, granularity, silent),
                _ => Builder::new(description, &samples, granularity),
            }
        };
        let builders: Vec<_> = tracks.iter_mut().enumerate().map(plan).collect();
        let sections: Vec<_> = builders.iter().map(Builder::sections).collect();
        let sizes = builders.iter().map(|builder| (builder.id(), builder.sections().file_bytes()));
        let drafts = self.disk.draft_strands(sizes.collect())?;
        let mut writers: Vec<_> = builders
            .into_iter()
            .zip(&drafts)
            .map(|(builder, draft)| StrandWriter::new(builder, draft))
            .collect();
        let total_bytes = sections.iter().map(|it| it.blocks_bytes).sum::<u64>().max(1) as f64;

        let mut done_bytes = 0;
        for (track, mut run) in demux::runs_in_file_order(&tracks) {
            let share = (sections[track].blocks_bytes as f64 / total_bytes).max(LIGHT_BUFFER_SHARE);
            while !run.is_empty() {
                self.check_cancelled()?;
                let bytes = source.some_of(run.clone())?;
                observe(track, &bytes);
                writers[track].write(&bytes, (self.buffer_bytes() as f64 * share) as usize)?;
                run.start += bytes.len() as u64;
                done_bytes += bytes.len() as u64;
                self.report(JobStage::Storing, (done_bytes as f64 / total_bytes).min(1.0));
            }
        }
        source.finish()?;
        let indexes = writers.into_iter().map(StrandWriter::finish).collect::<Result<Vec<_>, _>>()?;
        Ok(Split(indexes.into_iter().zip(drafts).collect()))
    }

    /// Makes room for other strands under the same ids.
    pub(crate) fn discard(&self, Split(strands): Split) -> Result<(), Failure> {
        let ids = strands.into_iter().map(|(index, _)| index.description.id).collect();
        Ok(tokio::runtime::Handle::current().block_on(self.disk.remove_strands(ids)).map(drop)?)
    }

    pub(crate) fn publish(&self, Split(strands): Split) -> Result<Vec<StrandIndex>, Failure> {
        self.check_cancelled()?;
        self.disk
            .publish(&Vec::from_iter(strands.iter().map(|(index, draft)| (index.description.id, draft))))?;
        for (index, draft) in &strands {
            self.disk.check_scattering(index, &draft.extents);
        }
        Ok(strands.into_iter().map(|(index, _)| index).collect())
    }
}

fn mean_bytes_per_s(track: &SourceTrack) -> f64 {
    let bytes: u64 = track.samples.iter().map(|sample| u64::from(sample.size_bytes)).sum();
    let duration = Ticks(track.samples.iter().map(|sample| i64::from(sample.duration)).sum());
    bytes as f64 / RopeTime::from_ticks(duration, track.format.timescale).max(RopeTime::SECOND).seconds()
}
