//! The headline's load on nginx, with its own prefix, configuration and loopback port.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use url::Url;

use crate::bench::library::{Library, Title, USUAL_BITRATE};
use crate::bench::results::Target::AtLeast;
use crate::bench::{Bench, wrk};
use crate::process::Process;

pub fn nginx_program() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        std::env::split_paths(&path).chain(["/usr/sbin".into()]).map(|dir| dir.join("nginx"));
    candidates
        .find(|program| program.is_file())
        .context("nginx is not installed; install it, or name the other scenarios")
}

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let all = library.titles.len();
    let mut counts: Vec<_> =
        bench.options.nginx_counts.iter().map(|&count| bench.scale.count(count).clamp(1, all)).collect();
    counts.sort_unstable();
    counts.dedup();

    play(bench, library, "nginx-installed", "", all).await?;
    for mib in &bench.options.nginx_buffers_mib {
        let (name, tuning) = (format!("nginx-tuned-{mib}m"), tuned(*mib));
        let mut most = play(bench, library, &name, &tuning, all).await?.then_some(all);
        // Bisects, taking it that more viewers never stall less.
        let mut untried = if most.is_some() { &[] } else { counts.as_slice() };
        while let Some(&count) = untried.get(untried.len() / 2) {
            if play(bench, library, &format!("{name}-{count}"), &tuning, count).await? {
                (most, untried) = (Some(count), &untried[untried.len() / 2 + 1..]);
            } else {
                untried = &untried[..untried.len() / 2];
            }
        }
        bench.note(
            &name,
            "most viewers with nobody stalling, of the counts tried",
            most.map(|count| count as f64),
        );
    }
    Ok(())
}

/// Sets the headline against the most smooth viewers of any nginx run, even one in which others stalled.
pub fn compare_with_nginx(bench: &Bench) {
    let most_smooth = |prefix: &str| {
        let results = bench.results.borrow();
        results
            .runs
            .iter()
            .filter(|run| run.name.starts_with(prefix))
            .map(|run| run.summary.smooth as f64)
            .reduce(f64::max)
    };
    if let Some((ours, theirs)) = most_smooth("headline").zip(most_smooth("nginx")) {
        bench.check("headline", "smooth viewers beyond the best nginx run", ours - theirs, AtLeast(1.0));
    }
}

/// Returns whether every viewer was smooth.
async fn play(bench: &Bench, library: &Library, name: &str, tuning: &str, count: usize) -> Result<bool> {
    library.make_cold()?;
    let address = free_address()?;
    let _nginx = start(bench, (&library.media_dir(), address), name, tuning, None).await?;
    let group = bench.group("viewers", urls(address, &library.titles[..count])?, Some(USUAL_BITRATE.mbit()));
    Ok(bench.play(name, library, None, &[group]).await?.total.summary.smooth == count)
}

pub fn tuned(buffer_mib: u16) -> String {
    format!("aio threads; directio 1m; output_buffers 1 {buffer_mib}m;")
}

pub fn urls(address: SocketAddr, titles: &[Title]) -> Result<Vec<Url>> {
    titles.iter().map(|title| Ok(Url::parse(&format!("http://{address}/{}", title.id))?)).collect()
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// Serves `root` with one worker and no access log, on a core that wrk leaves to it, and gives its origin.
/// `pem` is a certificate with its key, for TLS.
pub async fn start_on_one_core(
    bench: &Bench,
    root: &Path,
    name: &str,
    pem: Option<&Path>,
) -> Result<(Process, String)> {
    let (address, mut tuning) = (free_address()?, "access_log off; keepalive_requests 1000000;".to_owned());
    tuning.extend(
        pem.map(|pem| {
            format!(" ssl_protocols TLSv1.3; ssl_certificate {pem:?}; ssl_certificate_key {pem:?};")
        }),
    );
    let nginx = start(bench, (root, address), name, &tuning, Some(wrk::cores()?.0)).await?;
    Ok((nginx, format!("{}://{address}", if pem.is_some() { "https" } else { "http" })))
}

pub async fn start(
    bench: &Bench,
    (root, address): (&Path, SocketAddr),
    name: &str,
    tuning: &str,
    core: Option<usize>,
) -> Result<Process> {
    let tls = if tuning.contains("ssl_certificate") { "ssl" } else { "" };
    let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temp;"))
        .join(" ");
    let workers = if core.is_some() { "1" } else { "auto" };
    // Apart from paths and the tuning, these are the settings of Debian's package that bear on files.
    let configuration = format!(
        "daemon off; {user} worker_processes {workers}; pid nginx.pid; error_log stderr;
         events {{ worker_connections 768; }}
         http {{
             sendfile on; tcp_nopush on; default_type video/mp4; access_log access.log; {temporary}
             server {{ listen {address} {tls}; root {root:?}; {tuning} }}
         }}\n"
    );
    let (prefix, log) = (bench.work_dir.scratch(), bench.output(name, "log"));
    fs::write(prefix.join("nginx.conf"), configuration)?;
    let mut command = wrk::on_core(core, nginx_program()?);
    let mut nginx =
        Process::spawn(command.arg("-p").arg(prefix).args(["-c", "nginx.conf"]).stderr(File::create(&log)?))?;
    let began = Instant::now();
    while TcpStream::connect(address).await.is_err() {
        ensure!(
            nginx.ended().is_none() && began.elapsed().as_secs() < 30,
            "nginx did not start; see {}",
            log.display()
        );
        sleep(Duration::from_millis(20)).await;
    }
    Ok(nginx)
}
