//! A bitrate ladder or a fallback for a track that is stored already, made from the MP4 that a player gets of it.

use ropewalk_api::internal::{Conversion, Ingested, StoredLadder};
use ropewalk_api::{JobStage, Ladder};
use ropewalk_media::convert::{self, Extras};
use ropewalk_media::demux::Edit;
use ropewalk_rope::{Piece, Track};

use super::extras::ingested;
use super::file::options;
use super::silence::Silences;
use super::{Failure, Job};
use crate::convert::problems::conversion_problem;
use crate::derive::{Deriver, Sources};

impl Job {
    /// With no steps, it makes the fallback.
    pub(crate) fn make_ladder(&self, deriver: &Deriver, request: &StoredLadder) -> Result<Ingested, Failure> {
        let StoredLadder { track, ladder, sources, holders } = request;
        drop(self.place.lock().take());
        self.report(JobStage::Waiting, 0.0);
        let (folder, is_fallback) = (self.conversions.folder()?, *ladder == Ladder::None);
        folder.check_room(sources.iter().map(|it| it.info.sections.blocks_bytes).sum())?;
        let slot = match is_fallback {
            true => self.conversions.background_slot(folder, &self.cancel)?,
            false => self.conversions.slot_in(folder, false, &self.cancel)?,
        };
        let progress = |share| self.report(JobStage::Converting, share);
        progress(0.0);

        // A file's only track starts at zero, so a gap in front of it is put back afterwards.
        let gap_count = track.pieces.iter().take_while(|piece| matches!(piece, Piece::Gap(_))).count();
        let (gaps, pieces) = track.pieces.split_at(gap_count);
        let (path, played) = (slot.path("track"), Track { pieces: pieces.into(), ..track.clone() });
        Sources::new(deriver, &self.cancel, sources, holders)?.write_mp4(played, &path)?;
        let wanted = options(&Conversion { ladder: ladder.clone(), ..Conversion::default() });
        let made = slot.run(&self.cancel, &progress, |converter, control| {
            let movie = convert::read_movie(&path)?;
            if is_fallback {
                converter.fallback(&path, &movie, control)
            } else {
                converter.extras(&path, &movie, &wanted, control)
            }
        });
        let mut extras: Extras = made.map_err(conversion_problem)?;

        let mut strands = Vec::new();
        for mut rendition in std::mem::take(&mut extras.renditions) {
            rendition
                .track
                .edits
                .splice(..0, gaps.iter().map(|gap| Edit { start: None, duration: gap.duration() }));
            let rendition = (rendition, Silences::new());
            strands.extend(self.store_rendition(rendition, strands.len(), track.id, track.name.clone())?);
        }
        let (converted, left_out) = extras.changes_and_losses();
        Ok(Ingested { converted, left_out, ..ingested(strands) })
    }
}
