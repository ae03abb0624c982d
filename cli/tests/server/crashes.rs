use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use reqwest::Method;
use ropewalk_api::Rope;
use rustix::process::Signal;

use crate::common::{Server, media, media_files, until};
use crate::wire;

const ROUNDS: usize = 6;

/// Uploads until the server is gone, and gives the ropes that it acknowledged.
fn keep_uploading(server: &Server, title: usize, clip: &Path, stored: &AtomicUsize) -> Vec<Rope> {
    let file = fs::read(clip).unwrap();
    let upload = || {
        let request = server.request(Method::POST, &format!("/api/v1/ropes?title={title}&images=false"));
        let response = request.body(file.clone()).send().ok()?;
        assert_eq!(response.status(), 201, "{:?}", response.text());
        stored.fetch_add(1, Ordering::SeqCst);
        response.json().ok()
    };
    std::iter::from_fn(upload).collect()
}

#[test]
fn kill_9_during_uploads_loses_no_acknowledged_rope_and_leaves_no_orphan() {
    let clips = [media::base(), media::faststart(), media::sized(6, 4_000_000)];
    let mut random = fastrand::Rng::with_seed(2);
    let mut server = Server::start();
    let mut acknowledged = Vec::new();
    for _ in 0..ROUNDS {
        let (stored, running) = (&AtomicUsize::new(0), &server);
        std::thread::scope(|scope| {
            let start = |(title, clip)| scope.spawn(move || keep_uploading(running, title, clip, stored));
            let uploaders: Vec<_> = clips.iter().map(|clip| clip.as_path()).enumerate().map(start).collect();
            let wanted = random.usize(1..6);
            until("some uploads are stored", || {
                stored.load(Ordering::SeqCst) >= wanted || uploaders.iter().any(|thread| thread.is_finished())
            });
            std::thread::sleep(Duration::from_micros(random.u64(0..40_000)));
            running.signal(Signal::KILL);
            acknowledged.extend(uploaders.into_iter().flat_map(|thread| thread.join().unwrap()));
        });
        server.restart();

        // No waiting: ready means that the clearing up is done.
        let (files, ropes) = (media_files(&server.disk()), server.ropes());
        assert!(files.iter().all(|name| name.starts_with("strands/")), "{files:?}");
        assert_eq!(files.len(), 2 * ropes.len());
        assert!(acknowledged.iter().all(|rope| ropes.contains(rope)));
    }
    assert!(acknowledged.len() >= ROUNDS);

    // Ropes that were committed but never acknowledged must be whole too.
    let sources = clips.map(|clip| media::frames(&clip));
    let mut decoded = BTreeMap::new();
    for rope in server.ropes() {
        let served = server.download(&rope);
        let frames = decoded.entry(fs::read(&served).unwrap()).or_insert_with(|| media::frames(&served));
        assert_eq!(*frames, sources[rope.title.parse::<usize>().unwrap()]);
    }
}

#[test]
fn a_start_removes_a_half_written_upload_and_finishes_a_delete() {
    let mut server = Server::start();
    let rope = server.upload(&media::base());
    // The session keeps the strands on the disk until the crash.
    server.open_session(&rope);
    assert_eq!(
        server.request(Method::DELETE, &format!("/api/v1/ropes/{}", rope.id)).send().unwrap().status(),
        204
    );
    let _socket = wire::almost_upload(&server, &fs::read(media::sized(6, 16_000_000)).unwrap());
    server.kill();
    assert!(media_files(&server.disk()).len() > 2);

    server.restart();
    assert_eq!((media_files(&server.disk()), server.ropes()), (vec![], vec![]));
}
