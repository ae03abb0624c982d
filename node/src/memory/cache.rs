//! Every block that is in memory, so that whoever wants it next finds it, and which to drop first.
//!
//! A block stays for as long as anyone holds it. Of the others, the one goes first whose next use is
//! expected last: a reader behind it will soon be there, and otherwise the next viewer must first
//! arrive and then play up to it. So popular titles stay, and their openings stay longest.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use ropewalk_rope::{DiskId, StrandId};

use super::pool::Pieces;

/// The time between a strand's plays is judged from this many.
const PLAYS_KEPT: usize = 4;
/// The wait that is expected for a strand that was played only once. It is longer than any other, so
/// a pass over the library displaces only itself, as in LRU-2.
const UNPOPULAR_S: f64 = 1e9;
/// How soon a block is expected to be wanted again after someone without a stream has found it.
const FOUND_AGAIN_S: f64 = 30.0;
/// Plays are remembered for this many strands that have no blocks in memory.
const EMPTY_STRANDS_MAX: usize = 20_000;
/// How many blocks are put in order at a time while room is made.
const RANKED_AT_ONCE: usize = 4096;

/// Counts from one, so that zero means never.
fn clock_s() -> f64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    1.0 + EPOCH.elapsed().as_secs_f64()
}

/// A block as it was read.
#[derive(Debug)]
pub(crate) struct Block {
    pub(crate) pieces: Pieces,
    /// Whether it matches its checksum, once someone has looked.
    pub(crate) intact: OnceLock<bool>,
    /// Where in its strand it plays.
    start_s: f32,
    found_s: AtomicU32,
}

impl Block {
    pub(crate) fn new(pieces: Pieces, start_s: f64) -> Arc<Self> {
        Arc::new(Self { pieces, intact: OnceLock::new(), start_s: start_s as f32, found_s: 0.into() })
    }

    pub(crate) fn note_found(&self) {
        self.found_s.store(clock_s() as u32, Ordering::Relaxed);
    }
}

/// The blocks of one replica of one strand.
#[derive(Debug, Default)]
pub(crate) struct StrandCache {
    blocks: RwLock<BTreeMap<usize, Arc<Block>>>,
    /// When it was last played, the latest last.
    plays_s: Mutex<VecDeque<f64>>,
    /// Whether its file was removed or replaced. Nothing would drop its blocks, so it keeps none.
    forgotten: AtomicBool,
}

impl StrandCache {
    pub fn get(&self, number: usize) -> Option<Arc<Block>> {
        self.blocks.read().get(&number).cloned()
    }

    /// Adds to `found` those of `numbers` that come before the first that is missing.
    pub fn collect(&self, numbers: Range<usize>, found: &mut Vec<Arc<Block>>) {
        let blocks = self.blocks.read();
        let present = blocks.range(numbers.clone()).zip(numbers).take_while(|(it, number)| it.0 == number);
        found.extend(present.map(|(it, _)| it.1.clone()));
    }

    /// Returns the one to use, which is another if someone was quicker.
    pub fn insert(&self, number: usize, block: Arc<Block>) -> Arc<Block> {
        let mut blocks = self.blocks.write();
        if self.forgotten.load(Ordering::Relaxed) {
            block
        } else {
            blocks.entry(number).or_insert(block).clone()
        }
    }

    pub fn remove(&self, number: usize) {
        self.blocks.write().remove(&number);
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.read().is_empty()
    }

    pub fn note_play(&self) {
        self.note_play_at(clock_s());
    }

    fn note_play_at(&self, now_s: f64) {
        let mut plays_s = self.plays_s.lock();
        if plays_s.len() == PLAYS_KEPT {
            plays_s.pop_front();
        }
        plays_s.push_back(now_s);
    }

    /// How long until its next viewer is expected.
    fn wait_s(&self, now_s: f64) -> f64 {
        let plays_s = self.plays_s.lock();
        let span_s = now_s - plays_s.front().unwrap_or(&0.0);
        if plays_s.len() < 2 { UNPOPULAR_S + span_s } else { span_s / (plays_s.len() - 1) as f64 }
    }

    /// Lists the blocks that nobody holds, each with the time until its next use is expected.
    fn list_spare(&self, now_s: f64, mut list: impl FnMut(f64, usize)) {
        let (wait_s, mut reader_s) = (self.wait_s(now_s), f64::NEG_INFINITY);
        for (&number, block) in self.blocks.read().iter() {
            let start_s = f64::from(block.start_s);
            if Arc::strong_count(block) > 1 {
                reader_s = start_s;
                continue;
            }
            let again_s = match block.found_s.load(Ordering::Relaxed) {
                0 => f64::INFINITY,
                found_s => FOUND_AGAIN_S + now_s - f64::from(found_s),
            };
            list((wait_s + start_s).min(start_s - reader_s).min(again_s), number);
        }
    }
}

/// A node's blocks. Its lock is taken to open a strand and to make room, and never to send.
#[derive(Debug, Default)]
pub(crate) struct Cache(Mutex<HashMap<(DiskId, StrandId), Arc<StrandCache>>>);

impl Cache {
    pub fn strand(&self, disk: DiskId, id: StrandId) -> Arc<StrandCache> {
        self.0.lock().entry((disk, id)).or_default().clone()
    }

    pub fn has_blocks(&self, disk: DiskId, id: StrandId) -> bool {
        self.0.lock().get(&(disk, id)).is_some_and(|strand| !strand.is_empty())
    }

