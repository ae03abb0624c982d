//! Plays groups of viewers at once, and watches the server and the drive meanwhile.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};
use url::Url;

use super::Bench;
use super::library::Library;
use super::results::{DriveUse, Run};
use crate::process::{Process, Usage};
use crate::viewers::{self, Attendance, Audience, Habits, Report};

/// Viewers of one kind, one for each URL.
pub struct Group {
    name: String,
    urls: Vec<Url>,
    pub audience: Audience,
    pub habits: Habits,
    /// The rate at which `--viewers-tool` can stand in for them, if it can.
    pub constant_mbit: Option<f64>,
}

/// How a load went.
pub struct Played {
    pub total: Report,
    /// In the order of the groups.
    pub groups: Vec<Report>,
    pub watching_at_end: usize,
    pub length_s: f64,
    pub peak_memory_bytes: Option<u64>,
}

impl Bench {
    /// Viewers who arrive evenly over the usual ramp.
    pub(super) fn group(&self, name: &str, urls: Vec<Url>, constant_mbit: Option<f64>) -> Group {
        let audience = Audience::new(urls.len(), self.scale.ramp_s, self.scale.hold_s);
        Group { name: name.to_owned(), urls, audience, habits: Habits::default(), constant_mbit }
    }

    /// Plays the groups side by side and records the run as `name`.
    pub(super) async fn play(
        &self,
        name: &str,
        library: &Library,
        server: Option<Usage>,
        groups: &[Group],
    ) -> Result<Played> {
        let Audience { ramp_s, hold_s, .. } = groups.first().context("a load has no viewers")?.audience;
        eprintln!("{name}: playing for {:.0} s", ramp_s + hold_s);
        let cpu_s = || server.map(Usage::cpu_s).transpose();
        let hold = async {
            sleep(Duration::from_secs_f64(ramp_s)).await;
            let (began, counters, cpu_before_s) = (Instant::now(), library.counters()?, cpu_s()?);
            sleep(Duration::from_secs_f64(hold_s)).await;
            let (counters, seconds) = (library.counters()?.zip(counters), began.elapsed().as_secs_f64());
            let drive = counters.map(|(now, before)| DriveUse { counters: now.since(before), seconds });
            Ok((drive, cpu_s()?.zip(cpu_before_s).map(|(now, before)| (now - before) / seconds)))
        };
        let playing = try_join_all(groups.iter().map(|group| self.play_group(group)));
        let (attendances, (drive, server_cores)) = tokio::try_join!(playing, hold)?;

        let watching_at_end = attendances.iter().map(|it| it.watching_at_end).sum();
        let reports: Vec<_> = attendances.into_iter().map(|it| it.report).collect();
        let total = Report::merge(&reports);
        let by_name: BTreeMap<_, _> = groups.iter().map(|group| &group.name).zip(&reports).collect();
        fs::write(self.output(name, "viewers.json"), serde_json::to_vec_pretty(&by_name)?)?;
        if let Some(error) = total.viewers.iter().find_map(|viewer| viewer.error.as_ref()) {
            eprintln!("{name}: a viewer failed: {error}");
        }
        let peak_memory_bytes = server.map(Usage::peak_bytes).transpose()?;
        let parts = groups.iter().zip(&reports).filter(|_| groups.len() > 1);
        self.results.borrow_mut().runs.push(Run {
            name: name.to_owned(),
            summary: total.summary.clone(),
            groups: parts.map(|(group, report)| (group.name.clone(), report.summary.clone())).collect(),
            peak_memory_bytes,
            server_cores,
            drive,
        });
        Ok(Played { total, groups: reports, watching_at_end, length_s: ramp_s + hold_s, peak_memory_bytes })
    }

    async fn play_group(&self, group: &Group) -> Result<Attendance> {
        match self.options.viewers_tool.as_ref().zip(group.constant_mbit) {
            Some((tool, mbit)) => self.play_outside(tool, group, mbit).await,
            None => viewers::run_with(&group.urls, &group.audience, group.habits).await,
        }
    }

    async fn play_outside(&self, tool: &Path, group: &Group, mbit: f64) -> Result<Attendance> {
        let [list, answer] =
            ["urls", "json"].map(|kind| self.work_dir.scratch().join(format!("{}.{kind}", group.name)));
        fs::write(&list, group.urls.iter().map(|url| format!("{url}\n")).collect::<String>())?;
        let (Audience { count, ramp_s, hold_s, seek_share, .. }, habits) = (&group.audience, group.habits);
        let further = [
            habits.retry.then(|| " --retry".to_owned()),
            habits.stay_s.map(|stay_s| format!(" --stay-s {stay_s}")),
            habits.seek_at_s.map(|at_s| format!(" --seek-share {seek_share} --seek-at-s {at_s}")),
            (habits.reconnect_s > 0.0).then(|| format!(" --reconnect-s {}", habits.reconnect_s)),
        ];
        let mut flags = format!("--count {count} --mbit {mbit} --ramp-s {ramp_s} --hold-s {hold_s}");
        flags.extend(further.into_iter().flatten());
        let mut command = Command::new(tool);
        command.arg(list).args(flags.split(' ')).stdout(File::create(&answer)?);
        Process::spawn(&mut command)?.succeed().await?;
        let no_report = || format!("{} printed no report", tool.display());
        let json: serde_json::Value = serde_json::from_slice(&fs::read(answer)?).with_context(no_report)?;
        let watching_at_end = json["watching_at_end"].as_u64().unwrap_or(0) as usize;
        let summary = serde_json::from_value(json).with_context(no_report)?;
        Ok(Attendance { watching_at_end, report: Report { summary, viewers: Vec::new() } })
    }
}
