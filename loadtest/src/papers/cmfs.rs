//! The simulation studies of Anderson, Osawa and Govindan 1992.

use ropewalk_placement::admission::Conditions;
use ropewalk_placement::{Class, Demand, capacity};
use ropewalk_scheduler::{Policy, Settings, Task};

use super::{Chart, Findings, list};
use crate::simulator::{Drive, Player, Seek, Title, World};

/// The paper gives a drive's longest seek and its rate. The rest is usual for its time.
const fn drive(seek_s_max: f64, bits_per_s: f64) -> Drive {
    Drive {
        capacity_bytes: 600_000_000,
        bytes_per_s: bits_per_s / 8.0,
        rotation_s: 1.0 / 60.0,
        seek_s_min: 0.004,
        seek_s_max,
        seek: Seek::Root,
    }
}

/// The drive of most of its studies.
pub const WREN_V: Drive = drive(0.039, 11.8e6);
const DRIVES: [(&str, Drive); 3] =
    [("Wren V", WREN_V), ("Wren III", drive(0.035, 8.6e6)), ("optical", drive(0.180, 5.6e6))];

/// Sound as on a compact disc, in bytes a second.
pub const DISC_RATE: u64 = 175_000;
/// Sound as on the telephone.
pub const PHONE_RATE: u64 = 8_000;

/// Guaranteed sessions of one rate on a drive.
#[derive(Debug, Clone, Copy)]
pub struct Setup {
    /// The drive.
    pub drive: Drive,
    /// Its memory.
    pub memory_bytes: u64,
    /// How many sessions.
    pub sessions: usize,
    /// The rate of each.
    pub bytes_per_s: u64,
}

impl Setup {
    /// That of figure 5.
    pub const PAPER: Self =
        Self { drive: WREN_V, memory_bytes: 8_000_000, sessions: 3, bytes_per_s: DISC_RATE };
    /// The same share of today's drive, with as many seconds of memory for each session.
    pub const TODAY: Self =
        Self { drive: Drive::EMULATED, memory_bytes: 975_000_000, sessions: 64, bytes_per_s: 1_000_000 };

    /// All sessions ask at once. Those that are refused ask again.
    fn start(self, policy: Policy) -> World {
        let Self { drive, memory_bytes, .. } = self;
        let settings =
            Settings { model: drive.model(), memory_bytes, policy, read_order: Default::default() };
        let (mut world, title) =
            (World::with_settings(drive, settings, 1), Title::constant(self.bytes_per_s, 600));
        let demand = Demand { fixed_bytes: 0, ..title.demand(Class::Guaranteed) };
        while world.viewers.len() < self.sessions && world.now_s < 60.0 {
            if world.arrive_with(demand.clone(), &title, Player::holding(1.2)).is_err() {
                world.run(0.1);
            }
        }
        world
    }

    /// The slack every quarter of a second, and the share of the second half of `span_s` for which the
    /// drive was busy.
    pub fn slack_s(self, policy: Policy, span_s: f64) -> (Vec<(f64, f64)>, f64) {
        let (mut world, mut samples, mut busy_s) = (self.start(policy), Vec::new(), 0.0);
        for _half in 0..2 {
            let before_s: f64 = world.busy_s.iter().sum();
            for _ in 0..(span_s * 2.0) as usize {
                world.run(0.25);
                samples.push((world.now_s, world.status().slack_s));
            }
            busy_s = world.busy_s.iter().sum::<f64>() - before_s;
        }
        (samples, busy_s / (span_s / 2.0))
    }

    /// The mean response time of random reads of a sector, five a second.
    pub fn response_s(self, span_s: f64) -> f64 {
        let (mut world, mut asked) = (self.start(Policy::default()), Vec::new());
        world.run(30.0);
        for _ in 0..(span_s * 5.0) as usize {
            let gap_s = -(1.0 - world.random.f64()).ln() / 5.0;
            world.run(gap_s);
            asked.push((world.submit(Task::interactive(512)), world.now_s));
        }
        world.run(30.0);
        let waited_s =
            |(task, asked_s): &(_, f64)| world.tasks_done.get(task).unwrap_or(&world.now_s) - asked_s;
        asked.iter().map(waited_s).sum::<f64>() / asked.len() as f64
    }

    /// The share of the rate that the sessions leave which one long sequential task gets.
    pub fn background_share(self, span_s: f64) -> f64 {
        let mut world = self.start(Policy::default());
        world.uploads = 2;
        world.run(30.0);
        let before = world.uploaded_bytes;
        world.run(span_s);
        let left = self.drive.bytes_per_s - (world.viewers.len() as u64 * self.bytes_per_s) as f64;
        (world.uploaded_bytes - before) as f64 / span_s / left
    }

    /// When each session starts, in order.
    pub fn starts_s(self) -> Vec<f64> {
        let (mut world, mut starts_s) = (self.start(Policy::default()), Vec::new());
        while starts_s.len() < world.viewers.len() && world.now_s < 300.0 {
            world.run(0.1);
            starts_s.resize(world.smooth().max(starts_s.len()), world.now_s);
        }
        starts_s
    }
}

/// The buffer space of the minimal schedule for `sessions`, by the paper's own bound on a read: its
/// transfer and the longest seek. Blocks of a sector are too small to matter.
pub fn minimal_buffer_bytes(drive: &Drive, bytes_per_s: u64, sessions: f64) -> f64 {
    let rate = sessions * bytes_per_s as f64;
    rate * sessions * drive.seek_s_max / (1.0 - rate / drive.bytes_per_s).max(0.0)
}

