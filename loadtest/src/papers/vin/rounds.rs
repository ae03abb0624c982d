//! The paper's own server: rounds of a second, in which all clients' blocks are ordered together.
//!
//! It uses `placement`'s read order and `rope`'s bitrate statistics, with the paper's eq. 1 to 5 as
//! printed. It shows which differences come from the node's design, and which from the traces.

use std::collections::VecDeque;

use ropewalk_placement::{Class, ReadOrder};
use ropewalk_rope::RateProfile;

use super::{ARRAY, BLOCK_BYTES, any_block, service_s};
use crate::papers::scenes::{self, FRAMES_PER_S};
use crate::simulator::Title;

const TITLE_S: usize = 600;
/// The averaging window and both epsilons, from 6.2.
const WINDOW: usize = 100;
const DEVIATIONS: f64 = 0.5;

/// What the clients watch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trace {
    /// Encodes with scene changes.
    Scenes,
    /// Titles at the same mean rate that never vary.
    Steady,
}

/// What became of a server's clients.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Outcome {
    /// How many were admitted.
    pub clients: usize,
    /// How many had the share on time that they asked for.
    pub satisfied: usize,
    /// The mean share on time.
    pub on_time: f64,
    /// The share of the time that the drive was busy, once full.
    pub utilisation: f64,
}

impl Outcome {
    pub(super) fn new(on_time: Vec<f64>, tolerance: f64, utilisation: f64) -> Self {
        let (clients, satisfied) =
            (on_time.len(), on_time.iter().filter(|&&share| share >= tolerance).count());
        Self { clients, satisfied, on_time: on_time.iter().sum::<f64>() / clients as f64, utilisation }
    }
}

#[derive(Debug)]
struct Client {
    /// How many blocks each of its rounds needs.
    needs: Vec<usize>,
    /// The same, as statistics.
    rate: RateProfile,
    round: usize,
    /// The blocks that it holds for later rounds.
    ahead: usize,
    due: usize,
    late: usize,
}

impl Client {
    fn new(trace: Trace, random: &mut fastrand::Rng) -> Self {
        let frames = match trace {
            Trace::Scenes => scenes::title(TITLE_S, random),
            Trace::Steady => vec![scenes::mean_bytes(); TITLE_S * FRAMES_PER_S],
        };
        let mut bytes = random.u64(..BLOCK_BYTES);
        let need = |second: &[u64]| {
            bytes = bytes % BLOCK_BYTES + second.iter().sum::<u64>();
            (bytes / BLOCK_BYTES) as usize
        };
        let needs: Vec<_> = frames.chunks(FRAMES_PER_S).map(need).collect();
        let title = Title::of_blocks([needs.iter().map(|&blocks| (1.0, blocks as u64 * BLOCK_BYTES))]);
        let rate = title.demand(Class::Predictive).lanes.remove(0);
        Self { needs, rate, round: 0, ahead: 0, due: 0, late: 0 }
    }

    fn need(&self) -> usize {
        self.needs[self.round % TITLE_S]
    }

    fn mean_blocks(&self) -> f64 {
        self.rate.mean_bytes_per_s as f64 / BLOCK_BYTES as f64
    }
}

/// A server that works in rounds.
#[derive(Debug)]
pub struct Rounds {
    trace: Trace,
    tolerance: f64,
    read_ahead: usize,
    clients: Vec<Client>,
    /// The time per block in the latest rounds.
    block_times_s: VecDeque<f64>,
    head: u64,
    random: fastrand::Rng,
}

