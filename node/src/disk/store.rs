//! The strands of one disk: opening them for sessions, and removing them.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_placement::Extents;
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{self, BlockTable, StrandIndex, StrandInfo};

use super::Disk;
use super::directory::strand_name;
use super::file::DirectFile;
use super::health::Health;
use super::pages::{Pieces, Pool};
use crate::scheduler::Task;

/// Sample tables up to this size are read with the index, which saves a short title a seek.
const KEPT_TABLES_BYTES_MAX: u64 = 64 << 10;

/// A strand up to this rate is light: its opening costs less to read than to come back for.
const LIGHT_BYTES_PER_S: u64 = 48 << 10;
const OPENING_S: u64 = 120;
const OPENING_BYTES_MAX: u64 = 2 << 20;

/// An open strand. Holding one is an interest in it.
#[derive(Debug)]
pub(crate) struct StrandFile {
    pub index: Arc<StrandIndex>,
    pub extents: Arc<Extents>,
    pub(super) file: DirectFile,
    sample_tables: Option<Bytes>,
    /// The first bytes of its blocks, if they came with the index, until a feed takes them.
    pub(super) opening: Mutex<Pieces>,
    disk_path: String,
    health: Arc<Health>,
}

/// Who holds which strand.
#[derive(Debug, Default)]
pub(super) struct Interests {
    open: HashMap<StrandId, Weak<StrandFile>>,
    /// Strands that are being rewritten, or for which that was tried in vain.
    pub rewritten: HashSet<StrandId>,
    /// Strands that are being rewritten, copied or removed.
    pub claimed: HashSet<StrandId>,
}

impl Interests {
    /// Claims all of `ids` or none.
    pub fn claim_all(&mut self, ids: &[StrandId]) -> bool {
        let free = !ids.iter().any(|id| self.claimed.contains(id));
        self.claimed.extend(ids.iter().filter(|_| free));
        free
    }

    /// Whoever opens the strand next reads its file afresh.
    pub fn forget(&mut self, id: StrandId) {
        self.open.remove(&id);
    }

    pub fn forget_closed(&mut self) {
        self.open.retain(|_, file| file.strong_count() > 0);
    }
}

impl fmt::Display for StrandFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "strand {} on disk {}", self.index.description.id, self.disk_path)
    }
}

impl StrandFile {
    pub(super) fn read(&self, pool: &Pool, range: Range<u64>) -> io::Result<Pieces> {
        let read = self.file.read(pool, range);
        read.inspect_err(|error| self.health.note_failed_read(self.index.description.id, error))
    }

    pub fn note_damage(&self) {
        self.health.note_damage(self.index.description.id);
    }
}

/// Checks `tables`, which are those of `blocks`.
pub(crate) fn check_sample_tables(
    index: &BlockTable,
    blocks: Range<usize>,
    tables: &[u8],
) -> Result<(), strand::Error> {
    let start = index.sample_tables(blocks.clone()).start;
    blocks.into_iter().try_for_each(|number| {
        let table = index.sample_tables(number..number + 1);
        index
            .samples(number, tables.get(table.start - start..table.end - start).unwrap_or_default())
            .map(drop)
    })
}

