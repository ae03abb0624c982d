//! The catalog in a data directory that no server is using.

use std::io;
use std::path::{Path, PathBuf};

use crate::catalog::{Database, View};
use crate::consensus::StoreError;

/// The catalog of a stopped coordinator, with the mark that lies beside it.
pub struct StoppedCatalog(Database);

impl StoppedCatalog {
    /// The one in the data directory `data`, whether or not there is one.
    pub fn in_data(data: &Path) -> Self {
        Self(Database::in_data(data))
    }

    /// Reads all of it, and says whether it holds a cluster. An error may be [a loss](StoreError::is_loss).
    pub fn holds_a_cluster(&self) -> Result<bool, StoreError> {
        self.0.inspect()?.map_or(Ok(false), |db| Ok(View::new(&db).identity()?.is_some()))
    }

    /// Moves its files, if it has any, to `catalog.damaged.N`, and says where that is.
    pub fn set_aside(&self) -> io::Result<Option<PathBuf>> {
        self.0.set_aside()
    }

    /// Removes the mark, once the catalog has been given up on purpose.
    pub fn remove_mark(&self) -> io::Result<()> {
        self.0.remove_mark()
    }
}
