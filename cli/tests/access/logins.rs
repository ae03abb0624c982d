use serde_json::{Value, json};

use crate::cast::{Caller, PASSWORD, Proof, admin, login, nobody, try_login};
use crate::common::{Server, problem, until};

const ME: &str = "GET /api/v1/me";

#[test]
fn a_login_is_a_cookie_that_scripts_and_other_sites_cannot_use() {
    let server = Server::start_with(&["--trusted-proxy=127.0.0.1"]);
    admin(&server).add_user("ada", "editor");
    let cookie = |scheme| {
        let request = nobody(&server).request("POST /api/v1/login").header("x-forwarded-proto", scheme);
        let request = request.header("x-forwarded-for", "10.0.0.1");
        let response = request.json(&json!({"name": "Ada", "password": PASSWORD})).send().unwrap();
        response.headers()["set-cookie"].to_str().unwrap().to_owned()
    };
    let (plain, secure) = (cookie("http"), cookie("https"));
    assert!(
        plain.starts_with("ropewalk_login=") && plain.ends_with("; HttpOnly; SameSite=Strict"),
        "{plain}"
    );
    assert!(
        secure.starts_with("__Host-") && secure.ends_with("; HttpOnly; SameSite=Strict; Secure"),
        "{secure}"
    );

    let ada = login(&server, "ada", PASSWORD);
    let send = |caller: &Caller, route, (name, value): (&str, &str), body: Value| {
        let response = caller.request(route).header(name, value).body(body.to_string()).send().unwrap();
        assert!(!response.headers().contains_key("access-control-allow-credentials"));
        response.status().as_u16()
    };
    let statuses = |header| {
        let credentials = json!({"name": "ada", "password": PASSWORD});
        [
            send(&ada, ME, header, Value::Null),
            send(&ada, "POST /api/v1/tokens", header, json!({"name": "t"})),
            send(&nobody(&server), "POST /api/v1/login", header, credentials),
            send(&admin(&server), "POST /api/v1/tokens", header, json!({"name": "t"})),
        ]
    };
    for own in [("sec-fetch-site", "same-origin"), ("origin", &server.url)] {
        assert_eq!(statuses(own), [200, 201, 200, 201], "{own:?}");
    }
    for foreign in [
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
    ] {
        assert_eq!(statuses(foreign), [401, 403, 403, 201], "{foreign:?}");
    }
}

#[test]
fn a_login_expires_and_then_counts_as_nobody() {
    let server = Server::start();
    admin(&server).add_user("ada", "viewer");
    admin(&server).expect(200, "PATCH /api/v1/cluster/settings", json!({"login_lifetime_s": 1}));
    let (rope, ada) = (server.upload(&crate::common::media::faststart()), login(&server, "ada", PASSWORD));
    until("the login expires", || ada.status(ME) == 401);
    assert!(ada.sees(&rope));
    admin(&server).expect(400, "PATCH /api/v1/cluster/settings", json!({"login_lifetime_s": 0}));
}

#[test]
fn an_unknown_user_looks_like_a_wrong_password_and_guessing_is_limited() {
    let server = Server::start();
    let admin = admin(&server);
    admin.expect(200, "PATCH /api/v1/cluster/settings", json!({"login_attempts": 3}));
    ["ada", "bob", "gone"].into_iter().for_each(|name| drop(admin.add_user(name, "viewer")));
    admin.expect(200, "PATCH /api/v1/users/gone", json!({"disabled": true}));
    let wrong = problem(try_login(&server, "bob", "not the one"), 401);
    // "admin" has no password.
    for (name, password) in [("ada", "not the one"), ("nobody", PASSWORD), ("gone", PASSWORD), ("admin", "")]
    {
        let guesses: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..6).map(|_| scope.spawn(|| try_login(&server, name, password))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        let (limited, checked): (Vec<_>, Vec<_>) = guesses.into_iter().partition(|it| it.status() == 429);
        assert!(limited.len() == 3 && limited[0].headers().contains_key("retry-after"), "{name}");
        checked.into_iter().for_each(|response| assert_eq!(problem(response, 401), wrong));
    }
    problem(try_login(&server, "ada", PASSWORD), 429);
    assert_eq!(login(&server, "bob", PASSWORD).get("/api/v1/me")["name"], "bob");
}

#[test]
fn a_new_password_ends_the_other_logins_but_no_token() {
    let server = Server::start();
    let token = admin(&server).add_user("ada", "viewer");
    let (here, elsewhere) = (login(&server, "ada", PASSWORD), login(&server, "ada", PASSWORD));
    for (status, current, new) in
        [(403, "wrong", "a new one"), (400, PASSWORD, "short"), (204, PASSWORD, "a new one")]
    {
        here.expect(
            status,
            "POST /api/v1/me/password",
            json!({"current_password": current, "new_password": new}),
        );
    }
    assert_eq!([&here, &elsewhere, &token].map(|caller| caller.status(ME)), [200, 401, 200]);
    problem(try_login(&server, "ada", PASSWORD), 401);

    let Proof::Cookie(cookie) = login(&server, "ada", "a new one").proof else { unreachable!() };
    assert_eq!(here.with(Proof::Token(cookie.split_once('=').unwrap().1.into())).status(ME), 401);
    admin(&server).expect(200, "PATCH /api/v1/users/ada", json!({"password": PASSWORD}));
    assert_eq!(here.status(ME), 401);
}
