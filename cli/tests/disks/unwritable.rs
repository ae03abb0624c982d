//! A disk that can't be written is marked so, and keeps serving reads.

use std::slice;

use reqwest::Method;

use crate::common::{media, problem, until};
use crate::mounts::Mounts;
use crate::{assert_plays, disk_at, gauge, holders, run};

/// A title's whole life on one file system, which is read-only for part of it.
fn keeps_titles(kind: &str) {
    let Some(mounts) = Mounts::new() else { return };
    let Some(disk) = mounts.on_loop_device("disk", kind, "rw") else { return };
    let mut server = mounts.serve(slice::from_ref(&disk));
    let found = disk_at(&server, &disk);
    assert_eq!((found.status.device, found.condition), (mounts.device(&disk), Default::default()));
    let clip = media::base();
    let rope = server.upload(&clip);
    run(&server, &format!("upload {} --no-images --json", media::faststart().display()));

    mounts.remount(&disk, "ro");
    until("it is marked", || disk_at(&server, &disk).condition.write_fault.is_some());
    let refusal = problem(server.try_upload(std::fs::read(&clip).unwrap()), 503).detail;
    assert!(refusal.contains("Read-only file system"), "{refusal}");
    server.restart();
    assert!(disk_at(&server, &disk).condition.write_fault.is_some());
    server.ropes().iter().for_each(|rope| assert_plays(&server, rope, &clip));
    let removal = server.request(Method::DELETE, &format!("/api/v1/ropes/{}", rope.id));
    assert_eq!(removal.send().unwrap().status(), 204);

    mounts.remount(&disk, "rw");
    until("the mark is gone", || disk_at(&server, &disk).condition.write_fault.is_none());
    until("only the other title's strands are left", || mounts.files(&disk).len() == 2);
    assert_plays(&server, &server.upload(&clip), &clip);
}

#[test]
fn ext4_keeps_titles() {
    keeps_titles("ext4");
}

#[test]
fn xfs_keeps_titles() {
    keeps_titles("xfs");
}

#[test]
fn btrfs_keeps_titles() {
    keeps_titles("btrfs");
}

#[test]
fn a_read_only_disk_is_shown_as_that_gets_no_uploads_and_can_be_drained() {
    let Some((mounts, disks)) = Mounts::with_ext4(3) else { return };
    let server = mounts.serve(&disks);
    let first = server.upload(&media::base());
    let failed = holders(&server, &first).remove(0);
    assert_eq!(gauge(&server, "writable", &failed), 1.0);

    mounts.remount(&failed, "ro");
    // These do not wait for the mark.
    for _ in 0..6 {
        let holders = holders(&server, &server.upload(&media::base()));
        assert!(holders.len() == 2 && !holders.contains(&failed), "{holders:?}");
    }
    until("it is marked", || gauge(&server, "writable", &failed) == 0.0);
    assert_eq!(gauge(&server, "up", &failed), 1.0);
    let id = disk_at(&server, &failed).status.id.to_string();
    for command in ["status", "disk ls"] {
        let text = run(&server, command);
        assert!(text.lines().any(|line| line.starts_with(&id) && line.ends_with("read-only")), "{text}");
        assert_eq!(text.matches("read-only\n").count(), 1, "{text}");
    }
    let problems = server.cluster().problems;
    assert!(matches!(&problems[..], [only] if only.contains("can't be written (Read-only")), "{problems:?}");

    run(&server, &format!("disk drain {id}"));
    until("it is drained", || disk_at(&server, &failed).status.strands == 0);
    assert_eq!(holders(&server, &first).len(), 2);
}

#[test]
fn a_directory_that_refuses_writes_on_a_writable_mount_is_marked_too() {
    let Some((mounts, disks)) = Mounts::with_ext4(1) else { return };
    let server = mounts.serve(&disks);
    // Permissions would not stop root.
    mounts.run("chattr +i d0/strands");
    until("it is marked", || disk_at(&server, &disks[0]).condition.write_fault.is_some());
    mounts.run("chattr -i d0/strands");
    until("the mark is gone", || disk_at(&server, &disks[0]).condition.write_fault.is_none());
    server.upload(&media::base());
}
