//! The bytes of a file that are not simply stored: headers, heads of segments, and blocks at cuts.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::Problem;
use ropewalk_media::cmaf::{Name, Stream};
use ropewalk_media::mp4::{Lane, Slice};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::StrandIndex;

use super::cache::{Answer, Turn};
use super::plan::ContentPlan;
use crate::convert::problems::media_problem;
use crate::memory::pool::Pieces;
use crate::replica::choice::no_replica;
use crate::replica::part::Part;
use crate::replica::reader::ReplicaReader;

/// Sample tables are read in runs of this size: some twenty minutes of video.
const TABLES_RUN_BYTES: usize = 128 << 10;

/// The bytes of `pieces` that lie within `range`.
pub(crate) fn slice(pieces: &[Bytes], range: Range<u64>) -> impl Iterator<Item = Bytes> {
    let mut end = 0;
    pieces.iter().filter_map(move |piece| {
        let start = end;
        end += piece.len() as u64;
        let (from, to) = (range.start.max(start), range.end.min(end));
        (from < to).then(|| piece.slice((from - start) as usize..(to - start) as usize))
    })
}

impl ContentPlan {
    /// A block as it is served. Only at cuts, seams and silences does that differ from what is stored.
    pub async fn render(
        &self,
        replicas: &ReplicaReader,
        lane: &Lane,
        block: usize,
        stored: Pieces,
    ) -> Result<Vec<Bytes>, Problem> {
        let stored: Vec<_> = stored.into();
        if lane.is_verbatim(block) {
            return Ok(stored);
        }
        let tables = self.tables(replicas, &lane.locate(block).0.strand, lane.tables_for(block)).await?;
        let byte_at = |at: usize| slice(&stored, at as u64..at as u64 + 1).next().map_or(0, |piece| piece[0]);
        let mut served = Vec::new();
        for part in lane.render(block, &tables, &byte_at).map_err(|error| media_problem(&error))? {
            match part {
                Slice::Stored(range) => served.extend(slice(&stored, range.start as u64..range.end as u64)),
                Slice::Generated(bytes) => served.push(bytes.into()),
            }
        }
        Ok(served)
    }

    pub(super) async fn movie_header(&self, replicas: &ReplicaReader) -> Result<Answer, Problem> {
        let movie = &self.movie(replicas).await?;
        let build = |turn: Turn| async move {
            let (needed, mut wanted) = (movie.mp4.tables_needed(), Vec::new());
            for (strand, blocks) in &needed {
                let info = self.info(strand.description.id).ok_or_else(no_replica)?;
                wanted.push((info, &**strand, Part::Tables(blocks.clone())));
            }
            let (read, mut tables) = (replicas.read(&wanted).await?, Tables::default());
            needed
                .into_iter()
                .zip(read)
                .for_each(|((strand, blocks), bytes)| tables.add(strand, blocks, bytes));
            let movie = movie.clone();
            turn.compute(move || movie.mp4.header(&|strand, blocks| tables.get(strand, blocks))).await
        };
        // The tables are about as large as the header.
        self.caches.playback.get(self.cache_key("video.mp4"), || 2 * movie.mp4.header_bytes(), build).await
    }

    pub async fn segment_head(
        &self,
        replicas: &ReplicaReader,
        stream: &Stream,
        number: usize,
    ) -> Result<Bytes, Problem> {
        let build = async || {
            let mut tables = Tables::default();
            for (strand, blocks) in stream.tables_needed(number) {
                let bytes = self.tables(replicas, &strand, blocks.clone()).await?;
                tables.add(strand, blocks, bytes);
            }
            let head = stream.segment_head(number, &|strand, blocks| tables.get(strand, blocks));
            head.map(Bytes::from).map_err(|error| media_problem(&error))
        };
        self.caches.playback.get_small(self.cache_key(Name::Segment(stream.lane.track, number)), build).await
    }

    /// The sample tables of `blocks`. Those around them are read too and kept, so that the heads of
    /// the next segments cost no seek.
    pub(super) async fn tables(
        &self,
        replicas: &ReplicaReader,
        strand: &StrandIndex,
        blocks: Range<usize>,
    ) -> Result<Bytes, Problem> {
        if blocks.is_empty() {
            return Ok(Bytes::new());
        }
        let (run, read) =
            (run_around(strand, &blocks), |blocks| self.read(replicas, strand, Part::Tables(blocks)));
        let key = format!("{}/{run:?}", strand.description.id);
        match self.caches.playback.get_small(key, || read(run.clone())).await {
            Ok(tables) => Ok(tables.slice(offsets(strand, run.start, blocks))),
            // The damage may be elsewhere in the run.
            Err(_) => Box::pin(read(blocks)).await,
        }
    }
}

/// Sample tables that have been read, by strand: its index, their blocks and their bytes.
#[derive(Default)]
struct Tables(HashMap<StrandId, Vec<Read>>);

type Read = (Arc<StrandIndex>, Range<usize>, Bytes);

impl Tables {
    fn add(&mut self, strand: Arc<StrandIndex>, blocks: Range<usize>, bytes: Bytes) {
        self.0.entry(strand.description.id).or_default().push((strand, blocks, bytes));
    }

    fn get(&self, strand: StrandId, blocks: Range<usize>) -> Option<&[u8]> {
        let covers = |read: &&Read| read.1.start <= blocks.start && blocks.end <= read.1.end;
        let (index, read, bytes) = self.0.get(&strand)?.iter().find(covers)?;
        bytes.get(offsets(index, read.start, blocks))
    }
}

/// Where the tables of `blocks` lie among those from block `first` on.
fn offsets(strand: &StrandIndex, first: usize, blocks: Range<usize>) -> Range<usize> {
    let (base, range) =
        (strand.blocks.sample_tables(first..first).start, strand.blocks.sample_tables(blocks));
    range.start - base..range.end - base
}

/// The whole runs of tables that those of `blocks` lie in.
fn run_around(strand: &StrandIndex, blocks: &Range<usize>) -> Range<usize> {
    let run_of = |block: usize| strand.blocks.sample_tables(block..block).start / TABLES_RUN_BYTES;
    let start = (0..blocks.start).rev().take_while(|&block| run_of(block) == run_of(blocks.start)).last();
    let end = (blocks.end..strand.blocks.len()).find(|&block| run_of(block) > run_of(blocks.end - 1));
    start.unwrap_or(blocks.start)..end.unwrap_or(strand.blocks.len())
}
