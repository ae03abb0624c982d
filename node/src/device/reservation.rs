//! Time on a device for someone who reads nothing from it.

use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Demand, Writes};
use ropewalk_scheduler::StreamId;
use ropewalk_scheduler::sharing::SharingAccess;

use super::counts::Counted;
use super::threads::Device;

/// A stream of the scheduler with no tracks. It ends on drop.
pub(crate) struct Reservation {
    device: Arc<Device>,
    stream: StreamId,
    counted: Mutex<Option<Counted>>,
}

impl Reservation {
    /// One that has nothing booked yet.
    pub fn open(device: &Arc<Device>) -> Self {
        let stream = device.call(|sharing, now| sharing.scheduler.open(now));
        Self { device: device.clone(), stream, counted: Mutex::default() }
    }

    /// Books `demand` in place of what it has, or changes nothing.
    pub fn admit(&self, demand: Demand) -> Result<(), Shortage> {
        self.admit_else(demand, None)
    }

    /// The same for a recorder that will ask again, and for whom room is kept as it comes free.
    pub fn admit_or_claim(&self, writes: Writes) -> Result<(), Shortage> {
        self.admit_else(Demand::of_writes(writes), Some(writes))
    }

    fn admit_else(&self, demand: Demand, claim: Option<Writes>) -> Result<(), Shortage> {
        let (mut counted, class) = (self.counted.lock(), demand.class);
        self.device.call(|sharing, now| {
            if self.device.failure().is_some() {
                return Err(Shortage::DiskTime);
            }
            sharing.count_pins();
            sharing.activity.has_work = true;
            let scheduler = &mut sharing.scheduler;
            scheduler.claim(self.stream, None);
            scheduler
                .admit(now, self.stream, demand, 0.0)
                .inspect_err(|_| scheduler.claim(self.stream, claim))
        })?;
        *counted = Some(self.device.sessions.count(class, true));
        Ok(())
    }

    pub fn release(&self) {
        let mut counted = self.counted.lock();
        *counted = None;
        self.device.call(|sharing, _| {
            sharing.scheduler.release(self.stream);
            sharing.activity.has_work = true;
        });
    }

    /// Whether a recorder's booking covers storing this much now. If so, it is charged.
    pub fn charge_store(&self, bytes: u64, strands: u32) -> bool {
        self.device.call(|sharing, now| sharing.scheduler.charge_store(now, self.stream, bytes, strands))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.device.call(|sharing, _| {
            sharing.scheduler.close(self.stream);
            sharing.activity.has_work = true;
        });
    }
}
