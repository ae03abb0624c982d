//! What a recorder asks of a disk: the write session of Anderson, Osawa and Govindan 1992.
//!
//! It is the dual of a read session: a buffer fills at a steady rate, and the disk must empty it
//! before it overflows. But what waits in memory is lost in a crash, so a recorder cannot wait for a
//! round. It stores a *seal*, one small strand per track, every few seconds. The seals that wait for a
//! disk are written and synced together, in one *commit*.

use crate::DiskModel;

/// How much longer than its period a recorder has memory for.
const PATIENCE_S: f64 = 6.0;

/// Syncing visits the file system's journal twice: for the records, and then for their commit.
pub const COMMIT_VISITS: u32 = 2;

/// The least time between a hard drive's commits. A seal waits up to this long, on top of its frames' 3 s.
const COMMIT_INTERVAL_S: f64 = 1.0;
/// File systems put the pictures of one commit side by side, and the far smaller sound somewhere else.
const COMMIT_PLACES: u32 = 2;
/// The longest that the files of one operation may take to reach, if each lies somewhere else after all.
const REACHING_S_MAX: f64 = 0.6;

/// A stream of seals.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Writes {
    /// The rate of all tracks together.
    pub bytes_per_s: u64,
    /// The least mean time between seals.
    pub period_s: f64,
    /// How many strands a seal has.
    pub strands: u32,
}

impl Writes {
    /// For how long the recorder can go on while the disk takes nothing.
    pub fn buffer_s(&self) -> f64 {
        self.period_s + PATIENCE_S
    }

    /// The memory that is booked for that.
    pub fn buffer_bytes(&self) -> u64 {
        (self.bytes_per_s as f64 * self.buffer_s()) as u64
    }

    /// The size of one seal.
    pub fn seal_bytes(&self) -> u64 {
        (self.bytes_per_s as f64 * self.period_s) as u64
    }

    /// The expected time to store `strands` of `bytes` together.
    pub fn store_s(model: &DiskModel, bytes: u64, strands: u32) -> f64 {
        model.random_across_s(bytes as f64, f64::from(Self::further_visits(model, bytes, strands)))
    }

    /// How long a disk's seals gather, to be written and synced together.
    #[doc(hidden)]
    pub fn commit_interval_s(model: &DiskModel) -> f64 {
        if model.is_rotational() { COMMIT_INTERVAL_S } else { 0.0 }
    }

    /// The most files in one operation of a commit.
    #[doc(hidden)]
    pub fn commit_files_max(model: &DiskModel) -> usize {
        ((REACHING_S_MAX / model.positioning_s_max()) as usize).clamp(3, 32)
    }

    /// The expected share of the disk's time that `all` take, when they share their commits.
    #[doc(hidden)]
    pub fn share_together(model: &DiskModel, all: impl Iterator<Item = Self>) -> f64 {
        let (mut apart, mut bytes_per_s, mut files_per_s) = (0.0, 0.0, 0.0);
        for writes in all {
            apart += writes.share(model);
            bytes_per_s += writes.bytes_per_s as f64;
            files_per_s += f64::from(writes.strands) / writes.period_s;
        }
        let operations_per_s = (files_per_s / Self::commit_files_max(model) as f64)
            .max(bytes_per_s / model.operation_bytes_max() as f64)
            .max(1.0 / Self::commit_interval_s(model));
        let reaching_s = f64::from(COMMIT_PLACES + COMMIT_VISITS) * model.ordered_positioning_s(1);
        (operations_per_s * reaching_s + bytes_per_s / model.transfer_bytes_per_s).min(apart)
    }

    /// The expected share of the disk's time, if it has the disk's commits to itself.
    pub fn share(&self, model: &DiskModel) -> f64 {
        Self::store_s(model, self.seal_bytes(), self.strands) / self.period_s
    }

    /// A bound on the time taken by the seals of any `span_s` seconds.
    pub fn worst_s(&self, model: &DiskModel, span_s: f64) -> f64 {
        let visits = Self::further_visits(model, self.seal_bytes(), self.strands);
        (span_s / self.period_s).ceil() * model.worst_across_s(self.seal_bytes(), visits)
    }

    /// The places beyond the first. A seal too long for one operation comes back for the rest.
    fn further_visits(model: &DiskModel, bytes: u64, strands: u32) -> u32 {
        let returns = bytes / model.operation_bytes_max().max(1);
        strands.saturating_sub(1).saturating_add(COMMIT_VISITS).saturating_add(returns as u32)
    }
}
