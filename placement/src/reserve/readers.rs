//! Viewers who may read from several disks in turn.

use ropewalk_rope::DiskId;

use super::{Load, Part, ROUNDING, Viewers};

/// Viewers of a replica, or of stripes.
#[derive(Debug, Clone, PartialEq)]
pub struct Readers {
    /// What they take of each disk, and of its node. The first is on the node that has their sessions.
    pub(super) parts: Vec<Viewers>,
    pub(super) data_shards: Option<usize>,
}

impl From<Viewers> for Readers {
    fn from(viewers: Viewers) -> Self {
        Self { parts: vec![viewers], data_shards: None }
    }
}

impl Readers {
    /// `all`, whose holders are the working disks of stripes that need `data_shards` of them.
    pub fn striped(all: Viewers, data_shards: usize) -> Self {
        let (count, total_bytes_per_s) = (all.holders.len() as f64, all.bytes_per_s + all.shared_bytes_per_s);
        // With no parity left, nothing can take a disk's place.
        let holders = if all.holders.len() > data_shards { all.holders.clone() } else { Vec::new() };
        let part = |&disk: &DiskId| Viewers {
            disk,
            bytes_per_s: all.bytes_per_s / count,
            shared_bytes_per_s: all.shared_bytes_per_s / count,
            holders: holders.clone(),
        };
        // The sessions' node sends on what the others send it.
        let sending =
            Viewers::new(all.disk, total_bytes_per_s * (1.0 - 1.0 / count), holders.clone()).in_memory();
        Self {
            parts: [sending].into_iter().chain(all.holders.iter().map(part)).collect(),
            data_shards: Some(data_shards),
        }
    }

    /// A disk of the node that has their sessions.
    pub fn disk(&self) -> DiskId {
        self.parts[0].disk
    }
}

impl Load {
    /// As [`Self::add`].
    #[doc(hidden)]
    pub fn add_readers(&mut self, readers: &Readers) {
        readers.parts.iter().for_each(|viewers| self.add_part(viewers, readers.data_shards));
    }

    /// As [`Self::remove`].
    #[doc(hidden)]
    pub fn remove_readers(&mut self, readers: &Readers) {
        for viewers in &readers.parts {
            let (bytes_per_s, shared_bytes_per_s) = (-viewers.bytes_per_s, -viewers.shared_bytes_per_s);
            self.add_part(
                &Viewers { bytes_per_s, shared_bytes_per_s, ..viewers.clone() },
                readers.data_shards,
            );
        }
    }

    /// As [`Self::keeps_reserve`]. It is left as it was.
    #[doc(hidden)]
    pub fn keeps_reserve_with(&mut self, readers: &Readers) -> bool {
        if readers.data_shards.is_none() {
            return readers.parts.iter().all(|viewers| self.keeps_reserve(viewers));
        }
        self.add_readers(readers);
        let fits = readers.parts.iter().all(|viewers| {
            let used = self.parts(viewers.disk).filter(|&part| viewers.rate_on(part) > 0.0);
            used.map(|part| &self.budgets[&part]).all(|it| it.reserved() <= ROUNDING || it.spare() >= 0.0)
        });
        self.remove_readers(readers);
        fits
    }

    /// The share of the network of a disk's node that is promised or reserved.
    #[doc(hidden)]
    pub fn network_share(&self, disk: DiskId) -> f64 {
        let budget = self.disks.get(&disk).map(|at| &self.budgets[&Part::Node(at.node)]);
        budget.map_or(1.0, |it| it.share(it.booked + it.reserved()))
    }
}
