use ropewalk_api::access::{AuditEntry, AuditPage};
use serde_json::{Value, json};

use crate::cast::{Caller, PASSWORD, admin, login};
use crate::common::{Server, until};

fn entries(admin: &Caller, query: &str) -> Vec<AuditEntry> {
    let (mut all, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = admin.get(&format!("/api/v1/audit?limit=3&{query}{cursor}"));
        let AuditPage { items, next } = serde_json::from_value(page).unwrap();
        all.extend(items);
        match next {
            Some(next) => cursor = format!("&cursor={next}"),
            None => return all.into_iter().rev().collect(),
        }
    }
}

fn lines(entries: &[AuditEntry]) -> Vec<String> {
    let line = |entry: &AuditEntry| {
        format!("{} {}: {}", entry.user, entry.call.as_deref().unwrap_or("job"), entry.changes.join("; "))
    };
    entries.iter().map(line).collect()
}

#[test]
fn every_change_is_on_record_once_and_nothing_else_is() {
    let mut server = Server::start();
    let ed = admin(&server).add_user("ed", "editor");
    let rope = ed.upload("Film");
    let (id, path) = (rope.id, format!("/api/v1/ropes/{}", rope.id));
    for _ in 0..2 {
        let rename = ed.request(&format!("PATCH {path}")).header("idempotency-key", "k");
        assert_eq!(rename.json(&json!({"title": "Cut", "public": true})).send().unwrap().status(), 200);
    }
    ed.allow(&rope, json!({"groups": {"everyone": "edit"}}));
    ed.expect(201, "POST /api/v1/sessions", json!({"rope": id}));
    ed.expect(
        200,
        &format!("POST {path}/edits"),
        json!({"op": "delete", "start_s": 0, "end_s": 2, "dry_run": true}),
    );
    assert!(ed.request("POST /api/v1/ropes").body("no video").send().unwrap().status().is_client_error());
    ed.expect(403, "PATCH /api/v1/cluster/settings", json!({"replicas": 1}));
    login(&server, "ed", PASSWORD).expect(204, &format!("DELETE {path}"), Value::Null);
    admin(&server).expect(200, "PATCH /api/v1/cluster/settings", json!({"replicas": 1}));
    admin(&server).expect(200, "POST /api/v1/cluster/invitations", Value::Null);
    let token = ed.get("/api/v1/tokens")["items"][0]["id"].as_str().unwrap().to_owned();
    server.restart();

    let all = entries(&admin(&server), "");
    assert_eq!(
        lines(&all),
        [
            "admin POST /api/v1/users: Added user ed; Set the role to editor; Set the password".into(),
            format!("admin POST /api/v1/tokens: Made full token {token} (test) for ed"),
            "ed POST /api/v1/ropes: Made the private title “Film”; Version 1: Uploaded".into(),
            format!("ed PATCH {path}: Renamed “Film” to “Cut”; Made it public"),
            format!("ed PATCH {path}/access: Put group everyone on the edit list"),
            "ed POST /api/v1/login: ".into(),
            format!("ed DELETE {path}: Deleted “Cut”"),
            "admin PATCH /api/v1/cluster/settings: Set replicas to 1".into(),
            "admin POST /api/v1/cluster/invitations: ".into(),
        ]
    );
    assert_eq!((&all[2].token, &all[6].token), (&Some(token), &None));
    assert!(all.iter().all(|entry| entry.address == Some([127, 0, 0, 1].into())));
    assert_eq!(entries(&admin(&server), "user=ed"), all[2..7]);
    assert_eq!(entries(&admin(&server), &format!("rope={id}")), [2, 3, 4, 6].map(|place| all[place].clone()));
}

#[test]
fn a_job_s_rope_is_on_record_under_whoever_started_it() {
    let server = Server::start();
    let ed = admin(&server).add_user("ed", "editor");
    assert_eq!(ed.uploading("Film").header("prefer", "respond-async").send().unwrap().status(), 202);
    until("the job ends", || ed.titles("") == ["Film"]);
    assert_eq!(
        lines(&entries(&admin(&server), "user=ed")),
        ["ed POST /api/v1/ropes: ", "ed job: Made the private title “Film”; Version 1: Uploaded"]
    );
}
