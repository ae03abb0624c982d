use std::collections::BTreeSet;

use reqwest::Method;
use ropewalk_api::{Problem, ReserveSetting, Resource, Rope, Session};
use serde_json::json;

use crate::common::{Server, cluster, eventually, json, media, problem, until};
use crate::*;

/// Room for four viewers of [`title`].
const SMALL: &str = "--network-rate=5.3Mbit/s";

fn title() -> PathBuf {
    media::sized(12, 1_000_000)
}

/// The viewers who are admitted, of `count` who arrive at once through all `servers`, and the refusals.
fn rush(servers: &[&Server], rope: &Rope, count: usize) -> (Vec<Session>, Vec<Problem>) {
    let answers: Vec<_> = std::thread::scope(|scope| {
        let arrive = |n: usize| {
            scope.spawn(move || servers[n % servers.len()].try_open_session(&json!({"rope": rope.id})))
        };
        (0..count).map(arrive).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let (admitted, refused): (Vec<_>, Vec<_>) =
        answers.into_iter().partition(|answer| answer.status() == 201);
    let sessions: Vec<Session> = admitted.into_iter().map(|answer| json(answer, 201)).collect();
    // A pause keeps the reservation for longer than the test takes.
    for session in &sessions {
        let pause = servers[0].request(Method::POST, &format!("/api/v1/sessions/{}/commands", session.id));
        json::<Session>(pause.json(&json!({"op": "pause"})).send().unwrap(), 200);
    }
    (sessions, refused.into_iter().map(|answer| problem(answer, 503)).collect())
}

fn stop(server: &Server, sessions: &[Session]) {
    for session in sessions {
        let request = server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id));
        assert_eq!(request.send().unwrap().status(), 204);
    }
}

fn play(server: &Server, rope: &Rope, range: &str) -> reqwest::blocking::Response {
    server.anonymous(Method::GET, &format!("/play/{}.mp4", rope.id)).header("range", range).send().unwrap()
}

#[test]
fn nobody_is_refused_while_a_replica_has_room_and_a_dead_node_is_skipped() {
    let first = Server::start_with(&[SMALL]);
    let mut second = add_node(&first, &[SMALL]);
    let rope = first.upload(&title());
    let idle = replicas(&first, &rope);
    assert!(idle.headroom > 1.5 && (9_000_000..10_000_000).contains(&idle.headroom_bps), "{idle:?}");

    let (sessions, refusals) = rush(&[&first, &second], &rope, 12);
    assert_eq!(sessions.iter().filter(|session| session.mp4_url.starts_with(&second.url)).count(), 4);
    assert_eq!(sessions.len(), 8);
    assert!(refusals.iter().all(|refusal| refusal.resource == Some(Resource::Network)));
    assert!(replicas(&first, &rope).headroom < 0.4 && first.cluster().headroom_bps < 2_000_000);
    for session in &sessions[..2] {
        stop(&first, std::slice::from_ref(session));
        let admitted =
            eventually("the room is taken", || Some(rush(&[&first], &rope, 2).0.len()).filter(|&n| n > 0));
        assert_eq!(admitted, 1);
    }

    let own: Vec<_> = sessions.into_iter().skip(2).filter(|it| it.mp4_url.starts_with(&first.url)).collect();
    stop(&first, &own);
    second.kill();
    // Those who were refused keep their places in the line for a while.
    let answer =
        eventually("a newcomer has its turn", || play(&first, &rope, "bytes=1000-").error_for_status().ok());
    let location = answer.headers()["location"].to_str().unwrap();
    assert!(location.starts_with(&first.url));
    let served = first.anonymous(Method::GET, location).send().unwrap().bytes().unwrap();
    std::fs::write(first.path("served.mp4"), served).unwrap();
    assert_eq!(media::frames(&first.path("served.mp4")), media::frames(&title()));
}

