//! Gives titles in demand extra replicas, and takes them back. The planner makes and drops them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ropewalk_api::Problem;
use ropewalk_placement::extra::{EXTRA_MAX, Verdict, favoured_max, judge, judge_striped, viewers_counted};
use ropewalk_placement::repair::{Arrangements, Condition};
use ropewalk_rope::UploadId;

use super::Repair;
use crate::catalog::Command;
use crate::catalog::records::Bundle;

const INTERVAL: Duration = Duration::from_secs(1);

pub async fn follow_demand(repair: &Repair) {
    let mut needless_since = HashMap::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        if let Err(problem) = round(repair, &mut needless_since).await {
            tracing::warn!(%problem, "could not adjust extra replicas");
        }
    }
}

async fn round(repair: &Repair, needless_since: &mut HashMap<UploadId, Instant>) -> Result<(), Problem> {
    let (cluster, load) = (repair.nodes.view(), repair.admission.load());
    let settings = cluster.roster.settings;
    let mut verdicts = HashMap::new();
    for (title, audience) in repair.admission.demand().into_iter().filter(|_| settings.extra_replicas) {
        let parts = match title.holders.is_empty() || title.is_striped() {
            false => vec![(title.bundles, title.holders, Vec::new())],
            // It is striped, or no disk has all of it, so each bundle is judged by its own disks.
            true => {
                let ids = title.bundles.into_iter().take(favoured_max(&cluster.map));
                let found = repair.catalog.read_local(move |view| {
                    ids.filter_map(|id| view.bundle(id).transpose()).collect::<Result<Vec<_>, _>>()
                });
                let bundles = found.await?.into_iter();
                let disks = |Bundle { id, layout, .. }| {
                    let shards = layout
                        .stripes
                        .as_ref()
                        .filter(|it| it.code.data() > 1)
                        .map(|it| it.whole(&cluster.map));
                    (
                        vec![id],
                        layout.copies().readable(&cluster.map, Condition::Whole),
                        shards.unwrap_or_default(),
                    )
                };
                bundles.map(disks).collect()
            }
        };
        for (bundles, holders, shards) in parts {
            let all = [&holders[..], &shards].concat();
            let viewers = viewers_counted(&load, &all, audience.sessions, audience.streams);
            let verdict = match shards.is_empty() {
                true => judge(&cluster.map, &load, &holders, viewers, title.bytes_per_s),
                false => judge_striped(&cluster.map, &load, (&shards, &holders), viewers, title.bytes_per_s),
            };
            if verdict != Verdict::Shed {
                verdicts.extend(bundles.into_iter().map(|bundle| (bundle, (verdict, holders.len()))));
            }
        }
    }
    let gaining: Vec<_> =
        verdicts.iter().filter(|(_, it)| it.0 == Verdict::Gain).map(|(&bundle, _)| bundle).collect();
    let (tallies, favoured_max) = (cluster.roster.tallies.clone(), favoured_max(&cluster.map));
    let found = repair.catalog.read_local(move |view| {
        let mut favoured = HashMap::new();
        for layout in tallies.iter().map(|tally| &tally.layout).filter(|layout| layout.whole.extra > 0) {
            favoured.extend(
                view.bundles(layout, None, favoured_max)?
                    .into_iter()
                    .map(|(bundle, _)| (bundle, layout.whole.extra)),
            );
        }
        let gaining = gaining.into_iter().filter_map(|bundle| view.bundle(bundle).transpose());
        Ok((favoured, gaining.collect::<Result<Vec<_>, _>>()?))
    });
    let (mut favoured, gaining) = found.await?;

    needless_since.retain(|bundle, _| favoured.contains_key(bundle) && !verdicts.contains_key(bundle));
    for (&bundle, &extra) in favoured.iter().filter(|(bundle, _)| !verdicts.contains_key(bundle)) {
        let needless_s = needless_since.entry(bundle).or_insert_with(Instant::now).elapsed().as_secs();
        if needless_s >= settings.extra_replica_hold_s || !settings.extra_replicas {
            repair.catalog.write(Command::SetExtra { bundle, extra: extra - 1 }, None).await?;
        }
    }
    for bundle in gaining {
        let (whole, extra) =
            (bundle.layout.whole.readable(&cluster.map, Condition::Whole).len(), bundle.layout.whole.extra);
        // One at a time: the verdict must have seen the last one at work.
        let caught_up = whole >= bundle.layout.replicas_wanted(cluster.goal()) + usize::from(extra)
            && verdicts[&bundle.id].1 >= whole;
        if caught_up && extra < EXTRA_MAX && (extra > 0 || favoured.len() < favoured_max) {
            tracing::info!(bundle = %bundle.id, "a title in demand gains a replica");
            favoured.insert(bundle.id, extra + 1);
            repair.catalog.write(Command::SetExtra { bundle: bundle.id, extra: extra + 1 }, None).await?;
        }
    }
    Ok(())
}