impl Rounds {
    /// An idle server, whose clients will hold up to `read_ahead` blocks.
    pub fn new(trace: Trace, tolerance: f64, read_ahead: usize) -> Self {
        let (clients, block_times_s) = Default::default();
        Self {
            trace,
            tolerance,
            read_ahead,
            clients,
            block_times_s,
            head: 0,
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// How many clients eq. 5 admits.
    pub fn deterministic_clients(trace: Trace) -> usize {
        let (mut random, mut service_s) = (fastrand::Rng::with_seed(1), ARRAY.seek_s_max - ARRAY.seek_s_min);
        let fits = |_: &usize| {
            let blocks_max = Client::new(trace, &mut random).rate.peak_bytes(1.0) / BLOCK_BYTES;
            service_s += (ARRAY.seek_s_min + ARRAY.rotation_s) * blocks_max as f64;
            service_s <= 1.0
        };
        (0..usize::MAX).take_while(fits).count()
    }

    /// Offers a client in each of `rounds`, and then serves those whom eq. 3 admitted for half as long.
    pub fn admitting(mut self, rounds: usize) -> Outcome {
        let mut waiting = None;
        for _ in 0..rounds {
            let client = waiting.take().unwrap_or_else(|| Client::new(self.trace, &mut self.random));
            if self.admits(&client) {
                self.clients.push(Client { ahead: self.read_ahead, ..client });
            } else {
                waiting = Some(client);
            }
            self.serve();
        }
        self.outcome(rounds / 2)
    }

    /// Serves as many clients as take 97% of the time on average, for `rounds`.
    pub fn nearly_full(trace: Trace, read_ahead: usize, rounds: usize) -> Outcome {
        let mut server = Self::new(trace, 1.0, read_ahead);
        // The time per block hardly changes in rounds of about this size.
        let block_s = super::round_times_s(150, 8)[2] / 150.0;
        while server.clients.iter().map(Client::mean_blocks).sum::<f64>() * block_s < 0.97 {
            server.clients.push(Client { ahead: read_ahead, ..Client::new(trace, &mut server.random) });
        }
        server.outcome(rounds)
    }

    fn admits(&self, newcomer: &Client) -> bool {
        let count = self.block_times_s.len().max(1) as f64;
        let mean_s = self.block_times_s.iter().sum::<f64>() / count;
        let variance = self.block_times_s.iter().map(|time_s| (time_s - mean_s).powi(2)).sum::<f64>() / count;
        let blocks = |client: &Client| {
            let deviation = client.rate.deviation_bytes_per_s(1.0) / BLOCK_BYTES as f64;
            let share = self.tolerance - self.read_ahead as f64 / (client.mean_blocks() * TITLE_S as f64);
            (client.mean_blocks() + DEVIATIONS * deviation) * share
        };
        (mean_s + DEVIATIONS * variance.sqrt())
            * self.clients.iter().chain([newcomer]).map(blocks).sum::<f64>()
            <= 1.0
    }

    fn outcome(mut self, rounds: usize) -> Outcome {
        let utilisation = (0..rounds).map(|_| self.serve()).sum::<f64>() / rounds as f64;
        let on_time = self.clients.iter().map(|client| 1.0 - client.late as f64 / client.due.max(1) as f64);
        Outcome::new(on_time.collect(), self.tolerance, utilisation)
    }

    /// One round. What is due comes first, and then what fills the read-aheads again (5.1). In an
    /// overflow, those who can best afford it go without (5.2). Returns its service time.
    fn serve(&mut self) -> f64 {
        let mut wanted = Vec::new();
        for (number, client) in self.clients.iter().enumerate() {
            let affordable = (1.0 - self.tolerance) * client.due as f64 - client.late as f64;
            for held in client.ahead..client.need() + self.read_ahead {
                let beyond = held as f64 - client.need() as f64;
                wanted.push((
                    beyond >= 0.0,
                    if beyond >= 0.0 { beyond } else { affordable + beyond },
                    number,
                ));
            }
        }
        wanted.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let mut blocks: Vec<_> = wanted.iter().map(|_| any_block(&mut self.random)).collect();
        let time_s = loop {
            let mut head = self.head;
            let time_s = service_s(ReadOrder::Greedy, &mut head, &blocks);
            if time_s <= 1.0 {
                self.head = head;
                break time_s;
            }
            blocks.truncate((blocks.len() as f64 / time_s) as usize);
        };
        wanted[..blocks.len()].iter().for_each(|block| self.clients[block.2].ahead += 1);
        for client in &mut self.clients {
            let need = client.need();
            (client.due, client.late) = (client.due + need, client.late + need.saturating_sub(client.ahead));
            (client.ahead, client.round) = (client.ahead.saturating_sub(need), client.round + 1);
        }
        if !blocks.is_empty() {
            self.block_times_s.truncate(WINDOW - 1);
            self.block_times_s.push_front(time_s / blocks.len() as f64);
        }
        time_s
    }
}
