//! Making shards. Each is made by itself, from replicas or from the other shards, so striping, rebuilding
//! and moving are the same work, and all resume by asking again.

use ropewalk_api::internal::stripes::{PlanShards, Sources};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{self, StrandIndex, StrandInfo};
use ropewalk_rope::stripe::{Geometry, Label, Unit};
use ropewalk_rope::{DiskId, StrandId};
use tokio_util::sync::CancellationToken;

use super::{Job, Repair};
use crate::derive::wait;
use crate::memory::pool::Pieces;
use crate::replica::reader::ReplicaReader;
use crate::replica::walk::Walk;
use crate::store::strand_writer::StrandWriter;
use crate::store::writer::Draft;

/// The memory for the stripes that a node's jobs are reading. Further ones wait.
pub(super) const MEMORY_BYTES: u32 = 192 << 20;
/// How much of an unknown file is read in search of its index, each in turn.
const INDEX_BYTES: [u64; 2] = [64 << 10, 16 << 20];

pub(super) fn find(from: &Sources, strand: StrandId) -> Result<&StrandInfo, Problem> {
    let found = from.strands.iter().map(|it| &it.info).find(|info| info.id == strand);
    found.ok_or_else(|| ProblemKind::BadRequest.because(format!("strand {strand} is not among the sources")))
}

impl Repair {
    pub async fn plan_shards(&self, request: PlanShards) -> Result<Vec<Vec<StrandInfo>>, Problem> {
        let (PlanShards { strands, code, unit_bytes, from }, mut planned) = (request, Vec::new());
        for strand in strands {
            let replicas = ReplicaReader::in_background(
                (&self.disks, &self.peer),
                strand,
                &from.strands,
                &from.holders,
            )?;
            let index = Walk::new(find(&from, strand)?, replicas).index().await?;
            let label = |slot| Label { strand, code, unit_bytes, slot };
            let geometry = Geometry::new(&label(0), &index.blocks);
            planned
                .push((0..code.slots()).map(|slot| label(slot).builder(&index, &geometry).info()).collect());
        }
        Ok(planned)
    }

    pub async fn describe_strands(
        &self,
        disk: DiskId,
        files: Vec<StrandId>,
    ) -> Result<Vec<StrandInfo>, Problem> {
        let (job, mut found) = (self.job(disk).await?, Vec::new());
        for id in files {
            for bytes_max in INDEX_BYTES {
                let Some(start) = job.disk.read_start(id, bytes_max).await? else { break };
                match StrandIndex::decode(&start).map(|index| index.info()) {
                    Err(strand::Error::Damaged(_)) => continue,
                    info => found.extend(info.ok().filter(|info| info.id == id)),
                }
                break;
            }
        }
        Ok(found)
    }
}

impl Job {
    /// Blocks. `walk` is of the shard's strand.
    pub(super) fn write_shard(
        &self,
        (label, shard): (Label, &StrandInfo),
        mut walk: Walk,
        draft: &Draft,
        cancel: &CancellationToken,
    ) -> Result<(), Problem> {
        let mut head = wait(cancel, walk.next(self.step_bytes()))?.unwrap_or_default();
        let index = wait(cancel, walk.index())?;
        let geometry = Geometry::new(&label, &index.blocks);
        let builder = label.builder(&index, &geometry);
        if builder.sections() != shard.sections {
            return Err(
                ProblemKind::Internal.because(format!("shard {} would not be as it was planned", shard.id))
            );
        }
        let mut writer = StrandWriter::new(builder, draft);
        let mut write = |pieces: Pieces| {
            let mut pieces = pieces.iter();
            pieces
                .try_for_each(|it| writer.write(it, self.step_bytes() as usize))
                .map_err(|it| self.problem(&it))
        };
        write(head.split_to(index.sections.sample_tables().end as usize))?;
        for stripe in geometry.stripes() {
            for unit in stripe.iter().filter(|unit| unit.slot == label.slot) {
                write(self.make_unit((label, stripe, unit), &mut walk, cancel)?)?;
            }
        }
        writer.finish().map(drop).map_err(|error| self.problem(&error))
    }

    fn make_unit(
        &self,
        (label, stripe, unit): (Label, &[Unit], &Unit),
        walk: &mut Walk,
        cancel: &CancellationToken,
    ) -> Result<Pieces, Problem> {
        let data = &stripe[..label.code.data()];
        let bytes = data.iter().map(|unit| unit.bytes.end).sum::<u64>().min(MEMORY_BYTES.into());
        let taking = async {
            self.stripe_memory
                .acquire_many(bytes as u32)
                .await
                .map_err(|it| ProblemKind::Internal.because(it))
        };
        let _memory = wait(cancel, taking)?;
        let Some(number) = unit.position.checked_sub(data.len()) else {
            return wait(cancel, walk.stripe(unit.blocks.clone(), self.step_bytes()));
        };
        let mut all = wait(cancel, walk.stripe(Geometry::blocks_of(stripe), self.step_bytes()))?;
        let units: Vec<_> = data.iter().map(|unit| all.split_to(unit.bytes.end as usize)).collect();
        let units: Vec<Vec<_>> =
            units.iter().map(|pieces| pieces.iter().map(|it| &it[..]).collect()).collect();
        Ok(bytes::Bytes::from(label.code.encode(&units, number, unit.bytes.end as usize)).into())
    }
}