#[test]
fn a_player_that_comes_back_to_seek_keeps_its_session_on_whichever_node() {
    let first = Server::start();
    let _second = add_node(&first, &[]);
    let rope = first.upload(&title());
    let mut locations = BTreeSet::new();
    for range in ["bytes=0-99", "bytes=500000-500099", "bytes=900000-900099", "bytes=100-199"] {
        let location = play(&first, &rope, range).headers()["location"].to_str().unwrap().to_owned();
        let part = first.anonymous(Method::GET, &location).header("range", range).send().unwrap();
        assert_eq!(part.bytes().unwrap().len(), 100);
        locations.insert(location.split("/stream").next().unwrap().to_owned());
    }
    assert_eq!(locations.len(), 1);
    until("it holds one reservation", || {
        first.cluster().nodes.iter().map(|node| node.sessions).sum::<u32>() == 1
    });
}

#[test]
fn the_reserve_holds_under_a_rush_through_every_coordinator_and_takes_a_dead_node_s_viewers() {
    let mut servers = cluster::start(3, &[SMALL]);
    run(&servers[0], "cluster set --replicas=3");
    let rope = servers[0].upload(&title());
    assert!(servers.iter().all(|server| server.cluster().reserve == ReserveSetting::Disk));

    // Each node has room for 4.4, of which half of another's viewers must stay free.
    let (mut sessions, refusals) = rush(&Vec::from_iter(&servers), &rope, 24);
    assert!(refusals.iter().all(|refusal| refusal.resource == Some(Resource::Reserve)), "{refusals:?}");
    until("the rest of the room is taken", || {
        sessions.extend(rush(&[&servers[1]], &rope, 1).0);
        sessions.len() >= 7
    });
    let counts: Vec<_> = servers[0].cluster().nodes.iter().map(|node| f64::from(node.sessions)).collect();
    for (own, failed) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        assert!(counts[own] + counts[failed] / 2.0 <= 4.5, "{counts:?}");
    }
    assert_eq!(problem(play(&servers[2], &rope, "bytes=0-"), 503).resource, Some(Resource::Reserve));

    // Set outright, so that it outlasts the third disk.
    run(&servers[0], "cluster set --reserve=disk");
    let dead = (0..3).min_by_key(|&n| node_status(&servers[0], &servers[n]).sessions).unwrap();
    let orphans = node_status(&servers[0], &servers[dead]).sessions;
    servers.remove(dead).kill();
    until("there is a quorum", || servers[0].get("/readyz").status() == 200);
    problem(play(&servers[0], &rope, "bytes=0-"), 503);
    for viewer in 0..orphans {
        let request = servers[0].anonymous(Method::GET, &format!("/play/{}.mp4", rope.id));
        assert_eq!(
            request.header("range", "bytes=1000-").header("user-agent", viewer).send().unwrap().status(),
            307
        );
    }
    run(&servers[0], "cluster set --reserve=none");
    sessions.retain(|session| servers.iter().any(|server| session.mp4_url.starts_with(&server.url)));
    stop(&servers[1], &sessions);
    assert_all_play(&servers[0], 1, &title());
}

#[test]
fn a_title_whose_viewers_share_reads_and_fill_the_network_gains_a_replica() {
    let first = Server::start_with(&[SMALL]);
    let _second = add_node(&first, &[SMALL]);
    run(&first, "cluster set --replicas=1");
    let rope = first.upload(&title());
    let earlier = first.open_session(&rope);
    assert!(first.http.get(&earlier.mp4_url).send().unwrap().bytes().unwrap().len() > 1_000_000);
    stop(&first, &[earlier]);

    // All of it is in memory now, so they need no stream of their own.
    assert_eq!(rush(&[&first], &rope, 4).0.len(), 4);
    await_settled(&first, 2);
}

#[test]
fn a_title_in_demand_gains_a_replica_and_sheds_it_later() {
    let first = Server::start_with(&[SMALL]);
    let _second = add_node(&first, &[SMALL]);
    run(&first, "cluster set --replicas=1 --extra-replica-hold-s=1");
    let rope = first.upload(&title());
    let (mut sessions, _) = rush(&[&first], &rope, 4);
    await_settled(&first, 2);
    assert_eq!(replicas(&first, &rope).extra, 1);
    sessions.extend(rush(&[&first], &rope, 4).0);
    assert_eq!(sessions.len(), 8);

    stop(&first, &sessions);
    await_settled(&first, 1);
    assert_all_play(&first, 1, &title());
}
