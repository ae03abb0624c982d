use std::fs;

use reqwest::Method;
use ropewalk_api::{CoordinatorStatus, ProblemKind, Rope};

use crate::common::{Server, cluster, json, media, problem};
use crate::*;

fn keyed(
    server: &Server,
    key: &str,
    method: Method,
    path: &str,
    body: impl Into<Vec<u8>>,
) -> reqwest::blocking::Response {
    server
        .request(method, &format!("/api/v1/{path}"))
        .header("idempotency-key", key)
        .body(body.into())
        .send()
        .unwrap()
}

#[test]
fn a_write_that_is_retried_through_other_members_is_made_once() {
    let servers = cluster::start(3, &[]);
    let file = fs::read(media::base()).unwrap();
    let upload = |server, key, file: &[u8]| keyed(server, key, Method::POST, "ropes?title=T", file);
    let ids =
        Vec::from_iter(servers.iter().map(|server| json::<Rope>(upload(server, "upload", &file), 201).id));
    assert_eq!(ids, [ids[0]; 3]);
    let mut other = file.clone();
    *other.last_mut().unwrap() ^= 1;
    assert!(problem(upload(&servers[1], "upload", &other), 422).is(ProblemKind::KeyReused));
    problem(upload(&servers[1], &"k".repeat(256), &file), 400);
    assert_all_play(&servers[2], 1, &media::base());

    // A late retry must not undo what came after it.
    let path = format!("ropes/{}", ids[0]);
    json::<Rope>(keyed(&servers[0], "rename", Method::PATCH, &path, r#"{"title": "First"}"#), 200);
    run(&servers[1], &format!("rename {} Second", ids[0]));
    let again: Rope = json(keyed(&servers[2], "rename", Method::PATCH, &path, r#"{"title":"First"}"#), 200);
    assert_eq!(again.title, "Second");
    problem(keyed(&servers[2], "rename", Method::DELETE, &path, ""), 422);

    let lead =
        |server| json::<CoordinatorStatus>(keyed(server, "lead", Method::POST, "cluster/leader", "{}"), 200);
    let leader = lead(&servers[0]);
    assert_eq!(lead(&servers[1]), leader);
    for server in &servers {
        assert_eq!(keyed(server, "delete", Method::DELETE, &path, "").status(), 204);
    }
    problem(keyed(&servers[0], "another", Method::DELETE, &path, ""), 404);
    await_settled(&servers[0], 2);

    assert!(run(&servers[0], "cluster invite").contains("--join"));
    assert!(!run(&servers[0], "cluster lead").starts_with(&leader.id));
    run(&servers[0], &format!("cluster remove {}", cluster::coordinator_id(&servers[0], &servers[2])));
}
