//! Two members of different releases, with work that neither can do alone. `make test-upgrade` runs these.

use std::collections::BTreeMap;
use std::fs;

use reqwest::{Method, Url};
use ropewalk_api::edits::Edited;
use ropewalk_api::{Replicas, Rope};
use serde_json::json;

use crate::common::{Server, json, media, until};
use crate::old::{Release, old_member, start, stop};
use crate::{run, studio};

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn a_new_coordinator_works_with_an_old_node() {
    let [mut first, node] = old_pair();
    stop(&mut first);
    start(&mut first, Release::New);
    assert_work_together(&first, &node);
}

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn an_old_coordinator_works_with_a_new_node() {
    let [first, mut node] = old_pair();
    stop(&mut node);
    start(&mut node, Release::New);
    assert_work_together(&first, &node);
}

fn old_pair() -> [Server; 2] {
    let first = old_member("serve", &[], None);
    let node = old_member("node", &[], Some(&first));
    [first, node]
}

fn assert_work_together(first: &Server, node: &Server) {
    until("both disks work", || {
        let disks = first.cluster().nodes.into_iter().flat_map(|node| node.disks);
        disks.filter(|disk| disk.fault.is_none()).count() == 2
    });
    assert_both_store(first, node);
    assert_each_plays_from_the_other(first, node);
    assert!(run(node, "status").contains(&first.url));
}

/// A resumable upload with images, and a recording.
fn assert_both_store(first: &Server, node: &Server) {
    media::run(node.client(&["upload"]).arg(media::base()));
    let uploaded = first.ropes().remove(0);
    assert_eq!(
        (uploaded.replicas, node.get(&format!("/play/{}/poster.jpg", uploaded.id)).status().as_u16()),
        (2, 200)
    );

    let (sent, recording) = (studio::stream(2, ""), studio::start(first, json!({})));
    assert_eq!(studio::put(first, &recording, fs::read(&sent).unwrap()).status(), 204);
    until("the recording has two replicas", || studio::rope_of(first, &recording).replicas == 2);
    studio::assert_same_frames(&studio::kept(first, &recording), &sent);
}

/// A title with one half on each node, under one ticket, as a viewer has it who fails over.
fn assert_each_plays_from_the_other(first: &Server, node: &Server) {
    run(first, "cluster set --replicas=1");
    let holder = |rope: &Rope| {
        json::<Replicas>(first.get(&format!("/api/v1/ropes/{}/replicas", rope.id)), 200).items[0].node
    };
    let head = first.upload(&media::base());
    let mut uploads = std::iter::repeat_with(|| first.upload(&media::base())).take(30);
    let tail = uploads.find(|tail| holder(tail) != holder(&head)).expect("all went to one node");
    let edit = first.request(Method::POST, &format!("/api/v1/ropes/{}/edits", head.id));
    let joined: Edited =
        json(edit.json(&json!({"op": "concat", "with": {"rope": tail.id}})).send().unwrap(), 201);

    let session = first.open_session(&joined.rope);
    let [here, there] = [first, node].map(|server| {
        let mut files = BTreeMap::new();
        for url in [&session.mp4_url, &session.hls_url, &session.dash_url] {
            let path = Url::parse(url).unwrap().path().to_owned();
            fetch_all(server, &Url::parse(&server.url).unwrap().join(&path).unwrap(), &mut files);
        }
        files
    });
    assert!(here.len() > 6 && here.keys().eq(there.keys()), "{:?}", here.keys());
    // Release 0.1.0 names no unknown language, and gives each playlist a target of its own.
    let comparable = |path: &str, bytes: &[u8]| match path.ends_with(".m3u8") {
        true => {
            let text = String::from_utf8_lossy(bytes).replace("LANGUAGE=\"und\",", "");
            Vec::from_iter(text.lines().filter(|it| !it.starts_with("#EXT-X-TARGETDURATION")))
                .join("\n")
                .into()
        }
        false => bytes.to_vec(),
    };
    for (path, bytes) in &here {
        assert!(
            comparable(path, bytes) == comparable(path, &there[path]),
            "the releases serve {path} differently"
        );
    }
    let pictures = studio::pictures(&media::base());
    assert!(studio::pictures(&first.download(&joined.rope)) == [&pictures[..], &pictures].concat());
}

/// Adds a file under its path, and if it is a playlist, all that it names.
fn fetch_all(server: &Server, url: &Url, files: &mut BTreeMap<String, Vec<u8>>) {
    let response = server.anonymous(Method::GET, url.as_str()).send().unwrap();
    assert_eq!(response.status(), 200, "{url}: {:?}", response.text());
    let bytes = response.bytes().unwrap();
    let is_new = files.insert(url.path().into(), bytes.to_vec()).is_none();
    if is_new && url.path().ends_with(".m3u8") {
        for line in std::str::from_utf8(&bytes).unwrap().lines().filter(|line| !line.is_empty()) {
            let quoted = line.split_once("URI=\"").and_then(|(_, rest)| rest.split('"').next());
            if let Some(name) = quoted.or((!line.starts_with('#')).then_some(line)) {
                fetch_all(server, &url.join(name).unwrap(), files);
            }
        }
    }
}
