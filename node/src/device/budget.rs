//! Shares `--memory` among devices that come and go, without breaking a promise.

use std::sync::Arc;

use ropewalk_scheduler::sharing::SharingAccess;

use super::threads::Device;
use crate::config::DEVICE_MEMORY_BYTES_MIN;

/// The part of an even share that an idle device keeps, with which it can take a crowd at any moment.
const KEPT_SHARE: f64 = 0.5;

/// Takes memory from devices that have more than their share, as far as their viewers can spare it,
/// and gives it to those that have less.
pub(crate) fn balance(devices: &[Arc<Device>], total_bytes: u64) {
    let held_bytes = || devices.iter().map(|device| device.memory_bytes()).sum::<u64>();
    let shares = || devices.iter().zip(shares_bytes(devices, total_bytes));
    for (device, share_bytes) in shares().filter(|it| it.0.memory_bytes() > it.1) {
        let mut step_bytes = device.memory_bytes() - share_bytes;
        while !device.give_up(step_bytes) && step_bytes > DEVICE_MEMORY_BYTES_MIN {
            step_bytes /= 2;
        }
        // A new device starts with the least that works, whether or not anyone can spare that.
        let excess_bytes = held_bytes().saturating_sub(total_bytes);
        device.set_memory(device.memory_bytes().saturating_sub(excess_bytes).max(share_bytes));
    }
    for (device, share_bytes) in shares().filter(|it| it.0.memory_bytes() < it.1) {
        device.set_memory(share_bytes.min(device.memory_bytes() + total_bytes.saturating_sub(held_bytes())));
    }
}

/// Even shares, but a device whose viewers could use more borrows from those whose viewers can't use theirs.
fn shares_bytes(devices: &[Arc<Device>], total_bytes: u64) -> Vec<u64> {
    let even_bytes = (total_bytes / devices.len().max(1) as u64) as f64;
    let least_bytes = (KEPT_SHARE * even_bytes).max(DEVICE_MEMORY_BYTES_MIN as f64).min(even_bytes);
    let useful_bytes =
        |device: &Arc<Device>| device.call(|sharing, _| sharing.scheduler.useful_memory_bytes());
    let beyond: Vec<_> =
        devices.iter().map(|it| (useful_bytes(it) as f64).max(least_bytes) - even_bytes).collect();
    let wanted_bytes: f64 = beyond.iter().filter(|&&it| it > 0.0).sum();
    let spare_bytes: f64 = -beyond.iter().filter(|&&it| it < 0.0).sum::<f64>();
    let lent_bytes = wanted_bytes.min(spare_bytes);
    let share = |bytes: f64| {
        even_bytes + bytes * lent_bytes / if bytes > 0.0 { wanted_bytes } else { spare_bytes }.max(1.0)
    };
    beyond.into_iter().map(|bytes| share(bytes) as u64).collect()
}

impl Device {
    pub(crate) fn memory_bytes(&self) -> u64 {
        self.call(|sharing, _| sharing.scheduler.pinned_of_bytes().1)
    }

    fn set_memory(&self, bytes: u64) {
        self.call(|sharing, _| {
            sharing.scheduler.set_memory_bytes(bytes);
            sharing.activity.has_work = true;
        });
    }

    /// Makes do with `bytes` less, if its reservations still pass admission then.
    fn give_up(&self, bytes: u64) -> bool {
        self.call(|sharing, now| {
            sharing.count_pins();
            let scheduler = &mut sharing.scheduler;
            let (pinned_bytes, before_bytes) = scheduler.pinned_of_bytes();
            scheduler.set_memory_bytes(before_bytes - bytes);
            let fits = pinned_bytes < before_bytes - bytes && scheduler.keeps_promises(now);
            if !fits {
                scheduler.set_memory_bytes(before_bytes);
            }
            fits
        })
    }
}

#[cfg(test)]
mod tests {
    use ropewalk_placement::Demand;
    use ropewalk_rope::{RateProfile, RopeTime};

    use super::*;
    use crate::device::reservation::Reservation;
    use crate::device::threads::tests::device;

    const TOTAL_BYTES: u64 = 128 << 20;

    #[test]
    fn a_new_device_gets_its_share_as_the_viewers_of_the_others_leave() {
        let devices = [device(TOTAL_BYTES), device(DEVICE_MEMORY_BYTES_MIN)];
        let second = |number| RopeTime(RopeTime::SECOND.0 * number);
        let rate = RateProfile::of_blocks((0..600).map(|number| (second(number), 1_000_000)), second(600));
        let demand = Demand { tolerance: 0.999, lanes: vec![rate], duration_s: 600.0, ..Demand::default() };
        let admitted = || Some(Reservation::open(&devices[0])).filter(|it| it.admit(demand.clone()).is_ok());
        let viewers: Vec<_> = std::iter::from_fn(admitted).collect();
        let balanced = || {
            balance(&devices, TOTAL_BYTES);
            devices.each_ref().map(|device| device.memory_bytes())
        };
        assert_eq!(balanced(), [TOTAL_BYTES - DEVICE_MEMORY_BYTES_MIN, DEVICE_MEMORY_BYTES_MIN]);
        drop(viewers);
        assert_eq!(balanced(), [TOTAL_BYTES / 2; 2]);

        let viewers: Vec<_> = std::iter::from_fn(admitted).collect();
        assert_eq!(
            balanced(),
            [TOTAL_BYTES / 4 * 3, TOTAL_BYTES / 4],
            "an idle device lends half of its share"
        );
        assert!(admitted().is_some());
        drop(viewers);
        assert_eq!(balanced(), [TOTAL_BYTES / 2; 2]);
        devices.iter().for_each(|device| device.stop());
    }
}
