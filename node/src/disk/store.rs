//! The strands of one disk: opening them for sessions, and removing them.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::{fmt, io};

use bytes::Bytes;
use ropewalk_placement::Extents;
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{StrandIndex, StrandInfo};

use super::Disk;
use super::directory::strand_name;
use super::file::DirectFile;
use super::pages::{Pieces, Pool};
use crate::scheduler::Task;

/// Sample tables up to this size are read with the index, which saves a short title a seek.
const KEPT_TABLES_BYTES_MAX: u64 = 64 << 10;

/// An open strand. Holding one is an interest in it.
#[derive(Debug)]
pub(crate) struct StrandFile {
    pub index: Arc<StrandIndex>,
    pub extents: Arc<Extents>,
    pub(super) file: DirectFile,
    sample_tables: Option<Bytes>,
    disk_path: String,
}

/// Who holds which strand.
#[derive(Debug, Default)]
pub(super) struct Interests {
    open: HashMap<StrandId, Weak<StrandFile>>,
    /// Strands that are being rewritten, or for which that was tried in vain.
    pub rewritten: HashSet<StrandId>,
    pub rewriting: HashSet<StrandId>,
}

impl Interests {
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
        self.file.read(pool, range)
    }
}

impl Disk {
    /// Opens a strand. The read is queued at once, so strands opened together are read together.
    pub fn open_strand(
        self: &Arc<Self>,
        info: &StrandInfo,
    ) -> impl Future<Output = io::Result<Arc<StrandFile>>> + use<> {
        let (id, sections, disk) = (info.id, info.sections, self.clone());
        let shared = self.interests.lock().open.get(&id).and_then(Weak::upgrade);
        let with_tables = sections.sample_tables_bytes <= KEPT_TABLES_BYTES_MAX;
        let bytes = if with_tables { sections.sample_tables().end } else { sections.index_bytes };
        let opening = shared.ok_or_else(|| {
            let disk = disk.clone();
            self.device.run(Task { has_sequel: true, ..Task::interactive(bytes) }, move || {
                let file = DirectFile::open(&disk.directory.strands, &strand_name(id))?;
                let head = file.read(&disk.device.pool, 0..bytes)?.to_vec();
                Ok((disk.extents(&file), file, head))
            })
        });
        async move {
            let (extents, file, head) = match opening {
                Ok(shared) => return Ok(shared),
                Err(pending) => pending.finish().await?,
            };
            let index = StrandIndex::decode(&head).map_err(io::Error::other)?;
            if index.description.id != id || index.sections != sections {
                return Err(io::Error::other("the file holds another strand"));
            }
            let opened = Arc::new(StrandFile {
                sample_tables: with_tables
                    .then(|| Bytes::copy_from_slice(&head[sections.index_bytes as usize..])),
                index: Arc::new(index),
                extents: Arc::new(extents),
                file,
                disk_path: disk.directory.path.display().to_string(),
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
            ids.retain(|id| !interests.open.contains_key(id) && !interests.rewriting.contains(id));
            // Nor may a rewrite begin now, and bring the strand back.
            interests.rewritten.extend(&ids);
            drop(interests);
            let removed = disk.directory.remove(&ids);
            disk.interests.lock().rewritten.retain(|id| !ids.contains(id));
            disk.check_health();
            removed.map(|()| ids)
        });
        removal.finish().await
    }
}
