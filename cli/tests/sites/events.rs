//! The feed of events, and webhooks.

use std::fs::{self, File};
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::cast::{Caller, admin};
use crate::common::{Server, cluster, eventually, media, problem, until};
use crate::receiver::Receiver;
use crate::{add_collection, run, text};

fn feed(admin: &Caller<'_>, query: &str) -> Vec<Value> {
    admin.get(&format!("/api/v1/events?{query}"))["items"].as_array().unwrap().clone()
}

fn kinds(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| text(&event["type"])).collect()
}

#[track_caller]
fn await_event(admin: &Caller<'_>, kind: &str, cause: &str) -> Value {
    let is_wanted = |it: &Value| {
        it["type"] == kind
            && format!("{} {}", it["data"]["part"], it["data"]["cause"]).replace('"', "") == cause
    };
    eventually(&format!("there is {kind} for {cause}"), || feed(admin, "").into_iter().find(is_wanted))
}

fn add_webhook(admin: &Caller<'_>, webhook: Value) -> String {
    format!("/api/v1/webhooks/{}", text(&admin.expect(201, "POST /api/v1/webhooks", webhook)["id"]))
}

#[test]
fn the_feed_tells_each_step_of_a_titles_life_once_and_goes_on_from_a_cursor() {
    let server = Server::start().without_fallbacks();
    let admin = admin(&server);
    let (rope, course) = (admin.upload("Film").id, add_collection(&admin, json!({"name": "Course"})));
    let path = format!("/api/v1/ropes/{rope}");
    for _ in 0..2 {
        let request = admin.request(&format!("PATCH {path}")).header("idempotency-key", "k");
        assert_eq!(
            request.json(&json!({"title": "New", "collection": course})).send().unwrap().status(),
            200
        );
    }
    admin.expect(400, &format!("PATCH {path}"), json!({"title": ""}));
    for step in [&path, &format!("/api/v1/collections/{course}")]
        .map(|it| [format!("{it}/trash"), format!("{it}/restore")])
        .concat()
    {
        admin.expect(200, &format!("POST {step}"), Value::Null);
    }
    assert_eq!(admin.status(&format!("DELETE /api/v1/collections/{course}?recursive=true")), 204);
    until("the title is purged", || feed(&admin, "").len() == 7);
    let all = feed(&admin, "");
    let expected = "rope.ready rope.changed rope.trashed rope.restored collection.trashed collection.restored rope.deleted";
    assert_eq!(kinds(&all).join(" "), expected);
    assert_eq!(
        json!([all[0]["data"]["id"], all[0]["data"]["title"], all[6]["data"]["title"]]),
        json!([rope, "Film", "New"])
    );
    assert!(all.is_sorted_by_key(|event| text(&event["timestamp"]).parse::<jiff::Timestamp>().unwrap()));

    let page = admin.get("/api/v1/events?limit=3");
    assert_eq!(feed(&admin, &format!("after={}", text(&page["next"]))), all[3..]);
    assert_eq!(feed(&admin, "latest=true&limit=2"), all[5..]);
    assert_eq!(
        admin.get(&format!("/api/v1/events?after={}", text(&all[6]["id"]))),
        json!({"items": [], "next": null})
    );
    problem(server.get("/api/v1/events?after=another-3"), 410);
    problem(server.get("/api/v1/events?after=nonsense"), 400);
    assert_eq!(run(&server, &["events"]).lines().count(), 7);
}

#[test]
fn a_failed_job_and_a_recording_are_events() {
    let server = Server::start().without_fallbacks();
    let admin = admin(&server);
    let request =
        admin.request("POST /api/v1/uploads").header("tus-resumable", "1.0.0").header("upload-length", 9);
    let upload = request.send().unwrap().headers()["location"].to_str().unwrap().to_owned();
    let request =
        admin.request(&format!("PATCH {upload}")).header("tus-resumable", "1.0.0").header("upload-offset", 0);
    problem(
        request.header("content-type", "application/offset+octet-stream").body("no video.").send().unwrap(),
        415,
    );

    let recording =
        admin.expect(201, "POST /api/v1/recordings", json!({"title": "Live", "max_bitrate_bps": 50_000_000}));
    let stream =
        media::clip_as("ts", "-f lavfi -i testsrc2=s=160x90:r=25:d=2 -c:v libx264 -preset ultrafast -g 25");
    let push =
        admin.request(&format!("PUT {}", text(&recording["push_url"]))).body(File::open(stream).unwrap());
    assert!(push.send().unwrap().status().is_success());
    until("the recording is a title", || kinds(&feed(&admin, "")).contains(&"rope.ready".into()));
    let all = feed(&admin, "");
    assert_eq!(kinds(&all)[..4], ["job.failed", "recording.started", "recording.ended", "rope.ready"]);
    assert!(all[0]["data"]["detail"].is_string());
    assert_eq!(
        json!([all[2]["data"]["id"], all[2]["data"]["state"]]),
        json!([recording["rope"], "finished"])
    );
}

