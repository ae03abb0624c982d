//! Uploads beside viewers.

use std::cell::Cell;
use std::convert::Infallible;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tokio::time::{Instant, sleep_until};

use super::{after, beside};
use crate::bench::Bench;
use crate::bench::library::{Library, USUAL_BITRATE};
use crate::bench::results::Target::AtLeast;
use crate::bench::ropewalk::Ropewalk;
use crate::drive::model::{BYTES_PER_S, Counters};
use crate::titles::Moov;

const TITLE: &str = "upload";

/// Uploads that never end. Each is deleted once acknowledged, since the drive is nearly full.
pub struct Uploads {
    file: PathBuf,
    sent_bytes: Cell<u64>,
    pub acknowledged: Cell<u32>,
}

impl Uploads {
    pub async fn prepare(bench: &Bench) -> Result<Self> {
        let file = bench.work_dir.scratch().join("upload.mp4");
        bench.clip.write_title(&file, USUAL_BITRATE, bench.scale.title_s, Moov::First).await?;
        Ok(Self { file, sent_bytes: Cell::new(0), acknowledged: Cell::new(0) })
    }

    /// Two at a time, so that the disk has work while one of them commits.
    pub async fn run(&self, server: &Ropewalk) -> Result<Infallible> {
        // The end of an earlier run may have fallen between an upload's commit and its deletion.
        server.delete_titled(TITLE).await?;
        beside(self.one_after_another(server), self.one_after_another(server)).await
    }

    async fn one_after_another(&self, server: &Ropewalk) -> Result<Infallible> {
        loop {
            let id =
                server.upload(&self.file, TITLE, |bytes| self.sent_bytes.update(|sent| sent + bytes)).await?;
            self.acknowledged.update(|count| count + 1);
            server.delete(&id).await?;
        }
    }
}

pub async fn at_full_load(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "upload";
    let uploads = Uploads::prepare(bench).await?;
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let groups = [bench.usual_group("viewers", server, &library.titles)];
            let ramp = async {
                sleep_until(after(Instant::now(), bench.scale.ramp_s)).await;
                Ok(uploads.sent_bytes.get())
            };
            let playing =
                async { tokio::try_join!(bench.play_smoothly(NAME, library, server, &groups), ramp) };
            let (_, ramp_bytes) = beside(playing, uploads.run(server)).await?;
            let hold_mb = (uploads.sent_bytes.get() - ramp_bytes) as f64 / 1e6;
            bench.check(NAME, "uploads acknowledged", f64::from(uploads.acknowledged.get()), AtLeast(1.0));
            bench.note(NAME, "upload rate after the ramp (MB/s)", hold_mb / bench.scale.hold_s);
            Ok(())
        })
        .await
}

pub async fn at_half_load(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "half-load";
    let uploads = Uploads::prepare(bench).await?;
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let groups = [bench.usual_group("viewers", server, &library.titles[..bench.scale.count(90)])];
            let began = Instant::now();
            let reading_at = async |share_of_hold: f64| {
                sleep_until(after(began, bench.scale.ramp_s + bench.scale.hold_s * share_of_hold)).await;
                let counters = library.counters()?.context("the drive has no counters")?;
                anyhow::Ok((Instant::now(), counters, uploads.sent_bytes.get(), server.disk_busy_s().await?))
            };
            // The window opens once the last viewers have filled their buffers.
            let playing = async {
                tokio::try_join!(
                    bench.play_smoothly(NAME, library, server, &groups),
                    reading_at(0.25),
                    reading_at(1.0)
                )
            };
            let (played, from, to) = beside(playing, uploads.run(server)).await?;

            let seconds = (to.0 - from.0).as_secs_f64();
            let watching = (played.total.summary.smooth + played.total.summary.stalled) as f64;
            let window = Window {
                seconds,
                drive: to.1.since(from.1),
                uploaded_bytes: (to.2 - from.2) as f64,
                watched_bytes: watching * USUAL_BITRATE.mbit() * 125_000.0 * seconds,
            };
            let (background_s, others_s) = (to.3.0 - from.3.0, to.3.1 - from.3.1);
            bench.check(NAME, "viewers admitted", watching, AtLeast(90.0));
            bench.note(NAME, "upload rate (MB/s)", window.uploaded_bytes / 1e6 / seconds);
            bench.check(
                NAME,
                "uploads' share of the leftover disk time (%)",
                100.0 * window.share(),
                AtLeast(70.0),
            );
            bench.note(NAME, "the same if viewers needed no seeks (%)", 100.0 * window.least_share());
            bench.note(
                NAME,
                "the same by the server's metrics (%)",
                100.0 * background_s / (seconds - others_s),
            );
            Ok(())
        })
        .await
}

/// A stretch of steady load, as the clients and the drive saw it.
struct Window {
    seconds: f64,
    drive: Counters,
    uploaded_bytes: f64,
    watched_bytes: f64,
}

impl Window {
    /// Uploads earn only their transfer time; viewers cost the drive's mean time for each byte.
    fn share(&self) -> f64 {
        self.share_beside(self.watched_bytes * self.drive.busy_s / self.drive.bytes as f64)
    }

    /// A lower bound: every seek counts as leftover time that uploads did not get.
    fn least_share(&self) -> f64 {
        self.share_beside(self.watched_bytes / BYTES_PER_S)
    }

    fn share_beside(&self, viewers_s: f64) -> f64 {
        self.uploaded_bytes / BYTES_PER_S / (self.seconds - viewers_s)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uploads_get_no_credit_for_seeks_or_idle_time() {
        // Of 10 s: 5 transferring for viewers, 2.5 for uploads, 1.5 positioning and 1 idle.
        let drive = Counters { bytes: 1_350_000_000, busy_s: 9.0, ..Counters::default() };
        let window = Window { seconds: 10.0, drive, uploaded_bytes: 450e6, watched_bytes: 900e6 };
        assert_eq!((window.share(), window.least_share()), (2.5 / 4.0, 2.5 / 5.0));
    }
}
