use ropewalk_api::Session;
use serde_json::{Value, json};

use super::Stage;
use crate::common::{cluster, json, media, until};
use crate::{refusal, replicas, run, with_disks};

#[test]
fn parity_needs_a_device_for_each_unit() {
    let (server, _) = with_disks(6);
    assert!(refusal(&server, "cluster set --parity=4+2").contains("devices"));
    for code in ["4", "4+0", "0+2", "33+1", "4+2+1", "+"] {
        let request = server.request(reqwest::Method::PATCH, "/api/v1/cluster/settings");
        let response = request.json(&json!({"parity": code})).send().unwrap();
        assert!(
            response.status().is_client_error() && response.text().unwrap().contains("such as 4+2"),
            "{code}"
        );
    }
    let settings: Value = json(server.get("/api/v1/cluster/settings"), 200);
    assert_eq!(settings["parity"], "off");
}

#[test]
fn only_what_is_old_enough_is_striped_and_a_small_title_gets_as_many_copies() {
    let Some(stage) = Stage::new(1, 6) else { return };
    let server = stage.first();
    run(server, "cluster set --parity=4+2");
    // A scrub takes the leader some rounds, in each of which it could have begun.
    run(server, "disk scrub");
    until("the scrub is over", || (0..6).all(|number| stage.disk(number).scrubbed_at.is_some()));
    assert_eq!((crate::repair_steps(server), stage.parity(&stage.rope)), (0, None));

    let small = server.upload(&media::base());
    stage.stripe();
    until("two devices may fail", || stage.status().may_fail.is_some_and(|it| it.devices == 2));
    assert_eq!((replicas(server, &small).items.len(), stage.parity(&small)), (3, None));
    assert!(cluster::metric(server, "ropewalk_striped_bytes") > 50e6);

    run(server, &format!("rm {} {}", stage.rope.id, small.id));
    until("every file is gone", || (0..6).all(|number| stage.devices.files(number).is_empty()));
}

#[test]
fn another_code_stripes_anew_and_none_gives_replicas_back() {
    let Some(mut stage) = Stage::striped(1, 6) else { return };
    run(stage.first(), "cluster set --parity=3+1");
    until("it is 3+1", || {
        stage.parity(&stage.rope).as_deref() == Some("3+1") && stage.stored_tenths() == Some(13)
    });
    stage.assert_plays();

    let holder = (0..6).find(|&number| !stage.devices.files(number).is_empty()).unwrap();
    stage.devices.wipe(holder);
    run(stage.first(), "cluster set --parity=off");
    until("it is two replicas", || stage.parity(&stage.rope).is_none() && stage.stored_tenths() == Some(20));
    stage.restart_all();
    stage.assert_plays();
}

#[test]
fn a_drained_disk_gives_its_shard_to_a_new_one() {
    let Some(stage) = Stage::striped(1, 6) else { return };
    let (server, old) = (stage.first(), stage.disk(2).path);
    run(server, &format!("disk drain {old}"));
    assert!(refusal(server, &format!("disk remove {old}")).contains("still has"));
    run(server, &format!("disk add {}", stage.devices.disk(6).display()));
    until("it is empty", || stage.devices.files(2).is_empty());
    until("it is removed", || server.client(&["disk", "remove", &old]).output().unwrap().status.success());
    stage.await_stripes();
    [0, 1].into_iter().for_each(|number| stage.devices.wipe(number));
    stage.assert_plays();
}

#[test]
fn rebalancing_gives_a_new_disk_its_share_of_shards() {
    let Some(stage) = Stage::new(1, 6) else { return };
    (0..5).for_each(|_| drop(stage.first().upload(&super::film())));
    stage.stripe();
    run(stage.first(), &format!("disk add {}", stage.devices.disk(6).display()));
    run(stage.first(), "cluster set --rebalance=on");
    until("it has shards", || stage.disk(6).stored_bytes > 10 << 20);
    until("they have stopped moving", || {
        stage.first().cluster().repairs.is_empty() && stage.settled_sizes().is_some()
    });
    assert_eq!(stage.status().may_fail.map(|it| it.devices), Some(2));
    stage.assert_plays();
}

#[test]
fn a_striped_title_in_demand_gains_a_whole_replica_and_sheds_it_later() {
    let Some(mut stage) = Stage::striped(1, 6) else { return };
    stage.servers[0].flags.push("--drive-profile=10MB/s@1ms".into());
    stage.restart_all();
    let server = stage.first();
    run(server, "cluster set --extra-replica-hold-s=1");
    // At places of their own, or they would count as one.
    let open = |start_s| {
        let request = json!({"rope": stage.rope.id, "start_s": start_s});
        json::<Session>(server.try_open_session(&request), 201)
    };
    let sessions = [0, 10, 20, 30, 40, 50].map(open);
    let is_replica = |size: &u64| *size > stage.whole.len() as u64 / 2;
    until("it has a replica", || stage.settled_sizes().is_some_and(|it| it.iter().flatten().any(is_replica)));
    assert!(replicas(server, &stage.rope).extra > 0);
    assert_eq!(stage.parity(&stage.rope).as_deref(), Some("4+2"));
    stage.assert_plays();

    sessions.iter().for_each(|session| drop(run(server, &format!("end-session {}", session.id))));
    stage.await_stripes();
}
