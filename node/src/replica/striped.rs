//! Reads parts of a striped strand by their offsets, from whichever shards have them intact.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::stripe::{Geometry, Label, Rebuild, Step, Unit};
use ropewalk_rope::{DiskId, StrandId};

use super::choice::{Stripes, no_replica};
use super::part::{Part, decode_index};
use super::reader::ReplicaReader;
use super::source::Replica;
use crate::memory::pool::Pieces;
use crate::store::index::head_bytes;
use crate::store::strand::check_sample_tables;

/// What a reader remembers of a striped strand.
#[derive(Default)]
pub(super) struct Known {
    geometry: Option<(Label, Arc<Geometry>)>,
    /// All its sample tables, if they are short.
    tables: Option<Bytes>,
    /// Only these have the checksums of parity.
    shard_indexes: HashMap<StrandId, Arc<StrandIndex>>,
}

/// Gives each lost unit of `rebuild` from what was `read` of its sources.
pub(crate) async fn rebuild(
    (geometry, index): (Arc<Geometry>, Arc<StrandIndex>),
    rebuild: Rebuild,
    read: Vec<Pieces>,
) -> Result<Vec<Bytes>, Problem> {
    let decode = move || {
        let read: Vec<Vec<_>> = read.iter().map(|pieces| pieces.iter().map(|it| &it[..]).collect()).collect();
        let lost = rebuild.lost.iter().map(|unit| geometry.rebuild((&rebuild, unit), &read, &index.blocks));
        let damaged =
            |error| ProblemKind::DamagedMedia.because(format!("strand {}: {error}", index.description.id));
        lost.map(|bytes| bytes.map(Bytes::from).map_err(damaged)).collect()
    };
    tokio::task::spawn_blocking(decode).await.map_err(|error| ProblemKind::Internal.because(error))?
}

impl ReplicaReader {
    pub fn geometry(&self, label: Label, index: &StrandIndex) -> Arc<Geometry> {
        let (label, mut all) = (Label { slot: 0, ..label }, self.striped.lock());
        let known = &mut all.entry(label.strand).or_default().geometry;
        known.take_if(|known| known.0 != label);
        known.get_or_insert_with(|| (label, Geometry::new(&label, &index.blocks).into())).1.clone()
    }

    /// Whether it turns to the shards of `strand` before its replicas.
    pub fn prefers_stripes(&self, strand: StrandId) -> bool {
        !matches!(self.choice.stripes(strand, &[]), Ok(None))
    }

    /// `striped` and `whole` in the order in which they are preferred, until one succeeds.
    pub(super) async fn either<T>(
        &self,
        strand: StrandId,
        whole: impl Future<Output = Result<T, Problem>>,
        striped: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        let (whole, striped) = (Box::pin(whole), Box::pin(striped));
        if !self.prefers_stripes(strand) {
            // Its replicas may have become stripes since the reader began, as it learns when they fail.
            return match whole.await {
                Err(problem) if self.choice.has_stripes(strand) => striped.await.map_err(|_| problem),
                read => read,
            };
        }
        match striped.await {
            Err(problem) => whole.await.map_err(|_| problem),
            read => read,
        }
    }

    /// What `check` makes of a `range` of the index and the sample tables, of which every shard has a copy.
    pub(super) async fn read_head<T>(
        &self,
        strand: StrandId,
        range: Range<u64>,
        check: impl Fn(Pieces) -> Result<T, String>,
    ) -> Result<T, Problem> {
        let striped = async {
            let mut failure = None::<Problem>;
            let mut shards = self.choice.shards(strand, &[]);
            // Or the first of a node's disks would seek for the index of every title.
            let here = shards.iter().take_while(|it| !it.0 && matches!(it.1, Replica::Here(_))).count();
            shards[..here].rotate_left(usize::from(strand.to_bytes()[0]) % here.max(1));
            for (_, _, shard) in shards {
                let start = shard.sections.blocks_start();
                match self.read_range(shard.id, start + range.start..start + range.end, &check).await {
                    Err(problem) => {
                        failure = failure.filter(|_| problem.is(ProblemKind::DamagedMedia)).or(Some(problem))
                    }
                    read => return read,
                }
            }
            Err(failure.unwrap_or_else(no_replica))
        };
        self.either(strand, self.read_range(strand, range.clone(), &check), striped).await
    }

    /// A strand's index from a shard. Short sample tables come along, which saves a seek for each segment.
    pub(super) async fn read_striped_index(&self, strand: &StrandInfo) -> Result<Arc<StrandIndex>, Problem> {
        let check = |head: Pieces| {
            let mut head = Bytes::from(head.to_vec());
            let index = decode_index(strand, &head.split_to(strand.sections.index_bytes as usize))?;
            if !head.is_empty() {
                check_sample_tables(&index.blocks, 0..index.blocks.len(), &head)
                    .map_err(|it| it.to_string())?;
                self.striped.lock().entry(strand.id).or_default().tables = Some(head);
            }
            Ok(index)
        };
        self.read_head(strand.id, 0..head_bytes(strand.sections), check).await
    }

