//! A node's report with its disks' conditions, in a form that 0.1.0 reads as a plain [`NodeReport`].

use std::collections::BTreeMap;

use ropewalk_rope::DiskId;
use serde::{Deserialize, Serialize};

use super::NodeReport;
use crate::DiskCondition;

/// A node's state, with what is amiss with its working disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "Encoded", into = "Encoded")]
#[non_exhaustive]
pub struct FullReport {
    /// Its state.
    pub node: NodeReport,
    /// A disk that is not listed has nothing amiss.
    pub conditions: BTreeMap<DiskId, DiskCondition>,
    /// Why its ffmpeg can't be used, if it can't.
    pub ffmpeg_fault: Option<String>,
}

/// 0.1.0 ignores the conditions. So a disk that can't be written is sent with no free space, which
/// keeps a coordinator of that release from placing anything on it, and its true figure goes apart.
#[derive(Serialize, Deserialize)]
struct Encoded {
    #[serde(flatten)]
    node: NodeReport,
    #[serde(default)]
    conditions: BTreeMap<DiskId, DiskCondition>,
    #[serde(default)]
    unwritable_free_bytes: BTreeMap<DiskId, u64>,
    #[serde(default)]
    ffmpeg_fault: Option<String>,
}

impl From<NodeReport> for FullReport {
    fn from(node: NodeReport) -> Self {
        Self { node, conditions: BTreeMap::new(), ffmpeg_fault: None }
    }
}

impl From<FullReport> for Encoded {
    fn from(FullReport { mut node, conditions, ffmpeg_fault }: FullReport) -> Self {
        let unwritable_free_bytes = (node.disks.iter_mut())
            .filter(|disk| conditions.get(&disk.id).is_some_and(|it| it.write_fault.is_some()))
            .map(|disk| (disk.id, std::mem::take(&mut disk.free_bytes)))
            .collect();
        Self { node, conditions, unwritable_free_bytes, ffmpeg_fault }
    }
}

impl From<Encoded> for FullReport {
    fn from(Encoded { mut node, conditions, unwritable_free_bytes, ffmpeg_fault }: Encoded) -> Self {
        for disk in &mut node.disks {
            disk.free_bytes = unwritable_free_bytes.get(&disk.id).copied().unwrap_or(disk.free_bytes);
        }
        Self { node, conditions, ffmpeg_fault }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_str, json, to_string};

    use super::*;

    #[test]
    fn the_first_release_takes_a_disk_that_cannot_be_written_for_a_full_one() {
        let id = DiskId::from([1; 16]);
        let old = json!({
            "id": id, "sessions": 0, "memory_bytes": 1, "memory_used_bytes": 0, "network_bps": null,
            "network_booked_bps": 0, "playing": [], "seats": [[u64::MAX, 1]],
            "disks": [{
                "id": id, "path": "/d", "device": "sda", "fault": null, "capacity_bytes": 9, "free_bytes": 7,
                "headroom": 1.0, "booked": 0.0, "damaged": [], "sessions": 0, "transfer_bytes_per_s": 1,
                "positioning_s": 0.01, "queue_depth": 1,
            }],
        });
        let mut report: FullReport = from_str(&old.to_string()).unwrap();
        assert!(report.conditions.is_empty());

        report.conditions.entry(id).or_default().write_fault = Some("it is read-only".into());
        let sent = to_string(&report).unwrap();
        assert_eq!(from_str::<FullReport>(&sent).unwrap(), report);
        let seen = from_str::<NodeReport>(&sent).unwrap().disks.remove(0);
        assert_eq!((seen.fault, seen.free_bytes, report.node.disks[0].free_bytes), (None, 0, 7));
    }
}
