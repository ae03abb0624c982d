//! A title that is in memory: how fast it is sent beside nginx's page cache, and how fast sessions open.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use url::Url;

use super::nginx;
use crate::bench::Bench;
use crate::bench::library::{Library, USUAL_BITRATE};
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::Ropewalk;
use crate::bench::wrk::{self, Totals};
use crate::titles::Moov;
use crate::viewers::{Lane, percentile};
use crate::{http, process};

const RANGE_BYTES: usize = 2_000_000;
const SESSIONS: usize = 32;
/// The servers take turns, so that a change in the machine's speed meets both.
const ROUNDS: usize = 3;
const ROUND_S: usize = 4;

/// Opens sessions, and closes each as soon as it is open.
const SESSIONS_SCRIPT: &str = r#"
local opened, opening = {}, nil
function init()
  opening = wrk.format("POST", "/api/v1/sessions", {["Content-Type"] = "application/json"}, '{"rope":"ROPE"}')
end
function request()
  local path = table.remove(opened)
  return path and wrk.format("DELETE", path) or opening
end
function response(status, headers)
  if status == 201 then opened[#opened + 1] = headers["location"] end
end
"#;

type Requests = Vec<(String, Option<String>)>;

/// Runs `work` on a server that has one core and one title, which it has sent once.
/// `afterwards` gets the title and its files when that server has stopped.
pub(super) async fn with_hot_title(
    bench: &Bench,
    library: &Library,
    name: &str,
    work: impl AsyncFnOnce(&Ropewalk, &str, &Path) -> Result<()>,
    afterwards: impl AsyncFnOnce(&str, &Path) -> Result<()>,
) -> Result<()> {
    let files = bench.work_dir.scratch().join("static");
    fs::create_dir_all(&files)?;
    bench
        .clip
        .write_title(&files.join("source.mp4"), USUAL_BITRATE, bench.scale.title_s, Moov::First)
        .await?;
    let warm = async |server: &Ropewalk| {
        let id = server
            .upload_with(&files.join("source.mp4"), &[("title", name), ("images", "false")], |_| {})
            .await?;
        save(&server.play_url(&id), &files.join("video.mp4")).await?;
        work(server, &id, &files).await.map(|()| id)
    };
    let id = bench.with_ropewalk_on_one_core(library, name, warm).await?;
    afterwards(&id, &files).await?;
    fs::remove_dir_all(files)?;
    library.empty()
}

async fn save(url: &Url, path: &Path) -> Result<()> {
    let mut response = http::get(url, 0).await?.successful().await?;
    Ok(fs::write(path, response.read(response.remaining() as usize).await?)?)
}

fn ranges_of(files: &Path) -> Result<Requests> {
    let size_bytes = fs::metadata(files.join("video.mp4"))?.len() as usize;
    let range = |number: usize| format!("{}-{}", number * RANGE_BYTES, (number + 1) * RANGE_BYTES - 1);
    Ok((0..size_bytes / RANGE_BYTES).map(|number| ("video.mp4".to_owned(), Some(range(number)))).collect())
}

/// The same ranges from both servers, with one certificate.
async fn through_tls(bench: &Bench, library: &Library, id: &str, files: &Path) -> Result<()> {
    const NAME: &str = "hot-tls";
    let pem = bench.work_dir.scratch().join("server.pem");
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=bench";
    let mut openssl = Command::new("openssl");
    openssl.args(request.split(' ')).args(["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "-"]);
    fs::write(&pem, process::run(&mut openssl)?)?;
    let der = pem.with_extension("der");
    process::run(
        Command::new("openssl").args(["x509", "-outform", "DER", "-in"]).arg(&pem).arg("-out").arg(&der),
    )?;
    ropewalk_api::http::trust_only(vec![fs::read(der)?.into()])?;
    let (_nginx, nginx) = nginx::start_on_one_core(bench, files, "hot-tls-nginx", Some(&pem)).await?;
    let (flags, ranges) = ([format!("--tls-cert={}", pem.display())], ranges_of(files)?);
    let measure = async |server: &Ropewalk| {
        server.fetch(&server.open_session(id, "mp4").await?).await?;
        compare(bench, NAME, (server, id, "mp4", SESSIONS), &nginx, &ranges).await
    };
    bench
        .with_ropewalk_on((Some(wrk::cores()?.0), &flags), library, NAME, bench.options.memory, measure)
        .await
}

pub async fn throughput(bench: &Bench, library: &Library) -> Result<()> {
    let plain = async |server: &Ropewalk, id: &str, files: &Path| {
        let (_nginx, nginx) = nginx::start_on_one_core(bench, files, "hot-nginx", None).await?;
        let ranges = ranges_of(files)?;
        compare(bench, "hot-mp4", (server, id, "mp4", SESSIONS), &nginx, &ranges).await?;
        compare(bench, "hot-mp4-one-session", (server, id, "mp4", 1), &nginx, &ranges).await?;

        let mut segments = Requests::new();
        for lane in Lane::open_all(http::get(&server.hls_url(id), 0).await?.successful().await?).await? {
            for url in lane.urls() {
                let name =
                    url.path().splitn(4, '/').nth(3).context("a segment is outside its session's folder")?;
                fs::create_dir_all(files.join(name).with_file_name(""))?;
                save(url, &files.join(name)).await?;
                segments.push((name.to_owned(), None));
            }
        }
        compare(bench, "hot-hls", (server, id, "hls", SESSIONS), &nginx, &segments).await
    };
    with_hot_title(bench, library, "hot", plain, async |id, files| {
        through_tls(bench, library, id, files).await
    })
    .await
}

/// Asks both servers for the same files at random. The requests to Ropewalk are spread over `sessions`.
async fn compare(
    bench: &Bench,
    name: &str,
    (server, id, delivery, sessions): (&Ropewalk, &str, &str, usize),
    nginx: &str,
    files: &Requests,
) -> Result<()> {
    eprintln!("{name}: {ROUNDS} rounds");
    let within = |folder: &str| -> Requests {
        files.iter().map(|(file, range)| (format!("{folder}{file}"), range.clone())).collect()
    };
    let mut ours = Requests::new();
    for _ in 0..sessions {
        ours.extend(within(server.open_session(id, delivery).await?.join(".")?.path()));
    }
    let (ours, theirs, mut rounds) = (wrk::script_of(&ours), wrk::script_of(&within("/")), Vec::new());
    for _ in 0..ROUNDS {
        let seconds = bench.scale.count(ROUND_S);
        rounds.push((
            bench.wrk(&server.origin(), &ours, seconds).await?,
            bench.wrk(nginx, &theirs, seconds).await?,
        ));
    }
    let rate = |totals: &Totals| totals.bytes / totals.seconds / 1e9;
    let median =
        |of: &dyn Fn(&(Totals, Totals)) -> f64| percentile(&Vec::from_iter(rounds.iter().map(of)), 0.5);
    bench.note(name, "Ropewalk (GB/s)", median(&|round| rate(&round.0)));
    bench.note(name, "nginx (GB/s)", median(&|round| rate(&round.1)));
    bench.check(name, "Ropewalk over nginx", median(&|round| rate(&round.0) / rate(&round.1)), AtLeast(1.0));
    let failed: f64 = rounds.iter().map(|round| round.0.failed + round.1.failed).sum();
    bench.check(name, "failed requests", failed, AtMost(0.0));
    Ok(())
}

pub async fn sessions(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "sessions";
    const CLOSED: &str =
        r#"ropewalk_http_requests_total{method="DELETE",route="/api/v1/sessions/{id}",status="204"}"#;
    const PROPOSED: &str = "ropewalk_raft_proposals_total";
    let open_and_close = async |server: &Ropewalk, id: &str, _: &Path| {
        let proposed = server.metric(PROPOSED).await?;
        let script = SESSIONS_SCRIPT.replace("ROPE", id);
        let totals = bench.wrk(&server.origin(), &script, bench.scale.count(15)).await?;
        let closed = server.metric(CLOSED).await?.min(totals.requests / 2.0);
        bench.check(NAME, "sessions opened and closed a second", closed / totals.seconds, AtLeast(5000.0));
        bench.check(NAME, "failed requests", totals.failed, AtMost(0.0));
        bench.check(NAME, "Raft proposals", server.metric(PROPOSED).await? - proposed, AtMost(0.0));
        Ok(())
    };
    with_hot_title(bench, library, NAME, open_and_close, async |_, _| Ok(())).await
}