/// How many sessions of `class` a node admits.
pub fn admitted(drive: &Drive, bytes_per_s: u64, class: Class, memory_bytes: u64) -> usize {
    let demand = Demand { fixed_bytes: 0, ..Title::constant(bytes_per_s, 600).demand(class) };
    capacity::of_disk(&Conditions::new(drive.model(), memory_bytes), &[demand]).viewers
}

pub(super) fn report(findings: &mut Findings) {
    findings.row(["", "paper", "ours"]);
    sessions(
        findings,
        DISC_RATE,
        4,
        Chart::new("cmfs-sessions-disc", "Sessions of 1.4 Mbit/s", "buffer space in MB", "sessions"),
    );
    sessions(
        findings,
        PHONE_RATE,
        85,
        Chart::new("cmfs-sessions-phone", "Sessions of 64 kbit/s", "buffer space in MB", "sessions"),
    );

    let policies = [Policy::Static, Policy::AggressiveGreedy, Policy::AggressiveCyclical];
    for (setup, name, mut chart) in [
        (
            Setup::PAPER,
            "Wren V",
            Chart::new("cmfs-slack", "Three sessions on the Wren V", "time in s", "slack in s"),
        ),
        (
            Setup::TODAY,
            "today's drive",
            Chart::new("cmfs-slack-today", "64 sessions on today's drive", "time in s", "slack in s"),
        ),
    ] {
        let runs = policies.map(|policy| setup.slack_s(policy, 60.0));
        policies.iter().zip(&runs).for_each(|(policy, run)| chart.line(policy, run.0.iter().copied()));
        let reached_s = |run: &(Vec<(f64, f64)>, f64)| {
            let enough = |sample: &&(f64, f64)| sample.1.is_finite() && sample.1 >= 8.0;
            run.0.iter().skip(4).find(enough).map_or(f64::INFINITY, |sample| sample.0)
        };
        let what = format!("{name}: time to 8 s of slack, by static, greedy and cyclical");
        findings.row([
            &what,
            "static is much the slowest",
            &format!("{} s", list(runs.iter().map(reached_s), 1)),
        ]);
        let busy = list(runs.iter().map(|run| 100.0 * run.1), 0);
        findings.row([&format!("{name}: the drive's time that they then take"), "", &format!("{busy}%")]);
        findings.charts.push(chart);
    }

    let pair = |megabytes: u64| Setup { sessions: 2, memory_bytes: megabytes * 1_000_000, ..Setup::PAPER };
    let responses_ms = [4, 8, 16].map(|megabytes| 1e3 * pair(megabytes).response_s(100.0));
    let what = "interactive response, two sessions, five requests a second, with 4, 8 and 16 MB";
    findings.row([what, "80 ms on a real Wren III; knee at 1 MB", &format!("{} ms", list(responses_ms, 0))]);
    let shares = [4, 8, 16].map(|megabytes| pair(megabytes).background_share(100.0));
    findings.row(["background throughput, the same", "above 0.9 from 1 MB", &list(shares, 2)]);
    let shares = [1, 2, 4]
        .map(|gibibytes| Setup { memory_bytes: gibibytes << 30, ..Setup::TODAY }.background_share(60.0));
    findings.row([
        "background throughput, today's drive, 64 sessions, with 1, 2 and 4 GiB",
        "",
        &list(shares, 2),
    ]);
    let starts_s = Setup { sessions: 6, memory_bytes: 32_000_000, ..Setup::PAPER }.starts_s();
    findings.row([
        "start-up of six sessions that ask at once",
        "0.1 s to 2 s",
        &format!("{} s", list(starts_s, 1)),
    ]);
    let starts_s = Setup { sessions: 6, ..Setup::TODAY }.starts_s();
    findings.row(["the same on today's drive, at 8 Mbit/s", "", &format!("{} s", list(starts_s, 1))]);
}

fn sessions(findings: &mut Findings, bytes_per_s: u64, paper_megabytes: u64, chart: Chart) {
    let (mut chart, kbit) = (chart.logarithmic(), bytes_per_s / 125);
    let megabytes = (0..=24).map(|step| 10f64.powf(f64::from(step) / 6.0 - 1.0));
    for (name, drive) in DRIVES {
        let fitting = |megabytes: f64| {
            let fits = |&sessions: &u32| {
                minimal_buffer_bytes(&drive, bytes_per_s, sessions.into()) <= megabytes * 1e6
            };
            (megabytes, (1..u32::MAX).take_while(fits).count() as f64)
        };
        chart.line(format!("{name}, the paper's bound"), megabytes.clone().map(fitting));
        let on_node = |megabytes: f64| {
            (megabytes, admitted(&drive, bytes_per_s, Class::Guaranteed, (megabytes * 1e6) as u64) as f64)
        };
        chart.line(format!("{name}, guaranteed class"), megabytes.clone().map(on_node));
    }
    findings.charts.push(chart);
    let limit = WREN_V.bytes_per_s / bytes_per_s as f64;
    let needed = format!("{:.1} MB", minimal_buffer_bytes(&WREN_V, bytes_per_s, 0.9 * limit) / 1e6);
    let what = format!("{kbit} kbit/s: buffer for 90% of the Wren V's limit, by the paper's bound");
    findings.row([&what, &format!("{paper_megabytes} MB"), &needed]);
    let counts = |class| {
        list(
            [paper_megabytes, 1000]
                .map(|megabytes| admitted(&WREN_V, bytes_per_s, class, megabytes * 1_000_000) as f64),
            0,
        )
    };
    let what = format!("{kbit} kbit/s: sessions that a node admits with that buffer, and with 1 GB");
    let ours = format!("guaranteed {}; predictive {}", counts(Class::Guaranteed), counts(Class::Predictive));
    findings.row([&what, &format!("{:.0}, {:.0}", (0.9 * limit).floor(), limit.floor()), &ours]);
}
