//! The write sessions on this node's disks, whichever node records. Each is a lease.
//!
//! A channel may keep one between its recordings, which then share it in place of having their own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_api::internal::pushes::Standing;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_placement::Writes;
use ropewalk_placement::admission::Shortage;
use ropewalk_rope::{ChannelId, DiskId, NodeId, RopeId, StrandId};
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
    /// Locked after `open`.
    standing: Mutex<HashMap<(ChannelId, DiskId), StandingLease>>,
}

struct StandingLease {
    session: Arc<WriteSession>,
    /// `None` until it has been admitted.
    booked_bps: Option<u64>,
    /// The last recordings that were named for it. A renewal may name one that has just been followed.
    ropes: [Option<RopeId>; 2],
    renewed_at: Instant,
}

impl StandingLease {
    fn book(&mut self, bitrate_bps: u64) -> Result<(), Problem> {
        let is_in_use = Arc::strong_count(&self.session) > 1;
        if !self.booked_bps.is_some_and(|booked| booked == bitrate_bps || is_in_use && booked > bitrate_bps) {
            self.session.book_or_claim(writes(bitrate_bps)).map_err(refusal)?;
            self.booked_bps = Some(bitrate_bps);
        }
        Ok(())
    }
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
        let leases = Arc::new(Self { disks, open: Mutex::default(), standing: Mutex::default() });
        tokio::spawn(crate::periodic::repeat(Arc::downgrade(&leases), |it| {
            it.open.lock().retain(|_, lease| lease.renewed_at.elapsed() < LEASE);
            it.standing.lock().retain(|_, lease| lease.renewed_at.elapsed() < LEASE);
            Duration::from_secs(1)
        }));
        leases
    }

    pub fn node(&self) -> NodeId {
        self.disks.node
    }

    /// Changes the booking, or only renews it.
    pub fn book(&self, key: ReplicaKey, booking: Booking) -> Result<(), Problem> {
        let (mut open, mut standing) = (self.open.lock(), self.standing.lock());
        let is_lent = |((_, disk), lease): &(&(_, DiskId), &mut StandingLease)| {
            *disk == key.disk && lease.ropes.contains(&Some(key.rope))
        };
        let lent = standing.iter_mut().find(is_lent).map(|(_, lease)| lease);
        match (open.get_mut(&key), booking) {
            (_, Booking::Closed) | (None, Booking::SpareTime) => drop(open.remove(&key)),
            (None, Booking::Reserved { bitrate_bps }) => {
                let disk = self.disks.get_writable(key.disk)?;
                let session = match lent {
                    Some(lent) => lent.book(bitrate_bps).map(|()| lent.session.clone())?,
                    None => WriteSession::admit(&disk, writes(bitrate_bps)).map_err(refusal)?.into(),
                };
                open.insert(key, WriteLease { disk, session, booking, renewed_at: Instant::now() });
            }
            (Some(lease), _) => {
                lease.renewed_at = Instant::now();
                match booking {
                    _ if booking == lease.booking => {}
                    _ if lent.is_some_and(|it| {
                        it.booked_bps.is_some() && Arc::ptr_eq(&it.session, &lease.session)
                    }) => {}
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

    pub fn hold(&self, Standing { channel, disk, bitrate_bps, rope }: Standing) -> Result<(), Problem> {
        let (open, mut standing) = (self.open.lock(), self.standing.lock());
        let Some(bitrate_bps) = bitrate_bps else {
            standing.remove(&(channel, disk));
            return Ok(());
        };
        let writable = self.disks.get_writable(disk)?;
        let lease = standing.entry((channel, disk)).or_insert_with(|| {
            let (session, booked_bps) = match rope.and_then(|rope| open.get(&ReplicaKey { rope, disk })) {
                Some(WriteLease { session, booking: Booking::Reserved { bitrate_bps }, .. }) => {
                    (session.clone(), Some(*bitrate_bps))
                }
                _ => (WriteSession::open(&writable).into(), None),
            };
            StandingLease { session, booked_bps, ropes: [None; 2], renewed_at: Instant::now() }
        });
        if rope.is_some() && !lease.ropes.contains(&rope) {
            lease.ropes = [lease.ropes[1], rope];
        }
        lease.renewed_at = Instant::now();
        lease.book(bitrate_bps)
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
