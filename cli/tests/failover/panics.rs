//! Bugs in a device's thread, which a debug build lets a test provoke.

use std::fs;

use crate::common::{Server, eventually, skip, until};
use crate::faults::faults;
use crate::stage::{Stage, Viewer};

/// Two nodes, and a viewer whose node panics at `place` in its next read. Gives that node's number.
fn panicking_in(place: &str) -> Option<(Stage, Viewer, usize)> {
    if !cfg!(debug_assertions) {
        return skip("only a debug build can be made to panic");
    }
    let mut stage = Stage::nodes(2);
    for node in &mut stage.servers[1..] {
        node.env.push(("TEST_PANIC_DIR".into(), node.path("").display().to_string()));
        node.restart();
    }
    stage.forget();
    let (viewer, (node, _)) = (stage.watch(), stage.played());
    fs::write(stage.servers[node].path(place), "").unwrap();
    Some((stage, viewer, node))
}

#[track_caller]
fn assert_logged(node: &Server, place: &str) {
    let is_it = |line: &str| line.contains("report this as a bug") && line.contains(place);
    assert!(node.log().lines().any(is_it));
}

#[test]
fn a_panic_in_scheduling_moves_the_viewers_and_fails_the_disk_until_it_is_added_again() {
    let Some((mut stage, viewer, node)) = panicking_in("scheduling") else { return };
    viewer.gets(&stage.whole);
    assert_logged(&stage.servers[node], "scheduling");
    let (fault, disk) =
        (eventually("the fault is reported", || faults(&stage).pop()), stage.servers[node].disk());
    let remedy = format!("`ropewalk disk add {}`", disk.display());
    assert!(fault.contains("panicked") && fault.contains(&remedy), "{fault}");
    until("the session has moved", || stage.failovers("node") == 1.0);

    let is_on =
        |viewer: &Viewer, server: &Server| viewer.session.mp4_url.starts_with(&format!("{}/", server.url));
    let newcomer = stage.watch();
    assert!(is_on(&newcomer, &stage.servers[3 - node]));
    newcomer.gets(&stage.whole);

    let nodes = stage.servers[0].cluster().nodes;
    let id = nodes.iter().find(|it| it.disks.iter().any(|disk| disk.fault.is_some())).unwrap().id.to_string();
    let added =
        stage.servers[0].client(&["disk", "add", disk.to_str().unwrap(), "--node", &id]).output().unwrap();
    assert!(added.status.success(), "{added:?}");
    until("the fault is cleared", || faults(&stage).is_empty());
    stage.servers[3 - node].kill();
    let newcomer = stage.watch();
    assert!(is_on(&newcomer, &stage.servers[node]));
    newcomer.gets(&stage.whole);
}

#[test]
fn a_panic_in_one_read_costs_neither_the_viewer_nor_the_disk() {
    let Some((mut stage, viewer, node)) = panicking_in("reading") else { return };
    viewer.gets(&stage.whole);
    assert_logged(&stage.servers[node], "reading");
    stage.servers[3 - node].kill();
    stage.watch().gets(&stage.whole);
}
