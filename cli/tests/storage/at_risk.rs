//! Titles at risk are named, and an upload of the same file heals them.

use std::path::{Path, PathBuf};
use std::{fs, thread};

use data_encoding::BASE64;
use reqwest::Method;
use ropewalk_api::edits::Edited;
use ropewalk_api::{AtRiskPage, ClusterStatus, Job, JobState, Risk, Rope, RopeStatus};
use ropewalk_rope::RopeId;
use serde_json::{Value, json};

use crate::common::cluster::metric;
use crate::common::{Server, eventually, json, media, media_files, problem, until};
use crate::{add_node, await_settled, disks, node_status, run, with_disks};

fn status(server: &Server) -> ClusterStatus {
    json(server.get("/api/v1/cluster"), 200)
}

/// Every page, of two titles each.
fn at_risk(server: &Server) -> Vec<(RopeId, Risk)> {
    let (mut all, mut cursor) = (Vec::new(), String::new());
    loop {
        let page: AtRiskPage = json(server.get(&format!("/api/v1/cluster/at-risk?limit=2{cursor}")), 200);
        assert!(page.items.len() <= 2 && !page.stale);
        all.extend(page.items.iter().map(|item| (item.rope, item.state)));
        let Some(next) = page.next else { return all };
        cursor = format!("&cursor={next}");
    }
}

/// Waits until just these titles lack a whole copy.
#[track_caller]
fn await_without_media(server: &Server, state: Risk, ropes: &[RopeId]) {
    let mut expected: Vec<_> = ropes.iter().map(|&rope| (rope, state)).collect();
    expected.sort();
    until("the titles at risk are as expected", || {
        let mut found: Vec<_> = at_risk(server).into_iter().filter(|it| it.1.lacks_media()).collect();
        found.sort();
        found == expected
    });
}

fn edit(server: &Server, rope: RopeId, edit: Value) -> Rope {
    let request = server.request(Method::POST, &format!("/api/v1/ropes/{rope}/edits")).json(&edit);
    request.send().unwrap().error_for_status().unwrap().json::<Edited>().unwrap().rope
}

fn clip_of(server: &Server, rope: RopeId) -> Rope {
    edit(server, rope, json!({"op": "substring", "start_s": 2, "end_s": 6}))
}

fn post(server: &Server, query: &str, file: &Path) -> reqwest::blocking::RequestBuilder {
    server.request(Method::POST, &format!("/api/v1/ropes?{query}")).body(fs::read(file).unwrap())
}

fn upload_by_tus(server: &Server, metadata: &str, file: &Path) -> RopeId {
    let bytes = fs::read(file).unwrap();
    let tus = |method, path| server.request(method, path).header("Tus-Resumable", "1.0.0");
    let start = tus(Method::POST, "/api/v1/uploads").header("Upload-Length", bytes.len());
    let started = start.header("Upload-Metadata", metadata).send().unwrap();
    let place = started.headers()["location"].to_str().unwrap();
    let part = tus(Method::PATCH, place).header("Content-Type", "application/offset+octet-stream");
    let sent = part.header("Upload-Offset", 0).body(bytes).send().unwrap();
    sent.headers()["ropewalk-rope"].to_str().unwrap().parse().unwrap()
}

fn served(server: &Server, rope: &Rope) -> Vec<u8> {
    fs::read(server.download(rope)).unwrap()
}

/// Puts an empty disk in the place of a server's only one.
fn replace_disk(server: &Server, name: &str) -> PathBuf {
    let (old, new) = (disks(server).remove(0), server.path(name));
    run(server, &format!("disk remove {} --force", old.id));
    run(server, &format!("disk add {}", new.display()));
    new
}

/// Flips a bit in the largest strand's first block, and has it found.
fn damage(server: &Server, disk: &Path) {
    let files = media_files(disk).into_iter().map(|name| disk.join(name));
    let file = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(&file).unwrap();
    bytes[5000] ^= 1;
    fs::write(file, bytes).unwrap();
    run(server, &format!("disk scrub {}", crate::disk_at(server, disk).id));
}

