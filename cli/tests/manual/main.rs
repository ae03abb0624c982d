//! The manual's own commands, against the built binary.

#[path = "../common/mod.rs"]
mod common;

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process_group};

use common::{BINARY, clean_command, eventually, media};

const QUICK_START: &str = include_str!("../../../docs/guides/quickstart.md");

/// A shell in a process group of its own, so that a server that it leaves behind ends with the test.
struct Shell(Child);

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
    }
}

#[test]
fn the_quick_start_works_as_written() {
    let blocks = QUICK_START.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    // The reader's port may be taken here. Nothing else is changed.
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let script = blocks.collect::<String>().replace("127.0.0.1:8080", &address);

    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = |name: &str| folder.path().join(name);
    let binaries = Path::new(BINARY).parent().unwrap();
    let mut bash = clean_command("bash");
    bash.args(["-euxo", "pipefail", "-c", &script])
        .env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()))
        .env("HOME", folder.path())
        .env("ROPEWALK_URL", format!("http://{address}"))
        .current_dir(folder.path())
        .stdout(File::create(path("out")).unwrap())
        .stderr(File::create(path("log")).unwrap())
        .process_group(0);
    let mut shell = Shell(bash.spawn().unwrap());
    let status = eventually("the commands end", || shell.0.try_wait().unwrap());
    let [out, log] = ["out", "log"].map(|name| fs::read_to_string(path(name)).unwrap());
    assert!(status.success(), "{out}\n{log}");

    assert!(out.contains("First clip") && out.contains("#EXTM3U"), "{out}");
    assert_eq!(media::frames(&path("copy.mp4")), media::frames(&path("clip.mp4")));
    let pictures = media::frames(&path("excerpt.mp4")).into_iter().filter(|frame| frame.starts_with("0,"));
    assert_eq!(pictures.count(), 4 * 25);
}
