//! Text and images, which are read in the interactive class and need no reservation.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::internal::{Extra, Playable, ReadExtra};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::convert::{Grid, Sheet};
use ropewalk_media::mp4::Selection;
use ropewalk_media::text::{Cue, Cues, StoredText};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::{Interval, Piece, RopeTime, StrandId, Track};
use tokio::sync::Semaphore;

use super::Content;
use super::cache::{Turn, WORK_FACTOR};
use super::plan::{digest, strands_of};
use crate::replica::choice::no_replica;
use crate::replica::part::Part;
use crate::replica::reader::ReplicaReader;
use crate::store::Disk;

/// Sheets are encoded anew one at a time in a process, so that they never take more than a core.
static REPAINTING: Semaphore = Semaphore::const_new(1);

/// A stored image, where a track shows it.
struct Showing<'a> {
    strand: &'a StrandIndex,
    block: usize,
    /// When it is shown, on the rope's clock.
    time: Range<RopeTime>,
    /// When it would begin if it were not cut.
    origin: RopeTime,
}

/// A tile whose frame is in the rope, and the stretch that it stands for.
struct Thumbnail {
    time: Range<RopeTime>,
    /// Its sheet's place among the track's showings.
    sheet: usize,
    place: u32,
    /// Where it is on its sheet.
    xywh: [u32; 4],
}

/// The frames of a sprite's tiles that were cut out, each as its strand and its moment there.
struct CutOut(BTreeSet<(StrandId, RopeTime)>);

impl Content {
    /// The answer counts against the cache's bound until the caller drops it.
    pub async fn read_extra(&self, ReadExtra { playable, extra }: &ReadExtra) -> Result<Bytes, Problem> {
        let track = playable.timeline.tracks.first().ok_or_else(no_replica)?;
        let work_bytes = || {
            let infos = track.intervals().filter_map(|interval| info(playable, interval.strand).ok());
            match extra {
                Extra::Text => text_work_bytes(playable, track),
                // A sprite's index lists its tiles, in far fewer bytes than their cues take.
                Extra::SpriteMap => infos.map(|it| 16 * it.sections.index_bytes).sum(),
                Extra::Image(_) | Extra::Thumbnail => infos
                    .map(|it| 3 * it.sections.blocks_bytes / u64::from(it.block_count.max(1)))
                    .max()
                    .unwrap_or(0),
            }
        };
        let build = |turn| self.build_extra(playable, track, *extra, turn);
        self.caches.extras.get(digest(&(track, extra)), work_bytes, build).await.map(Bytes::from_owner)
    }

    async fn build_extra(
        &self,
        playable: &Playable,
        track: &Track,
        extra: Extra,
        turn: Turn,
    ) -> Result<Vec<u8>, Problem> {
        let replicas = ReplicaReader::for_viewer(&self.access, playable);
        let _place = Disk::place_among(&self.caches.reading_extras).await?;
        if extra == Extra::Text {
            let cues = cues(&replicas, playable, track, Selection::default()).await?;
            return turn.compute(move || Ok(cues()?.to_webvtt().into())).await;
        }
        let indexes = indexes(&replicas, playable, track).await?;
        let (images, cut_out) = (showings(track, &indexes), CutOut::of(track, &indexes));
        let no_image = || ProblemKind::NotFound.because("the title has no such image");
        let (number, place) = match extra {
            Extra::Image(number) => (number, None),
            Extra::Thumbnail => {
                // The first is often a black opening.
                let all = thumbnails(&images, &cut_out);
                all.get(all.len() / 2).map(|it| (it.sheet, Some(it.place))).ok_or_else(no_image)?
            }
            Extra::SpriteMap | Extra::Text => return Ok(sprite_map(thumbnails(&images, &cut_out)).into()),
        };
        let image @ &Showing { strand, block, .. } = images.get(number).ok_or_else(no_image)?;
        let wanted = [(info(playable, strand.description.id)?, strand, Part::Blocks(block..block + 1))];
        let stored = replicas.read(&wanted).await?.pop().ok_or_else(no_replica)?;

        let Some(grid) = Grid::of(&strand.description) else { return Ok(stored.into()) };
        let remains = cut_out.remains(image, &grid);
        if place.is_none() && !remains.contains(&false) {
            return Ok(stored.into());
        }
        let kept: Vec<_> =
            (0..).zip(remains).filter_map(|(place, remains)| remains.then_some(place)).collect();
        let repainting = REPAINTING.acquire().await.map_err(|error| ProblemKind::Internal.because(error))?;
        turn.compute(move || {
            // Held here, since the work goes on if the caller leaves.
            let _repainting = repainting;
            let sheet = Sheet::decode(&stored, &grid)?;
            place.map_or_else(|| sheet.only(&kept), |place| sheet.tile(place))
        })
        .await
    }
}