/// What `ropewalk upload` prints as JSON, and its remarks.
fn upload_command(server: &Server, file: &Path) -> (RopeStatus, String) {
    let output = server.client(&["upload", "--json"]).arg(file).output().unwrap();
    let remarks = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{remarks}");
    (serde_json::from_slice(&output.stdout).unwrap(), remarks)
}

#[test]
fn a_lone_disk_is_one_calm_notice_until_a_second_comes() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let shown = run(&server, "status");
    assert!(!shown.contains("PROBLEM") && shown.matches("no second copy").count() == 1, "{shown}");
    assert_eq!(status(&server).cluster.problems, [""; 0]);
    assert!(!run(&server, "ls").contains("STATE"));
    assert_eq!(at_risk(&server), [(rope.id, Risk::UnderReplicated)]);

    run(&server, &format!("disk add {}", server.path("second").display()));
    await_settled(&server, 2);
    assert!(!run(&server, "status").contains("no second copy"));
    assert_eq!(run(&server, "status --titles"), "Every title has all its copies.\n");
}

#[test]
fn each_title_at_risk_is_named_once_and_the_gravest_come_first() {
    let server = Server::start_as("coordinator", &[]);
    let mut first = add_node(&server, &[]);
    run(&server, "cluster set --replicas 1 --rebalance off");
    let [one, two] = [(); 2].map(|()| server.upload(&media::base()).id);
    let joined = edit(&server, one, json!({"op": "concat", "with": {"rope": two}})).id;
    let lost = [one, two, joined, clip_of(&server, one).id, clip_of(&server, two).id];
    first.kill();
    let mut second = add_node(&server, &[]);
    until("the first is missed", || node_status(&server, &first).fault.is_some());
    let damaged = server.upload(&media::sized(6, 2_000_000)).id;
    let short = server.upload(&media::sized(5, 200_000)).id;
    damage(&server, &second.disk().canonicalize().unwrap());
    run(&server, "cluster set --replicas 2");

    until("the damage is found", || at_risk(&server).contains(&(damaged, Risk::Damaged)));
    let mut found = at_risk(&server);
    assert_eq!(found.split_off(5), [(damaged, Risk::Damaged), (short, Risk::UnderReplicated)]);
    assert!(lost.iter().all(|&rope| found.contains(&(rope, Risk::Lost))), "{found:?}");
    for listing in [run(&server, "status --titles"), run(&server, "ls")] {
        for (rope, state) in [(one, " lost "), (damaged, " damaged "), (short, " under_replicated ")] {
            let mut lines = listing.lines();
            assert!(lines.any(|it| it.starts_with(&rope.to_string()) && it.contains(state)), "{listing}");
        }
    }
    let cluster = status(&server).cluster;
    assert!(cluster.problems[0].starts_with("5 titles are lost and 1 title is damaged"), "{cluster:?}");
    assert!(cluster.repairs.iter().all(|it| it.starts_with("scrubbing")), "{:?}", cluster.repairs);
    let count = |state| metric(&server, &format!("ropewalk_unavailable_titles{{state=\"{state}\"}}"));
    assert_eq!([count("lost"), count("damaged")], [5.0, 1.0]);
    assert!(problem(server.get("/api/v1/cluster/at-risk?cursor=AAAA"), 400).detail.contains("cursor"));

    second.kill();
    first.restart();
    await_without_media(&server, Risk::Lost, &[damaged, short]);
}

