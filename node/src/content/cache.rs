//! Headers, playlists and the sample tables that they are made from, kept for all sessions.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use ropewalk_api::Problem;
use ropewalk_rope::strand::StrandIndex;

use super::plan::{self, Title};
use crate::replica::choice::Shelf;
use crate::replica::parts::Part;

/// It takes this part of `--memory` on top, within bounds.
const MEMORY_DIVISOR: u64 = 32;
const BYTES_MIN: u64 = 16 << 20;
const BYTES_MAX: u64 = 1 << 30;
/// Nothing larger than a shard is kept, and a long title's header is megabytes.
const SHARD_BYTES_MIN: u64 = 16 << 20;
const ENTRY_BYTES: u64 = 256;
/// Sample tables are read in runs of this size: some twenty minutes of video.
const TABLES_RUN_BYTES: usize = 128 << 10;

/// Bytes that never change, with their digest once someone has asked for it.
#[derive(Clone)]
pub(crate) struct Made {
    pub bytes: Bytes,
    digest: Arc<OnceLock<String>>,
}

impl<T: Into<Bytes>> From<T> for Made {
    fn from(bytes: T) -> Self {
        Self { bytes: bytes.into(), digest: Arc::default() }
    }
}

impl Made {
    pub fn digest(&self) -> &str {
        self.digest.get_or_init(|| plan::digest_of_bytes(&self.bytes))
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<String, Made> for BySize {
    fn weight(&self, _: &String, made: &Made) -> u64 {
        ENTRY_BYTES + made.bytes.len() as u64
    }
}

pub(crate) struct Generated(Cache<String, Made, BySize>);

impl Generated {
    pub fn new(memory_bytes: u64) -> Self {
        let bytes = (memory_bytes / MEMORY_DIVISOR).clamp(BYTES_MIN, BYTES_MAX);
        let options = OptionsBuilder::new()
            .weight_capacity(bytes)
            .estimated_items_capacity((bytes >> 13) as usize)
            .shards(1 << (bytes / SHARD_BYTES_MIN).ilog2())
            .build()
            .expect("both capacities are given");
        Self(Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default()))
    }

    /// What is kept under `key`, or else what `make` gives. Of many who ask at once, one makes it.
    pub async fn get<Making: Future<Output = Result<Bytes, Problem>>>(
        &self,
        key: String,
        make: impl FnOnce() -> Making,
    ) -> Result<Made, Problem> {
        // Boxed, or every open response would carry room for it.
        self.0.get_or_insert_async(&key, async { Box::pin(make()).await.map(Made::from) }).await
    }
}

impl Title {
    /// One of its files, or the start of one. Those of a recording that grows are made each time.
    pub async fn generate<Making: Future<Output = Result<Bytes, Problem>>>(
        &self,
        name: impl std::fmt::Display,
        make: impl FnOnce() -> Making,
    ) -> Result<Made, Problem> {
        if self.is_live() {
            return Box::pin(make()).await.map(Made::from);
        }
        self.generated.get(format!("{}/{name}", self.digest), make).await
    }

    /// The sample tables of `blocks`. Those around them are read too and kept, so that the heads of
    /// the next segments cost no seek.
    pub async fn tables(
        &self,
        shelf: &Shelf,
        strand: &StrandIndex,
        blocks: Range<usize>,
    ) -> Result<Bytes, Problem> {
        if blocks.is_empty() {
            return Ok(Bytes::new());
        }
        let (run, read) =
            (run_around(strand, &blocks), |blocks| shelf.read_one(self, strand, Part::Tables(blocks)));
        match self.generated.get(format!("{}/{run:?}", strand.description.id), || read(run.clone())).await {
            Ok(tables) => Ok(tables.bytes.slice(offsets(strand, run.start, blocks))),
            // The damage may be elsewhere in the run.
            Err(_) => Box::pin(read(blocks)).await,
        }
    }
}

/// Where the tables of `blocks` lie among those from block `first` on.
pub(crate) fn offsets(strand: &StrandIndex, first: usize, blocks: Range<usize>) -> Range<usize> {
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
