//! Copies the blocks of short pieces into one strand, so that playing them takes no seeks.

use ropewalk_api::internal::Derived;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::gather::{self, Gathered, Gathering, Part};

use super::{Job, STEP_BYTES, Sources, check_strand_count};
use crate::store::writer::Writer;

impl Job {
    pub(super) fn gather(&self, sources: &mut Sources, gatherings: &[Gathering]) -> Result<Derived, Problem> {
        check_strand_count(gatherings.len())?;
        let mut derived = Derived::default();
        for (number, gathering) in gatherings.iter().enumerate() {
            let (id, mut spans) = (self.upload.strand(number), Vec::new());
            for interval in &gathering.intervals {
                let index = sources.index(interval.strand)?;
                spans.push((interval.strand, gather::blocks(&index, interval), index));
            }
            let tables = sources.tables(spans.iter().map(|(strand, blocks, _)| (*strand, blocks.clone())))?;
            let parts = spans.iter().map(|(strand, blocks, index)| Part {
                index,
                sample_tables: tables.get(*strand, blocks.clone()).unwrap_or_default(),
            });
            let Gathered { sealed, intervals } = gather::build(id, gathering, &parts.collect::<Vec<_>>())
                .map_err(|error| ProblemKind::DamagedMedia.because(error))?;

            let (failed, size_bytes) = (|error| self.problem(error), sealed.index.sections.file_bytes());
            let draft = self.disk.draft_strands(vec![(id, size_bytes)]).map_err(failed)?.remove(0);
            let mut writer = Writer::new(&draft, 0);
            writer.write(&sealed.head, STEP_BYTES).map_err(failed)?;
            for (strand, blocks, _) in spans {
                sources.read(strand, blocks, |block| {
                    block.iter().try_for_each(|piece| writer.write(piece, STEP_BYTES)).map_err(failed)
                })?;
            }
            writer.finish().map_err(failed)?;
            self.disk.publish(&[(id, &draft)]).map_err(failed)?;
            derived.strands.push(sealed.index.info());
            derived.intervals.push(intervals);
        }
        Ok(derived)
    }
}
