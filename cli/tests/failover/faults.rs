//! Whole disks that fail or hang, imitated with what needs no privileges.

use std::fs::{self, File};
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::Signal;

use crate::common::{eventually, until};
use crate::stage::{Stage, at, flip, truncate};

pub fn faults(stage: &Stage) -> Vec<String> {
    let disks = stage.servers[0].cluster().nodes.into_iter().flat_map(|node| node.disks);
    disks.filter_map(|disk| disk.fault).collect()
}

fn marker_beside(strand: &Path) -> std::path::PathBuf {
    strand.ancestors().nth(2).unwrap().join("ropewalk-disk.json")
}

#[test]
fn a_disk_whose_reads_fail_says_so_until_they_work_again() {
    let stage = Stage::nodes(2);
    let (viewer, (_, strand)) = (stage.watch(), stage.played());
    let marker = marker_beside(&strand);
    let kept = fs::read(&marker).unwrap();
    for file in [&marker, &strand] {
        truncate(file, 0);
    }
    viewer.gets(&stage.whole);
    let fault = eventually("the fault is reported", || faults(&stage).pop());
    assert!(fault.contains("its reads fail"), "{fault}");
    stage.watch().gets(&stage.whole);
    assert_eq!(stage.failovers("node"), 1.0);

    fs::write(&marker, kept).unwrap();
    until("the fault is cleared", || faults(&stage).is_empty());
}

#[test]
fn a_viewer_is_moved_off_a_wiped_disk_before_asking_for_more() {
    let stage = Stage::two_disks();
    let (viewer, (_, strand)) = (stage.watch(), stage.played());
    fs::remove_dir_all(strand.ancestors().nth(2).unwrap()).unwrap();
    until("the session has moved", || stage.failovers("disk") == 1.0);
    viewer.gets(&stage.whole);
}

#[test]
fn a_viewer_is_moved_off_a_hung_disk_which_then_recovers() {
    let stage = Stage::nodes(2);
    let (viewer, (_, strand)) = (stage.watch(), stage.played());
    // Opening a pipe blocks until it has a writer. The node reads its marker after a failed read.
    let marker = marker_beside(&strand);
    let (kept, pipe) = (fs::read(&marker).unwrap(), marker.with_extension("pipe"));
    mknodat(CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
    fs::remove_file(&marker).unwrap();
    fs::hard_link(&pipe, &marker).unwrap();
    // Another viewer makes that failed read, at the very end of the title.
    let other = eventually("a session opens on the same node", || {
        let session = stage.servers[0].open_session(&stage.rope);
        let same =
            session.mp4_url.split("/stream/").next() == viewer.session.mp4_url.split("/stream/").next();
        same.then_some(session)
    });
    truncate(&strand, at(&strand, 95));
    let tail = stage.whole.len() - 100_000;
    assert!(stage.get(&other.mp4_url, tail).bytes().unwrap() == stage.whole[tail..]);

    let fault = eventually("the fault is reported", || faults(&stage).pop());
    assert!(fault.contains("has not answered"), "{fault}");
    until("the viewer has moved too", || stage.failovers("node") == 2.0);
    viewer.gets(&stage.whole);
    stage.watch().gets(&stage.whole);

    fs::remove_file(&marker).unwrap();
    fs::write(&marker, kept).unwrap();
    let _writer = File::options().read(true).write(true).open(&pipe).unwrap();
    until("the fault is cleared", || faults(&stage).is_empty());
}

#[test]
fn a_relay_from_a_frozen_node_goes_back_to_the_first_replica() {
    let stage = Stage::nodes(2);
    let (viewer, (first, strand)) = (stage.watch(), stage.played());
    flip(&strand, at(&strand, 75));
    let session = viewer.gets(&stage.whole);
    stage.servers[3 - first].signal(Signal::STOP);
    let tail = stage.whole.len() * 9 / 10;
    assert!(stage.get(&session.mp4_url, tail).bytes().unwrap() == stage.whole[tail..]);
}
