//! What a recorder asks of a disk: the write session of Anderson, Osawa and Govindan 1992.
//!
//! It is the dual of a read session: a buffer fills at a steady rate, and the disk must empty it
//! before it overflows. But what waits in memory is lost in a crash, so a recorder cannot wait for a
//! round. It stores a *seal*, one small strand per track, every few seconds.

use crate::DiskModel;

/// How much longer than its period a recorder has memory for.
const PATIENCE_S: f64 = 6.0;

/// Syncing visits the file system's journal twice: for the records, and then for their commit.
pub const COMMIT_VISITS: u32 = 2;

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

    /// The expected share of the disk's time.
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
