//! Rangan and Vin 1991, 3.1, 3.4 and 4.2. The paper measures nothing, so its equations are tested.

use ropewalk_placement::{Class, DiskModel, capacity, guaranteed, layout, seams};

use super::{Chart, Findings, list};
use crate::simulator::{Drive, Player, Title, World};

/// A block of a second at 8 Mbit/s.
const BLOCK_BYTES: u64 = 1_000_000;
const BLOCK_S: f64 = 1.0;
const TRANSFER_S: f64 = BLOCK_BYTES as f64 / Drive::EMULATED.bytes_per_s;
/// The time to decode a block, which only the sequential architecture waits for.
const DISPLAY_S: f64 = 0.25;

/// How reading and display overlap (3.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Architecture {
    /// Not at all, with one buffer.
    Sequential,
    /// With two buffers.
    Pipelined,
    /// With this many heads, and a buffer for each.
    Concurrent(usize),
}

impl Architecture {
    /// The longest time between blocks that eq. 1, 2 or 3 allows.
    pub fn scattering_s_max(self) -> f64 {
        match self {
            Self::Sequential => BLOCK_S - TRANSFER_S - DISPLAY_S,
            Self::Pipelined => BLOCK_S - TRANSFER_S,
            Self::Concurrent(heads) => (heads - 1) as f64 * BLOCK_S - TRANSFER_S,
        }
    }

    /// How many of 1,000 blocks that lie `scattering_s` apart are late.
    pub fn late_blocks(self, scattering_s: f64) -> usize {
        let (heads, buffers, decoding_s) = match self {
            Self::Sequential => (1, 1, DISPLAY_S),
            Self::Pipelined => (1, 2, 0.0),
            Self::Concurrent(heads) => (heads, heads, 0.0),
        };
        let (mut head_free_s, mut buffer_free_s) = (vec![0.0f64; heads], vec![0.0; buffers]);
        let (mut due_s, mut late) = (0.0f64, 0);
        for block in 0..1000 {
            let began_s = head_free_s[block % heads].max(buffer_free_s[block % buffers]);
            let ready_s = began_s + scattering_s + TRANSFER_S + decoding_s;
            late += usize::from(block > 0 && ready_s > due_s);
            let shown_s = due_s.max(ready_s);
            due_s = shown_s + BLOCK_S;
            head_free_s[block % heads] = ready_s;
            // A sequential device has copied the block out. The others play from the buffer.
            buffer_free_s[block % buffers] = if self == Self::Sequential { shown_s } else { due_s };
        }
        late
    }
}

/// The time to switch to a request and read a block, and to read the next (eq. 12 and 13).
fn block_times_s() -> (f64, f64) {
    (Drive::EMULATED.model().positioning_s_max() + TRANSFER_S, TRANSFER_S)
}

/// The blocks in a round for `requests` by eq. 15, or by eq. 18 if it is to be `transparent`.
pub fn blocks_per_round(requests: usize, transparent: bool) -> Option<usize> {
    let ((first_s, next_s), requests) = (block_times_s(), requests as f64);
    let overhead_s = requests * if transparent { first_s } else { first_s - next_s };
    (BLOCK_S > requests * next_s)
        .then(|| (overhead_s / (BLOCK_S - requests * next_s)).ceil().max(1.0) as usize)
}

/// The node's round for `requests` guaranteed sessions, given all the memory that it wants.
pub fn node_round_s(requests: usize) -> Option<f64> {
    let demand = Title::constant(BLOCK_BYTES, 600).demand(Class::Guaranteed);
    guaranteed::minimal_round_s(&Drive::EMULATED.model(), &vec![&demand; requests], u64::MAX).ok()
}

/// How often a request runs dry while they are admitted one by one up to `requests`. By eq. 15 the
/// round changes at once. If `transparent`, it follows eq. 18 and grows by a block a round.
pub fn starvations(requests: usize, transparent: bool) -> usize {
    let ((first_s, next_s), mut now_s, mut starved) = (block_times_s(), 0.0, 0);
    // For each request, until when it has something to play.
    let mut supplied_s: Vec<f64> = Vec::new();
    let mut round = |supplied_s: &mut Vec<f64>, blocks: usize, admitted: usize| {
        for request in 0..admitted {
            now_s += first_s;
            if request == supplied_s.len() {
                supplied_s.push(now_s);
            }
            starved += usize::from(now_s > supplied_s[request] + 1e-9);
            // Buffers hold a round, so nobody saves up workahead.
            supplied_s[request] = now_s + blocks as f64 * BLOCK_S;
            now_s += (blocks - 1) as f64 * next_s;
        }
    };
    let mut blocks = 1;
    for admitted in 1..=requests {
        let target = blocks_per_round(admitted, transparent).expect("no more requests than eq. 17 allows");
        while transparent && blocks < target {
            blocks += 1;
            round(&mut supplied_s, blocks, admitted - 1);
        }
        blocks = target;
        (0..2).for_each(|_| round(&mut supplied_s, blocks, admitted));
    }
    starved
}

