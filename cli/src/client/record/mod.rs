//! `ropewalk record`, and `ropewalk recording` for recordings that are fed from elsewhere.

mod input;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use ropewalk_api::recordings::{NewRecording, Recording, RecordingCommand, RecordingPage};
use ropewalk_api::{ClientError, PageOptions, ProblemKind, SilenceThreshold};
use ropewalk_rope::RopeId;

use super::display::{self, bitrate, clock, size, table};
use super::{Call, Nothing, Server, copies};

const WARNING_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Subcommand)]
pub enum Command {
    /// Reserve a recording, and print the URL that its encoder is to push to
    Start(Call<Start>),
    /// List the recordings, newest first
    Ls(Call<Nothing>),
    /// Show a recording
    Show(Call<Named>),
    /// Leave out what arrives from now on
    Pause(Call<Pause>),
    /// Go on after a pause
    Resume(Call<Named>),
    /// End a recording, and keep its title
    Stop(Call<Named>),
}

#[derive(Args)]
pub struct Record {
    /// The title's name [default: Untitled]
    #[arg(long)]
    title: Option<String>,
    /// Let anyone play it, without a token
    #[arg(long)]
    public: bool,
    /// The bitrate to reserve for all tracks together, such as 2500k or 8M
    #[arg(long, value_name = "RATE", default_value = "8M", value_parser = parse_bitrate)]
    max_bitrate: u64,
    /// End the recording when the stream has been gone for so long [default: 60]
    #[arg(long, value_name = "SECONDS")]
    reconnect_timeout_s: Option<u32>,
    #[command(flatten)]
    silence: Silence,
}

#[derive(Args)]
pub struct Silence {
    /// Store silent stretches of audio as empty blocks
    #[arg(long)]
    pub eliminate_silence: bool,
    /// The level below which audio is silent [default: -50]
    #[arg(long, value_name = "DB", requires = "eliminate_silence", allow_negative_numbers = true)]
    pub silence_threshold_db: Option<SilenceThreshold>,
}

#[derive(Args)]
pub struct Start {
    #[command(flatten)]
    record: Record,
    /// Wait for another push also after one that ended properly
    #[arg(long)]
    keep_open: bool,
}

#[derive(Args)]
pub struct Named {
    /// The recording, as `ropewalk recording ls` names it
    id: RopeId,
}

#[derive(Args)]
pub struct Pause {
    /// The recording, as `ropewalk recording ls` names it
    id: RopeId,
    /// Give the reservation up, so that resuming may be refused
    #[arg(long)]
    release: bool,
}

impl Record {
    fn request(self) -> NewRecording {
        NewRecording {
            title: self.title,
            public: Some(self.public),
            max_bitrate_bps: Some(self.max_bitrate),
            reconnect_timeout_s: self.reconnect_timeout_s,
            keep_open: None,
            eliminate_silence: Some(self.silence.eliminate_silence),
            silence_threshold_db: self.silence.silence_threshold_db,
        }
    }
}

/// As ffmpeg writes rates.
pub fn parse_bitrate(text: &str) -> Result<u64, String> {
    let units = [('k', 1e3), ('K', 1e3), ('M', 1e6), ('G', 1e9)].into_iter();
    let scaled = units.filter_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit))).next();
    let (number, unit) = scaled.unwrap_or((text, 1.0));
    let number = number.parse::<f64>().ok().filter(|number| number.is_finite() && *number > 0.0);
    number
        .map(|number| (number * unit) as u64)
        .ok_or_else(|| "give bits a second, such as 2500k or 8M".into())
}

pub fn run(command: Command) -> Result<()> {
    let control = async |server: &Server, id, command| {
        server.print(&server.client.control_recording(id, command).await?, facts)
    };
    match command {
        Command::Start(call) => call.run(async |server, Start { record, keep_open }| {
            let request = NewRecording { keep_open: Some(keep_open), ..record.request() };
            server.print(&server.client.start_recording(&request).await?, facts)
        }),
        Command::Ls(call) => call.run(list),
        Command::Show(call) => {
            call.run(async |server, Named { id }| server.print(&server.client.recording(id).await?, facts))
        }
        Command::Pause(call) => call.run(async |server, Pause { id, release }| {
            control(server, id, RecordingCommand::Pause { release }).await
        }),
        Command::Resume(call) => {
            call.run(async |server, Named { id }| control(server, id, RecordingCommand::Resume {}).await)
        }
        Command::Stop(call) => {
            call.run(async |server, Named { id }| control(server, id, RecordingCommand::Stop {}).await)
        }
    }
}

