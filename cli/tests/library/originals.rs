use sha2::{Digest, Sha256};

use crate::cast::admin;
use crate::common::{cluster, problem};
use crate::*;

fn original(caller: &Caller, title: &Value) -> Vec<u8> {
    let answer = caller.request(&format!("GET /api/v1/ropes/{}/original", id(title))).send().unwrap();
    assert_eq!(answer.status(), 200);
    answer.bytes().unwrap().into()
}

fn stored_bytes(server: &Server) -> u64 {
    media_files(&server.disk()).iter().map(|name| fs::metadata(server.disk().join(name)).unwrap().len()).sum()
}

#[test]
fn every_kind_of_file_comes_back_bit_for_bit_with_a_server_or_without() {
    let mut server = Server::start();
    let source = "-f lavfi -i testsrc2=s=160x90:r=10:d=3 -f lavfi -i sine=d=3 -c:v libx264 -preset ultrafast";
    let padded = server.path("padded.mp4");
    fs::write(&padded, [fs::read(clip(0)).unwrap(), b"\0\0\0\x0cfreeTAIL".into()].concat()).unwrap();
    let files = [
        (media::base(), ""),
        (media::faststart(), "&ladder=36"),
        (padded, "&eliminate_silence=true"),
        (media::clip(&format!("{source} -c:a aac -movflags frag_keyframe+empty_moov")), ""),
        (media::clip_as("mov", &format!("{source} -c:a pcm_s16le")), ""),
        (media::clip_as("mkv", &format!("{source} -c:a aac")), ""),
    ];
    for (file, more) in &files {
        let title = upload(&admin(&server), file, &format!("keep_original=true&filename=a.bin{more}"));
        let bytes = fs::read(file).unwrap();
        assert!(original(&admin(&server), &title) == bytes, "{}", file.display());
        assert_eq!(title["original"]["sha256"], data_encoding::HEXLOWER.encode(&Sha256::digest(&bytes)));
    }

    server.kill();
    let rescued = server.path("rescued");
    media::run(server.client(&["disk", "export"]).arg(server.disk()).arg(&rescued));
    let paths = fs::read_dir(rescued).unwrap().map(|entry| entry.unwrap().path());
    let originals: Vec<_> =
        paths.filter(|it| it.extension().unwrap() == "original").map(|it| fs::read(it).unwrap()).collect();
    assert!(files.iter().all(|file| originals.contains(&fs::read(&file.0).unwrap())));
}

#[test]
fn an_mp4_s_original_takes_under_two_percent_more_space() {
    let (server, file) = (Server::start(), media::sized(60, 1_000_000));
    upload(&admin(&server), &file, "images=false");
    let plain_bytes = stored_bytes(&server);
    let title = upload(&admin(&server), &file, "images=false&keep_original=true");
    let added_bytes = stored_bytes(&server) - 2 * plain_bytes;
    assert!(added_bytes * 50 < plain_bytes, "{added_bytes} on {plain_bytes}");
    assert!(original(&admin(&server), &title) == fs::read(file).unwrap());
}

#[test]
fn only_editors_get_it_under_its_name_after_any_edit_until_one_discards_it() {
    let server = Server::start();
    let (admin, student) = (admin(&server), admin(&server).add_user("student", "viewer"));
    let file = server.path("Łódź \"1\".mp4");
    fs::copy(clip(0), &file).unwrap();
    let title: Value = serde_json::from_str(&run(
        &server,
        &["upload", "--json", "--public", "--keep-original", file.to_str().unwrap()],
    ))
    .unwrap();
    assert_eq!(title["path"], file.to_str().unwrap());
    let route = format!("GET /api/v1/ropes/{}/original", id(&title));
    assert_eq!(
        (student.status(&route), &student.get(&format!("/api/v1/ropes/{}", id(&title)))["original"]),
        (403, &Value::Null)
    );
    let disposition = admin.request(&route).send().unwrap().headers()["content-disposition"].clone();
    assert_eq!(
        disposition,
        "attachment; filename=\"__d_ _1_.mp4\"; filename*=UTF-8''%C5%81%C3%B3d%C5%BA%20%221%22.mp4"
    );

    // Only the original needs the first file's picture and sound now.
    let other = upload(&admin, &clip(1), "");
    run(&server, &["edit", "replace", id(&title), "--with", id(&other)]);
    run(&server, &["cluster", "set", "--version-keep-s=0"]);
    until("the first version is gone", || {
        admin.get(&format!("/api/v1/ropes/{}/versions", id(&title)))["items"][1].is_null()
    });
    run(&server, &["original", id(&title), server.path("back").to_str().unwrap()]);
    assert!(
        fs::read(server.path("back").join(file.file_name().unwrap())).unwrap() == fs::read(&file).unwrap()
    );

    let held_bytes = stored_bytes(&server);
    run(&server, &["original", id(&title), "--discard"]);
    assert_eq!(admin.status(&route), 404);
    until("what was cut out is gone", || {
        media_files(&server.disk())
            .iter()
            .filter_map(|name| fs::metadata(server.disk().join(name)).ok())
            .map(|it| it.len())
            .sum::<u64>()
            + fs::metadata(&file).unwrap().len()
            < held_bytes
    });
}

