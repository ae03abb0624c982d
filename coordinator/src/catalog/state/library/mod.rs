//! What the commands about the library do.

mod collections;
mod index;
mod titles;
mod trash;

use super::{Change, Result};
use crate::catalog::library::{Command, LibrarySettings, keys};
use crate::catalog::{Outcome, cluster};

/// Leaves with the rejection of a step, if it has one.
macro_rules! accepted {
    ($step:expr) => {
        match $step? {
            Ok(value) => value,
            Err(why) => return Ok(Err(why.into())),
        }
    };
}
use accepted;

fn reject<T>(
    why: impl Into<crate::catalog::Rejection>,
) -> Result<std::result::Result<T, crate::catalog::Rejection>> {
    Ok(Err(why.into()))
}

impl Change<'_> {
    pub fn change_library(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::AddCollection { collection } => self.add_collection(collection),
            Command::ChangeCollection { id, change } => self.change_collection(id, change),
            Command::ChangeLists { id, users, groups } => self.change_collection_lists(id, users, groups),
            Command::SetOrder { id, order } => self.set_order(id, order),
            Command::SetListed { id, rope, is_listed } => self.set_listed(id, rope, is_listed),
            Command::ChangeTitle { rope, change, at } => self.change_title(rope, change, at),
            Command::StoreFile { commit, file } => self.store_file(commit, file),
            Command::Copy { from, sha256, rope, collection, source } => {
                self.copy(from, &sha256, rope, collection, source)
            }
            Command::RemoveSidecar { rope, suffix, commit } => self.remove_sidecar(rope, &suffix, commit),
            Command::DiscardOriginals { rope } => self.discard_originals(rope),
            Command::Trash { item, by, at } => self.trash(item, by, at),
            Command::Restore { item } => self.restore(item),
            Command::DeleteFromTrash { item, trashed_at, .. } => self.delete_from_trash(item, trashed_at),
            Command::DeleteCollection { id, recursive, by, at } => {
                self.delete_collection(id, recursive, by, at)
            }
            Command::Purge { .. } => self.purge().map(Ok),
            Command::SetSettings { patch, min_replicas, own } => {
                min_replicas.inspect(|it| self.put(cluster::min_replicas(), it));
                self.update(keys::library_settings(), |old| {
                    *old = LibrarySettings {
                        trash_keep_s: own.trash_keep_s.or(old.trash_keep_s),
                        delete_to_trash: own.delete_to_trash.or(old.delete_to_trash),
                        fallback_renditions: own.fallback_renditions.or(old.fallback_renditions),
                        viewing_records: own.viewing_records.or(old.viewing_records),
                        viewing_keep_s: own.viewing_keep_s.or(old.viewing_keep_s),
                        embed_sites: own.embed_sites.or(old.embed_sites.take()),
                        parity: own.parity.or(old.parity),
                        stripe_after_s: own.stripe_after_s.or(old.stripe_after_s),
                    };
                })?;
                self.update_settings(patch).map(Ok)
            }
            Command::Backfill => self.backfill().map(Ok),
            Command::IndexSubtitles { sequence, subtitles, cues } => {
                self.index_subtitles(sequence, subtitles, &cues).map(Ok)
            }
        }
    }
}
