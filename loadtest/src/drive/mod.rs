//! An emulated hard drive that any server can be measured on: ext4, on a loop device, on a FUSE
//! file whose reads and writes take as long as the drive's would.

mod device;
pub mod model;

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Advice, fadvise, syncfs};

use crate::process::{run, this_program};
use model::Counters;

/// How the drive behaves.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    /// No delays, for filling it.
    Instant,
    /// The model's timing.
    Timed,
    /// The model's timing, multiplied.
    Slow(f64),
    /// Every read and write is an I/O error.
    Fail,
}

impl FromStr for Mode {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.split_whitespace().collect::<Vec<_>>()[..] {
            ["instant"] => Self::Instant,
            ["timed"] => Self::Timed,
            ["fail"] => Self::Fail,
            ["slow", factor] => {
                let factor = factor.parse().ok().filter(|factor| (0.001..=1000.0).contains(factor));
                Self::Slow(factor.context("the factor must be between 0.001 and 1000")?)
            }
            _ => bail!("unknown mode {text:?}; use instant, timed, slow FACTOR or fail"),
        })
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Instant => f.write_str("instant"),
            Self::Timed => f.write_str("timed"),
            Self::Slow(factor) => write!(f, "slow {factor}"),
            Self::Fail => f.write_str("fail"),
        }
    }
}

/// The directory that holds one drive.
#[derive(Debug)]
pub struct Drive {
    dir: PathBuf,
    image: PathBuf,
    fuse: PathBuf,
    mount: PathBuf,
}

impl Drive {
    /// The drive in `dir`, whether or not it is up.
    pub fn at(dir: &Path) -> Self {
        let dir = dir.canonicalize().unwrap_or_else(|_| dir.to_owned());
        Self { image: dir.join("image"), fuse: dir.join("fuse"), mount: dir.join("mnt"), dir }
    }

    /// Makes a sparse drive and mounts it at `dir/mnt`, in mode instant.
    pub fn up(dir: &Path, gib: u16) -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "the emulated drive needs root; run this with sudo");
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        let drive = Self::at(dir);
        let image = File::create_new(&drive.image).with_context(|| {
            format!("cannot make {}; if a drive is there, take it down first", drive.image.display())
        })?;
        if let Err(error) = drive.assemble(&image, gib) {
            let _ = drive.down();
            return Err(error);
        }
        Ok(drive)
    }

    fn assemble(&self, image: &File, gib: u16) -> Result<()> {
        image.set_len(u64::from(gib) << 30)?;
        fs::create_dir_all(&self.fuse)?;
        fs::create_dir_all(&self.mount)?;
        // Left to the kernel, initialising the tables would use the drive during measurements.
        let eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0";
        run(Command::new("mkfs.ext4").args(["-q", "-F", "-m", "0", "-E", eager]).arg(&self.image))?;
        self.start_device()?;

        let attach = ["--find", "--show", "--direct-io=on"];
        let device = run(Command::new("losetup").args(attach).arg(self.fuse.join("disk")))?;
        let mounted = self.mount_loop(device.trim());
        // The kernel puts this off until the unmount, so nothing has to remember the device.
        run(Command::new("losetup").args(["--detach", device.trim()]))?;
        mounted
    }

    fn start_device(&self) -> Result<()> {
        let log = self.dir.join("log");
        let mut command = this_program();
        command.args(["drive", "serve"]).arg(&self.dir).current_dir("/").process_group(0);
        let mut device =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?).spawn()?;
        let began = Instant::now();
        while !self.fuse.join("control").exists() {
            if device.try_wait()?.is_some() || began.elapsed() > Duration::from_secs(30) {
                let _ = device.kill();
                bail!("the drive did not start; is /dev/fuse there? {}", fs::read_to_string(log)?.trim());
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn mount_loop(&self, device: &str) -> Result<()> {
        let queue = Path::new("/sys/block").join(device.trim_start_matches("/dev/")).join("queue");
        // Read-ahead comes last, since changing another setting resets it.
        for (setting, value) in [("rotational", "1"), ("read_ahead_kb", "128")] {
            fs::write(queue.join(setting), value)
                .with_context(|| format!("cannot set {device}'s {setting}"))?;
        }
        run(Command::new("mount").args(["-o", "noatime", device]).arg(&self.mount)).map(drop)
    }

    /// Answers the kernel's commands until the drive is taken down. [`Self::up`] runs this in a
    /// process of its own.
    pub fn serve(&self) -> Result<()> {
        device::serve(&self.image, &self.fuse)
    }

    /// Changes the mode and zeroes the counters.
    pub fn set(&self, mode: Mode) -> Result<()> {
        Ok(self.control()?.write_all(mode.to_string().as_bytes())?)
    }

    /// What the drive has done since the mode was last set.
    pub fn stats(&self) -> Result<Counters> {
        let mut json = [0; 4096];
        let length = self.control()?.read(&mut json)?;
        Ok(serde_json::from_slice(&json[..length])?)
    }

    /// Makes the kernel forget what it has cached of the drive's files.
    pub fn cold(&self) -> Result<()> {
        self.control()?;
        forget_cached(&self.mount)
    }

    /// Unmounts the drive and deletes its image, however much of it is up.
    pub fn down(&self) -> Result<()> {
        ensure!(self.fuse.symlink_metadata().is_ok() || is_mounted(&self.fuse)?, self.absent());
        if is_mounted(&self.mount)? {
            // A device that has died takes no mode, and unmounts all the same.
            let _ = self.set(Mode::Instant);
            run(Command::new("umount").arg(&self.mount))?;
        }
        if is_mounted(&self.fuse)? {
            run(Command::new("umount").arg("--lazy").arg(&self.fuse))?;
        }
        let removals = [
            fs::remove_file(&self.image),
            fs::remove_file(self.dir.join("log")),
            fs::remove_dir(&self.mount),
            fs::remove_dir(&self.fuse),
        ];
        match removals.into_iter().filter_map(Result::err).find(|error| error.kind() != ErrorKind::NotFound) {
            Some(error) => Err(error).with_context(|| format!("cannot empty {}", self.dir.display())),
            None => Ok(()),
        }
    }

    fn control(&self) -> Result<File> {
        File::options().read(true).write(true).open(self.fuse.join("control")).with_context(|| self.absent())
    }

    fn absent(&self) -> String {
        format!("no drive is up in {}; make one with `drive up`", self.dir.display())
    }
}

/// Whether something is mounted at this canonical path, even a file system that no longer answers.
pub(crate) fn is_mounted(path: &Path) -> Result<bool> {
    let escaped = path.to_string_lossy().replace('\\', "\\134").replace(' ', "\\040");
    Ok(fs::read_to_string("/proc/self/mounts")?.lines().any(|line| line.split(' ').nth(1) == Some(&escaped)))
}

/// Writes back the file system that holds `dir`, then drops the files below `dir` from the page cache.
pub(crate) fn forget_cached(dir: &Path) -> Result<()> {
    syncfs(File::open(dir)?)?;
    let mut dirs = vec![dir.to_owned()];
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let kind = entry.file_type()?;
            if kind.is_dir() {
                dirs.push(entry.path());
            } else if kind.is_file() {
                fadvise(File::open(entry.path())?, 0, None, Advice::DontNeed)?;
            }
        }
    }
    Ok(())
}
