//! Gives a recording another disk in place of one that can't be written.
//!
//! The catalog names the disk before the node hears of it, so no file is ever unaccounted for. The failed
//! disk stays named, since seals that are not yet reported may lie on it.

use ropewalk_api::Problem;

use super::{ROOM_S, Recordings, holder};
use crate::catalog::recordings::{Command, Record};

/// The first cluster version in which every node can take on another disk.
const MOVING_SINCE: u32 = 2;
/// The most disks that one recording comes to have.
const DISKS_MAX: usize = 16;

/// Safe to repeat, and repeated for as long as a disk of the recording can't be written.
pub(super) async fn replace_failed_disks(recordings: &Recordings, record: &Record) -> Result<(), Problem> {
    let (cluster, rope) = (recordings.nodes.view(), record.rope);
    let mut sound = record.disks.clone();
    sound.retain(|&disk| cluster.write_fault(disk).is_none());
    if sound.len() == record.disks.len() || cluster.roster.cluster_version < MOVING_SINCE {
        return Ok(());
    }
    if sound.len() < cluster.policy().replicas && record.disks.len() < DISKS_MAX {
        let size_bytes = record.terms.max_bitrate_bps / 8 * ROOM_S;
        let targets = cluster.map.targets(rope.to_bytes().into(), size_bytes, &sound, &record.disks);
        if let Some(&disk) = targets.first() {
            recordings.catalog.write(Command::AddDisk { rope, disk }.into(), None).await?;
            tracing::warn!(%rope, %disk, "a recording goes on at another disk, since one can't be written");
            sound.push(disk);
        }
    }
    let holders = sound.into_iter().filter_map(|disk| holder(&cluster, disk)).collect();
    recordings.nodes.on_node(record.node, async |node| node.extend_recording(rope, holders).await).await
}
