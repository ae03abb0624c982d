//! Audiences that rush in, come and go, seek together and live through a restart.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::Result;
use tokio::time::{Instant, sleep_until};
use url::Url;

use super::segments::FETCH_AHEAD_S;
use super::upload::Uploads;
use super::{after, beside, nginx};
use crate::bench::Bench;
use crate::bench::library::{Library, USUAL_BITRATE};
use crate::bench::load::{Group, Played};
use crate::bench::results::Target::{self, AtLeast, AtMost};
use crate::bench::ropewalk::{ANY_PORT, Ropewalk};
use crate::process::Process;
use crate::titles::Moov;
use crate::viewers::{Arrivals, Audience};

const RESTART_AT_S: f64 = 60.0;
const LONG_TITLE: &str = "forty-minutes";
const LONG_TITLE_S: usize = 40 * 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Restart,
    Kill,
    SeekTogether,
    ComingAndGoing,
    Class,
    Rush,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Restart, Self::Kill, Self::SeekTogether, Self::ComingAndGoing, Self::Class, Self::Rush];

    fn name(self) -> &'static str {
        match self {
            Self::Restart => "restart",
            Self::Kill => "kill",
            Self::SeekTogether => "seek-together",
            Self::ComingAndGoing => "coming-and-going",
            Self::Class => "class",
            Self::Rush => "rush",
        }
    }

    /// Its viewers, of `urls` in turn. Where there is a `long` title, every other viewer watches that.
    fn group(self, bench: &Bench, urls: Vec<Url>, long: Option<Url>) -> Group {
        let is_hls = urls[0].path().ends_with(".m3u8");
        let urls = urls.into_iter().flat_map(|url| [Some(url), long.clone()]).flatten().collect();
        let mut group = bench.group("viewers", urls, (!is_hls).then(|| USUAL_BITRATE.mbit()));
        let (count, ramp_s, hold_s) = match self {
            Self::Restart | Self::Kill => (120, 50.0, 45.0),
            Self::SeekTogether => (300, 60.0, 45.0),
            Self::ComingAndGoing => (140, 40.0, 60.0),
            Self::Class => (140, 2.0, 70.0),
            Self::Rush => (220, 30.0, 50.0),
        };
        let time_s = |full_s| bench.scale.time_s(full_s);
        group.audience = Audience::new(bench.scale.count(count), time_s(ramp_s), time_s(hold_s));
        if is_hls {
            group.audience.buffer_s = FETCH_AHEAD_S;
        }
        match self {
            Self::Restart | Self::Kill => group.habits.reconnect_s = 30.0,
            Self::SeekTogether => {
                (group.audience.seek_share, group.habits.seek_at_s) = (0.3, Some(time_s(70.0)))
            }
            Self::ComingAndGoing => (group.habits.retry, group.habits.stay_s) = (true, Some(time_s(60.0))),
            Self::Class => group.habits.retry = true,
            Self::Rush => {}
        }
        group
    }

    /// The figures that matter for it, each with its target.
    fn figures(self, played: &Played) -> Vec<(&'static str, Option<f64>, Target)> {
        let summary = &played.groups[0].summary;
        let smooth = |least| ("smooth viewers", Some(summary.smooth as f64), AtLeast(least));
        let start = |most_s| ("p95 start-up (s)", summary.startup_p95_s, AtMost(most_s));
        match self {
            Self::Restart | Self::Kill => vec![smooth(120.0)],
            Self::SeekTogether => vec![smooth(220.0), ("p95 seek (s)", summary.seek_p95_s, AtMost(8.0))],
            Self::ComingAndGoing => {
                vec![("watching at the end", Some(played.watching_at_end as f64), AtLeast(130.0)), start(3.0)]
            }
            Self::Class => vec![smooth(140.0), start(20.0)],
            Self::Rush => vec![smooth(145.0), start(2.5)],
        }
    }

    /// Plays `group` against `process`, which is replaced by what `start` gives if this kind restarts it.
    async fn play(
        self,
        (bench, library, name): (&Bench, &Library, &str),
        group: Group,
        mut process: Process,
        start: impl AsyncFnOnce() -> Result<Process>,
    ) -> Result<Played> {
        let usage = Some(process.usage()).filter(|_| !matches!(self, Self::Restart | Self::Kill));
        let restarting = async {
            if usage.is_some() {
                return Ok(process);
            }
            sleep_until(after(Instant::now(), bench.scale.time_s(RESTART_AT_S))).await;
            let began = Instant::now();
            if self == Self::Kill {
                process.kill();
            }
            drop(process);
            start().await.inspect(|_| {
                bench.note(name, "from the signal until ready (s)", began.elapsed().as_secs_f64())
            })
        };
        let groups = [group];
        Ok(tokio::try_join!(bench.play(name, library, usage, &groups), restarting)?.0)
    }
}

async fn write_long_title(bench: &Bench) -> Result<PathBuf> {
    let file = bench.work_dir.scratch().join("long.mp4");
    bench.clip.write_title(&file, USUAL_BITRATE, bench.scale.count(LONG_TITLE_S), Moov::First).await?;
    Ok(file)
}

