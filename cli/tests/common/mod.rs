//! Runs the real binary on loopback, in a directory of its own.

// Each test binary uses a part of it.
#![allow(dead_code)]

pub mod cluster;
pub mod media;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, mpsc};
use std::time::{Duration, Instant};

use reqwest::Method;
use reqwest::blocking::{Body, Client, RequestBuilder, Response};
use ropewalk_api::{Cluster, Problem, Rope, RopePage, Session};
use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ropewalk");
/// How long anything may take, on a machine that is busy with other things.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A `ropewalk serve`, or another server command. Dropping it kills it, and shows its log if the test has failed.
pub struct Server {
    /// Such as `http://127.0.0.1:40123`.
    pub url: String,
    pub token: String,
    /// `serve`, `coordinator` or `node`.
    pub command: String,
    /// The two lines that it printed at its last start.
    pub announcement: Vec<String>,
    /// Flags for the next start, besides `--data` and `--listen`.
    pub flags: Vec<String>,
    /// Environment variables for the next start.
    pub env: Vec<(String, String)>,
    /// A command that prepares something and then executes its arguments, to start it under.
    pub wrapper: Vec<String>,
    /// A client that follows no redirects.
    pub http: Client,
    /// The lock only lets threads share a server.
    running: Option<(Child, Mutex<mpsc::Receiver<String>>)>,
    root: TempDir,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        Self::start_as("serve", flags)
    }

    /// Founds a cluster with `serve` or `coordinator`.
    pub fn start_as(command: &str, flags: &[&str]) -> Self {
        let mut server = Self::unstarted();
        server.command = command.into();
        server.flags = flags.iter().map(|&flag| flag.into()).collect();
        server.restart();
        server
    }

    /// A `serve` in the cluster of `member`.
    pub fn join(member: &Self, flags: &[&str]) -> Self {
        Self::join_as("serve", member, flags)
    }

    /// The same for `serve`, `coordinator` or `node`. Its restarts get neither `--join` nor the key.
    pub fn join_as(command: &str, member: &Self, flags: &[&str]) -> Self {
        let mut server = Self::unstarted();
        server.command = command.into();
        server.flags = flags.iter().map(|&flag| flag.into()).collect();
        server.start_joining(member);
        server
    }

    /// The first start of an [unstarted](Self::unstarted) server, in the cluster of `member`.
    pub fn start_joining(&mut self, member: &Self) {
        self.token.clone_from(&member.token);
        self.flags.push(format!("--join={}", member.url));
        self.env.push(("ROPEWALK_CLUSTER_KEY".into(), member.cluster_key()));
        self.restart();
        self.flags.pop();
        self.env.pop();
    }

    pub fn cluster_key(&self) -> String {
        fs::read_to_string(self.data().join("cluster-key")).unwrap().trim().into()
    }

    /// For a test that sets things up and then calls [`Self::restart`].
    pub fn unstarted() -> Self {
        ropewalk_api::http::install_tls_provider();
        let http = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(PATIENCE);
        Self {
            url: "http://127.0.0.1:0".into(),
            token: String::new(),
            command: "serve".into(),
            announcement: Vec::new(),
            flags: Vec::new(),
            env: Vec::new(),
            wrapper: Vec::new(),
            // No pool, so that no request meets a connection of the run before.
            http: http.pool_max_idle_per_host(0).build().unwrap(),
            running: None,
            root: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
        }
    }

    /// Kills it if it runs, starts it on the same port and data, and waits until it is ready.
    pub fn restart(&mut self) {
        self.launch();
        self.await_announcement();
    }

    /// The first half of [`Self::restart`], so that several can start together.
    pub fn launch(&mut self) {
        self.kill();
        let words: Vec<_> = self.wrapper.iter().map(String::as_str).chain([BINARY, &self.command]).collect();
        let mut child = clean_command(words[0])
            .args(&words[1..])
            .args(["--listen", self.address(), "--data"])
            .arg(self.data())
            .args(&self.flags)
            .envs(self.env.iter().cloned())
            .stdout(Stdio::piped())
            .stderr(File::options().create(true).append(true).open(self.path("log")).unwrap())
            .spawn()
            .unwrap();
        let lines = lines_of(child.stdout.take().unwrap());
        self.running = Some((child, lines.into()));
    }

    /// The second half. A member that has no quorum announces itself without being ready.
    pub fn await_announcement(&mut self) {
        let lines = self.running.as_mut().unwrap().1.get_mut().unwrap();
        self.announcement =
            (0..2).map(|_| lines.recv_timeout(PATIENCE).expect("the server did not start")).collect();
        self.url = self.announcement[0].strip_prefix("Ropewalk is listening on ").unwrap().into();
        if let Some(file) = self.announcement[1].strip_prefix("The admin token is in ") {
            self.token = fs::read_to_string(file).unwrap().trim().into();
        }
    }

    /// `kill -9`, and waits until it is gone.
    pub fn kill(&mut self) {
        if let Some((mut child, _)) = self.running.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Waits for it to exit, having printed nothing more.
    pub fn wait(&mut self) -> ExitStatus {
        let status = eventually("the server exits", || self.running.as_mut().unwrap().0.try_wait().unwrap());
        assert_eq!(self.running.take().unwrap().1.into_inner().unwrap().iter().collect::<Vec<_>>(), [""; 0]);
        status
    }

    /// How it ended, if it has, whatever it printed.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.running.as_mut().unwrap().0.try_wait().unwrap()
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn pid(&self) -> u32 {
        self.running.as_ref().unwrap().0.id()
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    /// A path in the test's own directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn data(&self) -> PathBuf {
        self.path("data")
    }

    /// The disk that it has without `--disk`.
    pub fn disk(&self) -> PathBuf {
        self.data().join("disk")
    }

    /// What all its runs wrote to stderr.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// A request without the token, to a path or a whole URL.
    pub fn anonymous(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, if path.starts_with('/') { self.url.clone() + path } else { path.into() })
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.anonymous(method, path).bearer_auth(&self.token)
    }

    pub fn get(&self, path: &str) -> Response {
        self.request(Method::GET, path).send().unwrap()
    }

    pub fn try_upload(&self, body: impl Into<Body>) -> Response {
        self.request(Method::POST, "/api/v1/ropes?images=false").body(body).send().unwrap()
    }

    /// Stores a file as a public rope, without images.
    pub fn upload(&self, file: &Path) -> Rope {
        let request = self.request(Method::POST, "/api/v1/ropes?public=true&images=false");
        json(request.body(File::open(file).unwrap()).send().unwrap(), 201)
    }

    /// Keeps titles at the versions that the test makes.
    pub fn without_fallbacks(self) -> Self {
        let off = serde_json::json!({"fallback_renditions": false});
        assert_eq!(
            self.request(Method::PATCH, "/api/v1/cluster/settings").json(&off).send().unwrap().status(),
            200
        );
        self
    }

    pub fn ropes(&self) -> Vec<Rope> {
        json::<RopePage>(self.get("/api/v1/ropes?limit=1000"), 200).items
    }

    pub fn cluster(&self) -> Cluster {
        json(self.get("/api/v1/cluster"), 200)
    }

    pub fn try_open_session(&self, request: &serde_json::Value) -> Response {
        self.request(Method::POST, "/api/v1/sessions").json(request).send().unwrap()
    }

    pub fn open_session(&self, rope: &Rope) -> Session {
        json(self.try_open_session(&serde_json::json!({"rope": rope.id})), 201)
    }

    /// Saves a rope's MP4 through a session, which it then ends.
    pub fn download(&self, rope: &Rope) -> PathBuf {
        let (session, path) = (self.open_session(rope), self.path(&format!("{}.mp4", rope.id)));
        let mut response = self.anonymous(Method::GET, &session.mp4_url).send().unwrap();
        assert_eq!(response.status(), 200);
        response.copy_to(&mut File::create(&path).unwrap()).unwrap();
        let ended = self.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
        assert_eq!(ended.status(), 204);
        path
    }

    /// A client command that is set up to call this server.
    pub fn client(&self, arguments: &[&str]) -> Command {
        let mut command = clean_command(BINARY);
        command.args(arguments).env("ROPEWALK_URL", &self.url).env("ROPEWALK_TOKEN", &self.token);
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The log of {}:\n{}", self.url, self.log());
        }
    }
}

