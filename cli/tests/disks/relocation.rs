//! Work goes on at another disk when its own fails in the middle, and its client notices nothing.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::thread;

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::edits::Edited;
use ropewalk_api::recordings::RecordingState;
use ropewalk_api::{ResumableUpload, TUS_CONTENT_TYPE};
use serde_json::json;

use crate::common::cluster::metric;
use crate::common::{Server, eventually, json, media, until};
use crate::mounts::Mounts;
use crate::{assert_plays, disk_at, holders, run, studio, support, wire};

fn large_clip() -> PathBuf {
    media::sized(6, 16_000_000)
}

/// The disk that has, or comes to have, a file in `folder`.
fn disk_with(mounts: &Mounts, disks: &[PathBuf], folder: &str) -> PathBuf {
    let has_one = |disk: &&PathBuf| mounts.files(disk).iter().any(|name| name.starts_with(folder));
    eventually(&format!("a disk has a file in {folder}"), || disks.iter().find(has_one).cloned())
}

/// The only title plays as `large_clip`, from two disks that work.
#[track_caller]
fn assert_stored_elsewhere(server: &Server, failed: &[PathBuf]) {
    let [rope] = &server.ropes()[..] else { panic!("there is not one title") };
    let holders = holders(server, rope);
    assert!(holders.len() == 2 && !failed.iter().any(|disk| holders.contains(disk)), "{holders:?}");
    assert!(failed.iter().all(|disk| disk_at(server, disk).condition.write_fault.is_some()));
    assert_plays(server, rope, &large_clip());
}

/// A coordinator, and a node of its own on `disks`.
fn apart(mounts: &Mounts, disks: &[PathBuf]) -> (Server, Server) {
    let (coordinator, mut node) = (Server::start_as("coordinator", &[]), Server::unstarted());
    node.command = "node".into();
    mounts.prepare(&mut node, disks);
    node.start_joining(&coordinator);
    until("its disks are known", || crate::disks(&coordinator).len() == disks.len());
    (coordinator, node)
}

fn upload_outlasts_its_disk(server: &Server, mounts: &Mounts, disks: &[PathBuf]) {
    let file = fs::read(large_clip()).unwrap();
    let (first, rest) = file.split_at(file.len() / 2);
    let mut socket = wire::begin_upload(server, &server.token, file.len(), "");
    socket.write_all(first).unwrap();
    let failed = disk_with(mounts, disks, "incoming/");
    mounts.break_ext4(&failed);
    socket.write_all(rest).unwrap();
    assert_eq!(wire::status(&socket), 201);
    assert_stored_elsewhere(server, &[failed]);
}

#[test]
fn an_upload_outlasts_its_disk() {
    let Some((mounts, disks)) = Mounts::with_ext4(3) else { return };
    upload_outlasts_its_disk(&mounts.serve(&disks), &mounts, &disks);
}

#[test]
fn an_upload_outlasts_a_disk_in_another_process() {
    let Some((mounts, disks)) = Mounts::with_ext4(3) else { return };
    let (coordinator, _node) = apart(&mounts, &disks);
    upload_outlasts_its_disk(&coordinator, &mounts, &disks);
}

