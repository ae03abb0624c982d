//! The count of wrong passwords. It reads no clock, and each coordinator keeps its own.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use ropewalk_api::Settings;

const WINDOW: Duration = Duration::from_secs(15 * 60);
/// A name takes this many times more attempts from everywhere than from one address, so that one
/// stranger can't lock its owner out.
const ADDRESSES_PER_NAME: u32 = 10;
const COUNTS_MAX: usize = if cfg!(test) { 64 } else { 100_000 };

#[derive(Clone, Copy)]
struct Count {
    attempts: u32,
    until: Instant,
}

#[derive(Default)]
pub struct Attempts {
    hasher: RandomState,
    counts: HashMap<u64, Count>,
}

impl Attempts {
    /// Counts an attempt before its outcome is known, so that parallel ones gain nothing. Past a
    /// limit it says how long to wait.
    pub fn charge(
        &mut self,
        now: Instant,
        settings: &Settings,
        name: &str,
        address: IpAddr,
    ) -> Result<(), Duration> {
        let (keys, per_name) = (self.keys(name, address), settings.login_attempts);
        let limits =
            [per_name, per_name.saturating_mul(ADDRESSES_PER_NAME), settings.login_attempts_per_address];
        let reached = keys.iter().zip(limits).filter_map(|(key, limit)| {
            self.counts.get(key).filter(|count| limit > 0 && count.attempts >= limit && count.until > now)
        });
        if let Some(until) = reached.map(|count| count.until).max() {
            return Err(until - now);
        }
        self.make_room(now);
        for key in keys {
            let running = self.counts.get(&key).copied().filter(|count| count.until > now);
            let count = running.unwrap_or(Count { attempts: 0, until: now + WINDOW });
            self.counts.insert(key, Count { attempts: count.attempts.saturating_add(1), ..count });
        }
        Ok(())
    }

    /// Takes back the charge for an attempt that was right.
    pub fn refund(&mut self, name: &str, address: IpAddr) {
        for key in self.keys(name, address) {
            self.counts.entry(key).and_modify(|count| count.attempts = count.attempts.saturating_sub(1));
        }
    }

    fn keys(&self, name: &str, address: IpAddr) -> [u64; 3] {
        // One subscriber has a whole /64.
        let network = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => address,
        };
        [(Some(name), Some(network)), (Some(name), None), (None, Some(network))]
            .map(|key| self.hasher.hash_one(key))
    }

    /// The lowest counts go first, so that a flood of new names does not clear a lock.
    fn make_room(&mut self, now: Instant) {
        if self.counts.len() < COUNTS_MAX {
            return;
        }
        let mut least = 1u64;
        while self.counts.len() > COUNTS_MAX / 2 {
            self.counts.retain(|_, count| count.until > now && u64::from(count.attempts) >= least);
            least *= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(number: u16) -> IpAddr {
        [0x2001, 0xdb8, 0, number, 0, 0, 0, 1].into()
    }

    fn accepted(attempts: &mut Attempts, now: Instant, name: &str, address: IpAddr) -> usize {
        (0..1000).take_while(|_| attempts.charge(now, &Settings::default(), name, address).is_ok()).count()
    }

    #[test]
    fn a_name_is_locked_for_one_network_first_and_for_a_while() {
        let (mut attempts, now) = (Attempts::default(), Instant::now());
        assert_eq!(accepted(&mut attempts, now, "ada", address(0)), 10);
        assert_eq!(accepted(&mut attempts, now, "ada", [0x2001, 0xdb8, 0, 0, 9, 9, 9, 9].into()), 0);
        assert_eq!(accepted(&mut attempts, now, "bob", address(0)), 10);
        let elsewhere: usize = (1..20).map(|n| accepted(&mut attempts, now, "ada", address(n))).sum();
        assert_eq!(elsewhere, 90);
        assert_eq!(attempts.charge(now, &Settings::default(), "ada", address(30)), Err(WINDOW));
        assert_eq!(accepted(&mut attempts, now + WINDOW, "ada", address(0)), 10);
    }

    #[test]
    fn one_address_cannot_try_every_name_but_right_passwords_cost_nothing() {
        let (mut attempts, now, settings) = (Attempts::default(), Instant::now(), Settings::default());
        for _ in 0..1000 {
            attempts.charge(now, &settings, "ada", address(0)).unwrap();
            attempts.refund("ada", address(0));
        }
        let tried = (0..1000).filter(|n| attempts.charge(now, &settings, &n.to_string(), address(0)).is_ok());
        assert_eq!(tried.count(), settings.login_attempts_per_address as usize);
    }

    #[test]
    fn a_flood_neither_grows_the_table_nor_clears_a_lock() {
        let (mut attempts, now) = (Attempts::default(), Instant::now());
        accepted(&mut attempts, now, "ada", address(0));
        for number in 1..1000 {
            attempts.charge(now, &Settings::default(), &number.to_string(), address(number)).unwrap();
            assert!(attempts.counts.len() < COUNTS_MAX + 3);
        }
        assert_eq!(accepted(&mut attempts, now, "ada", address(0)), 0);
    }
}
