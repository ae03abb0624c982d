//! A running cluster of release 0.1.0 becomes one of this release. `make test-upgrade` runs these.

use std::fs;
use std::process::Command;

use ropewalk_api::versions::ClusterVersion;

use crate::common::{Server, clean_command, cluster, eventually, json, media, until};
use crate::load::Load;
use crate::old::{Release, install, old_binary, old_member, start, stop};
use crate::{refusal, run};

/// So that a member which was away catches up by a snapshot, from either release.
const SHORT_LOG: &str = "--raft-log-entries=8";
/// Well over what that keeps.
const MISSED_WRITES: usize = 40;

fn three_old_members() -> Vec<Server> {
    let mut servers = vec![old_member("serve", &[SHORT_LOG], None)];
    for _ in 0..2 {
        servers.push(old_member("serve", &[SHORT_LOG], Some(&servers[0])));
    }
    cluster::await_members(&servers[0], 3, 0);
    until("every disk works", || servers[0].cluster().nodes.iter().flat_map(|node| &node.disks).count() == 3);
    servers
}

fn version(server: &Server) -> ClusterVersion {
    json(server.get("/api/v1/cluster/version"), 200)
}

/// Release 0.1.0 as a server that is to fail at once.
fn old_start(server: &Server) -> Command {
    let mut command = clean_command("timeout");
    command
        .args(["60", &old_binary(), &server.command, "--listen", server.address(), "--data"])
        .arg(server.data());
    command
}

#[track_caller]
fn assert_refused(command: &mut Command, words: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(1) && said.contains(words) && said.contains("upgrade Ropewalk"),
        "{said}"
    );
}

