//! Gives titles in demand extra replicas, and takes them back. The planner makes and drops them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ropewalk_api::Problem;
use ropewalk_placement::extra::{EXTRA_MAX, Verdict, favoured_max, judge, viewers_counted};
use ropewalk_placement::repair::{Condition, Shelf};
use ropewalk_rope::UploadId;

use super::Repair;
use crate::catalog::Command;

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
        let parts = match title.holders.is_empty() {
            false => vec![(title.bundles, title.holders)],
            // No disk has all of this edited rope, so each bundle is judged by its own replicas.
            true => {
                let ids = title.bundles.into_iter().take(favoured_max(&cluster.map));
                let found = repair.catalog.read_local(move |view| {
                    ids.filter_map(|id| view.bundle(id).transpose()).collect::<Result<Vec<_>, _>>()
                });
                let bundles = found.await?.into_iter();
                bundles.map(|it| (vec![it.id], it.layout.readable(&cluster.map, Condition::Whole))).collect()
            }
        };
        for (bundles, holders) in parts {
            let viewers = viewers_counted(&load, &holders, audience.sessions, audience.streams);
            let verdict = judge(&cluster.map, &load, &holders, viewers, title.bytes_per_s);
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
        for layout in tallies.iter().map(|tally| &tally.layout).filter(|layout| layout.extra > 0) {
            favoured.extend(
                view.bundles(layout, None, favoured_max)?
                    .into_iter()
                    .map(|(bundle, _)| (bundle, layout.extra)),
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
            (bundle.layout.readable(&cluster.map, Condition::Whole).len(), bundle.layout.extra);
        // One at a time: the verdict must have seen the last one at work.
        let caught_up = whole >= usize::from(settings.replicas + extra) && verdicts[&bundle.id].1 >= whole;
        if caught_up && extra < EXTRA_MAX && (extra > 0 || favoured.len() < favoured_max) {
            tracing::info!(bundle = %bundle.id, "a title in demand gains a replica");
            favoured.insert(bundle.id, extra + 1);
            repair.catalog.write(Command::SetExtra { bundle: bundle.id, extra: extra + 1 }, None).await?;
        }
    }
    Ok(())
}
