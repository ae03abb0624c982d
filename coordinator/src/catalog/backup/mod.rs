//! Backups of the catalog, new catalogs made from them, and what a catalog that may be out of date
//! must not act on.

mod adopt;
mod file;
mod restore;
mod scheduled;
mod stopped;

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::StrandId;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, mpsc};

use super::records::{Key, key};
use super::{Catalog, View, snapshot};
use crate::consensus::StoreError;
pub use adopt::Draft;
pub use file::{Error, Header, Summary, is_backup, verify};
pub use restore::{Restored, from_catalog, from_file};
pub use scheduled::fetch;
pub use stopped::StoppedCatalog;

/// Each holds a thread, a few parts of memory, and the state that it copies.
static RUNNING: Semaphore = Semaphore::const_new(4);
/// The database can't be closed or replaced while it is copied, so a reader that stops is dropped.
const READER_PATIENCE: Duration = Duration::from_secs(20);
/// How long after a backup the strands that it names outlast being gathered.
pub(super) const SPARED_FOR: SignedDuration = SignedDuration::from_hours(7 * 24);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Command {
    /// Notes which strands a backup names that gathering may soon replace.
    Taken { at: Timestamp },
    /// Forgets some of what would have strands removed on the word of an older catalog.
    Doubt { at: Timestamp },
}

/// The last backup, and the strands that its scattered ropes had.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Latest {
    pub at: Timestamp,
    pub strands: BTreeSet<StrandId>,
}

pub(super) fn latest() -> Key<Latest> {
    key(&[b"z"])
}

/// The pieces of a backup file, in order. An error is the last.
pub(crate) type Pieces = mpsc::Receiver<Result<Vec<u8>, StoreError>>;

impl Catalog {
    /// Starts to copy one state, which holds every write answered before the call. Gives the first
    /// piece of the file, and the rest.
    pub(crate) async fn back_up(&self) -> Result<(Vec<u8>, Pieces), Problem> {
        let (at, copy) = (Timestamp::now(), self.copy().await?);
        // Only now, so that it covers what a recording added just before the state was taken.
        self.write(super::Command::Backup(Command::Taken { at }), None).await?;
        Ok(copy)
    }

    async fn copy(&self) -> Result<(Vec<u8>, Pieces), Problem> {
        let unavailable = |detail: &str| ProblemKind::Unavailable.because(detail);
        let permit =
            RUNNING.try_acquire().map_err(|_| unavailable("other backups are under way; try later"))?;
        let identity = self.identity().await?.ok_or_else(|| unavailable("the cluster is being founded"))?;
        let (release, at) = (env!("CARGO_PKG_VERSION").into(), Timestamp::now());

        let ((sender, mut pieces), database) = (mpsc::channel(2), self.0.database.clone());
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let send = |piece| {
                let sent = runtime.block_on(sender.send_timeout(piece, READER_PATIENCE));
                sent.map_err(|_| StoreError::Io("the caller stopped reading".into()))
            };
            let copied = database.with(|db| {
                let view = View::new(db);
                let catalog_format = view.cluster_version()?;
                let mut writer = file::Writer::new(&Header {
                    cluster: identity.cluster,
                    release,
                    catalog_format,
                    taken_at: at,
                });
                snapshot::copy(&view.0, |part| send(Ok(writer.part(&part))))?;
                Ok(writer.finish())
            });
            if let Err(error) = &copied {
                tracing::warn!(%error, "a backup was cut short");
            }
            let _ = send(copied);
        });
        let first = pieces.recv().await.ok_or_else(|| unavailable("the backup was cut short"))?;
        let first = first.map_err(|error| super::problem(error.into()))?;
        Ok((first, pieces))
    }

    /// Makes a catalog that may be older than the disks safe to act on. Nothing else may be using it.
    ///
    /// An upload that it has as unfinished may have been committed since, and what it has as garbage
    /// may since have become the last replica. So it forgets both, and their files are left alone.
    pub async fn doubt(&self) -> Result<(), Problem> {
        let at = Timestamp::now();
        while self.read(move |view| view.has_doubts(at)).await? {
            self.write(super::Command::Backup(Command::Doubt { at }), None).await?;
        }
        Ok(())
    }
}

impl View<'_> {
    fn has_doubts(&self, at: Timestamp) -> Result<bool, StoreError> {
        for disk in self.disks()? {
            if !self.garbage(disk.id, None, 1)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(!self.intents()?.is_empty()
            || !self.recordings_under_way()?.is_empty()
            || self.oldest_versions(1)?.iter().any(|past| past.superseded_at < at))
    }
}
