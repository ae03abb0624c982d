//! The fewest copies with which new media is acknowledged.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::recordings::RecordingState;
use ropewalk_api::{ClusterSettings, Job, JobState, MinReplicas, ResumableUpload, TUS_CONTENT_TYPE};
use serde_json::json;

use crate::common::{PATIENCE, eventually, lines_of, problem};
use crate::*;

/// A server and a node, each with a device of its own.
fn pair() -> (Server, Server) {
    let first = Server::start();
    let second = add_node(&first, &[]);
    (first, second)
}

#[track_caller]
fn assert_names_cause_and_remedy(detail: &str) {
    let words = ["minimum is 2 copies", "its node does not answer", "--min-replicas 1"];
    assert!(words.iter().all(|words| detail.contains(words)), "{detail}");
}

#[track_caller]
fn assert_refused(response: Response) {
    assert_names_cause_and_remedy(&problem(response, 503).detail);
}

#[track_caller]
fn ended(server: &Server, job: impl std::fmt::Display) -> Job {
    let look = || json::<Job>(server.get(&format!("/api/v1/jobs/{job}")), 200);
    eventually("the job ends", || Some(look()).filter(|job| job.state != JobState::Running))
}

#[test]
fn with_one_of_two_devices_down_nothing_that_makes_strands_is_acknowledged() {
    let (first, mut second) = pair();
    let (rope, file) = (first.upload(&media::base()), fs::read(media::base()).unwrap());
    let files = media_files(&first.disk());
    second.kill();

    let call = |method, path: &str| first.request(method, &format!("/api/v1/{path}"));
    let on_rope = |method, rest: &str| call(method, &format!("ropes/{}/{rest}", rope.id));
    let image = media::clip_as("png", "-f lavfi -i color=red:s=64x36 -frames:v 1 -update 1");
    let image = fs::read(image).unwrap();
    let cut = |exact| json!({"op": "substring", "start_s": 1.2, "end_s": 4, "exact": exact});
    for request in [
        call(Method::POST, "ropes").body(file.clone()),
        call(Method::POST, "ropes").header("prefer", "respond-async").body(file.clone()),
        call(Method::POST, "uploads").header("tus-resumable", "1.0.0").header("upload-length", file.len()),
        on_rope(Method::POST, "subtitles").body("1\n00:00:00,500 --> 00:00:01,500\nHello\n"),
        on_rope(Method::POST, "slides?at_s=1").body(image.clone()),
        on_rope(Method::PUT, "poster").body(image),
        on_rope(Method::POST, "edits").json(&cut(true)),
    ] {
        assert_refused(request.send().unwrap());
    }
    assert_names_cause_and_remedy(&refusal(&first, &format!("track ladder {} 36", rope.id)));
    assert_eq!((first.ropes().len(), first.ropes()[0].version, media_files(&first.disk())), (1, 1, files));
    assert!(run(&first, "status").contains("uploads are refused"));
    let copying_nothing = on_rope(Method::POST, "edits").json(&cut(false));
    assert_eq!(copying_nothing.send().unwrap().status(), 201);

    run(&first, "cluster set --min-replicas=1");
    let (id, path) = (rope.id.to_string(), media::base());
    for command in [
        &["upload", "--no-images", path.to_str().unwrap()][..],
        &["edit", "substring", &id, "--start=1.2", "--end=4", "--exact"],
    ] {
        let output = first.client(command).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && said.contains("stored with 1 of the 2 copies wanted"), "{said}");
    }

    run(&first, "cluster set --min-replicas=auto");
    assert_refused(first.try_upload(file.clone()));
    run(&first, "cluster set --replicas=1");
    assert_eq!(first.try_upload(file).status(), 201);
}

#[test]
fn an_upload_that_loses_its_second_device_on_the_way_is_refused_and_a_resumable_one_waits() {
    let (first, mut second) = pair();
    let file = fs::read(media::base()).unwrap();
    let mut socket = wire::begin_upload(&first, &first.token, file.len(), "Expect: 100-continue\r\n");
    assert_eq!(wire::status(&socket), 100);
    let tus = |method, path: &str| {
        first.request(method, &format!("/api/v1/uploads{path}")).header("tus-resumable", "1.0.0")
    };
    let created = tus(Method::POST, "").header("upload-length", file.len()).send().unwrap();
    let id = json::<ResumableUpload>(created, 201).id;
    second.kill();

    socket.write_all(&file).unwrap();
    assert_eq!(wire::status(&socket), 503);
    until("its strands are gone", || media_files(&first.disk()).iter().all(|it| !it.starts_with("strands/")));

    let part = tus(Method::PATCH, &format!("/{id}")).header("content-type", TUS_CONTENT_TYPE);
    let part = part.header("upload-offset", 0).header("prefer", "respond-async").body(file);
    assert!(part.send().unwrap().status().is_success());
    let job = || json::<Job>(first.get(&format!("/api/v1/jobs/{id}")), 200);
    until("its job waits", || job().stage == Some(ropewalk_api::JobStage::Waiting));
    assert_eq!(first.ropes(), []);
    second.restart();
    assert_eq!(ended(&first, id).state, JobState::Succeeded);
    assert_eq!(Vec::from_iter(first.ropes().iter().map(|rope| rope.replicas)), [2]);
}

