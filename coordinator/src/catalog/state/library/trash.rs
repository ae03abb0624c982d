//! The trash, and deleting collections.

use jiff::Timestamp;
use ropewalk_api::access::{RopeOrder, UserId};
use ropewalk_rope::{CollectionId, RopeId};

use super::{Change, Result, accepted, reject};
use crate::catalog::access::Search;
use crate::catalog::library::{Collection, Item, Misfit, TrashEntry, Trashed, keys};
use crate::catalog::{Head, Outcome, Rejection, records};

/// How many titles, or collections, one command removes while the log waits.
const PURGED_MAX: usize = if cfg!(test) { 2 } else { 32 };

impl Change<'_> {
    pub(super) fn trash(&mut self, item: Item, by: UserId, at: Timestamp) -> Result<Outcome> {
        let trashed = Some(Trashed { at, by, is_final: false });
        match item {
            Item::Rope(id) => match self.view.head(id)? {
                None => return reject(Rejection::NoRope),
                Some(head) if head.recording => return reject(Misfit::IsRecording),
                Some(head) => self.put(records::head(id), &Head { trashed, ..head }),
            },
            Item::Collection(id) => {
                let Some(collection) = self.view.collection(id)? else { return reject(Misfit::NoCollection) };
                self.remove(keys::child(collection.parent, &collection.name))?;
                self.store_collection(&Collection { trashed, ..collection })?;
            }
        }
        let entry = TrashEntry { item, at };
        keys::trash_entries(&entry).into_iter().for_each(|key| self.put(key, &entry));
        Ok(Ok(()))
    }

    pub(super) fn restore(&mut self, item: Item) -> Result<Outcome> {
        accepted!(self.take_out(item, None));
        match item {
            Item::Rope(id) => {
                let Some(head) = self.view.stored_head(id)? else { return reject(Misfit::NotInTrash) };
                let head = Head { collection: accepted!(self.home(head.collection)), trashed: None, ..head };
                let mut files = self.files(id)?;
                // A later sync has given its path to another title.
                if !self.is_name_free(&head, &files)? {
                    files.own.iter_mut().for_each(|own| own.file.modified_ms = None);
                }
                self.store_title(&head, &files)
            }
            Item::Collection(id) => {
                let Some(old) = self.view.stored_collection(id)? else { return reject(Misfit::NotInTrash) };
                let parent = accepted!(self.home(old.parent));
                self.place_collection(&Collection { parent, trashed: None, ..old })
            }
        }
    }

    /// Where something goes back to: the top, if its collection has been deleted for good.
    fn home(&self, id: Option<CollectionId>) -> Result<std::result::Result<Option<CollectionId>, Rejection>> {
        match id.map(|id| self.view.stored_collection(id)).transpose()?.flatten() {
            Some(it) if it.trashed.as_ref().is_some_and(|it| it.is_final) => Ok(Ok(None)),
            Some(it) if it.trashed.is_some() || it.inherited.is_trashed() => reject(Misfit::ParentInTrash),
            found => Ok(Ok(found.map(|it| it.id))),
        }
    }

    /// Takes `item` off the trash's list, if it is there, and has been `since` then.
    fn take_out(&mut self, item: Item, since: Option<Timestamp>) -> Result<Outcome> {
        let trashed = match item {
            Item::Rope(id) => self.get(&records::head(id))?.and_then(|it| it.trashed),
            Item::Collection(id) => self.get(&keys::collection(id))?.and_then(|it| it.trashed),
        };
        let Some(Trashed { at, .. }) =
            trashed.filter(|it| !it.is_final && since.is_none_or(|since| since == it.at))
        else {
            return reject(Misfit::NotInTrash);
        };
        self.unlist(TrashEntry { item, at }).map(Ok)
    }

    fn unlist(&mut self, entry: TrashEntry) -> Result<()> {
        keys::trash_entries(&entry).into_iter().try_for_each(|key| self.remove(key).map(drop))
    }

    pub(super) fn delete_from_trash(&mut self, item: Item, trashed_at: Timestamp) -> Result<Outcome> {
        accepted!(self.take_out(item, Some(trashed_at)));
        match item {
            Item::Rope(id) => self.delete_rope(id),
            Item::Collection(id) => self.condemn(id, None).map(Ok),
        }
    }

    /// Removes what the library has of a title that is being deleted. Its interests go with the others.
    pub fn forget_title(&mut self, head: &Head) -> Result<()> {
        self.remove(keys::details(head.id))?;
        self.remove(keys::files(head.id))?;
        let entry = head.trashed.as_ref().map(|it| TrashEntry { item: Item::Rope(head.id), at: it.at });
        entry.map_or(Ok(()), |entry| self.unlist(entry))
    }

    pub(super) fn delete_collection(
        &mut self,
        id: CollectionId,
        recursive: bool,
        by: UserId,
        at: Timestamp,
    ) -> Result<Outcome> {
        let Some(_) = self.view.collection(id)? else { return reject(Misfit::NoCollection) };
        if !recursive && self.contents(id)? != Default::default() {
            return reject(Misfit::NotEmpty);
        }
        self.condemn(id, Some(Trashed { at, by, is_final: true })).map(Ok)
    }

    /// Leaves a collection to be purged. One that is not in the trash is given `trashed`.
    fn condemn(&mut self, id: CollectionId, trashed: Option<Trashed>) -> Result<()> {
        let Some(collection) = self.get(&keys::collection(id))? else { return Ok(()) };
        if collection.trashed.is_none() {
            self.remove(keys::child(collection.parent, &collection.name))?;
        }
        let trashed = collection.trashed.clone().or(trashed).map(|it| Trashed { is_final: true, ..it });
        self.put(keys::purge(id), &id);
        self.store_collection(&Collection { trashed, ..collection })
    }

    /// Some of what is directly in a collection. What is in the trash by itself stays there for its own time.
    fn contents(&self, id: CollectionId) -> Result<(Vec<CollectionId>, Vec<RopeId>)> {
        let titles = self.view.search(&Search::of_collection(id, RopeOrder::Oldest, PURGED_MAX))?;
        let children = self.view.scan(&keys::child(Some(id), ""), None, PURGED_MAX)?;
        Ok((children, titles.into_iter().map(|it| it.1).collect()))
    }

    pub(super) fn purge(&mut self) -> Result<()> {
        let Some(id) = self.view.scan(&keys::purges(), None, 1)?.pop() else { return Ok(()) };
        let (children, titles) = self.contents(id)?;
        let trashed = self.get(&keys::collection(id))?.and_then(|it| it.trashed);
        children.iter().try_for_each(|&child| self.condemn(child, trashed.clone()))?;
        titles.iter().try_for_each(|&title| self.delete_rope(title).map(drop))?;
        if children.is_empty() && titles.is_empty() {
            self.view.shares_of(id.to_bytes().into())?.iter().try_for_each(|share| self.drop_share(share))?;
            self.remove(keys::collection(id))?;
            self.remove(keys::newest(id))?;
            self.remove(keys::order(id))?;
            self.remove(keys::usage(Some(id)))?;
            self.remove(keys::purge(id))?;
            self.update(keys::counts(), |counts| {
                (counts.collections, counts.revision) =
                    (counts.collections.saturating_sub(1), counts.revision + 1);
            })?;
        }
        Ok(())
    }
}
