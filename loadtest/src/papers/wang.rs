//! Wang 1994, 3.7 and 4.6, and its layout on today's drive.

use ropewalk_placement::merging::{self, Merge, Region};

use super::{Chart, Findings, list};
use crate::simulator::{Drive, Seek};

const SECTOR_BYTES: u64 = 512;
/// A frame, which is also a block, in sectors (table 4.1).
const FRAME: u64 = 600;
const FRAMES_PER_S: f64 = 30.0;

/// The efficiency of a region whose streams can all skip `gap_max` sectors, after up to `merges`.
pub fn efficiency(gap_max: u64, merges: usize) -> f64 {
    let (mut region, _) = Region::new(FRAME, gap_max, 8);
    (0..merges).map_while(|_| region.merge(gap_max)).for_each(drop);
    region.efficiency()
}

/// A server of 4.6.1, whose users have two buffers each and are served in turn.
#[derive(Debug, Clone, Copy)]
pub struct Server {
    /// The drive's rate over one user's.
    pub speed_ratio: f64,
    /// The frames in a buffer.
    pub buffer_frames: u64,
    /// The mean time to get from one stream to the next.
    pub seek_s: f64,
    /// The sectors between a stream's frames.
    pub gap: u64,
}

impl Server {
    /// That of figure 4.6. The text gives no gap, so it is a frame.
    pub const PAPER: Self = Self { speed_ratio: 20.0, buffer_frames: 6, seek_s: 0.009, gap: FRAME };

    /// The users by eq. 4.8.
    pub fn users_by_equation(self) -> f64 {
        let sectors = self.buffer_frames * FRAME + (self.buffer_frames - 1) * self.gap;
        (self.buffer_s() / (self.seek_s + (sectors * SECTOR_BYTES) as f64 / self.bytes_per_s())).floor()
    }

    /// The users whose buffers a simulated drive fills while one empties. Half of its mean
    /// positioning is the seek, and half is rotation.
    pub fn users(self) -> f64 {
        let drive = Drive {
            capacity_bytes: 1 << 36,
            bytes_per_s: self.bytes_per_s(),
            rotation_s: self.seek_s,
            seek_s_min: self.seek_s / 2.0,
            seek_s_max: self.seek_s / 2.0,
            seek: Seek::Linear,
        };
        let (_, starts) = Region::new(FRAME, self.gap, self.buffer_frames);
        users(&drive, &starts, FRAME, self.buffer_s())
    }

    fn buffer_s(self) -> f64 {
        self.buffer_frames as f64 / FRAMES_PER_S
    }

    fn bytes_per_s(self) -> f64 {
        self.speed_ratio * FRAMES_PER_S * (FRAME * SECTOR_BYTES) as f64
    }
}

/// How many users a drive serves in rounds of `round_s`, each of whom needs blocks of `block` sectors
/// that lie at `starts` from a random place.
fn users(drive: &Drive, starts: &[u64], block: u64, round_s: f64) -> f64 {
    let (mut random, mut head, turns) = (fastrand::Rng::with_seed(1), 0, 2000);
    let turn_s = |_| {
        let base = random.u64(..drive.capacity_bytes);
        let place = |start| (base + start * SECTOR_BYTES) % drive.capacity_bytes;
        drive.read_s(&mut head, starts.iter().map(|&start| (place(start), block * SECTOR_BYTES)))
    };
    (round_s / ((0..turns).map(turn_s).sum::<f64>() / f64::from(turns))).floor()
}

/// For contiguous, merged and scattered layout on today's drive, at 8 Mbit/s in blocks of a second
/// and rounds of 16 s: the viewers that it carries, and the share of its space that is used.
pub fn layouts() -> [(f64, f64); 3] {
    let (drive, block, round) = (Drive::EMULATED, 1_000_000 / SECTOR_BYTES, 16);
    let gap_max = merging::gap_max(block, drive.bytes_per_s, 1e6);
    let judge = |region: &Region, starts: &[u64]| {
        (users(&drive, &starts[..round], block, round as f64), region.efficiency())
    };
    let (contiguous, starts) = Region::new(block, 0, round as u64);
    let (scattered, first) = Region::new(block, gap_max, round as u64);
    let (mut merged, mut streams) = (scattered.clone(), vec![first.clone()]);
    streams.extend(std::iter::from_fn(|| merged.merge(gap_max)).map(|stream| stream.1));
    // Each merge makes a longer stream than the last, and viewers pick any part of any.
    let blocks: usize = streams.iter().map(Vec::len).sum();
    let cost: f64 = streams.iter().map(|starts| starts.len() as f64 / judge(&merged, starts).0).sum();
    [
        judge(&contiguous, &starts),
        ((blocks as f64 / cost).floor(), merged.efficiency()),
        judge(&scattered, &first),
    ]
}

