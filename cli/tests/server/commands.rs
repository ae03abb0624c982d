use std::fs::{self, File};
use std::process::Command;

use ropewalk_api::{Cluster, Rope, RopePage};

use crate::common::{BINARY, Server, clean_command, media};

/// What a command that must fail says on stderr.
pub fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(),
        "{command:?}: {message}"
    );
    message
}

fn text(server: &Server, arguments: &[&str]) -> String {
    media::run(&mut server.client(arguments))
}

fn parsed<T: serde::de::DeserializeOwned>(server: &Server, arguments: &[&str]) -> T {
    serde_json::from_str(&media::run(server.client(arguments).arg("--json"))).unwrap()
}

#[test]
fn the_commands_manage_a_library() {
    let server = Server::start();
    let file = server.path("First lecture.mp4");
    fs::copy(media::base(), &file).unwrap();
    let first: Rope = parsed(&server, &["upload", file.to_str().unwrap()]);
    assert_eq!((first.title.as_str(), first.public), ("First lecture", false));
    let mut from_stdin = server.client(&["upload", "-", "--title", "a&b=c #2", "--public"]);
    let line = media::run(from_stdin.stdin(File::open(&file).unwrap()));
    let (second, title) = line.trim().split_once("  ").unwrap();
    assert_eq!(title, "a&b=c #2");

    assert_eq!(parsed::<RopePage>(&server, &["ls"]), RopePage { items: server.ropes(), next: None });
    assert_eq!(parsed::<RopePage>(&server, &["ls", "--limit", "1"]).items, server.ropes()[..1]);
    let listing = text(&server, &["ls"]);
    let rows: Vec<_> = listing.lines().collect();
    assert!(rows.len() == 3 && rows[1].starts_with(second) && rows[1].contains("0:00:06"), "{listing}");
    assert!(rows[1].contains("public") && rows[2].contains("private"), "{listing}");

    let id = first.id.to_string();
    assert_eq!(parsed::<Rope>(&server, &["show", &id]), first);
    assert!(text(&server, &["show", &id]).contains("160x90"));
    assert_eq!(text(&server, &["rename", &id, "Welcome"]), format!("{id}  Welcome\n"));
    assert_eq!(parsed::<Cluster>(&server, &["status"]).ropes, 2);
    let status = text(&server, &["status"]);
    assert!(status.contains("leader") && status.contains("working"), "{status}");

    assert_eq!(text(&server, &["rm", &id]), format!("Deleted {id}\n"));
    let partly = server.client(&["rm", &id, second]).output().unwrap();
    assert_eq!((partly.status.code(), server.ropes()), (Some(1), vec![]));
    assert!(String::from_utf8(partly.stderr).unwrap().contains("1 of 2 failed"));
}

#[test]
fn a_title_cannot_drive_the_terminal() {
    let server = Server::start();
    let id = server.upload(&media::base()).id.to_string();
    let title = "a\u{1b}[2Jb\nc\u{9b}d\u{202e}é";
    for arguments in [&["rename", &id, title][..], &["ls"], &["show", &id], &["ls", "--json"]] {
        let output = text(&server, arguments).replace(r"\n", r"\u000a");
        assert!(output.contains(r"a\u001b[2Jb\u000ac\u009bd\u202eé"), "{output:?}");
    }
    assert_eq!(parsed::<Rope>(&server, &["show", &id]).title, title);
}

#[test]
fn a_failure_is_a_plain_message_and_a_non_zero_exit() {
    let mut server = Server::start();
    let (notes, token_file) = (server.path("notes.txt"), server.data().join("admin-token"));
    fs::write(&notes, "Dear reader,\n".repeat(2_000_000)).unwrap();
    let empty = server.path("empty");
    fs::create_dir(&empty).unwrap();
    for (arguments, words) in [
        (&["show", "00000000000000000000000000"][..], "ropewalk: there is no title with that id\n"),
        (&["show", "first"], "not a title id"),
        (&["upload", "/no/such.mp4"], "/no/such.mp4: No such file"),
        (&["upload", empty.to_str().unwrap()], "no video or audio"),
        (&["upload", notes.to_str().unwrap()], "MP4"),
        (&["upload", "a", "b", "--title", "t"], "--title"),
        (&["ls", "--url", "localhost"], "not a server's address"),
        (&["ls", "--token-file", "/no/such"], "cannot read the token"),
    ] {
        let message = failure(&mut server.client(arguments));
        assert!(message.contains(words), "{arguments:?}: {message}");
    }
    assert!(failure(server.client(&["ls"]).env_remove("ROPEWALK_TOKEN")).contains("no token"));
    assert!(failure(server.client(&["ls"]).env("ROPEWALK_TOKEN", "wrong")).contains("token is not"));
    media::run(server.client(&["ls", "--token-file"]).arg(token_file).env("ROPEWALK_TOKEN", "wrong"));

    server.kill();
    assert!(failure(&mut server.client(&["status"])).contains("is the server running"));
}

#[test]
fn every_command_has_help_of_its_own_that_shows_no_secret() {
    let help =
        |command| media::run(clean_command(BINARY).args([command, "--help"]).env("ROPEWALK_TOKEN", "s3cret"));
    for (command, words) in [
        ("serve", "Run a server"),
        ("upload", "Store video"),
        ("ls", "List or search"),
        ("show", "Show a title"),
        ("rename", "Give a title"),
        ("rm", "Delete titles"),
        ("status", "Show the cluster"),
    ] {
        let text = help(command);
        assert!(text.starts_with(words) && !text.contains("s3cret"), "{text}");
    }
}

#[test]
fn openapi_prints_what_the_server_serves() {
    let printed = media::run(clean_command(BINARY).arg("openapi"));
    assert_eq!(printed.trim_end(), Server::start().get("/api/v1/openapi.json").text().unwrap());
}
