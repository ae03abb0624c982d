//! Opening strands: reading and decoding their indexes, for one strand or for thousands.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use ropewalk_placement::Extents;
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{Block, Sections, StrandIndex, StrandInfo};
use ropewalk_rope::stripe::Outline;
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};

use super::Disk;
use super::directory::strand_name;
use super::strand::StrandFile;
use crate::device::direct_file::DirectFile;
use crate::memory::pool::Pieces;
use ropewalk_scheduler::Task;

/// Sample tables up to this size are read with the index, which saves a short title a seek.
const KEPT_TABLES_BYTES_MAX: u64 = 64 << 10;

/// A strand up to this rate is light: its opening costs less to read than to come back for.
const LIGHT_BYTES_PER_S: u64 = 48 << 10;
const OPENING_S: u64 = 60;
const OPENING_BYTES_MAX: u64 = 2 << 20;

/// Up to this many strands are opened one by one, and keep their descriptors.
pub(crate) const FEW: usize = 8;
/// How many strands one operation finds on the disk, and how many indexes one reads.
const LOCATED_PER_STEP: usize = 128;
const READ_PER_STEP: usize = 16;
/// How many of a rope's steps are queued at once. Other viewers' indexes get in between.
const STEPS_QUEUED: usize = 2;
/// The memory for a disk's recent indexes.
const RECENT_BYTES_MAX: u64 = 16 << 20;
const RECENT_COUNT_USUAL: usize = 4096;

/// What opening a strand finds out.
#[derive(Debug, Clone)]
pub(crate) struct Head {
    pub index: Arc<StrandIndex>,
    pub extents: Arc<Extents>,
    pub sample_tables: Option<Bytes>,
    /// The blocks whose checksums the index lacks, in order. They are parity, and what is rebuilt from them is checked.
    pub unchecked: Arc<[usize]>,
}

/// The heads of strands that were lately opened. Its disk's lock guards it.
#[derive(Debug)]
pub(crate) struct Recent(Cache<StrandId, Head, BySize>);

#[derive(Debug, Clone)]
struct BySize;

impl Weighter<StrandId, Head> for BySize {
    fn weight(&self, _: &StrandId, head: &Head) -> u64 {
        let tables_bytes = head.sample_tables.as_ref().map_or(0, Bytes::len);
        head.index.sections.index_bytes + (head.index.blocks.len() * size_of::<Block>() + tables_bytes) as u64
    }
}

impl Default for Recent {
    fn default() -> Self {
        Self(Cache::with_weighter(RECENT_COUNT_USUAL, RECENT_BYTES_MAX, BySize))
    }
}

impl Recent {
    pub fn forget(&mut self, id: StrandId) {
        self.0.remove(&id);
    }

    pub fn get(&self, id: StrandId) -> Option<Head> {
        self.0.get(&id).cloned()
    }

    fn insert(&mut self, id: StrandId, head: Head) {
        self.0.insert(id, head);
    }
}

/// How much of a strand's file its head is.
pub(crate) fn head_bytes(sections: Sections) -> u64 {
    let with_tables = sections.sample_tables_bytes <= KEPT_TABLES_BYTES_MAX;
    if with_tables { sections.sample_tables().end } else { sections.index_bytes }
}

