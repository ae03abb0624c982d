use super::Condition::{Copying, Damaged, Whole};
use super::*;
use crate::replicas::Disk;
use crate::replicas::tests::{id, map};

const POLICY: Policy = Policy { replicas: 2, rebalance: true };

/// Disks 0 and 1 share a node; 2 has its own.
fn step(replicas: &[(usize, Condition)], changed: usize, change: fn(&mut Disk)) -> Option<Step> {
    let mut map = map(&[(0, 0, 0), (0, 0, 1), (2, 2, 2)]);
    change(map.disks.get_mut(&id(changed)).unwrap());
    let layout = Layout {
        replicas: replicas.iter().map(|&(disk, condition)| (id(disk), condition)).collect(),
        extra: 0,
    };
    next_steps(&map, POLICY, &layout, (id(9), 10), &[]).first().copied()
}

#[test]
fn a_disk_is_waited_for_while_it_is_away_and_replaced_once_it_is_lost() {
    let layout = [(0, Whole), (2, Whole)];
    assert_eq!(step(&layout, 2, |disk| disk.presence = Presence::Away), None);
    assert_eq!(step(&layout, 2, |disk| disk.presence = Presence::Lost), Some(Step::Copy(id(1))));
    let repaired = [(0, Whole), (1, Whole), (2, Whole)];
    assert_eq!(step(&repaired, 2, |disk| disk.presence = Presence::Lost), None);
    assert_eq!(step(&repaired, 0, |disk| disk.stored_bytes = 500), Some(Step::Drop(id(0))));
    assert_ne!(
        step(&repaired, 2, |disk| disk.stored_bytes = 500),
        Some(Step::Drop(id(2))),
        "spread comes first"
    );
}

#[test]
fn a_damaged_replica_is_mended_at_once_and_the_last_one_is_kept() {
    assert_eq!(step(&[(0, Whole), (2, Damaged)], 0, |_| ()), Some(Step::Copy(id(2))));
    assert_eq!(step(&[(0, Damaged), (2, Damaged)], 0, |_| ()), Some(Step::Copy(id(0))));
    assert_eq!(step(&[(0, Damaged)], 0, |disk| disk.service = Service::Draining), None);
    assert_eq!(step(&[(0, Whole)], 0, |disk| disk.service = Service::Removed), None);
}

#[test]
fn a_draining_disk_keeps_its_replica_until_another_is_whole() {
    let drain = |disk: &mut Disk| disk.service = Service::Draining;
    assert_eq!(step(&[(0, Whole), (2, Whole)], 0, drain), Some(Step::Copy(id(1))));
    assert_eq!(step(&[(0, Whole), (1, Copying), (2, Whole)], 0, drain), Some(Step::Copy(id(1))));
    assert_eq!(step(&[(0, Whole), (1, Whole), (2, Whole)], 0, drain), Some(Step::Drop(id(0))));
}

#[test]
fn replicas_move_apart_and_onto_emptier_disks() {
    assert_eq!(step(&[(0, Whole), (1, Whole)], 0, |_| ()), Some(Step::Copy(id(2))));
    assert_eq!(step(&[(0, Whole), (2, Whole)], 0, |disk| disk.stored_bytes = 500), Some(Step::Copy(id(1))));
    assert_eq!(
        step(&[(0, Whole), (2, Whole)], 0, |disk| disk.stored_bytes = 10),
        None,
        "it would only swap them"
    );
    assert_eq!(
        step(&[(0, Whole), (2, Whole)], 2, |disk| disk.stored_bytes = 500),
        None,
        "it would cost a node"
    );
}
