//! The scenarios, and the steps that several share.

mod audiences;
mod catalog;
mod collections;
mod download;
mod edit;
mod grants;
mod hot;
mod idle;
mod large_file;
mod leader_loss;
mod nginx;
mod nodes;
mod plan;
mod playback;
mod popular;
mod recording;
mod segments;
mod slowdown;
mod stripes;
mod upload;

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tokio::time::{Instant, sleep_until};

use super::Bench;
use super::library::{Kind, Library, Title, USUAL_BITRATE};
use super::load::{Group, Played};
use super::results::Target::AtMost;
use super::ropewalk::{Probe, Ropewalk};
use crate::viewers::{Outcome, Status};
pub use nginx::{compare_with_nginx, nginx_program};

const JUST_CAME_S: f64 = 5.0;

/// One benchmark.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// 220 viewers of distinct cold 8 Mbit/s titles.
    Headline,
    /// The same load on nginx, as installed and tuned.
    Nginx,
    /// 120 viewers, and the server is stopped and started again.
    Restart,
    /// The same with `kill -9`.
    Kill,
    /// 300 viewers, half of them of one long title, and a third seek at once.
    SeekTogether,
    /// 140 places, each of whose viewers stays for about a minute.
    ComingAndGoing,
    /// 140 viewers arrive within 2 s.
    Class,
    /// 220 viewers arrive within 30 s.
    Rush,
    /// Those six with HLS viewers.
    HlsAudiences,
    /// Those on tuned nginx.
    NginxAudiences,
    /// Zipf popularity, five bitrates, short and long stays, seeks, pauses and uploads.
    Day,
    /// 440 viewers of the headline's titles, with Zipf popularity.
    Zipf,
    /// 10,000 viewers of one 300 kbit/s title.
    Crowd,
    /// Ranges and segments of a title in memory, against nginx.
    Hot,
    /// Sessions opened and closed a second.
    Sessions,
    /// The same with grants and viewing records, and the room that a million plays take.
    Grants,
    /// Lists, searches, sessions and edits among 10,000 and 100,000 ropes.
    Catalog,
    /// Pages, searches, grants and a sync among 500 and 5,000 collections.
    Collections,
    /// The headline with uploads running.
    Upload,
    /// Titles from 128 kbit/s to 40 Mbit/s.
    Mixed,
    /// Titles whose bitrate changes from scene to scene.
    Variable,
    /// The headline at 4 Mbit/s, against `ropewalk plan`.
    LowRate,
    /// The same at 20 Mbit/s.
    HighRate,
    /// The headline with a tenth of the viewers seeking.
    Seeking,
    /// The share of leftover disk time that uploads get beside 90 viewers.
    HalfLoad,
    /// The drive turns 1.5 times slower in mid-run.
    Slowdown,
    /// A download from the idle drive, and the headline with greedy and stuck clients.
    Download,
    /// The headline with HLS viewers who fetch 30 s ahead.
    Hls,
    /// The cold start of a seven-hour title by HLS.
    LongTitle,
    /// Viewers beside 1,000 idle or trickling connections.
    IdleConnections,
    /// The headline beside ten live recordings.
    Recording,
    /// Keyframe cuts, exact cuts, and a rope of 10,000 pieces.
    Edit,
    /// Time and memory to upload and serve a 5 GB file.
    LargeFile,
    /// The time until writes resume when the leader is killed.
    LeaderLoss,
    /// The smooth viewers of three nodes against those of one.
    Scaling,
    /// One of three drives fails at full load, with the reserve on.
    DriveFailure,
    /// Six drives with 4+2 stripes against two replicas: space, viewers, a failure and the rebuild.
    Stripes,
    /// The same drives, and viewers at random places in one long title.
    StripesLong,
    /// The speed at which one core makes parity and rebuilds units.
    Coding,
}

impl Scenario {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// A cluster's scenarios have none: they fill drives of their own.
    pub(super) fn library(self) -> Option<Kind> {
        Some(match self {
            Self::LeaderLoss
            | Self::Scaling
            | Self::DriveFailure
            | Self::Stripes
            | Self::StripesLong
            | Self::Coding => return None,
            Self::Nginx | Self::NginxAudiences => Kind::Nginx,
            Self::Mixed | Self::Day => Kind::Mixed,
            Self::Variable => Kind::Variable,
            Self::LowRate => Kind::Low,
            Self::HighRate => Kind::High,
            Self::Crowd => Kind::Lecture,
            Self::LargeFile
            | Self::Edit
            | Self::Hot
            | Self::Sessions
            | Self::Grants
            | Self::Catalog
            | Self::Collections => Kind::Large,
            _ => Kind::Constant,
        })
    }

    pub fn needs_emulator(self) -> bool {
        matches!(
            self,
            Self::HalfLoad
                | Self::Slowdown
                | Self::Scaling
                | Self::DriveFailure
                | Self::Stripes
                | Self::StripesLong
        )
    }

