use crate::cast::{Proof, admin, nobody};
use crate::*;

#[test]
fn a_title_answers_as_deleted_and_comes_back_whole() {
    let server = Server::start();
    let (admin, student) = (admin(&server), admin(&server).add_user("student", "viewer"));
    let title = upload(&admin, &clip(0), "title=Talk&keep_original=true");
    let path = format!("/api/v1/ropes/{}", id(&title));
    run(&server, &["access", id(&title), "--play=student"]);
    run(&server, &["edit", "delete", id(&title), "--end=1"]);
    let link: Value = admin.expect(201, &format!("POST {path}/shares"), json!({}));
    let guest = nobody(&server).with(Proof::Link(link["secret"].as_str().unwrap().into()));
    let before =
        [admin.get(&path), admin.get(&format!("{path}/versions")), student.get(&path), guest.get(&path)];

    let [first, again] = [(); 2].map(|()| admin.expect(200, &format!("POST {path}/trash"), json!({})));
    assert_eq!((&first, &first["trashed_by"]), (&again, &json!("admin")));
    for caller in [&admin, &student, &guest] {
        assert_eq!(
            [path.clone(), format!("/play/{}.mp4", id(&title))].map(|it| caller.status(&format!("GET {it}"))),
            [404; 2]
        );
    }
    let status = admin.get("/api/v1/cluster");
    assert_eq!(
        (&status["ropes"], &status["trash"]["size_bytes"], server.ropes()),
        (&json!(0), &first["size_bytes"], vec![])
    );
    assert!(
        first["size_bytes"].as_u64() > title["size_bytes"].as_u64()
            && run(&server, &["status"]).contains("Trash")
    );

    assert_eq!([(); 2].map(|()| admin.status(&format!("POST {path}/restore"))), [200; 2]);
    assert_eq!(
        [admin.get(&path), admin.get(&format!("{path}/versions")), student.get(&path), guest.get(&path)],
        before
    );
    assert_eq!(listed(&admin, "trash", "id"), [""; 0]);
}

#[test]
fn a_collection_comes_back_with_all_that_it_held_or_expires_with_it() {
    let server = Server::start();
    let admin = admin(&server);
    run(&server, &["collection", "add", "Course/Week"]);
    let week = listed(&admin, "collections?path=Course/Week", "id").remove(0);
    let [kept, early] =
        [0, 1].map(|it| upload(&admin, &clip(it), &format!("collection={week}&keep_original=true")));
    run(&server, &["trash", "put", id(&early), "Course"]);
    let course = listed(&admin, "trash", "id").remove(0);
    assert_eq!((server.ropes(), listed(&admin, "collections", "id")), (vec![], vec![]));
    assert!(refusal(&server, &["trash", "restore", id(&early)]).contains("restore that first"));

    run(&server, &["collection", "add", "course"]);
    assert!(refusal(&server, &["trash", "restore", &course]).contains("has that name already"));
    run(&server, &["collection", "rm", "course"]);
    run(&server, &["trash", "restore", &course]);
    assert_eq!(listed(&admin, &format!("ropes?collection={week}"), "id"), [id(&kept)]);

    run(&server, &["trash", "put", "Course"]);
    run(&server, &["cluster", "set", "--trash-keep-s=0"]);
    await_no_media(&server);
    until("the trash is empty", || {
        admin.get("/api/v1/cluster")["trash"] == json!({"ropes": 0, "size_bytes": 0})
    });
    assert_eq!(admin.status(&format!("POST /api/v1/collections/{course}/restore")), 404);
}

#[test]
fn deleting_is_final_unless_the_admin_sends_it_to_the_trash() {
    let server = Server::start();
    let admin = admin(&server);
    let [first, second] = [0, 1].map(|it| upload(&admin, &clip(it), ""));
    assert!(run(&server, &["rm", id(&first)]).starts_with("Deleted"));
    run(&server, &["cluster", "set", "--delete-to-trash=on"]);
    assert!(run(&server, &["rm", id(&second)]).contains("to the trash"));
    assert_eq!(listed(&admin, "trash", "id"), [id(&second)]);

    run(&server, &["trash", "rm", id(&second)]);
    await_no_media(&server);
}
