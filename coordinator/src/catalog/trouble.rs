//! What is wrong with this member's catalog, and the check that finds damage before a caller does.

use std::sync::{Arc, Weak};
use std::time::Duration;

use prometheus::{PullingGauge, Registry};
use tokio::time::sleep;

use super::database::{Database, inspect};
use super::{Catalog, blocking};
use crate::consensus::StoreError;
use crate::register;

const FIRST_CHECK_DELAY: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = Duration::from_secs(6 * 3600);
/// With the pause after each, at most 20 MiB/s.
const CHECK_STEP_BYTES: usize = 2 << 20;
const CHECK_PAUSE: Duration = Duration::from_millis(100);

/// Why a coordinator's own catalog is out of service. Anyone may be told, so the words name no path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Trouble {
    /// Its files are damaged, and no other coordinator can give it back.
    #[error("the catalog is damaged; stop this server and run `ropewalk restore`")]
    Damaged,
    /// Its file system has no room.
    #[error("the catalog's file system is full; free 20 MiB or more there, and it recovers by itself")]
    Full,
    /// Reading or writing it failed, and is being tried again.
    #[error("the catalog is out of service; the log says why")]
    Failing,
    /// A damaged one was set aside, and the others have yet to send theirs.
    #[error(
        "the catalog was damaged and is being rebuilt from the other coordinators, which need a quorum \
         without this one; if that is gone for good, run `ropewalk restore --from-catalog` on one of them"
    )]
    Rebuilding,
}

impl Database {
    pub(crate) fn trouble(&self) -> Option<Trouble> {
        match self.failure() {
            Some(StoreError::Full) => Some(Trouble::Full),
            Some(failure) if failure.is_loss() => Some(Trouble::Damaged),
            Some(_) => Some(Trouble::Failing),
            None => self.is_rebuilding().then_some(Trouble::Rebuilding),
        }
    }
}

impl Catalog {
    /// Why this member's catalog is out of service, if it is. The lack of a quorum is no such reason.
    pub fn trouble(&self) -> Option<Trouble> {
        self.0.database.trouble()
    }
}

pub(super) fn register_gauges(registry: &Registry, database: &Arc<Database>) {
    let gauge = |name: &str, help: &str, value: fn(&Database) -> f64| {
        let database = Arc::downgrade(database);
        let pull = move || Weak::upgrade(&database).map_or(0.0, |database| value(&database));
        register(registry, PullingGauge::new(name, help, Box::new(pull)));
    };
    gauge("ropewalk_catalog_damaged", "1 while this coordinator's catalog is damaged", |it| {
        (it.trouble() == Some(Trouble::Damaged)).into()
    });
    gauge("ropewalk_catalog_full", "1 while the catalog's file system is too full for it", |it| {
        (it.trouble() == Some(Trouble::Full)).into()
    });
    gauge("ropewalk_catalog_rebuilding", "1 while the catalog is being rebuilt from the others", |it| {
        it.is_rebuilding().into()
    });
    gauge("ropewalk_catalog_damaged_copies", "Damaged catalogs that lie in the data directory", |it| {
        it.set_aside_numbers().len() as f64
    });
}

/// Reads every record now and then. The database takes itself out of service if one is bad.
pub(super) async fn keep_checked(database: Arc<Database>) {
    sleep(FIRST_CHECK_DELAY).await;
    loop {
        let mut next = Some(Vec::new());
        while let Some(from) = next {
            let database = database.clone();
            let step =
                blocking(move || database.with(|db| inspect::read_through(db, &from, CHECK_STEP_BYTES)));
            next = step.await.unwrap_or_default();
            sleep(CHECK_PAUSE).await;
        }
        sleep(CHECK_INTERVAL).await;
    }
}
