//! What a session plays: a rope version under some terms, opened on one disk.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use ropewalk_api::internal::{Playable, StoredStrand, Terms};
use ropewalk_api::{Problem, ProblemKind, ServiceClass};
use ropewalk_media::mp4::{self, Mp4, Selection};
use ropewalk_placement::{Class, Curve, Demand};
use ropewalk_rope::strand::Block;
use ropewalk_rope::{DiskId, Medium, RateProfile};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::disk::{Disk, LaneSource, PAGE_BYTES, StrandFile, check_sample_tables};
use crate::ingest::media_problem;

/// What a connection's write buffer can hold on to.
const CONNECTION_BYTES: u64 = 128 << 10;
/// Per lane: the partly used pages at the ends of its reads.
const LANE_BYTES: u64 = 2 * PAGE_BYTES as u64;
/// Per block: its entries in the index, the curve and the MP4's plan.
const BLOCK_BYTES: u64 = size_of::<Block>() as u64 + 24;

pub(crate) struct Title {
    pub disk: Arc<Disk>,
    pub mp4: Mp4,
    pub lanes: Vec<LaneSource>,
    pub outline: Outline,
    /// The MP4's header, while requests may be about to want it again.
    header: tokio::sync::Mutex<Option<Bytes>>,
}

/// What a response's headers say of the file. It is the same on every node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub size_bytes: u64,
    pub content_type: String,
    pub etag: String,
}

pub(super) fn no_replica() -> Problem {
    ProblemKind::Unavailable.because("no disk that holds the whole rope can be read; see `ropewalk status`")
}

/// The disks, on any node, that hold all that a session with these terms reads.
pub(super) fn whole_disks(playable: &Playable, terms: &Terms) -> Vec<DiskId> {
    let strands = strands(playable, terms);
    let mut disks = strands.first().map(|first| first.disks.clone()).unwrap_or_default();
    disks.retain(|disk| strands.iter().all(|strand| strand.disks.contains(disk)));
    disks
}

/// Gives `work` up as soon as `disk` is in trouble, or, if it has the only replica, once it has a fault.
pub(super) async fn unless_overdue<T>(
    disk: &Disk,
    playable: &Playable,
    terms: &Terms,
    work: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let ask = if whole_disks(playable, terms).len() > 1 { Disk::trouble } else { Disk::fault };
    tokio::select! {
        biased;
        cause = disk.until(ask) => Err(ProblemKind::Unavailable.because(cause)),
        done = work => done,
    }
}

/// The strands that a session with these terms reads, one per lane.
pub(super) fn strands<'a>(playable: &'a Playable, terms: &Terms) -> Vec<&'a StoredStrand> {
    let wanted = |medium| {
        matches!(medium, Medium::Video | Medium::Audio)
            && (terms.media.is_empty() || terms.media.contains(&medium))
    };
    (playable.timeline.tracks.iter())
        .filter(|track| wanted(track.medium))
        .filter_map(|track| track.intervals().next())
        .filter_map(|interval| playable.strands.iter().find(|strand| strand.info.id == interval.strand))
        .collect()
}

/// What the session will need, from the catalog's figures alone, so that a refusal reads no disk.
pub(super) fn demand(playable: &Playable, terms: &Terms) -> Demand {
    let strands = strands(playable, terms);
    let mut title = DefaultHasher::new();
    playable.rope.hash(&mut title);
    let end = terms.end.unwrap_or(playable.timeline.duration());
    let index_bytes = |strand: &&StoredStrand| LANE_BYTES + u64::from(strand.info.block_count) * BLOCK_BYTES;
    Demand {
        class: match terms.class {
            ServiceClass::Guaranteed => Class::Guaranteed,
            ServiceClass::Predictive => Class::Predictive,
        },
        tolerance: terms.tolerance,
        lanes: strands.iter().map(|strand| strand.info.rate.clone()).collect(),
        duration_s: (end - terms.start.unwrap_or_default()).seconds(),
        title: title.finish(),
        fixed_bytes: CONNECTION_BYTES + strands.iter().map(index_bytes).sum::<u64>(),
        ..Demand::default()
    }
}

