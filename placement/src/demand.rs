//! What a session asks of a disk, and what it is promised.

use ropewalk_rope::RateProfile;

/// How far the data in hand must stay ahead of a session's logical clock: Y in Anderson, Osawa and
/// Govindan 1992. It covers the delay between the disk and the socket.
pub const CUSHION_S: f64 = 1.0;

/// How firm a promise is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// Booked for the worst case.
    Guaranteed,
    /// Booked from measurements and statistics.
    Predictive,
}

/// What a session needs of one disk.
#[derive(Debug, Clone, PartialEq)]
pub struct Demand {
    /// How firm a promise it wants.
    pub class: Class,
    /// The share of its blocks that must be on time.
    pub tolerance: f64,
    /// One profile per strand that it reads side by side.
    pub lanes: Vec<RateProfile>,
    /// How long it plays.
    pub duration_s: f64,
    /// The same for sessions of one title, whose busy scenes may well coincide.
    pub title: u64,
    /// The memory that it needs whatever it reads: indexes and partly used pages.
    pub fixed_bytes: u64,
}

impl Demand {
    /// The mean rate of all its lanes.
    pub fn mean_bytes_per_s(&self) -> f64 {
        self.lanes.iter().map(|lane| lane.mean_bytes_per_s as f64).sum()
    }

    /// The size of all that it plays.
    pub fn total_bytes(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.total_bytes).sum()
    }
}

/// A demand that was admitted.
#[derive(Debug, Clone, PartialEq)]
pub struct Booking {
    /// What was asked.
    pub demand: Demand,
    /// What is read before playback in place of a full share of the disk (Wang 1994, eq. 4.9).
    pub advance_bytes: u64,
}

impl Booking {
    /// The share of its blocks that the disk must read on time (Vin, Goyal and Goyal 1995, eq. 1).
    ///
    /// The ordinary read-ahead earns no credit: with viewers coming and going, reading it takes
    /// the very time that it saves.
    pub fn share(&self) -> f64 {
        (self.demand.tolerance - self.advance_bytes as f64 / self.demand.total_bytes().max(1) as f64).max(0.0)
    }
}
