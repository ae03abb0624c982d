//! The loss of a node: where its viewers go, who stalls, and how long repair takes.

use std::collections::BTreeMap;

use ropewalk_placement::repair::Condition;
use ropewalk_placement::replicas::Presence;

use super::repair::Repair;
use super::{Cluster, number};

/// How often repair looks for work.
const ROUND_S: f64 = 20.0;

/// What followed the loss of a node.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Loss {
    /// Viewers who moved to another replica.
    pub moved: usize,
    /// The disks that they moved to.
    pub heirs: usize,
    /// How many of those then had more viewers than they admit.
    pub overbooked: usize,
    /// By how many viewers, together.
    pub surplus: usize,
    /// How many of the heirs, the fullest first, were run in the scheduler.
    pub replayed: usize,
    /// How many of the viewers that those had before stalled.
    pub own_stalled: usize,
    /// How many of the viewers that they inherited did.
    pub moved_stalled: usize,
    /// What repair copied.
    pub copied_bytes: u64,
    /// How long that took from the end of the grace, with the load staying as it was.
    pub repair_s: f64,
    /// Titles that repair left short of a replica.
    pub unrepaired: usize,
}

impl Cluster<'_> {
    /// Loses the node with the most viewers for good. The fullest of its heirs are run in the
    /// scheduler, until `calm` of them in a row have had no stall.
    pub fn lose_node(mut self, calm: usize) -> Loss {
        let mut by_node = BTreeMap::<_, usize>::new();
        for (&disk, place) in &self.map.disks {
            *by_node.entry(place.location.node).or_default() += self.viewers[number(disk)];
        }
        let lost = by_node.into_iter().max_by_key(|node| node.1).map(|node| node.0);
        for disk in self.map.disks.values_mut().filter(|disk| Some(disk.location.node) == lost) {
            disk.presence = Presence::Lost;
        }
        let (mut inherited, mut repair) = (BTreeMap::<usize, usize>::new(), Repair::default());
        for (index, title) in self.titles.iter_mut().enumerate() {
            // Copies that were under way start again.
            title.layout.replicas.retain(|_, condition| *condition == Condition::Whole);
            let left = title.layout.readable(&self.map, Condition::Whole);
            for (_, &viewers) in title.viewers.iter().filter(|(disk, _)| !left.contains(disk)) {
                // Each session picks one of the other replicas by a hash.
                let heirs = (0..viewers).filter_map(|_| self.random.choice(&left));
                heirs.for_each(|&heir| *inherited.entry(number(heir)).or_default() += 1);
            }
            if left.len() < title.holders.len() {
                repair.needy.insert(index);
            }
            title.holders = left;
        }

        let mut heirs: Vec<_> = inherited.iter().map(|(&disk, &more)| (self.viewers[disk], more)).collect();
        heirs.sort_by_key(|&(own, more)| std::cmp::Reverse((own + more, more)));
        let surpluses = heirs.iter().map(|(own, more)| (own + more).saturating_sub(self.disks.viewers_max()));
        let mut loss = Loss {
            moved: inherited.values().sum(),
            heirs: heirs.len(),
            overbooked: surpluses.clone().filter(|&surplus| surplus > 0).count(),
            surplus: surpluses.sum(),
            ..Loss::default()
        };
        let mut calm_left = calm;
        for &(own, more) in &heirs {
            if calm_left == 0 {
                break;
            }
            let stalls = self.disks.stalls(own, more, self.random.u64(..));
            calm_left = if stalls == (0, 0) { calm_left - 1 } else { calm };
            loss.replayed += 1;
            (loss.own_stalled, loss.moved_stalled) =
                (loss.own_stalled + stalls.0, loss.moved_stalled + stalls.1);
        }

        inherited.into_iter().for_each(|(disk, more)| self.viewers[disk] += more);
        self.note_headroom();
        loop {
            let lacking = repair.needy.len();
            repair.run(&mut self, loss.repair_s, ROUND_S);
            if !repair.is_busy() && repair.needy.len() == lacking {
                break Loss { copied_bytes: repair.copied_bytes, unrepaired: lacking, ..loss };
            }
            loss.repair_s += ROUND_S;
        }
    }
}