/// Records standard input until it ends, and prints the rope.
pub async fn record(server: &Server, record: Record) -> Result<()> {
    ensure!(
        !std::io::stdin().is_terminal(),
        "pipe a stream in, such as: ffmpeg -re -i INPUT -c:v libx264 -g 50 -c:a aac -f mpegts - | ropewalk record"
    );
    let (stream, converter) = input::open(record.max_bitrate).await?;
    let client = &server.client;
    let Recording { id, rope, push_url, .. } = client.start_recording(&record.request()).await?;
    let push_url = push_url.ok_or_else(|| anyhow!("the recording's node does not answer; try again"))?;
    tell(&format!("recording {id}; watch it at {}/watch/{rope}", client.url()));

    let mut told = Vec::new();
    let mut tell_news = |warnings: Vec<String>| {
        warnings.iter().filter(|warning| !told.contains(*warning)).for_each(|warning| tell(warning));
        told = warnings;
    };
    let mut pushing = std::pin::pin!(client.push(&push_url, stream));
    let pushed = loop {
        let asking = async {
            tokio::time::sleep(WARNING_INTERVAL).await;
            client.recording(id).await
        };
        tokio::select! {
            pushed = &mut pushing => break pushed,
            // The stream does not need a coordinator, so one that fails to answer is no reason to stop.
            answer = asking => answer.into_iter().for_each(|recording| tell_news(recording.warnings)),
        }
    };
    // It is still open if it was paused, or if the connection broke.
    let stopped = client.control_recording(id, RecordingCommand::Stop {}).await;
    let recording =
        stopped.map_err(|error| pushed.as_ref().err().map_or(anyhow!(error), |first| anyhow!("{first}")))?;
    tell_news(recording.warnings);
    if recording.duration_s > 0.0 && recording.title.is_some() {
        let rope = client.rope(rope).await?;
        copies::tell_if_short(server, &rope).await;
        server.print(&rope, display::rope_line)?;
    }
    if let Some(converter) = converter.filter(|_| pushed.is_ok()) {
        converter.finish().await?;
    }
    match (recording.reason, pushed) {
        (Some(reason), _) => bail!("the recording ended early: {reason}"),
        // The copies that the end of the push lacked had been made by the time of the stop.
        (None, Err(ClientError::Problem(problem)))
            if problem.detail.contains(&id.to_string()) && problem.is(ProblemKind::Unavailable) =>
        {
            Ok(())
        }
        // Someone stopped it, which is no failure.
        (None, Err(ClientError::Problem(problem))) if problem.is(ProblemKind::Gone) => Ok(()),
        (None, pushed) => Ok(pushed?),
    }
}

fn tell(sentence: &str) {
    crate::complain(&anyhow!("{sentence}"));
}

async fn list(server: &Server, _: Nothing) -> Result<()> {
    let mut all = RecordingPage { items: Vec::new(), next: None };
    loop {
        let page = server.client.recordings(&PageOptions { limit: None, cursor: all.next.take() }).await?;
        all.items.extend(page.items);
        all.next = page.next;
        if all.next.is_none() {
            break;
        }
    }
    let row = |it: &Recording| {
        let started = it.created_at.strftime("%Y-%m-%d %H:%M").to_string();
        [
            it.id.to_string(),
            it.state.name().into(),
            clock(it.duration_s),
            started,
            it.title.clone().unwrap_or_default(),
        ]
    };
    server
        .print(&all, |page| table(["ID", "STATE", "LENGTH", "STARTED", "TITLE"], page.items.iter().map(row)))
}

fn facts(recording: &Recording) -> String {
    let reserved = recording.reserved.then(|| bitrate(recording.terms.max_bitrate_bps));
    let facts = [
        ("Title", recording.title.clone()),
        ("Title id", recording.title.as_ref().map(|_| recording.rope.to_string())),
        ("State", Some(recording.state.name().into())),
        ("Reason", recording.reason.clone()),
        ("Length", Some(clock(recording.duration_s))),
        ("Size", Some(size(recording.size_bytes))),
        ("Reserved", reserved),
        ("Push to", recording.push_url.clone()),
    ];
    let warnings = recording.warnings.iter().map(|warning| ("Warning", Some(warning.clone())));
    let rows = facts.into_iter().chain(warnings).filter_map(|(name, value)| Some([name.into(), value?]));
    table(["Recording", &recording.id.to_string()], rows)
}
