use crate::cast::admin;
use crate::*;

/// Each hit's title, and its time if it is in subtitles.
fn hits(caller: &Caller, words: &str) -> Vec<(String, Option<f64>)> {
    let page = common::eventually("all is indexed", || {
        Some(caller.get(&format!("/api/v1/search?q={words}"))).filter(|page| page["indexing"] == false)
    });
    page["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["title"].as_str().unwrap().into(), it["at_s"].as_f64()))
        .collect()
}

#[test]
fn a_hit_in_subtitles_has_its_moment_follows_edits_and_obeys_access() {
    let server = Server::start();
    let (admin, student) = (admin(&server), admin(&server).add_user("student", "viewer"));
    let title = upload(&admin, &clip(0), "title=Talk");
    let cues = srt(&[(0, "A <i>secret</i> remark"), (1, "Enzymes in the city"), (2, "of Łódź &amp; beyond")]);
    let added =
        admin.request(&format!("POST /api/v1/ropes/{}/subtitles", id(&title))).body(cues).send().unwrap();
    assert_eq!(added.status(), 200);
    let at = |at_s| [("Talk".to_owned(), Some(at_s))];
    assert_eq!(hits(&admin, "lodz"), at(2.0));
    assert_eq!(hits(&admin, "enzyme lodz"), at(1.0), "a sentence may be split over two cues");
    assert_eq!((hits(&admin, "secret lodz"), hits(&student, "lodz")), (vec![], vec![]));
    assert!(run(&server, &["search", "remark"]).contains("0:00:00  A secret remark"));

    run(&server, &["access", id(&title), "--play=student"]);
    run(&server, &["edit", "delete", id(&title), "--end=1"]);
    assert_eq!(listed(&student, "search?q=secret", "title"), [""; 0], "what was cut out is gone at once");
    assert_eq!(hits(&student, "lodz"), at(1.0));
    run(&server, &["trash", "put", id(&title)]);
    assert_eq!(hits(&student, "lodz"), []);
    run(&server, &["trash", "restore", id(&title)]);
    assert_eq!(hits(&student, "lodz"), at(1.0));
}

#[test]
fn details_come_from_the_file_s_tags_but_never_its_location_and_are_searched() {
    let server = Server::start();
    let admin = admin(&server);
    let tags = "-f lavfi -i testsrc2=s=160x90:r=10:d=1 -c:v libx264 -preset ultrafast -metadata comment=Tides \
                -metadata artist=O'Brien -metadata genre=Physics,Sea -metadata creation_time=2024-10-07T09:00:00Z \
                -metadata location=+48.8577+002.2950/";
    for (extension, more) in [
        ("mp4", ""),
        ("mp4", "-movflags +faststart"),
        ("mp4", "-movflags use_metadata_tags"),
        ("mov", ""),
        ("mkv", ""),
    ] {
        let title = upload(&admin, &media::clip_as(extension, &format!("{tags} {more}")), "title=Film");
        let details = json!([title["description"], title["tags"], title["recorded_on"], title["fields"]]);
        assert_eq!(
            details,
            json!(["Tides", ["Physics", "Sea"], "2024-10-07", {"artist": "O'Brien"}]),
            "{extension} {more}"
        );
    }
    assert_eq!(hits(&admin, "brien tides sea 2024").len(), 5);

    let title = upload(&admin, &clip(0), "title=Lecture10");
    run(&server, &["collection", "add", "Science/Optics"]);
    run(&server, &["mv", id(&title), "--into=Science/Optics"]);
    run(&server, &["describe", id(&title), "--tags=lens,exam", "--field=room=Aula", "--field=term=Spring"]);
    let shown = run(&server, &["describe", id(&title), "--field=term="]);
    assert!(
        shown.contains("room: Aula") && shown.contains("lens, exam") && !shown.contains("Spring"),
        "{shown}"
    );
    assert_eq!(listed(&admin, "search?q=science lecture 10 aula", "path"), ["Science/Optics"]);
    assert_eq!(
        (hits(&admin, "spring"), &admin.get("/api/v1/search?q=opt")["collections"][0]["name"]),
        (vec![], &json!("Optics"))
    );
}
