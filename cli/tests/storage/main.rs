//! Replicas, admission across nodes, and repair, with real processes.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../recording/studio.rs"]
mod studio;
#[path = "../server/tmpfs.rs"]
mod tmpfs;
#[allow(dead_code)]
#[path = "../server/wire.rs"]
mod wire;

mod admission;
mod at_risk;
mod minimum;
mod placement;
mod repair;
mod retries;
mod stripes;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use common::{Server, json, media, media_files, until};
use ropewalk_api::{DiskStatus, NodeStatus, ReplicaState, Replicas, Rope};

/// The output of a client command that must succeed. Its words are split at spaces.
#[track_caller]
fn run(server: &Server, command: &str) -> String {
    media::run(&mut server.client(&command.split(' ').collect::<Vec<_>>()))
}

/// The complaint of one that must fail.
#[track_caller]
fn refusal(server: &Server, command: &str) -> String {
    let output = server.client(&command.split(' ').collect::<Vec<_>>()).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{command}");
    String::from_utf8(output.stderr).unwrap()
}

/// A lone server with so many disks.
fn with_disks(count: usize) -> (Server, Vec<PathBuf>) {
    let mut server = Server::unstarted();
    let disks: Vec<_> = (0..count).map(|number| server.path(&format!("disk{number}"))).collect();
    server.flags = disks.iter().map(|disk| format!("--disk={}", disk.display())).collect();
    server.restart();
    (server, disks)
}

/// A node in the cluster of `first`, once its disks are in service.
fn add_node(first: &Server, flags: &[&str]) -> Server {
    let node = Server::join_as("node", first, flags);
    until("its disk is known", || !node_status(first, &node).disks.is_empty());
    node
}

fn node_status(witness: &Server, node: &Server) -> NodeStatus {
    witness.cluster().nodes.into_iter().find(|status| status.url == node.url).unwrap()
}

fn disks(server: &Server) -> Vec<DiskStatus> {
    server.cluster().nodes.into_iter().flat_map(|node| node.disks).collect()
}

fn disk_at(server: &Server, path: &Path) -> DiskStatus {
    disks(server).into_iter().find(|disk| Path::new(&disk.path) == path).unwrap()
}

fn upload_several(server: &Server, count: usize) -> Vec<Rope> {
    (0..count).map(|_| server.upload(&media::base())).collect()
}

fn replicas(server: &Server, rope: &Rope) -> Replicas {
    json(server.get(&format!("/api/v1/ropes/{}/replicas", rope.id)), 200)
}

/// Waits until every rope has just `count` replicas, all whole, and the working disks hold
/// exactly the files that the catalog lists.
#[track_caller]
fn await_settled(server: &Server, count: usize) {
    until("the replicas are settled", || {
        let settled = |rope: &Rope| {
            let present =
                replicas(server, rope).items.into_iter().filter(|it| it.state != ReplicaState::Absent);
            present.map(|replica| replica.state).eq(vec![ReplicaState::Whole; count])
        };
        let matches = |disk: &DiskStatus| {
            disk.fault.is_some()
                || media_files(Path::new(&disk.path)).len() as u64 == disk.strands + disk.unknown_files
        };
        server.ropes().iter().all(settled) && disks(server).iter().all(matches)
    });
}

/// Every rope decodes to `source`.
#[track_caller]
fn assert_all_play(server: &Server, count: usize, source: &Path) {
    let (ropes, expected, mut decoded) = (server.ropes(), media::frames(source), BTreeSet::new());
    assert_eq!(ropes.len(), count);
    for served in ropes.iter().map(|rope| server.download(rope)) {
        if decoded.insert(fs::read(&served).unwrap()) {
            assert_eq!(media::frames(&served), expected);
        }
    }
}

/// How many repair steps a leader has taken, whatever came of them.
fn repair_steps(server: &Server) -> u64 {
    let metrics = server.get("/metrics").text().unwrap();
    let lines = metrics.lines().filter(|line| line.starts_with("ropewalk_repair_steps_total"));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

fn flip_a_byte(file: &Path) {
    let file = fs::File::options().read(true).write(true).open(file).unwrap();
    let (place, mut byte) = (file.metadata().unwrap().len() / 2, [0]);
    file.read_exact_at(&mut byte, place).unwrap();
    file.write_all_at(&[!byte[0]], place).unwrap();
    file.sync_all().unwrap();
}
