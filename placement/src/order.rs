//! The order in which a batch of reads visits the disk (Vin, Goyal and Goyal 1995, 4).

use std::fmt;
use std::str::FromStr;

use crate::Span;

/// A way to order reads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ReadOrder {
    /// One sweep across the disk, from the nearer end.
    Scan,
    /// Shortest access time first.
    Satf,
    /// The multiple-fragment heuristic: take the cheapest moves first, wherever in the path they fall.
    #[default]
    Greedy,
}

impl ReadOrder {
    /// Every order.
    pub const ALL: [Self; 3] = [Self::Scan, Self::Satf, Self::Greedy];

    /// The indexes of `reads` in the order to perform them. `cost` is the time between two places.
    pub fn arrange(self, head: u64, reads: &[Span], cost: impl Fn(u64, u64) -> f64) -> Vec<usize> {
        match self {
            Self::Scan => scan(head, reads),
            Self::Satf => nearest_first(head, reads, cost),
            Self::Greedy => fragments(head, reads, cost),
        }
    }
}

fn scan(head: u64, reads: &[Span]) -> Vec<usize> {
    let mut order: Vec<_> = (0..reads.len()).collect();
    order.sort_by_key(|&read| reads[read].start);
    let distance = |read: Option<&usize>| read.map(|&read| head.abs_diff(reads[read].start));
    if distance(order.last()) < distance(order.first()) {
        order.reverse();
    }
    order
}

fn nearest_first(mut head: u64, reads: &[Span], cost: impl Fn(u64, u64) -> f64) -> Vec<usize> {
    let mut order: Vec<_> = (0..reads.len()).collect();
    for done in 0..order.len() {
        let costs = (done..order.len()).map(|place| (cost(head, reads[order[place]].start), place));
        let nearest = costs.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(done, |least| least.1);
        order.swap(done, nearest);
        head = reads[order[done]].end;
    }
    order
}

/// Figure 1 of the paper. The head is the last node, and no edge leads to it.
fn fragments(head: u64, reads: &[Span], cost: impl Fn(u64, u64) -> f64) -> Vec<usize> {
    let count = reads.len();
    let mut edges = Vec::with_capacity(count * count);
    for from in 0..=count {
        let place = reads.get(from).map_or(head, |read| read.end);
        edges.extend((0..count).filter(|&to| to != from).map(|to| (cost(place, reads[to].start), from, to)));
    }
    edges.sort_by(|a, b| a.0.total_cmp(&b.0));

    let (mut next, mut entered) = (vec![None; count + 1], vec![false; count]);
    // For a node at either end of a fragment, the node at the other end.
    let mut other_end: Vec<_> = (0..=count).collect();
    for (_, from, to) in edges {
        if next[from].is_none() && !entered[to] && other_end[from] != to {
            (next[from], entered[to]) = (Some(to), true);
            let (first, last) = (other_end[from], other_end[to]);
            (other_end[first], other_end[last]) = (last, first);
        }
    }
    std::iter::successors(next[count], |&read| next[read]).collect()
}

impl fmt::Display for ReadOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Scan => "scan",
            Self::Satf => "satf",
            Self::Greedy => "greedy",
        })
    }
}

impl FromStr for ReadOrder {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|order| order.to_string() == text);
        found.ok_or_else(|| format!("{text:?} is not a read order; use scan, satf or greedy"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tracks of 100 places. A seek takes a tenth of a turn and more, and then the platter must come round.
    fn rotating(from: u64, to: u64) -> f64 {
        let seek = 10 + (from / 100).abs_diff(to / 100) / 20;
        (seek + (to % 100 + 200 - (from + seek) % 100) % 100) as f64
    }

    fn total_cost(order: ReadOrder, count: usize, cost: impl Fn(u64, u64) -> f64 + Copy) -> f64 {
        let mut random = fastrand::Rng::with_seed(5);
        let mut total = 0.0;
        for _ in 0..20 {
            let reads: Vec<_> = (0..count)
                .map(|_| random.u64(..100_000))
                .map(|start| Span { start, end: start + 1, ..Span::default() })
                .collect();
            let (mut head, mut path) = (50_000, order.arrange(50_000, &reads, cost));
            for &read in &path {
                total += cost(head, reads[read].start);
                head = reads[read].end;
            }
            path.sort_unstable();
            assert_eq!(path, (0..count).collect::<Vec<_>>(), "{order} visits every read once");
        }
        total
    }

    #[test]
    fn every_order_copes_with_no_read_or_one() {
        for order in ReadOrder::ALL {
            assert_eq!(total_cost(order, 0, rotating), 0.0);
            assert_eq!(total_cost(order, 1, rotating), total_cost(ReadOrder::Scan, 1, rotating));
        }
    }

    #[test]
    fn knowing_the_rotation_beats_sweeping() {
        let [scan, satf, greedy] = ReadOrder::ALL.map(|order| total_cost(order, 100, rotating));
        assert!(greedy < satf && satf < scan / 2.0, "{greedy} {satf} {scan}");
    }

    #[test]
    fn a_sweep_crosses_the_disk_at_most_one_and_a_half_times() {
        assert!(total_cost(ReadOrder::Scan, 50, |from, to| from.abs_diff(to) as f64) < 20.0 * 150_100.0);
    }
}