#[test]
fn the_same_file_heals_a_lost_title_with_its_versions_and_clips_by_every_way_in() {
    let (server, file) = (Server::start(), media::base());
    let (rope, _) = upload_command(&server, &file);
    let (id, original) = (rope.rope.id, served(&server, &rope.rope));
    let clip = clip_of(&server, id);
    let edited = edit(&server, id, json!({"op": "delete", "start_s": 2, "end_s": 4}));
    let before = [served(&server, &edited), served(&server, &clip)];

    let by_command = || {
        let (healed, remarks) = upload_command(&server, &file);
        assert!(healed.healed && remarks.contains("healed"), "{remarks}");
        healed.rope.id
    };
    let under_another_name = || {
        let copy = server.path("Copy.mp4");
        fs::copy(&file, &copy).unwrap();
        assert!(upload_command(&server, &copy).0.healed);
        let (again, remarks) = upload_command(&server, &copy);
        assert!(remarks.contains("skipped"), "{remarks}");
        again.rope.id
    };
    let whole_and_repeated = || {
        let send = || {
            json::<RopeStatus>(post(&server, "", &file).header("Idempotency-Key", "k").send().unwrap(), 201)
        };
        let healed = send();
        assert!(healed.healed && healed.risk.is_none());
        assert_eq!(send(), healed);
        healed.rope.id
    };
    let as_a_job = || {
        let job: Job = json(post(&server, "", &file).header("Prefer", "respond-async").send().unwrap(), 202);
        let ended = || Some(json::<Job>(server.get(&format!("/api/v1/jobs/{}", job.id)), 200));
        eventually("the job ends", || ended().filter(|job| job.state != JobState::Running)).rope.unwrap()
    };
    let by_tus = || upload_by_tus(&server, &format!("filename {}", BASE64.encode(b"x.mp4")), &file);
    let ways: [&dyn Fn() -> RopeId; 5] =
        [&by_command, &under_another_name, &whole_and_repeated, &as_a_job, &by_tus];
    for (number, heal) in ways.into_iter().enumerate() {
        let disk = replace_disk(&server, &format!("disk{number}"));
        await_without_media(&server, Risk::Lost, &[id, clip.id]);
        assert_eq!(heal(), id, "way {number}");
        await_without_media(&server, Risk::Lost, &[]);
        assert_eq!((server.ropes().len(), server.cluster().problems), (2, vec![]));
        assert!([served(&server, &edited), served(&server, &clip)] == before, "way {number}");
        until("only the title's own files are left", || {
            media_files(&disk).len() as u64 == disks(&server)[0].strands
        });
    }
    run(&server, &format!("edit revert {id} 1"));
    let reverted = server.download(&edited);
    fs::write(server.path("original.mp4"), original).unwrap();
    assert_eq!(media::frames(&reverted), media::frames(&server.path("original.mp4")));
}

#[test]
fn two_uploads_of_the_file_at_once_leave_the_title_whole() {
    let (server, file) = (Server::start(), media::base());
    let rope = server.upload(&file);
    let sound = served(&server, &rope);
    replace_disk(&server, "new");
    let uploads = [(); 2].map(|()| post(&server, "", &file)).map(|it| thread::spawn(|| it.send().unwrap()));
    let answers = uploads.map(|upload| json::<RopeStatus>(upload.join().unwrap(), 201));

    // The later one finds nothing to heal if the other has finished, and is then a title of its own.
    assert!(
        answers.iter().any(|it| it.healed) && answers.iter().all(|it| it.healed == (it.rope.id == rope.id))
    );
    await_without_media(&server, Risk::Lost, &[]);
    assert!(served(&server, &rope) == sound);
}

#[test]
fn the_same_file_heals_copies_that_are_all_damaged_in_one_place() {
    let ((server, paths), file) = (with_disks(2), media::base());
    let rope = server.upload(&file);
    let sound = served(&server, &rope);
    for disk in &paths {
        media_files(disk).iter().for_each(|name| fs::write(disk.join(name), b"noise").unwrap());
    }
    disks(&server).iter().for_each(|disk| drop(run(&server, &format!("disk scrub {}", disk.id))));
    await_without_media(&server, Risk::Damaged, &[rope.id]);
    assert!(!run(&server, "status").contains("mending"));

    assert_eq!(server.upload(&file).id, rope.id);
    await_settled(&server, 2);
    assert!(at_risk(&server).is_empty() && served(&server, &rope) == sound);
}

