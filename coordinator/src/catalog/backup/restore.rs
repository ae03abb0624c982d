//! Makes the catalog of a new cluster from the records of an old one.
//!
//! It has none of Raft's keys, so whoever opens it first is its only voter. Its cluster's id is a
//! successor of the old one, so the old members are strangers to it, and the old disks are not.

use std::path::Path;

use jiff::Timestamp;
use rocksdb::WriteBatch;
use ropewalk_rope::ClusterId;
use serde::Serialize;

use super::file::{self, Error};
use crate::catalog::{Command, Database, Identity, View, database, log, records, snapshot, state};
use crate::consensus::StoreError;

/// A catalog that is ready for its first start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Restored {
    /// The cluster that it was the catalog of.
    pub former_cluster: ClusterId,
    /// The new cluster.
    pub cluster: ClusterId,
    /// How many ropes it has.
    pub ropes: u64,
}

/// Makes one in `directory`, which does not exist, from a backup. After a failure it is of no use.
pub fn from_file(backup: &Path, directory: &Path) -> Result<Restored, Error> {
    build(directory, |new| file::read(backup, |pairs| load(new, pairs)).map(drop))
}

/// The same from a stopped coordinator's catalog, which is only read. Of a damaged log it takes the start.
pub fn from_catalog(catalog: &Path, directory: &Path) -> Result<Restored, Error> {
    let old = database::inspect::open(catalog)?.ok_or(Error::Unfinished)?;
    database::inspect::consistent(&old)?;
    if !database::has_readable_format(&old)? || snapshot::is_being_installed(&old)? {
        return Err(Error::Unfinished);
    }
    build(directory, |new| {
        snapshot::copy(&old.snapshot(), |part| load(new, snapshot::pairs(&part)?))?;
        // A follower learns of a commit after the client does, so its last entries may be acknowledged
        // writes. The others were asked for and never answered, and may take effect too.
        log::each_unapplied(&old, |command| {
            let (_, batch) = new.with(|db| state::apply(View::new(db), Command::decode(command)?))?;
            new.write(batch, false)
        })?;
        Ok(())
    })
}

fn load(database: &Database, pairs: snapshot::Pairs) -> Result<(), StoreError> {
    let mut batch = WriteBatch::default();
    pairs.into_iter().for_each(|(key, value)| batch.put(key, value));
    database.write(batch, false)
}

fn build(directory: &Path, fill: impl FnOnce(&Database) -> Result<(), Error>) -> Result<Restored, Error> {
    let database = Database::new(directory);
    database.reopen()?;
    fill(&database)?;
    database.with(crate::catalog::cluster::stamp_format)?;
    let (identity, totals) = database.with(|db| Ok((View::new(db).identity()?, View::new(db).totals()?)))?;
    let identity = identity.ok_or(Error::Unfinished)?;
    let now_ms = Timestamp::now().as_millisecond().try_into().unwrap_or(0);
    let (former_cluster, cluster) = (identity.cluster, identity.cluster.successor(now_ms));
    let mut batch = WriteBatch::default();
    batch.put(records::identity().0, records::encode(&Identity { cluster, ..identity }));
    database.write(batch, true)?;
    database.with(|db| Ok(db.flush()?))?;
    Ok(Restored { former_cluster, cluster, ropes: totals.ropes })
}
