//! The write sessions on this node's disks, whichever node records. Each is a lease.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_placement::Writes;
use ropewalk_placement::admission::Shortage;
use ropewalk_rope::{DiskId, NodeId, RopeId, StrandId};
use serde::{Deserialize, Serialize};

use crate::store::Disk;
use crate::store::disks::Disks;
use crate::store::write_session::WriteSession;

/// How long a reservation outlasts its recorder.
const LEASE: Duration = Duration::from_secs(20);
const RETRY_AFTER_S: u32 = 30;
/// What is left free for a catalog that shares the file system: this, or a fiftieth of it.
const MARGIN_BYTES_MAX: u64 = 256 << 20;

/// Whole strand files, each in pieces.
pub(super) type Files = Vec<(StrandId, Vec<Bytes>)>;

/// One replica of one recording.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct ReplicaKey {
    pub rope: RopeId,
    pub disk: DiskId,
}

/// What a recorder wants of a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Booking {
    Reserved { bitrate_bps: u64 },
    SpareTime,
    Closed,
}

pub(super) struct WriteLeases {
    disks: Arc<Disks>,
    open: Mutex<HashMap<ReplicaKey, WriteLease>>,
}

struct WriteLease {
    disk: Arc<Disk>,
    session: Arc<WriteSession>,
    booking: Booking,
    renewed_at: Instant,
}

/// A seal of picture and sound about every two seconds.
pub(super) fn writes(bitrate_bps: u64) -> Writes {
    Writes { bytes_per_s: bitrate_bps.div_ceil(8), period_s: 2.0, strands: 2 }
}

impl WriteLeases {
    pub fn start(disks: Arc<Disks>) -> Arc<Self> {
        let leases = Arc::new(Self { disks, open: Mutex::default() });
        tokio::spawn(crate::periodic::repeat(Arc::downgrade(&leases), |it| {
            it.open.lock().retain(|_, lease| lease.renewed_at.elapsed() < LEASE);
            Duration::from_secs(1)
        }));
        leases
    }

    pub fn node(&self) -> NodeId {
        self.disks.node
    }

    /// Changes the booking, or only renews it.
    pub fn book(&self, key: ReplicaKey, booking: Booking) -> Result<(), Problem> {
        let mut open = self.open.lock();
        match (open.get_mut(&key), booking) {
            (_, Booking::Closed) | (None, Booking::SpareTime) => drop(open.remove(&key)),
            (None, Booking::Reserved { bitrate_bps }) => {
                let disk = self.disks.get_writable(key.disk)?;
                let session = WriteSession::admit(&disk, writes(bitrate_bps)).map_err(refusal)?.into();
                open.insert(key, WriteLease { disk, session, booking, renewed_at: Instant::now() });
            }
            (Some(lease), _) => {
                lease.renewed_at = Instant::now();
                match booking {
                    _ if booking == lease.booking => {}
                    Booking::Reserved { bitrate_bps } => {
                        lease.session.rebook(writes(bitrate_bps)).map_err(refusal)?
                    }
                    _ => lease.session.release(),
                }
                lease.booking = booking;
            }
        }
        Ok(())
    }

    /// Makes `files` durable strands, and says whether they were beyond the reserved rate.
    pub async fn store(&self, key: ReplicaKey, files: Files) -> Result<bool, Problem> {
        let found = self.open.lock().get(&key).map(|it| (it.disk.clone(), it.session.clone(), it.booking));
        let lapsed = || ProblemKind::Unavailable.because("the reservation on its disk has lapsed");
        let (disk, session, booking) = found.ok_or_else(lapsed)?;
        disk.check_writable()?;
        let storing = async move {
            let report = disk.report();
            if report.free_bytes < (report.capacity_bytes / 50).min(MARGIN_BYTES_MAX) {
                return Err(disk.problem("store a recording", &std::io::ErrorKind::StorageFull.into()));
            }
            // The catalog may go on without this replica, and repair must then wait for the write to end.
            let _claim = disk.claim(files.iter().map(|file| file.0).collect()).await;
            let store =
                async { session.store(files).await.map_err(|it| disk.problem("store a recording", &it)) };
            let stored = disk.unless_lost(store).await.inspect_err(|_| disk.check_health())?;
            Ok(!stored.on_reservation && booking != Booking::SpareTime)
        };
        tokio::spawn(storing).await.map_err(|error| ProblemKind::Internal.because(error))?
    }
}

fn refusal(shortage: Shortage) -> Problem {
    let (resource, lacking) = match shortage {
        Shortage::DiskTime => (Resource::DiskTime, "the disk has no time"),
        Shortage::Memory => (Resource::Memory, "the node has no memory"),
    };
    let detail =
        format!("{lacking} left for a recording at this bitrate; try later, or lower max_bitrate_bps");
    Problem {
        title: "There is no room for another recording".into(),
        ..Problem::refused(resource, RETRY_AFTER_S, detail)
    }
}
