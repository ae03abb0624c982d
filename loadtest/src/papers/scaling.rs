//! A cluster of 100 nodes and 1,000 disks under Zipf demand, which then loses a node.

use ropewalk_placement::reserve::Reserve;

use super::{Chart, Findings};
use crate::simulator::Drive;
use crate::simulator::cluster::{Cluster, Disks, Rush, Shape};

const SHAPE: Shape = Shape { nodes: 100, disks_per_node: 10, titles: 30_000 };
const POPULARITY: f64 = 0.8;
const RAMP_S: f64 = 4.0 * 3600.0;

pub(super) fn report(findings: &mut Findings) {
    let disks = Disks::measure(Drive::EMULATED, 2 << 30, 1_000_000);
    let idle = Cluster::new(&disks, SHAPE, 1);
    let mut chart = Chart::new(
        "scaling",
        "Refusals as 1,000 disks fill",
        "% of the summed headroom in use",
        "% refused in two minutes",
    );
    let mut rows = [
        "",
        "summed headroom, in viewers",
        "viewers when 1% of all arrivals have been refused",
        "share of the headroom then",
        "share when two minutes last refused under 1%",
        "replicas of the first title; extra replicas in all",
        "the busiest node is lost: viewers who move; disks that take them",
        "disks then over their limit; by how many viewers in all",
        "fullest disks run in the scheduler",
        "stalled there: their own viewers; those who moved",
        "repair",
    ]
    .map(|name| vec![name.to_owned()]);
    for (name, reserve) in [("reserve `disk`", Reserve::Disk), ("reserve `node`", Reserve::Node)] {
        let mut cluster = idle.clone();
        let samples = cluster.fill(Rush { popularity: POPULARITY, ramp_s: RAMP_S, reserve });
        chart.line(
            name.replace('`', ""),
            samples.iter().map(|sample| (100.0 * sample.filled, 100.0 * sample.refused)),
        );
        let (viewers, (hottest, extra)) = (cluster.viewers(), cluster.replicas());
        let calm = samples.iter().rfind(|sample| sample.refused < 0.01).map_or(0.0, |sample| sample.filled);
        let loss = cluster.lose_node(3);
        let cells = [
            name.to_owned(),
            idle.headroom_when_idle().to_string(),
            viewers.to_string(),
            format!("{:.1}%", 100.0 * viewers as f64 / idle.headroom_when_idle() as f64),
            format!("{:.1}%", 100.0 * calm),
            format!("{hottest}; {extra}"),
            format!("{}; {}", loss.moved, loss.heirs),
            format!("{}; {}", loss.overbooked, loss.surplus),
            loss.replayed.to_string(),
            format!("{}; {}", loss.own_stalled, loss.moved_stalled),
            format!("{:.1} TB in {:.0} min", loss.copied_bytes as f64 / 1e12, loss.repair_s / 60.0),
        ];
        rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
    }
    findings.rows.extend(rows);
    findings.charts.push(chart);
}
