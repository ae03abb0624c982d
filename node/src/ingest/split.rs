//! Deals a file's samples out to one strand per track, in a single pass.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ropewalk_api::ProblemKind;
use ropewalk_api::internal::Ingested;
use ropewalk_media::demux::{Movie, SourceTrack};
use ropewalk_placement::layout;
use ropewalk_rope::strand::Builder;
use ropewalk_rope::{Role, RopeTime, Ticks, Timeline, TrackId};

use super::source::Source;
use super::{Failure, Job};
use crate::disk::Writer;

/// The least that a light track gathers before it costs the disk a seek.
const LIGHT_BUFFER_SHARE: f64 = 1.0 / 16.0;

impl Job {
    pub(super) fn split(&self, mut movie: Movie, source: &mut impl Source) -> Result<Ingested, Failure> {
        for text in &movie.text {
            let what = if text.role == Role::Chapters { "The chapters were" } else { "A subtitle track was" };
            movie.left_out.push(format!("{what} left out: only video and audio are stored."));
        }
        let ids: Vec<_> = (0..movie.tracks.len()).map(|number| self.request.upload.strand(number)).collect();
        let mut builders: Vec<_> = (movie.tracks.iter_mut().zip(&ids).zip(1..))
            .map(|((track, &id), number)| {
                let granularity = layout::granularity(&self.disk.device.model, mean_bytes_per_s(track));
                let description = track.description(id, TrackId(number));
                Builder::new(description, &std::mem::take(&mut track.samples), granularity)
            })
            .collect();
        let sections: Vec<_> = builders.iter().map(Builder::sections).collect();
        let drafts = self
            .disk
            .draft_strands(ids.iter().zip(&sections).map(|(&id, it)| (id, it.file_bytes())).collect())?;
        let mut writers: Vec<_> =
            drafts.iter().zip(&sections).map(|(draft, it)| Writer::new(draft, it.blocks_start())).collect();
        let total_bytes = sections.iter().map(|it| it.blocks_bytes).sum::<u64>().max(1) as f64;

        // Whichever track comes next in the file goes next, so the file is read from front to back.
        let run = |track: usize, number: usize| {
            movie.tracks[track].runs.get(number).map(|run| Reverse((run.start, run.end, track, number)))
        };
        let mut next: BinaryHeap<_> = (0..ids.len()).filter_map(|track| run(track, 0)).collect();
        while let Some(Reverse((mut start, end, track, number))) = next.pop() {
            let share = (sections[track].blocks_bytes as f64 / total_bytes).max(LIGHT_BUFFER_SHARE);
            while start < end {
                self.check_cancelled()?;
                let bytes = source.some_of(start..end)?;
                builders[track].feed(&bytes);
                writers[track].write(&bytes, (self.buffer_bytes() as f64 * share) as usize)?;
                start += bytes.len() as u64;
            }
            next.extend(run(track, number + 1));
        }
        source.finish()?;

        let mut ingested = Ingested {
            timeline: Timeline::default(),
            strands: Vec::new(),
            converted: Vec::new(),
            left_out: movie.left_out,
        };
        for ((builder, writer), draft) in builders.into_iter().zip(writers).zip(&drafts) {
            writer.finish()?;
            let sealed = builder
                .seal()
                .ok_or_else(|| ProblemKind::Internal.because("a track's sizes don't add up"))?;
            let mut head = Writer::new(draft, 0);
            head.write(&sealed.head, self.buffer_bytes())?;
            head.finish()?;
            ingested.strands.push(sealed.index.info());
            ingested.timeline.tracks.push(sealed.index.description.origin);
        }
        self.check_cancelled()?;
        self.disk.publish(&ids.iter().copied().zip(&drafts).collect::<Vec<_>>())?;
        for (strand, draft) in ingested.strands.iter().zip(&drafts) {
            self.disk.check_scattering(strand.id, &draft.extents, strand.sections.file_bytes());
        }
        Ok(ingested)
    }
}

fn mean_bytes_per_s(track: &SourceTrack) -> f64 {
    let bytes: u64 = track.samples.iter().map(|sample| u64::from(sample.size_bytes)).sum();
    let duration = Ticks(track.samples.iter().map(|sample| i64::from(sample.duration)).sum());
    bytes as f64 / RopeTime::from_ticks(duration, track.format.timescale).max(RopeTime::SECOND).seconds()
}
