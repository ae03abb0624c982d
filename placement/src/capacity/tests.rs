use super::*;

const ONE_DISK: Hardware = Hardware {
    disk: DiskModel::HARD_DRIVE,
    nodes: 1,
    disks: 1,
    memory_bytes: 2 << 30,
    network_bytes_per_s: f64::INFINITY,
    replicas: 2,
    reserve: Reserve::None,
};

fn workload(library_bytes: f64, popularity: f64) -> Workload {
    Workload { rates: vec![1_000_000], class: Class::Predictive, title_s: 3600.0, library_bytes, popularity }
}

#[test]
fn each_bottleneck_is_named_when_it_binds() {
    let limit = |workload: Workload, hardware| {
        let forecast = forecast(&workload, &hardware);
        (forecast.bottleneck, forecast.viewers)
    };
    let (bottleneck, viewers) = limit(workload(0.0, 0.8), ONE_DISK);
    assert!(bottleneck == Bottleneck::DiskTime && (155..180).contains(&viewers), "{viewers}");
    assert_eq!(
        limit(workload(0.0, 0.8), Hardware { memory_bytes: 128 << 20, ..ONE_DISK }).0,
        Bottleneck::Memory
    );
    let gigabit = Hardware { network_bytes_per_s: 125e6, ..ONE_DISK };
    assert_eq!(limit(workload(0.0, 0.8), gigabit), (Bottleneck::Network, 112));
    let large = Hardware { nodes: 1000, disks: 1000, ..ONE_DISK };
    let one_title = (Bottleneck::Popularity, (2 + usize::from(EXTRA_MAX)) * viewers);
    assert_eq!(limit(workload(1e9, 0.8), large), one_title);
}

#[test]
fn a_reserve_keeps_every_viewer_through_the_failure_that_it_is_for() {
    let cluster = |replicas, reserve| {
        forecast(&workload(1e12, 0.8), &Hardware { nodes: 3, disks: 6, replicas, reserve, ..ONE_DISK })
    };
    let [none, disk, node] = [Reserve::None, Reserve::Disk, Reserve::Node].map(|reserve| cluster(2, reserve));
    assert!(none.viewers > disk.viewers && disk.viewers > node.viewers);
    assert!(none.without_a_disk.viewers < none.viewers && disk.without_a_node.viewers < disk.viewers);
    assert_eq!((disk.without_a_disk.viewers, node.without_a_node.viewers), (disk.viewers, node.viewers));
    let alone = cluster(1, Reserve::Node);
    assert!(alone.viewers == none.viewers && (alone.without_a_node.titles - 2.0 / 3.0).abs() < 1e-9);
}

#[test]
fn the_hardware_for_an_audience_carries_it_and_a_node_fewer_does_not() {
    let like = Hardware { disks: 12, memory_bytes: 16 << 30, reserve: Reserve::Node, ..ONE_DISK };
    for (audience, library_bytes) in [(5000, 1e12), (10, 500e12), (40_000, 100e12)] {
        let workload = workload(library_bytes, 0.8);
        let found = hardware_for(&workload, &like, audience).unwrap();
        let suffices = |hardware| {
            let forecast = forecast(&workload, &hardware);
            forecast.viewers >= audience && forecast.space_share <= 1.0
        };
        let nodes = found.nodes - 1;
        assert!(suffices(found) && !suffices(Hardware { nodes, disks: nodes * 12, ..found }), "{found:?}");
    }
    assert_eq!(hardware_for(&workload(1e9, 0.8), &like, 1_000_000), None, "all watch one title");
}

#[test]
fn the_hottest_title_s_share_agrees_with_the_whole_sum() {
    for popularity in [0.0, 0.8, 1.0, 1.5] {
        let sum: f64 = (1..=50_000).map(|rank| f64::from(rank).powf(-popularity)).sum();
        assert!((workload(50_000.0 * 3.6e9, popularity).hottest_share() * sum - 1.0).abs() < 1e-4);
    }
}
