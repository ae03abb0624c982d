//! `ropewalk jobs` and `ropewalk job`, and following a job to its end.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ropewalk_api::{
    Client, ClientError, Job, JobId, JobPage, JobState, PAGE_ITEMS_MAX, PageOptions, RopeStatus,
};

use crate::client::{Call, Server, printable};

/// How long a server may be away before a command gives up.
const OUTAGE_MAX: Duration = Duration::from_secs(300);
const PAUSE_MIN: Duration = Duration::from_millis(20);

#[derive(Subcommand)]
pub enum Command {
    /// Show a job
    Show(Call<One>),
    /// Show a job's progress until it ends, and fail if it does
    Wait(Call<One>),
    /// Stop a job, which then changes nothing
    Cancel(Call<One>),
}

#[derive(Args)]
pub struct One {
    /// The job, as `ropewalk jobs` names it
    id: JobId,
}

#[derive(Args)]
pub struct List {
    /// List only the newest so many
    #[arg(long, value_name = "COUNT", default_value_t = 50)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(PAGE_ITEMS_MAX)))]
    limit: u32,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Show(call) => {
            call.run(async |server, One { id }| server.print(&server.client.job(id).await?, line))
        }
        Command::Wait(call) => {
            call.run(async |server, One { id }| server.print(&follow(&server.client, id).await?, line))
        }
        Command::Cancel(call) => {
            call.run(async |server, One { id }| server.print(&server.client.cancel_job(id).await?, line))
        }
    }
}

pub async fn list(server: &Server, List { limit }: List) -> Result<()> {
    let page = server.client.jobs(&PageOptions { limit: Some(limit), ..PageOptions::default() }).await?;
    server.print(&page, |JobPage { items, .. }| match items.is_empty() {
        true => "There are no jobs.".into(),
        false => items.iter().map(line).collect::<Vec<_>>().join("\n"),
    })
}

fn line(job: &Job) -> String {
    let state = match job.stage {
        Some(stage) => format!("{} {:.0}%", stage.name(), job.progress * 100.0),
        None => job.state.name().into(),
    };
    let outcome = job.rope.map(|rope| format!("  title {rope}"));
    let outcome = outcome.or(job.problem.as_ref().map(|problem| format!("  {problem}"))).unwrap_or_default();
    printable(&format!("{}  {:6}  {state:15}  {}{outcome}", job.id, job.kind.name(), job.title))
}

/// Shows a job's progress, through restarts of the server, and gives it once it has succeeded.
pub async fn follow(client: &Client, id: JobId) -> Result<Job> {
    let style = ProgressStyle::with_template("{prefix:24!} {wide_bar} {msg:10} {percent:>3}%")?;
    let bar = super::BARS.add(ProgressBar::new(1000).with_style(style).with_finish(ProgressFinish::AndClear));
    let (mut pause, mut patience) = (PAUSE_MIN, None::<Patience>);
    loop {
        let job = match (client.job(id).await, &mut patience) {
            (Ok(job), _) => job,
            (Err(error), None) => return Err(error.into()),
            (Err(error), Some(patience)) => {
                patience.outlast(error.into()).await?;
                continue;
            }
        };
        match job.state {
            JobState::Running => patience = Some(Patience::default()),
            JobState::Succeeded => return Ok(job),
            JobState::Cancelled => bail!("the job was cancelled"),
            JobState::Failed => return Err(ClientError::from(job.problem.context("the job failed")?).into()),
        }
        bar.set_prefix(printable(&job.title));
        bar.set_message(job.stage.unwrap_or_default().name());
        bar.set_position((job.progress * 1000.0) as u64);
        tokio::time::sleep(pause).await;
        pause = (pause * 5 / 4).min(Duration::from_millis(500));
    }
}

/// The rope that a job has made or changed.
pub async fn rope_of(client: &Client, job: Job) -> Result<RopeStatus> {
    match job.result.and_then(|result| serde_json::from_value(result).ok()) {
        Some(rope) => Ok(rope),
        None => Ok(client.rope_status(job.rope.context("the job names no title")?).await?),
    }
}

/// Waits out failures that may pass, for a while.
#[derive(Default)]
pub struct Patience {
    since: Option<Instant>,
}

impl Patience {
    /// Pauses before another try, or gives `error` back.
    pub async fn outlast(&mut self, error: anyhow::Error) -> Result<()> {
        let may_pass = error.downcast_ref().is_some_and(|error| match error {
            ClientError::Problem(problem) => matches!(problem.status, 408 | 409 | 429 | 503),
            ClientError::Foreign { status, .. } => status.is_server_error(),
            other => matches!(other, ClientError::Unreachable { .. } | ClientError::Broken { .. }),
        });
        if !may_pass || self.since.is_some_and(|since| since.elapsed() > OUTAGE_MAX) {
            return Err(error);
        }
        let since = self.since.get_or_insert_with(|| {
            crate::complain(&anyhow::anyhow!(
                "{error:#} (trying again for up to {} s)",
                OUTAGE_MAX.as_secs()
            ));
            Instant::now()
        });
        tokio::time::sleep((since.elapsed() / 2).clamp(PAUSE_MIN * 10, Duration::from_secs(5))).await;
        Ok(())
    }
}

/// Repeats a call that is safe to repeat while the server is away. A conflict would not pass.
pub async fn persist<T>(call: impl AsyncFn() -> Result<T>) -> Result<T> {
    let mut patience = Patience::default();
    loop {
        match call().await {
            Err(error) if !matches!(error.downcast_ref(), Some(ClientError::Problem(it)) if it.status == 409) =>
            {
                patience.outlast(error).await?;
            }
            answer => return answer,
        }
    }
}
