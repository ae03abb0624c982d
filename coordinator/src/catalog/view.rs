//! Queries on one state of the catalog.

use rocksdb::{DB, Direction, IteratorMode, PrefixRange, ReadOptions, Snapshot};
use ropewalk_api::internal::Playable;
use ropewalk_rope::{DiskId, RopeId};
use serde::de::DeserializeOwned;

use super::records::{self, Garbage, Head, Identity, Intent, Key, Totals};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// The catalog as it was when the view was made.
pub struct View<'db>(Snapshot<'db>);

impl<'db> View<'db> {
    pub(super) fn new(db: &'db DB) -> Self {
        Self(db.snapshot())
    }

    pub(super) fn get<Value: DeserializeOwned>(&self, key: &Key<Value>) -> Result<Option<Value>> {
        self.0.get(&key.0)?.map(|bytes| records::decode(&bytes)).transpose()
    }

    /// Up to `limit` values whose keys start with `prefix` and come after `after`.
    pub(super) fn scan<Value: DeserializeOwned>(
        &self,
        prefix: &Key<Value>,
        after: Option<Key<Value>>,
        limit: usize,
    ) -> Result<Vec<Value>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(PrefixRange(&prefix.0[..]));
        let from = after.map_or_else(|| prefix.0.clone(), |after| [&after.0[..], &[0]].concat());
        let pairs = self.0.iterator_opt(IteratorMode::From(&from, Direction::Forward), options);
        pairs.take(limit).map(|pair| records::decode(&pair?.1)).collect()
    }

    pub fn identity(&self) -> Result<Option<Identity>> {
        self.get(&records::identity())
    }

    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(&records::totals())?.unwrap_or_default())
    }

    pub fn replicas_on(&self, disk: DiskId) -> Result<u64> {
        Ok(self.get(&records::replicas_on(disk))?.unwrap_or_default())
    }

    pub fn head(&self, rope: RopeId) -> Result<Option<Head>> {
        self.get(&records::head(rope))
    }

    pub fn playable(&self, rope: RopeId, version: u64) -> Result<Option<Playable>> {
        let Some(record) = self.get(&records::version(rope, version))? else { return Ok(None) };
        let strands = record.timeline.strands().into_iter().map(|id| {
            let strand = self.get(&records::strand(id))?;
            strand.map(|strand| strand.stored).ok_or_else(|| missing(format_args!("strand {id}")))
        });
        Ok(Some(Playable {
            rope,
            version,
            strands: strands.collect::<Result<_>>()?,
            timeline: record.timeline,
            holders: Vec::new(),
        }))
    }

    /// A rope at its current version.
    pub fn rope(&self, rope: RopeId) -> Result<Option<(Head, Playable)>> {
        let Some(head) = self.head(rope)? else { return Ok(None) };
        let playable = self.playable(rope, head.version)?;
        Ok(Some((head, playable.ok_or_else(|| missing(format_args!("a version of rope {rope}")))?)))
    }

    /// The newest ropes whose sequence is below `before`. The cost does not grow with the library.
    pub fn newest(&self, before: Option<u64>, limit: usize) -> Result<Vec<(Head, Playable)>> {
        let ids = self.scan(&records::listings(), before.map(records::listing), limit)?;
        ids.into_iter().map(|id| self.rope(id)?.ok_or_else(|| missing(format_args!("rope {id}")))).collect()
    }

    pub fn intents(&self) -> Result<Vec<Intent>> {
        self.scan(&records::intents(), None, usize::MAX)
    }

    pub fn garbage(&self, disk: DiskId, after: Option<Garbage>, limit: usize) -> Result<Vec<Garbage>> {
        self.scan(&records::garbage_on(disk), after.map(|item| records::garbage(disk, item)), limit)
    }
}

pub(super) fn missing(what: std::fmt::Arguments<'_>) -> StoreError {
    StoreError::Damaged(format!("{what} is missing"))
}
