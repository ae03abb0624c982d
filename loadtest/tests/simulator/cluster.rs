//! A small version of the large cluster.

use ropewalk_loadtest::simulator::Drive;
use ropewalk_loadtest::simulator::cluster::{Cluster, Disks, Rush, Shape};
use ropewalk_placement::reserve::Reserve;

#[test]
fn a_cluster_fills_nine_tenths_of_its_headroom_and_its_reserve_covers_a_node() {
    let disks = Disks::measure(Drive { bytes_per_s: 45e6, ..Drive::EMULATED }, 512 << 20, 500_000);
    let idle = Cluster::new(&disks, Shape { nodes: 20, disks_per_node: 3, titles: 1500 }, 1);
    let filled = |reserve| {
        let mut cluster = idle.clone();
        let samples = cluster.fill(Rush { popularity: 0.8, ramp_s: 4.0 * 3600.0, reserve });
        (samples.last().unwrap().filled, cluster)
    };
    let (share, cluster) = filled(Reserve::None);
    assert!(share >= 0.9 && cluster.replicas().0 > 2, "{share}, {:?}", cluster.replicas());
    let unprepared = cluster.lose_node(0);
    let (share, cluster) = filled(Reserve::Node);
    let loss = cluster.lose_node(2);
    assert!(share > 0.7 && loss.moved > 100 && loss.surplus * 5 < unprepared.surplus, "{share}, {loss:?}");
    assert_eq!((loss.own_stalled, loss.unrepaired), (0, 0));
    // On a disk that ends up all but full, the last to move wait for the others to build up workahead.
    assert!(loss.moved_stalled * 50 < loss.moved, "{loss:?}");
    assert!(loss.copied_bytes > 0 && loss.repair_s > 0.0);
}
