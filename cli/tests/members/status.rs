//! The status while coordinators fail, as every member tells it.

use reqwest::Method;
use ropewalk_api::{AtRiskPage, ClusterStatus, Quorum};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::common::cluster::{self, coordinator_id, metric};
use crate::common::{Server, eventually, json, media, until};

/// Waits until `server` shows a quorum for which `holds` is true.
#[track_caller]
fn await_quorum(server: &Server, holds: impl Fn(&Quorum) -> bool) -> ClusterStatus {
    eventually("the quorum is as expected", || {
        let status: ClusterStatus = server.get("/api/v1/cluster").error_for_status().ok()?.json().ok()?;
        holds(status.quorum.as_ref().unwrap()).then_some(status)
    })
}

fn unreachable(quorum: &Quorum) -> Vec<&str> {
    quorum.coordinators.iter().filter(|it| !it.reachable).map(|it| it.id.as_str()).collect()
}

#[test]
fn every_member_tells_which_coordinators_are_gone_and_how_many_more_may_fail() {
    // With no node in them, only their own silence can show that they are gone.
    let mut servers = vec![Server::start_as("coordinator", &[])];
    for _ in 0..2 {
        servers.push(Server::join_as("coordinator", &servers[0], &[]));
    }
    let node = Server::join_as("node", &servers[0], &[]);
    for server in &servers {
        let status = await_quorum(server, |it| it.holds && (it.voters, it.may_fail) == (3, 1));
        assert!(status.cluster.problems.iter().all(|it| !it.contains("coordinator")), "{status:?}");
    }
    let leader = cluster::leader(&servers);
    let [first, second] = [1, 2].map(|step| (leader + step) % 3);
    let [dead, frozen] = [first, leader].map(|it| coordinator_id(&node, &servers[it]));

    servers[first].kill();
    for witness in [&servers[leader], &servers[second], &node] {
        let status = await_quorum(witness, |it| it.holds && it.may_fail == 0 && unreachable(it) == [&dead]);
        let problem = &status.cluster.problems[0];
        assert!(problem.contains(&format!("{dead} is unreachable")) && problem.contains("no more may fail"));
        let shown = media::run(&mut witness.client(&["status"]));
        let row = shown.lines().find(|line| line.starts_with(&dead)).unwrap();
        assert!(row.contains("unreachable") && !row.contains("follower"), "{shown}");
    }
    let series =
        format!("ropewalk_coordinator_up{{coordinator=\"{dead}\",member=\"{}\"}}", servers[first].address());
    assert_eq!([&series, "ropewalk_voters_that_may_fail"].map(|it| metric(&servers[second], it)), [0.0; 2]);

    servers[leader].signal(Signal::STOP);
    let status = await_quorum(&servers[second], |it| !it.holds && unreachable(it).contains(&frozen.as_str()));
    assert!(status.cluster.problems[0].contains("no quorum"), "{status:?}");
    assert!(json::<AtRiskPage>(servers[second].get("/api/v1/cluster/at-risk"), 200).stale);
    // A node passes the call to the coordinator that is alive, once it has found that one.
    let short = || node.request(Method::GET, "/api/v1/cluster").timeout(std::time::Duration::from_secs(10));
    until("the node finds it", || short().send().is_ok_and(|answer| answer.status() == 200));
    assert!(media::run(&mut node.client(&["status"])).contains("none: 1 of 3 voters working"));

    servers[leader].signal(Signal::CONT);
    servers[first].restart();
    await_quorum(&servers[second], |it| it.holds && it.may_fail == 1 && unreachable(it).is_empty());
}

#[test]
fn without_a_quorum_an_admin_logs_in_to_the_status_alone_even_after_a_restart() {
    let mut servers = cluster::start(3, &[]);
    let password = "correct horse";
    for (name, role) in [("ada", "admin"), ("ed", "editor")] {
        let user = json!({"name": name, "role": role, "password": password});
        json::<Value>(servers[0].request(Method::POST, "/api/v1/users").json(&user).send().unwrap(), 201);
    }
    servers[1..].iter_mut().for_each(Server::kill);
    servers[0].restart();
    await_quorum(&servers[0], |it| !it.holds && it.working_voters == 1);

    let log_in = |server: &Server, name: &str, password: &str| {
        server
            .anonymous(Method::POST, "/api/v1/login")
            .json(&json!({"name": name, "password": password}))
            .send()
            .unwrap()
    };
    let cookie = |server: &Server| {
        let answer = log_in(server, "ada", password);
        answer.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().to_owned()
    };
    let call = |server: &Server, cookie: &str, method, path: &str| {
        server
            .anonymous(method, &format!("/api/v1/{path}"))
            .header("cookie", cookie)
            .send()
            .unwrap()
            .status()
            .as_u16()
    };
    assert_eq!(log_in(&servers[0], "ada", "wrong horse").status(), 401);
    assert_eq!(log_in(&servers[0], "ed", password).status(), 503);
    let [kept, ended] = [(); 2].map(|()| cookie(&servers[0]));
    let paths = ["me", "cluster", "cluster/at-risk", "users"];
    assert_eq!(paths.map(|path| call(&servers[0], &kept, Method::GET, path)), [200, 200, 200, 503]);
    assert_eq!(call(&servers[0], &ended, Method::POST, "logout"), 204);
    assert_eq!(call(&servers[0], &ended, Method::GET, "cluster"), 401);

    servers[1].restart();
    until("the login ends with the outage", || call(&servers[0], &kept, Method::GET, "cluster") == 401);
    assert_eq!(call(&servers[0], &kept, Method::GET, "users"), 401);
}