fn decode(id: StrandId, sections: Sections, extents: Extents, bytes: &[u8]) -> io::Result<Head> {
    let invalid = |cause| io::Error::new(io::ErrorKind::InvalidData, cause);
    let index = StrandIndex::decode(bytes).map_err(|error| invalid(error.to_string()))?;
    if index.description.id != id || index.sections != sections {
        return Err(invalid("the file holds another strand".into()));
    }
    let tables = sections.sample_tables();
    let sample_tables = bytes.get(tables.start as usize..tables.end as usize).map(Bytes::copy_from_slice);
    Ok(Head { index: index.into(), extents: extents.into(), sample_tables, unchecked: Arc::default() })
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
        let (hold, bytes, rate) = (self.hold([id]), head_bytes(sections), info.rate.mean_bytes_per_s);
        let early_bytes = (rate * OPENING_S).min(OPENING_BYTES_MAX).min(sections.blocks_bytes);
        let early = from_start && rate <= LIGHT_BYTES_PER_S && self.device.model.is_rotational();
        let end = if early && sections.blocks_start() <= OPENING_BYTES_MAX {
            sections.blocks_start() + early_bytes
        } else {
            bytes
        };
        let recalled = || Some(self.enter(self.recalled(id)?, Some(OnceLock::new()), Pieces::default()));
        let opening = self.already_open(id).or_else(recalled).ok_or_else(|| {
            let disk = disk.clone();
            self.device.run(Task { has_sequel: true, ..Task::interactive(end) }, move || {
                let file = DirectFile::open(&disk.directory.strands, &strand_name(id))?;
                // After a restart, all viewers return at once, and there is no time to seek for their indexes.
                let head = file.read_cached(bytes)?;
                // A bad sector among the blocks is left for the read that needs them to find.
                let opening =
                    (end > bytes).then(|| file.read(&disk.device.pool, sections.blocks_start()..end).ok());
                let blocks = opening.flatten().unwrap_or_default();
                Ok((disk.extents(&file), file, head, blocks))
            })
        });
        self.device.metrics.count_index_lookups(opening.is_ok().into(), opening.is_err().into());
        async move {
            let _until_open = hold;
            let pending = match opening {
                Ok(shared) => return Ok(shared),
                Err(pending) => pending,
            };
            let opened = pending.finish().await.and_then(|(extents, file, head, blocks)| {
                let head = decode(id, sections, extents, &head)?;
                disk.interests.lock().recent.insert(id, head.clone());
                Ok(disk.enter(head, Some(file.into()), blocks))
            });
            opened.inspect_err(|error| disk.health.note_failed_read(id, error))
        }
    }

    /// Opens a shard without reading its index.
    pub async fn open_shard(
        self: &Arc<Self>,
        info: &StrandInfo,
        outline: &Outline,
    ) -> io::Result<Arc<StrandFile>> {
        if self.is_open(info.id) {
            return self.open_strand(info, false).await;
        }
        let (id, disk, _until_open) = (info.id, self.clone(), self.hold([info.id]));
        let invalid = || io::Error::new(io::ErrorKind::InvalidInput, "the outline is of another shard");
        let (index, unchecked) = outline.index(info).ok_or_else(invalid)?;
        let open = move || {
            let file = DirectFile::open(&disk.directory.strands, &strand_name(id))?;
            Ok((disk.extents(&file), file))
        };
        // What the kernel has in memory needs no turn at the disk, which on a full one takes most of a second.
        let (path, cached) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::CACHED);
        let opened = match openat2(&self.directory.strands, strand_name(id), path, Mode::empty(), cached) {
            Ok(_) => tokio::task::spawn_blocking(open).await.map_err(io::Error::other)?,
            Err(_) => self.device.run(Task::interactive(0), open).finish().await,
        };
        let (extents, file) = opened.inspect_err(|error| self.health.note_failed_read(id, error))?;
        let head = Head {
            index: index.into(),
            extents: extents.into(),
            sample_tables: None,
            unchecked: unchecked.into(),
        };
        self.interests.lock().recent.insert(id, head.clone());
        Ok(self.enter(head, Some(file.into()), Pieces::default()))
    }

    /// Opens any number of strands, and returns them in the same order.
    ///
    /// The indexes of many are read in one sweep of the disk, and remembered for the next viewer.
    pub async fn open_strands(
        self: &Arc<Self>,
        infos: &[&StrandInfo],
        from_start: bool,
    ) -> io::Result<Vec<Arc<StrandFile>>> {
        if infos.len() <= FEW {
            // The heaviest goes last, so that the head is still there when its read-ahead is wanted.
            let mut order: Vec<_> = (0..infos.len()).collect();
            order.sort_by_key(|&number| infos[number].rate.mean_bytes_per_s);
            let opening: Vec<_> =
                order.iter().map(|&number| self.open_strand(infos[number], from_start)).collect();
            let mut files: Vec<_> = order.into_iter().zip(try_join_all(opening).await?).collect();
            files.sort_by_key(|file| file.0);
            return Ok(files.into_iter().map(|file| file.1).collect());
        }
        let _until_open = self.hold(infos.iter().map(|info| info.id));
        let (mut files, mut unknown) = (HashMap::new(), HashMap::new());
        for info in infos {
            let remembered = || {
                let head = self.interests.lock().recent.get(info.id)?;
                Some(self.enter(head, None, Pieces::default()))
            };
            match self.already_open(info.id).or_else(remembered) {
                Some(file) => _ = files.insert(info.id, file),
                None => _ = unknown.insert(info.id, info.sections),
            }
        }
        self.device.metrics.count_index_lookups(files.len(), unknown.len());
        let locate = |disk: &Disk, (id, sections)| {
            Ok((id, sections, disk.with_strand(id, |file| Ok(disk.extents(file)))?))
        };
        let locating = |_: &[_]| Task { visits: 4, ..Task::interactive(0) };
        let mut located =
            self.in_steps(unknown.into_iter().collect(), LOCATED_PER_STEP, locating, locate).await?;
        located.sort_by_key(|strand| strand.2.span(0..1).start);

        let read = |disk: &Disk, (id, sections, extents)| {
            let bytes = disk.with_strand(id, |file| file.read(&disk.device.pool, 0..head_bytes(sections)))?;
            Ok((id, sections, extents, bytes.to_vec()))
        };
        let reading = |step: &[(StrandId, Sections, Extents)]| {
            let bytes = step.iter().map(|strand| head_bytes(strand.1)).sum();
            Task { visits: step.len() as u32 - 1, ..Task::interactive(bytes) }
        };
        for (id, sections, extents, bytes) in self.in_steps(located, READ_PER_STEP, reading, read).await? {
            let head = decode(id, sections, extents, &bytes);
            let head = head.inspect_err(|error| self.health.note_failed_read(id, error))?;
            self.interests.lock().recent.insert(id, head.clone());
            files.insert(id, self.enter(head, None, Pieces::default()));
        }
        Ok(infos.iter().map(|info| files[&info.id].clone()).collect())
    }

    /// Does `work` on each of `items`, `per_step` of them in an operation.
    async fn in_steps<Item: Clone + Send + 'static, Done: Send + 'static>(
        self: &Arc<Self>,
        items: Vec<Item>,
        per_step: usize,
        task: fn(&[Item]) -> Task,
        work: fn(&Disk, Item) -> io::Result<Done>,
    ) -> io::Result<Vec<Done>> {
        let steps: Vec<Vec<Item>> = items.chunks(per_step).map(<[Item]>::to_vec).collect();
        let disk = self.clone();
        let run = move |step: Vec<Item>| {
            let (task, owner) = (task(&step), disk.clone());
            let all = move || step.into_iter().map(|item| work(&owner, item)).collect::<io::Result<Vec<_>>>();
            disk.device.run(task, all).finish()
        };
        stream::iter(steps).map(run).buffered(STEPS_QUEUED).try_concat().await
    }
}
