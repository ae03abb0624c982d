//! The timing of one 7200 rpm drive. It does no I/O and is handed the time, in seconds.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// The rate at which the platter passes under the head.
pub const BYTES_PER_S: f64 = 180e6;
/// One turn of the platter.
pub const ROTATION_S: f64 = 60.0 / 7200.0;
const SHORTEST_SEEK_S: f64 = 0.0008;
const FULL_STROKE_S: f64 = 0.0152;
/// An idle drive reads on into its own buffer, 2 MB at most.
const READ_ON_S: f64 = 2e6 / BYTES_PER_S;
/// How many commands the firmware chooses among.
const QUEUE_DEPTH: usize = 32;
/// A command that has waited this long goes next, wherever it lies.
const PATIENCE_S: f64 = 0.5;

/// A read or a write; both cost the same.
#[derive(Debug)]
pub struct Command<Tag> {
    /// Where it starts on the drive.
    pub offset: u64,
    /// How many bytes it moves.
    pub length: u64,
    /// When it reached the drive.
    pub arrived_s: f64,
    /// Whatever the caller needs to complete it.
    pub tag: Tag,
}

/// What the drive has done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// Commands served.
    pub commands: u64,
    /// Commands that did not start where the one before ended.
    pub seeks: u64,
    /// Bytes read and written.
    pub bytes: u64,
    /// Time spent positioning and transferring.
    pub busy_s: f64,
}

impl Counters {
    /// The two together.
    pub fn plus(self, other: Self) -> Self {
        Self {
            commands: self.commands + other.commands,
            seeks: self.seeks + other.seeks,
            bytes: self.bytes + other.bytes,
            busy_s: self.busy_s + other.busy_s,
        }
    }

    /// What was done after `earlier` was read.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            commands: self.commands.saturating_sub(earlier.commands),
            seeks: self.seeks.saturating_sub(earlier.seeks),
            bytes: self.bytes.saturating_sub(earlier.bytes),
            busy_s: self.busy_s - earlier.busy_s,
        }
    }
}

/// A head, a platter and a queue of commands.
#[derive(Debug)]
pub struct Model<Tag> {
    capacity: u64,
    head: u64,
    free_at_s: f64,
    queue: VecDeque<Command<Tag>>,
    /// Multiplies every cost; 0 makes the drive instant.
    pub slowdown: f64,
    /// What it has done.
    pub counters: Counters,
}

impl<Tag> Model<Tag> {
    /// A drive whose `capacity` bytes span the whole stroke, however few they are.
    pub fn new(capacity: u64) -> Self {
        let (queue, counters) = Default::default();
        Self { capacity, head: 0, free_at_s: 0.0, queue, slowdown: 1.0, counters }
    }

    /// Queues a command. They must come in order of arrival.
    pub fn submit(&mut self, command: Command<Tag>) {
        self.queue.push_back(command);
    }

    /// Serves the command that the firmware would choose, and says when it is done. Call it again
    /// at that time, or when a command reaches the idle drive.
    pub fn serve(&mut self) -> Option<(Command<Tag>, f64)> {
        let command = self.queue.remove(self.choose()?)?;
        let is_sequential = command.offset == self.head;
        let start_s = self.free_at_s.max(command.arrived_s - if is_sequential { READ_ON_S } else { 0.0 });
        let transfer_s = command.length as f64 / BYTES_PER_S;
        let cost_s = (self.positioning_s(command.offset, start_s) + transfer_s) * self.slowdown;
        self.head = command.offset + command.length;
        self.free_at_s = start_s + cost_s;
        self.counters.commands += 1;
        self.counters.seeks += u64::from(!is_sequential);
        self.counters.bytes += command.length;
        self.counters.busy_s += cost_s;
        let done_s = self.free_at_s.max(command.arrived_s);
        Some((command, done_s))
    }

    /// The seek, which grows with the root of the distance, plus the wait for the sector to come
    /// round, for a head that sets out at `at_s`.
    pub fn positioning_s(&self, offset: u64, at_s: f64) -> f64 {
        if offset == self.head {
            return 0.0;
        }
        let stroke = offset.abs_diff(self.head) as f64 / self.capacity as f64;
        let seek_s = SHORTEST_SEEK_S + (FULL_STROKE_S - SHORTEST_SEEK_S) * stroke.sqrt();
        seek_s + (offset as f64 / BYTES_PER_S - at_s - seek_s).rem_euclid(ROTATION_S)
    }

