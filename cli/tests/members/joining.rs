use std::fs;
use std::process::Command;

use reqwest::Method;
use ropewalk_api::Invitation;

use crate::common::{BINARY, Server, clean_command, cluster, json, problem, until};
use crate::{assert_intact, upload};

/// Runs the invitation of `member` as it is printed, but with the test's own directory and port.
fn accept_invitation(member: &Server) -> Server {
    let invitation = member.request(Method::POST, "/api/v1/cluster/invitations").send().unwrap();
    let command = json::<Invitation>(invitation, 200).command;
    let words: Vec<_> = command.split(' ').collect();
    let [key, "ropewalk", "serve", "--data", _, "--listen", _, "--join", url] = words[..] else {
        panic!("{command}");
    };
    let mut server = Server::unstarted();
    server.token.clone_from(&member.token);
    server.env = Vec::from_iter(key.split_once('=').map(|(name, key)| (name.into(), key.into())));
    server.flags = vec!["--join".into(), url.into()];
    server.restart();
    (server.env, server.flags) = Default::default();
    server
}

fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b""[..]));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_lone_server_moves_and_grows_to_three_with_its_invitation() {
    let mut first = Server::start();
    let mut ropes = vec![upload(&first)];
    first.url = "http://127.0.0.2:0".into();
    first.restart();
    problem(first.anonymous(Method::POST, "/api/v1/cluster/invitations").send().unwrap(), 401);

    let second = accept_invitation(&first);
    let members = cluster::await_members(&second, 1, 1);
    assert!(members.iter().any(|member| member.url == first.url), "{members:?}");
    ropes.push(upload(&second));

    let third = accept_invitation(&second);
    for server in [&first, &second, &third] {
        cluster::await_members(server, 3, 0);
    }
    ropes.push(upload(&third));
    assert_intact(&third, &ropes);
    first.kill();
    upload(&second);
}

#[test]
fn a_member_that_the_quorum_needs_may_come_back_at_another_address() {
    let mut servers = vec![Server::start_as("coordinator", &[])];
    for _ in 0..2 {
        servers.push(Server::join_as("coordinator", &servers[0], &[]));
    }
    cluster::await_members(&servers[1], 3, 0);
    let id = cluster::coordinator_id(&servers[0], &servers[1]);
    servers[2].kill();
    servers[1].url = "http://127.0.0.2:0".into();
    servers[1].restart();
    assert_eq!(cluster::coordinator_id(&servers[0], &servers[1]), id);
}

#[test]
fn a_node_passes_calls_to_whichever_coordinator_lives() {
    let mut coordinators = vec![Server::start_as("coordinator", &[])];
    let mut node = Server::join_as("node", &coordinators[0], &["--zone=east"]);
    let mut ropes = vec![upload(&node)];
    // A node can be joined through, too.
    for _ in 0..2 {
        coordinators.push(Server::join_as("coordinator", &node, &[]));
    }
    cluster::await_members(&node, 3, 0);
    until("it has written down where they are", || {
        let record = fs::read_to_string(node.data().join("member.json")).unwrap();
        coordinators.iter().all(|coordinator| record.contains(&coordinator.url))
    });

    coordinators[0].kill();
    node.restart();
    ropes.push(upload(&node));
    assert_intact(&node, &ropes);
    problem(node.anonymous(Method::GET, "/api/v1/ropes").send().unwrap(), 401);
    problem(node.try_upload(vec![0; 8 << 20]), 415);
    until("it is ready", || node.get("/readyz").status() == 200);

    coordinators.clear();
    until("it is not ready", || node.get("/readyz").status() == 503);
    assert!(problem(node.get("/api/v1/ropes"), 503).detail.contains("no quorum"));
    assert_eq!(node.get("/healthz").status(), 200);
}

#[test]
fn a_wrong_key_and_a_member_of_another_cluster_are_refused_on_both_sides() {
    let mut first = Server::start_as("coordinator", &[]);
    let (key, url) = (first.cluster_key(), first.url.clone());
    let join = |server: &Server, key: &str| {
        let mut command = clean_command(BINARY);
        command.args(["coordinator", "--listen=127.0.0.1:0", "--join", &url, "--data"]).arg(server.data());
        complaint(command.env("ROPEWALK_CLUSTER_KEY", key))
    };
    let mut stranger = Server::unstarted();
    assert!(join(&stranger, "").contains("set ROPEWALK_CLUSTER_KEY"));
    assert!(join(&stranger, "wrong").contains("the cluster keys differ"));
    assert!(first.log().contains("the cluster keys differ"));

    // Those failures left nothing behind, so the same directory can found a cluster, with the same key.
    stranger.command = "coordinator".into();
    stranger.env = vec![("ROPEWALK_CLUSTER_KEY".into(), key.clone())];
    stranger.restart();
    stranger.kill();
    assert!(join(&stranger, &key).contains("belongs to another cluster"));
    assert_eq!(first.cluster().coordinators.len(), 1);

    // It takes the address of a member, to which the leader goes on sending.
    let mut second = Server::join_as("coordinator", &first, &[]);
    second.kill();
    stranger.url.clone_from(&second.url);
    stranger.restart();
    until("both say why", || [&first, &stranger].iter().all(|it| it.log().contains("in another cluster")));
    assert_eq!(stranger.cluster().coordinators.len(), 1);
    first.kill();
    assert!(!first.log().contains(&key) && !stranger.log().contains(&key));
}

#[test]
fn a_node_without_a_cluster_says_how_to_get_one() {
    let server = Server::unstarted();
    let mut command = clean_command(BINARY);
    command.args(["node", "--listen=127.0.0.1:0", "--data"]).arg(server.data());
    assert!(complaint(&mut command).contains("give --join URL"));
}
