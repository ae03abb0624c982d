//! How far long work has come.

use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_api::JobStage;
use ropewalk_api::internal::Advance;

/// Where work says how far it has come. Clones share it.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Advance>>);

impl Progress {
    /// `share` is how much of `stage` is done.
    pub fn set(&self, stage: JobStage, share: f64) {
        *self.0.lock() = Advance { stage, share };
    }

    pub fn get(&self) -> Advance {
        *self.0.lock()
    }

    /// Whether anything else holds it.
    pub fn is_followed(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}
