//! Finds words in names, details and subtitles.
//!
//! Every list in the index has its titles newest first. A query steps through one union of lists for each word,
//! each skipping to where the others are, and skips what the caller may not play likewise. So its cost follows the page.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeSet, BinaryHeap};

use rocksdb::{DBRawIterator, PrefixRange, ReadOptions};
use ropewalk_api::access::RopeOrder;

use super::{CUES_PER_RECORD, Cue, Reach, Tree, keys};
use crate::catalog::access::{Access, Audience, Right, words};
use crate::catalog::records::key;
use crate::catalog::{Head, View};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// A union of more lists than this has so many titles that they are checked one by one instead.
const LISTS_MAX: usize = if cfg!(test) { 4 } else { 128 };
/// After so many hits that the caller may not play, it pays to skip by the lists of what they may.
const REFUSED_MAX: usize = if cfg!(test) { 1 } else { 8 };
const MOMENTS_PER_TITLE_MAX: usize = 3;

pub struct Query<'a> {
    pub access: &'a Access,
    pub tree: &'a Tree,
    pub reach: &'a Reach,
    pub terms: &'a [String],
}

/// A title's place among the hits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    pub in_subtitles: bool,
    /// Its sequence, inverted.
    pub number: u64,
}

/// A title, and for a hit in subtitles the cues that have the words.
type Found = (Position, Head, Vec<Cue>);

/// Lists whose keys end in a title's number.
struct Union<'a> {
    iterator: DBRawIterator<'a>,
    /// The one that stands at the least number is on top.
    lists: BinaryHeap<Reverse<List>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct List {
    at: u64,
    /// Until then, it is known only that it has nothing before `at`.
    has_moved: bool,
    /// What its keys start with.
    start: Vec<u8>,
}

impl Union<'_> {
    /// The first number from `least` on in any list.
    fn seek(&mut self, least: u64) -> Result<Option<u64>> {
        while let Some(mut top) = self.lists.peek_mut() {
            let List { at, has_moved, start } = &mut top.0;
            if *has_moved && *at >= least {
                return Ok(Some(*at));
            }
            self.iterator.seek([&start[..], &least.to_be_bytes()].concat());
            self.iterator.status()?;
            let number = self.iterator.key().and_then(|key| key.strip_prefix(&start[..])?.try_into().ok());
            match number {
                Some(number) => (*at, *has_moved) = (u64::from_be_bytes(number), true),
                None => drop(PeekMut::pop(top)),
            }
        }
        Ok(None)
    }

    /// The cues in which the title at `number` has any of the lists' terms.
    fn cues(&self, view: &View<'_>, number: u64) -> Result<BTreeSet<u32>> {
        let mut cues = BTreeSet::new();
        for Reverse(List { start, .. }) in self.lists.iter().filter(|list| list.0.at == number) {
            cues.extend(view.get(&key::<Vec<u32>>(&[start, &number.to_be_bytes()]))?.into_iter().flatten());
        }
        Ok(cues)
    }
}