impl CutOut {
    /// A sprite is cut wherever its picture is, so these are the moments that its own track lacks.
    fn of(track: &Track, indexes: &[Arc<StrandIndex>]) -> Self {
        let mut frames = BTreeSet::new();
        for description in indexes.iter().map(|index| &index.description) {
            let Some(grid) = Grid::of(description) else { continue };
            let mut moments = BTreeSet::from_iter(grid.moments);
            for interval in track.intervals().filter(|interval| interval.strand == description.id) {
                let start = RopeTime::from_ticks(interval.start, description.format.timescale);
                while let Some(&shown) =
                    moments.range(start..).next().filter(|&&it| it - start < interval.duration)
                {
                    moments.remove(&shown);
                }
            }
            frames.extend(moments.into_iter().map(|moment| (description.id, moment)));
        }
        Self(frames)
    }

    /// For each tile on `sheet`, whether its frame is in the rope.
    fn remains(&self, sheet: &Showing, grid: &Grid) -> Vec<bool> {
        let moments = grid.moments.chunks(grid.columns.saturating_mul(grid.rows) as usize).nth(sheet.block);
        let strand = sheet.strand.description.id;
        moments.into_iter().flatten().map(|&moment| !self.0.contains(&(strand, moment))).collect()
    }
}

fn info(playable: &Playable, strand: StrandId) -> Result<&StrandInfo, Problem> {
    playable.strands.iter().map(|it| &it.info).find(|info| info.id == strand).ok_or_else(no_replica)
}

async fn indexes(
    replicas: &ReplicaReader,
    playable: &Playable,
    track: &Track,
) -> Result<Vec<Arc<StrandIndex>>, Problem> {
    let infos = strands_of([track]).into_iter().map(|id| info(playable, id).cloned());
    replicas.indexes(infos.collect::<Result<_, _>>()?, &[]).await
}

/// The most memory that making a file of a text track takes. An edit may repeat a strand any number of times.
pub(super) fn text_work_bytes(playable: &Playable, track: &Track) -> u64 {
    let infos = track.intervals().filter_map(|interval| info(playable, interval.strand).ok());
    infos.map(|info| WORK_FACTOR * info.sections.file_bytes()).sum()
}

/// Reads a text track. What it returns works out the cues within `selection`, which may take a while.
pub(super) async fn cues(
    replicas: &ReplicaReader,
    playable: &Playable,
    track: &Track,
    selection: Selection,
) -> Result<impl FnOnce() -> Result<Cues, ropewalk_media::Error> + Send + use<>, Problem> {
    let (indexes, mut wanted) = (indexes(replicas, playable, track).await?, Vec::new());
    for index in &indexes {
        let (info, all) = (info(playable, index.description.id)?, 0..index.blocks.len());
        wanted.extend([(info, &**index, Part::Tables(all.clone())), (info, &**index, Part::Blocks(all))]);
    }
    let (read, track) = (replicas.read(&wanted).await?, track.clone());
    Ok(move || {
        let stored: Vec<_> = (indexes.iter().zip(read.chunks_exact(2)))
            .map(|(index, parts)| StoredText { index, sample_tables: &parts[0], blocks: &parts[1] })
            .collect();
        Cues::of_track(&track, &stored, &selection)
    })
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

/// The tiles that remain, in playing order. Each also stands for those just before it that don't, and the
/// last for those after it.
fn thumbnails(sheets: &[Showing], cut_out: &CutOut) -> Vec<Thumbnail> {
    let (mut all, mut bare) = (Vec::new(), None::<Range<RopeTime>>);
    for (number, sheet) in sheets.iter().enumerate() {
        let Some(grid) = Grid::of(&sheet.strand.description) else { continue };
        let (Grid { tile, columns, interval, .. }, mut start) = (&grid, sheet.origin);
        for (place, remains) in (0..).zip(cut_out.remains(sheet, &grid)) {
            let time = start.max(sheet.time.start)..(start + *interval).min(sheet.time.end);
            start = start + *interval;
            if time.is_empty() {
                continue;
            }
            let time = bare.take().map_or(time.start, |bare| bare.start)..time.end;
            if remains {
                let xywh =
                    [place % columns * tile.width, place / columns * tile.height, tile.width, tile.height];
                all.push(Thumbnail { time, sheet: number, place, xywh });
            } else {
                bare = Some(time);
            }
        }
    }
    if let (Some(last), Some(bare)) = (all.last_mut(), bare) {
        last.time.end = bare.end;
    }
    all
}

/// A cue for each thumbnail, whose text is its sheet and its place there as a media fragment.
fn sprite_map(thumbnails: Vec<Thumbnail>) -> String {
    let cue = |Thumbnail { time, sheet, xywh: [x, y, width, height], .. }| {
        Cue::plain(time, &format!("sprite-{sheet}.jpg#xywh={x},{y},{width},{height}"))
    };
    Cues { header: String::new(), cues: thumbnails.into_iter().map(cue).collect() }.to_webvtt()
}
