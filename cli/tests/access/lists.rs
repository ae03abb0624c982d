use ropewalk_api::Rope;
use serde_json::{Value, json};

use crate::cast::{NO_ID, admin};
use crate::common::{self, Server, until};

#[test]
fn a_list_and_a_search_show_only_what_the_caller_may_play() {
    let server = Server::start();
    let admin = admin(&server);
    let (ed, vi) = (admin.add_user("ed", "editor"), admin.add_user("vi", "viewer"));
    admin.expect(201, "POST /api/v1/groups", json!({"name": "class"}));
    assert_eq!(admin.status("PUT /api/v1/groups/class/members/vi"), 204);
    let [ten, two, _, open] =
        ["Algèbre 10", "algebre 2", "Algebra exam", "Zoology"].map(|title| ed.upload(title));
    ed.allow(&ten, json!({"groups": {"class": "play"}, "users": {"vi": "play"}}));
    ed.allow(&two, json!({"groups": {"everyone": "play"}}));
    ed.expect(200, &format!("PATCH /api/v1/ropes/{}", open.id), json!({"public": true}));
    admin.upload("Budget");

    assert_eq!(vi.titles(""), ["Zoology", "algebre 2", "Algèbre 10"]);
    assert_eq!(vi.titles("sort=oldest&limit=1"), ["Algèbre 10"]);
    assert_eq!(vi.titles("q=ALGEB&sort=title"), ["algebre 2", "Algèbre 10"]);
    assert!(["q=exam", "q=%3F", "right=edit"].iter().all(|query| vi.titles(query).is_empty()));
    assert_eq!([ed.titles("right=edit").len(), admin.titles("").len()], [4, 5]);

    let cursor = vi.get("/api/v1/ropes?sort=title&limit=1")["next"].as_str().unwrap().to_owned();
    assert_eq!(vi.titles(&format!("sort=title&cursor={cursor}")), ["Algèbre 10", "Zoology"]);
    assert_eq!(vi.status(&format!("GET /api/v1/ropes?sort=duration&cursor={cursor}")), 400);

    ed.allow(&ten, json!({"users": {"vi": "none"}}));
    assert!(vi.sees(&ten));
    assert_eq!(admin.status("DELETE /api/v1/groups/class/members/vi"), 204);
    assert!(!vi.sees(&ten) && vi.titles("q=10").is_empty());
}

#[test]
fn a_namesake_inherits_nothing() {
    let server = Server::start();
    let admin = admin(&server);
    let (own, by_name, by_group) =
        (admin.add_user("ada", "editor").upload("A"), admin.upload("B"), admin.upload("C"));
    let regroup = || {
        admin.expect(201, "POST /api/v1/groups", json!({"name": "staff"}));
        assert_eq!(admin.status("PUT /api/v1/groups/staff/members/bob"), 204);
    };
    let bob = admin.add_user("bob", "editor");
    regroup();
    admin.allow(&by_name, json!({"users": {"ada": "edit"}}));
    admin.allow(&by_group, json!({"groups": {"staff": "edit"}}));
    assert!(bob.sees(&by_group));

    assert_eq!(
        [admin.status("DELETE /api/v1/users/ada"), admin.status("DELETE /api/v1/groups/staff")],
        [204; 2]
    );
    let ada = admin.add_user("ada", "editor");
    regroup();
    assert!(ada.titles("").is_empty() && bob.titles("").is_empty());
    for rope in [&own, &by_name, &by_group] {
        assert!(!ada.sees(rope) && !bob.sees(rope));
        let lists = admin.get(&format!("/api/v1/ropes/{}/access", rope.id));
        assert_eq!(lists["edit"], json!({"users": [], "groups": []}));
        assert_eq!(lists["creator"], if rope == &own { Value::Null } else { "admin".into() });
    }
}

