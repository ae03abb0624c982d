//! A catalog that is new, empty or older than the disks costs no strand.

use std::fs;
use std::path::Path;

use ropewalk_api::recordings::RecordingState;
use ropewalk_api::{Job, JobStage, JobState};
use serde_json::{Value, json};

use crate::common::{Server, json, media, media_files, until};
use crate::{back_up, copy, ingest, refused_start, run, start_from, studio, text, with_disks};

/// Returns once the collector has been through the disk's garbage.
fn let_it_collect(server: &Server, disk: &Path) {
    until("it is ready", || server.get("/readyz").status() == 200);
    let before = media_files(disk);
    run(server, &["rm", &server.upload(&media::faststart()).id.to_string()]);
    until("it collects", || media_files(disk).iter().all(|file| before.contains(file)));
}

#[test]
fn a_new_or_empty_catalog_is_refused_and_changes_nothing() {
    let mut server = Server::start();
    server.upload(&media::base());
    server.kill();
    let (files, catalog) = (media_files(&server.disk()), server.data().join("catalog"));
    assert!(refused_start(&server.path("new"), &server.disk()).contains("belongs to cluster"));
    fs::rename(&catalog, server.path("aside")).unwrap();
    assert!(refused_start(&server.data(), &server.disk()).contains("ropewalk restore"));
    fs::create_dir(&catalog).unwrap();
    assert!(refused_start(&server.data(), &server.disk()).contains("missing or empty"));

    fs::rename(server.path("aside"), &catalog).unwrap();
    server.restart();
    assert_eq!((media_files(&server.disk()), server.ropes().len()), (files, 1));
}

#[test]
fn an_older_catalog_leaves_alone_what_it_has_as_unfinished_or_as_garbage() {
    let mut server = Server::unstarted();
    let disk = server.path("media");
    ingest::gate(&mut server, &[&format!("--disk={}", disk.display())]);
    server.restart();
    let edited = server.upload(&media::base()).id.to_string();
    run(&server, &["edit", "delete", &edited, "--start", "2", "--end", "4"]);
    let expiry = |server: &Server| {
        let history: Value = json(server.get(&format!("/api/v1/ropes/{edited}/versions")), 200);
        history["items"][1]["expires_at"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap()
    };
    let expired_at = expiry(&server);
    // The session keeps its strands on the disk, and so on the list of garbage.
    let deleted = server.upload(&media::base());
    server.open_session(&deleted);
    run(&server, &["rm", &deleted.id.to_string()]);
    ingest::hold(&server, true);
    let request = ingest::post(&server, "ropes?images=false", fs::read(ingest::matroska()).unwrap());
    let job: Job = json(request.header("Prefer", "respond-async").send().unwrap(), 202);
    ingest::await_stage(&server, job.id, JobStage::Converting);

    let backup = back_up(&server);
    copy(&server.data(), &server.path("snapshot"));
    ingest::hold(&server, false);
    assert_eq!(ingest::ended(&server, job.id).state, JobState::Succeeded);
    server.upload(&media::base());
    server.kill();
    let files = media_files(&disk);
    assert!(files.len() >= 6, "{files:?}");
    let assert_nothing_is_collected = |server: &Server| {
        assert_eq!(ingest::ended(server, job.id).state, JobState::Failed);
        until("it lists the disk", || run(server, &["status"]).contains("that the catalog does not know"));
        let_it_collect(server, &disk);
        assert_eq!((&media_files(&disk), server.ropes().len()), (&files, 1));
        assert!(expiry(server) > expired_at);
    };

    fs::rename(server.data(), server.path("newest")).unwrap();
    copy(&server.path("snapshot"), &server.data());
    server.restart();
    assert_nothing_is_collected(&server);
    start_from(&mut server, &backup);
    assert_nothing_is_collected(&server);

    // The disk is now the restored cluster's. A catalog that turns up later can still be restored.
    server.kill();
    assert!(refused_start(&server.path("newest"), &disk).contains("belongs to cluster"));
    fs::remove_dir_all(server.data()).unwrap();
    fs::rename(server.path("newest"), server.data()).unwrap();
    media::run(&mut crate::restore("--from-catalog", &server.data()));
    server.restart();
    let played: Vec<_> = server.ropes().iter().map(|rope| media::frames(&server.download(rope))).collect();
    assert_eq!((played.len(), &played[0]), (3, &media::frames(&media::base())));
}

#[test]
fn a_replica_that_moved_after_the_backup_is_found_and_kept() {
    let mut server = with_disks(&["one", "other"]);
    server.restart();
    run(&server, &["cluster", "set", "--replicas", "1"]);
    let rope = server.upload(&media::base());
    let backup = back_up(&server);
    let mut disks = [server.path("one"), server.path("other")];
    disks.sort_by_key(|disk| media_files(disk).is_empty());
    run(&server, &["disk", "drain", text(&disks[0])]);
    until("it has moved", || media_files(&disks[0]).is_empty());

    start_from(&mut server, &backup);
    let holder =
        || server.cluster().nodes.into_iter().flat_map(|it| it.disks).find(|it| it.path == text(&disks[1]));
    until("it is found", || {
        holder().is_some_and(|disk| disk.strands == 2) && server.cluster().unavailable == 0
    });
    assert_eq!(media::frames(&server.download(&rope)), media::frames(&media::base()));
}

#[test]
fn a_recording_that_was_under_way_ends_and_plays_though_it_was_gathered_since() {
    let mut server = with_disks(&["media"]);
    server.restart();
    let (file, recording) = (studio::stream(12, ""), studio::start(&server, json!({})));
    let (bytes, mut feed) = (fs::read(&file).unwrap(), studio::Feed::open(&recording));
    feed.send(&bytes[..bytes.len() / 2]);
    until("some is sealed", || studio::rope_of(&server, &recording).duration_s > 1.0);
    let backup = back_up(&server);
    feed.send(&bytes[bytes.len() / 2..]);
    feed.end();
    studio::await_state(&server, &recording, RecordingState::Finished);
    until("it is gathered", || server.log().contains("gathered short pieces"));
    let_it_collect(&server, &server.path("media"));

    start_from(&mut server, &backup);
    assert_eq!(studio::show(&server, &recording).state, RecordingState::Interrupted);
    until("it is ready", || server.get("/readyz").status() == 200);
    let frames = studio::count_leading_frames(&studio::kept(&server, &recording), &file);
    assert!((25..=6 * 25).contains(&frames), "{frames}");
}
