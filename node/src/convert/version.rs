//! Learns at the start whether ffmpeg can be used, and notices when one that could not has been replaced.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use ropewalk_media::convert::{Converter, Error};

const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct VersionCheck(Arc<Mutex<Option<String>>>);

impl VersionCheck {
    /// On a thread of its own, so that a hung ffmpeg delays neither a start nor a stop.
    pub fn start(converter: Converter) -> Self {
        let fault = Arc::new(Mutex::new(None));
        let shared = Arc::downgrade(&fault);
        thread::spawn(move || {
            while let Some(fault) = shared.upgrade() {
                match converter.version() {
                    Err(Error::NotInstalled { program, cause }) => {
                        let cause = format!("{}: {cause}", program.display());
                        if fault.lock().replace(cause.clone()).is_none() {
                            tracing::warn!(cause, "ffmpeg cannot be used, so nothing will be converted");
                        }
                    }
                    // A fault that passes, such as a lack of memory, is for each conversion to report.
                    found => {
                        found
                            .into_iter()
                            .flatten()
                            .for_each(|version| tracing::info!(version, "found ffmpeg"));
                        return *fault.lock() = None;
                    }
                }
                drop(fault);
                thread::sleep(RECHECK_INTERVAL);
            }
        });
        Self(fault)
    }

    /// Why ffmpeg can't be used, if that is known.
    pub fn fault(&self) -> Option<String> {
        self.0.lock().clone()
    }
}
