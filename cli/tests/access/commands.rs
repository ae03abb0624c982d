use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::cast::{PASSWORD, Proof, admin, login, nobody};
use crate::common::{BINARY, Server, clean_command};

/// Its stdout, or its stderr if it fails.
fn run(command: &mut Command, input: &str) -> Result<String, String> {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn client(server: &Server, line: &str) -> Command {
    server.client(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn the_commands_manage_users_groups_tokens_lists_and_links() {
    let server = Server::start();
    let ropewalk = |line: &str| run(&mut client(&server, line), "").unwrap();
    let (rope, _) = (admin(&server).upload("Algebra \u{1b}[2J"), admin(&server).upload("Budget"));
    ropewalk("group add class");
    run(&mut client(&server, "user add ada --password"), &format!("{PASSWORD}\r\n")).unwrap();
    assert_eq!(ropewalk("group join class ada"), "ada is in class");
    assert!(ropewalk("user ls --group class").ends_with("ada   viewer  active  yes       class"));
    assert!(ropewalk(&format!("access {} --play group:class", rope.id)).contains("Play list  group:class"));

    let token = ropewalk("token create laptop\u{1b}[2J --user ada --expires 2w");
    let as_ada = |line: &str, input: &str| run(client(&server, line).env("ROPEWALK_TOKEN", &token), input);
    assert_eq!(as_ada("ls --sort title", "").unwrap().lines().count(), 2);
    assert_eq!(ropewalk("ls alg").lines().count(), 2);
    assert!(as_ada(&format!("share {}", rope.id), "").unwrap_err().contains("editor role"));
    as_ada("user password", &format!("{PASSWORD}\nanother one\n")).unwrap();
    login(&server, "ada", "another one");

    let links = ropewalk(&format!("share {} --expires 7d --name guest\u{1b}[2J", rope.id));
    let play = format!("GET {}", links.split_whitespace().nth(1).unwrap());
    assert_eq!(nobody(&server).status(&play), 307);
    for listing in [format!("share {} --list", rope.id), "token ls".into(), "audit".into()] {
        let text = ropewalk(&listing);
        assert!(text.contains(r"\u001b[2J") && !text.contains('\u{1b}'), "{text}");
    }
    ropewalk(links.rsplit_once("ropewalk ").unwrap().1);
    assert_eq!(nobody(&server).status(&play), 403);
    ropewalk("user set ada --disable");
    assert!(as_ada("user me", "").unwrap_err().contains("token"));
    for time in ["7", "0d", "1y", "soon"] {
        let refusal =
            run(&mut client(&server, &format!("share {} --expires {time}", rope.id)), "").unwrap_err();
        assert!(refusal.contains("7d"), "{refusal}");
    }
}

#[test]
fn an_admin_who_has_the_machine_gets_back_in() {
    let server = Server::start();
    let node = Server::join_as("node", &server, &[]);
    // The first admin is disabled, and the other one's secrets are lost.
    admin(&server).add_user("other", "admin").expect(
        200,
        "PATCH /api/v1/users/admin",
        json!({"disabled": true}),
    );
    let recover = |member: &Server| {
        let mut command = clean_command(BINARY);
        command.args(["user", "recover", "--url", &member.url, "--data"]).arg(member.data());
        command
    };
    let refusal = run(recover(&server).env("ROPEWALK_CLUSTER_KEY", "a guess"), "").unwrap_err();
    assert!(refusal.contains("key"), "{refusal}");

    for (member, name) in [(&server, "admin"), (&node, "newcomer")] {
        let back = nobody(&server).with(Proof::Token(run(recover(member).arg(name), "").unwrap()));
        let entry = &back.get("/api/v1/audit")["items"][0];
        assert!(
            entry["user"] == name && entry["changes"][0].as_str().unwrap().contains("cluster key"),
            "{entry}"
        );
    }
}
