//! The bounds on what a file may hold. `docs/reference/limits.md` lists them for operators.

/// Samples in all kept tracks together. A day at 60 frames a second with AAC sound has 9.2 million.
pub const SAMPLES_MAX: u64 = 40_000_000;

/// The length of a track, as stored and as edited.
pub const DURATION_HOURS_MAX: u32 = 1000;

/// The size of one sample. An uncompressed 8K frame is smaller.
pub const SAMPLE_BYTES_MAX: u32 = 128 << 20;

/// Entries in one track's edit list.
pub const EDITS_MAX: u32 = 10_000;

/// Sample entries in one track.
pub const SAMPLE_ENTRIES_MAX: usize = 255;

/// The size of a box that is read whole, such as a track's sample entries together.
pub const SMALL_BOX_BYTES_MAX: u64 = 1 << 20;

/// Boxes directly inside one box, and top-level boxes in a row that add no sample.
pub const BOXES_MAX: usize = 100_000;

/// The most that [`inspect_head`](crate::demux::inspect_head) asks for.
pub const HEAD_BYTES_MAX: usize = 16 << 20;

/// The size of a subtitle file. A film's is about 100 KiB.
pub const SUBTITLE_FILE_BYTES_MAX: usize = 16 << 20;

/// Cues in one text track. A day of speech has about 30,000.
pub const CUES_MAX: usize = 500_000;

/// Lines between two cues' times in such a file, the styles before the first included.
pub const CUE_LINES_MAX: usize = 100_000;

/// The size of a text strand, in which a cue is repeated wherever another starts or ends during it.
/// All text tracks of an MP4 file share one such allowance.
pub const TEXT_BYTES_MAX: usize = 64 << 20;
