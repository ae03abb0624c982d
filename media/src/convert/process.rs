//! Starts a program that can't crowd out the server or outlive it.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{self, Path};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, fs};

use rustix::process::{self as system, Resource, Rlimit, Signal};

use super::arguments::Arguments;
use super::{Converter, Error};

/// A running program, which is killed when this is dropped.
pub(super) struct Process(Child);

impl Process {
    /// Runs `program` in `folder`, where no file of its may pass `file_bytes_max`.
    ///
    /// It is killed when the calling thread ends, so that thread must be the one that waits for it.
    pub fn spawn(
        converter: &Converter,
        program: &Path,
        arguments: &Arguments,
        folder: &Path,
        file_bytes_max: u64,
    ) -> Result<Self, Error> {
        let is_name = program.components().count() <= 1;
        let mut command = Command::new(if is_name { program.into() } else { path::absolute(program)? });
        // The server's environment holds its secrets.
        let needed = ["PATH", "LD_LIBRARY_PATH"].into_iter().filter_map(|key| Some((key, env::var_os(key)?)));
        command.args(&arguments.0).current_dir(folder).env_clear().envs(needed).process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());

        let (parent, niceness) = (system::getpid(), converter.niceness);
        let limits = [
            (Resource::Data, converter.memory_bytes_max),
            (Resource::Fsize, file_bytes_max),
            (Resource::Core, 0),
        ];
        let confine = move || {
            system::set_parent_process_death_signal(Some(Signal::KILL))?;
            if system::getppid() != Some(parent) {
                return Err(io::ErrorKind::Interrupted.into());
            }
            for (resource, bytes) in limits {
                let bytes = Some(bytes.min(system::getrlimit(resource).current.unwrap_or(u64::MAX)));
                system::setrlimit(resource, Rlimit { current: bytes, maximum: bytes })?;
            }
            system::setpriority_process(None, niceness.max(system::getpriority_process(None)?))?;
            lower_io_priority();
            Ok(())
        };
        // SAFETY: between fork and exec the closure makes only system calls; it neither allocates nor locks.
        unsafe { command.pre_exec(confine) };
        command.spawn().map(Self).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => {
                Error::NotInstalled { program: program.into(), cause }
            }
            _ => cause.into(),
        })
    }

    /// Waits a moment for output, and adds it to the buffers. Gives the status once there will be no more.
    pub fn poll(&mut self, output: &mut Vec<u8>, log: &mut Vec<u8>) -> io::Result<Option<ExitStatus>> {
        let Child { stdout, stderr, .. } = &mut self.0;
        let pipes = [stdout.as_ref().map(AsRawFd::as_raw_fd), stderr.as_ref().map(AsRawFd::as_raw_fd)];
        let closed = pipes == [None; 2];
        let mut watched =
            pipes.map(|fd| libc::pollfd { fd: fd.unwrap_or(-1), events: libc::POLLIN, revents: 0 });
        // SAFETY: the pointer and the count describe `watched`. A failed call leaves no pipe marked as ready.
        unsafe { libc::poll(watched.as_mut_ptr(), 2, if closed { 2 } else { 50 }) };
        if watched[0].revents != 0 {
            read_some(stdout, output)?;
        }
        if watched[1].revents != 0 {
            read_some(stderr, log)?;
        }
        if closed { self.0.try_wait() } else { Ok(None) }
    }

    /// How much it has read from any file, where the kernel keeps count.
    pub fn bytes_read(&self) -> Option<u64> {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.0.id())).ok()?;
        counts.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both do nothing to a process that has been waited for.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn read_some(pipe: &mut Option<impl Read>, buffer: &mut Vec<u8>) -> io::Result<()> {
    let mut bytes = [0; 16 << 10];
    match pipe.as_mut().map_or(Ok(0), |pipe| pipe.read(&mut bytes))? {
        0 => *pipe = None,
        count => buffer.extend(&bytes[..count]),
    }
    Ok(())
}

/// The lowest best-effort level. The idle class could starve on a disk that is never idle.
fn lower_io_priority() {
    const THIS_PROCESS: [libc::c_long; 2] = [1, 0];
    const LOWEST_BEST_EFFORT: libc::c_long = 2 << 13 | 7;
    // SAFETY: the call takes only integers. Where a sandbox forbids it, niceness still counts.
    unsafe { libc::syscall(libc::SYS_ioprio_set, THIS_PROCESS[0], THIS_PROCESS[1], LOWEST_BEST_EFFORT) };
}
