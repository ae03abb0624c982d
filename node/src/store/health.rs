//! What is known to be wrong with a disk: a fault of the whole, or damage to single strands.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_rope::StrandId;
use rustix::io::Errno;

use super::Disk;
use super::directory::Space;
use super::marker::MARKER;
use crate::device::direct_file::DirectFile;
use crate::device::threads::HUNG_AFTER;
use ropewalk_scheduler::Task;

/// How often those who wait for a disk ask whether it is still worth it.
pub(crate) const GLANCE_INTERVAL: Duration = Duration::from_millis(100);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Older findings make room. They are made again when the strand is next played or scrubbed.
const DAMAGED_MAX: usize = 256;

#[derive(Debug)]
pub(crate) struct Health(Mutex<Findings>);

#[derive(Debug, Default)]
struct Findings {
    space: Space,
    /// What the file system last said against it.
    absent: Option<String>,
    /// Since when the file system has been asked and has not answered.
    asked: Option<Instant>,
    /// Whether a read has failed since the last test.
    suspect: bool,
    /// Why the last test failed.
    unreadable: Option<String>,
    retired: bool,
    damaged: VecDeque<StrandId>,
}

/// Whether a failed read says something about the strand, rather than about this process.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    match Errno::from_io_error(error) {
        Some(errno) => !matches!(errno, Errno::MFILE | Errno::NFILE | Errno::NOMEM),
        None => matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidData),
    }
}

impl Health {
    pub fn new(space: Space) -> Self {
        Self(Findings { space, ..Findings::default() }.into())
    }

    pub fn note_failed_read(&self, strand: StrandId, error: &io::Error) {
        if is_damage(error) {
            self.note_damage(strand);
            self.0.lock().suspect = true;
        }
    }

    pub fn note_damage(&self, strand: StrandId) {
        let damaged = &mut self.0.lock().damaged;
        if !damaged.contains(&strand) {
            damaged.truncate(DAMAGED_MAX - 1);
            damaged.push_front(strand);
        }
    }

    /// The strands are whole, or rightly gone.
    pub fn clear(&self, strands: &[StrandId]) {
        self.0.lock().damaged.retain(|strand| !strands.contains(strand));
    }

    pub fn damaged(&self) -> Vec<StrandId> {
        self.0.lock().damaged.iter().copied().collect()
    }

    pub fn space(&self) -> Space {
        self.0.lock().space
    }

    pub fn retire(&self) {
        self.0.lock().retired = true;
    }
}

impl Disk {
    /// Why it can't be used, from memory.
    pub fn fault(&self) -> Option<String> {
        let (hung, findings) = (self.device.hung_for(), self.health.0.lock());
        let hung = hung.or(findings.asked.map(|asked| asked.elapsed()).filter(|&time| time > HUNG_AFTER));
        let path = self.directory.path.display();
        let found = findings.unreadable.as_ref().or(findings.absent.as_ref());
        let stopped =
            |cause| format!("disk {path} has stopped: {cause}; run `ropewalk disk add {path}` to restart it");
        (findings.retired.then(|| format!("disk {path} was taken out of service")))
            .or_else(|| self.device.failure().map(stopped))
            .or_else(|| hung.map(|time| self.unanswered_for(time)))
            .or_else(|| found.map(|cause| format!("disk {path}: {cause}")))
    }

    /// Why a viewer is better off with another replica: a fault, or what may turn out to be one.
    pub fn trouble(&self) -> Option<String> {
        self.fault().or_else(|| self.device.blocked_for().map(|time| self.unanswered_for(time)))
    }

    pub(crate) fn unanswered_for(&self, time: Duration) -> String {
        format!("disk {} has not answered for {} s", self.directory.path.display(), time.as_secs())
    }

    /// Waits until `ask` finds something wrong.
    pub async fn until(&self, ask: fn(&Self) -> Option<String>) -> String {
        loop {
            if let Some(cause) = ask(self) {
                return cause;
            }
            tokio::time::sleep(GLANCE_INTERVAL).await;
        }
    }

    pub fn note_damage(&self, strand: StrandId) {
        self.health.note_damage(strand);
    }

    /// Looks at the marker, the free space and the right to write. It blocks if the file system does.
    pub fn check_health(&self) {
        let space = self.directory.space();
        if space.is_ok() {
            self.check_write_access();
        }
        let mut findings = self.health.0.lock();
        findings.absent = space.as_ref().err().map(ToString::to_string);
        findings.space = space.unwrap_or_default();
        drop(findings);
        self.interests.lock().forget_closed();
    }

    /// Tells a dead disk from a bad sector, by reading the marker from the device itself.
    pub(crate) fn test(self: &Arc<Self>) -> crate::device::threads::Pending<()> {
        let disk = self.clone();
        self.device.run(Task::interactive(1), move || {
            let marker = DirectFile::open(&disk.directory.root, MARKER);
            let read = marker.and_then(|marker| marker.read(&disk.device.pool, 0..1)).map(drop);
            let failure =
                read.as_ref().err().filter(|it| is_damage(it) && it.kind() != io::ErrorKind::NotFound);
            disk.health.0.lock().unreadable = failure.map(|error| format!("its reads fail: {error}"));
            read
        })
    }

    /// Keeps its health up to date. A thread of its own, because a dead file system may never answer.
    pub(crate) fn watch(self: &Arc<Self>) -> io::Result<()> {
        let disk = Arc::downgrade(self);
        std::thread::Builder::new().name("disk-health".into()).spawn(move || watch(&disk)).map(drop)
    }
}

fn watch(disk: &Weak<Disk>) {
    let (mut checked, mut was_faulty) = (Instant::now(), false);
    while let Some(disk) = disk.upgrade() {
        let due = checked.elapsed() >= CHECK_INTERVAL;
        let mut findings = disk.health.0.lock();
        let test = if findings.unreadable.is_some() { due } else { std::mem::take(&mut findings.suspect) };
        drop(findings);
        if test {
            // The result is among the findings.
            let _ = disk.test().wait();
        }
        if due {
            checked = Instant::now();
            disk.health.0.lock().asked = Some(checked);
            disk.check_health();
            disk.health.0.lock().asked = None;
            disk.retest_writes();
        }
        let fault = disk.fault();
        match (std::mem::replace(&mut was_faulty, fault.is_some()), fault) {
            (false, Some(fault)) => tracing::error!(%fault, "a disk is out of service"),
            (true, None) => tracing::info!(disk = %disk.directory.path.display(), "a disk works again"),
            _ => {}
        }
        drop(disk);
        std::thread::sleep(GLANCE_INTERVAL);
    }
}
