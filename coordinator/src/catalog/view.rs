//! Queries on one state of the catalog.

use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, BTreeSet};

use rocksdb::{DB, DBIterator, Direction, IteratorMode, PrefixRange, ReadOptions, Snapshot};
use ropewalk_api::Settings;
use ropewalk_api::internal::{Holder, Playable, StoredStrand};
use ropewalk_placement::repair::arrangement::Arrangement;
use ropewalk_placement::repair::{Arrangements, Layout};
use ropewalk_placement::replicas::Service;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, NodeId, RopeId, StrandId, UploadId};
use serde::de::DeserializeOwned;

use super::records::{
    self, Bundle, Disk, Garbage, Head, Identity, Intent, Key, Node, Receipt, Removal, Tally, Totals, Usage,
    Version,
};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// A rope at its current version.
#[derive(Clone)]
pub struct Entry {
    pub head: Head,
    pub playable: Playable,
    pub bundles: Vec<UploadId>,
    /// The disks that have all its bundles, each with the worst of their conditions there.
    pub layout: Layout,
    /// The different layouts of its bundles. It is as safe as the weakest.
    pub layouts: Vec<Arrangement>,
}

/// The catalog as it was when the view was made.
pub struct View<'db>(pub(super) Snapshot<'db>);

impl<'db> View<'db> {
    pub(super) fn new(db: &'db DB) -> Self {
        Self(db.snapshot())
    }

    pub(crate) fn get<Value: DeserializeOwned>(&self, key: &Key<Value>) -> Result<Option<Value>> {
        self.0.get(&key.0)?.map(|bytes| records::decode(&bytes)).transpose()
    }

    /// Up to `limit` values whose keys start with `prefix` and come after `after`.
    pub(crate) fn scan<Value: DeserializeOwned>(
        &self,
        prefix: &Key<Value>,
        after: Option<Key<Value>>,
        limit: usize,
    ) -> Result<Vec<Value>> {
        self.pairs(prefix, after).take(limit).map(|pair| records::decode(&pair?.1)).collect()
    }

    /// The same without a limit, each value after the rest of its key.
    pub(crate) fn entries<Value: DeserializeOwned>(
        &self,
        prefix: &Key<Value>,
        after: Option<Key<Value>>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, Value)>> {
        let start = prefix.0.len();
        self.pairs(prefix, after).map(move |pair| {
            let (key, value) = pair?;
            Ok((key[start..].into(), records::decode(&value)?))
        })
    }

