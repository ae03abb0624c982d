//! Several Ropewalk processes as one cluster on loopback.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::Bench;
use super::library::{remove, secret};
use super::ropewalk::{PATIENCE, Ropewalk};
use crate::process::Process;

/// Dropping it stops its members.
pub struct Cluster<'a> {
    bench: &'a Bench,
    name: String,
    token: String,
    key: String,
    pub members: Vec<Member>,
}

pub struct Member {
    /// Its subcommand and its own flags.
    words: Vec<String>,
    process: Process,
    pub api: Ropewalk,
}

impl<'a> Cluster<'a> {
    /// A new cluster with a member for each command line, once all of them vote.
    pub(super) async fn found(bench: &'a Bench, name: &str, commands: Vec<Vec<String>>) -> Result<Self> {
        let mut cluster =
            Self { bench, name: name.into(), token: secret()?, key: secret()?, members: Vec::new() };
        for (number, words) in commands.into_iter().enumerate() {
            remove(&cluster.data(number))?;
            let mut command = cluster.command(number, &words, "127.0.0.1:0")?;
            command
                .args(cluster.members.first().map(|first| format!("--join=http://{}", first.api.address())));
            let mut process = Process::spawn(&mut command)?;
            let api = cluster.attach(number, &mut process).await?;
            cluster.members.push(Member { words, process, api });
        }
        cluster.await_voters().await?;
        Ok(cluster)
    }

    /// `kill -9`.
    pub fn kill(&mut self, number: usize) -> Result<()> {
        let child = &mut self.members[number].process.child;
        child.kill()?;
        Ok(child.wait().map(drop)?)
    }

    /// Starts a member afresh on its port, and waits until it is back among the voters.
    pub async fn restart(&mut self, number: usize) -> Result<()> {
        self.kill(number)?;
        let member = &self.members[number];
        let mut process = Process::spawn(&mut self.command(number, &member.words, &member.api.address())?)?;
        self.members[number].api = self.attach(number, &mut process).await?;
        self.members[number].process = process;
        self.await_voters().await
    }

    /// Which member leads, as the first sees it.
    pub async fn leader(&self) -> Result<usize> {
        let status = self.members[0].api.cluster().await?;
        let url = items(&status["coordinators"])
            .find(|it| it["role"] == "leader")
            .and_then(|it| it["url"].as_str());
        let leads = |member: &Member| url.is_some_and(|url| url.ends_with(&member.api.address()));
        self.members.iter().position(leads).context("the cluster has no leader")
    }

    /// Waits until every member's view of the cluster satisfies `holds`.
    pub async fn until(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        let began = Instant::now();
        for member in &self.members {
            while !member.api.cluster().await.is_ok_and(|status| holds(&status)) {
                ensure!(
                    began.elapsed() < PATIENCE,
                    "waited in vain until {what}; see the logs of {}",
                    self.name
                );
                sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(())
    }

    /// Keeps each member's metrics beside its log. It fails if one has ended.
    pub async fn save_metrics(&self) -> Result<()> {
        for (number, member) in self.members.iter().enumerate() {
            fs::write(self.output(number, "metrics"), member.api.metrics().await?)?;
        }
        Ok(())
    }

    async fn await_voters(&self) -> Result<()> {
        self.until("all members vote and one leads", |status| {
            let count = |role| items(&status["coordinators"]).filter(|it| it["role"] == role).count();
            (count("leader"), count("follower")) == (1, self.members.len() - 1)
        })
        .await
    }

    fn command(&self, number: usize, words: &[String], listen: &str) -> Result<Command> {
        let mut command = Command::new(self.bench.server_program()?);
        command.args(words).args(["--listen", listen, "--data"]).arg(self.data(number));
        command.env("ROPEWALK_TOKEN", &self.token).env("ROPEWALK_CLUSTER_KEY", &self.key);
        let log = File::create(self.output(number, "log"))?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        Ok(command)
    }

    async fn attach(&self, number: usize, process: &mut Process) -> Result<Ropewalk> {
        let log = self.output(number, "log");
        Ropewalk::attach(process, &log, &self.token).await.with_context(|| format!("see {}", log.display()))
    }

    fn data(&self, number: usize) -> PathBuf {
        self.bench.work_dir.scratch().join(format!("member-{number}"))
    }

    fn output(&self, number: usize, extension: &str) -> PathBuf {
        self.bench.output(&format!("{}.{}", self.name, number + 1), extension)
    }
}

/// The elements of a JSON array.
pub fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
