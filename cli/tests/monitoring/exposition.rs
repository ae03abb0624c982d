//! What each kind of member shows to Prometheus.

use std::fs::{self, File};

use reqwest::Method;

use crate::common::cluster::metric;
use crate::common::{Server, clean_command, media, until};
use crate::{addresses, targets};

#[test]
fn members_of_every_kind_pass_promtool_and_are_listed_until_they_are_removed() {
    let server = Server::start();
    let (mut node, coordinator) =
        (Server::join_as("node", &server, &[]), Server::join_as("coordinator", &server, &[]));
    let members = [&server, &node, &coordinator];
    node.download(&server.upload(&media::base()));
    node.get("/").error_for_status().unwrap();
    for member in members {
        until("it lists them all", || targets(member) == addresses(members));
        let text = member.get("/metrics").text().unwrap();
        assert!(text.contains("\nropewalk_http_requests_total{"), "{} counts no requests", member.command);
        fs::write(member.path("metrics"), text).unwrap();
        let metrics = File::open(member.path("metrics")).unwrap();
        media::run(clean_command("promtool").args(["check", "metrics"]).stdin(metrics));
    }

    let id = server.cluster().nodes.into_iter().find(|it| it.url == node.url).unwrap().id;
    node.kill();
    let series = format!("ropewalk_node_up{{member=\"{}\",node=\"{id}\"}}", node.address());
    until("it is missed", || metric(&server, &series) == 0.0);
    assert_eq!(targets(&server), addresses([&server, &node, &coordinator]));
    let removal = server.request(Method::DELETE, &format!("/api/v1/cluster/nodes/{id}?force=true"));
    assert_eq!(removal.send().unwrap().status(), 204);
    assert_eq!(targets(&server), addresses([&server, &coordinator]));
    assert!(!server.get("/metrics").text().unwrap().contains(&id.to_string()));
}

#[test]
fn scrubs_collection_the_index_cache_and_a_failed_disk_are_counted() {
    let server = Server::start();
    assert_eq!(metric(&server, "ropewalk_refusals_total{resource=\"disk_time\"}"), 0.0);
    let rope = server.upload(&media::base());
    let lookups = || {
        ["hit", "miss"]
            .map(|it| metric(&server, &format!("ropewalk_index_cache_lookups_total{{outcome=\"{it}\"}}")))
    };
    let before = lookups();
    let sessions = [server.open_session(&rope), server.open_session(&rope)];
    let after = lookups();
    assert!(after[0] > before[0] && after[1] == before[1] + 2.0, "{before:?}, then {after:?}");

    let disk = server.cluster().nodes.remove(0).disks.remove(0);
    let call =
        |method, path: String| server.request(method, &path).send().unwrap().error_for_status().unwrap();
    call(Method::POST, format!("/api/v1/cluster/disks/{}/scrub", disk.id));
    until("both strands are scrubbed", || metric(&server, "ropewalk_scrubbed_strands_total") == 2.0);

    let of_disk = |name: &str| {
        let labels = format!("disk=\"{}\",member=\"{}\",path=\"{}\"", disk.id, server.address(), disk.path);
        metric(&server, &format!("ropewalk_disk_{name}{{{labels}}}"))
    };
    call(Method::DELETE, format!("/api/v1/ropes/{}", rope.id));
    for session in sessions {
        // It may have lapsed by now.
        server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    }
    until("both are collected", || {
        metric(&server, "ropewalk_collected_strands_total") == 2.0 && of_disk("garbage_items") == 0.0
    });

    assert_eq!(of_disk("up"), 1.0);
    fs::remove_file(server.disk().join("ropewalk-disk.json")).unwrap();
    until("the disk is shown as failed", || of_disk("up") == 0.0);
}
