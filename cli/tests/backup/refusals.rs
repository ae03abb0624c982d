use std::fs;

use reqwest::Method;
use serde_json::json;

use crate::common::{Server, media};
use crate::{back_up, failure, restore, text};

#[test]
fn a_bad_backup_or_an_occupied_target_is_refused_and_nothing_is_lost() {
    let mut server = Server::start();
    let rope = server.upload(&media::base());
    back_up(&server);
    // The audit log makes the next backup one of several parts.
    for number in 0..200 {
        let patch = json!({"title": format!("{number}{}", "\u{1}".repeat(490))});
        let request = server.request(Method::PATCH, &format!("/api/v1/ropes/{}", rope.id));
        assert_eq!(request.json(&patch).send().unwrap().status(), 200);
    }
    let (backup, bad, target) = (back_up(&server), server.path("bad"), server.path("target"));
    let whole = fs::read(&backup).unwrap();
    assert!(whole.len() > 1 << 20);
    let catalog_format = whole.windows(16).position(|it| it == b"catalog_format\":").unwrap() + 16;
    let with = |at: usize, byte| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    let end = whole.len() - 1;
    let cases = [
        (Vec::new(), "not a Ropewalk backup"),
        (fs::read(media::base()).unwrap(), "not a Ropewalk backup"),
        (whole[..10].to_vec(), "cut short"),
        (whole[..end / 2].to_vec(), "cut short"),
        (whole[..end].to_vec(), "cut short"),
        (with(end / 2, !whole[end / 2]), "damaged"),
        (with(end, !whole[end]), "damaged"),
        (with(12, 255), "damaged"),
        ([&whole[..], b"\n"].concat(), "damaged"),
        (with(11, 9), "the backup has format version 9"),
        (with(catalog_format, b'9'), "the catalog in the backup has format version 9"),
    ];
    for (bytes, expected) in cases {
        fs::write(&bad, bytes).unwrap();
        let said = failure(&mut restore(text(&bad), &target));
        assert!(said.contains(expected) && !target.exists(), "{expected}: {said}");
    }
    assert!(failure(&mut restore(text(&backup), &server.data())).contains("in use"));
    assert!(failure(&mut restore("--from-catalog", &server.data())).contains("in use"));
    assert!(failure(&mut restore(text(&backup), &server.path(""))).contains("neither empty"));
    assert!(failure(&mut restore("--from-catalog", &target)).contains("not a Ropewalk data directory"));

    fs::write(&bad, "A thesis").unwrap();
    assert!(failure(&mut server.client(&["backup", text(&bad)])).contains("not a Ropewalk backup"));
    assert_eq!(fs::read(&bad).unwrap(), b"A thesis");
    server.kill();
    assert!(failure(&mut server.client(&["backup", text(&backup)])).contains("cannot reach"));
    let mut names = fs::read_dir(server.path("")).unwrap().map(|entry| entry.unwrap().path());
    assert!(fs::read(&backup).unwrap() == whole && names.all(|name| !text(&name).ends_with(".part")));

    assert!(failure(&mut restore(text(&backup), &server.data())).contains("already has a catalog"));
    server.restart();
    assert_eq!(server.ropes()[0].id, rope.id);

    // With the catalog alone lost, the rest of the data directory stays in use.
    server.kill();
    fs::remove_dir_all(server.data().join("catalog")).unwrap();
    media::run(&mut restore(text(&backup), &server.data()));
    server.restart();
    assert_eq!(media::frames(&server.download(&rope)), media::frames(&media::base()));
    assert!(server.cluster().nodes.len() == 1 && server.ropes()[0].title.starts_with("199"));
}
