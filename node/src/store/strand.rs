//! The strands of one disk: sharing the open ones among sessions, and removing them.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_placement::Extents;
use ropewalk_rope::strand::{self, ALIGNMENT_BYTES, BlockTable, StrandIndex};
use ropewalk_rope::{RopeTime, StrandId};

use super::Disk;
use super::directory::strand_name;
use super::holds::Hold;
use super::index::{Head, Recent};
use crate::device::direct_file::DirectFile;
use crate::memory::cache::{Block, StrandCache};
use crate::memory::pool::{PAGE_BYTES, Page, Pieces};
use ropewalk_scheduler::Task;

/// An open strand. It is not removed meanwhile.
pub(crate) struct StrandFile {
    pub index: Arc<StrandIndex>,
    pub extents: Arc<Extents>,
    /// One of a rope's many strands keeps no descriptor, and is opened for each read.
    file: Option<OnceLock<DirectFile>>,
    sample_tables: Option<Bytes>,
    unchecked: Arc<[usize]>,
    /// The sector in which the last read of blocks ended, with its offset.
    last_sector: Mutex<Option<(u64, Box<[u8]>)>>,
    pub(crate) cache: Arc<StrandCache>,
    disk: Arc<Disk>,
    _hold: Hold,
}

/// Who is using which strand.
#[derive(Debug, Default)]
pub(crate) struct Interests {
    open: HashMap<StrandId, Weak<StrandFile>>,
    pub recent: Recent,
    /// Strands that wait to be rewritten, or for which that was tried.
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

    pub fn forget_closed(&mut self) {
        self.open.retain(|_, file| file.strong_count() > 0);
    }
}

impl fmt::Display for StrandFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "strand {} on disk {}", self.index.description.id, self.disk.directory.path.display())
    }
}

impl fmt::Debug for StrandFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl StrandFile {
    /// Where `blocks` lie in the file.
    pub(crate) fn range(&self, blocks: Range<usize>) -> Range<u64> {
        let offset = |block| self.index.sections.blocks_start() + self.index.blocks.offset_of(block);
        offset(blocks.start)..offset(blocks.end)
    }

    /// Reads a range whose start is aligned into `pages`, from their aligned byte `at` on.
    ///
    /// Blocks are packed, so a read starts in the sector where the one before it ended. To read that
    /// again would cost a hard drive a whole turn.
    pub(crate) fn read_into(&self, pages: &mut [Page], at: usize, range: Range<u64>) -> io::Result<()> {
        const SECTOR_BYTES: usize = ALIGNMENT_BYTES as usize;
        fn sector(pages: &mut [Page], at: usize) -> &mut [u8] {
            &mut pages[at / PAGE_BYTES].as_mut()[at % PAGE_BYTES..][..SECTOR_BYTES]
        }
        let known = self.last_sector.lock().take().filter(|known| known.0 == range.start);
        let known_bytes = known.map_or(0, |(_, bytes)| {
            sector(pages, at).copy_from_slice(&bytes);
            SECTOR_BYTES
        });
        let unknown = range.start + known_bytes as u64..range.end;
        if !unknown.is_empty() {
            self.with_file(|file| file.read_into(pages, at + known_bytes, unknown))?;
        }
        let last = range.end - range.end % ALIGNMENT_BYTES;
        // A rope of many strands would keep a sector of each.
        if last < range.end && self.file.is_some() {
            let bytes = sector(pages, at + (last - range.start) as usize);
            *self.last_sector.lock() = Some((last, (&*bytes).into()));
        }
        Ok(())
    }

    /// Reads from the file, and notes a failure.
    fn with_file<T>(&self, read: impl FnOnce(&DirectFile) -> io::Result<T>) -> io::Result<T> {
        let id = self.index.description.id;
        let Some(kept) = &self.file else { return self.disk.with_strand(id, read) };
        let open = || DirectFile::open(&self.disk.directory.strands, &strand_name(id));
        let file = kept.get().map_or_else(|| open().map(|file| kept.get_or_init(|| file)), Ok);
        file.and_then(read).inspect_err(|error| self.disk.health.note_failed_read(id, error))
    }

    /// Takes block `number` off the front of `read`, and shares it.
    pub(crate) fn keep(&self, number: usize, read: &mut Pieces) -> Arc<Block> {
        let (table, timescale) = (&self.index.blocks, self.index.description.format.timescale);
        let start = RopeTime::from_ticks(table.start_of(number) - table.start_of(0), timescale);
        self.cache
            .insert(number, Block::new(read.split_to(table[number].size_bytes as usize), start.seconds()))
    }

    /// The bytes of block `number`, unless they are damaged. Whoever asks first after a read finds that out.
    pub(crate) fn check(&self, number: usize, block: &Block) -> io::Result<Pieces> {
        let verify = || {
            let is_intact = self.unchecked.binary_search(&number).is_ok()
                || block.pieces.checksum() == self.index.blocks[number].checksum;
            if !is_intact {
                self.cache.remove(number);
                self.disk.device.count_error("checksum");
                self.note_damage();
            }
            is_intact
        };
        if *block.intact.get_or_init(verify) {
            return Ok(block.pieces.clone());
        }
        let cause = format!("block {number} of {self} has the wrong checksum");
        Err(io::Error::new(io::ErrorKind::InvalidData, cause))
    }

