//! What the leader does in the background. All its progress is in the catalog, so the next goes on.

mod collector;
mod extra;
mod inspection;
mod metrics;
mod slots;
mod steps;
mod strays;
mod striping;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::Registry;
use ropewalk_api::Problem;
use ropewalk_placement::repair::{Planner, Task};
use ropewalk_rope::{DiskId, StrandId};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::admission::Admission;
use crate::catalog::{Catalog, Command};
use crate::nodes::Nodes;

const TICK: Duration = Duration::from_millis(500);
/// The least time between two rounds, however quickly jobs end.
const ROUND_GAP: Duration = Duration::from_millis(20);
/// How long a disk may be out of service before a call to it is given up.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

/// Keeps every strand on as many disks as it should be, and nothing else on them.
pub struct Repair {
    catalog: Catalog,
    nodes: Arc<Nodes>,
    admission: Arc<Admission>,
    alarm: watch::Sender<()>,
    metrics: metrics::Metrics,
}

impl Repair {
    pub fn new(catalog: Catalog, nodes: Arc<Nodes>, admission: Arc<Admission>, registry: &Registry) -> Self {
        Self {
            catalog,
            nodes,
            admission,
            alarm: watch::Sender::new(()),
            metrics: metrics::Metrics::new(registry),
        }
    }

    /// Has the work looked at now, if this member leads.
    pub fn wake(&self) {
        self.alarm.send_replace(());
    }
}

/// Leads whenever this member does, and runs `also` for as long. All of it stops when the lead is lost.
pub async fn run<Also: Future<Output = ()>>(repair: Arc<Repair>, also: impl Fn() -> Also) {
    let until_leading = async |wanted| {
        while repair.catalog.is_leader() != wanted {
            sleep(Duration::from_millis(50)).await;
        }
    };
    loop {
        until_leading(true).await;
        // Once this answers, the local copy holds all that earlier leaders wrote.
        if repair.catalog.read(|_| Ok(())).await.is_err() {
            sleep(TICK).await;
            continue;
        }
        tokio::select! {
            () = lead(&repair) => {}
            () = extra::follow_demand(&repair) => {}
            () = striping::begin_when_due(&repair) => {}
            () = also() => {}
            () = until_leading(false) => {}
        }
    }
}

async fn lead(repair: &Arc<Repair>) {
    let (planner, began) = (Arc::new(Mutex::new(Planner::default())), Instant::now());
    let (mut jobs, mut tenders, mut alarm) = (JoinSet::new(), HashMap::new(), repair.alarm.subscribe());
    loop {
        // Tasks for each disk, so that one that hangs holds up no other.
        let cluster = repair.nodes.view();
        tenders.retain(|&disk, _| cluster.is_readable(disk));
        for (disk, _) in cluster.disks().filter(|(_, disk)| disk.is_readable()) {
            tenders.entry(disk).or_insert_with(|| {
                let sweeping = tokio::spawn(collector::keep_clean(repair.clone(), disk));
                [sweeping, tokio::spawn(inspection::keep_sound(repair.clone(), disk))]
                    .map(AbortOnDropHandle::new)
            });
        }
        match plan(repair, &planner, began).await {
            Ok(planned) => planned.into_iter().for_each(|job| {
                let repair = repair.clone();
                jobs.spawn(async move {
                    let succeeded = steps::carry_out(&repair, &job).await;
                    (job, succeeded)
                });
            }),
            Err(problem) => tracing::warn!(%problem, "could not plan repairs"),
        }
        sleep(ROUND_GAP).await;
        let mut ended = tokio::select! {
            Some(ended) = jobs.join_next() => Some(ended),
            _ = alarm.changed() => None,
            () = sleep(TICK) => None,
        };
        while let Some(result) = ended.take().or_else(|| jobs.try_join_next()) {
            // Only a panic loses a job. Starting afresh frees its place.
            let Ok((job, succeeded)) = result else { return };
            planner.lock().finish_task(began.elapsed().as_secs_f64(), job.bundle, job.change, succeeded);
        }
    }
}

async fn plan(repair: &Repair, planner: &Arc<Mutex<Planner>>, began: Instant) -> Result<Vec<Task>, Problem> {
    let cluster = repair.nodes.view();
    for (disk, _) in cluster.disks() {
        if let Some(report) = cluster.disk_report(disk) {
            report_damage(repair, disk, report.damaged.clone()).await?;
        }
    }
    let (cluster, planner) = (repair.nodes.reload().await?, planner.clone());
    let planned = repair.catalog.read_local(move |view| {
        let layouts: Vec<_> = cluster.roster.tallies.iter().map(|tally| tally.layout.clone()).collect();
        planner.lock().plan_tasks(
            began.elapsed().as_secs_f64(),
            cluster.map.clone(),
            cluster.goal(),
            &layouts,
            view,
        )
    });
    planned.await
}

/// Records those of `strands` that the catalog still takes to be whole on `disk`.
async fn report_damage(repair: &Repair, disk: DiskId, strands: Vec<StrandId>) -> Result<(), Problem> {
    if strands.is_empty() {
        return Ok(());
    }
    let news = repair.catalog.read_local(move |view| {
        let mut news = Vec::new();
        for strand in strands {
            let bundle = view.bundle_of(strand)?;
            if bundle.is_some_and(|mut bundle| bundle.mark_damaged(disk, strand)) {
                news.push(strand);
            }
        }
        Ok(news)
    });
    let strands = news.await?;
    if let Some(first) = strands.first() {
        tracing::warn!(%disk, %first, count = strands.len(), "strands are damaged or missing");
        repair.metrics.damaged.inc_by(strands.len() as u64);
        repair.catalog.write(Command::ReportDamage { disk, strands }, None).await?;
        repair.wake();
    }
    Ok(())
}
