//! Dashboards and alerts, against three members under load.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::time::{Duration, Instant};
use std::{fs, thread};

use reqwest::Method;
use reqwest::blocking::Response;
use serde_json::json;

use crate::common::{PATIENCE, Server, cluster, eventually, media, until};
use crate::prometheus::Prometheus;
use crate::{addresses, dashboards, repository, targets};

#[test]
fn every_panel_gets_data_and_a_killed_member_raises_its_alert() {
    let mut servers = cluster::start(3, &[]);
    let prometheus = Prometheus::start(&servers[0]);
    let rope = servers[0].upload(&media::sized(60, 2_000_000));
    let watch = |server: &Server| server.get(&server.open_session(&rope).mp4_url).error_for_status().unwrap();
    let mut viewers: Vec<_> = servers.iter().chain(&servers).map(watch).collect();

    let mut unanswered = dashboards::queries(&servers[0].cluster().id.to_string());
    let mut expressions: Vec<_> = unanswered.iter().map(|query| query.expression.clone()).collect();
    let deadline = Instant::now() + PATIENCE;
    while !unanswered.is_empty() || prometheus.query("up == 1").len() < 3 {
        let places: Vec<_> = unanswered.iter().map(|query| &query.place).collect();
        assert!(Instant::now() < deadline, "a member is not scraped, or these get no data: {places:#?}");
        put_load_on(&servers, &mut viewers);
        unanswered.retain(|query| !query.is_answered_by(&prometheus.query_range(&query.expression)));
    }

    let rules = eventually("every rule has been evaluated", || {
        Some(prometheus.rules()).filter(|rules| rules.iter().all(|rule| rule["health"] != "unknown"))
    });
    let runbook = fs::read_to_string(repository().join("docs/guides/runbook.md")).unwrap();
    let unit_tests = fs::read_to_string(repository().join("ops/prometheus/alerts.test.yml")).unwrap();
    for rule in &rules {
        let (name, expression) = (rule["name"].as_str().unwrap(), rule["query"].as_str().unwrap());
        assert_eq!(rule["health"], "ok", "{name}: {}", rule["lastError"]);
        assert_eq!(rule["annotations"]["runbook"], format!("docs/guides/runbook.md#{}", name.to_lowercase()));
        assert!(runbook.contains(&format!("### {name}\n")), "{name} is not in the runbook");
        assert!(unit_tests.contains(&format!("alertname: {name}\n")), "{name} has no unit test");
        prometheus.query(expression);
        expressions.push(expression.into());
    }
    // A misspelt name or label is no error to Prometheus, and would keep an alert quiet for good.
    for selector in expressions.iter().flat_map(|it| selectors(it)).collect::<BTreeSet<_>>() {
        assert!(!prometheus.query(selector).is_empty(), "{selector} selects nothing");
    }
    drop(viewers);

    until("all is well", || {
        ["RopewalkMemberDown", "RopewalkNoLeader"].iter().all(|name| prometheus.pending(name).is_empty())
    });
    servers[2].kill();
    until("its alert is pending", || {
        let down = prometheus.pending("RopewalkMemberDown");
        down.len() == 1 && down[0]["instance"] == servers[2].address()
    });
    servers[1].kill();
    until("the lack of a leader is noticed", || !prometheus.pending("RopewalkNoLeader").is_empty());
    assert_eq!(targets(&servers[0]), addresses(&servers));
}

/// About a second of an audience, and a title's whole life through each member.
fn put_load_on(servers: &[Server], viewers: &mut [Response]) {
    for viewer in viewers {
        io::copy(&mut viewer.take(250_000), &mut io::sink()).unwrap();
    }
    for server in servers {
        let rope = server.upload(&media::faststart());
        let session = server.open_session(&rope);
        server.get(&session.mp4_url).error_for_status().unwrap().bytes().unwrap();
        let session = format!("/api/v1/sessions/{}", session.id);
        let report = json!({"op": "report", "startup_s": 0.3, "stalls": 0, "stalled_s": 0});
        for request in [
            server.request(Method::POST, &format!("{session}/commands")).json(&report),
            server.request(Method::DELETE, &session),
            server.request(Method::DELETE, &format!("/api/v1/ropes/{}", rope.id)),
        ] {
            request.send().unwrap().error_for_status().unwrap();
        }
    }
    // Prometheus has nothing new before its next scrape.
    thread::sleep(Duration::from_secs(1));
}

/// The metrics that an expression names, each with its matchers. There is at least one.
fn selectors(expression: &str) -> Vec<&str> {
    let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    let (mut found, mut rest) = (Vec::new(), expression);
    while let Some(start) = rest.find(is_in_name) {
        rest = &rest[start..];
        let mut end = rest.find(|letter| !is_in_name(letter)).unwrap_or(rest.len());
        let has_matchers = rest[end..].starts_with('{');
        if has_matchers {
            end = rest.find('}').unwrap() + 1;
        }
        // No label or keyword has an underscore, and a function has a bracket after it.
        if has_matchers || (rest[..end].contains('_') && !rest[end..].trim_start().starts_with('(')) {
            found.push(&rest[..end]);
        }
        rest = &rest[end..];
    }
    assert!(!found.is_empty(), "{expression} names no metric");
    found
}
