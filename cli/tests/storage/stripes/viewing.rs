use std::fs::{self, File};

use reqwest::Method;
use ropewalk_api::{Rope, Session};
use serde_json::{Value, json};

use super::{Stage, film};
use crate::common::{json, media, until};
use crate::run;

fn session(stage: &Stage, mut request: Value) -> Session {
    request["rope"] = json!(stage.rope.id);
    json(stage.first().try_open_session(&request), 201)
}

fn etag(stage: &Stage) -> String {
    let url = session(stage, json!({})).mp4_url;
    let response = stage.first().anonymous(Method::HEAD, &url).send().unwrap();
    response.headers()["etag"].to_str().unwrap().into()
}

fn hls_frames(stage: &Stage) -> Vec<String> {
    let url = format!("{}/play/{}.m3u8", stage.first().url, stage.rope.id);
    media::frames(url.as_ref())
}

fn end_sessions(stage: &Stage) {
    let page: Value = json(stage.first().get("/api/v1/sessions"), 200);
    for session in page["items"].as_array().unwrap() {
        run(stage.first(), &format!("end-session {}", session["id"].as_str().unwrap()));
    }
}

#[test]
fn a_title_is_the_same_once_it_is_striped_in_half_as_much_again() {
    let Some(mut stage) = Stage::new(3, 2) else { return };
    let before = (etag(&stage), hls_frames(&stage));
    end_sessions(&stage);
    stage.stripe();
    let stored: u64 = stage.settled_sizes().unwrap().iter().flatten().sum();
    assert!((150..156).contains(&(100 * stored / stage.whole.len() as u64)), "{stored}");
    let status = stage.status();
    assert_eq!(status.may_fail.map(|it| (it.devices, it.nodes)), Some((2, 1)));
    assert_eq!(status.cluster.problems, [""; 0]);
    assert!(run(stage.first(), "status").contains("May fail without loss"));

    stage.restart_all();
    stage.assert_plays();
    assert!((etag(&stage), hls_frames(&stage)) == before);
    let mut random = fastrand::Rng::with_seed(1);
    for class in ["predictive", "guaranteed"] {
        let url = session(&stage, json!({"class": class})).mp4_url;
        for _ in 0..8 {
            let from = random.usize(..stage.whole.len());
            let to = (from + random.usize(..10 << 20)).min(stage.whole.len() - 1);
            let request =
                stage.first().anonymous(Method::GET, &url).header("range", format!("bytes={from}-{to}"));
            assert!(
                request.send().unwrap().bytes().unwrap() == stage.whole[from..=to],
                "{class} {from}-{to}"
            );
        }
    }
}

#[test]
fn a_viewer_goes_on_while_its_title_is_striped() {
    let Some(stage) = Stage::new(1, 6) else { return };
    let playing = session(&stage, json!({}));
    let response = stage.first().anonymous(Method::GET, &playing.mp4_url).send().unwrap();
    run(stage.first(), "cluster set --parity=4+2 --stripe-after-s=0");
    until("it is striped", || stage.parity(&stage.rope).is_some());
    assert!(response.bytes().unwrap() == stage.whole);
    end_sessions(&stage);
    stage.await_stripes();
}

#[test]
fn edits_of_stripes_give_what_edits_of_replicas_do() {
    let Some(stage) = Stage::new(1, 6) else { return };
    let server = stage.first();
    let original = server.request(Method::POST, "/api/v1/ropes?images=false&keep_original=true");
    let other: Rope = json(original.body(File::open(film()).unwrap()).send().unwrap(), 201);
    let edit = |edit: &Value| {
        let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/edits", stage.rope.id));
        json::<Rope>(request.json(edit).send().unwrap(), 201)
    };
    let with = json!({"rope": other.id, "start_s": 40, "end_s": 52});
    let edits = [
        json!({"op": "substring", "start_s": 6, "end_s": 44}),
        json!({"op": "substring", "start_s": 31.2, "end_s": 36.52, "exact": true}),
        json!({"ops": [{"op": "substring", "start_s": 0, "end_s": 20}, {"op": "insert", "at_s": 10, "with": with}]}),
    ];
    let made: Vec<_> = edits.iter().map(edit).collect();
    let frames = |rope: &Rope| media::frames(&server.download(rope));
    let before: Vec<_> = made.iter().map(frames).collect();
    stage.stripe();
    assert_eq!(stage.parity(&other).as_deref(), Some("4+2"));

    assert!(Vec::from_iter(made.iter().map(frames)) == before);
    assert!(Vec::from_iter(edits.iter().map(|it| frames(&edit(it)))) == before);
    let saved = server.get(&format!("/api/v1/ropes/{}/original", other.id)).bytes().unwrap();
    assert!(saved == fs::read(film()).unwrap());
}

#[test]
fn a_viewer_costs_each_disk_a_share_and_gives_it_back() {
    let Some(stage) = Stage::striped(1, 6) else { return };
    let headrooms = || Vec::from_iter((0..6).map(|number| stage.disk(number).headroom));
    let is_idle = || (0..6).all(|number| stage.disk(number).sessions == 0);
    until("nobody watches", is_idle);
    let idle = headrooms();
    session(&stage, json!({}));
    until("every disk has booked it", || headrooms().iter().zip(&idle).all(|(now, idle)| now < idle));
    end_sessions(&stage);
    until("every disk is free", || is_idle() && headrooms().iter().zip(&idle).all(|(now, idle)| now >= idle));
}
