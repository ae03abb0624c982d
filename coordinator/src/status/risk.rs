//! Which titles lack copies. The search starts from the layouts at risk, so healthy titles cost nothing.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use ropewalk_api::{AtRisk, Problem, Risk};
use ropewalk_placement::repair::Arrangements;
use ropewalk_placement::repair::arrangement::Arrangement;
use ropewalk_rope::{RopeId, UploadId};

use crate::catalog::records::Bundle;
use crate::catalog::{Catalog, Head, View, versions};
use crate::consensus::StoreError;
use crate::nodes::ClusterView;

type Result<T> = std::result::Result<T, StoreError>;

const RISKS: [Risk; 3] = [Risk::Lost, Risk::Damaged, Risk::UnderReplicated];
/// One page looks at about this many strands at most, and then ends short.
const EXAMINED_MAX: usize = 20_000;
const HOLDERS_PER_READ: usize = 256;
/// Titles are counted by reading them, so the count stops here.
const COUNTED_MAX: usize = 1000;

/// What is wrong with the bundles that have `layout`.
pub fn of_layout(cluster: &ClusterView, layout: &Arrangement) -> Option<Risk> {
    match layout.copy_counts(&cluster.map, cluster.goal()) {
        (0, _) if !layout.may_be_read(&cluster.map) => Some(Risk::Lost),
        (0, _) => Some(Risk::Damaged),
        (copies, wanted) => (copies < wanted).then_some(Risk::UnderReplicated),
    }
}

/// The worst that holds for a title whose bundles have `layouts`.
pub fn of_layouts(cluster: &ClusterView, layouts: &[Arrangement]) -> Option<Risk> {
    layouts.iter().filter_map(|layout| of_layout(cluster, layout)).min()
}

/// The same as a mark in the library. With one disk every title would have it, so the status says it once.
pub fn mark(cluster: &ClusterView, layouts: &[Arrangement]) -> Option<Risk> {
    of_layouts(cluster, layouts).filter(|risk| risk.lacks_media() || cluster.disks().count() > 1)
}

/// The first `limit` titles after `after` that use the bundle in any version.
pub fn holders(view: &View<'_>, bundle: &Bundle, after: Option<RopeId>, limit: usize) -> Result<Vec<RopeId>> {
    let mut ropes = BTreeSet::new();
    for &strand in &bundle.strands {
        let after = after.map(|rope| versions::holder(strand, rope));
        ropes.extend(view.scan(&versions::holders(strand), after, limit)?);
    }
    Ok(ropes.into_iter().take(limit).collect())
}

/// Where a title stands in the list: under the first of its bundles that are worst off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    risk: Risk,
    bundle: UploadId,
    rope: RopeId,
}

impl Place {
    pub fn encode(self) -> Vec<u8> {
        [&[self.risk as u8][..], &self.bundle.to_bytes(), &self.rope.to_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&risk, ids) = bytes.split_first()?;
        let (bundle, rope) = ids.split_first_chunk::<16>()?;
        let rope: [u8; 16] = rope.try_into().ok()?;
        let risk = RISKS.into_iter().find(|&known| known as u8 == risk)?;
        Some(Self { risk, bundle: (*bundle).into(), rope: rope.into() })
    }
}

/// Up to `limit` titles that come after `after`, the gravest first, and where to go on from.
pub fn page(
    view: &View<'_>,
    cluster: &ClusterView,
    after: Option<Place>,
    limit: usize,
) -> Result<(Vec<AtRisk>, Option<Place>)> {
    let mut search = Search::new(view, cluster, limit);
    for risk in RISKS.into_iter().filter(|&risk| after.is_none_or(|after| after.risk <= risk)) {
        if !search.list(risk, after.filter(|after| after.risk == risk))? {
            return Ok((search.found, search.last));
        }
    }
    Ok((search.found, None))
}

/// How many titles are in one state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Count {
    pub titles: usize,
    /// Whether the count stopped early.
    pub or_more: bool,
}

