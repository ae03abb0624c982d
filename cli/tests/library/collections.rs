use crate::cast::{Proof, admin, nobody};
use crate::common::problem;
use crate::*;

#[test]
fn one_grant_covers_a_course_and_what_is_added_later_and_moving_out_ends_a_session() {
    let server = Server::start();
    let (admin, student) = (admin(&server), admin(&server).add_user("student", "viewer"));
    let faculty = add_collection(&admin, json!({"name": "Faculty"}));
    let course = add_collection(&admin, json!({"name": "Physics", "parent": id(&faculty)}));
    assert_eq!((&course["path"], &course["parent"]), (&json!("Faculty/Physics"), &faculty["id"]));
    run(&server, &["collection", "access", "faculty/physics", "--play=student"]);
    let week = add_collection(&admin, json!({"name": "Week 1", "parent": id(&course)}));
    let title = upload(&admin, &clip(0), &format!("title=Waves&collection={}", id(&week)));
    upload(&admin, &clip(0), &format!("title=Minutes&collection={}", id(&faculty)));

    assert_eq!(listed(&student, "ropes", "title"), ["Waves"]);
    assert_eq!(listed(&student, "collections", "path"), ["Physics"], "the faculty is not theirs to see");
    assert_eq!(listed(&student, &format!("collections?parent={}", id(&course)), "path"), ["Physics/Week 1"]);
    assert_eq!(student.status(&format!("GET /api/v1/collections/{}", id(&faculty))), 404);
    let session: Value = student.expect(201, "POST /api/v1/sessions", json!({"rope": id(&title)}));
    // A request that is under way when access ends is cut off, and has no status.
    let status =
        || server.http.get(session["mp4_url"].as_str().unwrap()).send().ok().map(|it| it.status().as_u16());
    assert_eq!(status(), Some(200));

    run(&server, &["collection", "set", id(&week), "--into=Faculty"]);
    until("the session ends", || status() == Some(403));
    assert_eq!(listed(&student, "ropes", "title"), [""; 0]);
}

#[test]
fn a_collection_is_in_order_by_name_or_by_hand_and_a_title_knows_its_neighbours() {
    let server = Server::start();
    let (admin, course) = (admin(&server), add_collection(&admin(&server), json!({"name": "Course"})));
    let add = |name: &str| {
        upload(&admin, &clip(0), &format!("title={name}&collection={}&images=false", id(&course)))
    };
    let [ten, two, one] = ["Week 10", "Week 2", "week 1"].map(add);
    let paged = || {
        let (mut all, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = admin.get(&format!("/api/v1/ropes?collection={}&limit=1{cursor}", id(&course)));
            all.push(page["items"][0]["title"].as_str().unwrap().to_owned());
            let Some(next) = page["next"].as_str() else { return all };
            cursor = format!("&cursor={next}");
        }
    };
    assert_eq!(paged(), ["week 1", "Week 2", "Week 10"]);
    run(&server, &["collection", "order", "Course", id(&ten)]);
    assert_eq!(paged(), ["Week 10", "week 1", "Week 2"]);
    let around = admin.get(&format!("/api/v1/ropes/{}/neighbours", id(&one)));
    assert_eq!((&around["previous"]["id"], &around["next"]["id"]), (&ten["id"], &two["id"]));
    assert_eq!(admin.get(&format!("/api/v1/collections/{}", id(&course)))["cover"], ten["id"]);

    let stale = json!({"ropes": [], "revision": 0});
    admin.expect(412, &format!("PUT /api/v1/collections/{}/order", id(&course)), stale);
    run(&server, &["collection", "order", "Course"]);
    assert!(run(&server, &["ls", "--collection=Course", "--limit=1"]).contains("week 1"));
}

