//! The library's indexes. Each audience has a listing of its ropes in every order, and a list merges the
//! caller's listings, so its cost follows the page and not the ropes that the caller may not see.

use std::collections::BTreeMap;

use rocksdb::{Direction, IteratorMode, PrefixRange, ReadOptions};
use ropewalk_api::access::{RopeOrder, UserId};
use ropewalk_rope::CollectionId;
use ropewalk_rope::{RopeId, RopeTime};
use serde::{Deserialize, Serialize};

use super::keys;
use crate::catalog::access::{GroupId, Right, RopeAccess, words};
use crate::catalog::library::Reach;
use crate::catalog::{Head, View, records};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;
/// A rope, after the bytes that give its place in the list.
type Found = (Vec<u8>, RopeId);

/// A word of fewer titles than this is looked up. The listings are read for any other, and soon yield it.
const RARE_POSTINGS_MAX: usize = if cfg!(test) { 8 } else { 1000 };
const PROBED_WORDS_MAX: usize = 8;
/// For a caller who sees much, so many of all titles for each on the page are tried before their collections.
const TRIED_PER_TITLE: usize = if cfg!(test) { 1 } else { 16 };

/// Those who share a listing.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Audience(pub String);

impl Audience {
    pub fn admins() -> Self {
        Self("a".into())
    }

    pub fn public() -> Self {
        Self("p".into())
    }

    pub fn user(id: &UserId) -> Self {
        Self(format!("u{}", id.0))
    }

    pub fn group(id: &GroupId) -> Self {
        Self(format!("g{}", id.0))
    }

    /// Whoever has a right on the collection. Its listing has the titles that are directly in it.
    pub fn collection(id: CollectionId) -> Self {
        Self(format!("c{id}"))
    }

    /// All who have a right by `access` itself, with that right.
    pub fn all_of(access: &RopeAccess, is_public: bool) -> BTreeMap<Self, Right> {
        let users = access.users.iter().map(|(id, &right)| (Self::user(id), right));
        let groups = access.groups.iter().map(|(id, &right)| (Self::group(id), right));
        let mut audiences: BTreeMap<_, _> = users.chain(groups).collect();
        audiences.extend(is_public.then(|| (Self::public(), Right::Play)));
        audiences.extend([(Self::admins(), Right::Edit), (Self::user(&access.creator), Right::Edit)]);
        audiences
    }

    /// What the keys of its titles in `order` start with.
    pub fn listing_in(&self, order: RopeOrder) -> Vec<u8> {
        keys::within(&keys::listing(self), &[tag(order)]).0
    }
}

/// All that the indexes hold of a rope, from which its entries are made and later found again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexEntry {
    pub rope: RopeId,
    pub sequence: u64,
    /// Its title, folded.
    pub words: String,
    pub duration: RopeTime,
    /// There are none while it is in the trash by itself.
    pub audiences: BTreeMap<Audience, Right>,
    /// `None` too while it is in the trash by itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collection: Option<CollectionId>,
    /// What it counts for in its collection, or else in the trash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size_bytes: Option<u64>,
}

/// A rope on a listing, with the audience's right, the folded title and its collection.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed(
    RopeId,
    Right,
    String,
    #[serde(default, skip_serializing_if = "Option::is_none")] Option<CollectionId>,
);

impl IndexEntry {
    pub fn of(head: &Head, duration: RopeTime) -> Self {
        let mut audiences = Audience::all_of(&head.access, head.public);
        audiences.extend(head.collection.map(|id| (Audience::collection(id), Right::Edit)));
        audiences.retain(|_, _| head.trashed.is_none());
        let (words, collection) =
            (words::fold(&head.title), head.collection.filter(|_| head.trashed.is_none()));
        Self {
            rope: head.id,
            sequence: head.sequence,
            words,
            duration,
            audiences,
            collection,
            size_bytes: None,
        }
    }

    /// Its entries on the listings, by key.
    pub fn listings(&self) -> BTreeMap<Vec<u8>, Listed> {
        let places =
            [RopeOrder::Newest, RopeOrder::Title, RopeOrder::Duration].map(|order| self.place(order));
        let entries = self.audiences.iter().flat_map(|(audience, &right)| {
            let entry = move |place: &Vec<u8>| {
                (
                    keys::within(&keys::listing(audience), place).0,
                    Listed(self.rope, right, self.words.clone(), self.collection),
                )
            };
            places.iter().map(entry)
        });
        entries.collect()
    }

    /// Its entries under its words, by key.
    pub fn posted(&self) -> BTreeMap<Vec<u8>, RopeId> {
        self.words.split_whitespace().map(|word| (keys::posting(word, self.sequence).0, self.rope)).collect()
    }

