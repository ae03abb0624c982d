//! Small file systems that a test can fill.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{Server, skip};

/// Starts a server with a small file system of its own on `mount_point`, and gives the path by which
/// the test reaches that. `None` where the system lets no user mount one, which it says.
pub fn start_on_tmpfs(server: &mut Server, mount_point: &Path) -> Option<PathBuf> {
    fs::create_dir(mount_point).unwrap();
    let script = r#"mount -t tmpfs -o size=256m tmpfs "$0" && exec "$@""#;
    server.wrapper =
        ["unshare", "-rm", "sh", "-c", script, mount_point.to_str().unwrap()].map(String::from).into();
    let trial = Command::new("unshare").args(&server.wrapper[1..]).arg("true").status();
    if !trial.expect("unshare is missing; ops/setup.sh installs it").success() {
        return skip("`unshare -rm` cannot mount a tmpfs here");
    }
    server.restart();
    Some(format!("/proc/{}/root{}", server.pid(), mount_point.display()).into())
}

/// Makes `filler` take all of its file system but `left_bytes`.
pub fn fill(filler: &Path, left_bytes: u64) {
    let mut file = File::options().create(true).append(true).open(filler).unwrap();
    let full = std::iter::repeat_with(|| file.write_all(&[0; 1 << 16])).find_map(Result::err).unwrap();
    assert_eq!(full.kind(), ErrorKind::StorageFull);
    file.set_len(file.metadata().unwrap().len() - left_bytes).unwrap();
}
