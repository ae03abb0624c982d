//! What every release wrote, in `releases/`, opens and plays; what a later one wrote is refused.
//!
//! `ops/record-release.sh` adds a release. None is ever changed or removed.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../recording/studio.rs"]
mod studio;

mod load;
mod mark;
mod mixed;
mod old;
mod rolling;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{BINARY, Server, clean_command, json, media};
use jiff::Timestamp;
use reqwest::Method;
use ropewalk_api::Rope;
use ropewalk_api::versions::ClusterVersion;
use ropewalk_rope::Role;
use serde_json::{Value, json};

/// The output of a client command that must succeed. Its words are split at spaces.
#[track_caller]
fn run(server: &Server, command: &str) -> String {
    media::run(server.client(&[]).args(command.split(' ')))
}

/// The complaint of one that must fail.
#[track_caller]
fn refusal(server: &Server, command: &str) -> String {
    let output = server.client(&[]).args(command.split(' ')).output().unwrap();
    assert!(!output.status.success(), "{command}");
    String::from_utf8(output.stderr).unwrap()
}

fn releases() -> Vec<PathBuf> {
    let all = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/upgrade/releases")).unwrap();
    let all: Vec<_> = all.map(|entry| entry.unwrap().path()).collect();
    assert!(!all.is_empty());
    all
}

/// An unstarted server with a copy of a release's data directory.
fn copy_of(release: &Path) -> Server {
    let server = Server::unstarted();
    media::run(
        Command::new("cp").args(["-r", "--no-preserve=mode"]).args([release.join("data"), server.data()]),
    );
    server
}

fn assert_is_all_there(mut server: Server, release: &Path) {
    let expected: Value = serde_json::from_slice(&fs::read(release.join("expected.json")).unwrap()).unwrap();
    let text = |pointer| expected.pointer(pointer).unwrap().as_str().unwrap();
    server.token = text("/admin_token").into();
    server.restart();
    let id = text("/talk");
    let rope = |id| json::<Rope>(server.get(&format!("/api/v1/ropes/{id}")), 200);
    let plays_as = |id, frames: &str| {
        assert_eq!(json!(studio::pictures(&server.download(&rope(id)))), expected["frames"][frames]);
    };
    plays_as(id, "edited");
    plays_as(text("/recording"), "recording");
    assert!(!studio::sounds(&server.download(&rope(id))).is_empty());

    let talk = rope(id);
    let subtitles = talk.tracks.iter().find(|track| track.role == Role::Subtitles).unwrap();
    assert!(server.get(&format!("/play/{id}/t{}.vtt", subtitles.id)).text().unwrap().contains("Welcome"));
    let poster = format!("/play/{id}/poster.jpg");
    assert_eq!(server.get(&poster).bytes().unwrap(), fs::read(release.join("poster.png")).unwrap());

    let status = |request: reqwest::blocking::RequestBuilder| request.send().unwrap().status().as_u16();
    assert_eq!(status(server.anonymous(Method::GET, &poster)), 404);
    assert_eq!(status(server.anonymous(Method::GET, &poster).bearer_auth(text("/token"))), 200);
    let login = json!({"name": "ada", "password": "upgrade test password"});
    assert_eq!(status(server.anonymous(Method::POST, "/api/v1/login").json(&login)), 200);
    // No link lasts for more than ten years.
    let is_live = text("/share/expires_at").parse::<Timestamp>().unwrap() > Timestamp::now();
    let shared = server.anonymous(Method::GET, &format!("{poster}?share={}", text("/share/secret")));
    assert_eq!(status(shared) == 200, is_live);
    assert!(media::run(&mut server.client(&["audit"])).contains("Talk"));

    let hits = common::eventually("the old titles are indexed", || {
        Some(json::<Value>(server.get("/api/v1/search?q=welcome"), 200)).filter(|it| it["indexing"] == false)
    });
    assert_eq!(hits["items"][0]["rope"], id);
    assert!(run(&server, "search talk").contains(id));

    media::run(&mut server.client(&["edit", "revert", id, "1"]));
    plays_as(id, "original");
    server.upload(&media::base());
}

