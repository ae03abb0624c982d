use std::fs;
use std::io::Write;
use std::path::Path;

use reqwest::Method;
use rustix::process::Signal;

use crate::common::{Server, cluster, eventually, media, media_files, problem, until};
use crate::*;

fn contents(disk: &Path) -> Vec<Vec<u8>> {
    media_files(disk).iter().map(|name| fs::read(disk.join(name)).unwrap_or_default()).collect()
}

#[test]
fn a_wiped_disk_s_replicas_are_made_again_and_it_comes_back_as_a_new_disk() {
    let (server, paths) = with_disks(3);
    run(&server, "cluster set --repair-grace-s=1");
    upload_several(&server, 4);
    let wiped = disk_at(&server, &paths[0]);
    assert!(wiped.strands > 0);
    fs::remove_dir_all(&paths[0]).unwrap();
    fs::create_dir(&paths[0]).unwrap();
    until("the status says so", || run(&server, "status").contains(&format!("disk remove {}", wiped.id)));
    await_settled(&server, 2);
    assert_all_play(&server, 4, &media::base());

    run(&server, &format!("disk remove {}", wiped.id));
    run(&server, &format!("disk add {}", paths[0].display()));
    assert_ne!(disk_at(&server, &paths[0]).id, wiped.id);
    until("it has a share again", || {
        disk_at(&server, &paths[0]).strands > 0 && server.cluster().repairs.is_empty()
    });
    until("the old disk is forgotten", || {
        server.ropes().iter().all(|rope| replicas(&server, rope).items.len() == 2)
    });
    assert_eq!(server.cluster().problems, [""; 0]);
}

#[test]
fn a_scrub_finds_flipped_bytes_and_they_are_repaired() {
    let (server, paths) = with_disks(2);
    upload_several(&server, 2);
    let (files, sound) = (media_files(&paths[0]), contents(&paths[0]));
    let is_repaired =
        || paths.iter().all(|disk| contents(disk) == sound) && server.cluster().repairs.is_empty();

    // Neither replica of the first rope is whole, but together they have everything.
    flip_a_byte(&paths[0].join(&files[0]));
    flip_a_byte(&paths[1].join(&files[1]));
    assert_eq!(run(&server, "disk scrub").lines().count(), 2);
    until("both are repaired", is_repaired);
    assert!(disks(&server).iter().all(|disk| disk.scrubbed_at.is_some()));

    flip_a_byte(&paths[1].join(&files[2]));
    fs::remove_file(paths[1].join(&files[0])).unwrap();
    run(&server, "cluster set --scrub-interval-s=1");
    until("the periodic scrub has found them", || contents(&paths[1]) == sound);
    assert!(cluster::metric(&server, "ropewalk_repair_damaged_strands_total") >= 4.0);
    await_settled(&server, 2);
    assert_all_play(&server, 2, &media::base());
}

#[test]
fn a_replica_is_not_dropped_in_favour_of_one_that_has_rotted_unseen() {
    let (server, paths) = with_disks(2);
    upload_several(&server, 1);
    let sound = contents(&paths[0]);
    flip_a_byte(&paths[1].join(&media_files(&paths[1])[0]));
    run(&server, &format!("disk drain {}", paths[0].display()));
    run(&server, "cluster set --replicas=1");
    await_settled(&server, 1);
    assert!(contents(&paths[1]) == sound);
    assert_all_play(&server, 1, &media::base());
}

#[test]
fn disks_and_nodes_are_drained_and_only_then_removed() {
    let (first, paths) = with_disks(2);
    let leaving = add_node(&first, &[]);
    upload_several(&first, 4);
    let node = node_status(&first, &leaving).id;
    assert!(refusal(&first, &format!("cluster remove {node}")).contains("drain it first"));
    run(&first, &format!("cluster drain {node}"));
    until("it can be removed", || {
        first.client(&["cluster", "remove", &node.to_string()]).output().unwrap().status.success()
    });
    assert_eq!((media_files(&leaving.disk()).len(), first.cluster().nodes.len()), (0, 1));

    let old = paths[0].display();
    run(&first, &format!("disk drain {old}"));
    assert!(run(&first, "status").contains("no disk can take it"));
    assert!(refusal(&first, &format!("disk remove {old}")).contains("still has 8 strands"));
    run(&first, &format!("disk add {}", first.path("new").display()));
    until("it is empty", || {
        run(&first, "status").contains("can be removed") && media_files(&paths[0]).is_empty()
    });
    until("it is removed", || {
        first.client(&["disk", "remove", &old.to_string()]).output().unwrap().status.success()
    });
    assert!(!run(&first, "disk ls").contains("disk0"));
    await_settled(&first, 2);
    assert_all_play(&first, 4, &media::base());
}

