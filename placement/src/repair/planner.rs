//! Which steps run when: the most endangered first, and only a few at a time.

use std::collections::{BTreeMap, BTreeSet};

use ropewalk_rope::{DiskId, UploadId};

use super::arrangement::{Arrangement, Change, Goal};
use super::{Layout, Policy, Step};
use crate::replicas::Map;

/// How many steps run at once: this many, or one for every few disks of a large cluster.
const JOBS_MIN: usize = 32;
const DISKS_PER_JOB: usize = 4;
/// More would only make one disk seek between them.
const COPIES_PER_DISK_MAX: usize = 2;
/// The disk that makes a slot waits for the slowest of several others, and would stand idle half the time.
const SLOTS_PER_DISK_MAX: usize = 5;
/// How many of a layout's bundles one round looks at. The next goes on from there.
const PAGE_BUNDLES: usize = 32;
/// How many layouts one round looks into, of those in need and of the others.
const LAYOUTS_PER_ROUND: usize = 64;
/// How long a disk is passed over for a bundle after a step failed there. It doubles each time.
const SHUN_S_MIN: f64 = 2.0;
const SHUN_S_MAX: f64 = 900.0;
const SHUNNED_MAX: usize = 100_000;

/// The catalog's bundles, by layout.
pub trait Shelf {
    /// Why the catalog can't be read.
    type Error;

    /// The first `limit` bundles with `layout` whose ids come after `after`, in order, with their sizes.
    fn bundles(
        &self,
        layout: &Layout,
        after: Option<UploadId>,
        limit: usize,
    ) -> Result<Vec<(UploadId, u64)>, Self::Error>;
}

/// A step to carry out, unless the bundle's layout has changed meanwhile.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Job {
    /// The bundle.
    pub bundle: UploadId,
    /// Its size.
    pub size_bytes: u64,
    /// The layout that the step follows from.
    pub layout: Layout,
    /// What to do.
    pub step: Step,
}

/// The same as a [`Shelf`], for bundles that may be striped.
pub trait Arrangements {
    /// Why the catalog can't be read.
    type Error;

    /// As [`Shelf::bundles`].
    fn bundles(
        &self,
        of: &Arrangement,
        after: Option<UploadId>,
        limit: usize,
    ) -> Result<Vec<(UploadId, u64)>, Self::Error>;
}

struct Unstriped<'a, S>(&'a S);

impl<S: Shelf> Arrangements for Unstriped<'_, S> {
    type Error = S::Error;

    fn bundles(
        &self,
        of: &Arrangement,
        after: Option<UploadId>,
        limit: usize,
    ) -> Result<Vec<(UploadId, u64)>, S::Error> {
        self.0.bundles(&of.whole, after, limit)
    }
}

/// The same as a [`Job`], for a bundle that may be striped.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Task {
    /// The bundle.
    pub bundle: UploadId,
    /// The size of a whole copy.
    pub size_bytes: u64,
    /// What the change follows from.
    pub layout: Arrangement,
    /// What to do.
    pub change: Change,
}

/// What one leader has under way. Nothing is lost with it.
#[derive(Debug, Default)]
pub struct Planner {
    running: BTreeMap<UploadId, Task>,
    /// Until when, and for how long.
    shunned: BTreeMap<(UploadId, DiskId), (f64, f64)>,
    cursors: BTreeMap<Arrangement, UploadId>,
    round: usize,
}

impl Planner {
    /// The jobs to start now. Each must be [finished](Self::finish).
    ///
    /// The cost grows with the number of layouts, and not with the number of bundles.
    pub fn plan<S: Shelf>(
        &mut self,
        now_s: f64,
        map: Map,
        policy: Policy,
        layouts: &[Layout],
        shelf: &S,
    ) -> Result<Vec<Job>, S::Error> {
        let layouts: Vec<_> = layouts.iter().cloned().map(Arrangement::from).collect();
        let tasks =
            self.plan_tasks(now_s, map, Goal { policy, parity: None }, &layouts, &Unstriped(shelf))?;
        let job = |Task { bundle, size_bytes, layout, change }| match change {
            Change::Replica(step) => Some(Job { bundle, size_bytes, layout: layout.whole, step }),
            _ => None,
        };
        Ok(tasks.into_iter().filter_map(job).collect())
    }

