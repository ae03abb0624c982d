//! Which disk takes an upload.

use bytesize::ByteSize;
use ropewalk_api::internal::DiskReport;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::DiskId;

/// The space that an upload may take. The rest is left for indexes, and for a catalog that shares
/// the file system.
pub fn room_bytes(disk: &DiskReport) -> u64 {
    disk.free_bytes.saturating_sub((disk.capacity_bytes / 50).min(256 << 20))
}

/// Of the working disks with room for the file, the one with the most space and headroom.
///
/// `uploads_on` counts the uploads under way, so that a burst spreads before any report shows it.
pub fn choose(
    disks: &[DiskReport],
    size_bytes: Option<u64>,
    uploads_on: impl Fn(DiskId) -> usize,
) -> Result<&DiskReport, Problem> {
    let working = || disks.iter().filter(|disk| disk.fault.is_none());
    let most_room = working().map(room_bytes).max().ok_or_else(|| no_working_disk(disks))?;
    let needed = size_bytes.unwrap_or(0).max(1);
    // A fully booked disk still takes an upload in its spare time, so headroom never counts as none.
    let merit = |disk| room_bytes(disk) as f64 * (0.1 + disk.headroom) / (1 + uploads_on(disk.id)) as f64;
    let best =
        working().filter(|disk| room_bytes(disk) >= needed).max_by(|a, b| merit(a).total_cmp(&merit(b)));
    best.ok_or_else(|| no_room(most_room))
}

pub fn no_room(room_bytes: u64) -> Problem {
    ProblemKind::DiskFull.because(format_args!(
        "the file does not fit in the {} of space that is left; delete some ropes or add a disk",
        ByteSize(room_bytes)
    ))
}

pub fn no_working_disk(disks: &[DiskReport]) -> Problem {
    let faults: Vec<_> = disks.iter().filter_map(|disk| disk.fault.as_deref()).collect();
    ProblemKind::Unavailable.because(format_args!("no disk is working: {}", faults.join("; ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disk(number: u8, free_gb: u64, headroom: f64) -> DiskReport {
        DiskReport {
            id: [number; 16].into(),
            path: format!("/srv/d{number}"),
            device: "sda".into(),
            fault: None,
            capacity_bytes: 1000 << 30,
            free_bytes: free_gb << 30,
            headroom,
            booked: 1.0 - headroom,
            damaged: Vec::new(),
            sessions: 0,
            transfer_bytes_per_s: 180_000_000,
            positioning_s: 0.012,
            queue_depth: 1,
        }
    }

    fn chosen(disks: &[DiskReport], size_gb: u64) -> Result<u8, u16> {
        let choice = choose(disks, Some(size_gb << 30), |_| 0);
        choice.map(|disk| disk.id.to_bytes()[0]).map_err(|problem| problem.status)
    }

    #[test]
    fn space_and_headroom_both_count() {
        assert_eq!(chosen(&[disk(1, 100, 1.0), disk(2, 200, 1.0)], 1), Ok(2));
        assert_eq!(chosen(&[disk(1, 100, 1.0), disk(2, 200, 0.1)], 1), Ok(1));
        assert_eq!(chosen(&[disk(1, 200, 0.0), disk(2, 100, 0.0)], 1), Ok(1));
    }

    #[test]
    fn a_disk_without_room_or_with_a_fault_is_never_chosen() {
        let faulty = DiskReport { fault: Some("no marker".into()), ..disk(3, 900, 1.0) };
        let disks = [disk(1, 100, 1.0), disk(2, 200, 0.0), faulty];
        assert_eq!(chosen(&disks, 150), Ok(2));
        assert_eq!(chosen(&disks, 200), Err(507), "the last of the space is kept back");
        assert_eq!(chosen(&disks[2..], 1), Err(503));
    }

    #[test]
    fn a_file_of_unknown_size_needs_some_room() {
        assert_eq!(choose(&[disk(1, 0, 1.0)], None, |_| 0).unwrap_err().status, 507);
    }

    #[test]
    fn uploads_at_the_same_time_spread_over_like_disks() {
        let disks = [disk(1, 101, 1.0), disk(2, 100, 1.0)];
        assert_eq!(choose(&disks, None, |id| usize::from(id == disks[0].id)), Ok(&disks[1]));
    }
}
