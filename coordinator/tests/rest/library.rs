use futures_util::future::join_all;
use serde_json::json;

use crate::{Answer, Rig, as_admin};

fn ids(page: &Answer) -> Vec<String> {
    page.body["items"].as_array().unwrap().iter().map(|rope| rope["id"].as_str().unwrap().into()).collect()
}

#[tokio::test]
async fn paging_neither_skips_nor_repeats_while_the_library_changes() {
    let rig = Rig::new().await;
    let mut expected = Vec::new();
    for _ in 0..12 {
        expected.insert(0, rig.upload(false).await);
    }
    let (mut seen, mut pages, mut cursor) = (Vec::new(), 0, String::new());
    loop {
        let page = rig.call(&format!("GET /api/v1/ropes?limit=4{cursor}"), "").await.expect(200);
        seen.extend(ids(&page));
        pages += 1;
        let Some(next) = page.body["next"].as_str() else { break };
        cursor = format!("&cursor={next}");
        rig.upload(false).await;
        rig.call(&format!("DELETE /api/v1/ropes/{}", seen.last().unwrap()), "").await.expect(204);
    }
    assert_eq!((seen, pages), (expected, 3));
}

#[tokio::test]
async fn uploads_at_the_same_time_are_all_listed() {
    let rig = Rig::new().await;
    let mut uploaded = join_all((0..120).map(|_| rig.upload(false))).await;
    let mut listed = ids(&rig.call("GET /api/v1/ropes?limit=1000", "").await);
    uploaded.sort();
    listed.sort();
    assert_eq!(listed, uploaded);
    assert_eq!(ids(&rig.call("GET /api/v1/ropes", "").await).len(), 100);
}

#[tokio::test]
async fn a_patch_changes_only_what_it_names() {
    let rig = Rig::new().await;
    let route = format!("PATCH /api/v1/ropes/{}", rig.upload(true).await);
    let mut rope = rig.call(&route, "{}").await.expect(200).body;
    rope["title"] = "é".repeat(500).into();
    assert_eq!(rig.call(&route, json!({"title": rope["title"]})).await.body, rope);
    rope["public"] = false.into();
    assert_eq!(rig.call(&route, json!({"public": false})).await.body, rope);
}

#[tokio::test]
async fn every_bad_request_gets_a_problem_that_names_the_cause() {
    let rig = Rig::new().await;
    let patch = format!("PATCH /api/v1/ropes/{}", rig.upload(false).await);
    let (long_title, huge) = (json!({"title": "x".repeat(501)}).to_string(), " ".repeat(70_000));
    for (route, body, status, words) in [
        ("GET /nowhere", "", 404, "no such route"),
        ("GET /api/v1/ropes/nonsense", "", 404, "not a title id"),
        ("GET /api/v1/ropes/%ff", "", 404, "not valid text"),
        ("DELETE /api/v1/ropes/00000000000000000000000000", "", 404, "no title"),
        ("PATCH /api/v1/ropes/00000000000000000000000000", "{}", 404, "no title"),
        ("GET /play/00000000000000000000000000.avi", "", 404, ".mp4"),
        ("PUT /api/v1/ropes", "", 405, "Allow"),
        ("GET /api/v1/ropes?limit=0", "", 400, "limit"),
        ("GET /api/v1/ropes?limit=1001", "", 400, "limit"),
        ("GET /api/v1/ropes?limit=many", "", 400, "limit"),
        ("GET /api/v1/ropes?cursor=12", "", 400, "cursor"),
        ("POST /api/v1/ropes?public=maybe", "movie", 400, "public"),
        ("POST /api/v1/ropes?titel=x", "movie", 400, "titel"),
        ("POST /api/v1/ropes?title=+", "movie", 400, "title"),
        ("PATCH /api/v1/cluster/settings", r#"{"replicas": 0}"#, 400, "replicas"),
        ("PATCH /api/v1/cluster/settings", r#"{"reserve": "rack"}"#, 400, "reserve"),
        ("PATCH /api/v1/cluster/settings", r#"{"repair_grace_s": -1}"#, 400, "repair_grace_s"),
        ("POST /api/v1/cluster/disks/00000000000000000000000000/drain", "", 404, "no disk"),
        ("DELETE /api/v1/cluster/nodes/00000000000000000000000000", "", 404, "no node"),
        (&patch, "{", 400, "JSON"),
        (&patch, r#"{"public": 1}"#, 400, "public"),
        (&patch, r#"{"version": 2}"#, 400, "version"),
        (&patch, &long_title, 400, "title"),
        (&patch, &huge, 413, "at most"),
    ] {
        rig.call(route, body).await.expect_problem(status, words);
    }
    assert_eq!(rig.call("PUT /api/v1/cluster", "").await.headers["allow"], "GET,HEAD");
    let form = as_admin("POST /api/v1/ropes").header("content-type", "multipart/form-data; boundary=x");
    rig.send(form, "movie").await.expect_problem(415, "not a form");
}

#[tokio::test]
async fn metrics_name_routes_and_never_ropes() {
    let rig = Rig::new().await;
    let rope = rig.upload(false).await;
    for method in ["GET", "BREW"] {
        rig.call(&format!("{method} /api/v1/ropes/{rope}"), "").await;
        rig.call(&format!("{method} /{rope}"), "").await;
    }
    let metrics = rig.call("GET /metrics", "").await.body;
    let text = metrics.as_str().unwrap();
    assert!(
        text.contains(
            r#"ropewalk_http_requests_total{method="GET",route="/api/v1/ropes/{id}",status="200"} 1"#
        )
    );
    assert!(text.contains("\nropewalk_raft_leader 1\n"));
    assert!(!text.contains(&rope) && !text.contains("BREW"));
}