/// One audience on Ropewalk, as MP4 or as HLS. The figures' targets are for MP4.
pub async fn run(bench: &Bench, library: &Library, kind: Kind, is_hls: bool) -> Result<()> {
    let (name, memory) =
        (format!("{}{}", kind.name(), if is_hls { "-hls" } else { "" }), bench.options.memory);
    let mut long = None;
    if kind == Kind::SeekTogether {
        let file = write_long_title(bench).await?;
        library.make_instant()?;
        let store = async |server: &Ropewalk| {
            server.delete_titled(LONG_TITLE).await?;
            server.upload_with(&file, &[("title", LONG_TITLE), ("images", "false")], |_| {}).await
        };
        long = Some(bench.with_ropewalk(library, &name, memory, store).await?);
        fs::remove_file(file)?;
    }
    library.make_cold()?;
    let (process, server) = bench.start_ropewalk(None, library, &name, (memory, ANY_PORT), &[]).await?;
    let url = |id: &String| if is_hls { server.hls_url(id) } else { server.play_url(id) };
    let group =
        kind.group(bench, library.titles.iter().map(|it| url(&it.id)).collect(), long.as_ref().map(url));
    let again = async || {
        let (name, address) = (format!("{name}-again"), server.address());
        Ok(bench.start_ropewalk(None, library, &name, (memory, &address), &[]).await?.0)
    };
    let played = kind.play((bench, library, &name), group, process, again).await?;
    bench.check_nobody_let_down(&name, &played);
    for (figure, value, target) in kind.figures(&played) {
        if is_hls { bench.note(&name, figure, value) } else { bench.check(&name, figure, value, target) }
    }
    if let Some(id) = long {
        library.make_instant()?;
        let remove = async |server: &Ropewalk| server.delete_and_collect(&id).await;
        bench.with_ropewalk(library, &format!("{name}-end"), memory, remove).await?;
    }
    Ok(())
}

pub async fn as_hls(bench: &Bench, library: &Library) -> Result<()> {
    for kind in Kind::ALL {
        run(bench, library, kind, true).await?;
    }
    Ok(())
}

/// Each audience on nginx with the largest of its tuned buffers. A kill is no different for it from a restart.
pub async fn on_nginx(bench: &Bench, library: &Library) -> Result<()> {
    let tuning = nginx::tuned(bench.options.nginx_buffers_mib.iter().copied().max().unwrap_or(16));
    let (root, long) = (library.media_dir(), library.media_dir().join("long.mp4"));
    for kind in Kind::ALL.into_iter().filter(|&kind| kind != Kind::Kill) {
        let (name, address) = (format!("{}-nginx", kind.name()), nginx::free_address()?);
        library.make_instant()?;
        if kind == Kind::SeekTogether {
            let file = write_long_title(bench).await?;
            fs::copy(&file, &long)
                .and_then(|_| File::open(&long)?.sync_all())
                .and_then(|()| fs::remove_file(file))?;
        }
        library.make_cold()?;
        let start = async || nginx::start(bench, (&root, address), &name, &tuning, None).await;
        let long_url =
            (kind == Kind::SeekTogether).then(|| Url::parse(&format!("http://{address}/long.mp4")));
        let group = kind.group(bench, nginx::urls(address, &library.titles)?, long_url.transpose()?);
        let played = kind.play((bench, library, &name), group, start().await?, start).await?;
        kind.figures(&played).into_iter().for_each(|(figure, value, _)| bench.note(&name, figure, value));
        if kind == Kind::SeekTogether {
            fs::remove_file(&long)?;
        }
    }
    Ok(())
}

/// All at once: popular and rare titles of five bitrates, short and long stays, seeks, pauses and uploads.
pub async fn day(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "day";
    let uploads = Uploads::prepare(bench).await?;
    let play = async |server: &Ropewalk| {
        let group = |(seed, (name, count, stay_s, is_hls)): (u64, (&str, usize, f64, bool))| {
            let url = |id: &String| if is_hls { server.hls_url(id) } else { server.play_url(id) };
            let mut group = bench.group(name, library.titles.iter().map(|it| url(&it.id)).collect(), None);
            group.audience = Audience {
                count: bench.scale.count(count),
                arrivals: Arrivals::Poisson,
                buffer_s: if is_hls { FETCH_AHEAD_S } else { group.audience.buffer_s },
                zipf: Some(1.0),
                seek_share: 0.1,
                pause_share: 0.2,
                seed,
                ..group.audience
            };
            (group.habits.retry, group.habits.stay_s) = (true, Some(bench.scale.time_s(stay_s)));
            group
        };
        let kinds = [
            ("browsing", 20, 15.0, false),
            ("watching", 100, 300.0, false),
            ("watching HLS", 100, 300.0, true),
        ];
        let groups: Vec<_> = (1..).zip(kinds).map(group).collect();
        let played = beside(bench.play_smoothly(NAME, library, server, &groups), uploads.run(server)).await?;
        bench.note(NAME, "watching at the end", played.watching_at_end as f64);
        bench.note(NAME, "p95 seek (s)", played.total.summary.seek_p95_s);
        bench.check(NAME, "uploads acknowledged", f64::from(uploads.acknowledged.get()), AtLeast(1.0));
        Ok(())
    };
    bench.with_cold_ropewalk(library, NAME, play).await
}