#[test]
fn an_original_is_replicated_and_a_file_that_changed_on_the_way_is_refused() {
    let mut servers = cluster::start(3, &[]);
    let wrong = format!("POST /api/v1/ropes?sha256={}", "0".repeat(64));
    let refused = admin(&servers[0]).request(&wrong).body(fs::read(clip(0)).unwrap()).send().unwrap();
    assert!(problem(refused, 422).detail.contains("SHA-256"));
    let title = upload(&admin(&servers[0]), &clip(0), "keep_original=true");
    for server in &servers {
        assert!(original(&admin(server), &title) == fs::read(clip(0)).unwrap());
    }
    until("the refused file is gone", || {
        servers.iter().filter(|it| !media_files(&it.disk()).is_empty()).count() == 2
    });
    let holder = servers.iter().position(|it| !media_files(&it.disk()).is_empty()).unwrap();
    servers[holder].kill();
    let other = admin(&servers[(holder + 1) % 3]);
    until("there is a leader", || other.status("GET /api/v1/ropes") == 200);
    assert!(original(&other, &title) == fs::read(clip(0)).unwrap());
}

#[test]
fn a_new_file_keeps_the_id_links_lists_subtitles_and_ladder() {
    let server = Server::start();
    let (admin, student) = (admin(&server), admin(&server).add_user("student", "viewer"));
    let title = upload(&admin, &clip(0), "title=Talk&ladder=54,36&keep_original=true&filename=talk.mp4");
    let path = format!("/api/v1/ropes/{}", id(&title));
    run(&server, &["access", id(&title), "--play=student"]);
    let link: Value = admin.expect(201, &format!("POST {path}/shares"), json!({}));
    admin.request(&format!("POST {path}/subtitles?language=en")).body(srt(&[(1, "Hello")])).send().unwrap();

    let put = |file: Vec<u8>| admin.request(&format!("PUT {path}/file")).body(file).send().unwrap();
    assert_eq!(put(b"not a video".into()).status(), 415);
    let new: Value = common::json(put(fs::read(clip(1)).unwrap()), 200);
    assert_eq!(
        json!([new["id"], new["title"], new["version"], new["original"]["name"]]),
        json!([title["id"], "Talk", 3, "talk.mp4"])
    );
    let tracks = new["tracks"].as_array().unwrap();
    let steps =
        tracks.iter().filter(|it| !it["rendition_of"].is_null()).map(|it| it["height"].as_u64().unwrap());
    assert_eq!(Vec::from_iter(steps), [54, 36]);
    let subtitles = tracks.iter().find(|it| it["role"] == "subtitles").unwrap();
    let text = student.request(&format!("GET /play/{}/t{}.vtt", id(&title), subtitles["id"])).send().unwrap();
    assert!(text.text().unwrap().contains("Hello") && original(&admin, &new) == fs::read(clip(1)).unwrap());
    assert_eq!(server.http.get(link["mp4_url"].as_str().unwrap()).send().unwrap().status(), 307);

    run(&server, &["replace", id(&title), media::base().to_str().unwrap()]);
    assert_eq!(media::frames(&server.download(&server.ropes()[0])), media::frames(&media::base()));
    run(&server, &["rm", id(&title)]);
    await_no_media(&server);
}
