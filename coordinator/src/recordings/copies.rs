//! The minimum of replicas, for recordings.
//!
//! A live stream can't be sent again, so the minimum never refuses, ends or removes a recording. It only
//! keeps the end from being acknowledged until repair has made enough copies.

use std::time::{Duration, Instant};

use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::repair::Condition;
use ropewalk_rope::{DiskId, RopeId};

use super::Recordings;
use crate::catalog::recordings::Record;

/// How long an end waits for copies that repair can make.
const COPY_PATIENCE: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl Recordings {
    /// Answers once a recording that has ended has enough copies, or refuses if it can't have them soon.
    pub async fn confirm(&self, rope: RopeId) -> Result<(), Problem> {
        let deadline = Instant::now() + COPY_PATIENCE;
        loop {
            let held = self.whole_copies(rope).await?;
            let cluster = self.nodes.reload().await?;
            let Some(short) = held.iter().find(|disks| !cluster.meets_minimum(disks)) else { return Ok(()) };
            let refusal = match Instant::now() < deadline {
                true => cluster.check_minimum_room(0, short),
                false => cluster.check_minimum(short, 0),
            };
            refusal.map_err(|why| {
                ProblemKind::Unavailable.because(format!(
                    "the recording has ended and is kept as title {rope}, with too few copies so far: {why}. \
                     Repair makes the others when it can, and stopping the recording again tells whether it has"
                ))
            })?;
            self.repair.wake();
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// A warning for as long as a recording has too few copies.
    pub async fn copies_warning(&self, record: &Record) -> Result<Option<String>, Problem> {
        let held = match record.ended {
            Some(_) => self.whole_copies(record.rope).await?,
            None => vec![record.disks.clone()],
        };
        let cluster = self.nodes.view();
        Ok(held.iter().any(|disks| !cluster.meets_minimum(disks)).then(|| {
            let copies = cluster.minimum().copies;
            format!(
                "It has fewer replicas than the cluster's minimum of {copies}. Repair adds more when it can."
            )
        }))
    }

    /// The disks that have each part of an ended recording whole.
    async fn whole_copies(&self, rope: RopeId) -> Result<Vec<Vec<DiskId>>, Problem> {
        let entry = self.catalog.read(move |view| view.rope(rope)).await?;
        let layouts = entry.filter(|entry| !entry.head.recording).into_iter().flat_map(|entry| entry.layouts);
        let whole = |(disk, condition)| (condition == Condition::Whole).then_some(disk);
        Ok(layouts.map(|layout| layout.conditions().filter_map(whole).collect()).collect())
    }
}
