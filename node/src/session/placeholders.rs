//! What a newcomer will need of this node's disks, from the catalog's figures alone, so that a refusal
//! reads none of them.

use std::sync::Arc;

use ropewalk_api::Delivery;
use ropewalk_placement::Seams;
use ropewalk_placement::units::Units;
use ropewalk_rope::Track;
use ropewalk_rope::strand::StrandInfo;

use crate::content::plan::{ContentPlan, strands_of};
use crate::prefetch::disk_plan::ServiceTerms;
use crate::prefetch::local::LocalStream;
use crate::replica::choice::{Route, Stripes};
use crate::replica::reader::ReplicaReader;
use crate::replica::source::Replica;

pub(super) fn placeholders(
    (plan, replicas): (&ContentPlan, &ReplicaReader),
    terms: ServiceTerms,
    tracks: &[&Track],
    routes: &[Route],
    delivery: Delivery,
) -> Vec<Arc<LocalStream>> {
    let stripes = |track: &Track| {
        let striped = |id| Some((plan.info(id)?, replicas.choice.stripes(id, &[]).ok()??));
        strands_of([track]).into_iter().filter_map(striped).max_by_key(|it| it.0.block_count)
    };
    let tracks: Vec<_> = tracks.iter().map(|&track| (track, stripes(track))).collect();
    let (is_secondary, mut locals) = (tracks.iter().any(|it| it.1.is_some()), Vec::new());
    for together in tracks.chunks(if delivery == Delivery::Mp4 { tracks.len() } else { 1 }) {
        together.iter().filter_map(|it| it.1.as_ref()).for_each(|it| locals.extend(of_shards(terms, it)));
        for (replica, strands) in routes {
            let Replica::Here(disk) = replica else { continue };
            let (mut lanes, mut infos) = (Vec::new(), Vec::new());
            for &(track, _) in together.iter().filter(|it| it.1.is_none()) {
                let own = strands_of([track]).into_iter().filter(|id| strands.binary_search(id).is_ok());
                let own: Vec<_> = own.filter_map(|id| plan.info(id)).collect();
                lanes.extend(own.iter().max_by_key(|info| info.block_count).map(|info| info.rate.clone()));
                infos.extend(own);
            }
            if !lanes.is_empty() {
                locals.push(LocalStream::placeholder(disk.clone(), terms.demand(lanes, infos), is_secondary));
            }
        }
    }
    locals.into_iter().map(Arc::new).collect()
}

/// An even share on each disk. Its worst case is not known until the index is read, so it is booked as predictive.
fn of_shards(terms: ServiceTerms, (strand, stripes): &(&StrandInfo, Stripes)) -> Vec<LocalStream> {
    let terms = ServiceTerms { class: ropewalk_api::ServiceClass::Predictive, ..terms };
    let share = 1.0 / (stripes.shards.len() - stripes.lost_count()) as f64;
    let unit_bytes = (strand.sections.blocks_bytes / stripes.label.code.data() as u64)
        .min(stripes.label.unit_bytes.into());
    let lane = (strand.rate.clone(), Seams::NONE.between(Units { share, unit_bytes: unit_bytes as f64 }));
    let here = stripes.shards.iter().flatten().filter_map(|(replica, shard)| {
        let Replica::Here(disk) = replica else { return None };
        Some(LocalStream::placeholder(disk.clone(), terms.striped_demand([lane.clone()], [shard]), true))
    });
    here.collect()
}