pub(super) fn report(findings: &mut Findings) {
    findings.row(["", "paper", "ours"]);
    let (mut example, _) = Region::new(3, 25, 2);
    let blocks = example.merge(13).map_or(0, |merged| Merge::blocks(merged.0));
    let ours = format!("{blocks}, {}", example.gap().unwrap_or(0));
    findings.row(["the worked example: blocks in a gap, and the new gap", "3, 4", &ours]);

    let mut chart =
        Chart::new("wang-efficiency", "Storage efficiency", "longest gap in blocks", "% of the disk");
    for (name, merges) in [("merged until full", usize::MAX), ("after one merge", 1)] {
        let points: Vec<_> = (FRAME..=10 * FRAME)
            .step_by(30)
            .map(|gap| (gap as f64 / FRAME as f64, 100.0 * efficiency(gap, merges)))
            .collect();
        for (gaps, range, paper) in [("1 to 5", 1.0..=5.0, "60 to 85%"), ("6 to 10", 6.0..=10.0, "under 50%")]
        {
            let shares = points.iter().filter(|point| range.contains(&point.0)).map(|point| point.1);
            let (least, most) = (shares.clone().fold(100.0, f64::min), shares.clone().fold(0.0, f64::max));
            let mean = shares.clone().sum::<f64>() / shares.count() as f64;
            let ours = format!("{least:.0} to {most:.0}%, mean {mean:.0}%");
            findings.row([&format!("efficiency with gaps of {gaps} blocks, {name}"), paper, &ours]);
        }
        chart.line(name, points);
    }
    findings.charts.push(chart);

    let paper = Server::PAPER;
    let chart = |name, title, across| Chart::new(name, title, across, "users");
    let with = |frames| Server { gap: (frames * FRAME as f64) as u64, ..paper };
    vary(
        findings,
        chart("wang-gap", "Users against the gap", "gap in frames"),
        "gaps of",
        "frames",
        [0.0, 0.5, 1.0, 2.0, 4.0],
        with,
    );
    let with = |seek_ms| Server { seek_s: seek_ms / 1e3, ..paper };
    vary(
        findings,
        chart("wang-seek", "Users against seek time", "seek in ms"),
        "seeks of",
        "ms",
        [2.0, 5.0, 9.0, 15.0, 30.0],
        with,
    );
    let with = |frames| Server { buffer_frames: frames as u64, ..paper };
    vary(
        findings,
        chart("wang-buffer", "Users against buffer size", "buffer in frames"),
        "buffers of",
        "frames",
        [1.0, 3.0, 6.0, 30.0, 60.0],
        with,
    );
    let with = |speed_ratio| Server { speed_ratio, ..paper };
    vary(
        findings,
        chart("wang-ratio", "Users against the speed ratio", "drive's rate over a user's"),
        "a drive",
        "times as fast as one",
        [5.0, 10.0, 20.0, 40.0, 80.0],
        with,
    );

    for (name, (viewers, efficiency)) in ["contiguous", "merged", "scattered"].into_iter().zip(layouts()) {
        let ours = format!("{viewers}; {:.1}%", 100.0 * efficiency);
        findings.row([&format!("today's drive, {name} layout: viewers; space used"), "", &ours]);
    }
}

fn vary(
    findings: &mut Findings,
    mut chart: Chart,
    what: &str,
    unit: &str,
    values: [f64; 5],
    server: impl Fn(f64) -> Server,
) {
    let [paper, ours] =
        [Server::users_by_equation, Server::users].map(|users| values.map(|value| users(server(value))));
    let what = format!("users with {what} {} {unit}", values.map(|value| value.to_string()).join(", "));
    findings.row([&what, &list(paper, 0), &list(ours, 0)]);
    chart.line("eq. 4.8", values.into_iter().zip(paper));
    chart.line("simulated", values.into_iter().zip(ours));
    findings.charts.push(chart);
}
