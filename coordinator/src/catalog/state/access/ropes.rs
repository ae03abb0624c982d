//! A rope's lists, and the indexes that follow its head whichever command wrote that.

use std::collections::{BTreeMap, BTreeSet};

use ropewalk_api::access::UserId;
use ropewalk_rope::RopeId;
use serde::Serialize;

use super::{Change, Result, deny};
use crate::catalog::access::RopeAccess;
use crate::catalog::access::{Denial, IndexEntry, LISTED_MAX, keys};
use crate::catalog::access::{GroupId, Right};
use crate::catalog::view::missing;
use crate::catalog::{Head, Outcome, Rejection, records};

/// How many deleted ropes' lists and share links are kept for the sessions that still play them.
const TOMBSTONES_MAX: u64 = if cfg!(test) { 4 } else { 10_000 };

impl Change<'_> {
    /// It also drops from the lists whoever no longer exists.
    pub fn change_lists(
        &mut self,
        rope: RopeId,
        users: BTreeMap<UserId, Option<Right>>,
        groups: BTreeMap<GroupId, Option<Right>>,
    ) -> Result<Outcome> {
        let Some(mut head) = self.view.head(rope)? else { return Ok(Err(Rejection::NoRope)) };
        let outcome = self.patch_lists(&mut head.access, users, groups)?;
        self.put(records::head(rope), &head);
        Ok(outcome)
    }

    pub fn patch_lists(
        &self,
        lists: &mut RopeAccess,
        users: BTreeMap<UserId, Option<Right>>,
        groups: BTreeMap<GroupId, Option<Right>>,
    ) -> Result<Outcome> {
        lists.users = patched(&lists.users, users, |id| Ok(self.view.user(id)?.is_some()))?;
        lists.groups = patched(&lists.groups, groups, |id| self.view.has_group(id))?;
        if lists.users.len() + lists.groups.len() > LISTED_MAX {
            return deny(Denial::ListsTooLong);
        }
        Ok(Ok(()))
    }

    /// The ropes whose head or versions the command has written.
    pub fn written_ropes(&self) -> BTreeSet<RopeId> {
        let rope_of = |key: &Vec<u8>| {
            let rope = RopeId::from(*key.get(1..)?.first_chunk()?);
            (*key == records::head(rope).0 || key.starts_with(&records::versions(rope).0)).then_some(rope)
        };
        self.writes.keys().filter_map(rope_of).collect()
    }

    pub fn reindex(&mut self, rope: RopeId, head: Option<&Head>) -> Result<()> {
        let old = self.remove(keys::index_entry(rope))?;
        let new = head.map(|head| self.index_entry(head, old.as_ref())).transpose()?;
        if let Some(index_entry) = &new {
            self.put(keys::index_entry(rope), index_entry);
        }
        self.replace_entries(
            [&old, &new]
                .map(|index_entry| index_entry.as_ref().map(IndexEntry::listings).unwrap_or_default()),
        );
        self.replace_entries(
            [&old, &new].map(|index_entry| index_entry.as_ref().map(IndexEntry::posted).unwrap_or_default()),
        );
        self.reindex_library(rope, head, [old.as_ref(), new.as_ref()])
    }

    pub fn bury(&mut self, head: &Head) -> Result<()> {
        let number = self.update(keys::directory(), |directory| directory.deletions += 1)?.deletions;
        self.put(keys::tombstone(head.id), head);
        self.put(keys::deletion(number), &head.id);
        if let Some(rope) = self.remove(keys::deletion(number.saturating_sub(TOMBSTONES_MAX)))? {
            self.remove(keys::tombstone(rope))?;
            self.view.shares_of(rope)?.iter().try_for_each(|share| self.drop_share(share))?;
        }
        Ok(())
    }

    /// A timeline can be long, so it is read only if it may have changed.
    fn index_entry(&self, head: &Head, old: Option<&IndexEntry>) -> Result<IndexEntry> {
        let key = records::version(head.id, head.version);
        let is_same =
            self.view.get(&records::head(head.id))?.is_some_and(|before| before.version == head.version)
                && !self.writes.contains_key(&key.0);
        let duration = match old.filter(|_| is_same) {
            Some(old) => old.duration,
            None => self
                .get(&key)?
                .ok_or_else(|| missing(format_args!("a version of title {}", head.id)))?
                .timeline
                .duration(),
        };
        Ok(IndexEntry { size_bytes: self.held_bytes(head, old, is_same)?, ..IndexEntry::of(head, duration) })
    }

    pub fn replace_entries<Value: PartialEq + Serialize>(
        &mut self,
        [old, new]: [BTreeMap<Vec<u8>, Value>; 2],
    ) {
        for key in old.keys().filter(|&key| !new.contains_key(key)) {
            self.writes.insert(key.clone(), None);
        }
        for (key, value) in new.into_iter().filter(|(key, value)| old.get(key) != Some(value)) {
            self.writes.insert(key, Some(records::encode(&value)));
        }
    }
}

fn patched<Id: Ord + Clone>(
    list: &BTreeMap<Id, Right>,
    patch: BTreeMap<Id, Option<Right>>,
    exists: impl Fn(&Id) -> Result<bool>,
) -> Result<BTreeMap<Id, Right>> {
    let mut wanted: BTreeMap<_, _> = list.iter().map(|(id, &right)| (id.clone(), Some(right))).collect();
    wanted.extend(patch);
    let mut list = BTreeMap::new();
    for (id, right) in wanted {
        if let Some(right) = right
            && exists(&id)?
        {
            list.insert(id, right);
        }
    }
    Ok(list)
}
