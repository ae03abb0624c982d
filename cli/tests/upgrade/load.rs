//! Clients that keep a cluster busy, and repeat a call at another member as any client should.

use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use reqwest::Method;
use reqwest::blocking::{Client, RequestBuilder};
use ropewalk_api::edits::Edited;
use ropewalk_api::{Rope, Session};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::common::{PATIENCE, Server, media, until};

const PAUSE: Duration = Duration::from_millis(100);
const RANGES_PER_VIEWING: usize = 8;
const ROUNDS_PER_STEP: usize = 2;
/// Every upload is played at the end, so a slow machine must not pile them up.
const UPLOADS_PER_EDIT_MAX: usize = 2;

pub struct Load {
    http: Client,
    urls: Vec<String>,
    token: String,
    /// What viewers watch and edits cut from, with the bytes that it must be served as.
    source: (Rope, Vec<u8>),
    /// It gains two seconds with each round of edits.
    growing: Rope,
    uploaded: Mutex<Vec<Rope>>,
    cut: Mutex<Vec<Rope>>,
    viewings: AtomicUsize,
    turn: AtomicUsize,
    repeats: AtomicUsize,
    stopped: AtomicBool,
}

/// Stops the clients also when the test fails, or one of them does.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

impl Load {
    pub fn new(servers: &[Server]) -> Self {
        let [source, growing] = [(); 2].map(|()| servers[0].upload(&media::base()));
        let served = fs::read(servers[0].download(&source)).unwrap();
        Self {
            http: servers[0].http.clone(),
            urls: servers.iter().map(|server| server.url.clone()).collect(),
            token: servers[0].token.clone(),
            source: (source, served),
            growing,
            uploaded: Mutex::default(),
            cut: Mutex::default(),
            viewings: AtomicUsize::new(0),
            turn: AtomicUsize::new(0),
            repeats: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
        }
    }

    /// Runs `steps` while an uploader, an editor and two viewers work.
    pub fn during(&self, steps: impl FnOnce()) {
        std::thread::scope(|scope| {
            for round in [Self::upload, Self::edit, Self::watch, Self::watch] {
                scope.spawn(move || {
                    let _stop = Stop(&self.stopped);
                    while !self.stopped.load(Ordering::SeqCst) {
                        round(self);
                        std::thread::sleep(PAUSE);
                    }
                });
            }
            let _stop = Stop(&self.stopped);
            steps();
        });
    }

    /// Waits until each kind of client has finished several more rounds.
    pub fn await_progress(&self, step: &str) {
        let before = self.rounds();
        until("every client has got on", || {
            assert!(!self.stopped.load(Ordering::SeqCst), "a client failed when {step}");
            self.rounds().into_iter().zip(before).all(|(now, before)| now >= before + ROUNDS_PER_STEP)
        });
        let ([uploads, edits, viewings], repeats) = (self.rounds(), self.repeats.load(Ordering::SeqCst));
        println!(
            "{step}: {uploads} uploads, {edits} rounds of edits, {viewings} viewings, {repeats} calls repeated"
        );
    }

    /// Adds `count` entries to Raft's log.
    pub fn write(&self, count: usize) {
        for number in 0..count {
            let rename = || self.call(Method::PATCH, &format!("ropes/{}", self.source.0.id));
            self.persist(|| self.send(rename().json(&json!({"title": format!("Source {number}")}))));
        }
    }

    fn rounds(&self) -> [usize; 3] {
        let count = |ropes: &Mutex<Vec<Rope>>| ropes.lock().unwrap().len();
        [count(&self.uploaded), count(&self.cut), self.viewings.load(Ordering::SeqCst)]
    }

    /// `server` lists just what was acknowledged, and all of it plays as it should.
    pub fn assert_nothing_is_lost(&self, server: &Server) {
        let (uploaded, cut) = (self.uploaded.lock().unwrap(), self.cut.lock().unwrap());
        let sorted = |ropes: &mut dyn Iterator<Item = &Rope>| {
            let mut ids: Vec<_> = ropes.map(|rope| rope.id).collect();
            ids.sort();
            ids
        };
        let (listed, first) = (server.ropes(), [&self.source.0, &self.growing]);
        assert_eq!(sorted(&mut listed.iter()), sorted(&mut uploaded.iter().chain(&*cut).chain(first)));

        let pictures = crate::studio::pictures(&media::base());
        for (ropes, expected) in [(&uploaded, &pictures[..]), (&cut, &pictures[50..100])] {
            let mut decoded = std::collections::BTreeSet::new();
            for file in ropes.iter().map(|rope| server.download(rope)) {
                if decoded.insert(fs::read(&file).unwrap()) {
                    let frames = crate::studio::pictures(&file);
                    // An exact cut begins with frames that were encoded again.
                    assert!(frames.ends_with(expected), "{} has other frames", file.display());
                }
            }
        }
        let grown = listed.iter().find(|rope| rope.id == self.growing.id).unwrap();
        assert_eq!(grown.version as usize, 1 + cut.len());
        let expected = [vec![&pictures[..50]; cut.len()].concat(), pictures].concat();
        assert!(crate::studio::pictures(&server.download(grown)) == expected, "an edit is lost or doubled");
    }

