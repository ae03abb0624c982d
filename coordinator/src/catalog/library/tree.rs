//! All collections in memory, for the questions that go downwards. It is read again after any changes.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_api::TrashUsage;
use ropewalk_api::library::names;
use ropewalk_rope::CollectionId;

use super::{Collection, keys, terms};
use crate::catalog::View;
use crate::catalog::access::{Access, Audience, Right, words};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

const READ_AT_ONCE: usize = 1000;

#[derive(Default)]
pub struct Tree {
    revision: u64,
    /// Each is followed by all that it holds. Those of one parent are in the order of their names.
    nodes: Vec<Node>,
    places: HashMap<CollectionId, usize>,
    /// Each term of each name, with its collection's place, in order.
    terms: Vec<(String, usize)>,
    /// The places of the collections whose own lists name each audience.
    naming: HashMap<Audience, Vec<usize>>,
    newest: Mutex<Newest>,
}

/// What has been read of [`keys::newest`], by place, since a title was last filed.
#[derive(Default)]
struct Newest {
    filings: u64,
    sequences: HashMap<usize, Option<u64>>,
}

struct Node {
    /// Without its description, and without what it inherits.
    collection: Collection,
    /// The place after the last that it holds.
    end: usize,
    /// Whether it, or one above it, is in the trash.
    is_hidden: bool,
}

/// The collections on which a caller has a right, and so on all their titles.
#[derive(Clone, Default)]
pub struct Reach {
    tree: Arc<Tree>,
    /// Of the tree's places, in order and apart. What is hidden among them is not granted.
    ranges: Vec<Range<usize>>,
}

impl Reach {
    pub fn has(&self, id: CollectionId) -> bool {
        self.tree.places.get(&id).is_some_and(|&place| self.is_granted(place))
    }

    fn is_granted(&self, place: usize) -> bool {
        let range = self.ranges.get(self.ranges.partition_point(|it| it.end <= place));
        range.is_some_and(|it| it.contains(&place)) && !self.tree.nodes[place].is_hidden
    }

    fn places(&self) -> impl Iterator<Item = usize> {
        self.ranges.iter().cloned().flatten().filter(|&place| !self.tree.nodes[place].is_hidden)
    }

    /// Whether it is in the trash, so that nobody sees its titles.
    pub fn hides(&self, id: CollectionId) -> bool {
        self.tree.places.get(&id).is_some_and(|&place| self.tree.nodes[place].is_hidden)
    }

    /// Each comes before what it holds.
    pub fn granted(&self) -> impl Iterator<Item = &Collection> {
        self.places().map(|place| &self.tree.nodes[place].collection)
    }

    /// Those that have had titles, each with a sequence number that none of those exceeds.
    ///
    /// This is much quicker than a look into each collection's listing.
    pub fn newest(&self, view: &View<'_>) -> Result<Vec<(CollectionId, u64)>> {
        let filings = view.get(&keys::counts())?.unwrap_or_default().filings;
        let (mut known, mut found) = (self.tree.newest.lock(), Vec::new());
        if known.filings != filings {
            *known = Newest { filings, ..Newest::default() };
        }
        for place in self.places() {
            let id = self.tree.nodes[place].collection.id;
            let sequence = match known.sequences.entry(place) {
                Entry::Occupied(entry) => *entry.get(),
                Entry::Vacant(entry) => *entry.insert(view.get(&keys::newest(id))?),
            };
            found.extend(sequence.map(|sequence| (id, sequence)));
        }
        Ok(found)
    }

    /// Whether it has a good part of all collections.
    pub fn is_wide(&self) -> bool {
        4 * self.ranges.iter().map(Range::len).sum::<usize>() > self.tree.nodes.len()
    }

    /// Those whose names have a term that begins with each of `wanted`.
    pub fn named(&self, wanted: &[&str]) -> impl Iterator<Item = &Collection> {
        let terms = &self.tree.terms;
        let places = |term: &&str| {
            let from = terms[terms.partition_point(|it| it.0.as_str() < *term)..].iter();
            BTreeSet::from_iter(from.take_while(|it| it.0.starts_with(term)).map(|it| it.1))
        };
        let common = wanted.iter().map(places).reduce(|all, next| &all & &next).unwrap_or_default();
        common
            .into_iter()
            .filter(|&place| self.is_granted(place))
            .map(|place| &self.tree.nodes[place].collection)
    }
}

#[derive(Clone, Default)]
pub struct TreeCache(Arc<Mutex<Arc<Tree>>>);

impl TreeCache {
    pub fn get(&self, view: &View<'_>) -> Result<Arc<Tree>> {
        let revision = view.get(&keys::counts())?.unwrap_or_default().revision;
        // Held meanwhile, so that of many who ask only one reads.
        let mut known = self.0.lock();
        if known.revision != revision {
            *known = Tree::read(view, revision)?.into();
        }
        Ok(known.clone())
    }
}

/// Bytes that sort as names should, with numbers by their value.
pub fn name_place(collection: &Collection) -> Vec<u8> {
    [&words::sort_key(&words::fold(&collection.name))[..], &[0], &collection.id.to_bytes()].concat()
}