#[test]
fn the_client_says_why_an_upload_waits_and_ends_it_once_there_are_two_devices() {
    let (first, mut second) = pair();
    second.kill();
    let mut upload = first.client(&["upload", "--no-images"]);
    let mut upload = upload.arg(media::base()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let said = lines_of(upload.stderr.take().unwrap());
    let complaint = said.recv_timeout(PATIENCE).unwrap();
    second.restart();
    assert!(upload.wait().unwrap().success());
    assert_names_cause_and_remedy(&complaint);
    assert_eq!(Vec::from_iter(first.ropes().iter().map(|rope| rope.replicas)), [2]);
}

#[test]
fn gathering_does_not_trade_two_copies_for_one() {
    let (first, mut second) = pair();
    let clip = first.upload(&media::clip(&format!("{} -g 5 -keyint_min 5", media::BASE)));
    second.kill();
    let piece = |number: u32| {
        let start_s = f64::from(number * 7 % 29) / 5.0;
        json!({"op": "concat", "with": {"rope": clip.id, "start_s": start_s, "end_s": start_s + 0.2}})
    };
    let ops: Vec<_> =
        [json!({"op": "substring", "end_s": 0.2})].into_iter().chain((1..40).map(piece)).collect();
    let edit = first.request(Method::POST, &format!("/api/v1/ropes/{}/edits", clip.id));
    let files = media_files(&first.disk());
    assert_eq!(edit.json(&json!({"ops": ops})).send().unwrap().status(), 201);
    let refusal = eventually("gathering is put off", || {
        first.log().lines().find(|line| line.contains("could not gather")).map(String::from)
    });
    assert_names_cause_and_remedy(&refusal);
    assert_eq!(media_files(&first.disk()), files);
}

#[test]
fn a_recording_with_one_copy_is_kept_and_its_end_is_acknowledged_only_with_the_second() {
    let (mut first, mut second) = pair();
    let sent = studio::stream(2, "");
    // Each kind of member takes a stream while the other's disk is down.
    for taker_is_node in [false, true] {
        match taker_is_node {
            false => second.kill(),
            true => {
                first.command = "coordinator".into();
                first.restart();
            }
        }
        let recording = studio::start(&first, json!({}));
        assert!(recording.warnings[0].contains("minimum of 2"), "{recording:?}");
        let stop = |first: &Server| {
            first.request(Method::DELETE, &format!("/api/v1/recordings/{}", recording.id)).send().unwrap()
        };
        for answer in [studio::put(&first, &recording, fs::read(&sent).unwrap()), stop(&first)] {
            let detail = problem(answer, 503).detail;
            assert_names_cause_and_remedy(&detail);
            assert!(detail.contains(&format!("kept as title {}", recording.rope)), "{detail}");
        }
        studio::assert_same_frames(&studio::kept(&first, &recording), &sent);
        let piped = first.client(&["record"]).stdin(fs::File::open(&sent).unwrap()).output().unwrap();
        let said = String::from_utf8(piped.stderr).unwrap();
        assert!(!piped.status.success() && said.contains("has ended and is kept as title"), "{said}");

        first.command = "serve".into();
        if taker_is_node { &mut first } else { &mut second }.restart();
        until("the stop is acknowledged", || stop(&first).status() == 204);
        let ended = studio::show(&first, &recording);
        assert_eq!((ended.state, ended.warnings), (RecordingState::Finished, vec![]));
        assert_eq!(studio::rope_of(&first, &recording).replicas, 2);
    }
}

#[test]
fn one_device_needs_one_copy_unless_the_admin_asks_for_more() {
    let (server, paths) = with_disks(2);
    let setting = || json::<ClusterSettings>(server.get("/api/v1/cluster/settings"), 200).min_replicas;
    assert_eq!(setting(), MinReplicas::Auto);
    assert!(refusal(&server, "cluster set --min-replicas=3").contains("more than replicas (2)"));
    assert!(
        run(&server, "cluster set --min-replicas=2")
            .lines()
            .any(|line| line.split_whitespace().eq(["min-replicas", "2"]))
    );
    assert!(refusal(&server, "cluster set --replicas=1").contains("change both together"));
    assert_eq!((setting(), server.upload(&media::base()).replicas), (MinReplicas::Count(2), 2));
    assert!(run(&server, "audit").contains("Set min_replicas to 2"));

    fs::remove_file(paths[1].join("ropewalk-disk.json")).unwrap();
    until("the disk is out of service", || disk_at(&server, &paths[1]).fault.is_some());
    problem(server.try_upload(fs::read(media::base()).unwrap()), 503);
    run(&server, "cluster set --min-replicas=auto");
    assert_eq!(server.upload(&media::base()).replicas, 1);
}

#[test]
fn an_upload_during_which_a_second_device_is_added_gets_its_copy_there() {
    let (first, file) = (Server::start(), fs::read(media::base()).unwrap());
    let mut socket = wire::begin_upload(&first, &first.token, file.len(), "Expect: 100-continue\r\n");
    assert_eq!(wire::status(&socket), 100);
    let second = add_node(&first, &[]);

    socket.write_all(&file).unwrap();
    assert_eq!(wire::status(&socket), 201);
    assert_eq!((first.ropes()[0].replicas, media_files(&second.disk()).len()), (2, 2));
}
