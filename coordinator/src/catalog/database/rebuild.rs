//! Sets a damaged database aside, so that its process can join the cluster as a new member.
//!
//! The old member may have forgotten entries and votes, and the leader remembers how far its log went.
//! So its id is never used again: to Raft it has died, and the others remove it once they have a quorum.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::{fs, io};

use super::mark::{Mark, sync_parent};
use super::{Database, inspect};
use crate::catalog::log;
use crate::consensus::{MEMBERS_MAX, StoreError};

const ASIDE_PREFIX: &str = "catalog.damaged.";
/// Beyond this, the oldest goes.
const ASIDE_MAX: usize = 3;

impl Database {
    /// Whether others can give the catalog back, as far as the mark knows; `None` without a mark.
    pub fn is_replaceable(&self) -> Option<bool> {
        let marks = self.mark.lock();
        if marks.path.starts_with(&self.directory) {
            return Some(false);
        }
        // A removed member joins again only if the operator has deleted its catalog.
        let has_files = || self.directory.join("CURRENT").exists();
        marks.mark.as_ref().map(|Mark { role, .. }| !(role.only_voter || role.removed && has_files()))
    }

    /// Leaves no database, and a mark that says which member is to be replaced. Says where the files went.
    pub fn begin_rebuild(&self) -> Result<Option<PathBuf>, StoreError> {
        let mut open = self.open.write();
        *open = None;
        self.rebuilding.store(true, Ordering::SeqCst);
        self.note_write();
        let mut marks = self.mark.lock();
        let Mark { role, replaces, .. } = marks.mark.clone().unwrap_or_default();
        let own = inspect::open(&self.directory).ok().flatten().and_then(|db| log::member(&db).ok()?);
        let known = [role.member].into_iter().chain(own).chain(replaces.into_iter().flatten());
        let replaces = Some(known.filter(|&id| id != 0).take(MEMBERS_MAX).collect());
        // The mark first: after a crash in between, it condemns the old files again.
        marks.save(Mark { replaces, ..Mark::default() })?;
        let place = self.set_aside()?;
        *self.failure.lock() = None;
        Ok(place)
    }

    /// The ids that this process had before, while it has yet to see them removed.
    pub fn replaces(&self) -> Option<Vec<u64>> {
        self.mark.lock().mark.as_ref()?.replaces.clone()
    }

    pub fn end_replacing(&self) -> Result<(), StoreError> {
        let mut marks = self.mark.lock();
        marks.mark.clone().map_or(Ok(()), |mark| marks.save(Mark { replaces: None, ..mark }))
    }

    /// Whether it is empty because a damaged one was set aside, so that it can answer nothing.
    pub fn is_rebuilding(&self) -> bool {
        self.rebuilding.load(Ordering::SeqCst)
    }

    pub fn note_empty(&self, is_empty: bool) {
        self.rebuilding.store(is_empty && self.replaces().is_some(), Ordering::SeqCst);
    }

    /// Moves the files of a database that is not open to a new folder beside it, if there are any.
    pub fn set_aside(&self) -> io::Result<Option<PathBuf>> {
        if fs::read_dir(&self.directory).map_or(true, |mut entries| entries.next().is_none()) {
            return Ok(None);
        }
        let place_of = |number: u64| self.directory.with_file_name(format!("{ASIDE_PREFIX}{number}"));
        let earlier = self.set_aside_numbers();
        let place = place_of(earlier.last().map_or(1, |last| last.saturating_add(1)));
        fs::rename(&self.directory, &place)?;
        sync_parent(&place)?;
        for oldest in earlier.into_iter().rev().skip(ASIDE_MAX - 1).map(place_of) {
            tracing::warn!(place = %oldest.display(), "removing the oldest of the damaged catalogs");
            fs::remove_dir_all(oldest)?;
        }
        Ok(Some(place))
    }

    /// The numbers of the folders that were set aside, ascending.
    pub fn set_aside_numbers(&self) -> Vec<u64> {
        let entries = fs::read_dir(self.directory.with_file_name(".")).into_iter().flatten().flatten();
        let number =
            |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(ASIDE_PREFIX)?.parse().ok();
        let mut numbers: Vec<_> = entries.filter_map(number).collect();
        numbers.sort_unstable();
        numbers
    }

    /// For when the database is given up on purpose.
    pub fn remove_mark(&self) -> io::Result<()> {
        self.mark.lock().remove()
    }
}
