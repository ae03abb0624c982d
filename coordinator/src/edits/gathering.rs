//! Has the short pieces of a scattered rope copied together (Rangan and Vin 1991, 4.2).
//!
//! The version keeps its number and its identity, since it is served as the same bytes. A recording's
//! small strands are gathered in the same way while it grows.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::Problem;
use ropewalk_api::internal::Derivation;
use ropewalk_placement::{DiskModel, seams};
use ropewalk_rope::gather::{self, Bounds, Gathering};
use ropewalk_rope::{RopeTime, TRACKS_MAX, Timeline};
use tokio::task::JoinSet;

use super::Edits;
use super::sources::EditSources;
use crate::catalog::versions::{Command, Scattered};

const TICK: Duration = Duration::from_secs(1);
/// How long a rope must be left alone first. Someone who is editing will soon change it again.
const QUIET: Duration = Duration::from_secs(3);
/// How often a recording is looked at, and a rope whose gathering failed.
const PAUSE: Duration = Duration::from_secs(20);
const WATCHED_MAX: usize = 1024;
const RUNNING_MAX: usize = 4;

const fn seconds(count: i64) -> RopeTime {
    RopeTime(count * RopeTime::SECOND.0)
}

/// The most playing time in one new strand.
const COPY_MAX: RopeTime = seconds(3600);
/// For a recording: pieces under the first length are gathered once they add up to the second. No frame
/// is copied more than twice, and once more when the recording ends.
const TIERS: [(RopeTime, RopeTime); 2] = [(seconds(30), seconds(60)), (seconds(600), seconds(1800))];

pub async fn run(edits: &Arc<Edits>) {
    let (mut watched, mut busy, mut running) = (HashMap::new(), HashSet::new(), JoinSet::new());
    loop {
        tokio::time::sleep(TICK).await;
        while let Some(ended) = running.try_join_next() {
            // After a panic the rope stays busy, and so is left alone.
            let Ok((rope, pause)) = ended else { continue };
            busy.remove(&rope);
            watched.entry(rope).and_modify(|(_, due): &mut (u64, Instant)| *due = Instant::now() + pause);
        }
        let Ok(listed) = edits.catalog.read_local(|view| view.scattered(WATCHED_MAX)).await else {
            continue;
        };
        let (now, before) = (Instant::now(), std::mem::take(&mut watched));
        for seen in listed {
            let known =
                before.get(&seen.rope).filter(|&&(changes, _)| seen.recorded || changes == seen.changes);
            let due = known.map_or(now + QUIET, |&(_, due)| due);
            watched.insert(seen.rope, (seen.changes, due));
            if due <= now && running.len() < RUNNING_MAX && busy.insert(seen.rope) {
                let edits = edits.clone();
                running.spawn(async move {
                    let pause = tend(&edits, seen).await.unwrap_or_else(|problem| {
                        tracing::warn!(rope = %seen.rope, %problem, "could not gather a title; trying again");
                        PAUSE
                    });
                    (seen.rope, pause)
                });
            }
        }
    }
}

/// Gathers what is worth it, or else takes the rope off the list. Says how long to leave it.
async fn tend(edits: &Edits, seen: Scattered) -> Result<Duration, Problem> {
    let rope = seen.rope;
    let Some(mut entry) = edits.catalog.read_local(move |view| view.stored_rope(rope)).await? else {
        return Ok(QUIET);
    };
    let mut sources = EditSources::new(edits);
    let timeline = sources.add(&mut entry.playable);
    let strands = sources.strands();
    let plan = |short| gather::plan(&timeline, &strands, Bounds { short, copy_max: COPY_MAX });
    let is_ripe =
        |least, it: &Gathering| it.intervals.iter().map(|it| it.duration).sum::<RopeTime>() >= least;
    let mut gatherings = match (entry.head.recording, seen.recorded) {
        (true, _) => {
            let ripe =
                |(short, least)| Vec::from_iter(plan(short).into_iter().filter(|it| is_ripe(least, it)));
            TIERS.into_iter().map(ripe).find(|ripe| !ripe.is_empty()).unwrap_or_default()
        }
        (false, true) => plan(TIERS[1].0),
        (false, false) => too_short(edits, &sources, &timeline)?.map(plan).unwrap_or_default(),
    };
    gatherings.truncate(TRACKS_MAX);
    if !gatherings.is_empty() {
        match copy(edits, &sources, seen, gatherings).await {
            // Trying again would not help, and the rope plays as it is.
            Err(problem) if problem.status == 422 => {
                tracing::warn!(%rope, %problem, "left a title ungathered")
            }
            done => return done.map(|()| Duration::ZERO),
        }
    }
    if entry.head.recording {
        return Ok(PAUSE);
    }
    edits.catalog.write(Command::Settle { seen }.into(), None).await.map(|()| QUIET)
}

/// If the rope's seams make it too dear on the slowest of its disks, the length of piece that would not.
fn too_short(edits: &Edits, sources: &EditSources, timeline: &Timeline) -> Result<Option<RopeTime>, Problem> {
    let (cluster, mut tracks, mut disks) = (edits.nodes.view(), Vec::new(), HashSet::new());
    for track in timeline.tracks.iter().filter(|it| it.medium.is_continuous() && it.rendition_of.is_none()) {
        let size_bytes = sources.size_bytes(track.intervals())?;
        tracks.push((track, size_bytes as f64 / track.duration().max(RopeTime::SECOND).seconds()));
    }
    for id in timeline.strands() {
        disks.extend(sources.readable_disks(id)?);
    }
    let reports = disks.into_iter().filter_map(|disk| cluster.disk_report(disk));
    let models = reports.map(|it| DiskModel::reported(it.transfer_bytes_per_s as f64, it.positioning_s));
    let rates: Vec<_> = tracks.iter().map(|&(_, rate)| rate).collect();
    let dear = models.filter(|model| seams::dearness(model, &tracks) > seams::DEARNESS_MAX);
    Ok(dear.filter_map(|model| RopeTime::from_seconds(seams::piece_s_min(&model, &rates))).max())
}

async fn copy(
    edits: &Edits,
    sources: &EditSources<'_>,
    seen: Scattered,
    gatherings: Vec<Gathering>,
) -> Result<(), Problem> {
    let read: Vec<_> = gatherings.iter().flat_map(|gathering| &gathering.intervals).copied().collect();
    let (mut stored, derived) =
        sources.unless_stale(sources.derive(Derivation::Gather(gatherings.clone()), &read).await).await?;
    let (rope, swaps) = (seen.rope, gatherings.into_iter().zip(derived.intervals).collect());
    stored.commit_as(|bundle| Command::Gather { rope, swaps, bundle }.into(), None).await?;
    let size_bytes = derived.strands.iter().map(|strand| strand.sections.file_bytes()).sum();
    tracing::info!(%rope, pieces = read.len(), size_bytes, "gathered short pieces");
    edits.gathered_bytes.inc_by(size_bytes);
    edits.repair.wake();
    Ok(())
}