    fn upload(&self) {
        let [uploads, edits, _] = self.rounds();
        if uploads > edits * UPLOADS_PER_EDIT_MAX {
            return;
        }
        let (file, key) = (fs::read(media::base()).unwrap(), format!("upload {uploads}"));
        let rope =
            self.post("ropes?images=false", |call| call.header("idempotency-key", &key).body(file.clone()));
        self.uploaded.lock().unwrap().push(rope);
    }

    /// One edit makes a version, and one makes a title with new strands.
    fn edit(&self) {
        let (round, source) = (self.rounds()[1], self.source.0.id);
        let edit = |rope: &Rope, edit: serde_json::Value| -> Edited {
            let key = format!("{} {round}", edit["op"]);
            self.post(&format!("ropes/{}/edits", rope.id), |call| {
                call.header("idempotency-key", &key).json(&edit)
            })
        };
        edit(&self.growing, json!({"op": "insert", "at_s": 0, "with": {"rope": source, "end_s": 2}}));
        let cut = edit(&self.source.0, json!({"op": "substring", "start_s": 1.8, "end_s": 4, "exact": true}));
        self.cut.lock().unwrap().push(cut.rope);
    }

    /// Reads the title in ranges, and opens another session when its node is away.
    fn watch(&self) {
        let (rope, served) = &self.source;
        let open = || -> Session { self.post("sessions", |call| call.json(&json!({"rope": rope.id}))) };
        let (mut session, mut start) = (open(), 0);
        for expected in served.chunks(served.len().div_ceil(RANGES_PER_VIEWING)) {
            let range = format!("bytes={start}-{}", start + expected.len() - 1);
            let bytes = self.persist(|| {
                self.send(self.http.get(&session.mp4_url).header("range", &range))
                    .inspect_err(|_| session = open())
            });
            assert!(bytes == expected, "{range} of the title has changed");
            start += expected.len();
            std::thread::sleep(PAUSE / 2);
        }
        // One that is not ended lapses.
        let _ = self.call(Method::DELETE, &format!("sessions/{}", session.id)).send();
        self.viewings.fetch_add(1, Ordering::SeqCst);
    }

    fn post<T: DeserializeOwned>(&self, path: &str, fill: impl Fn(RequestBuilder) -> RequestBuilder) -> T {
        serde_json::from_slice(&self.persist(|| self.send(fill(self.call(Method::POST, path))))).unwrap()
    }

    /// To the next member.
    fn call(&self, method: Method, path: &str) -> RequestBuilder {
        let url = &self.urls[self.turn.fetch_add(1, Ordering::SeqCst) % self.urls.len()];
        self.http.request(method, format!("{url}/api/v1/{path}")).bearer_auth(&self.token)
    }

    /// The body, or a failure that a client is meant to outlast. Any other ends the test.
    fn send(&self, request: RequestBuilder) -> Result<Vec<u8>, String> {
        let request = request.build().unwrap();
        let headers = request.headers().clone();
        let response = self.http.execute(request).map_err(|error| error.to_string())?;
        let (status, url) = (response.status(), response.url().clone());
        // A member that is stopping sends its viewers to another.
        if let Some(to) = response.headers().get("location").filter(|_| status == 307) {
            return self.send(self.http.get(url.join(to.to_str().unwrap()).unwrap()).headers(headers));
        }
        let body = response.bytes().map_err(|error| error.to_string())?;
        if status.is_success() {
            return Ok(body.into());
        }
        let failure = format!("{url} answered {status}: {}", String::from_utf8_lossy(&body));
        assert!(matches!(status.as_u16(), 409 | 503), "{failure}");
        Err(failure)
    }

    fn persist<T>(&self, mut attempt: impl FnMut() -> Result<T, String>) -> T {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match attempt() {
                Ok(answer) => return answer,
                Err(why) => assert!(Instant::now() < deadline, "a call failed for good: {why}"),
            }
            self.repeats.fetch_add(1, Ordering::SeqCst);
            std::thread::sleep(PAUSE);
        }
    }
}
