use std::fs;

use ropewalk_api::{ProblemKind, Rope};

use crate::common::{Server, media, media_files, problem, until};
use crate::*;

#[test]
fn replicas_go_to_different_disks_then_nodes_then_zones_as_those_arrive() {
    let mut first = Server::start_with(&["--zone=a"]);
    let ropes = upload_several(&first, 3);
    assert_eq!((ropes[0].replicas, ropes[0].replicas_wanted), (1, 2));
    assert_eq!(first.cluster().under_replicated, 6);
    assert!(run(&first, "status").contains("add a disk"));

    let second_disk = first.path("second");
    run(&first, &format!("disk add {}", second_disk.display()));
    await_settled(&first, 2);
    first.restart();
    assert_eq!((media_files(&first.disk()).len(), media_files(&second_disk).len()), (6, 6));
    assert_eq!((first.cluster().under_replicated, first.cluster().problems), (0, vec![]));

    let neighbour = add_node(&first, &["--zone=a"]);
    let is_on = |node: &Server, rope: &Rope| {
        let id = node_status(&first, node).id;
        replicas(&first, rope).items.iter().filter(|replica| replica.node == id).count() == 1
    };
    until("each rope is on both nodes", || {
        ropes.iter().all(|rope| is_on(&first, rope) && is_on(&neighbour, rope))
    });

    let far = add_node(&first, &["--zone=b"]);
    for rope in upload_several(&first, 3) {
        assert!(rope.replicas >= 2 && is_on(&far, &rope), "a new rope is in both zones from the start");
    }
    until("the old ropes are too", || ropes.iter().all(|rope| is_on(&far, rope)));
    await_settled(&first, 2);
    assert_eq!(media_files(&far.disk()).len(), 12);
    assert_all_play(&first, 6, &media::base());
}

#[test]
fn a_new_disk_takes_its_share_and_the_number_of_replicas_can_be_changed() {
    let (server, _) = with_disks(2);
    upload_several(&server, 6);
    run(&server, &format!("disk add {}", server.path("new").display()));
    until("the disks are even", || disks(&server).iter().all(|disk| disk.strands == 8));
    for count in [3, 1] {
        assert!(run(&server, &format!("cluster set --replicas={count}")).starts_with("replicas"));
        await_settled(&server, count);
    }
    assert_all_play(&server, 6, &media::base());
}

#[test]
fn a_full_disk_is_passed_over_and_gains_its_replicas_when_it_has_room() {
    let mut server = Server::unstarted();
    let (small, large) = (server.path("small"), server.path("large"));
    server.flags = [&small, &large].map(|disk| format!("--disk={}", disk.display())).into();
    let Some(reachable) = tmpfs::start_on_tmpfs(&mut server, &small) else { return };
    tmpfs::fill(&reachable.join("filler"), 0);
    assert!(problem(server.try_upload(fs::read(media::base()).unwrap()), 503).detail.contains("minimum"));
    run(&server, "cluster set --min-replicas=1");
    // The first may be sent there before the disk is known to be full.
    assert!(upload_several(&server, 2).iter().all(|rope| rope.replicas == 1));
    until("the status says so", || run(&server, "status").contains("is full"));
    assert_eq!(server.get("/readyz").status(), 200);

    let drain = format!("disk drain {}", large.display());
    run(&server, &drain);
    assert!(problem(server.try_upload(fs::read(media::base()).unwrap()), 507).is(ProblemKind::DiskFull));
    problem(server.get("/readyz"), 503);
    run(&server, &format!("{drain} --cancel"));

    fs::remove_file(reachable.join("filler")).unwrap();
    until("it has its replicas", || server.cluster().under_replicated == 0);
    assert_eq!(media_files(&reachable), media_files(&large));
    assert_all_play(&server, 2, &media::base());
}

#[test]
fn an_upload_whose_second_disk_fails_is_copied_to_another() {
    let first = Server::start_with(&["--zone=a"]);
    let (neighbour, mut far) = (add_node(&first, &["--zone=a"]), add_node(&first, &["--zone=b"]));
    run(&first, "cluster set --rebalance=off");
    run(&first, &format!("cluster drain {}", node_status(&first, &neighbour).id));
    let file = fs::read(media::base()).unwrap();
    let mut socket = wire::begin_upload(&first, &first.token, file.len(), "Expect: 100-continue\r\n");
    assert_eq!(wire::status(&socket), 100);
    far.kill();
    run(&first, &format!("cluster drain {} --cancel", node_status(&first, &neighbour).id));
    std::io::Write::write_all(&mut socket, &file).unwrap();
    assert_eq!(wire::status(&socket), 201);

    assert_eq!((first.ropes()[0].replicas, repair_steps(&first)), (2, 0));
    assert_eq!(media_files(&neighbour.disk()).len(), 2);
    assert_all_play(&first, 1, &media::base());
}
