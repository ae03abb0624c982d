use axum::body::Body;
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::sync::oneshot;

use crate::{Rig, as_admin, until};

impl Rig {
    fn strands(&self) -> usize {
        self.node.0.lock().strands.len()
    }

    async fn ropes(&self) -> u64 {
        self.call("GET /api/v1/cluster", "").await.body["ropes"].as_u64().unwrap()
    }

    /// Drops a request once the node has its strands, as a server does when the client goes.
    async fn drop_an_upload_after(&self, step: impl Future<Output = ()>) {
        let before = self.strands();
        self.node.0.lock().hangs = true;
        tokio::select! {
            answer = self.call("POST /api/v1/ropes", "movie") => panic!("{answer:?}"),
            () = async { until(|| self.strands() > before).await; step.await } => {}
        }
    }

    /// Stops in the middle of an upload, with no chance to clear up.
    async fn crash(self, fault: Option<&str>, discard_fails: bool) -> Self {
        self.drop_an_upload_after(self.coordinator.stop()).await;
        self.node.0.lock().fault = fault.map(Into::into);
        self.node.0.lock().discard_fails = discard_fails;
        Self::start(self.directory, self.node, None).await
    }
}

#[tokio::test]
async fn an_upload_that_fails_breaks_or_is_dropped_leaves_nothing() {
    let rig = Rig::new().await;
    rig.call("POST /api/v1/ropes", "spreadsheet").await.expect_problem(415, "not a movie");
    until(|| rig.strands() == 0).await;

    let broken = Body::from_stream(stream::iter([Ok("mov"), Err(std::io::Error::other("reset"))]));
    rig.send(as_admin("POST /api/v1/ropes"), broken).await.expect_problem(400, "broke off");
    until(|| rig.strands() == 0).await;

    rig.drop_an_upload_after(async {}).await;
    until(|| rig.strands() == 0).await;
    assert_eq!(rig.ropes().await, 0);
}

#[tokio::test]
async fn clearing_up_after_one_upload_spares_another_that_is_under_way() {
    let rig = Rig::new().await;
    let (finish, finished) = oneshot::channel();
    let slow = rig.send(as_admin("POST /api/v1/ropes"), Body::from_stream(stream::once(finished).boxed()));
    let (answer, ()) = tokio::join!(slow, async {
        until(|| rig.strands() == 2).await;
        rig.call("POST /api/v1/ropes", "spreadsheet").await.expect(415);
        until(|| rig.strands() == 2).await;
        finish.send("movie").unwrap();
    });
    answer.expect(201);
    assert_eq!((rig.strands(), rig.node.0.lock().discards_asked), (2, 1));
}

#[tokio::test]
async fn a_start_is_not_ready_until_the_last_run_s_uploads_are_gone() {
    let rig = Rig::new().await;
    rig.upload(false).await;
    let rig = rig.crash(None, true).await;
    until(|| rig.node.0.lock().discards_asked > 0).await;
    rig.call("GET /readyz", "").await.expect_problem(503, "unfinished uploads");

    rig.node.0.lock().discard_fails = false;
    rig.coordinator.recovered().await;
    rig.call("GET /readyz", "").await.expect(200);
    assert_eq!((rig.ropes().await, rig.strands()), (1, 2));
}

#[tokio::test]
async fn a_faulty_disk_holds_up_no_start_and_is_cleared_when_it_returns() {
    let rig = Rig::new().await;
    rig.call("PATCH /api/v1/cluster/settings", json!({"replicas": 1})).await.expect(200);
    rig.upload(false).await;
    let rig = rig.crash(Some("no marker"), false).await;
    rig.coordinator.recovered().await;
    rig.call("GET /readyz", "").await.expect_problem(503, "no disk is working");
    rig.call("POST /api/v1/ropes", "movie").await.expect_problem(503, "no marker");
    assert_eq!(rig.call("GET /api/v1/cluster", "").await.body["under_replicated"], 2);

    rig.node.0.lock().fault = None;
    until(|| rig.strands() == 2).await;
    assert_eq!(rig.call("GET /api/v1/cluster", "").await.body["under_replicated"], 0);
}

#[tokio::test]
async fn a_deleted_rope_s_strands_go_when_its_last_session_ends() {
    let rig = Rig::new().await;
    let rope = rig.upload(false).await;
    let session = rig.call("POST /api/v1/sessions", json!({"rope": rope})).await.text("id");
    rig.call(&format!("DELETE /api/v1/ropes/{rope}"), "").await.expect(204);
    until(|| rig.node.0.lock().removals_asked > 0).await;
    assert_eq!(rig.strands(), 2);
    rig.call(&format!("DELETE /api/v1/sessions/{session}"), "").await.expect(204);
    until(|| rig.strands() == 0).await;
}

#[tokio::test]
async fn a_file_too_large_for_every_disk_never_reaches_the_node() {
    let rig = Rig::new().await;
    let request = as_admin("POST /api/v1/ropes").header("content-length", 1u64 << 31);
    rig.send(request, "movie").await.expect_problem(507, "add a disk");
    assert_eq!((rig.strands(), rig.node.0.lock().discards_asked), (0, 0));
}

#[tokio::test]
async fn uploads_at_the_same_time_with_one_key_make_one_rope_and_leave_no_other_file() {
    let rig = Rig::new().await;
    let upload = |body| rig.send(as_admin("POST /api/v1/ropes").header("idempotency-key", "k"), body);
    let answers = futures_util::future::join_all(["movie"; 4].map(upload)).await;
    let ids = Vec::from_iter(answers.into_iter().map(|answer| answer.expect(201).text("id")));
    assert_eq!(ids, [ids[0].as_str(); 4]);
    upload("another movie").await.expect_problem(422, "another request");
    until(|| rig.strands() == 2).await;
    assert_eq!(rig.ropes().await, 1);
}
