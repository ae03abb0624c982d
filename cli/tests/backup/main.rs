//! Backups, restores and stopped disks, with the real binary.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../ingest/support.rs"]
mod ingest;
mod offline;
mod older;
mod refusals;
mod restoring;
#[allow(dead_code)]
#[path = "../recording/studio.rs"]
mod studio;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{BINARY, Server, clean_command, media};

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Runs a client command that must succeed.
fn run(server: &Server, arguments: &[&str]) -> String {
    media::run(&mut server.client(arguments))
}

/// What a command that must fail says.
#[track_caller]
fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// What a start that must fail says.
#[track_caller]
fn refused_start(data: &Path, disk: &Path) -> String {
    let mut command = clean_command("timeout");
    failure(command.args([
        "60",
        BINARY,
        "serve",
        "--listen=127.0.0.1:0",
        "--data",
        text(data),
        "--disk",
        text(disk),
    ]))
}

/// An unstarted server whose disks, with these names, lie outside its data directory.
fn with_disks(names: &[&str]) -> Server {
    let mut server = Server::unstarted();
    server.flags = names.iter().map(|name| format!("--disk={}", server.path(name).display())).collect();
    server
}

fn back_up(server: &Server) -> PathBuf {
    let file = server.path("catalog.backup");
    run(server, &["backup", text(&file)]);
    file
}

fn restore(source: &str, data: &Path) -> Command {
    let mut command = clean_command(BINARY);
    command.args(["restore", source, "--data", text(data)]);
    command
}

/// Loses the server's data directory, and starts it again from `backup`.
fn start_from(server: &mut Server, backup: &Path) {
    server.kill();
    fs::remove_dir_all(server.data()).unwrap();
    media::run(&mut restore(text(backup), &server.data()));
    server.restart();
}

fn copy(from: &Path, to: &Path) {
    media::run(Command::new("cp").arg("-a").args([from, to]));
}
