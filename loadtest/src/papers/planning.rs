//! The planner's figures beside the simulator's.

use ropewalk_placement::Class;
use ropewalk_placement::capacity::{self, Forecast, Hardware, Workload};
use ropewalk_placement::reserve::Reserve;

use super::Findings;
use crate::simulator::{Drive, Player, Title, World};

const TITLE_S: usize = 600;

/// What the planner says of one drive, and that drive after a third more viewers than it forecasts
/// have come over `ramp_s` and played on for 40 s.
pub fn compare(drive: Drive, memory_bytes: u64, bytes_per_s: u64, ramp_s: f64) -> (Forecast, World) {
    let (class, title_s) = (Class::Predictive, TITLE_S as f64);
    let workload = Workload { rates: vec![bytes_per_s], class, title_s, library_bytes: 0.0, popularity: 0.0 };
    let hardware = Hardware {
        disk: drive.model(),
        nodes: 1,
        disks: 1,
        memory_bytes,
        network_bytes_per_s: f64::INFINITY,
        replicas: 1,
        reserve: Reserve::None,
    };
    let forecast = capacity::forecast(&workload, &hardware);
    let (mut world, title) = (World::new(drive, memory_bytes, 1), Title::steady(bytes_per_s, TITLE_S));
    world.offer(&title.demand(class), &title, Player::PROGRESSIVE, forecast.viewers * 4 / 3, ramp_s);
    world.run(40.0);
    (forecast, world)
}

pub(super) fn report(findings: &mut Findings) {
    let ramps = ["smooth, arriving over 60 s", "over 300 s"];
    findings.row([
        "Mbit/s",
        "planned",
        ramps[0],
        ramps[1],
        "stalled",
        "planned start-up when full",
        "median over 300 s",
    ]);
    for mbit in [4, 8, 20] {
        let [(_, rush), (forecast, calm)] =
            [60.0, 300.0].map(|ramp_s| compare(Drive::EMULATED, 2 << 30, mbit * 125_000, ramp_s));
        let mut starts_s: Vec<_> = calm.viewers.iter().map(|viewer| viewer.start_s).collect();
        starts_s.sort_by(f64::total_cmp);
        findings.row([
            &mbit.to_string(),
            &forecast.viewers.to_string(),
            &rush.smooth().to_string(),
            &calm.smooth().to_string(),
            &(rush.stalled() + calm.stalled()).to_string(),
            &format!("{:.2} s", forecast.start_s.1),
            &format!("{:.2} s", starts_s[starts_s.len() / 2]),
        ]);
    }
}