#[test]
fn a_rope_that_one_may_only_play_cannot_be_cut_into_one_s_own() {
    let server = Server::start();
    let (admin, ed) = (admin(&server), admin(&server).add_user("ed", "editor"));
    let (theirs, own) = (admin.upload("Theirs"), ed.upload("Own"));
    let edit = |status, with: &str| {
        let route = format!("POST /api/v1/ropes/{}/edits", own.id);
        ed.expect(status, &route, json!({"op": "concat", "with": {"rope": with}}))
    };
    let id = theirs.id.to_string();
    assert_eq!(edit(404, &id).to_string().replace(&id, NO_ID), edit(404, NO_ID).to_string());
    admin.expect(200, &format!("PATCH /api/v1/ropes/{id}"), json!({"public": true}));
    edit(403, &id);
    admin.allow(&theirs, json!({"users": {"ed": "edit"}}));
    edit(201, &id);
}

#[test]
fn taking_someone_off_the_play_list_ends_their_session_and_no_other() {
    let server = Server::start();
    let admin = admin(&server);
    let (rope, viewers) = (admin.upload("Film"), ["ada", "bob"].map(|name| admin.add_user(name, "viewer")));
    admin.allow(&rope, json!({"users": {"ada": "play", "bob": "play"}}));
    let streams = viewers.each_ref().map(|viewer| {
        let session = viewer.expect(201, "POST /api/v1/sessions", json!({"rope": rope.id}));
        session["mp4_url"].as_str().unwrap().to_owned()
    });
    let statuses = || streams.each_ref().map(|stream| crate::cast::nobody(&server).peek(stream));
    assert_eq!(statuses(), [206, 206]);
    admin.allow(&rope, json!({"users": {"ada": "none"}}));
    until("the session ends", || matches!(statuses(), [403 | 410, _]));
    assert_eq!(statuses()[1], 206);
}

#[test]
fn each_user_has_their_own_idempotency_keys() {
    let server = Server::start();
    let (ada, bob) = (admin(&server).add_user("ada", "editor"), admin(&server).add_user("bob", "editor"));
    let ids = [&ada, &bob, &ada].map(|caller| {
        common::json::<Rope>(caller.uploading("Film").header("idempotency-key", "k").send().unwrap(), 201).id
    });
    assert!(ids[0] != ids[1] && ids[0] == ids[2]);
    let statuses = [&ada, &ada, &bob].map(|caller| {
        let request = caller.request(&format!("DELETE /api/v1/ropes/{}", ids[0]));
        request.header("idempotency-key", "d").send().unwrap().status().as_u16()
    });
    assert_eq!(statuses, [204, 204, 404]);
}

#[test]
fn bad_names_and_values_are_refused_by_name_and_change_nothing() {
    let server = Server::start();
    let admin = admin(&server);
    let lists = format!("PATCH /api/v1/ropes/{}/access", admin.upload("Film").id);
    let before = admin.get("/api/v1/audit");
    for (status, route, body, words) in [
        (400, "POST /api/v1/users", json!({"name": "ada#1"}), "name must"),
        (400, "POST /api/v1/users", json!({"name": "аda"}), "ASCII"),
        (400, "POST /api/v1/users", json!({"name": "a".repeat(65)}), "64"),
        (400, "POST /api/v1/users", json!({"name": "ada", "password": "short"}), "8 to 256"),
        (400, "POST /api/v1/users", json!({"name": "ada", "groups": ["staf"]}), "no group named staf"),
        (400, "POST /api/v1/users", json!(["ada", "admin"]), "an object"),
        (409, "POST /api/v1/users", json!({"name": "Admin"}), "taken"),
        (409, "POST /api/v1/groups", json!({"name": "everyone"}), "taken"),
        (409, "DELETE /api/v1/groups/everyone", Value::Null, "built in"),
        (400, "POST /api/v1/tokens", json!({"name": ""}), "name must"),
        (400, "POST /api/v1/tokens", json!({"name": "t", "expires_in_s": u64::MAX}), "expires_in_s"),
        (400, &lists, json!({"users": {"admin": "play", "adda": "play"}}), "no user named adda"),
        (400, &lists, json!({"users": {"admin": "own"}}), "users.admin"),
        (400, "GET /api/v1/audit?cursor=AA", Value::Null, "cursor"),
    ] {
        let problem = admin.expect(status, route, body);
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
    assert_eq!(admin.get("/api/v1/audit"), before);
}
