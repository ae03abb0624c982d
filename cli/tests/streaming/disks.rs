//! What the node does about the state of its disks.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use reqwest::Method;
use rustix::fs::{FallocateFlags, fallocate};

use crate::common::{Server, json, media, media_files, skip, until};
use crate::{fetch, metric};

fn largest_strand(disk: &Path) -> PathBuf {
    media_files(disk)
        .iter()
        .map(|name| disk.join(name))
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap()
}

#[test]
fn directories_on_one_device_share_one_budget() {
    let mut server = Server::unstarted();
    server.flags = ["a", "b"]
        .iter()
        .flat_map(|name| ["--disk".into(), server.path(name).display().to_string()])
        .collect();
    server.restart();
    server.open_session(&server.upload(&media::base()));
    let node = server.cluster().nodes.remove(0);
    assert_eq!(node.disks[0].device, node.disks[1].device);
    assert_eq!((node.sessions, node.disks[0].sessions, node.disks[1].sessions), (1, 1, 1));
}

#[test]
fn a_damaged_block_is_never_sent() {
    let mut server = Server::start();
    let rope = server.upload(&media::sized(20, 2_000_000));
    let whole = fs::read(server.download(&rope)).unwrap();
    // Or the block would come from memory.
    server.restart();
    File::options()
        .write(true)
        .open(largest_strand(&server.disk()))
        .unwrap()
        .write_all_at(b"rot", 3_000_000)
        .unwrap();

    let mut received = Vec::new();
    assert!(fetch(&server, &server.open_session(&rope).mp4_url, &[]).read_to_end(&mut received).is_err());
    assert!(received.len() < whole.len() && whole.starts_with(&received));
    assert_eq!(metric(&server, "ropewalk_disk_errors_total", "checksum"), 1.0);
}

#[test]
fn deleting_a_rope_waits_for_whoever_is_watching_it() {
    let server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let (whole, session) = (fs::read(server.download(&rope)).unwrap(), server.open_session(&rope));
    let watching = fetch(&server, &session.mp4_url, &[]);
    assert_eq!(
        server.request(Method::DELETE, &format!("/api/v1/ropes/{}", rope.id)).send().unwrap().status(),
        204
    );
    assert!(watching.bytes().unwrap() == whole);
    until("the strands are collected", || media_files(&server.disk()).is_empty());
}

/// Cuts a stopped server's strand into pieces of 8 KiB. `None` where the file system can't do that.
fn scatter(path: &Path) -> Option<()> {
    const PIECE: usize = 8192;
    let (strand, file) = (fs::read(path).unwrap(), File::create(path).unwrap());
    // Each piece is written with a spacer after it, which is then cut out of the file.
    let spaced: Vec<u8> = strand.chunks(PIECE).flat_map(|piece| [piece, &[1; PIECE]].concat()).collect();
    file.write_all_at(&spaced, 0).unwrap();
    for number in 1..strand.len().div_ceil(PIECE) {
        match fallocate(&file, FallocateFlags::COLLAPSE_RANGE, (number * PIECE) as u64, PIECE as u64) {
            Err(rustix::io::Errno::OPNOTSUPP) => {
                return skip("scattering a file needs ext4 or XFS under target/");
            }
            done => done.unwrap(),
        }
    }
    file.set_len(strand.len() as u64).unwrap();
    assert!(fs::read(path).unwrap() == strand);
    Some(())
}

#[test]
fn a_scattered_strand_is_rewritten_with_the_same_bytes() {
    let mut server = Server::start();
    let rope = server.upload(&media::sized(20, 2_000_000));
    server.kill();
    let path = largest_strand(&server.disk());
    let Some(()) = scatter(&path) else { return };
    let (strand, inode) = (fs::read(&path).unwrap(), path.metadata().unwrap().ino());

    server.restart();
    let frames = media::frames(&server.download(&rope));
    until("it is rewritten", || metric(&server, "ropewalk_disk_rewrites_total", "") == 1.0);
    assert_ne!(path.metadata().unwrap().ino(), inode);
    assert!(fs::read(&path).unwrap() == strand);
    assert_eq!(media::frames(&server.download(&rope)), frames);
}

#[test]
fn a_scattered_strand_that_is_damaged_is_reported_and_not_rewritten() {
    let mut server = Server::start();
    let rope = server.upload(&media::sized(20, 2_000_000));
    server.kill();
    let path = largest_strand(&server.disk());
    File::options().write(true).open(&path).unwrap().write_all_at(b"rot", 4_000_000).unwrap();
    let Some(()) = scatter(&path) else { return };
    let (files, inode) = (media_files(&server.disk()), path.metadata().unwrap().ino());

    server.restart();
    // This opens the strand, and sends no block that could give the damage away.
    server.open_session(&rope);
    until("the rewrite is given up", || {
        assert_eq!(metric(&server, "ropewalk_disk_rewrites_total", ""), 0.0);
        let is_failure = |line: &str| line.contains("could not rewrite") && line.contains("wrong checksum");
        server.log().lines().any(is_failure)
    });
    assert_eq!((media_files(&server.disk()), path.metadata().unwrap().ino()), (files, inode));
    until("the title is at risk", || {
        let at_risk: serde_json::Value = json(server.get("/api/v1/cluster/at-risk"), 200);
        at_risk["items"][0]["state"] == "damaged"
    });
}