    pub fn forget(&self, disk: DiskId, id: StrandId) {
        let forgotten = self.0.lock().remove(&(disk, id));
        forgotten.iter().for_each(|strand| close(strand));
    }

    /// Forgets the strands of the disks that are `gone`.
    pub fn forget_disks(&self, gone: impl Fn(DiskId) -> bool) {
        self.0.lock().extract_if(|key, _| gone(key.0)).for_each(|(_, strand)| close(&strand));
    }

    /// Drops blocks that nobody holds, until there is `enough` room or none is left.
    pub fn make_room(&self, enough: impl Fn() -> bool) {
        self.make_room_at(clock_s(), enough);
    }

    fn make_room_at(&self, now_s: f64, enough: impl Fn() -> bool) {
        let (strands, mut spare) = (self.0.lock(), Vec::new());
        // Another thread may just have made it.
        if enough() {
            return;
        }
        for strand in strands.values() {
            strand.list_spare(now_s, |next_use_s, number| spare.push((next_use_s, strand, number)));
        }
        while !spare.is_empty() {
            let rest = spare.len().saturating_sub(RANKED_AT_ONCE);
            spare.select_nth_unstable_by(rest, |a, b| a.0.total_cmp(&b.0));
            spare[rest..].sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            for (_, strand, number) in spare.drain(rest..).rev() {
                let mut blocks = strand.blocks.write();
                if blocks.get(&number).is_some_and(|block| Arc::strong_count(block) == 1) {
                    blocks.remove(&number);
                }
                drop(blocks);
                if enough() {
                    return;
                }
            }
        }
    }

    /// Bounds what is remembered of strands that are neither open nor in memory.
    pub fn tidy(&self) {
        let (mut strands, now_s) = (self.0.lock(), clock_s());
        if strands.len() <= EMPTY_STRANDS_MAX {
            return;
        }
        let empty = strands.iter().filter(|(_, strand)| Arc::strong_count(strand) == 1 && strand.is_empty());
        let mut empty: Vec<_> = empty.map(|(&key, strand)| (strand.wait_s(now_s), key)).collect();
        if empty.len() > EMPTY_STRANDS_MAX {
            empty.select_nth_unstable_by(EMPTY_STRANDS_MAX / 2, |a, b| a.0.total_cmp(&b.0));
            empty[EMPTY_STRANDS_MAX / 2..].iter().for_each(|it| drop(strands.remove(&it.1)));
        }
    }
}

fn close(strand: &StrandCache) {
    let mut blocks = strand.blocks.write();
    strand.forgotten.store(true, Ordering::Relaxed);
    blocks.clear();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A strand of ten blocks of a second, all in memory.
    fn played(cache: &Cache, name: u8, plays_s: &[f64]) -> Arc<StrandCache> {
        let strand = cache.strand([0; 16].into(), [name; 16].into());
        plays_s.iter().for_each(|&at_s| strand.note_play_at(at_s));
        (0..10).for_each(|number| drop(strand.insert(number, Block::new(Pieces::default(), number as f64))));
        strand
    }

    fn kept(strand: &StrandCache) -> Vec<usize> {
        strand.blocks.read().keys().copied().collect()
    }

    fn shrink_to(cache: &Cache, now_s: f64, blocks: usize) {
        let strands: Vec<_> = cache.0.lock().values().cloned().collect();
        cache.make_room_at(now_s, || strands.iter().map(|it| kept(it).len()).sum::<usize>() <= blocks);
    }

    #[test]
    fn a_pass_over_the_library_displaces_nothing_that_was_played_twice() {
        let cache = Cache::default();
        let popular = played(&cache, 0, &[1.0, 2.0]);
        for name in 1..200 {
            let now_s = 86_400.0 + 60.0 * f64::from(name);
            let passed = played(&cache, name, &[now_s]);
            shrink_to(&cache, now_s, 20);
            assert_eq!((kept(&popular).len(), kept(&passed).len()), (10, 10));
        }
    }

    #[test]
    fn openings_stay_longest_and_those_of_the_more_popular_title_are_longer() {
        let cache = Cache::default();
        let (often, seldom) = (played(&cache, 0, &[97.0, 98.0, 99.0]), played(&cache, 1, &[95.0, 96.0]));
        shrink_to(&cache, 100.0, 8);
        assert_eq!((kept(&often), kept(&seldom)), (vec![0, 1, 2, 3, 4, 5], vec![0, 1]));
    }

    #[test]
    fn what_a_reader_holds_always_stays_and_what_lies_just_ahead_of_it_goes_last() {
        let cache = Cache::default();
        let (popular, read) = (played(&cache, 0, &[10.0, 50.0]), played(&cache, 1, &[99.0]));
        let _held = read.get(4);
        shrink_to(&cache, 100.0, 3);
        assert_eq!((kept(&popular), kept(&read)), (vec![], vec![4, 5, 6]));
        shrink_to(&cache, 100.0, 0);
        assert_eq!(kept(&read), [4]);
    }

    #[test]
    fn a_forgotten_strand_keeps_nothing_even_if_it_is_still_being_read() {
        let cache = Cache::default();
        let old = played(&cache, 0, &[]);
        cache.forget([0; 16].into(), [0; 16].into());
        old.insert(0, Block::new(Pieces::default(), 0.0));
        assert!(old.is_empty() && !cache.has_blocks([0; 16].into(), [0; 16].into()));
    }
}
