//! What a session asks of a disk, and what it is promised.

use ropewalk_rope::RateProfile;

use crate::units::{OPERATIONS_PER_READ_MAX, Units};
use crate::{DiskModel, Seams, Writes, predictive};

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
    /// One profile per lane that it reads side by side, at normal speed.
    pub lanes: Vec<RateProfile>,
    /// The seams of each lane. Lanes beyond the last entry have none.
    pub seams: Vec<Seams>,
    /// How many times faster than normal it plays.
    pub speed: f64,
    /// What it writes, if it records.
    pub writes: Option<Writes>,
    /// How long it plays at normal speed.
    pub duration_s: f64,
    /// The same for sessions of one title, whose busy scenes may well coincide.
    pub title: u64,
    /// The memory that it needs whatever it reads: indexes and partly used pages.
    pub fixed_bytes: u64,
}

impl Default for Demand {
    /// Nothing, at normal speed.
    fn default() -> Self {
        Self {
            class: Class::Predictive,
            tolerance: 0.0,
            lanes: Vec::new(),
            seams: Vec::new(),
            speed: 1.0,
            writes: None,
            duration_s: 0.0,
            title: 0,
            fixed_bytes: 0,
        }
    }
}

impl Demand {
    /// That of a recorder.
    pub fn of_writes(writes: Writes) -> Self {
        let fixed_bytes = writes.buffer_bytes();
        Self { class: Class::Guaranteed, writes: Some(writes), fixed_bytes, ..Self::default() }
    }

    /// Its lanes in real time.
    pub fn flows(&self) -> impl Iterator<Item = Flow<'_>> {
        let seams = self.seams.iter().chain(std::iter::repeat(&Seams::NONE));
        self.lanes.iter().zip(seams).map(|(rate, seams)| Flow { rate, seams, speed: self.speed })
    }

    /// One demand per lane, for a player that reads its lanes independently.
    pub fn split(&self) -> Vec<Self> {
        let fixed_bytes = self.fixed_bytes.div_ceil(self.lanes.len().max(1) as u64);
        let alone = |flow: Flow| Self {
            lanes: vec![flow.rate.clone()],
            seams: vec![*flow.seams],
            fixed_bytes,
            ..self.clone()
        };
        self.flows().map(alone).collect()
    }

    /// Whether it asks for no more than `other` in any round, so that it can take its place untested.
    pub fn is_within(&self, other: &Self) -> bool {
        let lighter = |(own, its): (Flow, Flow)| {
            own.mean_bytes_per_s() <= its.mean_bytes_per_s()
                && own.seams_per_s() <= its.seams_per_s()
                && (1..=64).map(f64::from).all(|span_s| {
                    own.peak_bytes(span_s) <= its.peak_bytes(span_s)
                        && own.peak_seams(span_s) <= its.peak_seams(span_s)
                })
        };
        // A lighter rendition's index may be a little larger, but its buffer is far smaller.
        let memory_bytes = |demand: &Self| demand.fixed_bytes as f64 + demand.mean_bytes_per_s() * CUSHION_S;
        (self.class, self.writes, self.lanes.len()) == (other.class, other.writes, other.lanes.len())
            && self.tolerance <= other.tolerance
            && memory_bytes(self) <= memory_bytes(other)
            && self.flows().zip(other.flows()).all(lighter)
    }

    /// The mean rate of all its lanes, at its speed.
    pub fn mean_bytes_per_s(&self) -> f64 {
        self.flows().map(|flow| flow.mean_bytes_per_s()).sum()
    }

    /// Whether it is for this disk's part in striped tracks.
    #[doc(hidden)]
    pub fn is_striped(&self) -> bool {
        self.seams.iter().any(|seams| seams.units().is_some())
    }

    /// The size of all that it plays.
    pub fn total_bytes(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.total_bytes).sum()
    }
}

/// One lane of a demand, with times and rates as they are at its speed.
#[derive(Debug, Clone, Copy)]
pub struct Flow<'a> {
    rate: &'a RateProfile,
    seams: &'a Seams,
    speed: f64,
}

impl Flow<'_> {
    /// The size of all its blocks.
    pub fn total_bytes(&self) -> u64 {
        self.rate.total_bytes
    }

    /// The mean rate.
    pub fn mean_bytes_per_s(&self) -> f64 {
        self.rate.mean_bytes_per_s as f64 * self.speed * self.share()
    }

    /// Present if its track is striped.
    pub(crate) fn units(&self) -> Option<Units> {
        self.seams.units()
    }

    /// The share of its track that this disk reads.
    #[doc(hidden)]
    pub fn share(&self) -> f64 {
        self.units().map_or(1.0, |units| units.share)
    }

    /// The rate while its viewer reads from this disk.
    pub(crate) fn playing_bytes_per_s(&self) -> f64 {
        (self.rate.mean_bytes_per_s as f64 * self.speed).max(1.0)
    }

    /// How many rounds one of its reads lasts.
    #[doc(hidden)]
    pub fn stretch(&self) -> f64 {
        predictive::stretch(self.playing_bytes_per_s())
    }

    /// How often it is read, in rounds of `round_s`.
    pub(crate) fn reads_per_s(&self, model: &DiskModel, round_s: f64) -> f64 {
        let operation_bytes = model.operation_bytes_max();
        let read_bytes = self.units().map_or(operation_bytes as f64, |units| {
            units.unit_bytes.clamp(1.0, (OPERATIONS_PER_READ_MAX * operation_bytes).max(1) as f64)
        });
        (self.share() / (round_s * self.stretch())).max(self.mean_bytes_per_s() / read_bytes)
    }

    /// About the most that it takes to hold any `span_s` seconds of it.
    #[doc(hidden)]
    pub fn held_bytes(&self, span_s: f64) -> u64 {
        let peak_bytes = self.peak_bytes(span_s);
        let of_units = |units: Units| (units.share * peak_bytes as f64 + units.unit_bytes) as u64;
        self.units().map_or(peak_bytes, of_units).min(peak_bytes)
    }

    /// An upper bound on the bytes that fall due within any `span_s` seconds.
    pub fn peak_bytes(&self, span_s: f64) -> u64 {
        self.rate.peak_bytes(span_s * self.speed)
    }

    /// The standard deviation of the rate averaged over `span_s` seconds.
    pub fn deviation_bytes_per_s(&self, span_s: f64) -> f64 {
        self.rate.deviation_bytes_per_s(span_s * self.speed) * self.speed * self.share()
    }

    /// The rate of seams that the predictive class books.
    pub fn seams_per_s(&self) -> f64 {
        // Those between units are counted with the reads.
        if self.units().is_some() { 0.0 } else { self.seams.busy_per_s() * self.speed }
    }

    /// An upper bound on the seams within any `span_s` seconds.
    pub fn peak_seams(&self, span_s: f64) -> u32 {
        self.seams.peak(span_s * self.speed)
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
