use std::fs;
use std::io::{Cursor, Write};

use reqwest::Method;
use reqwest::blocking::Body;
use ropewalk_api::{ProblemKind, Rope};
use serde_json::json;

use crate::common::{Server, json, media, media_files, problem, until};
use crate::tmpfs::{fill, start_on_tmpfs};
use crate::wire;

#[test]
fn a_full_disk_is_a_507_and_leaves_nothing() {
    let mut server = Server::unstarted();
    let mount_point = server.path("small");
    server.flags = vec![format!("--disk={}", mount_point.display())];
    let Some(disk) = start_on_tmpfs(&mut server, &mount_point) else { return };
    let filler = disk.join("filler");
    let assert_nothing_is_left = || {
        until("only the filler is left", || media_files(&disk) == ["filler"]);
        assert_eq!(server.ropes(), []);
    };
    let file = fs::read(media::sized(6, 16_000_000)).unwrap();

    // The disk fills after it was chosen.
    let mut socket = wire::begin_upload(&server, &server.token, file.len(), "Expect: 100-continue\r\n");
    assert_eq!(wire::status(&socket), 100);
    fill(&filler, 0);
    socket.write_all(&file).unwrap();
    assert_eq!(wire::status(&socket), 507);
    assert_nothing_is_left();

    fill(&filler, 8 << 20);
    for body in [Body::from(file.clone()), Body::new(Cursor::new(file.clone()))] {
        assert!(problem(server.try_upload(body), 507).is(ProblemKind::DiskFull));
        assert_nothing_is_left();
    }

    fs::remove_file(filler).unwrap();
    until("the space shows", || server.cluster().nodes[0].disks[0].free_bytes > 64 << 20);
    json::<Rope>(server.try_upload(file), 201);
}

#[test]
fn a_catalog_that_runs_out_of_space_loses_nothing_and_recovers_by_itself() {
    let mut server = Server::unstarted();
    (server.token, server.env) = ("token".into(), vec![("ROPEWALK_TOKEN".into(), "token".into())]);
    let mount_point = server.data();
    let Some(data) = start_on_tmpfs(&mut server, &mount_point) else { return };
    let rope = server.upload(&media::base());
    let stream = server.open_session(&rope).mp4_url;
    let path = format!("/api/v1/ropes/{}", rope.id);

    // RocksDB has set some space aside, which long titles use up.
    fill(&data.join("filler"), 0);
    let title = |n: u32| format!("{n}{}", "\u{1}".repeat(490));
    let rename = |n| server.request(Method::PATCH, &path).json(&json!({"title": title(n)})).send().unwrap();
    let (refused, response) =
        (0..50_000).map(|n| (n, rename(n))).find(|(_, response)| response.status() != 200).unwrap();
    assert!(problem(response, 503).detail.contains("is full"));
    problem(server.get("/readyz"), 503);
    assert_eq!(server.get(&stream).status(), 200, "viewers go on");

    fs::remove_file(data.join("filler")).unwrap();
    until("it is ready again", || server.get("/readyz").status() == 200);
    let kept = json::<Rope>(server.get(&path), 200).title;
    assert!(kept == title(refused) || kept == refused.checked_sub(1).map_or(rope.title, title));
    assert_eq!(rename(0).status(), 200);
}

#[test]
fn a_disk_without_its_marker_is_reported_and_never_written_to() {
    let mut server = Server::unstarted();
    let (first, second, away) = (server.path("first"), server.path("second"), server.path("away"));
    for disk in [&first, &second] {
        fs::create_dir(disk).unwrap();
    }
    server.flags = vec![format!("--disk={}", first.display())];
    server.restart();
    assert!(server.client(&["cluster", "set", "--replicas=1"]).output().unwrap().status.success());
    let rope = server.upload(&media::base());
    server.kill();

    // What a mount point looks like when its disk is not mounted.
    fs::rename(&first, &away).unwrap();
    fs::create_dir(&first).unwrap();
    server.flags.push(format!("--disk={}", second.display()));
    server.restart();
    let cluster = server.cluster();
    let faults: Vec<_> = cluster.nodes[0].disks.iter().filter_map(|disk| disk.fault.as_deref()).collect();
    assert!(matches!(faults[..], [fault] if fault.contains("mounted")), "{faults:?}");
    assert_eq!(cluster.under_replicated, 2);
    problem(server.try_open_session(&json!({"rope": rope.id})), 503);
    // The same file would heal the title.
    server.upload(&media::sized(2, 500_000));
    assert_eq!((fs::read_dir(&first).unwrap().count(), media_files(&second).len()), (0, 2));

    server.kill();
    fs::rename(&away, &first).unwrap();
    server.restart();
    assert_eq!(server.cluster().under_replicated, 0);
    assert_eq!(media::frames(&server.download(&rope)), media::frames(&media::base()));
}