#[test]
fn a_link_covers_a_folder_and_only_what_its_maker_may_edit_of_a_playlist() {
    let server = Server::start();
    let (admin, editor) = (admin(&server), admin(&server).add_user("editor", "editor"));
    let [folder, list] =
        ["folder", "playlist"].map(|kind| add_collection(&editor, json!({"name": kind, "kind": kind})));
    let own = upload(&editor, &clip(0), &format!("title=Own&collection={}", id(&folder)));
    let (lent, outside) =
        (upload(&admin, &clip(0), "title=Lent"), upload(&editor, &clip(0), "title=Outside"));
    let put =
        |title: &Value| editor.status(&format!("PUT /api/v1/collections/{}/ropes/{}", id(&list), id(title)));
    assert_eq!(put(&lent), 404);
    run(&server, &["access", id(&lent), "--play=editor"]);
    assert_eq!([&lent, &own, &lent].map(put), [204; 3]);
    assert_eq!(listed(&editor, &format!("ropes?collection={}", id(&list)), "title"), ["Lent", "Own"]);

    for collection in [&folder, &list] {
        let shares = format!("/api/v1/collections/{}/shares", id(collection));
        let link: Value = editor.expect(201, &format!("POST {shares}"), json!({}));
        let guest = nobody(&server).with(Proof::Link(link["secret"].as_str().unwrap().into()));
        assert_eq!(listed(&guest, &format!("ropes?collection={}", id(collection)), "title"), ["Own"]);
        assert_eq!(
            [&lent, &outside].map(|it| guest.status(&format!("GET /api/v1/ropes/{}", id(it)))),
            [404; 2]
        );
        let session: Value = guest.expect(201, "POST /api/v1/sessions", json!({"rope": id(&own)}));
        assert_eq!(guest.status(&format!("GET /api/v1/sessions/{}", id(&session))), 200);

        assert_eq!(editor.status(&format!("DELETE {shares}/{}", id(&link))), 204);
        // An answer that has begun when the session ends is broken off.
        until("the session ends", || {
            server.http.get(session["mp4_url"].as_str().unwrap()).send().is_ok_and(|it| it.status() == 403)
        });
    }
}

#[test]
fn what_is_in_a_public_collection_is_public_and_a_clip_of_it_is_not() {
    let server = Server::start();
    let (admin, open) =
        (admin(&server), add_collection(&admin(&server), json!({"name": "Open", "public": true})));
    let title = upload(&admin, &clip(0), &format!("collection={}", id(&open)));
    assert_eq!(listed(&nobody(&server), &format!("ropes?collection={}", id(&open)), "id"), [id(&title)]);
    assert_eq!(title["public"], true);
    assert!(
        refusal(&server, &["access", id(&title), "--private"]).contains("because the collection “Open” is")
    );
    let cut: Value = admin.expect(
        201,
        &format!("POST /api/v1/ropes/{}/edits", id(&title)),
        json!({"op": "substring", "end_s": 1}),
    );
    assert_eq!(cut["public"], false);

    run(&server, &["collection", "access", "Open", "--private"]);
    assert_eq!(nobody(&server).status(&format!("GET /play/{}.mp4", id(&title))), 404);
}

#[test]
fn bad_names_places_and_details_are_refused_with_their_cause() {
    let server = Server::start();
    let admin = admin(&server);
    run(&server, &["collection", "add", "A/B"]);
    let (a, title) = (admin.get("/api/v1/collections")["items"][0].clone(), upload(&admin, &clip(0), ""));
    let list = add_collection(&admin, json!({"name": "List", "kind": "playlist"}));
    let b = listed(&admin, "collections?path=a/b", "id").remove(0);
    let (on_a, on_title) =
        (format!("PATCH /api/v1/collections/{}", id(&a)), format!("PATCH /api/v1/ropes/{}", id(&title)));
    let many: serde_json::Map<_, _> = (0..51).map(|number| (format!("f{number}"), json!("x"))).collect();
    for (route, body, status, words) in [
        ("POST /api/v1/collections", json!({"name": ".."}), 400, "name must not be . or .."),
        ("POST /api/v1/collections", json!({"name": "x/y"}), 400, "must not contain /"),
        ("POST /api/v1/collections", json!({"name": "x".repeat(256)}), 400, "at most 255"),
        ("POST /api/v1/collections", json!({"name": "a"}), 409, "has that name already"),
        ("POST /api/v1/collections", json!({"name": "x", "parent": id(&list)}), 409, "playlist"),
        (&on_a, json!({"parent": b}), 409, "into itself"),
        (&on_a, json!({"parent": id(&a)}), 409, "into itself"),
        (&on_title, json!({"collection": id(&list)}), 409, "playlist"),
        (&on_title, json!({"description": "x".repeat(5001)}), 400, "at most 5000"),
        (&on_title, json!({"tags": [" "]}), 400, "tags are"),
        (&on_title, json!({"recorded_on": "2024-02-30"}), 400, "recorded_on"),
        (&on_title, json!({"fields": many}), 409, "at most 50 fields"),
    ] {
        let detail = problem(admin.request(route).json(&body).send().unwrap(), status).detail;
        assert!(detail.contains(words), "{body}: {detail}");
    }
    assert!(refusal(&server, &["collection", "rm", "A"]).contains("not empty"));

    let keyed = || {
        admin
            .request("POST /api/v1/collections")
            .header("idempotency-key", "k")
            .json(&json!({"name": "Once"}))
    };
    let [first, second] = [(); 2].map(|()| common::json::<Value>(keyed().send().unwrap(), 201));
    assert_eq!(first, second);
}
