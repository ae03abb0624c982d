use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::CoordinatorStatus;
use rustix::process::Signal;
use serde_json::json;

use crate::common::cluster::{self, await_members, coordinator_id};
use crate::common::{Server, json, problem, until};
use crate::{assert_intact, upload};

fn remove(through: &Server, id: &str) -> Response {
    through.request(Method::DELETE, &format!("/api/v1/cluster/coordinators/{id}")).send().unwrap()
}

fn hand_over(through: &Server, id: &str) -> Response {
    through.request(Method::POST, "/api/v1/cluster/leader").json(&json!({"coordinator": id})).send().unwrap()
}

/// A `serve` with one rope, and coordinators up to `count`.
fn coordinators(count: usize) -> (Vec<Server>, ropewalk_api::Rope) {
    let mut servers = vec![Server::start()];
    let rope = upload(&servers[0]);
    for joined in 2..=count {
        servers.push(Server::join_as("coordinator", &servers[0], &[]));
        await_members(&servers[0], joined - 1 + joined % 2, 1 - joined % 2);
    }
    (servers, rope)
}

#[test]
fn the_lead_is_handed_over_on_request_and_on_a_signal() {
    let (mut servers, rope) = coordinators(4);
    let ids: Vec<_> = servers.iter().map(|server| coordinator_id(&servers[0], server)).collect();
    assert!(problem(hand_over(&servers[1], &ids[3]), 409).detail.contains("learner"));
    problem(hand_over(&servers[1], "nobody"), 404);
    assert_eq!(json::<CoordinatorStatus>(hand_over(&servers[3], &ids[2]), 200).url, servers[2].url);
    assert_eq!(cluster::leader(&servers), 2);

    servers[2].signal(Signal::TERM);
    assert_eq!(servers[2].wait().code(), Some(0));
    assert!(servers[2].log().contains("handed over the lead"));
    assert_intact(&servers[1], &[rope]);
}

#[test]
fn a_removed_voter_is_replaced_or_the_count_steps_down_and_it_never_comes_back() {
    let (mut servers, rope) = coordinators(4);
    let ids: Vec<_> = servers.iter().map(|server| coordinator_id(&servers[0], server)).collect();
    let says_so = |server: &Server| {
        until("it says so", || server.log().contains("was removed from its cluster"));
        assert!(problem(server.get("/api/v1/ropes"), 503).detail.contains("was removed"));
    };

    // The founder leads, and has the only node, which goes on serving.
    assert_eq!(remove(&servers[1], &ids[0]).status(), 204);
    assert!(await_members(&servers[1], 3, 0).iter().all(|member| member.id != ids[0]));
    says_so(&servers[0]);
    let ropes = [rope, upload(&servers[1])];

    // This one is down when it is removed.
    servers[3].kill();
    assert_eq!(remove(&servers[1], &ids[3]).status(), 204);
    await_members(&servers[1], 1, 1);
    servers[3].restart();
    says_so(&servers[3]);
    problem(remove(&servers[1], "0123456789abcdef"), 404);
    let last = cluster::leader(&servers);
    assert!(problem(remove(&servers[1], &ids[last]), 409).detail.contains("only coordinator that votes"));

    servers[0].command = "node".into();
    servers[0].restart();
    assert_intact(&servers[0], &ropes);

    // A learner stands in no election, and still finds out.
    assert_eq!(remove(&servers[0], &ids[3 - last]).status(), 204);
    says_so(&servers[3 - last]);
    await_members(&servers[0], 1, 0);
}