    fn place(&self, order: RopeOrder) -> Vec<u8> {
        let rank = match order {
            RopeOrder::Newest | RopeOrder::Oldest => Vec::new(),
            RopeOrder::Title => [words::sort_key(&self.words), vec![0]].concat(),
            RopeOrder::Duration => (!(self.duration.0.max(0) as u64)).to_be_bytes().into(),
        };
        [&[tag(order)][..], &rank, &(!self.sequence).to_be_bytes()].concat()
    }
}

/// What a place in `order` starts with. The oldest are the newest, read backwards.
fn tag(order: RopeOrder) -> u8 {
    match order {
        RopeOrder::Newest | RopeOrder::Oldest => b'n',
        RopeOrder::Title => b't',
        RopeOrder::Duration => b'd',
    }
}

/// One page of a list.
#[derive(Clone)]
pub struct Search {
    pub audiences: Vec<Audience>,
    /// The collections whose titles are the caller's too, and those whose titles are nobody's.
    pub reach: Reach,
    pub right: Right,
    /// Folded; empty for every title.
    pub words: String,
    pub order: RopeOrder,
    /// The place of the last rope of the page before.
    pub after: Option<Vec<u8>>,
    pub limit: usize,
}

impl Search {
    /// The first of the titles that are directly in a collection.
    pub fn of_collection(id: CollectionId, order: RopeOrder, limit: usize) -> Self {
        let (audiences, (reach, words, after)) = (vec![Audience::collection(id)], Default::default());
        Self { audiences, reach, right: Right::Play, words, order, after, limit }
    }

    /// Whether a title in `collection` is the caller's, given whether one of the caller's audiences has it.
    fn allows(&self, is_own: bool, collection: Option<CollectionId>) -> bool {
        match collection {
            Some(id) if self.reach.hides(id) => false,
            Some(id) => is_own || self.reach.has(id),
            None => is_own,
        }
    }

    /// Whether `after` is a place in its order.
    pub fn is_consistent(&self) -> bool {
        self.after.as_ref().is_none_or(|place| place.len() > 8 && place[0] == tag(self.order))
    }

    fn precedes(&self, one: &[u8], other: &[u8]) -> bool {
        if self.order == RopeOrder::Oldest { one > other } else { one < other }
    }

    fn is_due(&self, place: &[u8]) -> bool {
        self.after.as_ref().is_none_or(|after| self.precedes(after, place))
    }
}

