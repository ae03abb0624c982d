//! The FUSE file system behind the drive: `disk` answers when the model says so, and `control`
//! takes a mode and gives the counters.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, ReplyWrite, Request,
    WriteFlags,
};

use super::Mode;
use super::model::{Command, Counters, Model};

const DISK: INodeNo = INodeNo(2);
const CONTROL: INodeNo = INodeNo(3);
const COMMAND_BYTES_MAX: u32 = 1 << 20;
/// The kernel holds further commands back, which bounds the model's queue.
const IN_FLIGHT_MAX: u16 = 256;
const FOREVER: Duration = Duration::from_secs(1 << 30);

enum Reply {
    Read(ReplyData),
    Write(ReplyWrite),
}

struct Platter {
    image: File,
    capacity: u64,
    powered_on: Instant,
    model: Mutex<Model<Reply>>,
    submitted: Condvar,
    failed: AtomicBool,
}

/// Serves `image` at `mountpoint`, in mode instant, until it is unmounted.
pub fn serve(image: &Path, mountpoint: &Path) -> Result<()> {
    let image = File::options().read(true).write(true).open(image).context("cannot open the image")?;
    let capacity = image.metadata()?.len();
    let platter = Arc::new(Platter {
        image,
        capacity,
        powered_on: Instant::now(),
        model: Mutex::new(Model::new(capacity)),
        submitted: Condvar::new(),
        failed: AtomicBool::new(false),
    });
    platter.set(Mode::Instant);
    let files = Files(platter.clone());
    std::thread::spawn(move || platter.spin());
    fuser::mount(files, mountpoint, &fuser::Config::default()).context("cannot mount FUSE")
}

impl Platter {
    fn model(&self) -> MutexGuard<'_, Model<Reply>> {
        self.model.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set(&self, mode: Mode) {
        let mut model = self.model();
        model.counters = Counters::default();
        model.slowdown = match mode {
            Mode::Instant => 0.0,
            Mode::Timed => 1.0,
            Mode::Slow(factor) => factor,
            Mode::Fail => model.slowdown,
        };
        self.failed.store(mode == Mode::Fail, Ordering::Relaxed);
    }

    fn submit(&self, offset: u64, length: u64, tag: Reply) {
        let arrived_s = self.powered_on.elapsed().as_secs_f64();
        self.model().submit(Command { offset, length, arrived_s, tag });
        self.submitted.notify_one();
    }

    fn next(&self) -> (Command<Reply>, Instant) {
        let mut model = self.model();
        loop {
            if let Some((command, done_s)) = model.serve() {
                return (command, self.powered_on + Duration::from_secs_f64(done_s));
            }
            model = self.submitted.wait(model).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn spin(&self) -> ! {
        // The default slack would add 50 µs to every command.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1000));
        let mut buffer = vec![0; COMMAND_BYTES_MAX as usize];
        loop {
            let (command, done) = self.next();
            let wait = || std::thread::sleep(done.saturating_duration_since(Instant::now()));
            match command.tag {
                Reply::Read(reply) => {
                    // The image is read while the modelled time passes, so that it adds none.
                    let read = self.image.read_at(&mut buffer[..command.length as usize], command.offset);
                    wait();
                    match read {
                        Ok(count) if !self.failed.load(Ordering::Relaxed) => reply.data(&buffer[..count]),
                        _ => reply.error(Errno::EIO),
                    }
                }
                Reply::Write(reply) => {
                    wait();
                    reply.written(command.length as u32);
                }
            }
        }
    }
}

struct Files(Arc<Platter>);

impl Files {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let is_root = ino == INodeNo::ROOT;
        FileAttr {
            ino,
            size: if ino == DISK { self.0.capacity } else { 0 },
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if is_root { FileType::Directory } else { FileType::RegularFile },
            perm: if is_root { 0o700 } else { 0o600 },
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 0,
            flags: 0,
        }
    }
}

impl Filesystem for Files {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without asynchronous direct I/O, the drive would see one command at a time.
        let accepted = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_write(COMMAND_BYTES_MAX).is_ok()
            && config.set_max_background(IN_FLIGHT_MAX).is_ok()
            && config.set_congestion_threshold(IN_FLIGHT_MAX).is_ok();
        accepted.then_some(()).ok_or_else(|| io::Error::other("this kernel's FUSE cannot queue commands"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str() {
            Some("disk") => reply.entry(&FOREVER, &self.attributes(DISK), Generation(0)),
            Some("control") => reply.entry(&FOREVER, &self.attributes(CONTROL), Generation(0)),
            _ => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if ino == CONTROL {
            let json = serde_json::to_vec(&self.0.model().counters).unwrap_or_default();
            // All or nothing: pieces would come from different moments.
            match offset {
                0 if json.len() <= size as usize => reply.data(&json),
                0 => reply.error(Errno::EINVAL),
                _ => reply.data(&[]),
            }
        } else if size > COMMAND_BYTES_MAX {
            reply.error(Errno::EIO);
        } else {
            self.0.submit(offset, size.into(), Reply::Read(reply));
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if ino == CONTROL {
            let Ok(mode) = String::from_utf8_lossy(data).parse() else { return reply.error(Errno::EINVAL) };
            self.0.set(mode);
            reply.written(data.len() as u32);
        } else if self.0.failed.load(Ordering::Relaxed) || self.0.image.write_all_at(data, offset).is_err() {
            reply.error(Errno::EIO);
        } else {
            self.0.submit(offset, data.len() as u64, Reply::Write(reply));
        }
    }
}