    fn choose(&self) -> Option<usize> {
        let oldest = self.queue.front()?;
        let now_s = self.free_at_s.max(oldest.arrived_s);
        let visible = || self.queue.iter().take(QUEUE_DEPTH);
        if let Some(sequential) = visible().position(|command| command.offset == self.head) {
            return Some(sequential);
        }
        let mut chosen = 0;
        if now_s - oldest.arrived_s <= PATIENCE_S {
            let costs = visible().map(|command| self.positioning_s(command.offset, now_s));
            chosen = costs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?.0;
        }
        // The kernel cuts a long request into commands; the drive takes them from the first.
        while let Some(previous) = self.queue.iter().position(|command| {
            command.length > 0 && command.offset + command.length == self.queue[chosen].offset
        }) {
            chosen = previous;
        }
        Some(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const CAPACITY: u64 = 26 << 30;

    fn submit(drive: &mut Model<()>, mib: u64, arrived_s: f64) {
        drive.submit(Command { offset: mib * MIB, length: MIB, arrived_s, tag: () });
    }

    fn order(drive: &mut Model<()>) -> Vec<u64> {
        std::iter::from_fn(|| drive.serve()).map(|(command, _)| command.offset / MIB).collect()
    }

    /// MB/s in random reads of `mib` MiB, issued `depth` at a time.
    fn random_rate(mib: u64, depth: usize, slowdown: f64) -> f64 {
        let (mut drive, mut rng, mut now_s) = (Model::new(CAPACITY), fastrand::Rng::with_seed(1), 0.0);
        drive.slowdown = slowdown;
        for _ in 0..2000 / depth {
            for _ in 0..depth {
                let first = rng.u64(..CAPACITY / MIB - mib);
                (first..first + mib).for_each(|piece| submit(&mut drive, piece, now_s));
            }
            while let Some((_, done_s)) = drive.serve() {
                now_s = done_s;
            }
        }
        drive.counters.bytes as f64 / now_s / 1e6
    }

    #[test]
    fn a_random_read_costs_its_transfer_a_mean_seek_and_half_a_turn() {
        for (mib, expected) in [(4, 116.7), (8, 141.6), (16, 158.5)] {
            let rate = random_rate(mib, 1, 1.0);
            assert!((rate - expected).abs() < 1.0, "{mib} MiB reads gave {rate} MB/s");
        }
    }

    #[test]
    fn a_slowdown_divides_the_rate() {
        assert!((random_rate(8, 1, 1.0) / random_rate(8, 1, 1.5) - 1.5).abs() < 0.01);
    }

    #[test]
    fn a_deep_queue_shortens_positioning() {
        assert!(random_rate(1, 32, 1.0) > 1.4 * random_rate(1, 1, 1.0));
    }

    #[test]
    fn a_sequential_reader_gets_the_full_rate_despite_short_pauses() {
        let (mut drive, mut now_s) = (Model::new(CAPACITY), 0.0);
        for mib in 0..100 {
            submit(&mut drive, mib, now_s + 0.003);
            now_s = drive.serve().unwrap().1;
        }
        assert!((now_s - 100.0 * MIB as f64 / BYTES_PER_S).abs() < 1e-9);
        assert_eq!((drive.counters.commands, drive.counters.seeks), (100, 0));
    }

    #[test]
    fn the_nearer_run_goes_first_and_from_its_start() {
        let mut drive = Model::new(CAPACITY);
        [26_000, 12, 11, 10].into_iter().for_each(|mib| submit(&mut drive, mib, 0.0));
        assert_eq!(order(&mut drive), [10, 11, 12, 26_000]);
    }

    #[test]
    fn a_far_command_is_served_once_it_has_waited_half_a_second() {
        let mut drive = Model::new(CAPACITY);
        submit(&mut drive, 26_000, 0.0);
        (1..200).for_each(|near| submit(&mut drive, near * 2, 0.0));
        let far = std::iter::from_fn(|| drive.serve()).find(|(command, _)| command.offset == 26_000 * MIB);
        assert!((0.5..0.55).contains(&far.unwrap().1));
    }
}
