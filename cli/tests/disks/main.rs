//! The real binary on real file systems: ext4, XFS and btrfs on loop devices, and some that only cache.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../recording/studio.rs"]
mod studio;
#[allow(dead_code)]
#[path = "../ingest/support.rs"]
mod support;
#[allow(dead_code)]
#[path = "../server/wire.rs"]
mod wire;

mod devices;
mod mounts;
mod relocation;
mod unwritable;

use std::path::Path;

use common::cluster::metric;
use common::{Server, json, media};
use ropewalk_api::{DiskDetails, DiskDetailsPage, ReplicaState, Replicas, Rope};

/// The output of a client command that must succeed. Its words are split at spaces.
#[track_caller]
fn run(server: &Server, command: &str) -> String {
    media::run(&mut server.client(&command.split(' ').collect::<Vec<_>>()))
}

fn disks(server: &Server) -> Vec<DiskDetails> {
    json::<DiskDetailsPage>(server.get("/api/v1/cluster/disks"), 200).items
}

fn disk_at(server: &Server, path: &Path) -> DiskDetails {
    disks(server).into_iter().find(|disk| Path::new(&disk.status.path) == path).unwrap()
}

/// A gauge of a lone server's disk.
fn gauge(server: &Server, name: &str, path: &Path) -> f64 {
    let (id, member) = (disk_at(server, path).status.id, server.address());
    metric(
        server,
        &format!(r#"ropewalk_disk_{name}{{disk="{id}",member="{member}",path="{}"}}"#, path.display()),
    )
}

/// The paths of the disks that have a whole replica.
fn holders(server: &Server, rope: &Rope) -> Vec<std::path::PathBuf> {
    let replicas: Replicas = json(server.get(&format!("/api/v1/ropes/{}/replicas", rope.id)), 200);
    let is_whole = |disk: &DiskDetails| {
        replicas.items.iter().any(|it| it.disk == disk.status.id && it.state == ReplicaState::Whole)
    };
    disks(server).into_iter().filter(is_whole).map(|disk| disk.status.path.into()).collect()
}

#[track_caller]
fn assert_plays(server: &Server, rope: &Rope, source: &Path) {
    assert_eq!(media::frames(&server.download(rope)), media::frames(source));
}
