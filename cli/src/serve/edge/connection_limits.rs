//! How many connections there may be, and which one makes way for a newcomer.
//!
//! A connection that finds no slot is kept as overflow: there it can be told so, pass a health check, or prove
//! that it is a member's. Members need no slot.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::activity::{Activity, Wait};
use super::metrics::Metrics;

pub const OVERFLOW_MAX: usize = 256;
/// A connection that has waited less may well be a newcomer.
const FRESH: Duration = Duration::from_secs(1);
/// A player reads in bursts. One that has not read for so long is paused, and will ask again.
const PAUSED: Duration = Duration::from_secs(10);
/// A search looks at every connection, so it frees this share of the slots at once.
const SHED_SHARE: usize = 128;
/// How long a search of every connection that found nothing is not repeated.
const SEARCH_GAP: Duration = Duration::from_millis(50);

/// Which limit has no room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Full {
    Server,
    Address,
}

/// An address, or for IPv6 the /64 that one subscriber gets. `None` has no limit of its own.
pub type Source = Option<IpAddr>;

pub struct ConnectionLimits {
    total_max: usize,
    per_source_max: usize,
    metrics: Metrics,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    next_id: u64,
    /// Connections that have a slot, and their further streams.
    taken: usize,
    sources: HashMap<Source, Group>,
    overflow: BTreeMap<u64, CancellationToken>,
    next_search: Option<Instant>,
}

#[derive(Default)]
struct Group {
    taken: usize,
    connections: HashMap<u64, (Arc<Activity>, CancellationToken)>,
}

/// One connection's place, until it is dropped.
pub struct Slot {
    connections: Arc<ConnectionLimits>,
    id: u64,
    source: Source,
    /// Why it got no slot, if it got none.
    pub full: Option<Full>,
    /// Cancelled when it has to make way.
    pub shed: CancellationToken,
}

/// The slot of a request that shares its connection with another.
pub struct Stream(Arc<ConnectionLimits>, Source);

