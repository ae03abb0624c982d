//! Viewers who arrive while a thousand connections do nothing, or next to nothing.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::beside;
use crate::bench::Bench;
use crate::bench::library::Library;
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::viewers::{percentile, raise_file_limit};

const NAME: &str = "idle-connections";
const CONNECTIONS: usize = 1000;
const VIEWERS: usize = 40;

/// A connection that keeps the server waiting.
struct Idler {
    socket: TcpStream,
    trickles: bool,
}

impl Idler {
    /// In turn: silent, trickling a header, trickling a body, and silent after one request.
    async fn connect(address: &str, number: usize, rope: &str) -> Result<Self> {
        let (opening, trickles) = match number % 4 {
            0 => (String::new(), false),
            1 => (format!("GET /play/{rope}.mp4 HTTP/1.1\r\nHost: {address}\r\nX-Padding: "), true),
            2 => (
                format!("POST /api/v1/sessions HTTP/1.1\r\nHost: {address}\r\nContent-Length: 60000\r\n\r\n"),
                true,
            ),
            _ => (format!("GET /healthz HTTP/1.1\r\nHost: {address}\r\n\r\n"), false),
        };
        let mut socket = TcpStream::connect(address).await?;
        socket.write_all(opening.as_bytes()).await?;
        Ok(Self { socket, trickles })
    }

    /// Returns whether the server still has it open.
    async fn linger(&mut self) -> bool {
        let closed = loop {
            match self.socket.try_read(&mut [0; 1024]) {
                Ok(1..) => {}
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => break false,
                _ => break true,
            }
        };
        !closed && (!self.trickles || self.socket.write_all(b" ").await.is_ok())
    }
}

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    raise_file_limit()?;
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let (address, rope, resident) =
                (server.address(), &library.titles[0].id, server.usage.reset_peak()?);
            let mut idlers = Vec::new();
            for number in 0..bench.scale.count(CONNECTIONS) {
                idlers.push(Idler::connect(&address, number, rope).await?);
            }
            // The server has seen them all once it answers a later connection.
            server.cluster().await?;
            let rise_mb = server.usage.peak_bytes()?.saturating_sub(resident) as f64 / 1e6;
            bench.note(NAME, "rise in resident memory from the connections alone (MB)", rise_mb);

            let titles = &library.titles[..bench.scale.count(VIEWERS)];
            let mut groups = [bench.group("viewers", server.play_urls(titles), None)];
            (groups[0].audience.ramp_s, groups[0].audience.hold_s) = (bench.scale.hold_s, 3.0);
            let playing = bench.play_smoothly(NAME, library, server, &groups);
            let played = beside(playing, keep_up(&mut idlers, &address, rope)).await?;

            let starts_s: Vec<_> =
                played.total.viewers.iter().filter_map(|viewer| viewer.startup_s).collect();
            bench.check(
                NAME,
                "smooth viewers",
                played.total.summary.smooth as f64,
                AtLeast(titles.len() as f64),
            );
            bench.check(NAME, "slowest start-up (s)", percentile(&starts_s, 1.0), AtMost(1.0));
            let memory_mb = played.peak_memory_bytes.map(|bytes| bytes as f64 / 1e6);
            bench.check(
                NAME,
                "peak resident memory (MB)",
                memory_mb,
                AtMost(bench.options.memory.as_u64() as f64 / 1e6),
            );
            Ok(())
        })
        .await
}

/// Trickles a byte a second, and replaces each connection that the server has closed.
async fn keep_up(idlers: &mut [Idler], address: &str, rope: &str) -> Result<Infallible> {
    loop {
        sleep(Duration::from_secs(1)).await;
        for (number, idler) in idlers.iter_mut().enumerate() {
            if !idler.linger().await {
                *idler = Idler::connect(address, number, rope).await?;
            }
        }
    }
}
