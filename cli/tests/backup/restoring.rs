use std::fs;
use std::os::unix::fs::PermissionsExt;

use ropewalk_api::Rope;

use crate::common::{Server, cluster, json, media, media_files, until};
use crate::{back_up, restore, run, start_from, with_disks};

fn play_all(server: &Server) -> Vec<(String, Vec<String>)> {
    let play = |rope: &Rope| (rope.id.to_string(), media::frames(&server.download(rope)));
    server.ropes().iter().map(play).collect()
}

#[test]
fn every_rope_plays_after_all_data_directories_are_lost_and_the_backup_is_restored() {
    let (mut first, mut others) = (with_disks(&["media"]), [with_disks(&["media"]), with_disks(&["media"])]);
    first.restart();
    others.iter_mut().for_each(|other| other.start_joining(&first));
    cluster::await_members(&first, 3, 0);
    until("all disks serve", || first.cluster().nodes.iter().flat_map(|node| &node.disks).count() == 3);
    let ids = [media::base(), media::sized(2, 200_000), media::sized(4, 300_000)]
        .map(|clip| first.upload(&clip).id.to_string());
    run(&first, &["edit", "substring", &ids[2], "--start", "2", "--end", "4"]);
    run(&first, &["edit", "delete", &ids[0], "--start", "2", "--end", "4"]);
    let (played, before, old_key) = (play_all(&first), first.cluster(), first.cluster_key());
    assert_eq!((played.len(), before.versions.len()), (4, 3));

    let backup = back_up(&others[0]);
    assert_eq!(fs::metadata(&backup).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(run(&first, &["audit"]).contains("POST /api/v1/cluster/backups"));
    for other in &mut others {
        other.kill();
        fs::remove_dir_all(other.data()).unwrap();
    }
    start_from(&mut first, &backup);
    others.iter_mut().for_each(|other| other.start_joining(&first));
    cluster::await_members(&first, 3, 0);
    until("every replica is back", || first.cluster().under_replicated == 0);
    assert!(first.cluster().id != before.id && first.cluster_key() != old_key);
    assert_eq!(play_all(&others[1]), played);

    for node in &before.nodes {
        until("its disk has a new node", || {
            first.cluster().nodes.iter().any(|it| it.id == node.id && it.disks.is_empty())
        });
        run(&first, &["cluster", "remove", &node.id.to_string()]);
    }
    assert_eq!(first.upload(&media::base()).replicas, 2);
    assert_eq!(first.cluster().problems, [""; 0]);
}

#[test]
fn one_coordinator_is_enough_and_the_lost_majority_can_only_come_back_as_newcomers() {
    let mut servers = cluster::start(3, &[]);
    run(&servers[0], &["cluster", "set", "--replicas", "3"]);
    let leader = cluster::leader(&servers);
    let mut survivor = servers.remove((leader + 1) % 3);
    // With one member down, whatever is acknowledged is in the survivor's log.
    let rope = survivor.upload(&media::base());
    let (leader, id) = (cluster::leader(&servers), rope.id.to_string());
    servers[1 - leader].kill();
    run(&servers[leader], &["rename", &id, "The last write"]);
    survivor.kill();
    servers[leader].kill();

    media::run(&mut restore("--from-catalog", &survivor.data()));
    survivor.restart();
    let files = media_files(&survivor.disk());
    assert_eq!(survivor.ropes()[0].title, "The last write");

    // The others have the same key and a quorum, and know where the survivor is.
    assert_eq!(survivor.cluster_key(), servers[0].cluster_key());
    servers.iter_mut().for_each(Server::launch);
    servers.iter_mut().for_each(Server::await_announcement);
    until("they delete the rope", || servers[0].client(&["rm", &id]).output().unwrap().status.success());
    until("they collect it", || servers.iter().all(|server| media_files(&server.disk()).is_empty()));
    until("they are refused", || survivor.log().contains("another cluster"));
    assert_eq!((media_files(&survivor.disk()), survivor.cluster().coordinators.len()), (files.clone(), 1));
    assert_eq!(media::frames(&survivor.download(&rope)), media::frames(&media::base()));

    servers.iter_mut().for_each(Server::kill);
    servers.iter_mut().for_each(|server| server.start_joining(&survivor));
    cluster::await_members(&survivor, 3, 0);
    until("it is repaired", || servers.iter().all(|server| media_files(&server.disk()) == files));
    assert_eq!(json::<Rope>(servers[0].get(&format!("/api/v1/ropes/{id}")), 200).title, "The last write");
}