/// The first number from `least` on that all `unions` have.
fn common(unions: &mut [Union<'_>], mut least: u64) -> Result<Option<u64>> {
    let mut agreeing = 0;
    for place in (0..unions.len()).cycle() {
        let Some(number) = unions[place].seek(least)? else { break };
        agreeing = if std::mem::replace(&mut least, number) == number { agreeing + 1 } else { 1 };
        if agreeing == unions.len() {
            return Ok(Some(least));
        }
    }
    Ok(None)
}

impl View<'_> {
    /// Up to `limit` titles from `from` on.
    pub fn find(&self, query: &Query<'_>, from: Position, limit: usize) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        for in_subtitles in
            [false, true].into_iter().filter(|&it| it >= from.in_subtitles && !query.terms.is_empty())
        {
            let mut unions = Vec::new();
            for term in query.terms.iter().filter(|_| found.len() < limit) {
                let lists = if in_subtitles {
                    Some(self.spoken_lists(term)?)
                } else {
                    self.named_lists(query, term)?
                };
                unions.extend(lists.map(|lists| self.union(lists)));
            }
            let word_count = unions.len();
            unions.push(self.union(vec![keys::documents().0]));
            let (mut refused, mut visible) = (0, None);
            let mut least = Some(if in_subtitles == from.in_subtitles { from.number } else { 0 });
            while let Some(from) = least.filter(|_| found.len() < limit) {
                let Some(number) = common(&mut unions, from)? else { break };
                least = number.checked_add(1);
                let Some(document) = self.get(&keys::numbered(&keys::documents(), !number))? else {
                    continue;
                };
                let Some(head) = self.head(document.rope)?.filter(|it| query.access.may(Right::Play, it))
                else {
                    refused += 1;
                    if refused == REFUSED_MAX {
                        visible = Some(self.visible(query)?);
                    }
                    if let Some((visible, from)) = visible.as_mut().zip(least) {
                        least = visible.seek(from)?;
                    }
                    continue;
                };
                let moments =
                    if in_subtitles { moments(self, &unions[..word_count], number)? } else { Vec::new() };
                if !moments.is_empty() || !in_subtitles && is_named(query, &head, &document.terms) {
                    let cues =
                        moments.into_iter().map(|cues| self.text_of(!number, cues)).collect::<Result<_>>()?;
                    found.push((Position { in_subtitles, number }, head, cues));
                }
            }
        }
        Ok(found)
    }

    /// Whether any title has yet to be indexed, wholly or in part.
    pub fn is_indexing(&self) -> Result<bool> {
        Ok(self.get(&keys::backfill())?.is_some() || !self.scan(&keys::unindexed(), None, 1)?.is_empty())
    }

    fn union(&self, lists: Vec<Vec<u8>>) -> Union<'_> {
        self.union_from(lists.into_iter().map(|start| (0, start)).collect())
    }

    /// Each list follows a number before which it has nothing.
    fn union_from(&self, lists: Vec<(u64, Vec<u8>)>) -> Union<'_> {
        let first = lists.first().map_or(&[][..], |it| &it.1);
        let shared = |list: &(_, Vec<u8>)| first.iter().zip(&list.1).take_while(|it| it.0 == it.1).count();
        let iterator = self.iterator(&first[..lists.iter().map(shared).min().unwrap_or(0)]);
        Union {
            iterator,
            lists: lists
                .into_iter()
                .map(|(at, start)| Reverse(List { at, has_moved: false, start }))
                .collect(),
        }
    }

    /// The lists of all that the caller may play.
    fn visible(&self, query: &Query<'_>) -> Result<Union<'_>> {
        let own = query.access.audiences(Right::Play).into_iter().map(|it| (0, newest_of(&it)));
        let inherited = query.reach.newest(self)?.into_iter();
        Ok(self.union_from(
            own.chain(inherited.map(|(id, newest)| (!newest, newest_of(&Audience::collection(id)))))
                .collect(),
        ))
    }

    fn iterator(&self, start: &[u8]) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(PrefixRange(start));
        self.0.raw_iterator_opt(options)
    }

    /// The lists of the terms that begin with that of `own`, unless they are too many.
    fn expansions(&self, own: &[u8]) -> Result<Option<Vec<Vec<u8>>>> {
        let start = &own[..own.len() - 1];
        let (mut iterator, mut lists) = (self.iterator(start), Vec::new());
        iterator.seek(start);
        while let Some((list, _)) = iterator.key().and_then(<[u8]>::split_last_chunk::<8>) {
            if lists.len() == LISTS_MAX {
                return Ok(None);
            }
            let next = [&list[..list.len() - 1], &[1]].concat();
            lists.push(list.to_vec());
            iterator.seek(next);
        }
        iterator.status()?;
        Ok(Some(lists))
    }

    /// If many terms begin with it, only `term` itself counts.
    fn spoken_lists(&self, term: &str) -> Result<Vec<Vec<u8>>> {
        let own = keys::spoken(term).0;
        Ok(self.expansions(&own)?.unwrap_or_else(|| vec![own]))
    }

    /// A title also has the terms of the collections that it is in.
    fn named_lists(&self, query: &Query<'_>, term: &str) -> Result<Option<Vec<Vec<u8>>>> {
        let Some(mut lists) = self.expansions(&keys::named(term).0)? else { return Ok(None) };
        let wanted = [term];
        let named = query.reach.named(&wanted);
        let holders = named.flat_map(|it| query.tree.from(it.id)).take(LISTS_MAX + 1);
        lists.extend(holders.map(|it| newest_of(&Audience::collection(it.id))));
        Ok(Some(lists).filter(|lists| lists.len() <= LISTS_MAX))
    }

    fn text_of(&self, sequence: u64, (first, last): (u32, u32)) -> Result<Cue> {
        let mut shown = Vec::new();
        for number in (first..=last).map(|number| number as usize) {
            let record = self.get(&keys::transcript_record(sequence, number / CUES_PER_RECORD))?;
            shown.extend(record.into_iter().flatten().nth(number % CUES_PER_RECORD));
        }
        let joined = shown.into_iter().reduce(|Cue(at_ms, text), next| Cue(at_ms, text + " " + &next.1));
        joined.ok_or_else(|| StoreError::Damaged("a transcript is missing".into()))
    }
}

fn newest_of(audience: &Audience) -> Vec<u8> {
    audience.listing_in(RopeOrder::Newest)
}

/// The name of a collection that the caller may not see does not count.
fn is_named(query: &Query<'_>, head: &Head, own: &str) -> bool {
    let seen = || head.inherited.0.iter().filter(|it| query.reach.has(it.crumb.id));
    query.terms.iter().all(|term| {
        words::matches(own, &[term])
            || seen().any(|it| super::terms::of(&it.crumb.name).iter().any(|theirs| theirs.starts_with(term)))
    })
}

/// The first cues that have all the words, alone or with the next, since a sentence is often split.
fn moments(view: &View<'_>, words: &[Union<'_>], number: u64) -> Result<Vec<(u32, u32)>> {
    let words = words.iter().map(|union| union.cues(view, number)).collect::<Result<Vec<_>>>()?;
    let have_all = |first: u32, last: u32| words.iter().all(|cues| cues.range(first..=last).next().is_some());
    let rarest = words.iter().min_by_key(|cues| cues.len());
    let mut moments = Vec::<(u32, u32)>::new();
    for &cue in rarest.into_iter().flatten() {
        let spans = [(cue, cue), (cue.saturating_sub(1), cue), (cue, cue.saturating_add(1))];
        let span = spans.into_iter().find(|&(first, last)| have_all(first, last));
        moments.extend(span.filter(|span| moments.last().is_none_or(|earlier| earlier.1 < span.0)));
        if moments.len() == MOMENTS_PER_TITLE_MAX {
            break;
        }
    }
    Ok(moments)
}
