use std::fs;

use reqwest::Method;
use ropewalk_api::{Job, JobPage, JobStage, JobState, Rope};

use crate::common::{Server, cluster, json, media, problem, until};
use crate::support::{self, assert_nothing_is_left, await_stage, ended, gated, hold, job, post};

fn start(server: &Server, key: Option<&str>) -> Job {
    let request = post(server, "ropes?title=Talk&images=false", fs::read(support::matroska()).unwrap());
    let request = key.into_iter().fold(request, |request, key| request.header("Idempotency-Key", key));
    let response = request.header("Prefer", "wait=1, respond-async").send().unwrap();
    let location = response.headers().get("location").cloned();
    let job: Job = json(response, 202);
    assert_eq!(location.unwrap(), format!("/api/v1/jobs/{}", job.id));
    job
}

fn cancel(server: &Server, job: &Job) -> Job {
    json(server.request(Method::DELETE, &format!("/api/v1/jobs/{}", job.id)).send().unwrap(), 200)
}

#[test]
fn conversions_take_turns_and_a_plain_mp4_passes_them() {
    let server = gated(&["--ffmpeg-jobs=1"]);
    hold(&server, true);
    let first = start(&server, None);
    await_stage(&server, first.id, JobStage::Converting);
    let second = start(&server, None);
    until("the second waits", || cluster::metric(&server, "ropewalk_conversions_waiting") == 1.0);
    await_stage(&server, second.id, JobStage::Waiting);
    server.upload(&media::faststart());

    hold(&server, false);
    for started in [&first, &second] {
        let done = ended(&server, started.id);
        assert_eq!((done.state, done.progress, done.stage), (JobState::Succeeded, 1.0, None));
        let rope: Rope = serde_json::from_value(done.result.unwrap()).unwrap();
        assert!(done.rope == Some(rope.id) && rope.title == "Talk" && server.ropes().contains(&rope));
    }
    assert_eq!(cancel(&server, &first).state, JobState::Succeeded);

    let newest: JobPage = json(server.get("/api/v1/jobs?limit=1"), 200);
    let rest: JobPage = json(server.get(&format!("/api/v1/jobs?cursor={}", newest.next.unwrap())), 200);
    assert_eq!((newest.items[0].id, rest.items[0].id, rest.next), (second.id, first.id, None));
    problem(server.anonymous(Method::GET, &format!("/api/v1/jobs/{}", first.id)).send().unwrap(), 401);
    problem(server.get("/api/v1/jobs/first"), 404);
}

#[test]
fn a_full_queue_of_conversions_refuses_the_next_and_no_plain_mp4() {
    const QUEUED_MAX: usize = 256;
    let server = gated(&["--ffmpeg-jobs=1"]);
    hold(&server, true);
    await_stage(&server, start(&server, None).id, JobStage::Converting);
    (0..QUEUED_MAX).for_each(|_| drop(start(&server, None)));
    until("all wait", || cluster::metric(&server, "ropewalk_conversions_waiting") == QUEUED_MAX as f64);
    let refusal = problem(support::try_upload(&server, &support::matroska(), ""), 503);
    assert!(refusal.detail.contains("--ffmpeg-jobs"), "{refusal}");

    server.upload(&media::base());
    // This one is resumable, and so needs a job.
    media::run(server.client(&["upload", "--no-images", "--json"]).arg(media::faststart()));
    assert_eq!(server.ropes().len(), 2);
}

#[test]
fn a_cancelled_job_leaves_nothing() {
    let server = gated(&[]);
    hold(&server, true);
    let started = start(&server, None);
    await_stage(&server, started.id, JobStage::Converting);
    assert_eq!(cancel(&server, &started).state, JobState::Cancelled);
    assert_nothing_is_left(&server);
}

#[test]
fn a_job_that_a_crash_cuts_short_fails_cleanly_and_can_be_sent_again() {
    let mut server = gated(&[]);
    hold(&server, true);
    let started = start(&server, Some("key"));
    await_stage(&server, started.id, JobStage::Converting);
    assert_eq!(start(&server, Some("key")).id, started.id);
    server.restart();
    let failed = ended(&server, started.id);
    assert!(failed.state == JobState::Failed && failed.problem.unwrap().detail.contains("server stopped"));
    assert_nothing_is_left(&server);

    hold(&server, false);
    assert_eq!(ended(&server, start(&server, Some("key")).id).state, JobState::Succeeded);
    assert_eq!(server.ropes().len(), 1);
}

#[test]
fn any_coordinator_shows_and_cancels_a_job() {
    let first = gated(&[]);
    let other = Server::join_as("coordinator", &first, &[]);
    hold(&first, true);
    for (runs, asked) in [(&first, &other), (&other, &first)] {
        let started = start(runs, None);
        await_stage(asked, started.id, JobStage::Converting);
        assert_eq!(cancel(asked, &started).state, JobState::Cancelled);
        assert_eq!(job(runs, started.id).state, JobState::Cancelled);
    }
    assert_nothing_is_left(&first);
}
