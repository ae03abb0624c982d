//! Which ropes the log has changed lately, so that background work need not search the library for them.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use ropewalk_rope::RopeId;

use super::records;

const NOTED_MAX: usize = 4096;

/// In memory only. It holds `None` until it is first taken, and once too much has changed.
#[derive(Default)]
pub struct Changes(Mutex<Option<BTreeSet<RopeId>>>);

impl Changes {
    /// Notes a key that is written, if it is a head's.
    pub fn note(&self, key: &[u8]) {
        let id = key.strip_prefix(&records::heads().0[..]).and_then(|id| <[u8; 16]>::try_from(id).ok());
        if let Some(id) = id {
            let mut noted = self.0.lock();
            noted.take_if(|ropes| ropes.insert(id.into()) && ropes.len() > NOTED_MAX);
        }
    }

    pub fn take(&self) -> Option<BTreeSet<RopeId>> {
        self.0.lock().replace(BTreeSet::new())
    }
}
