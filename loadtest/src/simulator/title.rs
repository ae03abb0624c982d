//! A title as the scheduler sees it: the times and sizes of its blocks, and its seams.

use ropewalk_placement::{Class, Curve, Demand, Extent, Extents, Seams};
use ropewalk_rope::{RateProfile, RopeTime};

/// What a session's indexes and partly used pages take.
const FIXED_BYTES: u64 = 256 << 10;

#[derive(Debug, Clone)]
struct Lane {
    /// Each block's time and offset, and then the end of the last.
    points: Vec<(f64, u64)>,
    seams: Vec<usize>,
}

/// A title with one lane per track.
#[derive(Debug, Clone)]
pub struct Title {
    lanes: Vec<Lane>,
}

impl Title {
    /// From each lane's blocks, given by their durations and sizes.
    pub fn of_blocks<Blocks: IntoIterator<Item = (f64, u64)>>(
        lanes: impl IntoIterator<Item = Blocks>,
    ) -> Self {
        let lane = |blocks: Blocks| {
            let mut points = vec![(0.0, 0)];
            for (duration_s, bytes) in blocks {
                let (time_s, offset) = points[points.len() - 1];
                points.push((time_s + duration_s, offset + bytes));
            }
            Lane { points, seams: Vec::new() }
        };
        Self { lanes: lanes.into_iter().map(lane).collect() }
    }

    /// One lane at a constant rate, in blocks of a second.
    pub fn constant(bytes_per_s: u64, duration_s: usize) -> Self {
        Self::of_blocks([vec![(1.0, bytes_per_s); duration_s]])
    }

    /// Picture and sound at a constant rate, in blocks of a second.
    pub fn steady(bytes_per_s: u64, duration_s: usize) -> Self {
        let sound = bytes_per_s / 64;
        Self::of_blocks([bytes_per_s - sound, sound].map(|bytes| vec![(1.0, bytes); duration_s]))
    }

    /// The same with a seam before every block for whose number `is_seam` holds.
    pub fn cut(mut self, mut is_seam: impl FnMut(usize) -> bool) -> Self {
        for lane in &mut self.lanes {
            lane.seams = (1..lane.points.len() - 1).filter(|&block| is_seam(block)).collect();
        }
        self
    }

    /// The same for a player that needs each segment whole before it plays any of it.
    pub fn in_segments(mut self, segment_s: f64) -> Self {
        for lane in &mut self.lanes {
            let count = lane.points.len() - 1;
            lane.points[..count].iter_mut().for_each(|point| point.0 -= point.0 % segment_s);
        }
        self
    }

    /// What a viewer of it asks for, at the usual tolerance.
    pub fn demand(&self, class: Class) -> Demand {
        let time = |time_s| RopeTime::from_seconds(time_s).unwrap_or_default();
        let curves = self.curves();
        let rate = |curve: &Curve| {
            let block = |block| (time(curve.due_s(block)), curve.bytes(block..block + 1));
            RateProfile::of_blocks((0..curve.count()).map(block), time(curve.end_s()))
        };
        let seams = |(lane, curve): (&Lane, &Curve)| {
            Seams::at(lane.seams.iter().map(|&block| curve.due_s(block)), curve.end_s())
        };
        Demand {
            class,
            tolerance: if class == Class::Guaranteed { 1.0 } else { 0.999 },
            lanes: curves.iter().map(rate).collect(),
            seams: self.lanes.iter().zip(&curves).map(seams).collect(),
            duration_s: curves.iter().map(Curve::end_s).fold(0.0, f64::max),
            fixed_bytes: FIXED_BYTES,
            ..Demand::default()
        }
    }

    pub(super) fn curves(&self) -> Vec<Curve> {
        let curve = |lane: &Lane| Curve::pieced(lane.points.clone(), lane.seams.iter().copied(), 0.0);
        self.lanes.iter().map(curve).collect()
    }

    /// Puts each piece of each lane anywhere on a drive, as a file system would.
    pub(super) fn place(&self, capacity_bytes: u64, random: &mut fastrand::Rng) -> Vec<Extents> {
        let mut lane = |lane: &Lane| {
            let starts = [0].iter().chain(&lane.seams).map(|&block| lane.points[block].1);
            let extent = |offset_bytes| Extent { offset_bytes, position_bytes: random.u64(..capacity_bytes) };
            Extents::new(starts.map(extent)).expect("a lane has a first piece")
        };
        self.lanes.iter().map(&mut lane).collect()
    }
}
