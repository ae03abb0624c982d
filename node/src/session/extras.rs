//! Text and images, which are small, are read in the interactive class, and need no reservation.

use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::internal::{Extra, Playable, ReadExtra};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::convert::Grid;
use ropewalk_media::mp4::Selection;
use ropewalk_media::text::{Cue, Cues, StoredText};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::{Interval, Piece, RopeTime, StrandId, Track};

use super::Sessions;
use super::parts::Part;
use super::shelf::{Shelf, no_replica};
use super::title::{self, strands_of};
use crate::disk::Disk;

/// A stored image, where a track shows it.
struct Showing<'a> {
    strand: &'a StrandIndex,
    block: usize,
    /// When it is shown, on the rope's clock.
    time: std::ops::Range<RopeTime>,
    /// When it would begin if it were not cut.
    origin: RopeTime,
}

impl Sessions {
    pub async fn read_extra(&self, request: ReadExtra) -> Result<Bytes, Problem> {
        let (playable, shelf) = (&request.playable, Shelf::new(self, &request.playable));
        let track = playable.timeline.tracks.first().ok_or_else(no_replica)?;
        let _place = Disk::place_among(&self.extras).await?;
        match request.extra {
            Extra::Text => Ok(cues(&shelf, playable, track, Selection::default()).await?.to_webvtt().into()),
            Extra::SpriteMap => {
                Ok(sprite_map(&showings(track, &indexes(&shelf, playable, track).await?)).into())
            }
            Extra::Image(number) => {
                let indexes = indexes(&shelf, playable, track).await?;
                let Some(Showing { strand, block, .. }) = showings(track, &indexes).into_iter().nth(number)
                else {
                    return Err(ProblemKind::NotFound.because("the rope has no image with that number"));
                };
                let wanted =
                    [(info(playable, strand.description.id)?, strand, Part::Blocks(block..block + 1))];
                shelf.read(&wanted).await?.pop().ok_or_else(no_replica)
            }
        }
    }
}

fn info(playable: &Playable, strand: StrandId) -> Result<&StrandInfo, Problem> {
    playable.strands.iter().map(|it| &it.info).find(|info| info.id == strand).ok_or_else(no_replica)
}

async fn indexes(
    shelf: &Shelf,
    playable: &Playable,
    track: &Track,
) -> Result<Vec<Arc<StrandIndex>>, Problem> {
    let infos =
        |ids: Vec<StrandId>| ids.into_iter().filter_map(|id| info(playable, id).ok().cloned()).collect();
    let strands = strands_of([track]);
    Ok(shelf
        .across(&strands, None, |replica, ids| shelf.indexes_on(replica, infos(ids), &[]))
        .await?
        .concat())
}

/// What a text track shows within `selection`.
pub(super) async fn cues(
    shelf: &Shelf,
    playable: &Playable,
    track: &Track,
    selection: Selection,
) -> Result<Cues, Problem> {
    let (indexes, mut wanted) = (indexes(shelf, playable, track).await?, Vec::new());
    for index in &indexes {
        let (info, all) = (info(playable, index.description.id)?, 0..index.blocks.len());
        wanted.extend([(info, &**index, Part::Tables(all.clone())), (info, &**index, Part::Blocks(all))]);
    }
    let (read, track) = (shelf.read(&wanted).await?, track.clone());
    title::compute(move || {
        let stored: Vec<_> = (indexes.iter().zip(read.chunks_exact(2)))
            .map(|(index, parts)| StoredText { index, sample_tables: &parts[0], blocks: &parts[1] })
            .collect();
        Cues::of_track(&track, &stored, &selection)
    })
    .await
}

/// The images of a track in playing order. Each is a block of its own.
fn showings<'a>(track: &Track, indexes: &'a [Arc<StrandIndex>]) -> Vec<Showing<'a>> {
    let (mut all, mut clock) = (Vec::new(), RopeTime::ZERO);
    for piece in &track.pieces {
        let from = clock;
        clock = clock + piece.duration();
        let Piece::Interval(Interval { strand, start, .. }) = *piece else { continue };
        let Some(strand) = indexes.iter().find(|index| index.description.id == strand) else { continue };
        let timescale = strand.description.format.timescale;
        let time_of = |block| from + RopeTime::from_ticks(strand.blocks.start_of(block) - start, timescale);
        let first = strand.blocks.partition_point(|block| block.start <= start).saturating_sub(1);
        for block in
            (first..strand.blocks.len()).take_while(|&block| block == first || time_of(block) < clock)
        {
            let origin = time_of(block);
            all.push(Showing {
                strand,
                block,
                time: origin.max(from)..time_of(block + 1).min(clock),
                origin,
            });
        }
    }
    all
}

/// A cue for each thumbnail, whose text is its sheet and its place there as a media fragment.
fn sprite_map(sheets: &[Showing]) -> String {
    let mut cues = Vec::new();
    for (number, sheet) in sheets.iter().enumerate() {
        let Some(Grid { tile, columns, rows, interval }) = Grid::of(&sheet.strand.description) else {
            continue;
        };
        let mut start = sheet.origin;
        for place in 0..columns.saturating_mul(rows) {
            let time = start.max(sheet.time.start)..(start + interval).min(sheet.time.end);
            start = start + interval;
            if time.start < time.end {
                let (x, y) = (place % columns * tile.width, place / columns * tile.height);
                let text = format!("sprite-{number}.jpg#xywh={x},{y},{},{}", tile.width, tile.height);
                cues.push(Cue::plain(time, &text));
            }
        }
    }
    Cues { header: String::new(), cues }.to_webvtt()
}