/// A command that inherits no settings and no proxy from whoever runs the tests.
pub fn clean_command(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"));
    // `make test-ffmpeg` gives the product another ffmpeg than the one that makes and judges the media.
    if let Ok(folder) = std::env::var("TESTED_FFMPEG_DIR") {
        command.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    }
    command.stdin(Stdio::null());
    command
}

pub fn lines_of(output: impl Read + Send + 'static) -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(output).lines().map_while(Result::ok).try_for_each(|l| sender.send(l))
    });
    lines
}

/// Every file on a disk but its marker, its probe and its backups, such as `strands/ID.strand`, in order.
pub fn media_files(disk: &Path) -> Vec<String> {
    let (mut files, mut directories) = (Vec::new(), vec![disk.to_owned()]);
    while let Some(directory) = directories.pop() {
        // The server may be removing what is listed.
        for path in fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if path.is_dir() {
                directories.push(path);
            } else {
                files.push(path.strip_prefix(disk).unwrap().display().to_string());
            }
        }
    }
    assert!(files.iter().any(|name| name == "ropewalk-disk.json"), "{} is no disk", disk.display());
    files.retain(|name| name != "ropewalk-disk.json" && name != "probe" && !name.starts_with("backups/"));
    files.sort();
    files
}

#[track_caller]
pub fn json<T: DeserializeOwned>(response: Response, status: u16) -> T {
    let (found, text) = (response.status(), response.text().unwrap());
    assert_eq!(found, status, "{text}");
    serde_json::from_str(&text).unwrap()
}

#[track_caller]
pub fn problem(response: Response, status: u16) -> Problem {
    assert_eq!(response.status(), status, "{:?}", response.text());
    assert_eq!(response.headers()["content-type"], "application/problem+json");
    json(response, status)
}

/// Waits until `probe` finds something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Says that this machine cannot run the test. It bypasses the harness, which hides what a passing test prints.
pub fn skip<T>(why: &str) -> Option<T> {
    let line = format!("SKIPPED: {}: {why}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    None
}
