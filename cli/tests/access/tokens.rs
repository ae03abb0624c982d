use std::fs;

use serde_json::{Value, json};

use crate::cast::{PASSWORD, Proof, admin, altered, login, nobody};
use crate::common::{self, Server, cluster, until};

const ME: &str = "GET /api/v1/me";

#[test]
fn altered_expired_and_revoked_tokens_are_refused() {
    let server = Server::start();
    let ada = admin(&server).add_user("ada", "viewer");
    let (brief, lasting) =
        (ada.issue(json!({"name": "a", "expires_in_s": 1})), ada.issue(json!({"name": "b"})));
    let status = |secret: &str| ada.with(Proof::Token(secret.into())).status(ME);
    assert_eq!(status(&lasting.secret), 200);
    for wrong in [altered(&lasting.secret, 20), lasting.secret[1..].into(), lasting.token.id.clone()] {
        assert_eq!(status(&wrong), 401);
    }
    // URLs end up in histories and proxies' logs.
    assert_eq!(ada.with(Proof::Link(lasting.secret.clone())).status(ME), 403);
    until("the token expires", || status(&brief.secret) == 401);

    let revoke = format!("DELETE /api/v1/tokens/{}", lasting.token.id);
    assert_eq!(admin(&server).add_user("bob", "editor").status(&revoke), 404);
    assert_eq!([ada.status(&revoke), status(&lasting.secret), ada.status(ME)], [204, 401, 200]);
}

#[test]
fn a_token_never_has_more_than_its_user_has_now() {
    let server = Server::start();
    let (admin, ada) = (admin(&server), admin(&server).add_user("ada", "admin"));
    assert_eq!(ada.get("/api/v1/tokens")["items"].as_array().unwrap().len(), 2);
    admin.expect(200, "PATCH /api/v1/users/ada", json!({"role": "editor"}));
    assert_eq!([ada.status("GET /api/v1/users"), ada.status("GET /api/v1/tokens?user=admin")], [403, 403]);
    ada.expect(403, "POST /api/v1/tokens", json!({"name": "x", "user": "admin"}));
    assert_eq!(ada.get("/api/v1/tokens")["items"].as_array().unwrap().len(), 1);
    for (disabled, status) in [(true, 401), (false, 200)] {
        admin.expect(200, "PATCH /api/v1/users/ada", json!({"disabled": disabled}));
        assert_eq!(ada.status(ME), status);
    }
    assert_eq!(admin.status("DELETE /api/v1/users/ada"), 204);
    admin.add_user("ada", "admin");
    assert_eq!(ada.status(ME), 401);
}

#[test]
fn every_member_honours_a_token_or_login_at_once_and_its_end_too() {
    let servers = cluster::start(3, &[]);
    let ada = admin(&servers[0]).add_user("ada", "viewer");
    for turn in 0..6 {
        let (here, issued) = (&servers[turn % 3], ada.at(&servers[turn % 3]).issue(json!({"name": "t"})));
        let callers = [ada.with(Proof::Token(issued.secret)), login(here, "ada", PASSWORD)];
        let everywhere = |status| {
            servers.iter().all(|server| callers.iter().all(|caller| caller.at(server).status(ME) == status))
        };
        assert!(everywhere(200));
        let there = &servers[(turn + 1) % 3];
        assert_eq!(ada.at(there).status(&format!("DELETE /api/v1/tokens/{}", issued.token.id)), 204);
        assert_eq!(callers[1].at(there).status("POST /api/v1/logout"), 204);
        assert!(everywhere(401));
    }
}

#[test]
fn a_member_without_a_quorum_shows_its_status_but_not_the_cluster_key() {
    let mut servers = cluster::start(3, &[]);
    servers[1..].iter_mut().for_each(Server::kill);
    let admin = admin(&servers[0]);
    assert_eq!(
        [admin.status("GET /api/v1/cluster"), admin.status("POST /api/v1/cluster/invitations")],
        [200, 503]
    );
    assert_eq!(admin.with(Proof::Token("wrong".into())).status("GET /api/v1/cluster"), 401);
}