#[test]
fn a_file_that_is_stored_otherwise_now_heals_by_new_versions() {
    let (server, file) = (Server::start(), media::base());
    let rope: Rope = json(post(&server, "", &file).send().unwrap(), 201);
    let clip = clip_of(&server, rope.id);
    let edited = edit(&server, rope.id, json!({"op": "delete", "start_s": 2, "end_s": 4}));
    let frames = || [&edited, &clip].map(|rope| media::frames(&server.download(rope)));
    let before = frames();
    replace_disk(&server, "new");

    // The first upload had a poster and a sprite.
    let healed: RopeStatus = json(post(&server, "images=false", &file).send().unwrap(), 201);
    assert_eq!((healed.rope.id, healed.rope.version, healed.healed, healed.risk), (rope.id, 3, true, None));
    await_without_media(&server, Risk::Lost, &[]);
    assert_eq!(frames(), before);
    assert!(run(&server, &format!("edit history {}", rope.id)).contains("Healed from an upload, without"));
    assert!(server.cluster().problems[0].contains("only old versions"));
}

#[test]
fn subtitles_beside_the_file_heal_too_and_what_no_file_holds_is_reported() {
    let server = Server::start();
    let file = server.path("Talk.mp4");
    fs::copy(media::base(), &file).unwrap();
    fs::write(server.path("Talk.en.srt"), "1\n00:00:01,000 --> 00:00:02,000\nHello\n").unwrap();
    let id = upload_command(&server, &file).0.rope.id;
    replace_disk(&server, "second");
    assert_eq!(upload_command(&server, &file).0.rope.id, id);
    await_without_media(&server, Risk::Lost, &[]);

    edit(&server, id, json!({"op": "delete", "start_s": 0.5, "end_s": 1.3, "exact": true}));
    replace_disk(&server, "third");
    for _ in 0..2 {
        let output = server.client(&["upload"]).arg(&file).output().unwrap();
        let remarks = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && remarks.contains("is still lost"), "{remarks}");
        assert_eq!(server.ropes().len(), 1);
    }
}

#[test]
fn a_file_that_cannot_heal_the_title_its_fingerprint_names_becomes_a_new_title() {
    let server = Server::start();
    let by_tus = |file: &Path| {
        let fingerprint = format!("fingerprint {}", BASE64.encode(b"same"));
        upload_by_tus(&server, &fingerprint, file)
    };
    let first = by_tus(&media::base());
    edit(&server, first, json!({"op": "delete", "start_s": 2, "end_s": 4}));
    replace_disk(&server, "new");
    await_without_media(&server, Risk::Lost, &[first]);

    let second = by_tus(&media::sized(5, 200_000));
    assert_ne!(second, first);
    assert_eq!(json::<RopeStatus>(server.get(&format!("/api/v1/ropes/{second}")), 200).risk, None);
    await_without_media(&server, Risk::Lost, &[first]);
}

#[test]
fn another_file_or_another_user_makes_a_new_title_and_heals_nothing() {
    let server = Server::start();
    // At a constant bitrate, two sounds of one length are stored in the same sizes.
    let [low, high] =
        [300, 900].map(|it| media::clip(&format!("-f lavfi -i sine={it}:r=48000:d=6 -c:a ac3")));
    let silent = media::clip(&format!("{} -an", media::BASE));
    let upload = |query: &str, file: &Path| {
        json::<RopeStatus>(
            post(&server, &format!("images=false&renditions=false&{query}"), file).send().unwrap(),
            201,
        )
    };
    let [tone, picture, own] = [("title=Low", &low), ("", &silent), ("", &media::sized(6, 300_000))]
        .map(|(query, file)| upload(query, file).rope.id);
    replace_disk(&server, "new");

    assert!(!upload("title=High", &high).healed);
    run(&server, "user add eve --role editor");
    let request = server.request(Method::POST, "/api/v1/tokens").json(&json!({"name": "t", "user": "eve"}));
    let token: Value = json(request.send().unwrap(), 201);
    let request = server
        .anonymous(Method::POST, "/api/v1/ropes?images=false")
        .bearer_auth(token["secret"].as_str().unwrap());
    let theirs: RopeStatus =
        json(request.body(fs::read(media::sized(6, 300_000)).unwrap()).send().unwrap(), 201);
    assert!(!theirs.healed && theirs.rope.id != own);
    await_without_media(&server, Risk::Lost, &[tone, picture, own]);

    // The same picture, now with sound.
    assert_eq!(upload("", &media::base()).rope.tracks.len(), 2);
    assert_eq!(upload("title=Low", &low).rope.id, tone);
}
