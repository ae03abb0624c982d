//! Whether a disk can be written. One that can't still serves reads.
//!
//! It is marked when its file system says so, or when a write fails, and only a write that succeeds
//! clears the mark. A healthy disk is never written to for a test, so that it may spin down.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_scheduler::Task;
use rustix::io::Errno;

use super::Disk;
use crate::device::threads::Pending;

/// How long after the last failure a test write is made.
const RETEST_AFTER: Duration = Duration::from_secs(2);

/// The last failure, and when it was seen.
#[derive(Debug, Default)]
pub(super) struct WriteFault(Mutex<Option<(String, Instant)>>);

/// Whether a failed write says that the disk takes none, rather than that it is full, that one file is
/// not as expected, or that this process lacks something.
pub(super) fn is_write_fault(error: &io::Error) -> bool {
    const OTHER_CAUSES: [Errno; 8] = [
        Errno::NOSPC,
        Errno::DQUOT,
        Errno::FBIG,
        Errno::NOENT,
        Errno::EXIST,
        Errno::MFILE,
        Errno::NFILE,
        Errno::NOMEM,
    ];
    Errno::from_io_error(error).is_some_and(|errno| !OTHER_CAUSES.contains(&errno))
}

impl Disk {
    /// Why it can't be written, from memory.
    pub fn write_fault(&self) -> Option<String> {
        self.write_fault.0.lock().as_ref().map(|fault| fault.0.clone())
    }

    /// Refuses work that would write to it, if it can't be written.
    pub fn check_writable(&self) -> Result<(), Problem> {
        let Some(cause) = self.write_fault() else { return Ok(()) };
        let path = self.directory.path.display();
        Err(ProblemKind::Unavailable
            .because(format!("disk {path} can't be written: {cause}; mend it, or add another disk")))
    }

    /// Runs `job`, which writes, when the scheduler finds time for `task`, and notes its failure.
    pub fn run_write<T: Send + 'static>(
        self: &Arc<Self>,
        task: Task,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = self.clone();
        self.device.run(task, move || job().inspect_err(|error| disk.note_failed_write(error)))
    }

    pub(super) fn note_failed_write(&self, error: &io::Error) {
        if is_write_fault(error) {
            self.mark_unwritable(error);
        }
    }

    /// Asks the file system whether it would take a write. It blocks if that does.
    pub(super) fn check_write_access(&self) {
        if let Err(error) = self.directory.check_write_access() {
            self.mark_unwritable(&error);
        }
    }

    /// Clears the mark if a write succeeds again. It blocks on the scheduler.
    pub(super) fn retest_writes(self: &Arc<Self>) {
        let failed_at = self.write_fault.0.lock().as_ref().map(|fault| fault.1);
        let Some(failed_at) = failed_at.filter(|at| at.elapsed() >= RETEST_AFTER) else { return };
        let disk = self.clone();
        let test = self.run_write(Task::upkeep(4), move || disk.directory.test_write(&disk.device.pool));
        // A full disk is reported as that, and must be able to lose files.
        let passed = test.wait().err().is_none_or(|error| Errno::from_io_error(&error).is_some());
        // Any fault since, the test's own included, has a later time.
        if passed && self.write_fault.0.lock().take_if(|fault| fault.1 == failed_at).is_some() {
            tracing::info!(disk = %self.directory.path.display(), "a disk can be written again");
        }
    }

    fn mark_unwritable(&self, error: &io::Error) {
        if self.write_fault.0.lock().replace((error.to_string(), Instant::now())).is_none() {
            let disk = self.directory.path.display();
            tracing::error!(%disk, %error, "a disk can't be written; it keeps serving reads");
        }
    }
}