/// The same on a node whose every operation takes its worst-case time: how many guaranteed sessions
/// it starts in `span_s`, and how many stall.
pub fn node_starvations(drive: Drive, span_s: usize) -> (usize, usize) {
    let (mut world, title) = (World::new(drive, 8 << 30, 1), Title::constant(BLOCK_BYTES, 3 * span_s));
    world.worst_share = 1.0;
    world.offer(&title.demand(Class::Guaranteed), &title, Player::holding(1.2), span_s, span_s as f64);
    world.run(span_s as f64 / 2.0);
    (world.viewers.iter().filter(|viewer| viewer.playing).count(), world.stalled())
}

/// Eq. 19 or, on a `dense` disk, eq. 20: the most blocks to copy at a seam. Distances are times.
pub fn copies_max(stroke: f64, scattering: f64, dense: bool) -> usize {
    (stroke / scattering / if dense { 1.0 } else { 2.0 }).ceil() as usize
}

/// The most that 10,000 seams at random places need. A strand runs on at `scattering` a block: in the
/// paper's sparse case towards the seam, and in its dense case not at all.
pub fn copies_needed(stroke: f64, scattering: f64, dense: bool) -> usize {
    let mut random = fastrand::Rng::with_seed(1);
    let mut needed = |_| {
        let apart = (random.f64() - random.f64()).abs() * stroke;
        let bridged = |&copies: &usize| {
            let left = apart - if dense { 0.0 } else { copies as f64 * scattering };
            left <= (copies + 1) as f64 * scattering
        };
        (0..usize::MAX).find(bridged).unwrap_or(usize::MAX)
    };
    (0..10_000).map(&mut needed).max().unwrap_or(0)
}

pub(super) fn report(findings: &mut Findings) {
    findings.row(["", "paper", "ours"]);
    for (name, architecture) in [
        ("sequential (eq. 1)", Architecture::Sequential),
        ("pipelined (eq. 2)", Architecture::Pipelined),
        ("concurrent with 4 heads (eq. 3)", Architecture::Concurrent(4)),
    ] {
        let bound_s = architecture.scattering_s_max();
        let [within, beyond] = [0.99, 1.01].map(|share| architecture.late_blocks(share * bound_s));
        let what = format!("{name}: late blocks of 1,000, at 1% within and beyond its {bound_s:.2} s");
        findings.row([&what, "none, some", &format!("{within}, {beyond}")]);
    }

    let mut chart = Chart::new(
        "rangan-rounds",
        "Blocks in a round on today's drive",
        "requests of 8 Mbit/s (n)",
        "blocks (k)",
    );
    let by_paper =
        |transparent| move |requests| blocks_per_round(requests, transparent).map(|blocks| blocks as f64);
    type Rule<'a> = &'a dyn Fn(usize) -> Option<f64>;
    let rules: [(&str, Rule); 3] =
        [("eq. 15", &by_paper(false)), ("eq. 18", &by_paper(true)), ("the guaranteed class", &node_round_s)];
    for (name, rule) in rules {
        let points = (1..=170).filter_map(|requests| Some((requests as f64, rule(requests)?)));
        let most = (1..usize::MAX).take_while(|&requests| rule(requests).is_some()).count();
        let ours = format!("{}; {most}", list([30, 90, 150].into_iter().filter_map(rule), 0));
        findings.row([
            &format!("k at n = 30, 90 and 150, and the most n, by {name}"),
            "k grows without bound",
            &ours,
        ]);
        chart.line(name, points);
    }
    findings.charts.push(chart);

    findings.row([
        "starvations on the way to 170 requests, by eq. 15",
        "some",
        &starvations(170, false).to_string(),
    ]);
    findings.row(["the same by eq. 18, in steps", "none", &starvations(170, true).to_string()]);
    let (started, stalled) = node_starvations(Drive::EMULATED, 200);
    findings.row([
        "the same on a node, at worst-case times",
        "none",
        &format!("{stalled} of {started} sessions"),
    ]);

    for (name, dense) in [("sparse disk (eq. 19)", false), ("dense disk (eq. 20)", true)] {
        let [paper, ours] = [copies_max, copies_needed].map(|copies| copies(1.0, 0.01, dense));
        let what = format!("most blocks copied at a seam, scattering 1% of the stroke, {name}");
        findings.row([&what, &format!("at most {paper}"), &ours.to_string()]);
    }
    let model = DiskModel::HARD_DRIVE;
    let rates: Vec<_> = capacity::demand(BLOCK_BYTES, Class::Predictive, 60.0)
        .flows()
        .map(|flow| flow.mean_bytes_per_s())
        .collect();
    let ours = format!(
        "{:.0} s; {} MB",
        seams::piece_s_min(&model, &rates),
        layout::extent_bytes_min(&model) / 1_000_000
    );
    findings.row(["today's drive: the shortest piece that needs no copying; the least extent", "", &ours]);
}