/// How many titles are lost, and how many are damaged.
pub async fn count_unavailable(
    catalog: &Catalog,
    cluster: &Arc<ClusterView>,
) -> std::result::Result<[Count; 2], Problem> {
    let cluster = cluster.clone();
    let counts = catalog.read_local(move |view| {
        let count = |risk| {
            let mut search = Search::new(view, &cluster, COUNTED_MAX);
            search.list(risk, None).map(|ended| Count { titles: search.found.len(), or_more: !ended })
        };
        Ok([count(Risk::Lost)?, count(Risk::Damaged)?])
    });
    counts.await
}

struct Search<'a> {
    view: &'a View<'a>,
    cluster: &'a ClusterView,
    limit: usize,
    examined: usize,
    /// So that a title of many bundles is read once.
    known: HashMap<RopeId, Option<(Place, Head)>>,
    found: Vec<AtRisk>,
    last: Option<Place>,
}

impl<'a> Search<'a> {
    fn new(view: &'a View<'a>, cluster: &'a ClusterView, limit: usize) -> Self {
        Self { view, cluster, limit, examined: 0, known: HashMap::new(), found: Vec::new(), last: None }
    }

    /// Goes through the bundles at `risk` in the order of their ids, and says whether it reached their end.
    fn list(&mut self, risk: Risk, after: Option<Place>) -> Result<bool> {
        let (view, cluster) = (self.view, self.cluster);
        let next_with = |layout, after| view.bundles(layout, after, 1).map(|it| it.first().map(|it| it.0));
        // The bundle that the last page ended in may have more titles.
        let start = after.and_then(|it| u128::from_be_bytes(it.bundle.to_bytes()).checked_sub(1));
        let mut queue = BTreeMap::new();
        for layout in cluster.roster.tallies.iter().map(|tally| &tally.layout) {
            if of_layout(cluster, layout) == Some(risk) {
                let first = next_with(layout, start.map(|start| start.to_be_bytes().into()))?;
                queue.extend(first.map(|id| (id, layout)));
            }
        }
        while let Some((id, layout)) = queue.pop_first() {
            queue.extend(next_with(layout, Some(id))?.map(|next| (next, layout)));
            let Some(bundle) = view.bundle(id)? else { continue };
            if !self.list_holders(risk, &bundle, after.filter(|it| it.bundle == id).map(|it| it.rope))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn list_holders(&mut self, risk: Risk, bundle: &Bundle, mut after: Option<RopeId>) -> Result<bool> {
        loop {
            let ropes = holders(self.view, bundle, after, HOLDERS_PER_READ)?;
            for &rope in &ropes {
                if self.found.len() == self.limit || self.examined >= EXAMINED_MAX {
                    return Ok(false);
                }
                if !self.known.contains_key(&rope) {
                    let place = self.place_of(rope)?;
                    self.known.insert(rope, place);
                }
                let here = Place { risk, bundle: bundle.id, rope };
                let own = self.known[&rope].as_ref().filter(|(place, _)| *place == here);
                self.found.extend(own.map(|(_, head)| AtRisk::new(rope, head.title.clone(), risk)));
                (self.last, self.examined) = (Some(here), self.examined + 1);
            }
            after = ropes.get(HOLDERS_PER_READ - 1).copied();
            if after.is_none() {
                return Ok(true);
            }
        }
    }

    /// `None` if only old versions of the title are at risk.
    fn place_of(&mut self, rope: RopeId) -> Result<Option<(Place, Head)>> {
        let Some(head) = self.view.head(rope)? else { return Ok(None) };
        let mut risks = BTreeSet::new();
        for strand in self.view.current_version(&head)?.timeline.strands() {
            let bundle = self.view.bundle_of(strand)?;
            risks.extend(bundle.and_then(|it| Some((of_layout(self.cluster, &it.layout)?, it.id))));
            self.examined += 1;
        }
        Ok(risks.first().map(|&(risk, bundle)| (Place { risk, bundle, rope }, head)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_place_that_was_written_is_read() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut places = 0;
        for _ in 0..10_000 {
            let bytes: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..5)).collect();
            let place = Place::decode(&bytes);
            assert_eq!(place.is_some(), bytes.len() == 33 && bytes[0] < 3);
            places += usize::from(place.is_some_and(|place| place.encode() == bytes));
        }
        assert!(places > 100);
    }
}