#[test]
fn trouble_with_a_disk_or_a_member_is_announced_and_so_is_its_end() {
    let mut servers = [Server::start(), Server::unstarted()];
    let [disk, spare, away] = ["disk", "spare", "away"].map(|name| servers[1].path(name));
    let [first, second] = &mut servers;
    second.flags = [&disk, &spare].map(|it| format!("--disk={}", it.display())).into();
    second.start_joining(first);
    servers[1].kill();
    for part in ["node absent", "coordinator absent"] {
        assert_eq!(await_event(&admin(&servers[0]), "member.trouble", part)["data"]["place"], servers[1].url);
    }
    fs::rename(&disk, &away).unwrap();
    fs::create_dir(&disk).unwrap();
    servers[1].restart();
    await_event(&admin(&servers[0]), "member.recovered", "node absent");
    await_event(&admin(&servers[0]), "disk.trouble", "disk failed");
    servers[1].kill();
    fs::rename(&away, &disk).unwrap();
    servers[1].restart();
    await_event(&admin(&servers[0]), "disk.recovered", "disk failed");
}

#[test]
fn every_event_arrives_although_the_leader_is_killed_with_webhooks_pending() {
    let mut servers = cluster::start(3, &[]);
    let (receiver, leader) = (Receiver::start(503), cluster::leader(&servers));
    let survivor = (leader + 1) % 3;
    let webhook = add_webhook(&admin(&servers[leader]), json!({"url": receiver.url}));
    let rope = admin(&servers[leader]).upload("Film").id;
    for number in 0..20 {
        admin(&servers[leader]).expect(
            200,
            &format!("PATCH /api/v1/ropes/{rope}"),
            json!({"title": number.to_string()}),
        );
    }
    until("an attempt has failed", || admin(&servers[leader]).get(&webhook)["last_attempt"]["status"] == 503);
    let pending = feed(&admin(&servers[leader]), "");
    assert!(pending.len() > 20 && receiver.taken().is_empty());

    servers[leader].kill();
    receiver.answer_with(204);
    until("every event has arrived", || pending.iter().all(|event| receiver.taken().contains(event)));
    until("the loss of the leader is told too", || {
        kinds(&receiver.taken()).contains(&"member.trouble".into())
    });
    until("none is pending", || servers[survivor].get(&webhook).json::<Value>().unwrap()["pending"] == 0);
}

#[test]
fn a_receiver_that_hangs_or_redirects_delays_no_other_and_an_event_can_be_sent_again() {
    let server = Server::start().without_fallbacks();
    let admin = admin(&server);
    let (silent, moved, good) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Receiver::start(307), Receiver::start(200));
    let hung = add_webhook(&admin, json!({"url": format!("http://{}/", silent.local_addr().unwrap())}));
    let redirecting = add_webhook(&admin, json!({"url": moved.url}));
    let secret = run(&server, &["webhook", "add", &good.url, "--events", "rope.changed"]);
    let rope = admin.upload("Film").id;
    for number in 0..20 {
        admin.expect(200, &format!("PATCH /api/v1/ropes/{rope}"), json!({"title": number.to_string()}));
    }
    // Behind the one that hangs, they would take five minutes.
    until("the good one has them all", || good.taken().len() == 20);
    assert_eq!(good.taken(), feed(&admin, "")[1..]);
    assert_eq!(admin.get(&hung)["pending"], 21);

    let error = eventually("the redirect is a failure", || {
        admin.get(&redirecting)["last_attempt"]["error"].as_str().map(String::from)
    });
    assert!(
        error.contains("redirects are not followed") && moved.paths().iter().all(|path| path == "/hook"),
        "{error}"
    );

    let (id, first) = (text(&admin.get("/api/v1/webhooks")["items"][2]["id"]), good.taken().remove(0));
    until("all are noted", || !run(&server, &["webhook", "log", &id]).contains("pending"));
    run(&server, &["webhook", "resend", &id, &text(&first["id"])]);
    until("it has come again", || good.taken().get(20) == Some(&first));
    let shown =
        [server.log(), run(&server, &["webhook", "ls", "--json"]), admin.get("/api/v1/audit").to_string()];
    assert!(secret.starts_with("whsec_") && !shown.concat().contains(secret.trim()));

    for bad in [
        json!({"url": "file:///a"}),
        json!({"url": "http://a:b@127.0.0.1/"}),
        json!({"url": good.url, "events": ["rope"]}),
    ] {
        admin.expect(400, "POST /api/v1/webhooks", bad);
    }
    assert_eq!([(); 2].map(|()| admin.status(&format!("DELETE {hung}"))), [204, 404]);
}
