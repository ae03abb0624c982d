use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use reqwest::Method;
use rustix::process::Signal;
use serde_json::json;

use crate::common::cluster::{self, metric};
use crate::common::{Server, eventually, media, problem, until};
use crate::{assert_intact, try_upload, upload};

/// Uploads through every server until `meanwhile` returns. It is given a way to wait for more uploads.
fn while_uploading(servers: &[Server], meanwhile: impl FnOnce(&dyn Fn(usize))) -> Vec<ropewalk_api::Rope> {
    struct Ends<'a>(&'a AtomicBool);
    impl Drop for Ends<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (acknowledged, over) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let _ends = Ends(&over);
        for server in servers {
            scope.spawn(|| {
                until("the uploads are over", || {
                    let rope = try_upload(server);
                    acknowledged.lock().unwrap().extend(rope);
                    over.load(SeqCst)
                });
            });
        }
        meanwhile(&|more| {
            let count = || acknowledged.lock().unwrap().len();
            let wanted = count() + more;
            until("uploads are acknowledged", || count() >= wanted);
        });
    });
    acknowledged.into_inner().unwrap()
}

#[test]
fn killing_the_leader_during_uploads_loses_none_that_was_acknowledged() {
    let mut servers = cluster::start(3, &[]);
    let mut killed = 0;
    let acknowledged = while_uploading(&servers, |await_uploads| {
        await_uploads(3);
        killed = cluster::leader(&servers);
        servers[killed].signal(Signal::KILL);
        await_uploads(5);
    });
    servers[killed].restart();
    assert_intact(&servers[killed], &acknowledged);
}

#[test]
fn a_cluster_that_is_killed_whole_comes_back_in_any_order_with_everything() {
    let mut servers = cluster::start(3, &[]);
    let acknowledged = while_uploading(&servers, |await_uploads| {
        await_uploads(5);
        servers.iter().for_each(|server| server.signal(Signal::KILL));
    });
    servers.iter_mut().rev().for_each(Server::restart);
    cluster::await_members(&servers[1], 3, 0);
    assert_intact(&servers[1], &acknowledged);
}

#[test]
fn a_member_that_the_log_has_left_behind_catches_up_by_snapshot() {
    let mut servers = cluster::start(3, &["--raft-log-entries=4"]);
    let (kept, deleted) = (upload(&servers[0]), upload(&servers[0]));
    let leader = cluster::leader(&servers);
    let (behind, other) = ((leader + 1) % 3, (leader + 2) % 3);
    let applied = |server: &Server| metric(server, "ropewalk_raft_applied_index");
    let left_at = applied(&servers[behind]);
    servers[behind].kill();

    let (added, path) = (upload(&servers[other]), format!("/api/v1/ropes/{}", kept.id));
    let deletion = servers[other].request(Method::DELETE, &format!("/api/v1/ropes/{}", deleted.id));
    assert_eq!(deletion.send().unwrap().status(), 204);
    until("both logs have dropped what it lacks", || {
        let renamed = servers[other].request(Method::PATCH, &path).json(&json!({"title": "Renamed"}));
        let dropped = |server: &Server| applied(server) - metric(server, "ropewalk_raft_log_entries");
        renamed.send().unwrap().status() == 200
            && dropped(&servers[leader]).min(dropped(&servers[other])) > left_at + 20.0
    });
    servers[behind].restart();
    until("it has a snapshot", || metric(&servers[behind], "ropewalk_raft_snapshots_installed_total") > 0.0);

    // What it installed survives a crash.
    servers[behind].restart();
    assert_intact(&servers[behind], &[kept, added]);
    let titles: Vec<_> = servers[behind].ropes().into_iter().map(|rope| rope.title).collect();
    assert!(titles.len() == 2 && titles[1] == "Renamed", "{titles:?}");
}

#[test]
fn without_a_quorum_calls_say_so_and_a_member_still_starts_and_plays_open_sessions() {
    let mut servers = vec![Server::start()];
    let rope = upload(&servers[0]);
    for _ in 0..2 {
        servers.push(Server::join_as("coordinator", &servers[0], &[]));
    }
    cluster::await_members(&servers[0], 3, 0);
    let session = servers[0].open_session(&rope);
    let plays = |server: &Server| {
        let file = server.anonymous(Method::GET, &session.mp4_url).send().unwrap();
        assert_eq!(file.status(), 200);
        fs::write(server.path("played.mp4"), file.bytes().unwrap()).unwrap();
        assert_eq!(media::frames(&server.path("played.mp4")), media::frames(&media::base()));
    };
    servers[1..].iter_mut().for_each(Server::kill);

    let path = format!("/api/v1/ropes/{}", rope.id);
    for restarted in [false, true] {
        if restarted {
            servers[0].restart();
        }
        plays(&servers[0]);
        let write = servers[0].request(Method::PATCH, &path).json(&json!({"title": "New"}));
        for call in [write, servers[0].request(Method::GET, &path)] {
            let refusal = problem(call.send().unwrap(), 503);
            assert!(refusal.detail.contains("no quorum"), "{refusal}");
        }
        assert_eq!(servers[0].get("/healthz").status(), 200);
        problem(servers[0].get("/readyz"), 503);
    }

    servers[2].restart();
    eventually("it is ready again", || servers[0].get("/readyz").error_for_status().ok());
    assert_intact(&servers[2], &[rope]);
}