    /// Block `number`, checked, if it happens to be in memory.
    pub fn find(&self, number: usize) -> Option<Pieces> {
        let block = self.cache.get(number)?;
        block.note_found();
        self.check(number, &block).ok().inspect(|it| self.disk.device.count_found(it.size_bytes() as u64))
    }

    pub fn note_damage(&self) {
        self.disk.health.note_damage(self.index.description.id);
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
    /// Whoever opens the strand next reads its file afresh.
    pub(crate) fn forget(&self, id: StrandId) {
        let mut interests = self.interests.lock();
        interests.open.remove(&id);
        interests.recent.forget(id);
        drop(interests);
        self.device.pool.cache().forget(self.directory.id, id);
    }

    /// Whether opening a strand would read nothing.
    pub fn is_open(&self, id: StrandId) -> bool {
        self.interests.lock().open.get(&id).is_some_and(|file| file.strong_count() > 0)
            || self.recalled(id).is_some()
    }

    /// The head of a strand that has blocks in memory, if that is remembered too.
    pub(crate) fn recalled(&self, id: StrandId) -> Option<Head> {
        let has_blocks = self.device.pool.cache().has_blocks(self.directory.id, id);
        has_blocks.then(|| self.interests.lock().recent.get(id)).flatten()
    }

    pub(crate) fn already_open(&self, id: StrandId) -> Option<Arc<StrandFile>> {
        self.interests.lock().open.get(&id).and_then(Weak::upgrade)
    }

    /// Shares a strand that was just opened, unless another session got there first. `opening` is the
    /// first bytes of its blocks, if they came with the index.
    pub(crate) fn enter(
        self: &Arc<Self>,
        head: Head,
        file: Option<OnceLock<DirectFile>>,
        mut opening: Pieces,
    ) -> Arc<StrandFile> {
        let (id, Head { index, extents, sample_tables, unchecked }) = (head.index.description.id, head);
        let (disk, _hold, last_sector) = (self.clone(), self.hold([id]), Mutex::default());
        let cache = self.device.pool.cache().strand(self.directory.id, id);
        let opened = Arc::new(StrandFile {
            index,
            extents,
            file,
            sample_tables,
            unchecked,
            last_sector,
            cache,
            disk,
            _hold,
        });
        let (table, bytes) = (&opened.index.blocks, opening.size_bytes() as u64);
        for number in (0..table.len()).take_while(|&number| bytes > 0 && table.offset_of(number + 1) <= bytes)
        {
            opened.keep(number, &mut opening);
        }
        let mut interests = self.interests.lock();
        if let Some(first) = interests.open.get(&id).and_then(Weak::upgrade) {
            return first;
        }
        interests.open.insert(id, Arc::downgrade(&opened));
        drop(interests);
        self.check_scattering(&opened.index, &opened.extents);
        opened
    }

    /// Opens a strand's file for one use, and notes a failure. It blocks.
    pub(crate) fn with_strand<T>(
        &self,
        id: StrandId,
        read: impl FnOnce(&DirectFile) -> io::Result<T>,
    ) -> io::Result<T> {
        let done = DirectFile::open(&self.directory.strands, &strand_name(id)).and_then(|file| read(&file));
        done.inspect_err(|error| self.health.note_failed_read(id, error))
    }

    /// The sample tables of `blocks` of a strand.
    pub async fn sample_tables(&self, strand: &Arc<StrandFile>, blocks: Range<usize>) -> io::Result<Bytes> {
        let tables = strand.index.blocks.sample_tables(blocks);
        if let Some(kept) = strand.sample_tables.as_ref().filter(|kept| tables.end <= kept.len()) {
            return Ok(kept.slice(tables));
        }
        let start = strand.index.sections.index_bytes + tables.start as u64;
        self.read_bytes(strand, start..start + tables.len() as u64).await
    }

    /// Any range of a strand's file, unchecked, for someone who waits.
    pub async fn read_bytes(&self, strand: &Arc<StrandFile>, range: Range<u64>) -> io::Result<Bytes> {
        let (step_bytes, mut read) = (self.device.model.operation_bytes_max().max(1), Pieces::default());
        for start in range.clone().step_by(step_bytes as usize) {
            let step = start..range.end.min(start + step_bytes);
            let span = Some(strand.extents.span(step.clone()));
            let task = Task { span, ..Task::interactive(step.end - step.start) };
            let (strand, pool) = (strand.clone(), self.device.pool.clone());
            let reading = self.device.run(task, move || strand.with_file(|file| file.read(&pool, step)));
            read.append(reading.finish().await?);
        }
        Ok(read.to_vec().into())
    }

    /// Removes the strands that nothing holds, and names them.
    pub async fn remove_strands(self: &Arc<Self>, mut ids: Vec<StrandId>) -> io::Result<Vec<StrandId>> {
        let disk = self.clone();
        let task = Task::upkeep(2 + ids.len().min(4) as u32);
        let removal = self.run_write(task, move || {
            let mut interests = disk.interests.lock();
            // Claimed, so that no rewrite brings one back and no copy takes one to be there.
            ids.retain(|&id| !disk.holds.contains(id) && interests.claim_all(&[id]));
            drop(interests);
            ids.iter().for_each(|&id| disk.forget(id));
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