impl Tree {
    fn read(view: &View<'_>, revision: u64) -> Result<Self> {
        let (mut children, mut after) = (HashMap::<_, Vec<Collection>>::new(), None);
        loop {
            let page = view.scan(&keys::collections(), after.map(keys::collection), READ_AT_ONCE)?;
            let Some(last) = page.last() else { break };
            after = Some(last.id);
            for collection in page {
                let own = Collection { description: String::new(), ..collection };
                children.entry(own.parent).or_default().push(own);
            }
        }
        let mut tree = Self { revision, ..Self::default() };
        // What was in the trash when its parent was deleted for good is now at the top.
        let known: HashSet<_> = children.values().flatten().map(|it| Some(it.id)).chain([None]).collect();
        let orphans: Vec<_> =
            children.extract_if(|parent, _| !known.contains(parent)).flat_map(|it| it.1).collect();
        children.entry(None).or_default().extend(orphans);
        tree.add(None, &mut children);
        tree.terms.sort();
        Ok(tree)
    }

    fn add(&mut self, parent: Option<usize>, children: &mut HashMap<Option<CollectionId>, Vec<Collection>>) {
        let mut own = children.remove(&parent.map(|it| self.nodes[it].collection.id)).unwrap_or_default();
        own.sort_by_cached_key(name_place);
        for collection in own {
            let is_hidden = collection.trashed.is_some() || parent.is_some_and(|it| self.nodes[it].is_hidden);
            let place = self.nodes.len();
            self.terms.extend(terms::of(&collection.name).into_iter().map(|term| (term, place)));
            self.places.insert(collection.id, place);
            let mut named = Audience::all_of(&collection.access, collection.public);
            // What is below the top, admins have through the top.
            named.retain(|audience, _| parent.is_none() || *audience != Audience::admins());
            named.into_keys().for_each(|audience| self.naming.entry(audience).or_default().push(place));
            self.nodes.push(Node { collection, end: 0, is_hidden });
            self.add(Some(place), children);
            self.nodes[place].end = self.nodes.len();
        }
    }

    pub fn reach(self: &Arc<Self>, access: &Access, right: Right) -> Reach {
        let audiences = access.audiences(right).into_iter().chain([Audience::public()]);
        let mut named: Vec<_> = audiences.filter_map(|it| self.naming.get(&it)).flatten().collect();
        named.extend(access.linked_collection().and_then(|id| self.places.get(&id)));
        named.sort();
        let mut ranges = Vec::<Range<usize>>::new();
        for &place in named {
            let is_inherited = ranges.last().is_some_and(|it| it.contains(&place));
            if !is_inherited && access.may_use(right, &self.nodes[place].collection) {
                ranges.push(place..self.nodes[place].end);
            }
        }
        Reach { tree: self.clone(), ranges }
    }

    /// Those in `reach` whose parents are not.
    pub fn tops<'a>(&'a self, reach: &'a Reach) -> impl Iterator<Item = &'a Collection> {
        let is_top = |it: &&Collection| it.parent.is_none_or(|parent| !reach.has(parent));
        reach.granted().filter(is_top)
    }

    /// `id` and all that it holds, but for what is in the trash by itself.
    pub fn from(&self, id: CollectionId) -> impl Iterator<Item = &Collection> {
        let first = self.places.get(&id).copied();
        let mut rest = first.map_or(0..0, |place| place..self.nodes[place].end);
        std::iter::from_fn(move || {
            loop {
                let place = rest.next()?;
                match &self.nodes[place] {
                    node if node.collection.trashed.is_some() && Some(place) != first => {
                        rest.start = node.end
                    }
                    node => return Some(&node.collection),
                }
            }
        })
    }

    /// In the order of their names.
    pub fn children(&self, id: CollectionId) -> impl Iterator<Item = &Collection> {
        self.from(id).filter(move |it| it.parent == Some(id))
    }

    /// Two tops can have one name, if they are in different collections that the caller may not see.
    pub fn at_path<'a>(&'a self, reach: &'a Reach, path: &str) -> Vec<&'a Collection> {
        let mut found: Option<Vec<&Collection>> = None;
        for name in path.split('/').filter(|name| !name.is_empty()).map(names::key) {
            let mut next: Vec<_> = match found {
                None => self.tops(reach).collect(),
                Some(parents) => parents.iter().flat_map(|it| self.children(it.id)).collect(),
            };
            next.retain(|it| names::key(&it.name) == name);
            found = Some(next);
        }
        found.unwrap_or_default()
    }

    /// What the titles of `collections` come to.
    pub fn usage<'a>(
        view: &View<'_>,
        collections: impl Iterator<Item = Option<&'a Collection>>,
    ) -> Result<TrashUsage> {
        let mut sum = TrashUsage::default();
        for collection in collections {
            let own = view.get(&keys::usage(collection.map(|it| it.id)))?.unwrap_or_default();
            (sum.ropes, sum.size_bytes) = (sum.ropes + own.ropes, sum.size_bytes + own.size_bytes);
        }
        Ok(sum)
    }

    /// All that is in the trash, or is still being deleted.
    pub fn trash_usage(&self, view: &View<'_>) -> Result<TrashUsage> {
        let hidden = self.nodes.iter().filter(|node| node.is_hidden);
        Self::usage(view, hidden.map(|node| Some(&node.collection)).chain([None]))
    }
}
