//! File systems in a mount namespace of the test's own. They and their loop devices go with it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::common::{Server, media_files, skip};

pub struct Mounts {
    /// It keeps the namespace for as long as its input is open.
    holder: Child,
    root: TempDir,
}

impl Mounts {
    pub fn new() -> Option<Self> {
        let mut command = Command::new("unshare");
        command
            .args(["--mount", "sh", "-c", "echo ready; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let (mut holder, mut line) = (command.spawn().unwrap(), String::new());
        BufReader::new(holder.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let this = Self { holder, root: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap() };
        if line.is_empty() { skip("only root can make a mount namespace") } else { Some(this) }
    }

    /// So many ext4 file systems, which stop writing at an error as most systems' do.
    pub fn with_ext4(count: usize) -> Option<(Self, Vec<PathBuf>)> {
        let mounts = Self::new()?;
        let mount = |number| mounts.on_loop_device(&format!("d{number}"), "ext4", "errors=remount-ro");
        let disks = (0..count).map(mount).collect::<Option<_>>()?;
        Some((mounts, disks))
    }

    /// A new file system. Only what the kernel lacks is a reason to skip: `ops/setup.sh` installs the tools.
    pub fn on_loop_device(&self, name: &str, kind: &str, options: &str) -> Option<PathBuf> {
        if File::open("/dev/loop-control").is_err() {
            return skip("there are no loop devices");
        }
        // The smallest XFS has 300 MiB. The image is sparse.
        self.run(&format!("truncate -s 400M {name}.img && mkfs.{kind} -q {name}.img && mkdir {name}"));
        match self.try_run(&format!("mount -t {kind} -o loop,{options} {name}.img {name}")) {
            Err(words) if words.contains("unknown filesystem") => skip(&format!("the kernel has no {kind}")),
            outcome => Some(outcome.map(|_| self.path(name)).unwrap()),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// What is on a disk besides its marker, its probe and ext4's own folder.
    pub fn files(&self, disk: &Path) -> Vec<String> {
        media_files(Path::new(&format!("/proc/{}/root{}", self.holder.id(), disk.display())))
    }

    /// Runs a shell script in the namespace, in the folder of the mount points.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        self.try_run(script).unwrap_or_else(|words| panic!("{script}: {words}"))
    }

    pub fn try_run(&self, script: &str) -> Result<String, String> {
        let script = format!(r#"export PATH="$PATH:/usr/sbin:/sbin" LC_ALL=C; cd "$0" && {script}"#);
        let words = self.entering();
        let output = Command::new(&words[0])
            .args(&words[1..])
            .args(["sh", "-c", &script])
            .arg(self.root.path())
            .output();
        let output = output.unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// Such as `loop3`.
    pub fn device(&self, disk: &Path) -> String {
        let source = self.run(&format!("findmnt -nvo SOURCE --target '{}'", disk.display()));
        source.strip_prefix("/dev/").unwrap().into()
    }

    pub fn remount(&self, disk: &Path, options: &str) {
        self.run(&format!("mount -o remount,{options} '{}'", disk.display()));
    }

    /// Has ext4 find an error, which unlike a remount also stops the files that are being written.
    pub fn break_ext4(&self, disk: &Path) {
        let device = self.device(disk);
        assert!(device.starts_with("loop"), "{device} is not the test's own");
        fs::write(format!("/sys/fs/ext4/{device}/trigger_fs_error"), "a test").unwrap();
    }

    /// Has an unstarted server run in the namespace, on `disks`.
    pub fn prepare(&self, server: &mut Server, disks: &[PathBuf]) {
        server.wrapper = self.entering();
        server.flags.extend(disks.iter().map(|disk| format!("--disk={}", disk.display())));
    }

    pub fn serve(&self, disks: &[PathBuf]) -> Server {
        let mut server = Server::unstarted();
        self.prepare(&mut server, disks);
        server.restart();
        server
    }

    /// The same in a further namespace that `script` prepares, with the folder of the mount points as `$0`.
    pub fn serve_after(&self, script: &str, disks: &[PathBuf]) -> Server {
        let (mut server, script) = (Server::unstarted(), format!(r#"{script} && exec "$@""#));
        self.prepare(&mut server, disks);
        let root = self.root.path().to_str().unwrap();
        server.wrapper.extend(["unshare", "--mount", "sh", "-c", &script, root].map(String::from));
        server.restart();
        server
    }

    fn entering(&self) -> Vec<String> {
        vec!["nsenter".into(), format!("--mount=/proc/{}/ns/mnt", self.holder.id())]
    }
}

impl Drop for Mounts {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.holder.wait();
    }
}
