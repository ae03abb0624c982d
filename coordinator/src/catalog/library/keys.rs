//! The keys of the library's records, which start with `n`, and of the search index, with `f`.

use ropewalk_api::library::names;
use ropewalk_api::{Details, TrashUsage};
use ropewalk_rope::{CollectionId, RopeId};

use super::Collection;
use super::records::{Counts, Cue, Document, Files, Item, LibrarySettings, Order, TrashEntry};
use crate::catalog::records::{Key, key};

fn id_of(collection: Option<CollectionId>) -> [u8; 16] {
    collection.map_or([0; 16], CollectionId::to_bytes)
}

pub fn counts() -> Key<Counts> {
    key(&[b"na"])
}

pub fn collections() -> Key<Collection> {
    key(&[b"nc"])
}

pub fn collection(id: CollectionId) -> Key<Collection> {
    key(&[&collections().0, &id.to_bytes()])
}

/// With an empty name, all in `parent` that are not in the trash.
pub fn child(parent: Option<CollectionId>, name: &str) -> Key<CollectionId> {
    key(&[b"nn", &id_of(parent), names::key(name).as_bytes()])
}

pub fn order(id: CollectionId) -> Key<Order> {
    key(&[b"no", &id.to_bytes()])
}

/// What is directly in a collection. That of none is what is in the trash by itself.
pub fn usage(collection: Option<CollectionId>) -> Key<TrashUsage> {
    key(&[b"nu", &id_of(collection)])
}

/// The highest sequence number of any title that has been directly in it.
pub fn newest(id: CollectionId) -> Key<u64> {
    key(&[b"nw", &id.to_bytes()])
}

pub fn details(rope: RopeId) -> Key<Details> {
    key(&[b"nd", &rope.to_bytes()])
}

pub fn files(rope: RopeId) -> Key<Files> {
    key(&[b"nf", &rope.to_bytes()])
}

pub fn made_from(sha256: &str) -> Key<RopeId> {
    key(&[b"nh", sha256.as_bytes(), b"\0"])
}

/// The synced title whose file has this name in a collection.
pub fn synced(collection: Option<CollectionId>, name: &str) -> Key<RopeId> {
    key(&[b"np", &id_of(collection), names::key(name).as_bytes()])
}

pub fn library_settings() -> Key<LibrarySettings> {
    key(&[b"ns"])
}

/// The latest first.
pub fn trash() -> Key<TrashEntry> {
    key(&[b"nt"])
}

/// The earliest first.
pub fn trash_expiries() -> Key<TrashEntry> {
    key(&[b"nx"])
}

pub fn trash_place(entry: &TrashEntry) -> Vec<u8> {
    [&(!entry.at.as_millisecond()).to_be_bytes()[..], &entry.item.to_bytes()].concat()
}

pub fn trash_entries(entry: &TrashEntry) -> [Key<TrashEntry>; 2] {
    let at = entry.at.as_millisecond().to_be_bytes();
    [key(&[&trash().0, &trash_place(entry)]), key(&[&trash_expiries().0, &at, &entry.item.to_bytes()])]
}

/// The collections that are deleted for good, and still have something in them to remove.
pub fn purges() -> Key<CollectionId> {
    key(&[b"nq"])
}

pub fn purge(id: CollectionId) -> Key<CollectionId> {
    key(&[&purges().0, &Item::Collection(id).to_bytes()])
}

/// Present while the titles from before the search index are added to it: the last that was.
pub fn backfill() -> Key<Option<RopeId>> {
    key(&[b"fb"])
}

/// `list` with a title's number. It is inverted, so that the newest comes first in every list.
pub fn numbered<Value>(list: &Key<Value>, sequence: u64) -> Key<Value> {
    key(&[&list.0, &(!sequence).to_be_bytes()])
}

pub fn documents() -> Key<Document> {
    key(&[b"fd"])
}

/// The titles whose subtitles have yet to be indexed.
pub fn unindexed() -> Key<(u64, RopeId)> {
    key(&[b"fq"])
}

/// The titles with this term in their name or details.
pub fn named(term: &str) -> Key<u8> {
    key(&[b"fw", term.as_bytes(), b"\0"])
}

/// The titles with this term in their subtitles, each with the numbers of those cues.
pub fn spoken(term: &str) -> Key<Vec<u32>> {
    key(&[b"fx", term.as_bytes(), b"\0"])
}

pub fn transcript(sequence: u64) -> Key<Vec<Cue>> {
    key(&[b"fc", &sequence.to_be_bytes()])
}

pub fn transcript_record(sequence: u64, number: usize) -> Key<Vec<Cue>> {
    key(&[&transcript(sequence).0, &(number as u32).to_be_bytes()])
}
