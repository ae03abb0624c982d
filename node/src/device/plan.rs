//! Tracks that are read together from one disk, with their strands open.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_placement::Curve;
use ropewalk_scheduler::sharing::{BlockSource, ReadPlan};

use super::track::{BlockFile, OpenTrack};
use crate::memory::cache::Block;
use crate::memory::pool::PAGE_BYTES;

/// All who play the same share one.
pub(crate) type OpenPlan = ReadPlan<OpenTracks>;

pub(crate) struct OpenTracks {
    /// In the order in which the scheduler numbers them.
    pub tracks: Arc<[OpenTrack]>,
    /// Those that the tracks read.
    pub files: Vec<Arc<dyn BlockFile>>,
}

impl OpenTracks {
    /// Whether it reads these very files, and not ones that repair has since replaced.
    pub fn reads(&self, files: &[Arc<impl BlockFile>]) -> bool {
        self.files.iter().map(|it| Arc::as_ptr(it).addr()).eq(files.iter().map(|it| Arc::as_ptr(it).addr()))
    }

    pub fn note_play(&self) {
        self.files.iter().for_each(|file| file.cache().note_play());
    }
}

impl BlockSource for OpenTracks {
    type Block = Arc<Block>;

    fn size_bytes(block: &Arc<Block>) -> u64 {
        block.pieces.size_bytes() as u64
    }

    /// The pages at the ends of a read are only partly used.
    fn memory_bytes(track: &Curve) -> u64 {
        let all = 0..track.count();
        track.bytes(all.clone()) * 33 / 32 + (u64::from(track.seams(all)) + 1) * 2 * PAGE_BYTES as u64
    }

    fn cached(&self, track: usize, blocks: Range<usize>) -> Vec<Arc<Block>> {
        self.tracks[track].cached(blocks)
    }
}