    fn pairs<Value>(&self, prefix: &Key<Value>, after: Option<Key<Value>>) -> DBIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(PrefixRange(&prefix.0[..]));
        let from = after.map_or_else(|| prefix.0.clone(), |after| [&after.0[..], &[0]].concat());
        self.0.iterator_opt(IteratorMode::From(&from, Direction::Forward), options)
    }

    pub fn identity(&self) -> Result<Option<Identity>> {
        self.get(&records::identity())
    }

    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(&records::totals())?.unwrap_or_default())
    }

    pub fn settings(&self) -> Result<Settings> {
        Ok(self.get(&records::settings())?.unwrap_or_default())
    }

    pub fn node(&self, node: NodeId) -> Result<Option<Node>> {
        self.get(&records::node(node))
    }

    pub fn nodes(&self) -> Result<Vec<Node>> {
        self.scan(&records::nodes(), None, usize::MAX)
    }

    pub fn disk(&self, disk: DiskId) -> Result<Option<Disk>> {
        self.get(&records::disk(disk))
    }

    pub fn disks(&self) -> Result<Vec<Disk>> {
        self.scan(&records::disks(), None, usize::MAX)
    }

    pub fn usage(&self, disk: DiskId) -> Result<Usage> {
        Ok(self.get(&records::usage(disk))?.unwrap_or_default())
    }

    pub fn tallies(&self) -> Result<Vec<Tally>> {
        self.scan(&records::tallies(), None, usize::MAX)
    }

    pub fn bundle(&self, bundle: UploadId) -> Result<Option<Bundle>> {
        self.get(&records::bundle(bundle))
    }

    pub fn bundle_of(&self, strand: StrandId) -> Result<Option<Bundle>> {
        self.strand_of(strand)?.map_or(Ok(None), |strand| self.bundle(strand.bundle))
    }

    /// The bundles with a replica on `disk`, in any condition, in the order of their ids.
    pub fn bundles_on(&self, disk: DiskId, after: Option<UploadId>, limit: usize) -> Result<Vec<Bundle>> {
        let ids =
            self.scan(&records::bundles_on(disk), after.map(|id| records::bundle_on(disk, id)), limit)?;
        ids.into_iter()
            .map(|id| self.bundle(id)?.ok_or_else(|| missing(format_args!("bundle {id}"))))
            .collect()
    }

    pub fn bundle_with_strands(&self, bundle: UploadId) -> Result<Option<(Bundle, Vec<StrandInfo>)>> {
        let Some(bundle) = self.bundle(bundle)? else { return Ok(None) };
        let strands = self.infos(bundle.strands.iter().copied())?;
        Ok(Some((bundle, strands)))
    }

    pub fn receipt(&self, key_hash: &str) -> Result<Option<Receipt>> {
        self.get(&records::receipt(key_hash))
    }

    pub fn playable(&self, rope: RopeId, version: u64) -> Result<Option<Playable>> {
        let Some((_, record)) = self.head(rope)?.zip(self.get(&records::version(rope, version))?) else {
            return Ok(None);
        };
        Ok(Some(self.resolve(rope, record)?.0))
    }

    /// `ids` and then their shards, each with its disks; where those disks are, and the strands' bundles.
    pub fn locate(
        &self,
        ids: impl IntoIterator<Item = StrandId>,
    ) -> Result<(Vec<StoredStrand>, Vec<Holder>, Vec<Bundle>)> {
        let (mut strands, mut bundles, mut holders) = (Vec::new(), BTreeMap::new(), Vec::new());
        let mut shards = Vec::new();
        for id in ids {
            let strand =
                self.get(&records::strand(id))?.ok_or_else(|| missing(format_args!("strand {id}")))?;
            let bundle = match bundles.entry(strand.bundle) {
                Occupied(known) => known.into_mut(),
                Vacant(place) => {
                    let bundle = self.bundle(strand.bundle)?;
                    place.insert(bundle.ok_or_else(|| missing(format_args!("the bundle of strand {id}")))?)
                }
            };
            shards.extend(self.shards_of(&strand, bundle)?);
            strands.push(StoredStrand { info: strand.info, disks: bundle.disks_of(id) });
        }
        strands.extend(shards);
        let mut seen = BTreeSet::new();
        for &disk in strands.iter().flat_map(|strand| &strand.disks).filter(|&&disk| seen.insert(disk)) {
            holders.extend(self.holder(disk)?);
        }
        Ok((strands, holders, bundles.into_values().collect()))
    }

    fn resolve(&self, rope: RopeId, record: Version) -> Result<(Playable, Vec<Bundle>)> {
        let ((strands, holders, bundles), version) = (self.locate(record.timeline.strands())?, record.number);
        let recording =
            self.get(&records::head(rope))?.is_some_and(|head| head.recording && head.version == version);
        let (identity, timeline) = (record.identity, record.timeline);
        let playable = Playable { rope, version, identity, recording, strands, timeline, holders };
        Ok((playable, bundles))
    }

    fn holder(&self, disk: DiskId) -> Result<Option<Holder>> {
        let Some(record) = self.disk(disk)?.filter(|disk| disk.service != Service::Removed) else {
            return Ok(None);
        };
        Ok(self.node(record.node)?.map(|node| Holder { disk, node: record.node, url: node.registration.url }))
    }

    pub fn rope(&self, rope: RopeId) -> Result<Option<Entry>> {
        self.head(rope)?.map(|head| self.current(head)).transpose()
    }

    /// The same, also if it is in the trash.
    pub fn stored_rope(&self, rope: RopeId) -> Result<Option<Entry>> {
        self.stored_head(rope)?.map(|head| self.current(head)).transpose()
    }

    fn current(&self, head: Head) -> Result<Entry> {
        let rope = head.id;
        let record = self.get(&records::version(rope, head.version))?;
        let record = record.ok_or_else(|| missing(format_args!("a version of title {rope}")))?;
        self.entry(head, record)
    }

    pub(super) fn entry(&self, head: Head, record: Version) -> Result<Entry> {
        let (playable, bundles) = self.resolve(head.id, record)?;
        let mut layouts = Vec::<Arrangement>::new();
        for bundle in &bundles {
            if !layouts.contains(&bundle.layout) {
                layouts.push(bundle.layout.clone());
            }
        }
        let common = layouts.iter().map(Arrangement::copies).reduce(|mut common, other| {
            common.replicas.retain(|disk, condition| {
                other.replicas.get(disk).inspect(|&&theirs| *condition = theirs.max(*condition)).is_some()
            });
            common
        });
        let bundles = bundles.iter().map(|bundle| bundle.id).collect();
        Ok(Entry { head, playable, bundles, layout: common.unwrap_or_default(), layouts })
    }

    pub fn intents(&self) -> Result<Vec<Intent>> {
        self.scan(&records::intents(), None, usize::MAX)
    }

    pub fn garbage(&self, disk: DiskId, after: Option<Garbage>, limit: usize) -> Result<Vec<Removal>> {
        self.scan(&records::garbage_on(disk), after.map(|item| records::garbage(disk, item)), limit)
    }

    pub fn removal(&self, disk: DiskId, item: Garbage) -> Result<Option<Removal>> {
        self.get(&records::garbage(disk, item))
    }

    pub fn abandoned_uploads(&self, disk: DiskId) -> Result<Vec<UploadId>> {
        // Uploads sort after strands.
        let removals = self.garbage(disk, Some(Garbage::Strand([255; 16].into())), usize::MAX)?;
        let upload =
            |removal: Removal| if let Garbage::Upload(upload) = removal.item { Some(upload) } else { None };
        Ok(removals.into_iter().filter_map(upload).collect())
    }
}

impl Arrangements for View<'_> {
    type Error = StoreError;

    fn bundles(
        &self,
        layout: &Arrangement,
        after: Option<UploadId>,
        limit: usize,
    ) -> Result<Vec<(UploadId, u64)>> {
        self.scan(&records::bundles_with(layout), after.map(|id| records::bundle_with(layout, id)), limit)
    }
}

pub(super) fn missing(what: std::fmt::Arguments<'_>) -> StoreError {
    StoreError::Damaged(format!("{what} is missing"))
}