#[test]
fn a_node_that_returns_loses_only_what_is_known_to_be_garbage_or_surplus() {
    let first = Server::start();
    let mut returning = add_node(&first, &[]);
    run(&first, "cluster set --repair-grace-s=1 --rebalance=off");
    let deleted = first.upload(&media::base());
    let of_deleted = media_files(&returning.disk());
    upload_several(&first, 3);
    returning.kill();

    let path = format!("/api/v1/ropes/{}", deleted.id);
    assert_eq!(first.request(Method::DELETE, &path).send().unwrap().status(), 204);
    let kept = media_files(&returning.disk()).into_iter().find(|name| !of_deleted.contains(name)).unwrap();
    let unknown = "strands/00000000000000000000000000.strand";
    fs::rename(returning.disk().join(&kept), returning.disk().join(unknown)).unwrap();
    run(
        &first,
        &format!("disk add {} --node {}", first.path("spare").display(), node_status(&first, &first).id),
    );
    await_settled(&first, 2);

    // The replicas on the node that returns are the ones to keep, since it is another node.
    returning.restart();
    until("it has all that it should and no more", || {
        let files = media_files(&returning.disk());
        files.len() == 7
            && files.contains(&kept)
            && node_status(&first, &returning).disks[0].unknown_files == 1
    });
    await_settled(&first, 2);
    assert!(returning.disk().join(unknown).exists());
    assert!(run(&first, "status").contains("1 strand files that the catalog does not know"));
    assert_all_play(&first, 3, &media::base());
}

#[test]
fn a_reboot_within_the_grace_moves_nothing_and_a_dead_node_can_be_removed() {
    let first = Server::start();
    let (mut rebooted, _third) = (add_node(&first, &[]), add_node(&first, &[]));
    let ropes = upload_several(&first, 3);
    let places = || Vec::from_iter(ropes.iter().map(|rope| replicas(&first, rope).items));
    let before = places();
    rebooted.kill();
    assert_eq!(first.cluster().under_replicated, 4);
    assert!(run(&first, "status").contains("replaced after 600 s"));
    assert_all_play(&first, 3, &media::base());
    // A scrub takes the leader some rounds, in each of which it could have started a copy.
    run(&first, &format!("disk scrub {}", first.disk().display()));
    until("the scrub is over", || disk_at(&first, &first.disk()).scrubbed_at.is_some());
    rebooted.restart();
    assert_eq!((places(), repair_steps(&first), first.cluster().under_replicated), (before, 0, 0));

    rebooted.kill();
    run(&first, &format!("cluster remove {}", node_status(&first, &rebooted).id));
    await_settled(&first, 2);
    assert_all_play(&first, 3, &media::base());
}

#[test]
fn a_new_leader_repairs_what_died_with_the_old() {
    let mut servers = cluster::start(3, &[]);
    run(&servers[0], "cluster set --repair-grace-s=1");
    upload_several(&servers[0], 3);
    let mut old = servers.remove(cluster::leader(&servers));
    old.kill();
    until("there is a quorum", || servers[0].get("/readyz").status() == 200);
    await_settled(&servers[0], 2);
    assert_all_play(&servers[1], 3, &media::base());

    old.restart();
    await_settled(&old, 2);
}

#[test]
fn the_upload_of_a_dead_coordinator_expires_and_its_files_go() {
    let leader = Server::start_as("coordinator", &[]);
    problem(leader.get("/readyz"), 503);
    let (nodes, mut dying) =
        ([(); 2].map(|()| add_node(&leader, &[])), Server::join_as("coordinator", &leader, &[]));
    run(&leader, "cluster set --repair-grace-s=1");
    let file = fs::read(media::sized(6, 16_000_000)).unwrap();
    let mut socket = wire::begin_upload(&dying, &dying.token, file.len(), "");
    socket.write_all(&file[..file.len() - 1]).unwrap();
    let taker = eventually("a node takes the body", || nodes.iter().position(wire::is_writing));

    // The copy to the other node hangs, so the coordinator dies between the first replica and the commit.
    nodes[1 - taker].signal(Signal::STOP);
    socket.write_all(&file[file.len() - 1..]).unwrap();
    until("the strands are stored", || {
        media_files(&nodes[taker].disk()).iter().any(|name| name.starts_with("strands/"))
    });
    dying.kill();
    nodes[1 - taker].signal(Signal::CONT);
    await_settled(&leader, 2);
}