impl Disk {
    /// Opens a strand. The read is queued at once, so strands opened together are read together.
    ///
    /// For a viewer who plays `from_start`, a light strand's first blocks come with its index.
    pub fn open_strand(
        self: &Arc<Self>,
        info: &StrandInfo,
        from_start: bool,
    ) -> impl Future<Output = io::Result<Arc<StrandFile>>> + use<> {
        let (id, sections, disk) = (info.id, info.sections, self.clone());
        let shared = self.interests.lock().open.get(&id).and_then(Weak::upgrade);
        let with_tables = sections.sample_tables_bytes <= KEPT_TABLES_BYTES_MAX;
        let bytes = if with_tables { sections.sample_tables().end } else { sections.index_bytes };
        let rate = info.rate.mean_bytes_per_s;
        let early_bytes = (rate * OPENING_S).min(OPENING_BYTES_MAX).min(sections.blocks_bytes);
        let early = from_start && rate <= LIGHT_BYTES_PER_S && self.device.model.is_rotational();
        let end = if early && sections.blocks_start() <= OPENING_BYTES_MAX {
            sections.blocks_start() + early_bytes
        } else {
            bytes
        };
        let opening = shared.ok_or_else(|| {
            let disk = disk.clone();
            self.device.run(Task { has_sequel: true, ..Task::interactive(end) }, move || {
                let file = DirectFile::open(&disk.directory.strands, &strand_name(id))?;
                // A bad sector among the blocks is left for the read that needs them to find.
                let read = |end| file.read(&disk.device.pool, 0..end);
                let mut blocks =
                    read(end).or_else(|error| if end > bytes { read(bytes) } else { Err(error) })?;
                let head = blocks.split_to(bytes as usize).to_vec();
                blocks.split_to((sections.blocks_start() - bytes) as usize);
                Ok((disk.extents(&file), file, head, blocks))
            })
        });
        async move {
            let pending = match opening {
                Ok(shared) => return Ok(shared),
                Err(pending) => pending,
            };
            let decoded = pending.finish().await.and_then(|(extents, file, head, blocks)| {
                let invalid = |cause| io::Error::new(io::ErrorKind::InvalidData, cause);
                let index = StrandIndex::decode(&head).map_err(|error| invalid(error.to_string()))?;
                if index.description.id != id || index.sections != sections {
                    return Err(invalid("the file holds another strand".into()));
                }
                Ok((extents, file, head, blocks, index))
            });
            let (extents, file, head, blocks, index) =
                decoded.inspect_err(|error| disk.health.note_failed_read(id, error))?;
            let opened = Arc::new(StrandFile {
                sample_tables: with_tables
                    .then(|| Bytes::copy_from_slice(&head[sections.index_bytes as usize..])),
                opening: blocks.into(),
                index: Arc::new(index),
                extents: Arc::new(extents),
                file,
                disk_path: disk.directory.path.display().to_string(),
                health: disk.health.clone(),
            });
            let mut interests = disk.interests.lock();
            if let Some(first) = interests.open.get(&id).and_then(Weak::upgrade) {
                return Ok(first);
            }
            interests.open.insert(id, Arc::downgrade(&opened));
            drop(interests);
            disk.check_scattering(id, &opened.extents, sections.file_bytes());
            Ok(opened)
        }
    }

    /// The sample tables of `blocks` of a strand.
    pub async fn sample_tables(&self, strand: &Arc<StrandFile>, blocks: Range<usize>) -> io::Result<Bytes> {
        let tables = strand.index.blocks.sample_tables(blocks);
        if let Some(kept) = strand.sample_tables.as_ref().filter(|kept| tables.end <= kept.len()) {
            return Ok(kept.slice(tables));
        }
        let start = strand.index.sections.index_bytes + tables.start as u64;
        let range = start..start + tables.len() as u64;
        let task =
            Task { span: Some(strand.extents.span(range.clone())), ..Task::interactive(tables.len() as u64) };
        let (strand, pool) = (strand.clone(), self.device.pool.clone());
        self.device.run(task, move || Ok(strand.read(&pool, range)?.to_vec().into())).finish().await
    }

    /// Removes the strands that nothing holds, and names them.
    pub async fn remove_strands(self: &Arc<Self>, mut ids: Vec<StrandId>) -> io::Result<Vec<StrandId>> {
        let disk = self.clone();
        let task = Task::upkeep(2 + ids.len().min(4) as u32);
        let removal = self.device.run(task, move || {
            let mut interests = disk.interests.lock();
            interests.forget_closed();
            // Claimed, so that no rewrite brings one back and no copy takes one to be there.
            ids.retain(|id| !interests.open.contains_key(id) && interests.claim_all(&[*id]));
            drop(interests);
            let removed = disk.directory.remove(&ids).inspect(|()| disk.health.clear(&ids));
            let mut interests = disk.interests.lock();
            for id in &ids {
                interests.claimed.remove(id);
                interests.rewritten.remove(id);
            }
            drop(interests);
            disk.check_health();
            removed.map(|()| ids)
        });
        removal.finish().await
    }
}
