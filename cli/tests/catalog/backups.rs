//! Scheduled backups, and a restore that finds them and the uploads that are newer.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::Value;

use crate::common::cluster::metric;
use crate::common::{Server, media, media_files, skip, until};
use crate::*;

const OFTEN: &str = "--backup-interval=1s";

fn backups(disk: &Path) -> Vec<PathBuf> {
    files(&disk.join("backups"), "backup")
}

/// Waits for a backup that has every write so far.
fn await_backup(disk: &Path) {
    // The next one may have been begun already.
    for _ in 0..2 {
        let last = backups(disk).pop();
        until("there is another backup", || backups(disk).pop() > last);
    }
}

/// A damaged server whose backups have the first of the titles, and not the two others.
fn with_newer_uploads() -> (Server, Titles, Titles) {
    let mut server = Server::start_with(&[UNMEASURED, OFTEN]);
    let id = upload(&server).id;
    assert_eq!(rename(&server, id, "In the backup").status(), 200);
    await_backup(&server.disk());
    await_backup(&server.disk());
    server.flags[1] = "--backup-interval=off".into();
    server.restart();
    let newer = upload_many(&server, 2);
    server.kill();
    flip_at_percent(&newest(&server, "log"), 40);
    assert!(try_start(&mut server).unwrap_err().contains("ropewalk restore"));
    (server, [(id, "In the backup".into())].into(), newer)
}

fn report(server: &Server, flags: &[&str]) -> Value {
    serde_json::from_str(&media::run(restore(server, flags).arg("--json"))).unwrap()
}

#[test]
fn backups_are_taken_unasked_kept_private_and_thinned_out() {
    let mut server = Server::start_with(&[UNMEASURED]);
    until("the first is taken", || metric(&server, "ropewalk_catalog_backup_timestamp_seconds") > 0.0);
    let first = backups(&server.disk()).pop().unwrap();
    assert_eq!(first.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    server.flags.extend([OFTEN, "--backups-kept=2"].map(String::from));
    server.restart();
    until("it has made way", || !first.exists() && backups(&server.disk()).len() == 2);
}

#[test]
fn status_says_when_backups_fail_and_when_they_work_again() {
    let mut server = Server::unstarted();
    server.flags = [UNMEASURED, OFTEN].map(String::from).into();
    fs::create_dir_all(server.disk()).unwrap();
    fs::write(server.disk().join("backups"), "in the way").unwrap();
    server.restart();
    until("it says so", || status(&server).contains("not being backed up"));
    assert!(metric(&server, "ropewalk_catalog_backup_failures_total") > 0.0);
    fs::remove_file(server.disk().join("backups")).unwrap();
    until("they work", || !backups(&server.disk()).is_empty() && server.cluster().problems.is_empty());
}

#[test]
fn restore_takes_the_newest_whole_backup_names_newer_uploads_and_adopts_them_later() {
    let (mut server, kept, _) = with_newer_uploads();
    let (strands, mut all) = (media_files(&server.disk()), backups(&server.disk()));
    let (bad, good) = (all.pop().unwrap(), all.pop().unwrap());
    flip_at_percent(&bad, 50);

    let said = media::run(&mut restore(&server, &[]));
    for words in [
        format!("Passed over {}", bad.display()).as_str(),
        &format!("Used {}", good.display()),
        "2 uploads on the disks are newer",
        "restore --from-catalog --adopt",
        "catalog.damaged.1",
    ] {
        assert!(said.contains(words), "{words}: {said}");
    }
    server.restart();
    assert_lists(&server, &kept);
    until("it has seen their files", || server.cluster().nodes[0].disks[0].unknown_files == 4);
    stop(&mut server);
    assert_eq!(media_files(&server.disk()), strands);

    let adopted = report(&server, &["--from-catalog", "--adopt"]);
    let id = |upload: &Value| upload["adopted_as"].as_str().unwrap().parse().unwrap();
    let adopted: Vec<RopeId> = adopted["newer"].as_array().unwrap().iter().map(id).collect();
    assert_eq!(
        report(&server, &["--from-catalog", "--adopt"])["newer"],
        json!([]),
        "nothing is adopted twice"
    );
    server.restart();
    assert_eq!((adopted.len(), server.ropes().len()), (2, 3));
    for &id in &adopted {
        assert_plays(&server, id);
        assert_eq!(
            server.anonymous(Method::GET, &format!("/api/v1/ropes/{id}")).send().unwrap().status(),
            404
        );
    }

    // They are titles like any other: repair copies them, and deleting one frees its space.
    let other = Server::join(&server, &[UNMEASURED]);
    until("they are copied", || media_files(&other.disk()) == strands);
    media::run(&mut server.client(&["rm", &adopted[0].to_string()]));
    until("it is collected", || media_files(&server.disk()).len() == strands.len() - 2);
}

#[test]
fn at_a_terminal_restore_offers_to_adopt() {
    let (mut server, kept, newer) = with_newer_uploads();
    let line = format!("'{BINARY}' restore --data '{}'", server.data().display());
    let mut terminal = clean_command("script");
    terminal.args(["-qec", &line, "/dev/null"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let Ok(mut terminal) = terminal.spawn() else {
        return skip("there is no `script` to make a terminal").unwrap_or_default();
    };
    let mut keyboard = terminal.stdin.take().unwrap();
    keyboard.write_all(b"y\n").unwrap();
    let output = terminal.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("Adopt them as private titles?"), "{said}");

    server.restart();
    assert_eq!(server.ropes().len(), kept.len() + newer.len());
}

#[test]
fn the_disk_of_a_node_is_enough_to_restore_a_cluster_whose_catalog_was_elsewhere() {
    let mut coordinator = Server::start_as("coordinator", &[]);
    let mut node = Server::join_as("node", &coordinator, &[UNMEASURED, OFTEN]);
    let acknowledged = upload_many(&coordinator, 2);
    await_backup(&node.disk());
    coordinator.kill();
    node.kill();

    let (mut server, disk) = (Server::unstarted(), format!("--disk={}", node.disk().display()));
    let refusal = restore(&server, &[]).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("found no whole backup"));
    assert!(!refusal.status.success() && !server.data().exists());
    assert_eq!(report(&server, &[&disk])["ropes"], 2);
    (server.flags, server.token) = (vec![UNMEASURED.into(), disk], coordinator.token.clone());
    server.restart();
    assert_lists(&server, &acknowledged);
    acknowledged.keys().for_each(|&id| assert_plays(&server, id));
}
