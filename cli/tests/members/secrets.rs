//! The cluster key and the admin token in the data directory, when they change.

use std::fs;

use reqwest::Method;
use serde_json::json;

use crate::common::{Server, until};
use crate::upload;

/// Only this start gets the variable.
fn restart_with_key(server: &mut Server, key: &str) {
    server.env = vec![("ROPEWALK_CLUSTER_KEY".into(), key.into())];
    server.restart();
    server.env.clear();
}

fn set_aside(server: &Server, name: &str) -> String {
    fs::read_to_string(server.data().join(name)).unwrap().trim().into()
}

fn key_in_force(server: &Server) -> String {
    let invitation = crate::common::media::run(&mut server.client(&["cluster", "invite"]));
    invitation.split(['=', ' ']).nth(1).unwrap().into()
}

#[test]
fn a_changed_key_outlasts_its_variable_and_a_mistyped_one_does_not() {
    let mut first = Server::start();
    let mut node = Server::join_as("node", &first, &[]);
    let old = first.cluster_key();
    let await_contact = |first: &Server| {
        until("they work together", || first.cluster().nodes.iter().all(|node| node.fault.is_none()));
    };

    for mistyping_node in [true, false] {
        let member = if mistyping_node { &mut node } else { &mut first };
        restart_with_key(member, "mistyped");
        assert!(member.log().contains("no other member has accepted it"));
        member.restart();
        assert_eq!(member.cluster_key(), old);
        await_contact(&first);
    }

    node.kill();
    restart_with_key(&mut first, "new");
    restart_with_key(&mut node, "new");
    until("both have kept it", || first.cluster_key() == "new" && node.cluster_key() == "new");
    first.restart();
    node.restart();
    await_contact(&first);
    assert_eq!((key_in_force(&first), upload(&node).replicas), ("new".into(), 2));
    assert_eq!(set_aside(&node, "cluster-key.old.1"), old);
}

#[test]
fn a_single_server_takes_a_new_key_at_once_and_sets_each_old_one_aside() {
    let mut server = Server::start();
    let old = server.cluster_key();
    for key in ["mistyped", "new", "new"] {
        restart_with_key(&mut server, key);
    }
    server.restart();
    assert_eq!(key_in_force(&server), "new");
    assert_eq!(
        [1, 2].map(|number| set_aside(&server, &format!("cluster-key.old.{number}"))),
        [&old, "mistyped"]
    );
    assert!(!server.data().join("cluster-key.old.3").exists() && !server.log().contains(&old));
}

#[test]
fn a_revoked_admin_token_is_not_announced_and_a_new_cluster_does_not_overwrite_it() {
    let mut server = Server::start();
    let (first, tokens) =
        (server.token.clone(), server.get("/api/v1/tokens").json::<serde_json::Value>().unwrap());
    let issued =
        server.request(Method::POST, "/api/v1/tokens").json(&json!({"name": "next"})).send().unwrap();
    server.token = crate::common::json::<ropewalk_api::access::IssuedToken>(issued, 201).secret;
    let revoke = format!("/api/v1/tokens/{}", tokens["items"][0]["id"].as_str().unwrap());
    assert_eq!(server.request(Method::DELETE, &revoke).send().unwrap().status(), 204);
    server.restart();
    assert!(server.announcement[1].contains("no longer works"), "{:?}", server.announcement);
    assert_eq!(server.anonymous(Method::GET, "/api/v1/me").bearer_auth(&first).send().unwrap().status(), 401);

    let mut other = Server::unstarted();
    fs::create_dir(other.data()).unwrap();
    fs::write(other.data().join("admin-token"), &first).unwrap();
    other.restart();
    assert!(other.token != first && set_aside(&other, "admin-token.old.1") == first);
}
