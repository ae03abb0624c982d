//! Gives bundles that are old enough their stripes. The planner then makes the slots and drops the replicas.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use ropewalk_api::internal::stripes::{PlanShards, Sources};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::repair::arrangement::Arrangement;
use ropewalk_placement::repair::{Arrangements, stripes};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::{Code, UNIT_BYTES, is_worth_striping};
use ropewalk_rope::{DiskId, UploadId};

use super::{DISK_PATIENCE, Repair, TICK, slots};
use crate::catalog::records::Bundle;
use crate::catalog::stripes::Change;
use crate::catalog::{Rejection, View};
use crate::consensus::StoreError;
use crate::nodes::ClusterView;
use crate::status::risk;

/// How many bundles one round looks at. The next goes on from there.
const PAGE_BUNDLES: usize = 64;
const PAGES_PER_ROUND: usize = 8;
/// How many are begun in one round, and how many for each disk may be unfinished. Each takes the space of both
/// its replicas and its stripes.
const BEGUN_PER_ROUND: usize = 16;
const UNFINISHED_PER_DISK: usize = 2;

/// How many of one layout are begun in one round, so that the next can choose by the room that is then left.
const BEGUN_PER_LAYOUT: usize = 4;

/// Where the search has got to in each layout that it has looked at. `None` is the end.
type Cursor = BTreeMap<Arrangement, Option<UploadId>>;

pub async fn begin_when_due(repair: &Repair) {
    let mut cursor = Cursor::new();
    loop {
        tokio::time::sleep(TICK).await;
        if let Err(problem) = round(repair, &mut cursor).await {
            tracing::warn!(%problem, "could not look for titles to stripe");
        }
    }
}

async fn round(repair: &Repair, cursor: &mut Cursor) -> Result<(), Problem> {
    let (cluster, from) = (repair.nodes.view(), std::mem::take(cursor));
    let Some(code) = cluster.roster.parity.0 else { return Ok(()) };
    let (due, next) = repair.catalog.read_local(move |view| search(view, &cluster, from)).await?;
    *cursor = next;
    for (bundle, strands) in due {
        match begin(repair, &bundle, &strands, code).await {
            Ok(()) => repair.wake(),
            Err(problem)
                if [Rejection::Outdated, Rejection::RemovalPending].map(Problem::from).contains(&problem) => {
            }
            Err(problem) => {
                tracing::warn!(bundle = %bundle.id, %problem, "could not begin to stripe a title")
            }
        }
    }
    Ok(())
}

type Due = Vec<(Bundle, Vec<StrandInfo>)>;

/// The next bundles that are due, as far as there is room for them.
fn search(view: &View<'_>, cluster: &ClusterView, mut cursor: Cursor) -> Result<(Due, Cursor), StoreError> {
    let (map, goal, layouts) =
        (&cluster.map, cluster.goal(), cluster.roster.tallies.iter().map(|it| &it.layout));
    let mut room = UNFINISHED_PER_DISK * map.disks.len();
    // Those that wait for a disk keep nobody else waiting.
    let is_unfinished = |it: &&Arrangement| {
        it.stripes
            .as_ref()
            .is_some_and(|own| !own.is_complete && own.disks().all(|disk| cluster.is_readable(disk)))
    };
    for layout in layouts.clone().filter(is_unfinished) {
        room -= view.bundles(layout, None, room)?.len();
    }
    let waiting =
        layouts.filter(|it| it.stripes.is_none() && it.is_available(map) && it.is_settled(map, goal));
    let mut waiting: BTreeSet<_> = waiting.collect();
    cursor.retain(|layout, _| waiting.contains(layout));
    if waiting.iter().all(|&layout| cursor.get(layout) == Some(&None)) {
        cursor.clear();
    }
    waiting.retain(|&layout| cursor.get(layout) != Some(&None));
    // Every disk gains shards, and only those with the replicas gain room. In any other order, one could fill up.
    let mut waiting = Vec::from_iter(waiting);
    waiting.sort_by_cached_key(|it| {
        it.whole.replicas.keys().map(|disk| map.disks.get(disk).map(|it| it.room_bytes)).min()
    });
    let mut due = Vec::new();
    for layout in waiting.into_iter().take(PAGES_PER_ROUND) {
        let mut after = cursor.get(layout).copied().flatten();
        let (page, enough) = (
            view.bundles(layout, after, PAGE_BUNDLES)?,
            room.min(BEGUN_PER_ROUND).min(due.len() + BEGUN_PER_LAYOUT),
        );
        if due.len() >= enough {
            break;
        }
        for &(id, _) in &page {
            after = Some(id);
            if view.bundle(id)?.map_or(Ok(false), |it| is_due(view, &it, cluster.roster.stripe_after_s))? {
                due.extend(view.bundle_with_strands(id)?);
            }
            if due.len() >= enough {
                break;
            }
        }
        let is_at_end = page.len() < PAGE_BUNDLES && page.last().is_none_or(|last| Some(last.0) == after);
        cursor.insert(layout.clone(), after.filter(|_| !is_at_end));
    }
    Ok((due, cursor))
}

fn is_due(view: &View<'_>, bundle: &Bundle, after_s: u64) -> Result<bool, StoreError> {
    if bundle.stored_at.is_some_and(|at| Timestamp::now().duration_since(at).as_secs_f64() < after_s as f64) {
        return Ok(false);
    }
    // A recording's seals are soon gathered into other strands.
    let rope = risk::holders(view, bundle, None, 1)?.pop();
    Ok(!rope.map_or(Ok(None), |rope| view.stored_head(rope))?.is_some_and(|head| head.recording))
}

async fn begin(repair: &Repair, bundle: &Bundle, strands: &[StrandInfo], code: Code) -> Result<(), Problem> {
    let cluster = repair.nodes.reload().await?;
    let code = if strands.iter().any(|it| is_worth_striping(it, code)) { code } else { code.as_copies() };
    let known = cluster.roster.tallies.iter().filter_map(|tally| tally.layout.stripes.as_ref());
    // The status says so if there are too few disks.
    let Some(disks) = stripes::choose(&cluster.map, code, (bundle.id, bundle.size_bytes), known) else {
        return Ok(());
    };
    let from = slots::sources(repair, bundle, disks[0]).await?;
    let shards = plan(repair, disks[0], strands, (code, UNIT_BYTES), from).await?;
    let disks = disks.into_iter().map(Some).collect();
    repair.catalog.write(Change::Begin { code, disks, shards }.of(bundle), None).await
}

/// Asks the node of `disk` for the shards of those of `strands` that are to have any.
pub async fn plan(
    repair: &Repair,
    disk: DiskId,
    strands: &[StrandInfo],
    (code, unit_bytes): (Code, u32),
    from: Sources,
) -> Result<Vec<Vec<StrandInfo>>, Problem> {
    let strands: Vec<_> = strands.iter().filter(|it| is_worth_striping(it, code)).map(|it| it.id).collect();
    if strands.is_empty() {
        return Ok(Vec::new());
    }
    let request = PlanShards { strands, code, unit_bytes, from };
    let planning = repair.nodes.on_disk(disk, DISK_PATIENCE, async |node| node.plan_shards(request).await);
    let late = |_| ProblemKind::Unavailable.because("the disks had no time to read its index");
    tokio::time::timeout(60 * TICK, planning).await.map_err(late)?
}
