//! A write-ahead log that has lost what was acknowledged, and one that only has a torn tail.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use crate::common::cluster::{self, metric};
use crate::common::{Server, media, media_files, problem, until};
use crate::*;

#[test]
fn a_clean_stop_leaves_no_log_to_damage() {
    let mut server = Server::start_with(&[UNMEASURED]);
    let acknowledged = upload_many(&server, 20);
    stop(&mut server);
    assert_eq!(size(&newest(&server, "log")), 0);
    server.restart();
    assert_lists(&server, &acknowledged);
}

#[test]
fn a_lone_server_that_lost_history_refuses_names_the_remedy_and_removes_nothing() {
    let mut server = Server::start_with(&[UNMEASURED]);
    let acknowledged = upload_many(&server, 20);
    server.kill();
    let (log, strands) = (newest(&server, "log"), media_files(&server.disk()));
    let whole = fs::read(&log).unwrap();
    let damages: [fn(&Path); 4] = [
        |log| flip_at_percent(log, 40),
        |log| cut(log, size(log) * 9 / 10),
        |log| cut(log, 0),
        |log| fs::remove_file(log).unwrap(),
    ];
    for damage in damages {
        damage(&log);
        // The first refusal must not clear the way for the second start.
        for _ in 0..2 {
            let said = try_start(&mut server).unwrap_err();
            assert!(said.contains("has lost writes") && said.contains("ropewalk restore --data"), "{said}");
        }
        assert_eq!(media_files(&server.disk()), strands);
        fs::write(&log, &whole).unwrap();
    }

    // What a power cut leaves of a write that nobody was told of.
    File::options().append(true).open(&log).unwrap().write_all(&whole[..12]).unwrap();
    server.restart();
    assert_lists(&server, &acknowledged);
}

#[test]
fn a_damaged_member_makes_no_quorum_with_a_stale_one_and_then_rebuilds_itself() {
    let [mut damaged, mut whole, mut stale] = cluster::start(3, &[UNMEASURED]).try_into().ok().unwrap();
    let former = cluster::coordinator_id(&whole, &damaged);
    let mut acknowledged = upload_many(&damaged, 3);
    stale.kill();
    acknowledged.extend(upload_many(&damaged, 7));
    whole.kill();
    damaged.kill();
    flip_at_percent(&newest(&damaged, "log"), 40);
    let strands = media_files(&damaged.disk());

    stale.restart();
    // A restart in the middle of the rebuild makes no voter of it either.
    for _ in 0..2 {
        try_start(&mut damaged).unwrap();
        await_unreadiness(&damaged, "being rebuilt");
        assert!(problem(stale.get("/api/v1/ropes"), 503).detail.contains("no quorum"));
        assert_eq!(titles(&damaged), None);
    }
    assert_eq!(media_files(&damaged.disk()), strands);

    whole.restart();
    for server in [&stale, &whole, &damaged] {
        assert_lists(server, &acknowledged);
    }
    until("it has taken the old one's vote", || {
        cluster::await_members(&whole, 3, 0).iter().all(|member| member.id != former)
    });
    assert_eq!(metric(&damaged, "ropewalk_catalog_damaged_copies"), 1.0);
    whole.kill();
    acknowledged.extend(upload_many(&damaged, 1));
    assert_lists(&stale, &acknowledged);
    acknowledged.keys().for_each(|&id| assert_plays(&damaged, id));
}

#[test]
fn an_old_copy_of_a_whole_data_directory_is_noticed_by_the_leader_and_rebuilt() {
    let first = Server::start_with(&[UNMEASURED]);
    let mut second = Server::join_as("coordinator", &first, &[]);
    let former = cluster::coordinator_id(&first, &second);
    second.kill();
    media::run(Command::new("cp").arg("-a").arg(second.data()).arg(second.path("old")));
    second.restart();
    let acknowledged = upload_many(&second, 2);
    second.kill();
    fs::remove_dir_all(second.data()).unwrap();
    fs::rename(second.path("old"), second.data()).unwrap();

    try_start(&mut second).unwrap();
    assert_lists(&second, &acknowledged);
    assert!(second.log().contains("gone back in time"));
    until("the old one is removed", || {
        cluster::await_members(&first, 1, 1).iter().all(|member| member.id != former)
    });
}

#[test]
fn the_only_voter_refuses_and_its_learner_has_everything_to_restore_from() {
    let mut voter = Server::start_with(&[UNMEASURED]);
    let mut learner = Server::join(&voter, &[UNMEASURED]);
    let acknowledged = upload_many(&learner, 3);
    assert_lists(&learner, &acknowledged);
    voter.kill();
    learner.kill();
    flip_at_percent(&newest(&voter, "log"), 70);
    assert!(try_start(&mut voter).unwrap_err().contains("`ropewalk restore --from-catalog` there"));

    media::run(&mut restore(&learner, &["--from-catalog"]));
    learner.restart();
    voter.start_joining(&learner);
    assert_lists(&voter, &acknowledged);
}
