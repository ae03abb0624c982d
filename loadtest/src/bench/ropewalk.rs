//! Starts the Ropewalk binary and makes the API calls that scenarios need.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use url::Url;

use super::library::{Library, Title};
use super::{Bench, wrk};
use crate::http;
use crate::process::{Process, Usage};

const LISTENING: &str = "Ropewalk is listening on ";
pub const ANY_PORT: &str = "127.0.0.1:0";
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A running server.
pub struct Ropewalk {
    base: Url,
    token: String,
    client: reqwest::Client,
    pub usage: Usage,
}

/// What came of asking for a session.
#[derive(Clone, Copy)]
pub struct Probe {
    pub admitted: bool,
    pub asked: Instant,
    pub answered: Instant,
}

impl Bench {
    /// Runs `work` against a new server, and keeps its log and last metrics under `name`.
    pub(super) async fn with_ropewalk<T>(
        &self,
        library: &Library,
        name: &str,
        memory: ByteSize,
        work: impl AsyncFnOnce(&Ropewalk) -> Result<T>,
    ) -> Result<T> {
        self.with_ropewalk_on((None, &[]), library, name, memory, work).await
    }

    /// The same with the usual memory, on a core that wrk leaves to it.
    pub(super) async fn with_ropewalk_on_one_core<T>(
        &self,
        library: &Library,
        name: &str,
        work: impl AsyncFnOnce(&Ropewalk) -> Result<T>,
    ) -> Result<T> {
        self.with_ropewalk_on((Some(wrk::cores()?.0), &[]), library, name, self.options.memory, work).await
    }

    /// Starts a server with further `flags`, and keeps its log under `name`. It stops when its process is dropped.
    pub(super) async fn start_ropewalk(
        &self,
        core: Option<usize>,
        library: &Library,
        name: &str,
        (memory, listen): (ByteSize, &str),
        flags: &[String],
    ) -> Result<(Process, Ropewalk)> {
        let log_path = self.output(name, "log");
        let log = File::create(&log_path)?;
        let mut command = wrk::on_core(core, self.server_program()?);
        command.arg("serve").arg("--data").arg(library.data_dir()).arg("--disk").arg(library.media_dir());
        command.args(["--listen", listen, "--memory", &format!("{}MiB", memory.as_u64() >> 20)]);
        command.args(&self.options.server_flags).args(flags).env("ROPEWALK_TOKEN", &library.token);
        let mut process = Process::spawn(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log))?;
        let server = Ropewalk::attach(&mut process, &log_path, &library.token).await;
        Ok((process, server.with_context(|| self.see_log(name))?))
    }

    fn see_log(&self, name: &str) -> String {
        format!("{name} failed (the server's log is {})", self.output(name, "log").display())
    }

    pub(super) async fn with_ropewalk_on<T>(
        &self,
        (core, flags): (Option<usize>, &[String]),
        library: &Library,
        name: &str,
        memory: ByteSize,
        work: impl AsyncFnOnce(&Ropewalk) -> Result<T>,
    ) -> Result<T> {
        let (mut process, server) =
            self.start_ropewalk(core, library, name, (memory, ANY_PORT), flags).await?;
        let see_log = || self.see_log(name);
        let result = work(&server).await;
        if let Some(status) = process.ended() {
            bail!("{}: the server ended with {status}", see_log());
        }
        let metrics =
            server.metrics().await.and_then(|text| Ok(fs::write(self.output(name, "metrics"), text)?));
        result.and_then(|value| metrics.map(|()| value)).with_context(see_log)
    }

    /// The same with the usual memory, cold caches and the drive's timing on.
    pub(super) async fn with_cold_ropewalk<T>(
        &self,
        library: &Library,
        name: &str,
        work: impl AsyncFnOnce(&Ropewalk) -> Result<T>,
    ) -> Result<T> {
        library.make_cold()?;
        self.with_ropewalk(library, name, self.options.memory, work).await
    }

    pub(super) fn server_program(&self) -> Result<&PathBuf> {
        let program = &self.server;
        ensure!(program.is_file(), "{} is missing; build it, or name it with --server", program.display());
        Ok(program)
    }
}

async fn await_address(process: &mut Process, log: &Path) -> Result<Url> {
    let began = Instant::now();
    loop {
        let ended = process.ended();
        let text = String::from_utf8_lossy(&fs::read(log)?).into_owned();
        if let Some(status) = ended {
            bail!("the server ended with {status}: {}", text.lines().take(3).collect::<Vec<_>>().join(" "));
        }
        if let Some((address, _)) = text.split_once(LISTENING).and_then(|(_, rest)| rest.split_once('\n')) {
            return Ok(address.trim().parse()?);
        }
        ensure!(began.elapsed() < PATIENCE, "the server was not ready within {PATIENCE:?}");
        sleep(Duration::from_millis(20)).await;
    }
}

