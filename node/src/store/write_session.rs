//! A recorder's reservation on a disk.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Demand, Writes};
use ropewalk_rope::StrandId;

use super::Disk;
use crate::device::reservation::Reservation;

/// A write session. Dropping it ends the reservation.
pub(crate) struct WriteSession {
    disk: Arc<Disk>,
    reservation: Reservation,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stored {
    /// If not, it was beyond the booked rate, and waited for spare time.
    pub on_reservation: bool,
}

impl WriteSession {
    /// One that has nothing booked yet.
    pub fn open(disk: &Arc<Disk>) -> Self {
        Self { disk: disk.clone(), reservation: Reservation::open(&disk.device) }
    }

    pub fn admit(disk: &Arc<Disk>, writes: Writes) -> Result<Self, Shortage> {
        let session = Self::open(disk);
        session.rebook(writes).map(|()| session)
    }

    /// Books `writes` in place of any reservation that it has, or changes nothing.
    pub fn rebook(&self, writes: Writes) -> Result<(), Shortage> {
        self.reservation.admit(Demand::of_writes(writes))
    }

    /// The same, but a refusal leaves it a claim on the time that comes free.
    pub fn book_or_claim(&self, writes: Writes) -> Result<(), Shortage> {
        self.reservation.admit_or_claim(writes)
    }

    /// Gives the reservation up. It goes on from spare time.
    pub fn release(&self) {
        self.reservation.release();
    }

    /// Makes whole strand files, each given in any pieces, durable strands of the disk.
    pub async fn store(&self, strands: Vec<(StrandId, Vec<Bytes>)>) -> io::Result<Stored> {
        let charge = |bytes, strands| self.reservation.charge_store(bytes, strands);
        Ok(Stored { on_reservation: self.disk.store_whole(strands, charge).await? })
    }
}