#[test]
fn the_data_directory_of_every_release_opens_and_plays() {
    releases().iter().for_each(|release| assert_is_all_there(copy_of(release), release));
}

#[test]
fn the_backup_of_every_release_restores_and_plays() {
    for release in releases() {
        let server = copy_of(&release);
        fs::remove_dir_all(server.data().join("catalog")).unwrap();
        let mut restore = clean_command(BINARY);
        media::run(
            restore.arg("restore").arg(release.join("catalog.backup")).arg("--data").arg(server.data()),
        );
        assert_is_all_there(server, &release);
    }
}

#[test]
fn a_file_of_a_later_release_is_refused_and_left_as_it_is() {
    let files = [
        ("member.json", "version"),
        ("node/node.json", "format_version"),
        ("disk/ropewalk-disk.json", "format_version"),
    ];
    for (name, field) in files {
        let server = copy_of(&releases()[0]);
        let (file, newer) = (server.data().join(name), json!({field: 999}).to_string());
        fs::write(&file, &newer).unwrap();
        let mut start = clean_command("timeout");
        start.args(["60", BINARY, "serve", "--listen=127.0.0.1:0", "--data"]).arg(server.data());
        let output = start.output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(said.contains("format version 999") && said.contains("upgrade Ropewalk"), "{name}: {said}");
        assert_eq!((output.status.code(), fs::read_to_string(file).unwrap()), (Some(1), newer));
    }
}

#[test]
fn every_kind_of_member_states_its_versions() {
    let first = Server::start_as("coordinator", &[]);
    let (node, other) = (Server::join_as("node", &first, &[]), Server::join_as("coordinator", &first, &[]));
    common::until("all answer", || first.cluster().versions.len() == 3);
    let version: ClusterVersion = json(node.get("/api/v1/cluster/version"), 200);
    assert_eq!((version.active, version.members.len()), (2, 3), "a new cluster starts at the newest");
    let status = media::run(&mut node.client(&["status"]));
    for member in [&first, &node, &other] {
        let line =
            format!("{} {} 1 catalog 2, disk 1, strand 1 1 to 2", member.url, env!("CARGO_PKG_VERSION"));
        assert!(status.lines().any(|it| it.split_whitespace().eq(line.split(' '))), "{status}");
    }
}

#[test]
fn a_single_server_raises_its_version_and_keeps_its_minimum_until_the_admin_sets_one() {
    let release = &releases()[0];
    let expected: Value = serde_json::from_slice(&fs::read(release.join("expected.json")).unwrap()).unwrap();
    let mut first = copy_of(release);
    first.token = expected["admin_token"].as_str().unwrap().into();
    first.restart();
    let version: ClusterVersion = json(first.get("/api/v1/cluster/version"), 200);
    assert_eq!((version.active, version.newest, version.obstacles.len()), (2, 2, 0));
    assert!(run(&first, "cluster upgrade").starts_with("The cluster is at version 2"));

    let mut node = Server::join_as("node", &first, &[]);
    common::until("both have noted the version, which release 0.1.0 refuses", || {
        let noted = |member: &&Server| {
            let record = fs::read(member.data().join("member.json")).unwrap();
            serde_json::from_slice::<Value>(&record).unwrap()["version"] == 2
        };
        [&first, &node].iter().all(noted) && first.cluster().nodes.iter().all(|node| !node.disks.is_empty())
    });
    node.kill();
    run(&first, "cluster set --replicas=2");
    assert!(run(&first, "status").contains("still acknowledges an upload that has a single copy"));
    assert_eq!(first.upload(&media::base()).replicas, 1);

    run(&first, "cluster set --min-replicas=auto");
    assert!(!run(&first, "status").contains("still acknowledges"));
    common::problem(first.try_upload(fs::read(media::base()).unwrap()), 503);
}
