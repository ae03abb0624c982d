//! Which device a disk is on, and whether its speed can be measured.

use std::path::Path;

use crate::common::{Server, media};
use crate::mounts::Mounts;
use crate::{assert_plays, disk_at, disks, gauge, run};

/// What `PrivateDevices=yes` in the systemd unit leaves of `/dev`.
const HIDE_DEVICES: &str =
    "mount -t tmpfs tmpfs /dev && mknod -m 666 /dev/null c 1 3 && mknod -m 666 /dev/urandom c 1 9";

#[test]
fn btrfs_subvolumes_are_their_drive_also_without_dev() {
    let Some(mounts) = Mounts::new() else { return };
    let Some(drive) = mounts.on_loop_device("drive", "btrfs", "rw") else { return };
    let Some(other) = mounts.on_loop_device("other", "btrfs", "rw") else { return };
    let device = mounts.device(&drive);
    mounts.run("btrfs subvolume create drive/a && btrfs subvolume create drive/b && mkdir b");
    mounts.run(&format!("mount -o subvol=b /dev/{device} b"));
    let paths = [drive.join("a"), mounts.path("b"), other];
    for preparation in ["true", HIDE_DEVICES] {
        let server = mounts.serve_after(preparation, &paths);
        let devices = paths.each_ref().map(|path| disk_at(&server, path).status.device);
        assert_eq!(devices, [device.clone(), device.clone(), mounts.device(&paths[2])]);
        assert!(crate::holders(&server, &server.upload(&media::base())).contains(&paths[2]));
        drop(server);
        mounts.run("rm -r drive/a/* b/* other/*");
    }
}

/// Few kernels have ZFS, so the server is shown a mount table in which three tmpfs are its datasets.
#[test]
fn zfs_datasets_are_their_pool_and_are_not_measured_through_its_cache() {
    let Some(mounts) = Mounts::new() else { return };
    mounts
        .run("mkdir a b c && mount -t tmpfs tank/a a && mount -t tmpfs tank/b b && mount -t tmpfs other/c c");
    let relabel = r#"sed -E 's# - tmpfs (tank|other)/# - zfs \1/#' /proc/self/mountinfo >"$0/table" &&
        mount --bind "$0/table" /proc/$$/mountinfo && mount -t tmpfs tmpfs /sys/module"#;
    let paths = ["a", "b", "c"].map(|name| mounts.path(name));
    let server = mounts.serve_after(&format!("{relabel} && {HIDE_DEVICES}"), &paths);
    let devices = paths.each_ref().map(|path| disk_at(&server, path).status.device);
    assert_eq!(devices, ["zfs:tank", "zfs:tank", "zfs:other"]);
    assert_assumed(&server, &paths[0], "ZFS before 2.3");
}

#[test]
fn a_disk_that_cannot_be_measured_is_taken_for_a_hard_drive_until_it_has_a_profile() {
    let Some(mounts) = Mounts::new() else { return };
    // With its data in the journal, ext4 takes direct I/O and quietly uses the page cache.
    let Some(cached) = mounts.on_loop_device("cached", "ext4", "data=journal") else { return };
    mounts.run("mkdir memory && mount -t tmpfs tmpfs memory");
    let mut causes = vec![(cached, "from a cache"), (mounts.path("memory"), "keeps its files in memory")];
    let refusing = "mkdir ram refusing && mount -t ramfs ramfs ram && mkdir ram/low ram/up ram/work && \
        mount -t overlay -o lowerdir=ram/low,upperdir=ram/up,workdir=ram/work overlay refusing";
    mounts.run(refusing);
    causes.push((mounts.path("refusing"), "refuses direct I/O"));
    let paths: Vec<_> = causes.iter().map(|cause| cause.0.clone()).collect();
    let mut server = mounts.serve(&paths);
    for (path, cause) in &causes {
        assert_assumed(&server, path, cause);
    }
    let rope = server.upload(&media::base());

    server.flags.push("--drive-profile=ssd".into());
    server.flags.push(format!("--drive-profile={}=90MB/s@12ms", paths[0].display()));
    server.restart();
    let rates = paths.iter().map(|path| disk_at(&server, path).status.transfer_bytes_per_s / 1_000_000);
    assert_eq!(rates.collect::<Vec<_>>(), [90, 500, 500]);
    assert!(disks(&server).iter().all(|disk| disk.condition.measurement_warning.is_none()));
    assert_eq!(gauge(&server, "speed_assumed", &paths[0]), 0.0);
    assert!(!run(&server, "status").contains("assumed"));
    assert_plays(&server, &rope, &media::base());
}

#[test]
fn a_disk_that_is_added_on_a_new_device_is_measured() {
    let Some((mounts, disks)) = Mounts::with_ext4(2) else { return };
    let server = mounts.serve(&disks[..1]);
    run(&server, &format!("disk add {}", disks[1].display()));
    assert_eq!(disk_at(&server, &disks[1]).condition, Default::default());
    mounts.run("test -s d1/probe");
}

#[track_caller]
fn assert_assumed(server: &Server, path: &Path, cause: &str) {
    let disk = disk_at(server, path);
    let warning = disk.condition.measurement_warning.unwrap_or_default();
    assert!(warning.contains(cause) && warning.contains("--drive-profile"), "{path:?}: {warning}");
    assert_eq!(disk.status.transfer_bytes_per_s, 180_000_000);
    assert_eq!(gauge(server, "speed_assumed", path), 1.0);
    let status = run(server, "status");
    assert!(status.contains(&warning) && status.contains("ms (assumed)"), "{status}");
    assert!(server.log().contains(&warning));
}
