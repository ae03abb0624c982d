//! A collection's titles and collections in its own order: those placed by hand, and then the rest by name.

use std::collections::HashSet;

use ropewalk_api::access::RopeOrder;
use ropewalk_api::library::CollectionKind;
use ropewalk_rope::{CollectionId, RopeId};

use super::tree::name_place;
use super::{Collection, Order, keys};
use crate::catalog::View;
use crate::catalog::access::{Access, Right, Search, words};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// It sorts before the tag of the order by name.
const BY_HAND: u8 = b'h';
const BY_NAME: u8 = b't';

fn hand_place(number: usize) -> Vec<u8> {
    [&[BY_HAND][..], &(number as u64).to_be_bytes()].concat()
}

impl View<'_> {
    pub fn order(&self, id: CollectionId) -> Result<Order> {
        Ok(self.get(&keys::order(id))?.unwrap_or_default())
    }

    /// The page that `search` asks for, whose order and audiences are not used. Each title follows its place.
    pub fn in_order(
        &self,
        access: &Access,
        collection: &Collection,
        search: &Search,
    ) -> Result<Vec<(Vec<u8>, RopeId)>> {
        let (by_hand, mut found) = (self.order(collection.id)?.ropes, Vec::new());
        let (is_playlist, wanted) =
            (collection.kind == CollectionKind::Playlist, Vec::from_iter(search.words.split_whitespace()));
        for (place, &id) in by_hand.iter().enumerate().map(|(number, id)| (hand_place(number), id)) {
            if found.len() == search.limit {
                return Ok(found);
            }
            let head = if search.after.as_ref() < Some(&place) { self.head(id)? } else { None };
            let head = head.filter(|head| is_playlist || head.collection == Some(collection.id));
            if head.is_some_and(|it| {
                access.may(search.right, &it) && words::matches(&words::fold(&it.title), &wanted)
            }) {
                found.push((place, id));
            }
        }
        if !is_playlist {
            let placed: HashSet<_> = by_hand.into_iter().collect();
            let rest = self.search(&Search {
                after: search.after.clone().filter(|place| place.first() == Some(&BY_NAME)),
                words: search.words.clone(),
                ..Search::of_collection(
                    collection.id,
                    RopeOrder::Title,
                    search.limit.saturating_add(placed.len()),
                )
            })?;
            found.extend(rest.into_iter().filter(|it| !placed.contains(&it.1)));
        }
        found.truncate(search.limit);
        Ok(found)
    }

    /// The first `limit` titles of a collection that the caller may play.
    pub fn first_titles(
        &self,
        access: &Access,
        collection: &Collection,
        limit: usize,
    ) -> Result<Vec<RopeId>> {
        let search =
            Search { right: Right::Play, ..Search::of_collection(collection.id, RopeOrder::Title, limit) };
        Ok(self.in_order(access, collection, &search)?.into_iter().map(|it| it.1).collect())
    }

    /// `children` in the order of `parent`, each after its place.
    pub fn sorted<'a>(
        &self,
        parent: Option<CollectionId>,
        children: impl Iterator<Item = &'a Collection>,
    ) -> Result<Vec<(Vec<u8>, CollectionId)>> {
        let by_hand = parent.map(|id| self.order(id)).transpose()?.unwrap_or_default().collections;
        let place = |child: &Collection| match by_hand.iter().position(|&id| id == child.id) {
            Some(number) => hand_place(number),
            None => [vec![BY_NAME], name_place(child)].concat(),
        };
        let mut sorted: Vec<_> = children.map(|child| (place(child), child.id)).collect();
        sorted.sort();
        Ok(sorted)
    }
}