#[test]
fn a_resumable_upload_moves_between_parts_and_in_the_middle_of_one() {
    let Some((mounts, mut disks)) = Mounts::with_ext4(4) else { return };
    let (server, _node) = apart(&mounts, &disks);
    let file = fs::read(large_clip()).unwrap();
    let call = |method, path: &str| server.request(method, path).header("Tus-Resumable", "1.0.0");
    let created = call(Method::POST, "/api/v1/uploads").header("Upload-Length", file.len()).send().unwrap();
    let path = format!("/api/v1/uploads/{}", json::<ResumableUpload>(created, 201).id);
    let part = |start: usize, end: usize| {
        let request = call(Method::PATCH, &path).header("Content-Type", TUS_CONTENT_TYPE);
        request.header("Upload-Offset", start).body(file[start..end].to_vec()).send().unwrap()
    };
    let offset =
        |answer: Response| answer.headers()["upload-offset"].to_str().unwrap().parse::<usize>().unwrap();
    assert_eq!(offset(part(0, 1_000_001)), 1_000_001);

    let first = disk_with(&mounts, &disks, "uploads/");
    mounts.remount(&first, "ro");
    disks.retain(|disk| *disk != first);
    assert_eq!(part(5, 10).status(), 409);
    assert_eq!(offset(part(1_000_001, 2_000_000)), 2_000_000);

    let second = disk_with(&mounts, &disks, "uploads/");
    let mut socket = std::net::TcpStream::connect(server.address()).unwrap();
    let (token, length) = (&server.token, file.len() - 2_000_000);
    write!(
        socket,
        "PATCH {path} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {token}\r\nTus-Resumable: 1.0.0\r\n\
         Content-Type: {TUS_CONTENT_TYPE}\r\nUpload-Offset: 2000000\r\nContent-Length: {length}\r\n\r\n"
    )
    .unwrap();
    socket.write_all(&file[2_000_000..5_000_000]).unwrap();
    until("some of the part is on the disk", || {
        offset(call(Method::HEAD, &path).send().unwrap()) > 2_000_000
    });
    mounts.break_ext4(&second);
    socket.write_all(&file[5_000_000..]).unwrap();
    assert_eq!(wire::status(&socket), 204);
    assert_stored_elsewhere(&server, &[first.clone(), second]);

    mounts.remount(&first, "rw");
    until("the file that it left is gone", || {
        !mounts.files(&first).iter().any(|it| it.starts_with("uploads/"))
    });
}

#[test]
fn a_conversion_and_an_exact_cut_outlast_their_disks() {
    let Some((mounts, mut disks)) = Mounts::with_ext4(3) else { return };
    let mut server = Server::unstarted();
    support::gate(&mut server, &[]);
    mounts.prepare(&mut server, &disks);
    server.restart();
    run(&server, "cluster set --replicas 1");
    let mut fail_during_ffmpeg = |disk: &dyn Fn(&[PathBuf]) -> PathBuf| {
        until("ffmpeg has its turn", || metric(&server, "ropewalk_conversions_running") == 1.0);
        let failed = disk(&disks);
        mounts.break_ext4(&failed);
        disks.retain(|disk| *disk != failed);
        support::hold(&server, false);
    };

    support::hold(&server, true);
    thread::scope(|scope| {
        let uploading = scope
            .spawn(|| run(&server, &format!("upload {} --no-images --json", support::matroska().display())));
        fail_during_ffmpeg(&|disks| disk_with(&mounts, disks, "uploads/"));
        uploading.join().unwrap();
    });
    let rope = server.ropes().remove(0);

    support::hold(&server, true);
    let cut = json!({"op": "substring", "start_s": 0.4, "end_s": 1.6, "exact": true});
    let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/edits", rope.id)).json(&cut);
    let edited: Edited = thread::scope(|scope| {
        let editing = scope.spawn(|| request.send().unwrap());
        fail_during_ffmpeg(&|_| holders(&server, &rope).remove(0));
        json(editing.join().unwrap(), 201)
    });
    assert!(holders(&server, &edited.rope).contains(&disks[0]));
    assert_eq!(support::pictures(&server.download(&edited.rope)).len(), 30);
}

#[test]
fn a_recording_outlasts_its_only_disk_and_loses_no_frame() {
    let Some((mounts, disks)) = Mounts::with_ext4(2) else { return };
    let (server, _node) = apart(&mounts, &disks);
    run(&server, "cluster set --replicas 1");
    let (recording, sent) =
        (studio::start(&server, json!({"max_bitrate_bps": 1_000_000})), studio::stream(12, ""));
    let (mut feed, bytes) = (studio::Feed::open(&recording), fs::read(&sent).unwrap());
    feed.send(&bytes[..bytes.len() / 2]);
    let failed = disk_with(&mounts, &disks, "strands/");
    mounts.break_ext4(&failed);
    feed.send(&bytes[bytes.len() / 2..]);
    feed.end();
    studio::await_state(&server, &recording, RecordingState::Finished);
    studio::assert_same_frames(&studio::kept(&server, &recording), &sent);

    // A new one starts on the disk that works.
    let next = studio::start(&server, json!({"max_bitrate_bps": 1_000_000}));
    studio::put(&server, &next, bytes).error_for_status().unwrap();
    assert!(!holders(&server, &studio::rope_of(&server, &next)).contains(&failed));
}
