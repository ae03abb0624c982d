//! Block and extent sizes from the continuity bound (Rangan and Vin 1991, 3.1 and 3.3.4).

use ropewalk_rope::RopeTime;
use ropewalk_rope::strand::Granularity;

use crate::model::SCATTERING_SHARE;
use crate::{DiskModel, Extents};

/// A block is checksummed and held whole, so its size is bounded whatever the bitrate.
const BLOCK_BYTES_MAX: u32 = 4 << 20;

/// The blocks for a strand of `bytes_per_s`.
///
/// Eq. 2 wants a block to play for as long as it takes to reach and read. Most disks meet that with
/// a fraction of a second. Blocks are a second at least, to keep the index small, and two at most,
/// since they are also the grain at which tracks are interleaved.
pub fn granularity(model: &DiskModel, bytes_per_s: f64) -> Granularity {
    let idle_share = (1.0 - bytes_per_s / model.transfer_bytes_per_s_min).max(f64::EPSILON);
    let duration_s = (model.positioning_s_max() / idle_share).clamp(1.0, 2.0);
    Granularity {
        duration: RopeTime::from_seconds(duration_s).unwrap_or(RopeTime::SECOND),
        size_bytes_max: BLOCK_BYTES_MAX,
    }
}

/// The least mean extent for which a strand loses no more time between extents than admission allows.
pub fn extent_bytes_min(model: &DiskModel) -> u64 {
    (model.ordered_positioning_s(1) * model.transfer_bytes_per_s / SCATTERING_SHARE) as u64
}

/// Whether a file of `size_bytes` keeps to the scattering bound.
///
/// Any file may lie across one boundary, such as a file system's own tables.
pub fn within_scattering_bound(model: &DiskModel, extents: &Extents, size_bytes: u64) -> bool {
    extents.count() as u64 <= 2 + size_bytes / extent_bytes_min(model).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Extent;

    fn pieces(count: u64, size_bytes: u64) -> Extents {
        Extents::new(
            (0..count).map(|n| Extent { offset_bytes: n * size_bytes, position_bytes: 2 * n * size_bytes }),
        )
        .unwrap()
    }

    #[test]
    fn blocks_lengthen_only_for_strands_near_the_disk_s_own_rate() {
        let duration_s = |bytes_per_s| granularity(&DiskModel::HARD_DRIVE, bytes_per_s).duration.seconds();
        assert_eq!([duration_s(16e3), duration_s(5e6), duration_s(200e6)], [1.0, 1.0, 2.0]);
        assert!((duration_s(177e6) - 0.0244 * 60.0).abs() < 1e-6);
    }

    #[test]
    fn pieces_that_a_solid_state_drive_does_not_mind_are_too_small_for_a_hard_drive() {
        let solid =
            DiskModel { settle_s: 0.0001, stroke_s: 0.0, transfer_bytes_per_s: 2e9, ..DiskModel::HARD_DRIVE };
        assert!(within_scattering_bound(&solid, &pieces(128, 8 << 20), 1 << 30));
        assert!(!within_scattering_bound(&DiskModel::HARD_DRIVE, &pieces(128, 8 << 20), 1 << 30));
        assert!(within_scattering_bound(&DiskModel::HARD_DRIVE, &pieces(16, 64 << 20), 1 << 30));
    }
}