    pub(super) async fn run(self, bench: &Bench, library: Option<&Library>) -> Result<()> {
        let library = || library.context("the scenario has no library");
        let audience = async |kind| audiences::run(bench, library()?, kind, false).await;
        match self {
            Self::Restart => audience(audiences::Kind::Restart).await,
            Self::Kill => audience(audiences::Kind::Kill).await,
            Self::SeekTogether => audience(audiences::Kind::SeekTogether).await,
            Self::ComingAndGoing => audience(audiences::Kind::ComingAndGoing).await,
            Self::Class => audience(audiences::Kind::Class).await,
            Self::Rush => audience(audiences::Kind::Rush).await,
            Self::HlsAudiences => audiences::as_hls(bench, library()?).await,
            Self::NginxAudiences => audiences::on_nginx(bench, library()?).await,
            Self::Day => audiences::day(bench, library()?).await,
            Self::Headline => playback::headline(bench, library()?).await,
            Self::Nginx => nginx::run(bench, library()?).await,
            Self::Zipf => popular::zipf(bench, library()?).await,
            Self::Crowd => popular::crowd(bench, library()?).await,
            Self::Hot => hot::throughput(bench, library()?).await,
            Self::Sessions => hot::sessions(bench, library()?).await,
            Self::Grants => grants::run(bench, library()?).await,
            Self::Catalog => catalog::run(bench, library()?).await,
            Self::Collections => collections::run(bench, library()?).await,
            Self::Upload => upload::at_full_load(bench, library()?).await,
            Self::Mixed => playback::mixed(bench, library()?).await,
            Self::Variable => playback::variable(bench, library()?).await,
            Self::LowRate | Self::HighRate => plan::run(bench, library()?, &self.name()).await,
            Self::Seeking => playback::seeking(bench, library()?).await,
            Self::HalfLoad => upload::at_half_load(bench, library()?).await,
            Self::Slowdown => slowdown::run(bench, library()?).await,
            Self::Download => download::run(bench, library()?).await,
            Self::Hls => segments::at_full_load(bench, library()?).await,
            Self::LongTitle => segments::long_title(bench, library()?).await,
            Self::IdleConnections => idle::run(bench, library()?).await,
            Self::Recording => recording::run(bench, library()?).await,
            Self::Edit => edit::run(bench, library()?).await,
            Self::LargeFile => large_file::run(bench, library()?).await,
            Self::LeaderLoss => leader_loss::run(bench).await,
            Self::Scaling => nodes::scaling(bench).await,
            Self::DriveFailure => nodes::drive_failure(bench).await,
            Self::Stripes => stripes::distinct(bench).await,
            Self::StripesLong => stripes::long_title(bench).await,
            Self::Coding => {
                stripes::coding(bench);
                Ok(())
            }
        }
    }
}

impl Bench {
    /// One 8 Mbit/s viewer for each title.
    fn usual_group(&self, name: &str, server: &Ropewalk, titles: &[Title]) -> Group {
        self.group(name, server.play_urls(titles), Some(USUAL_BITRATE.mbit()))
    }

    /// Plays a load under which nobody may be let down.
    async fn play_smoothly(
        &self,
        name: &str,
        library: &Library,
        server: &Ropewalk,
        groups: &[Group],
    ) -> Result<Played> {
        let played = self.play(name, library, Some(server.usage), groups).await?;
        self.check_nobody_let_down(name, &played);
        Ok(played)
    }

    /// Where viewers come until the very end, the last of them have had no time to start.
    fn check_nobody_let_down(&self, name: &str, played: &Played) {
        let end_s = played.length_s - JUST_CAME_S;
        let is_starting = |it: &&Outcome| it.status == Status::NeverStarted && it.arrival_s > end_s;
        let let_down =
            played.total.summary.let_down() - played.total.viewers.iter().filter(is_starting).count();
        self.check(name, "viewers stalled, left waiting or failed", let_down as f64, AtMost(0.0));
    }
}

/// Runs `main`, with `background` beside it for as long as it takes.
async fn beside<T>(
    main: impl Future<Output = Result<T>>,
    background: impl Future<Output = Result<Infallible>>,
) -> Result<T> {
    tokio::select! {
        result = main => result,
        Err(error) = background => Err(error),
    }
}

/// Asks for a session on each title in turn, a few times a second, between two moments.
async fn probe(server: &Ropewalk, titles: &[Title], from: Instant, until: Instant) -> Result<Vec<Probe>> {
    const INTERVAL_S: f64 = 0.25;
    let (mut probes, mut next) = (Vec::new(), from);
    for title in titles.iter().cycle() {
        if next >= until {
            break;
        }
        sleep_until(next).await;
        probes.push(server.probe(title).await?);
        next = after(next, INTERVAL_S).max(Instant::now());
    }
    Ok(probes)
}

fn after(moment: Instant, seconds: f64) -> Instant {
    moment + Duration::from_secs_f64(seconds)
}

/// Every tenth title, and the others.
fn split_tenth(titles: &[Title]) -> (Vec<Title>, Vec<Title>) {
    let pick = |tenth: bool| {
        titles
            .iter()
            .enumerate()
            .filter(|(index, _)| (index % 10 == 0) == tenth)
            .map(|(_, title)| title.clone())
            .collect()
    };
    (pick(true), pick(false))
}
