//! Stored media as a file for ffmpeg to read.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use ropewalk_api::Problem;
use ropewalk_media::mp4::{Mp4, Selection, Slice};
use ropewalk_rope::{Timeline, Track};

use super::{Sources, scratch_problem};
use crate::convert::problems::media_problem;

impl Sources<'_> {
    /// Writes the MP4 that a player would be sent of `track` alone. It blocks.
    pub fn write_mp4(&mut self, track: Track, path: &Path) -> Result<(), Problem> {
        let (timeline, bad) = (Timeline { tracks: vec![track] }, |error| media_problem(&error));
        let indexes =
            timeline.strands().into_iter().map(|id| self.index(id)).collect::<Result<Vec<_>, _>>()?;
        let mp4 = Mp4::plan(&timeline, &indexes, &Selection::default()).map_err(bad)?;
        let needed = mp4.tables_needed().into_iter();
        let tables = self.tables(needed.map(|(index, blocks)| (index.description.id, blocks)))?;

        let mut file = BufWriter::new(File::create(path).map_err(scratch_problem)?);
        let mut write = |bytes: &[u8]| file.write_all(bytes).map_err(scratch_problem);
        write(&mp4.header(&|strand, blocks| tables.get(strand, blocks)).map_err(bad)?)?;
        for lane in mp4.lanes() {
            for run in lane.runs() {
                let (strand, mut number) = (run.strand.description.id, run.first);
                self.read(strand, run.blocks.clone(), |block| {
                    let (stored, own) = (block.to_vec(), number);
                    number += 1;
                    if lane.is_verbatim(own) {
                        return write(&stored);
                    }
                    let tables = tables.get(strand, lane.tables_for(own)).unwrap_or_default();
                    let slices =
                        lane.render(own, tables, &|at| stored.get(at).copied().unwrap_or(0)).map_err(bad)?;
                    slices.into_iter().try_for_each(|slice| match slice {
                        Slice::Stored(range) => write(&stored[range]),
                        Slice::Generated(bytes) => write(&bytes),
                    })
                })?;
            }
        }
        file.flush().map_err(scratch_problem)
    }
}