    /// The same, for bundles that may be striped. Each must be [finished](Self::finish_task).
    #[doc(hidden)]
    pub fn plan_tasks<S: Arrangements>(
        &mut self,
        now_s: f64,
        mut map: Map,
        goal: Goal,
        layouts: &[Arrangement],
        shelf: &S,
    ) -> Result<Vec<Task>, S::Error> {
        self.round += 1;
        let jobs_max = JOBS_MIN.max(map.disks.len() / DISKS_PER_JOB);
        self.shunned.retain(|_, &mut (until_s, _)| now_s < until_s + SHUN_S_MAX);
        let present: BTreeSet<_> = layouts.iter().collect();
        self.cursors.retain(|layout, _| present.contains(layout));
        // The catalog counts a copy's size from its start, and the disk's room shrinks only as it goes on.
        self.running.values().for_each(|job| book(&mut map, job, false));

        let (mut settled, mut needy): (Vec<_>, Vec<_>) =
            layouts.iter().partition(|layout| layout.is_settled(&map, goal));
        for layouts in [&mut settled, &mut needy] {
            let start = self.round.wrapping_mul(LAYOUTS_PER_ROUND + 1) % layouts.len().max(1);
            layouts.rotate_left(start);
        }
        needy.sort_by_cached_key(|layout| {
            let (copies, wanted) = layout.copy_counts(&map, goal);
            (copies, copies >= wanted, layout.whole.kept(&map).len())
        });
        settled.truncate(LAYOUTS_PER_ROUND);

        let (mut jobs, mut looked) = (BTreeMap::new(), 0);
        for layout in needy.into_iter().chain(settled) {
            if self.running.len() + jobs.len() >= jobs_max || looked >= 2 * LAYOUTS_PER_ROUND {
                break;
            }
            // What helps no bundle of one byte helps none.
            if layout.next_changes(&map, goal, ([0; 16].into(), 1), &[]).is_empty() {
                continue;
            }
            looked += 1;
            let page = shelf.bundles(layout, self.cursors.remove(layout), PAGE_BUNDLES)?;
            if let Some(last) = page.get(PAGE_BUNDLES - 1) {
                self.cursors.insert(layout.clone(), last.0);
            }
            // After the last page comes the first, so that a round that could start a job does.
            let page = if page.is_empty() { shelf.bundles(layout, None, PAGE_BUNDLES)? } else { page };
            for (bundle, size_bytes) in page {
                if self.running.len() + jobs.len() >= jobs_max || self.running.contains_key(&bundle) {
                    continue;
                }
                let steps =
                    layout.next_changes(&map, goal, (bundle, size_bytes), &self.shunned_for(now_s, bundle));
                let has_slot = |change: &Change| {
                    let alike = self
                        .running
                        .values()
                        .chain(jobs.values())
                        .filter(|job| job.change.target() == change.target());
                    let is_slot = matches!(change, Change::MakeSlot(..));
                    change.target().is_none()
                        || alike.count() < if is_slot { SLOTS_PER_DISK_MAX } else { COPIES_PER_DISK_MAX }
                };
                if let Some(change) = steps.into_iter().find(has_slot) {
                    let job = Task { bundle, size_bytes, layout: layout.clone(), change };
                    book(&mut map, &job, true);
                    jobs.insert(bundle, job);
                }
            }
        }
        self.running.extend(jobs.clone());
        Ok(jobs.into_values().collect())
    }

    /// Frees a job's place. After a failed copy, the bundle tries other disks for a while.
    pub fn finish(&mut self, now_s: f64, job: &Job, succeeded: bool) {
        self.finish_task(now_s, job.bundle, Change::Replica(job.step), succeeded);
    }

    /// The same for a task.
    #[doc(hidden)]
    pub fn finish_task(&mut self, now_s: f64, bundle: UploadId, change: Change, succeeded: bool) {
        self.running.remove(&bundle);
        let Some(disk) = change.target() else { return };
        let earlier = self.shunned.remove(&(bundle, disk));
        if !succeeded {
            if self.shunned.len() >= SHUNNED_MAX {
                self.shunned.pop_first();
            }
            let length_s = earlier.map_or(SHUN_S_MIN, |(_, length_s)| (2.0 * length_s).min(SHUN_S_MAX));
            self.shunned.insert((bundle, disk), (now_s + length_s, length_s));
        }
    }

    fn shunned_for(&self, now_s: f64, bundle: UploadId) -> Vec<DiskId> {
        let all = self.shunned.range((bundle, [0; 16].into())..=(bundle, [255; 16].into()));
        all.filter(|(_, (until_s, _))| now_s < *until_s).map(|(key, _)| key.1).collect()
    }
}

/// Makes `map` show what `job` will do. The catalog does not count a `fresh` job yet.
fn book(map: &mut Map, job: &Task, fresh: bool) {
    let (id, size_bytes, named) = match (job.change, &job.layout.stripes) {
        (Change::Replica(step), _) => (step.disk(), job.size_bytes, &job.layout.whole.replicas),
        (Change::MakeSlot(slot, id) | Change::DropSlot(slot, id), Some(stripes)) => {
            (id, job.size_bytes / stripes.code.data() as u64, &stripes.slots[slot])
        }
        _ => return,
    };
    let Some(disk) = map.disks.get_mut(&id) else { return };
    if job.change.target().is_some() {
        disk.writes += 1;
        disk.room_bytes = disk.room_bytes.saturating_sub(size_bytes);
        disk.stored_bytes += if fresh && !named.contains_key(&id) { size_bytes } else { 0 };
    } else if fresh {
        disk.stored_bytes = disk.stored_bytes.saturating_sub(size_bytes);
        disk.room_bytes += size_bytes;
    }
}