impl Title {
    pub async fn open(disk: &Arc<Disk>, playable: &Playable, terms: &Terms) -> Result<Self, Problem> {
        // The heaviest goes last, so that the head is still there when its read-ahead is wanted.
        let mut strands = strands(playable, terms);
        strands.sort_by_key(|strand| strand.info.rate.mean_bytes_per_s);
        let opening: Vec<_> =
            strands.iter().map(|strand| disk.open_strand(&strand.info, terms.start.is_none())).collect();
        let files =
            try_join_all(opening).await.map_err(|error| disk.problem("open the rope's strands", &error))?;
        let selection = Selection {
            start: terms.start,
            end: terms.end,
            media: terms.media.clone(),
            ..Selection::default()
        };
        let indexes: Vec<_> = files.iter().map(|file| file.index.clone()).collect();
        let mp4 =
            Mp4::plan(&playable.timeline, &indexes, &selection).map_err(|error| media_problem(&error))?;
        let lanes = mp4.lanes().iter().map(|lane| lane_source(lane, &files)).collect::<Option<_>>();
        let lanes = lanes
            .ok_or_else(|| ProblemKind::Internal.because("the MP4 uses a strand that was not opened"))?;

        // Everything that decides the bytes, and nothing that differs between nodes.
        let deciding = (mp4::GENERATOR_VERSION, &playable.timeline, terms.start, terms.end, &terms.media);
        let digest = Sha256::digest(serde_json::to_vec(&deciding).expect("a timeline is plain data"));
        let etag = format!("\"{}\"", data_encoding::HEXLOWER.encode(&digest[..16]));
        let outline = Outline { size_bytes: mp4.size_bytes(), content_type: mp4.content_type().into(), etag };
        Ok(Self { disk: disk.clone(), mp4, lanes, outline, header: Default::default() })
    }

    /// The rates of just the blocks that it plays, unless these are whole strands.
    pub fn partial_rates(&self, strand_count: usize) -> Option<Vec<RateProfile>> {
        let lanes = self.mp4.lanes();
        let whole = lanes.len() == strand_count
            && lanes.iter().all(|lane| lane.block_count() == lane.runs()[0].strand.blocks.len());
        (!whole).then(|| lanes.iter().map(mp4::Lane::rate).collect())
    }

    pub async fn header(self: &Arc<Self>) -> Result<Bytes, Problem> {
        let mut kept = self.header.lock().await;
        if let Some(header) = &*kept {
            return Ok(header.clone());
        }
        let lanes = self.lanes.iter().zip(self.mp4.lanes());
        let reading =
            lanes.map(|(source, lane)| self.disk.sample_tables(&source.file, lane.runs()[0].blocks.clone()));
        let tables = try_join_all(reading)
            .await
            .map_err(|error| self.disk.problem("read the rope's index", &error))?;
        let title = self.clone();
        let building = tokio::task::spawn_blocking(move || {
            let tables: Vec<_> = tables.iter().map(|table| &table[..]).collect();
            let place = |id| title.lanes.iter().position(|lane| lane.file.index.description.id == id);
            title.mp4.header(&|id, _| Some(tables[place(id)?])).inspect_err(|_| title.note_damaged(&tables))
        });
        let built = building.await.map_err(|error| ProblemKind::Internal.because(error))?;
        Ok(kept.insert(built.map_err(|error| media_problem(&error))?.into()).clone())
    }

    fn note_damaged(&self, tables: &[&[u8]]) {
        for ((source, lane), tables) in self.lanes.iter().zip(self.mp4.lanes()).zip(tables) {
            if check_sample_tables(&source.file.index.blocks, lane.runs()[0].blocks.clone(), tables).is_err()
            {
                self.disk.device.count_error("checksum");
                source.file.note_damage();
            }
        }
    }

    /// A long title's header is megabytes, and a player that has reached the media has read it.
    pub fn forget_header(&self) {
        if let Ok(mut kept) = self.header.try_lock() {
            *kept = None;
        }
    }
}

fn lane_source(lane: &mp4::Lane, files: &[Arc<StrandFile>]) -> Option<LaneSource> {
    let [run] = lane.runs() else { return None };
    let file = files.iter().find(|file| Arc::ptr_eq(&file.index, &run.strand))?.clone();
    let (start, blocks) = (file.index.sections.blocks_start(), &file.index.blocks);
    let point = |block| (lane.time_of(block).seconds(), start + blocks.offset_of(run.blocks.start + block));
    let curve = Arc::new(Curve::new((0..=lane.block_count()).map(point).collect()));
    Some(LaneSource { file, first_block: run.blocks.start, curve })
}
