use super::*;
use crate::repair::arrangement::{Arrangement, Goal};
use crate::repair::{Policy, Step};
use crate::replicas::Presence;
use crate::replicas::tests::{id, map};

fn code() -> Code {
    "4+2".parse().unwrap()
}

fn goal(parity: Option<Code>) -> Goal {
    Goal { policy: Policy { replicas: 2, rebalance: false }, parity }
}

/// Disks on devices of their own, with so many in each node.
fn nodes(counts: &[usize]) -> Map {
    let places = counts.iter().enumerate().flat_map(|(node, &count)| vec![node; count]);
    map(&places.enumerate().map(|(device, node)| (node, node, device)).collect::<Vec<_>>())
}

fn begun(map: &Map) -> Arrangement {
    let replicas =
        map.choose(id(9), 40, 2, &[], &[]).into_iter().map(|disk| (disk, Condition::Whole)).collect();
    let disks = choose(map, code(), (id(9), 40), [].iter()).unwrap();
    let slots = disks.into_iter().map(|disk| [(disk, Condition::Copying)].into()).collect();
    Arrangement {
        whole: Layout { replicas, extra: 0 },
        stripes: Some(Stripes { code: code(), slots, is_complete: false }),
    }
}

/// Takes up to `limit` steps, none of which may cost it a copy that it needs, and says how many there were.
fn advance(layout: &mut Arrangement, map: &Map, goal: Goal, limit: usize) -> usize {
    for count in 0..limit {
        let Some(&change) = layout.next_changes(map, goal, (id(9), 40), &[]).first() else { return count };
        let before = layout.copy_counts(map, goal).0;
        match (change, &mut layout.stripes) {
            (Change::Replica(Step::Copy(disk)), _) => {
                _ = layout.whole.replicas.insert(disk, Condition::Whole)
            }
            (Change::Replica(Step::Drop(disk)), _) => _ = layout.whole.replicas.remove(&disk).unwrap(),
            (Change::MakeSlot(slot, disk), Some(stripes)) => {
                stripes.slots[slot].insert(disk, Condition::Whole);
                stripes.is_complete |=
                    stripes.slots.iter().all(|slot| slot.values().any(|&it| it == Condition::Whole));
            }
            (Change::DropSlot(slot, disk), Some(stripes)) => _ = stripes.slots[slot].remove(&disk).unwrap(),
            (_, stripes) => *stripes = None,
        }
        let (after, wanted) = layout.copy_counts(map, goal);
        assert!(after >= before.min(wanted), "{change:?} left {after} of {before} copies");
    }
    limit
}

fn settled(map: &Map) -> Arrangement {
    let mut layout = begun(map);
    assert_eq!(advance(&mut layout, map, goal(Some(code())), 99), 8);
    layout
}

#[test]
fn slots_crowd_no_node_or_zone_more_than_any_other_choice_would() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..300 {
        let devices = (0..random.usize(5..11)).map(|_| random.usize(..18));
        let map = map(&devices.map(|device| (device / 6, device / 3, device)).collect::<Vec<_>>());
        let sets = (0u32..1 << map.disks.len()).filter(|set| set.count_ones() == 6);
        let of_set =
            |set: u32| excess(&map, code(), (0..map.disks.len()).filter(|n| set >> n & 1 == 1).map(id));
        let best = sets.map(of_set).min().filter(|best| best[0] == 0);
        let chosen = choose(&map, code(), (id(round), 40), [].iter());
        assert_eq!(chosen.map(|disks| excess(&map, code(), disks.into_iter())), best, "{map:?}");
    }
}

#[test]
fn three_nodes_of_two_disks_may_lose_a_node_or_two_disks_and_two_nodes_no_node() {
    for (counts, nodes_lost) in [(&[2, 2, 2][..], 2), (&[3, 3], 1), (&[1; 6], 3)] {
        let map = nodes(counts);
        let layout = settled(&map);
        assert!(layout.whole.replicas.is_empty() && layout.is_settled(&map, goal(Some(code()))));
        assert_eq!(layout.failures_to_lose(&map, |at| at.device), 3);
        assert_eq!(layout.failures_to_lose(&map, |at| at.node), nodes_lost);
    }
}