    pub(super) async fn read_striped_part(
        &self,
        (strand, index): (&StrandInfo, &StrandIndex),
        part: &Part,
    ) -> Result<Bytes, Problem> {
        let (range, kept) = (part.range(index)?, || self.striped.lock().get(&strand.id)?.tables.clone());
        if matches!(part, Part::Tables(_)) && range.end <= head_bytes(strand.sections) {
            if kept().is_none() && !range.is_empty() {
                self.read_striped_index(strand).await?;
            }
            let at = |offset: u64| (offset - strand.sections.index_bytes) as usize;
            if let Some(tables) = kept() {
                return Ok(tables.slice(at(range.start)..at(range.end)));
            }
        }
        Ok(self.read_by_offset(index, part).await?.to_vec().into())
    }

    /// `blocks` from shards, checked. It fails as `DamagedMedia` if only damage is in the way.
    pub(super) async fn read_stripes(
        &self,
        index: &StrandIndex,
        blocks: Range<usize>,
    ) -> Result<Pieces, Problem> {
        let (strand, mut tried, mut worst) = (index.description.id, Vec::new(), None::<Problem>);
        loop {
            let stripes =
                self.choice.only_stripes(strand, &tried).map_err(|lack| worst.clone().unwrap_or(lack))?;
            let geometry = self.geometry(stripes.label, index);
            let steps = geometry.steps(blocks.clone(), |slot| stripes.shards[slot].is_none());
            let steps = steps.map_err(|error| ProblemKind::Unavailable.because(error))?;
            let units = steps.iter().flat_map(Step::units).map(|unit| self.read_unit(index, &stripes, unit));
            match try_join_all(Vec::from_iter(units)).await {
                Ok(read) => return assemble((geometry, index), steps, read).await,
                Err((disk, problem)) => {
                    tried.push(disk);
                    worst = worst.filter(|_| problem.is(ProblemKind::DamagedMedia)).or(Some(problem));
                }
            }
        }
    }

    async fn read_unit(
        &self,
        index: &StrandIndex,
        stripes: &Stripes,
        unit: &Unit,
    ) -> Result<Pieces, (DiskId, Problem)> {
        let Some((replica, shard)) = stripes.shards[unit.slot].as_ref().filter(|_| !unit.bytes.is_empty())
        else {
            return Ok(Pieces::default());
        };
        let reading = async {
            let head_bytes = index.sections.sample_tables().end;
            let start = shard.sections.blocks_start() + head_bytes + unit.offset_bytes + unit.bytes.start;
            let range = start..start + (unit.bytes.end - unit.bytes.start);
            let own = if unit.blocks.is_empty() {
                Some(self.shard_index(stripes.label.strand, shard).await?)
            } else {
                None
            };
            let (index, part) = match &own {
                Some(own) => (&**own, Part::Blocks(unit.shard_blocks.clone())),
                None => (index, Part::Blocks(unit.blocks.clone())),
            };
            self.read_range(shard.id, range, |pieces| part.check(index, pieces.clone()).map(|()| pieces))
                .await
        };
        reading.await.map_err(|problem| (replica.disk(), problem))
    }

    async fn shard_index(&self, strand: StrandId, shard: &StrandInfo) -> Result<Arc<StrandIndex>, Problem> {
        if let Some(known) = self.striped.lock().get(&strand).and_then(|it| it.shard_indexes.get(&shard.id)) {
            return Ok(known.clone());
        }
        let check = |pieces: Pieces| decode_index(shard, &pieces.to_vec());
        let index = self.read_range(shard.id, 0..shard.sections.index_bytes, check).await?;
        self.striped.lock().entry(strand).or_default().shard_indexes.insert(shard.id, index.clone());
        Ok(index)
    }
}

/// The blocks of `steps`, from what was `read` of their units.
async fn assemble(
    (geometry, index): (Arc<Geometry>, &StrandIndex),
    steps: Vec<Step>,
    read: Vec<Pieces>,
) -> Result<Pieces, Problem> {
    let (mut read, mut all) = (read.into_iter(), Pieces::default());
    let size_bytes = |blocks: Range<usize>| {
        (index.blocks.offset_of(blocks.end) - index.blocks.offset_of(blocks.start)) as usize
    };
    for step in steps {
        let own: Vec<_> = read.by_ref().take(step.units().len()).collect();
        let mut units: Vec<_> = step.units().iter().zip(own.clone()).collect();
        if let Step::Rebuild(plan) = &step {
            let rebuilt = rebuild((geometry.clone(), index.clone().into()), plan.clone(), own).await?;
            units.extend(plan.lost.iter().zip(rebuilt.into_iter().map(Pieces::from)));
            units.sort_by_key(|unit| unit.0.position);
        }
        for (unit, mut pieces) in units {
            let within = |block: usize| block.clamp(unit.blocks.start, unit.blocks.end);
            let wanted = within(step.blocks().start)..within(step.blocks().end);
            pieces.split_to(size_bytes(unit.blocks.start..wanted.start));
            all.append(pieces.split_to(size_bytes(wanted)));
        }
    }
    Ok(all)
}