#[test]
fn the_last_way_in_cannot_be_removed() {
    let server = Server::start();
    let admin = admin(&server);
    let first = admin.get("/api/v1/tokens")["items"][0]["id"].as_str().unwrap().to_owned();
    // None of these is a way in that lasts.
    admin.issue(json!({"name": "brief", "expires_in_s": 3600}));
    admin.issue(json!({"name": "narrow", "scope": "edit"}));
    admin.expect(201, "POST /api/v1/users", json!({"name": "ada", "role": "admin"}));
    let revoke = format!("DELETE /api/v1/tokens/{first}");
    for (route, body) in [
        ("DELETE /api/v1/users/admin", Value::Null),
        ("PATCH /api/v1/users/admin", json!({"role": "editor"})),
        ("PATCH /api/v1/users/admin", json!({"disabled": true})),
        (&revoke, Value::Null),
    ] {
        assert!(admin.expect(409, route, body)["detail"].as_str().unwrap().contains("no admin"));
    }
    admin.expect(200, "PATCH /api/v1/users/ada", json!({"password": PASSWORD}));
    assert_eq!([admin.status(&revoke), admin.status(ME)], [204, 401]);
    let ada = login(&server, "ada", PASSWORD);
    assert_eq!(
        [ada.status("DELETE /api/v1/users/admin"), ada.status("DELETE /api/v1/users/ada")],
        [204, 409]
    );
}

#[test]
fn no_secret_reaches_the_log_or_the_catalog() {
    let mut server = Server::unstarted();
    server.env.push(("ROPEWALK_LOG".into(), "trace".into()));
    server.restart();
    let (ada, Proof::Cookie(cookie)) =
        (admin(&server).add_user("ada", "editor"), login(&server, "ada", PASSWORD).proof)
    else {
        unreachable!()
    };
    let (rope, token) = (ada.upload("Film"), ada.issue(json!({"name": "t"})).secret);
    let share = ada.with(Proof::Token(token.clone())).share(&rope, json!({}));
    let answer = nobody(&server).send(&format!("GET {}", share.mp4_url), Value::Null);
    let stream = answer.headers()["location"].to_str().unwrap().to_owned();
    assert_eq!(nobody(&server).status(&format!("GET {stream}")), 200);
    assert_eq!(nobody(&server).status(&format!("GET {stream}/nothing?share={}", share.secret)), 404);
    common::problem(crate::cast::try_login(&server, PASSWORD, "in the wrong field"), 401);
    server.kill();

    let files = fs::read_dir(server.data().join("catalog")).unwrap().map(|entry| entry.unwrap().path());
    let stored: String =
        files.map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()).collect();
    assert!(stored.contains("$argon2id$v=19$m=19456,t=2,p=1$"));
    let ticket = stream.split('/').max_by_key(|segment| segment.len()).unwrap();
    for secret in [PASSWORD, &server.token, &token, &share.secret, cookie.split_once('=').unwrap().1, ticket]
    {
        assert!(!stored.contains(secret) && !server.log().contains(secret), "{secret}");
    }
}

#[test]
fn metrics_are_open_only_to_those_whom_the_setting_names() {
    let server = Server::start_with(&["--trusted-proxy=127.0.0.1"]);
    let node = Server::join_as("node", &server, &["--trusted-proxy=127.0.0.1"]);
    let admin = admin(&server);
    let scraper = admin.with(Proof::Token(admin.issue(json!({"name": "m", "scope": "metrics"})).secret));
    let callers = [nobody(&server), admin.add_user("ada", "editor"), scraper];
    let (open, closed) = ([200, 200, 200], [401, 403, 200]);
    for (audience, near, far) in
        [("private", open, closed), ("nobody", closed, closed), ("anybody", open, open)]
    {
        admin.expect(200, "PATCH /api/v1/cluster/settings", json!({"metrics_open_to": audience}));
        let routes = ["GET /metrics", "GET /metrics/targets"];
        for (member, route) in [&server, &node].into_iter().flat_map(|it| routes.map(|route| (it, route))) {
            // The addresses are only words in a header.
            let from = |address: &str| {
                callers.each_ref().map(|caller| {
                    let request = caller.at(member).request(route).header("x-forwarded-for", address);
                    request.send().unwrap().status().as_u16()
                })
            };
            assert_eq!(
                [from("10.1.2.3"), from("203.0.113.9")],
                [near, far],
                "{audience} {route} {}",
                member.command
            );
        }
    }
}

#[test]
fn a_proxy_that_was_not_named_does_not_make_the_internet_private() {
    let server = Server::start();
    let relayed =
        nobody(&server).request("GET /metrics").header("x-forwarded-for", "10.1.2.3").send().unwrap();
    assert_eq!([relayed.status().as_u16(), nobody(&server).status("GET /metrics")], [401, 200]);
}
