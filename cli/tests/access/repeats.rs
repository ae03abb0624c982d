//! Calls about users, tokens and links that are sent again with the same `Idempotency-Key`.

use serde_json::{Value, json};

use crate::cast::{Proof, admin};
use crate::common::{self, Server, cluster};

#[test]
fn a_repeat_at_another_member_gets_the_same_secret_and_never_brings_back_a_revoked_one() {
    let servers = cluster::start(3, &[]);
    let shares = format!("ropes/{}/shares", admin(&servers[0]).upload("Talk").id);
    for path in ["tokens", &shares] {
        let call = |member: usize, method: &str, rest: &str| {
            let request = admin(&servers[member]).request(&format!("{method} /api/v1/{path}{rest}"));
            request
                .header("idempotency-key", format!("{method} {path}"))
                .json(&json!({"name": "t"}))
                .send()
                .unwrap()
        };
        let [first, again] = [0, 1].map(|member| common::json::<Value>(call(member, "POST", ""), 201));
        assert_eq!((&first["id"], &first["secret"]), (&again["id"], &again["secret"]));

        let id = format!("/{}", first["id"].as_str().unwrap());
        assert_eq!([1, 2].map(|member| call(member, "DELETE", &id).status()), [204; 2]);
        assert_eq!(call(2, "POST", "").status(), 404);
        let holder = admin(&servers[0]).with(Proof::Token(first["secret"].as_str().unwrap().into()));
        assert_eq!(holder.status("GET /api/v1/me"), 401);
    }
}

#[test]
fn a_user_or_a_group_is_added_and_removed_once() {
    let server = Server::start();
    for kind in ["users", "groups"] {
        for (route, status) in
            [(format!("POST /api/v1/{kind}"), 201), (format!("DELETE /api/v1/{kind}/ada"), 204)]
        {
            let request = || {
                admin(&server).request(&route).header("idempotency-key", &route).json(&json!({"name": "ada"}))
            };
            assert_eq!([(); 2].map(|()| request().send().unwrap().status()), [status; 2], "{route}");
        }
    }
}
