//! Keeps a bug in a device's thread from ending that thread without a word.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::{fs, io};

/// Runs `work`, and makes an error of its panic.
pub(super) fn contain<T>(device: &str, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        tracing::error!(device, panic = text, "a device's thread panicked; please report this as a bug");
        Err(io::Error::other(format!("a thread of device {device} panicked ({text})")))
    })
}

/// In a debug build, panics once if a test has put a file called `place` in `$TEST_PANIC_DIR`.
/// No known input causes a panic, so a test has no other way to one.
pub(super) fn provoke(place: &str) {
    static DIRECTORY: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| std::env::var_os("TEST_PANIC_DIR").map(PathBuf::from));
    if cfg!(debug_assertions) && DIRECTORY.as_ref().is_some_and(|it| fs::remove_file(it.join(place)).is_ok())
    {
        panic!("a test asked for it in {place}");
    }
}
