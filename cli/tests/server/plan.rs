use serde_json::Value;

use crate::commands::failure;
use crate::common::{BINARY, Server, clean_command, media};

/// It needs neither a server nor a token.
fn plan(flags: &str) -> Value {
    let mut command = clean_command(BINARY);
    serde_json::from_str(&media::run(command.args(["plan", "--json"]).args(flags.split(' ')))).unwrap()
}

#[test]
fn a_plan_gives_the_viewers_for_some_hardware_and_the_hardware_for_an_audience() {
    let one = plan("--drive emulated --bitrate 8Mbit");
    assert!(
        (155..175).contains(&one["viewers"].as_u64().unwrap()) && one["bottleneck"] == "disk_time",
        "{one}"
    );
    let linked = plan("--drive nvme --network 1Gbit");
    assert!(linked["viewers"] == 112 && linked["bottleneck"] == "network", "{linked}");

    let found = plan("--viewers 3000 --library 100TB --reserve node --bitrate 4Mbit,8Mbit");
    assert!(found["without_a_node"]["viewers"].as_u64().unwrap() >= 3000, "{found}");
    assert!(
        found["disks"].as_u64().unwrap() >= 25 && found["space_share"].as_f64().unwrap() <= 1.0,
        "{found}"
    );
    let text = media::run(clean_command(BINARY).args(["plan", "--library", "100TB"]));
    assert!(text.contains("TOO LITTLE"), "{text}");
}

#[test]
fn parity_saves_space_and_carries_nearly_as_many() {
    let [copied, striped] = ["off", "4+2"]
        .map(|code| plan(&format!("--drive emulated --nodes 3 --disks 2 --library 10TB --reserve none --popularity 0 --parity {code}")));
    let ratio = |field: &str| striped[field].as_f64().unwrap() / copied[field].as_f64().unwrap();
    assert!((0.75..0.78).contains(&ratio("space_share")), "{striped}");
    assert!((0.7..1.1).contains(&ratio("viewers")), "{striped} {copied}");
}

#[test]
fn a_live_plan_starts_from_the_cluster_s_own_figures() {
    let server = Server::start();
    let live = |more: &[&str]| -> Value {
        serde_json::from_str(&media::run(server.client(&["plan", "--live", "--json"]).args(more))).unwrap()
    };
    let status: Value = serde_json::from_str(&media::run(&mut server.client(&["status", "--json"]))).unwrap();
    let (now, grown) = (live(&[]), live(&["--nodes", "4", "--reserve", "none"]));
    assert_eq!(now["node_memory_bytes"], status["nodes"][0]["memory_bytes"]);
    assert_eq!(now["disk_bytes"], status["nodes"][0]["disks"][0]["capacity_bytes"]);
    assert!(now["viewers"].as_u64() > Some(0) && grown["viewers"].as_u64() > now["viewers"].as_u64());
    assert_eq!(grown["disks"], 4);
}

#[test]
fn a_plan_that_cannot_be_made_says_why() {
    for (flags, cause) in [
        ("--bitrate 8", "such as 128kbit"),
        ("--popularity NaN", "from 0 to 4"),
        ("--viewers 1000000 --library 1GB --disks 1", "no cluster"),
        ("--viewers 5 --memory 1KiB --disks 1", "no cluster"),
    ] {
        let message = failure(clean_command(BINARY).arg("plan").args(flags.split(' ')));
        assert!(message.contains(cause), "{flags}: {message}");
    }
}