impl Ropewalk {
    /// Waits until `process` has announced itself in `log`.
    pub async fn attach(process: &mut Process, log: &Path, token: &str) -> Result<Self> {
        Ok(Self {
            base: await_address(process, log).await?,
            token: token.to_owned(),
            client: ropewalk_api::http::client_builder().no_proxy().timeout(PATIENCE).build()?,
            usage: process.usage(),
        })
    }

    pub fn origin(&self) -> String {
        self.base.origin().ascii_serialization()
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> String {
        self.base.authority().to_owned()
    }

    /// Calls a route under `/api/v1` with a JSON body, or with a text as the file.
    pub async fn call(&self, method: Method, path: &str, body: Value) -> Result<Value> {
        let request =
            self.client.request(method, self.base.join(&format!("/api/v1/{path}"))?).bearer_auth(&self.token);
        let request = match body {
            Value::Null => request,
            Value::String(file) => request.body(file),
            body => request.json(&body),
        };
        Ok(send(request).await?.json().await?)
    }

    /// The same server, as one of its users.
    pub async fn as_user(&self, name: &str) -> Result<Self> {
        let token = self.call(Method::POST, "tokens", json!({"name": "bench", "user": name})).await?;
        let token = token["secret"].as_str().context("the answer is not a token")?.to_owned();
        Ok(Self { base: self.base.clone(), token, client: self.client.clone(), usage: self.usage })
    }

    /// Has a client command call this server.
    pub fn aim(&self, command: &mut std::process::Command) {
        command
            .env("ROPEWALK_URL", self.base.as_str())
            .env("ROPEWALK_TOKEN", &self.token)
            .env_remove("ROPEWALK_TOKEN_FILE");
    }

    pub async fn cluster(&self) -> Result<Value> {
        Ok(send(self.request(Method::GET, "/api/v1/cluster")).await?.json().await?)
    }

    pub async fn change_settings(&self, settings: &Value) -> Result<()> {
        send(self.request(Method::PATCH, "/api/v1/cluster/settings").json(settings)).await.map(drop)
    }

    /// The sum of the series whose names and labels begin with `start`.
    pub async fn metric(&self, start: &str) -> Result<f64> {
        let metrics = self.metrics().await?;
        let series: Vec<_> = metrics.lines().filter(|line| line.starts_with(start)).collect();
        ensure!(!series.is_empty(), "the server has no metric {start}");
        series.iter().map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<f64>()?)).sum()
    }

    /// Fetches the first page of a list of titles, and fails if it is empty.
    pub async fn list(&self, options: &[(&str, &str)]) -> Result<()> {
        let page = send(self.request(Method::GET, "/api/v1/ropes").query(options)).await?.text().await?;
        ensure!(page.contains(r#""title""#), "a list of titles with {options:?} is empty");
        Ok(())
    }

    /// Opens a session for `delivery`, and gives the URL at which its player starts.
    pub async fn open_session(&self, id: &str, delivery: &str) -> Result<Url> {
        let request =
            self.request(Method::POST, "/api/v1/sessions").json(&json!({"rope": id, "delivery": delivery}));
        let session: Value = send(request).await?.json().await?;
        Ok(session[format!("{delivery}_url")].as_str().context("the answer is not a session")?.parse()?)
    }

    /// Has the server send a whole file.
    pub async fn fetch(&self, url: &Url) -> Result<()> {
        Ok(send(self.client.get(url.clone())).await?.bytes().await.map(drop)?)
    }

    pub fn play_url(&self, id: &str) -> Url {
        self.url(&format!("/play/{id}.mp4"))
    }

    pub fn hls_url(&self, id: &str) -> Url {
        self.url(&format!("/play/{id}.m3u8"))
    }

    pub fn play_urls(&self, titles: &[Title]) -> Vec<Url> {
        titles.iter().map(|title| self.play_url(&title.id)).collect()
    }

    /// Uploads a public rope and returns its id.
    pub async fn upload(&self, file: &Path, title: &str, sent: impl Fn(u64)) -> Result<String> {
        self.upload_with(file, &[("title", title)], sent).await
    }

    /// The same with any options.
    pub async fn upload_with(
        &self,
        file: &Path,
        options: &[(&str, &str)],
        sent: impl Fn(u64),
    ) -> Result<String> {
        let mut url = self.url("/api/v1/ropes");
        url.query_pairs_mut().extend_pairs(options).append_pair("public", "true");
        let response = http::post(&url, &self.token, &File::open(file)?, sent).await?;
        let mut response = response.successful().await.context("an upload failed")?;
        id_of(&serde_json::from_slice(&response.read(response.remaining().min(1 << 20) as usize).await?)?)
    }

    /// Makes an edit, and gives the id of the resulting rope.
    pub async fn edit(&self, id: &str, edit: &Value) -> Result<String> {
        id_of(
            &send(self.request(Method::POST, &format!("/api/v1/ropes/{id}/edits")).json(edit))
                .await?
                .json()
                .await?,
        )
    }

    pub async fn publish(&self, id: &str) -> Result<()> {
        send(self.request(Method::PATCH, &format!("/api/v1/ropes/{id}")).json(&json!({"public": true})))
            .await
            .map(drop)
    }

    /// Starts a public recording, and gives its rope's id and the URL to push to.
    pub async fn record(&self, title: &str, max_bitrate_bps: u64) -> Result<(String, String)> {
        let request = json!({"title": title, "public": true, "max_bitrate_bps": max_bitrate_bps});
        let answer: Value =
            send(self.request(Method::POST, "/api/v1/recordings").json(&request)).await?.json().await?;
        let text = |field| answer[field].as_str().map(str::to_owned).context("the answer is not a recording");
        Ok((text("rope")?, text("push_url")?))
    }

    /// Waits until a recording whose encoder is done has finished, and gives its size.
    pub async fn await_recorded(&self, id: &str) -> Result<u64> {
        let began = Instant::now();
        loop {
            let recording: Value =
                send(self.request(Method::GET, &format!("/api/v1/recordings/{id}"))).await?.json().await?;
            match recording["state"].as_str() {
                Some("finished") => {
                    return recording["size_bytes"].as_u64().context("a recording has no size");
                }
                Some("recording") if began.elapsed() < PATIENCE => sleep(Duration::from_millis(100)).await,
                _ => bail!("a recording did not finish: {recording}"),
            }
        }
    }

    pub async fn delete(&self, id: &str) -> Result<()> {
        send(self.request(Method::DELETE, &format!("/api/v1/ropes/{id}"))).await.map(drop)
    }

    /// Deletes a title, and waits until its disk has more space for that.
    pub async fn delete_and_collect(&self, id: &str) -> Result<()> {
        let free_bytes =
            async || anyhow::Ok(self.cluster().await?["nodes"][0]["disks"][0]["free_bytes"].as_u64());
        let (before, began) = (free_bytes().await?, Instant::now());
        self.delete(id).await?;
        while free_bytes().await? <= before {
            ensure!(began.elapsed() < PATIENCE, "a deleted title still takes its space after {PATIENCE:?}");
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    /// Deletes the ropes of this title, among the newest.
    pub async fn delete_titled(&self, title: &str) -> Result<()> {
        let page: Value = send(self.request(Method::GET, "/api/v1/ropes")).await?.json().await?;
        for rope in page["items"].as_array().into_iter().flatten().filter(|rope| rope["title"] == title) {
            self.delete(&id_of(rope)?).await?;
        }
        Ok(())
    }

    /// Opens a session and, if it is admitted, stops it again.
    pub async fn probe(&self, title: &Title) -> Result<Probe> {
        let asked = Instant::now();
        let response =
            self.request(Method::POST, "/api/v1/sessions").json(&json!({"rope": title.id})).send().await?;
        let probe = Probe {
            admitted: response.status() != StatusCode::SERVICE_UNAVAILABLE,
            asked,
            answered: Instant::now(),
        };
        if probe.admitted {
            let id = id_of(&response.error_for_status()?.json().await?)?;
            send(self.request(Method::DELETE, &format!("/api/v1/sessions/{id}"))).await?;
        }
        Ok(probe)
    }

    /// The share of the disk's time that is not yet promised.
    pub async fn headroom(&self) -> Result<f64> {
        let cluster = self.cluster().await?;
        cluster["nodes"][0]["disks"][0]["headroom"].as_f64().context("the cluster reports no headroom")
    }

    /// The server's own account of its disk time: in the background class, and in all others.
    pub async fn disk_busy_s(&self) -> Result<(f64, f64)> {
        let (mut background_s, mut others_s) = (0.0, 0.0);
        for line in
            self.metrics().await?.lines().filter(|line| line.starts_with("ropewalk_disk_busy_seconds_total{"))
        {
            let total =
                if line.contains(r#"class="background""#) { &mut background_s } else { &mut others_s };
            *total += line.rsplit(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok((background_s, others_s))
    }

    pub async fn metrics(&self) -> Result<String> {
        Ok(send(self.request(Method::GET, "/metrics")).await?.text().await?)
    }

    fn url(&self, path: &str) -> Url {
        let mut url = self.base.clone();
        url.set_path(path);
        url
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, self.url(path)).bearer_auth(&self.token)
    }
}

async fn send(request: RequestBuilder) -> Result<reqwest::Response> {
    let response = request.send().await?;
    ensure!(response.status().is_success(), "{}: {}", response.status(), response.text().await?);
    Ok(response)
}

pub fn id_of(answer: &Value) -> Result<String> {
    Ok(answer["id"].as_str().context("the answer has no id")?.to_owned())
}