/// Release 0.1.0's restore of a backup that `server` takes now.
fn old_restore(server: &Server, name: &str) -> Command {
    let backup = server.path(&format!("{name}.backup"));
    media::run(server.client(&["backup"]).arg(&backup));
    let mut restore = clean_command(&old_binary());
    restore.arg("restore").arg(backup).arg("--data").arg(server.path(name));
    restore
}

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn three_members_are_upgraded_under_load_and_one_goes_back_and_forth() {
    let mut servers = three_old_members();
    let load = Load::new(&servers);
    let change = |server: &mut Server, release, step: &str| {
        stop(server);
        load.await_progress(&format!("{step}, stopped"));
        load.write(MISSED_WRITES);
        start(server, release);
        until("it has a snapshot", || {
            cluster::metric(server, "ropewalk_raft_snapshots_installed_total") > 0.0
        });
        load.await_progress(&format!("{step}, started"));
    };
    load.during(|| {
        load.await_progress("all run 0.1.0");
        change(&mut servers[0], Release::New, "upgrading the first");
        let said = refusal(&servers[0], "cluster upgrade");
        let named = servers.iter().map(|server| said.contains(&format!("{} (coordinator", server.url)));
        assert!(named.eq([false, true, true]) && said.contains("versions up to 1"), "{said}");
        assert!(refusal(&servers[1], "cluster upgrade").contains("upgrade it"));
        assert!(refusal(&servers[0], "cluster set --min-replicas=2").contains("needs cluster version 2"));

        change(&mut servers[1], Release::New, "upgrading the second");
        change(&mut servers[2], Release::New, "upgrading the third");
        assert!(run(&servers[0], "status").contains("`ropewalk cluster upgrade` raises it"));
        media::run(&mut old_restore(&servers[0], "before"));

        change(&mut servers[1], Release::Old, "rolling the second back");
        let id = cluster::coordinator_id(&servers[0], &servers[1]);
        until("it leads", || servers[0].client(&["cluster", "lead", &id]).output().unwrap().status.success());
        load.await_progress("0.1.0 leads");
        stop(&mut servers[1]);
        until("it is named", || {
            let said = refusal(&servers[0], "cluster upgrade");
            said.contains(&servers[1].url) && said.contains("does not answer")
        });
        start(&mut servers[1], Release::New);
        load.await_progress("the second is upgraded again");

        let keeping = format!("upload --keep-original {}", media::base().display());
        for command in ["collection add A", "search a", "cluster set --delete-to-trash=on", &keeping] {
            assert!(refusal(&servers[0], command).contains("needs cluster version 2"), "{command}");
        }
        assert_eq!(version(&servers[2]).active, 1);
        for server in &servers {
            assert!(run(server, "cluster upgrade").starts_with("The cluster is at version 2"));
        }
        assert!(run(&servers[0], "status").contains("--min-replicas auto"));
        run(&servers[0], "cluster set --min-replicas=auto");
        load.await_progress("the version is raised");

        stop(&mut servers[2]);
        assert_refused(&mut old_start(&servers[2]), "has format version 2");
        load.await_progress("0.1.0 is refused");
        start(&mut servers[2], Release::New);
        load.await_progress("all run this release");
    });
    until("every replica is there", || servers[0].cluster().under_replicated == 0);
    load.assert_nothing_is_lost(&servers[2]);
    assert_refused(&mut old_restore(&servers[0], "after"), "has format version 2");
}

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn a_node_holds_the_version_back_and_afterwards_the_old_release_can_neither_start_nor_join() {
    let mut first = old_member("serve", &[], None);
    let mut node = old_member("node", &[], Some(&first));
    stop(&mut first);
    start(&mut first, Release::New);
    assert!(refusal(&first, "cluster upgrade").contains(&format!("{} (node", node.url)));

    stop(&mut node);
    assert_eq!(first.upload(&media::base()).replicas, 1, "an upgraded cluster behaves as before");
    start(&mut node, Release::New);
    let (record, unaware) =
        (node.data().join("member.json"), fs::read(node.data().join("member.json")).unwrap());
    run(&node, "cluster upgrade");
    until("the node has noted it", || fs::read(&record).unwrap() != unaware);
    for (command, member) in [("serve", &first), ("node", &node)] {
        let mut newcomer = Server::unstarted();
        newcomer.command = command.into();
        let mut join = old_start(&newcomer);
        join.args(["--join", &member.url]).env("ROPEWALK_CLUSTER_KEY", first.cluster_key());
        assert_refused(&mut join, "the cluster is at version 2");
    }
    stop(&mut node);
    assert_refused(&mut old_start(&node), "has format version 2");

    // As if it had gone back just before the raise.
    fs::write(&record, unaware).unwrap();
    install(&mut node, Release::Old);
    node.restart();
    until("it is told", || node.log().contains("the cluster is at version 2"));
    eventually("it is not used", || {
        let nodes = first.cluster().nodes;
        nodes.into_iter().find_map(|node| node.fault.filter(|fault| fault.contains("supports only up to 1")))
    });

    stop(&mut first);
    fs::remove_file(first.data().join("member.json")).unwrap();
    assert_refused(&mut old_start(&first), "the catalog has format version 2");
}

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn an_upgraded_member_rebuilds_its_catalog_from_old_ones_and_can_still_go_back() {
    let mut servers = three_old_members();
    let rope = servers[0].upload(&media::base());
    let former = cluster::coordinator_id(&servers[0], &servers[2]);
    stop(&mut servers[2]);
    start(&mut servers[2], Release::New);
    stop(&mut servers[2]);
    fs::remove_file(servers[2].data().join("catalog/CURRENT")).unwrap();

    start(&mut servers[2], Release::New);
    until("it votes under a new id", || {
        cluster::await_members(&servers[0], 3, 0).iter().all(|member| member.id != former)
    });
    for release in [Release::Old, Release::New] {
        stop(&mut servers[2]);
        start(&mut servers[2], release);
        assert_eq!(media::frames(&servers[2].download(&rope)), media::frames(&media::base()));
    }
    assert!(!servers[2].data().join("catalog.damaged.2").exists(), "going back was taken for damage");
}

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn a_single_server_goes_back_by_its_backup_and_is_upgraded_again() {
    let mut server = old_member("serve", &[], None);
    let (rope, backup) = (server.upload(&media::base()), server.path("before.backup"));
    media::run(server.client(&["backup"]).arg(&backup));
    stop(&mut server);
    start(&mut server, Release::New);
    assert_eq!(version(&server).active, 2);
    server.upload(&media::base());
    stop(&mut server);
    assert_refused(&mut old_start(&server), "has format version 2");

    for name in ["catalog", "member.json"] {
        fs::rename(server.data().join(name), server.path(name)).unwrap();
    }
    media::run(clean_command(&old_binary()).arg("restore").arg(backup).arg("--data").arg(server.data()));
    for release in [Release::Old, Release::New] {
        start(&mut server, release);
        assert_eq!(Vec::from_iter(server.ropes().iter().map(|rope| rope.id)), [rope.id]);
        assert_eq!(media::frames(&server.download(&rope)), media::frames(&media::base()));
        stop(&mut server);
    }
}