#[test]
fn slots_move_apart_when_a_node_is_added_and_off_a_disk_that_drains() {
    let (mut layout, mut map) = (settled(&nodes(&[3, 3])), nodes(&[3, 3, 3]));
    assert_eq!(advance(&mut layout, &map, goal(Some(code())), 99), 4);
    assert_eq!(layout.failures_to_lose(&map, |at| at.node), 2);
    let drained = layout.conditions().next().unwrap().0;
    map.disks.get_mut(&drained).unwrap().service = Service::Draining;
    assert_eq!(advance(&mut layout, &map, goal(Some(code())), 99), 2);
    assert!(
        layout.conditions().all(|it| it.0 != drained) && layout.failures_to_lose(&map, |at| at.node) == 2
    );
}

#[test]
fn a_large_cluster_keeps_to_a_bounded_number_of_sets_and_still_fills_evenly() {
    let (mut map, mut sets) = (nodes(&[2; 8]), std::collections::BTreeSet::new());
    for bundle in 0..1500 {
        let disks = choose(&map, code(), (id(bundle), 4), sets.iter()).unwrap();
        for disk in &disks {
            let disk = map.disks.get_mut(disk).unwrap();
            (disk.stored_bytes, disk.room_bytes) = (disk.stored_bytes + 1, disk.room_bytes - 1);
        }
        let slots = disks.into_iter().map(|disk| [(disk, Condition::Whole)].into()).collect();
        sets.insert(Stripes { code: code(), slots, is_complete: true });
    }
    assert_eq!(sets.len(), SETS_PER_DISK * 16);
    assert!(map.disks.values().all(|disk| disk.stored_bytes.abs_diff(562) < 60), "{map:?}");
}

#[test]
fn whatever_fails_or_is_set_meanwhile_it_comes_to_rest_with_all_its_copies() {
    for seed in 0..400 {
        let (mut random, mut map) = (fastrand::Rng::with_seed(seed), nodes(&[3, 3, 3]));
        let (mut layout, mut wanted) = (begun(&map), goal(Some(code())));
        for _ in 0..12 {
            let (disk, before) = (id(random.usize(..9)), (map.clone(), layout.clone()));
            let place = map.disks.get_mut(&disk).unwrap();
            match random.u8(..8) {
                0 => place.presence = Presence::Lost,
                1 => place.presence = Presence::Away,
                2 => place.service = Service::Draining,
                3 => (place.presence, place.service) = (Presence::Working, Service::Active),
                4 => wanted.parity = Some(code()).filter(|_| random.bool()),
                5 => layout.whole.extra = random.u8(..2),
                _ => {
                    let slots = layout.stripes.iter_mut().flat_map(|stripes| &mut stripes.slots);
                    let own =
                        slots.chain([&mut layout.whole.replicas]).filter_map(|slot| slot.get_mut(&disk));
                    own.filter(|it| **it == Condition::Whole)
                        .for_each(|condition| *condition = Condition::Damaged);
                }
            }
            if !layout.is_available(&map) {
                (map, layout) = before;
            }
            advance(&mut layout, &map, wanted, random.usize(..6));
        }
        let map = nodes(&[3, 3, 3]);
        assert!(
            advance(&mut layout, &map, wanted, 99) < 99 && layout.is_settled(&map, wanted),
            "{seed}: {layout:?}"
        );
        let is_striped = layout.stripes.is_some();
        assert!(
            layout.failures_to_lose(&map, |at| at.device) >= if is_striped { 3 } else { 2 },
            "{seed}: {layout:?}"
        );
        assert!(layout.failures_to_lose(&map, |at| at.node) >= 2, "{seed}: {layout:?}");
    }
}