pub fn source(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

impl ConnectionLimits {
    pub fn new(total_max: usize, per_source_max: usize, metrics: Metrics) -> Arc<Self> {
        Arc::new(Self { total_max, per_source_max, metrics, table: Mutex::default() })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn arrive(self: &Arc<Self>, now: Instant, source: Source, activity: Arc<Activity>) -> Slot {
        let (mut table, shed) = (self.table(), CancellationToken::new());
        table.next_id += 1;
        let id = table.next_id;
        let full = self.take(&mut table, now, source).err();
        if full.is_none() {
            table.sources.entry(source).or_default().connections.insert(id, (activity, shed.clone()));
        } else {
            table.overflow.insert(id, shed.clone());
            if table.overflow.len() > OVERFLOW_MAX {
                table.overflow.pop_first().inspect(|(_, oldest)| oldest.cancel());
            }
        }
        Slot { connections: self.clone(), id, source, full, shed }
    }

    fn take(&self, table: &mut Table, now: Instant, source: Source) -> Result<(), Full> {
        let own = table.sources.get(&source).filter(|_| source.is_some());
        if let Some(own) = own.filter(|own| own.taken >= self.per_source_max) {
            let victims = victims(now, [(&source, own)].into_iter(), self.per_source_max);
            self.shed(table, victims).then_some(()).ok_or(Full::Address)?;
        }
        if table.taken >= self.total_max {
            if table.next_search.is_some_and(|next| now < next) {
                return Err(Full::Server);
            }
            let victims = victims(now, table.sources.iter(), self.total_max);
            if !self.shed(table, victims) {
                table.next_search = Some(now + SEARCH_GAP);
                return Err(Full::Server);
            }
        }
        table.taken += 1;
        table.sources.entry(source).or_default().taken += 1;
        Ok(())
    }

    fn shed(&self, table: &mut Table, victims: Vec<(Source, u64)>) -> bool {
        self.metrics.dropped("shed").inc_by(victims.len() as u64);
        victims.iter().filter_map(|&(source, id)| table.unseat(source, id)).for_each(|shed| shed.cancel());
        !victims.is_empty()
    }
}

/// Those that lose least: the idle, then the trickling, then the paused, and only then one that may be new.
fn victims<'a>(
    now: Instant,
    groups: impl Iterator<Item = (&'a Source, &'a Group)>,
    slots: usize,
) -> Vec<(Source, u64)> {
    const NEW: u8 = 3;
    let rank = |wait: Wait| match wait {
        Wait::Reading(since) => (wait.lasted(now) >= PAUSED).then_some((2, since)),
        Wait::Request(since) | Wait::Body(since) if wait.lasted(now) < FRESH => Some((NEW, since)),
        Wait::Request(since) => Some((0, since)),
        Wait::Body(since) => Some((1, since)),
    };
    let mut ranked = Vec::new();
    for (&source, group) in groups {
        let waiting =
            group.connections.iter().filter_map(|(&id, (activity, _))| Some((id, activity.wait(now)?)));
        ranked.extend(waiting.filter_map(|(id, wait)| Some((rank(wait)?, id, source))));
    }
    let Some(&((first, _), ..)) = ranked.iter().min() else { return Vec::new() };
    ranked.retain(|&((rank, _), ..)| rank == first);
    // Among the new, the newest are always spared.
    let count = (slots / SHED_SHARE).min(if first == NEW { ranked.len() / 2 } else { ranked.len() }).max(1);
    ranked.select_nth_unstable(count - 1);
    ranked[..count].iter().map(|&(_, id, source)| (source, id)).collect()
}

impl Table {
    fn unseat(&mut self, source: Source, id: u64) -> Option<CancellationToken> {
        let (_, shed) = self.sources.get_mut(&source)?.connections.remove(&id)?;
        self.give_back(source);
        Some(shed)
    }

    fn give_back(&mut self, source: Source) {
        let Some(group) = self.sources.get_mut(&source) else { return };
        (self.taken, group.taken) = (self.taken - 1, group.taken - 1);
        if group.taken == 0 {
            self.sources.remove(&source);
        }
    }
}

impl Slot {
    pub fn further_stream(&self, now: Instant) -> Result<Stream, Full> {
        self.connections.take(&mut self.connections.table(), now, self.source)?;
        Ok(Stream(self.connections.clone(), self.source))
    }

    /// The connection no longer counts, and is never shed.
    pub fn leave(&self) {
        let mut table = self.connections.table();
        table.overflow.remove(&self.id);
        table.unseat(self.source, self.id);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.0.table().give_back(self.1);
    }
}

#[cfg(test)]
mod tests {
    use ropewalk_api::JsonLimits;

    use super::*;

    const HOME: Source = Some(IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)));

    fn slots(total: usize, per_source: usize) -> Arc<ConnectionLimits> {
        ConnectionLimits::new(total, per_source, Metrics::new(&prometheus::Registry::new()).unwrap())
    }

    fn arrive(slots: &Arc<ConnectionLimits>, now: Instant, source: Source) -> (Slot, Arc<Activity>) {
        let activity = Activity::new(now, JsonLimits::default());
        (slots.arrive(now, source, activity.clone()), activity)
    }

    #[test]
    fn the_idle_go_first_then_the_trickling_then_the_paused_and_the_busy_never() {
        let (slots, start) = (slots(4, 4), Instant::now());
        let [busy, paused, trickling, idle] = [(); 4].map(|()| arrive(&slots, start, None));
        let requests = [&busy, &paused, &trickling].map(|(_, activity)| activity.begin(start).0);
        requests[1].note_queued(start, 100);
        requests[2].receiver()(true, 1);

        let (mut newcomers, later) = (Vec::new(), start + PAUSED);
        for (slot, _) in [&idle, &trickling, &paused] {
            assert!(!slot.shed.is_cancelled());
            newcomers.push(arrive(&slots, later, None));
            assert!(slot.shed.is_cancelled());
        }
        assert!(newcomers.iter().all(|(slot, _)| slot.full.is_none() && !slot.shed.is_cancelled()));
        let _requests: Vec<_> = newcomers.iter().map(|(_, activity)| activity.begin(later)).collect();
        assert_eq!(arrive(&slots, later, None).0.full, Some(Full::Server));
        assert!(!busy.0.shed.is_cancelled());
    }

    #[test]
    fn an_address_at_its_limit_takes_no_seat_from_another() {
        let (slots, now) = (slots(10, 2), Instant::now());
        let (other, own) = (arrive(&slots, now, None), arrive(&slots, now, HOME));
        let (request, stream) = (own.1.begin(now), own.0.further_stream(now).unwrap());
        assert_eq!(own.0.further_stream(now).err(), Some(Full::Address));
        assert_eq!(arrive(&slots, now, HOME).0.full, Some(Full::Address));
        assert!(!other.0.shed.is_cancelled());

        drop((other, own, request, stream));
        let table = slots.table();
        assert_eq!((table.taken, table.sources.len(), table.overflow.len()), (0, 0, 0));
    }

    #[test]
    fn the_addresses_of_one_ipv6_network_count_as_one() {
        let of = |text: &str| source(text.parse().unwrap());
        assert_eq!(of("2001:db8::1"), of("2001:db8::ffff:2"));
        assert_ne!(of("2001:db8::1"), of("2001:db8:0:1::1"));
    }
}
