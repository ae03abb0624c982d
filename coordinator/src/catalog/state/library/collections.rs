//! Making, moving and ordering collections. Each change writes the collection alone.

use std::collections::BTreeMap;

use ropewalk_api::access::UserId;
use ropewalk_api::library::{self as api, CollectionKind, DEPTH_MAX, ORDERED_MAX};
use ropewalk_rope::{CollectionId, RopeId};

use super::{Change, Result, accepted, reject};
use crate::catalog::access::{GroupId, Right};
use crate::catalog::library::{COLLECTIONS_MAX, Collection, CollectionChange, Misfit, keys};
use crate::catalog::{Outcome, Rejection};

impl Change<'_> {
    pub(super) fn add_collection(&mut self, collection: Collection) -> Result<Outcome> {
        if self.update(keys::counts(), |counts| counts.collections += 1)?.collections > COLLECTIONS_MAX {
            return reject(Misfit::TooManyCollections);
        }
        self.place_collection(&collection)
    }

    pub(super) fn change_collection(
        &mut self,
        id: CollectionId,
        change: CollectionChange,
    ) -> Result<Outcome> {
        let Some(old) = self.view.collection(id)? else { return reject(Misfit::NoCollection) };
        let is_placed_anew = change.name.is_some() || change.parent.is_some();
        let new = Collection {
            name: change.name.unwrap_or_else(|| old.name.clone()),
            parent: change.parent.unwrap_or(old.parent),
            public: change.public.unwrap_or(old.public),
            cover: change.cover.unwrap_or(old.cover),
            description: change.description.unwrap_or_else(|| old.description.clone()),
            ..old.clone()
        };
        if !is_placed_anew {
            return self.store_collection(&new).map(Ok);
        }
        self.remove(keys::child(old.parent, &old.name))?;
        self.place_collection(&new)
    }

    /// Stores a collection under its name in its parent, if it fits there.
    pub(super) fn place_collection(&mut self, collection: &Collection) -> Result<Outcome> {
        let parent = accepted!(self.folder(collection.parent));
        if parent.as_ref().is_some_and(|it| it.id == collection.id || it.inherited.has(collection.id)) {
            return reject(Misfit::Cycle);
        }
        let depth = parent.map_or(1, |parent| parent.inherited.0.len() + 2);
        let before = self.view.stored_collection(collection.id)?.filter(|it| it.trashed.is_none());
        let is_deeper = before.is_none_or(|it| depth > it.inherited.0.len() + 1);
        if is_deeper && depth + self.height(collection.id)? > DEPTH_MAX {
            return reject(Misfit::TooDeep);
        }
        let name = keys::child(collection.parent, &collection.name);
        if self.get(&name)?.is_some() {
            return reject(Misfit::NameTaken);
        }
        self.put(name, &collection.id);
        self.store_collection(collection).map(Ok)
    }

    pub(super) fn store_collection(&mut self, collection: &Collection) -> Result<()> {
        self.put(keys::collection(collection.id), collection);
        self.update(keys::counts(), |counts| counts.revision += 1).map(drop)
    }

    /// The collection `id`, if one is named, which must be able to hold something.
    pub(super) fn folder(
        &self,
        id: Option<CollectionId>,
    ) -> Result<std::result::Result<Option<Collection>, Rejection>> {
        match id.map(|id| self.view.collection(id)).transpose()? {
            Some(None) => reject(Misfit::NoCollection),
            Some(Some(it)) if it.kind == CollectionKind::Playlist => reject(Misfit::IsPlaylist),
            found => Ok(Ok(found.flatten())),
        }
    }

    /// How many levels of collections there are below `id`.
    fn height(&self, id: CollectionId) -> Result<usize> {
        let mut level = vec![id];
        for height in 0..DEPTH_MAX {
            let below = level.iter().map(|&id| self.view.scan(&keys::child(Some(id), ""), None, usize::MAX));
            level = below.collect::<Result<Vec<_>>>()?.concat();
            if level.is_empty() {
                return Ok(height);
            }
        }
        Ok(DEPTH_MAX)
    }

    pub(super) fn change_collection_lists(
        &mut self,
        id: CollectionId,
        users: BTreeMap<UserId, Option<Right>>,
        groups: BTreeMap<GroupId, Option<Right>>,
    ) -> Result<Outcome> {
        let Some(mut collection) = self.view.collection(id)? else { return reject(Misfit::NoCollection) };
        accepted!(self.patch_lists(&mut collection.access, users, groups));
        self.store_collection(&collection).map(Ok)
    }

    pub(super) fn set_order(&mut self, id: CollectionId, new: api::Order) -> Result<Outcome> {
        let Some(_) = self.view.collection(id)? else { return reject(Misfit::NoCollection) };
        if new.revision.is_some_and(|revision| self.view.order(id).is_ok_and(|it| it.revision != revision)) {
            return reject(Misfit::OrderChanged);
        }
        self.update(keys::order(id), |order| {
            new.ropes.into_iter().for_each(|ropes| order.ropes = ropes);
            new.collections.into_iter().for_each(|collections| order.collections = collections);
            order.revision += 1;
        })?;
        Ok(Ok(()))
    }

    pub(super) fn set_listed(&mut self, id: CollectionId, rope: RopeId, is_listed: bool) -> Result<Outcome> {
        let Some(collection) = self.view.collection(id)? else { return reject(Misfit::NoCollection) };
        if collection.kind != CollectionKind::Playlist {
            return reject(Misfit::IsFolder);
        }
        let mut ropes = Vec::new();
        // Those that are deleted give up their places.
        for other in self.view.order(id)?.ropes.into_iter().filter(|&other| is_listed || other != rope) {
            ropes.extend(self.view.0.get_pinned(crate::catalog::records::head(other).0)?.map(|_| other));
        }
        if is_listed && !ropes.contains(&rope) {
            ropes.push(rope);
        }
        if ropes.len() > ORDERED_MAX {
            return reject(Misfit::ListTooLong);
        }
        self.set_order(id, api::Order { ropes: Some(ropes), ..api::Order::default() })
    }
}