impl View<'_> {
    pub fn search(&self, search: &Search) -> Result<Vec<Found>> {
        let wanted: Vec<_> = search.words.split_whitespace().collect();
        for word in wanted.iter().take(PROBED_WORDS_MAX) {
            let postings = self.postings(word)?;
            if postings.len() < RARE_POSTINGS_MAX {
                return self.sift(postings.into_iter().collect(), search, &wanted);
            }
        }
        self.merge(search, &wanted)
    }

    /// The first ropes with a word that starts with `word`, each still encoded, after its sequence.
    fn postings(&self, word: &str) -> Result<Vec<(u64, Box<[u8]>)>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(PrefixRange(keys::postings(word).0));
        let read =
            |(key, rope): (Box<[u8]>, _)| (key.last_chunk().copied().map_or(0, u64::from_be_bytes), rope);
        let pairs = self.0.iterator_opt(IteratorMode::Start, options).take(RARE_POSTINGS_MAX);
        pairs.map(|pair| Ok(read(pair?))).collect()
    }

    fn sift(&self, ropes: BTreeMap<u64, Box<[u8]>>, search: &Search, wanted: &[&str]) -> Result<Vec<Found>> {
        let (mut ropes, mut found) = (Vec::from_iter(ropes.into_values()), Vec::new());
        if search.order == RopeOrder::Newest {
            ropes.reverse();
        }
        for rope in ropes {
            // In these orders they come as they are listed, so the rest need not be read.
            if found.len() == search.limit && matches!(search.order, RopeOrder::Newest | RopeOrder::Oldest) {
                break;
            }
            let Some(index_entry) = self.get(&keys::index_entry(records::decode(&rope)?))? else { continue };
            let allows =
                |audience| index_entry.audiences.get(audience).is_some_and(|&right| right >= search.right);
            if search.allows(search.audiences.iter().any(allows), index_entry.collection)
                && words::matches(&index_entry.words, wanted)
            {
                found.extend(
                    Some((index_entry.place(search.order), index_entry.rope))
                        .filter(|it| search.is_due(&it.0)),
                );
            }
        }
        found.sort();
        if search.order == RopeOrder::Oldest {
            found.reverse();
        }
        found.truncate(search.limit);
        Ok(found)
    }

    fn merge(&self, search: &Search, wanted: &[&str]) -> Result<Vec<Found>> {
        let (mut listings, mut waiting) = (Vec::new(), Vec::new());
        let open = |audience: &Audience, is_own, entries_max| {
            let mut rest = self.read_listing(audience, is_own, search, wanted, entries_max);
            Ok::<_, StoreError>(rest.next().transpose()?.map(|first| (first, rest)))
        };
        for audience in &search.audiences {
            listings.extend(open(audience, true, usize::MAX)?);
        }
        if !search.audiences.contains(&Audience::admins()) {
            let tried = if search.reach.is_wide() { search.limit.saturating_mul(TRIED_PER_TITLE) } else { 0 };
            let all = || self.read_listing(&Audience::admins(), false, search, wanted, tried);
            match all().take(search.limit).count() == search.limit {
                true => listings.extend(open(&Audience::admins(), false, tried)?),
                false => waiting = self.first_places(search)?,
            }
        }
        let mut found = Vec::<Found>::new();
        while found.len() < search.limit {
            // A collection's listing is opened only once it may have the next title.
            let is_due = |listings: &[(Found, _)], first: &[u8]| {
                !listings.iter().any(|it| search.precedes(&it.0.0, first))
            };
            while let Some((_, audience)) = waiting.pop_if(|it| is_due(&listings, &it.0)) {
                listings.extend(open(&audience, false, usize::MAX)?);
            }
            let place = |listing: usize| &listings[listing].0.0;
            let earlier = |one, other| if search.precedes(place(other), place(one)) { other } else { one };
            let Some(best) = (0..listings.len()).reduce(earlier) else { break };
            let (first, mut rest) = listings.swap_remove(best);
            listings.extend(rest.next().transpose()?.map(|next| (next, rest)));
            // A rope may be on several of the caller's listings.
            if found.last() != Some(&first) {
                found.push(first);
            }
        }
        Ok(found)
    }

    /// The caller's collections that have titles left, each after a place that none of those precedes. The earliest
    /// comes last.
    fn first_places(&self, search: &Search) -> Result<Vec<(Vec<u8>, Audience)>> {
        if search.order == RopeOrder::Newest {
            let mut newest = search.reach.newest(self)?;
            newest.sort_by_key(|it| it.1);
            let place = |sequence: u64| [&[tag(search.order)][..], &(!sequence).to_be_bytes()].concat();
            return Ok(newest
                .into_iter()
                .map(|(id, sequence)| (place(sequence), Audience::collection(id)))
                .collect());
        }
        let (mut iterator, mut firsts) = (self.0.raw_iterator(), Vec::new());
        let is_backwards = search.order == RopeOrder::Oldest;
        let edge = [tag(search.order) + u8::from(is_backwards)];
        for audience in search.reach.granted().map(|it| Audience::collection(it.id)) {
            let listing = keys::listing(&audience);
            let from = keys::within(&listing, search.after.as_deref().unwrap_or(&edge)).0;
            if is_backwards {
                iterator.seek_for_prev(from)
            } else {
                iterator.seek(from)
            }
            iterator.status()?;
            let place = iterator.key().and_then(|key| key.strip_prefix(&listing.0[..]));
            firsts.extend(
                place.filter(|it| it.first() == Some(&tag(search.order))).map(|it| (it.to_vec(), audience)),
            );
        }
        firsts.sort_by(|one, other| if is_backwards { one.cmp(other) } else { other.cmp(one) });
        Ok(firsts)
    }

    fn read_listing<'a>(
        &'a self,
        audience: &Audience,
        is_own: bool,
        search: &'a Search,
        wanted: &'a [&'a str],
        entries_max: usize,
    ) -> impl Iterator<Item = Result<Found>> + use<'a> {
        let listing = keys::listing(audience);
        let mut options = ReadOptions::default();
        options.set_iterate_range(PrefixRange(audience.listing_in(search.order)));
        let from = search.after.as_ref().map(|place| keys::within(&listing, place).0);
        let mode = match (&from, search.order) {
            (None, RopeOrder::Oldest) => IteratorMode::End,
            (None, _) => IteratorMode::Start,
            (Some(from), RopeOrder::Oldest) => IteratorMode::From(from, Direction::Reverse),
            (Some(from), _) => IteratorMode::From(from, Direction::Forward),
        };
        let select = move |key: &[u8], value: &[u8]| -> Result<Option<Found>> {
            // Most entries fail a search, and this finds that out without parsing them.
            let text = std::str::from_utf8(value).unwrap_or_default();
            if !wanted.iter().all(|word| text.contains(word)) {
                return Ok(None);
            }
            let (place, Listed(rope, right, title, collection)) =
                (&key[listing.0.len()..], records::decode(value)?);
            let fits = search.allows(is_own && right >= search.right, collection)
                && search.is_due(place)
                && words::matches(&title, wanted);
            Ok(fits.then(|| (place.to_vec(), rope)))
        };
        self.0.iterator_opt(mode, options).take(entries_max).filter_map(move |pair| match pair {
            Ok((key, value)) => select(&key, &value).transpose(),
            Err(error) => Some(Err(error.into())),
        })
    }
}
