use super::*;
use crate::replicas::tests::id;

/// Idle disks, each given as node and device, that carry 100 viewers of one byte a second.
fn idle(places: &[(usize, usize)], network_bytes_per_s: f64) -> Vec<Report> {
    let report = |(number, &(node, device))| Report {
        disk: id(number),
        location: Location { zone: node, node: id(node), device },
        booked: 0.0,
        transfer_bytes_per_s: 100.0 / EFFICIENCY,
        network_bytes_per_s,
        network_booked_bytes_per_s: 0.0,
    };
    places.iter().enumerate().map(report).collect()
}

/// Offers 1,000 viewers of the given ropes, and gives those who were admitted.
fn rush(reserve: Reserve, reports: &[Report], ropes: &[&[usize]]) -> Vec<Viewers> {
    let (mut load, mut admitted) = (Load::new(reserve, reports, &[]), Vec::<Viewers>::new());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let holders: Vec<_> = ropes[random.usize(..ropes.len())].iter().map(|&disk| id(disk)).collect();
        let options =
            load.rank(&holders, 1.0).into_iter().map(|disk| Viewers::new(disk, 1.0, holders.clone()));
        let fits = |viewer: &Viewers| admitted.iter().filter(|other| other.disk == viewer.disk).count() < 100;
        if let Some(viewer) = options.filter(fits).find(|viewer| load.keeps_reserve(viewer)) {
            load.add(&viewer);
            admitted.push(viewer);
        }
    }
    admitted
}

/// The most that any disk carries once the viewers of `failed` have moved.
fn worst_after(failed: &[usize], admitted: &[Viewers]) -> f64 {
    let (failed, mut carried) =
        (Vec::from_iter(failed.iter().map(|&disk| id(disk))), BTreeMap::<DiskId, f64>::new());
    for viewer in admitted {
        let mut disks =
            if failed.contains(&viewer.disk) { viewer.holders.clone() } else { vec![viewer.disk] };
        disks.retain(|disk| !failed.contains(disk));
        disks.iter().for_each(|&disk| *carried.entry(disk).or_default() += 1.0 / disks.len() as f64);
    }
    carried.into_values().fold(0.0, f64::max)
}

#[test]
fn three_disks_carry_about_two_disks_of_viewers_and_survive_any_one() {
    let (reports, ropes): (_, [&[usize]; 3]) =
        (idle(&[(0, 0), (1, 1), (2, 2)], f64::INFINITY), [&[0, 1], &[1, 2], &[0, 2]]);
    assert_eq!(rush(Reserve::None, &reports, &ropes).len(), 300);
    let admitted = rush(Reserve::Disk, &reports, &ropes);
    assert!((180..=200).contains(&admitted.len()), "{}", admitted.len());
    assert!((0..3).all(|disk| worst_after(&[disk], &admitted) <= 100.0));
}

#[test]
fn a_disk_that_lacks_the_rope_is_no_reserve_for_it() {
    let reports = idle(&[(0, 0), (1, 1), (2, 2), (3, 3)], f64::INFINITY);
    let admitted = rush(Reserve::Disk, &reports, &[&[0, 1]]);
    assert!((85..=100).contains(&admitted.len()), "{}", admitted.len());
    assert_eq!(rush(Reserve::Disk, &reports, &[&[0]]).len(), 100, "nothing could take over");
}

#[test]
fn a_node_s_reserve_covers_all_its_disks_at_once() {
    let reports = idle(&[(0, 0), (0, 1), (1, 2), (1, 3)], f64::INFINITY);
    let ropes: [&[usize]; 4] = [&[0, 2], &[0, 3], &[1, 2], &[1, 3]];
    assert!(worst_after(&[0, 1], &rush(Reserve::Disk, &reports, &ropes)) > 110.0);
    let admitted = rush(Reserve::Node, &reports, &ropes);
    assert!(
        admitted.len() > 170
            && worst_after(&[0, 1], &admitted) <= 100.0
            && worst_after(&[2, 3], &admitted) <= 100.0
    );
}

#[test]
fn a_survivor_s_network_must_have_room_too() {
    assert_eq!(rush(Reserve::Node, &idle(&[(0, 0), (1, 1)], 10.0), &[&[0, 1]]).len(), 10);
}

#[test]
fn directories_on_one_device_count_once() {
    let load = Load::new(Reserve::Disk, &idle(&[(0, 0), (0, 0), (0, 1), (1, 2)], 150.0), &[]);
    assert_eq!(load.total_headroom([id(0), id(1)]), (1.0, 100.0));
    assert_eq!(load.total_headroom((0..4).map(id)), (3.0, 250.0));
    assert!(load.legacy(&Viewers::new(id(0), 1.0, vec![id(0), id(1)]), None).is_empty());
}

#[test]
fn a_busy_device_is_judged_by_what_its_viewers_really_cost() {
    let mut reports = idle(&[(0, 0), (1, 1)], f64::INFINITY);
    reports[0].booked = 0.5;
    let load = Load::new(Reserve::Disk, &reports, &[Viewers::new(id(0), 20.0, vec![id(0), id(1)])]);
    assert_eq!((load.capacity_bytes_per_s(id(0)), load.headroom(id(0))), (40.0, 0.5));
    assert_eq!(load.rank(&[id(0), id(1), id(7)], 1.0), [id(1), id(0)]);
    assert!(!load.keeps_reserve(&Viewers::new(id(1), 19.0, vec![id(0), id(1)])));
}

#[test]
fn viewers_who_are_fed_from_memory_need_a_reserve_of_network_and_none_of_disk_time() {
    let admitted = |network_bytes_per_s| {
        let mut load = Load::new(Reserve::Node, &idle(&[(0, 0), (1, 1)], network_bytes_per_s), &[]);
        let viewer = Viewers::new(id(0), 1.0, vec![id(0), id(1)]).in_memory();
        (0..1000).take_while(|_| load.keeps_reserve(&viewer).then(|| load.add(&viewer)).is_some()).count()
    };
    assert_eq!((admitted(f64::INFINITY), admitted(300.0)), (1000, 300));
}

#[test]
fn stripes_keep_room_on_each_disk_for_its_part_in_a_failed_one_s_load() {
    let reports = idle(&[(0, 0), (0, 1), (1, 2), (1, 3), (2, 4), (2, 5)], f64::INFINITY);
    let admitted = |reserve| {
        let mut load = Load::new(reserve, &reports, &[]);
        let readers = Readers::striped(Viewers::new(id(0), 1.0, (0..6).map(id).collect()), 4);
        (0..600)
            .take_while(|_| load.keeps_reserve_with(&readers).then(|| load.add_readers(&readers)).is_some())
            .count()
    };
    let expected = |lost: f64| 600.0 / (1.0 + lost * CROWDING * CATCHING_UP / 4.0);
    assert_eq!(admitted(Reserve::None), 600);
    for (reserve, lost) in [(Reserve::Disk, 1.0), (Reserve::Node, 2.0)] {
        assert!((admitted(reserve) as f64 - expected(lost)).abs() < 2.0, "{}", admitted(reserve));
    }
}
