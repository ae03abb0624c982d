//! The blocks that are in memory, counted apart from what the scheduler believes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use ropewalk_placement::{Curve, Extents};
use ropewalk_scheduler::sharing::BlockSource;

/// A track's number in its world, and a block's in the track.
pub(super) type BlockKey = (usize, usize);

pub(super) struct Block {
    pub key: BlockKey,
    pub bytes: u64,
    /// How many blocks were read before it.
    age: u64,
}

/// A block stays for as long as anyone holds it. Of the others, the oldest goes first.
#[derive(Clone, Default)]
pub(super) struct Memory(Arc<Mutex<Blocks>>);

#[derive(Default)]
struct Blocks {
    all: BTreeMap<BlockKey, Arc<Block>>,
    inserted: u64,
    total_bytes: u64,
}

impl Memory {
    pub fn get(&self, key: BlockKey) -> Option<Arc<Block>> {
        self.blocks().all.get(&key).cloned()
    }

    pub fn insert(&self, key: BlockKey, bytes: u64) -> Arc<Block> {
        let mut blocks = self.blocks();
        blocks.inserted += 1;
        let age = blocks.inserted;
        blocks.total_bytes += if blocks.all.contains_key(&key) { 0 } else { bytes };
        blocks.all.entry(key).or_insert_with(|| Arc::new(Block { key, bytes, age })).clone()
    }

    pub fn clear(&self) {
        *self.blocks() = Blocks::default();
    }

    /// What can't be dropped.
    pub fn held_bytes(&self) -> u64 {
        self.blocks().all.values().filter(|block| Arc::strong_count(block) > 1).map(|block| block.bytes).sum()
    }

    /// Drops blocks that nobody holds, until at most `limit_bytes` are left or none can go.
    pub fn shrink_to(&self, limit_bytes: u64) {
        let Blocks { all, total_bytes, .. } = &mut *self.blocks();
        if *total_bytes <= limit_bytes {
            return;
        }
        let spare = all.values().filter(|block| Arc::strong_count(block) == 1);
        let mut spare: Vec<_> = spare.map(|block| (block.age, block.key, block.bytes)).collect();
        spare.sort_unstable();
        for (_, key, bytes) in spare {
            // A little more than it must, since finding the oldest is slow.
            if *total_bytes <= limit_bytes - limit_bytes / 32 {
                break;
            }
            all.remove(&key);
            *total_bytes -= bytes;
        }
    }

    fn blocks(&self) -> MutexGuard<'_, Blocks> {
        self.0.lock().expect("a world has one thread")
    }
}

/// One track of a title on the drive.
#[derive(Clone)]
pub(super) struct Track {
    pub number: usize,
    pub curve: Curve,
    pub extents: Arc<Extents>,
    /// For a lane of a striped track: its shard's number for each of its blocks.
    pub shard_blocks: Option<Arc<[usize]>>,
}

impl Track {
    pub fn key(&self, block: usize) -> BlockKey {
        (self.number, self.shard_blocks.as_ref().map_or(block, |numbers| numbers[block]))
    }
}

/// Tracks that are read together.
pub(super) struct Tracks {
    pub tracks: Vec<Track>,
    pub memory: Memory,
}

impl BlockSource for Tracks {
    type Block = Arc<Block>;

    fn size_bytes(block: &Arc<Block>) -> u64 {
        block.bytes
    }

    fn memory_bytes(lane: &Curve) -> u64 {
        lane.bytes(0..lane.count())
    }

    fn cached(&self, lane: usize, blocks: Range<usize>) -> Vec<Arc<Block>> {
        blocks.map_while(|block| self.memory.get(self.tracks[lane].key(block))).collect()
    }
}
