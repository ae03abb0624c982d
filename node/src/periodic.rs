//! Work that is done again and again while its subject lives.

use std::sync::{Arc, Weak};
use std::time::Duration;

/// Does `work`, which says how long to wait until the next time, for as long as `subject` lives.
pub(crate) async fn repeat<T>(subject: Weak<T>, work: fn(&Arc<T>) -> Duration) {
    while let Some(interval) = subject.upgrade().map(|alive| work(&alive)) {
        tokio::time::sleep(interval).await;
    }
}
