//! The node's network rate: what is promised of it, and the pace of everything else.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_placement::admission::NETWORK_SHARE_MAX;

use crate::NetworkRate;

/// The share that bytes beyond any promise may use along with those.
const USED_SHARE_MAX: f64 = 0.93;

#[derive(Debug)]
pub(crate) struct Network {
    pub limit_bps: Option<u64>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    booked_bps: u64,
    /// When the unpromised bytes sent so far will have drained.
    drained_at: Instant,
}

/// A share of the network, given back on drop.
#[derive(Debug)]
pub(crate) struct Share {
    network: Arc<Network>,
    bps: u64,
}

impl Network {
    pub fn new(rate: NetworkRate) -> Self {
        let limit_bps = match rate {
            NetworkRate::Detect(address) => link_bps(address),
            NetworkRate::Unlimited => None,
            NetworkRate::BitsPerSecond(bps) => Some(bps),
        };
        Self { limit_bps, state: Mutex::new(State { booked_bps: 0, drained_at: Instant::now() }) }
    }

    pub fn booked_bps(&self) -> u64 {
        self.state.lock().booked_bps
    }

    pub fn book(self: &Arc<Self>, bytes_per_s: f64) -> Option<Share> {
        let mut share = Share { network: self.clone(), bps: 0 };
        share.resize(bytes_per_s).then_some(share)
    }

    /// How long to hold back `bytes` that no promise covers, so that they use only what is left.
    ///
    /// After `covered_in` a promise covers them anyway.
    pub fn pace(&self, now: Instant, bytes: u64, covered_in: Duration) -> Duration {
        let Some(limit) = self.limit_bps.filter(|_| !covered_in.is_zero()) else { return Duration::ZERO };
        let mut state = self.state.lock();
        let wait = state.drained_at.saturating_duration_since(now);
        if wait >= covered_in {
            return covered_in;
        }
        let left_bps = (limit as f64 * USED_SHARE_MAX - state.booked_bps as f64).max(1.0);
        state.drained_at = now + wait + Duration::from_secs_f64(bytes as f64 * 8.0 / left_bps);
        wait
    }
}

impl Share {
    /// Changes it to `bytes_per_s`, if there is room.
    pub fn resize(&mut self, bytes_per_s: f64) -> bool {
        let (mut state, bps) = (self.network.state.lock(), (bytes_per_s * 8.0) as u64);
        let booked_bps = state.booked_bps - self.bps + bps;
        let fits =
            self.network.limit_bps.is_none_or(|limit| booked_bps as f64 <= limit as f64 * NETWORK_SHARE_MAX);
        if fits {
            (state.booked_bps, self.bps) = (booked_bps, bps);
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.network.state.lock().booked_bps -= self.bps;
    }
}

fn link_bps(address: IpAddr) -> Option<u64> {
    if address.is_loopback() {
        return None;
    }
    let routes = std::fs::read_to_string("/proc/net/route").ok()?;
    let address = if let IpAddr::V4(address) = address { address } else { Ipv4Addr::UNSPECIFIED };
    let speed =
        std::fs::read_to_string(format!("/sys/class/net/{}/speed", interface(&routes, address)?)).ok()?;
    // Virtual links give -1.
    speed.trim().parse::<u64>().ok().filter(|&megabits| megabits > 0).map(|megabits| megabits * 1_000_000)
}

/// The interface of the narrowest route that covers `address`.
fn interface(routes: &str, address: Ipv4Addr) -> Option<&str> {
    let address = u32::from_ne_bytes(address.octets());
    let covering = routes.lines().filter_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let number = |place: usize| u32::from_str_radix(fields.get(place)?, 16).ok();
        let (destination, mask) = (number(1)?, number(7)?);
        (address & mask == destination).then_some((mask.count_ones(), fields[0]))
    });
    covering.max_by_key(|route| route.0).map(|route| route.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_endian = "little")]
    fn the_link_is_that_of_the_address_or_else_of_the_default_route() {
        let routes = "Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\n\
                      eth0\t00000000\t010200C0\t0003\t0\t0\t0\t00000000\n\
                      eth1\t006433C6\t00000000\t0001\t0\t0\t0\t00FFFFFF\n";
        assert_eq!(interface(routes, Ipv4Addr::new(198, 51, 100, 7)), Some("eth1"));
        assert_eq!(interface(routes, Ipv4Addr::UNSPECIFIED), Some("eth0"));
    }

    #[test]
    fn unpromised_bytes_are_paced_to_what_the_promises_leave() {
        let network = Arc::new(Network::new(NetworkRate::BitsPerSecond(100_000_000)));
        let share = network.book(85e6 / 8.0).unwrap();
        assert!(network.book(6e6 / 8.0).is_none());
        let now = Instant::now();
        let pace_s = |covered_in| network.pace(now, 1_000_000, covered_in).as_secs_f64().round();
        assert_eq!([0; 3].map(|_| pace_s(Duration::MAX)), [0.0, 1.0, 2.0]);
        assert_eq!(pace_s(Duration::from_secs(1)), 1.0);
        drop(share);
        assert_eq!(network.booked_bps(), 0);
    }
}
