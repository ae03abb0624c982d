//! The leader's watch over recordings: it ends those that their nodes have lost, and forgets old ones.
//!
//! A channel's is first left for its reconnect time, in which its encoder may continue it on any node.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use jiff::{SignedDuration, Timestamp};
use ropewalk_api::Problem;
use ropewalk_api::recordings::RecordingCommand;
use ropewalk_rope::{NodeId, RopeId};

use super::Recordings;
use super::relocation::replace_failed_disks;
use super::waits::Waits;
use super::{STATUS_PATIENCE, ask, control};
use crate::catalog::WAITING;
use crate::catalog::recordings::{Command, Record};

pub(super) const RESTARTED: &str = "its node crashed, or was restarted";
pub const LOST: &str = "its node was lost";
const INTERVAL: Duration = Duration::from_millis(500);
/// A node that is silent for this long is taken for lost. It outlasts an election and a slow restart of a link.
const SILENCE_MAX: Duration = Duration::from_secs(15);
const KEPT: SignedDuration = SignedDuration::from_hours(30 * 24);
const PRUNING_INTERVAL: Duration = Duration::from_secs(3600);
const PAGE_ITEMS: usize = 256;

#[derive(Default)]
struct Watch {
    silent_since: HashMap<NodeId, Instant>,
    /// For a channel's recording, by the number of its handovers.
    lost_since: HashMap<(RopeId, usize), Instant>,
    waits: Waits,
}

pub async fn watch(recordings: Arc<Recordings>) {
    let (mut watch, mut pruned_at) = (Watch::default(), None::<Instant>);
    loop {
        if recordings.catalog.is_leader() {
            if let Err(problem) = round(&recordings, &mut watch).await {
                tracing::debug!(%problem, "could not look after the recordings");
            }
            if pruned_at.is_none_or(|at| at.elapsed() > PRUNING_INTERVAL) && prune(&recordings).await.is_ok()
            {
                pruned_at = Some(Instant::now());
            }
        } else {
            watch = Watch::default();
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn round(recordings: &Recordings, watch: &mut Watch) -> Result<(), Problem> {
    let Watch { silent_since, lost_since, waits } = watch;
    // An old view does no harm: ending one that has ended changes nothing.
    let records = recordings.catalog.read_local(|view| view.recordings_under_way()).await?;
    let nodes: BTreeSet<_> = records.iter().map(|record| record.node).collect();
    let answers = join_all(nodes.into_iter().map(|node| async move { (node, ask(recordings, node).await) }));
    let answers: HashMap<_, _> = answers.await.into_iter().collect();
    silent_since.retain(|node, _| answers.get(node).is_some_and(Option::is_none));
    waits.keep_only(&records);
    let (lost_before, now) = (std::mem::take(lost_since), Instant::now());
    let state = |record: &Record| {
        answers[&record.node]
            .iter()
            .flatten()
            .find(|status| status.rope == record.rope)
            .map(|status| status.state)
    };
    for record in records.iter().filter(|record| record.channel.is_some() && state(record).is_none()) {
        let key = (record.rope, record.handovers.len());
        lost_since.insert(key, lost_before.get(&key).copied().unwrap_or(now));
    }
    let due: Vec<_> = records.iter().filter_map(|record| waits.next(record, state(record), now)).collect();
    if !due.is_empty() && WAITING.is_active(&recordings.catalog).await? {
        try_join_all(due.into_iter().map(|wait| recordings.catalog.write(wait.into(), None))).await?;
    }
    for record in records {
        let (rope, patience) = (record.rope, Duration::from_secs(record.terms.reconnect_timeout_s.into()));
        let reason = match &answers[&record.node] {
            None if silent_since.entry(record.node).or_insert_with(Instant::now).elapsed() < SILENCE_MAX => {
                continue;
            }
            None => LOST,
            Some(statuses) if statuses.iter().all(|status| status.rope != rope) => RESTARTED,
            Some(_) => {
                // One that is idle sends no report, and so would not learn of this.
                if recordings.catalog.read_local(move |view| view.stored_head(rope)).await?.is_none() {
                    let _ = tokio::time::timeout(
                        STATUS_PATIENCE,
                        control(recordings, &record, RecordingCommand::Stop {}),
                    )
                    .await;
                } else if let Ok(Err(problem)) =
                    tokio::time::timeout(STATUS_PATIENCE, replace_failed_disks(recordings, &record)).await
                {
                    tracing::debug!(%rope, %problem, "could not give a recording another disk");
                }
                continue;
            }
        };
        if lost_since.get(&(rope, record.handovers.len())).is_some_and(|since| since.elapsed() < patience) {
            continue;
        }
        // It may have ended properly, or have been handed over, since the records were read.
        if recordings
            .catalog
            .read(move |view| view.recording(rope))
            .await?
            .is_some_and(|it| it.ended.is_none() && it.handovers == record.handovers)
        {
            tracing::warn!(%rope, reason, "a recording was interrupted");
            recordings.catalog.write(Command::interrupt(&record, reason).into(), None).await?;
            recordings.repair.wake();
        }
    }
    Ok(())
}

async fn prune(recordings: &Recordings) -> Result<(), Problem> {
    let (now, mut before) = (Timestamp::now(), None);
    loop {
        let page =
            recordings.catalog.read_local(move |view| view.newest_recordings(before, PAGE_ITEMS)).await?;
        let Some(last) = page.last() else { return Ok(()) };
        before = Some(last.sequence);
        let old = page
            .iter()
            .filter(|it| it.ended.as_ref().is_some_and(|ended| now.duration_since(ended.at) > KEPT));
        let ropes: Vec<_> = old.map(|record| record.rope).collect();
        if !ropes.is_empty() {
            recordings.catalog.write(Command::Forget { ropes }.into(), None).await?;
        }
    }
}
