//! Running other programs so that none outlives its owner.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};

const POLL: Duration = Duration::from_millis(10);
const TIME_TO_STOP: Duration = Duration::from_secs(15);

/// This program again, even if its file has been rebuilt since it started.
pub fn this_program() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(env!("CARGO_PKG_NAME"));
    command
}

/// Runs a short command and returns its output. Ctrl-C does not reach it, so that it cannot leave
/// a mount half made.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.process_group(0).stdin(Stdio::null()).output().with_context(|| missing(command))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn missing(command: &Command) -> String {
    format!("cannot run {}; is it installed?", command.get_program().display())
}

/// A child in a process group of its own, which is stopped when this is dropped.
pub struct Process {
    pub child: Child,
    name: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.process_group(0).spawn().with_context(|| missing(command))?;
        Ok(Self { child, name: command.get_program().display().to_string() })
    }

    /// Waits for it to end, and fails unless it succeeded.
    pub async fn succeed(&mut self) -> Result<()> {
        loop {
            if let Some(status) = self.ended() {
                ensure!(status.success(), "{} ended with {status}", self.name);
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Ends it at once, as a crash would.
    pub fn kill(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    pub fn usage(&self) -> Usage {
        Usage { pid: self.child.id() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.ended().is_some() {
            return;
        }
        let group = Pid::from_child(&self.child);
        let _ = kill_process_group(group, Signal::TERM);
        let asked = Instant::now();
        while self.ended().is_none() {
            if asked.elapsed() > TIME_TO_STOP {
                eprintln!("{} did not stop within {TIME_TO_STOP:?} of SIGTERM; killing it", self.name);
                return self.kill();
            }
            std::thread::sleep(POLL);
        }
    }
}

/// What the kernel has counted of one process.
#[derive(Clone, Copy)]
pub struct Usage {
    pid: u32,
}

impl Usage {
    /// The most resident memory since the start or the last [`Self::reset_peak`].
    pub fn peak_bytes(self) -> Result<u64> {
        let status = self.read("status")?;
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        Ok(kib.context("the process has ended")?.parse::<u64>()? * 1024)
    }

    /// Lowers the peak to what is resident now, and returns that.
    pub fn reset_peak(self) -> Result<u64> {
        fs::write(format!("/proc/{}/clear_refs", self.pid), "5").context("cannot reset the memory peak")?;
        self.peak_bytes()
    }

    /// User and system time so far.
    pub fn cpu_s(self) -> Result<f64> {
        const USER_HZ: f64 = 100.0;
        let stat = self.read("stat")?;
        let (_, after_name) = stat.rsplit_once(')').context("unexpected process statistics")?;
        let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<f64>);
        Ok(ticks.sum::<Result<f64, _>>()? / USER_HZ)
    }

    fn read(self, file: &str) -> Result<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.pid)).context("the process has ended")
    }
}
