//! Carries out what the repair planner decides, at the rate that the disks have to spare.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use ropewalk_placement::repair::{Condition, Job, Layout, Planner, Policy, Shelf, Step};
use ropewalk_rope::{DiskId, UploadId};

use super::{Cluster, REPLICAS, id, number};

/// Nothing moves for balance, so only titles that lack a replica have steps.
const POLICY: Policy = Policy { replicas: REPLICAS, rebalance: false };

#[derive(Debug)]
struct Transfer {
    job: Job,
    source: DiskId,
    left_bytes: f64,
}

/// A leader's repair work. A title is one bundle, with the title's number as its id.
#[derive(Debug, Default)]
pub(super) struct Repair {
    /// The titles that lack a replica.
    pub needy: BTreeSet<usize>,
    pub copied_bytes: u64,
    planner: Planner,
    transfers: Vec<Transfer>,
}

struct Needy(BTreeMap<Layout, Vec<(UploadId, u64)>>);

impl Shelf for Needy {
    type Error = Infallible;

    fn bundles(
        &self,
        layout: &Layout,
        after: Option<UploadId>,
        limit: usize,
    ) -> Result<Vec<(UploadId, u64)>, Infallible> {
        Ok(self.0[layout].iter().filter(|bundle| Some(bundle.0) > after).take(limit).copied().collect())
    }
}

fn title_of(job: &Job) -> usize {
    u128::from_be_bytes(job.bundle.to_bytes()) as usize
}

impl Repair {
    /// Starts what the planner wants, and lets the copies run for `span_s`.
    pub fn run(&mut self, cluster: &mut Cluster, now_s: f64, span_s: f64) {
        self.start(cluster, now_s);
        let mut sharing = vec![0.0; cluster.viewers.len()];
        let ends = |transfer: &Transfer| [transfer.source, transfer.job.step.disk()].map(number);
        self.transfers.iter().flat_map(ends).for_each(|disk| sharing[disk] += 1.0);
        for transfer in &mut self.transfers {
            let rates = ends(transfer)
                .map(|disk| cluster.disks.copy_bytes_per_s(cluster.viewers[disk]) / sharing[disk]);
            transfer.left_bytes -= rates[0].min(rates[1]) * span_s;
        }
        for Transfer { job, .. } in self.transfers.extract_if(.., |transfer| transfer.left_bytes <= 0.0) {
            let title = &mut cluster.titles[title_of(&job)];
            title.layout.replicas.insert(job.step.disk(), Condition::Whole);
            title.holders = title.layout.readable(&cluster.map, Condition::Whole);
            if title.holders.len() >= REPLICAS + usize::from(title.layout.extra) {
                self.needy.remove(&title_of(&job));
            }
            self.copied_bytes += job.size_bytes;
            self.planner.finish(now_s, &job, true);
        }
    }

    /// Whether any copy is under way.
    pub fn is_busy(&self) -> bool {
        !self.transfers.is_empty()
    }

    fn start(&mut self, cluster: &mut Cluster, now_s: f64) {
        let mut needy = Needy(BTreeMap::new());
        for &title in &self.needy {
            needy
                .0
                .entry(cluster.titles[title].layout.clone())
                .or_default()
                .push((id(title), cluster.title_bytes()));
        }
        let layouts: Vec<_> = needy.0.keys().cloned().collect();
        let Ok(jobs) = self.planner.plan(now_s, cluster.map.clone(), POLICY, &layouts, &needy);
        for job in jobs {
            let Step::Copy(target) = job.step else { unreachable!("no title here has a replica too many") };
            let title = &mut cluster.titles[title_of(&job)];
            title.layout.replicas.insert(target, Condition::Copying);
            let source = title.holders.iter().copied().min_by_key(|&disk| cluster.viewers[number(disk)]);
            let source = source.expect("the planner copies only what has a whole replica");
            cluster.count_bytes(target, 1);
            self.transfers.push(Transfer { source, left_bytes: job.size_bytes as f64, job });
        }
    }
}
