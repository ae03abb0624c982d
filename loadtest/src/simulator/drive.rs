//! A drive with tracks and rotation.

use ropewalk_placement::DiskModel;

/// How a seek's time grows with its length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    /// In proportion, as the papers assume.
    Linear,
    /// With the root, as the arm of a real drive accelerates.
    Root,
}

/// One platter with tracks of equal size. Bytes are numbered along the tracks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Drive {
    /// Its size.
    pub capacity_bytes: u64,
    /// The rate at which the platter passes under the head.
    pub bytes_per_s: f64,
    /// One turn.
    pub rotation_s: f64,
    /// A seek to the next track.
    pub seek_s_min: f64,
    /// A seek across them all.
    pub seek_s_max: f64,
    /// What lies between.
    pub seek: Seek,
}

impl Drive {
    /// The 7200 rpm drive that the benchmarks emulate.
    pub const EMULATED: Self = Self {
        capacity_bytes: 1 << 36,
        bytes_per_s: crate::drive::model::BYTES_PER_S,
        rotation_s: crate::drive::model::ROTATION_S,
        seek_s_min: 0.0008,
        seek_s_max: 0.0152,
        seek: Seek::Root,
    };

    /// The same drive, taking `factor` times as long over everything.
    pub fn slowed(self, factor: f64) -> Self {
        Self {
            bytes_per_s: self.bytes_per_s / factor,
            rotation_s: self.rotation_s * factor,
            seek_s_min: self.seek_s_min * factor,
            seek_s_max: self.seek_s_max * factor,
            ..self
        }
    }

    /// What a node knows of it: no geometry, and rotation only as a mean and a maximum.
    pub fn model(&self) -> DiskModel {
        DiskModel {
            transfer_bytes_per_s: self.bytes_per_s,
            transfer_bytes_per_s_min: self.bytes_per_s,
            settle_s: self.seek_s_min + self.rotation_s / 2.0,
            stroke_s: self.seek_s_max - self.seek_s_min,
            stroke_bytes: self.capacity_bytes,
            queue_depth: 1,
        }
    }

    /// The time to reach `to`, for a head that has just read up to `from`.
    pub fn positioning_s(&self, from: u64, to: u64) -> f64 {
        self.positioning_after_s(from, to, 0.0)
    }

    /// The same, when the platter has turned on for `idle_s` since.
    pub fn positioning_after_s(&self, from: u64, to: u64, idle_s: f64) -> f64 {
        let track_bytes = self.bytes_per_s * self.rotation_s;
        let ahead_bytes = to as f64 - from as f64;
        // Tracks are skewed, so that the head reads on into the next without losing a turn.
        let tracks = match (0.0..track_bytes).contains(&ahead_bytes) {
            true => 0.0,
            false => ((to as f64 / track_bytes).floor() - (from as f64 / track_bytes).floor()).abs(),
        };
        let share = (tracks * track_bytes / self.capacity_bytes as f64).min(1.0);
        let reach = if self.seek == Seek::Root { share.sqrt() } else { share };
        let seek_s =
            if tracks == 0.0 { 0.0 } else { self.seek_s_min + (self.seek_s_max - self.seek_s_min) * reach };
        seek_s + (ahead_bytes / self.bytes_per_s - idle_s - seek_s).rem_euclid(self.rotation_s)
    }

    /// The time to read `pieces`, each a place and a size, one after the other. It moves `head`.
    pub fn read_s(&self, head: &mut u64, pieces: impl IntoIterator<Item = (u64, u64)>) -> f64 {
        let piece_s = |(start, bytes): (u64, u64)| {
            self.positioning_s(std::mem::replace(head, start + bytes), start)
                + bytes as f64 / self.bytes_per_s
        };
        pieces.into_iter().map(piece_s).sum()
    }
}
