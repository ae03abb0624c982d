//! What a benchmark found, and its Markdown form.

use std::fmt::{self, Display, Formatter};

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::drive::model::Counters;
use crate::viewers::Summary;

#[derive(Debug, Default, Serialize)]
pub struct Results {
    /// The drive, the viewers and the settings.
    pub setup: String,
    pub runs: Vec<Run>,
    pub figures: Vec<Figure>,
    pub skipped: Vec<String>,
    pub failures: Vec<String>,
}

/// One load on one server.
#[derive(Debug, Default, Serialize)]
pub struct Run {
    pub name: String,
    #[serde(flatten)]
    pub summary: Summary,
    /// The kinds of viewer, if there were several.
    pub groups: Vec<(String, Summary)>,
    pub peak_memory_bytes: Option<u64>,
    /// Processor time over elapsed time, after the ramp.
    pub server_cores: Option<f64>,
    /// After the ramp.
    pub drive: Option<DriveUse>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct DriveUse {
    #[serde(flatten)]
    pub counters: Counters,
    pub seconds: f64,
}

/// One measured number. It has no value if what it times never happened.
#[derive(Debug, Serialize)]
pub struct Figure {
    pub run: String,
    pub name: String,
    pub value: Option<f64>,
    pub target: Option<Target>,
    pub met: Option<bool>,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Figure {
    pub fn new(run: &str, name: &str, value: Option<f64>, target: Option<Target>) -> Self {
        let met = target.map(|target| match target {
            Target::AtLeast(least) => value.is_some_and(|value| value >= least),
            Target::AtMost(most) => value.is_some_and(|value| value <= most),
        });
        Self { run: run.to_owned(), name: name.to_owned(), value, target, met }
    }
}

impl Results {
    /// An error that names every scenario that could not run and every target that was missed.
    pub fn verdict(&self) -> Result<()> {
        let missed = self.figures.iter().filter(|figure| figure.met == Some(false));
        let missed = missed.map(|figure| format!("{} missed its target for {}", figure.run, figure.name));
        let faults: Vec<_> = self.failures.iter().cloned().chain(missed).collect();
        ensure!(faults.is_empty(), "{}", faults.join("; "));
        Ok(())
    }
}

impl Display for Results {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.setup)?;
        if !self.runs.is_empty() {
            let columns = "run,offered,smooth,stalled,waiting,errors,refused,p95 start (s),slowest refusal (s),\
                           peak memory (MB),server cores,drive MB/s,drive busy (%),seeks/s";
            heading(f, columns)?;
        }
        for run in &self.runs {
            let per_s = |of: fn(Counters) -> f64| run.drive.map(|drive| of(drive.counters) / drive.seconds);
            let machine = [
                run.peak_memory_bytes.map(|bytes| bytes as f64 / 1e6),
                run.server_cores,
                per_s(|counters| counters.bytes as f64 / 1e6),
                per_s(|counters| counters.busy_s * 100.0),
                per_s(|counters| counters.seeks as f64),
            ];
            run_row(f, &run.name, &run.summary, machine)?;
            for (name, summary) in &run.groups {
                run_row(f, &format!("· {name}"), summary, [None; 5])?;
            }
        }
        if !self.figures.is_empty() {
            heading(f, "run,figure,value,target,result")?;
        }
        for figure in &self.figures {
            let target = match figure.target {
                Some(Target::AtLeast(least)) => format!("≥ {}", number(least)),
                Some(Target::AtMost(most)) => format!("≤ {}", number(most)),
                None => String::new(),
            };
            let value = figure.value.map_or("none".to_owned(), number);
            let result = figure.met.map_or("", |met| if met { "met" } else { "**missed**" });
            writeln!(f, "| {} | {} | {value} | {target} | {result} |", figure.run, figure.name)?;
        }
        self.skipped.iter().try_for_each(|reason| writeln!(f, "\nSkipped: {reason}"))?;
        self.failures.iter().try_for_each(|error| writeln!(f, "\n**Failed:** {error}"))
    }
}

fn heading(f: &mut Formatter<'_>, columns: &str) -> fmt::Result {
    writeln!(f, "\n| {} |\n|{}", columns.replace(',', " | "), " --- |".repeat(columns.split(',').count()))
}

fn run_row(f: &mut Formatter<'_>, name: &str, summary: &Summary, machine: [Option<f64>; 5]) -> fmt::Result {
    let Summary { offered, smooth, stalled, never_started, errors, refused, .. } = summary;
    write!(f, "| {name} | {offered} | {smooth} | {stalled} | {never_started} | {errors} | {refused} |")?;
    for value in [summary.startup_p95_s, summary.refusal_max_s].into_iter().chain(machine) {
        write!(f, " {} |", value.map(number).unwrap_or_default())?;
    }
    writeln!(f)
}

/// About three digits.
fn number(value: f64) -> String {
    let decimals = match value.abs() {
        _ if value.fract() == 0.0 => 0,
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_missed_by_a_value_beyond_it_and_by_no_value() {
        let met = |value, target| Figure::new("", "", value, Some(target)).met.unwrap();
        assert!(met(Some(5.0), Target::AtMost(5.0)) && met(Some(5.0), Target::AtLeast(5.0)));
        assert!(!met(Some(5.1), Target::AtMost(5.0)) && !met(Some(4.9), Target::AtLeast(5.0)));
        assert!(!met(None, Target::AtMost(5.0)));
    }

    #[test]
    fn a_run_fails_for_a_missed_target_or_a_failed_scenario_and_for_nothing_else() {
        let smooth = |run, value, target| Figure::new(run, "smooth viewers", Some(value), target);
        let target = Some(Target::AtLeast(160.0));
        let mut results = Results {
            figures: vec![smooth("headline", 160.0, target), smooth("nginx", 0.0, None)],
            skipped: vec!["slowdown needs the emulated drive.".into()],
            ..Results::default()
        };
        assert!(results.verdict().is_ok());

        results.figures.push(smooth("segments", 159.0, target));
        let missed = "segments missed its target for smooth viewers";
        assert_eq!(results.verdict().unwrap_err().to_string(), missed);
        results.failures.push("hot: no wrk".into());
        assert_eq!(results.verdict().unwrap_err().to_string(), format!("hot: no wrk; {missed}"));
        results.figures.pop();
        assert!(results.verdict().is_err());
    }
}
