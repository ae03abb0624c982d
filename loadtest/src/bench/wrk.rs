//! Runs wrk on one core, against a server that is kept to the other.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity};

use super::Bench;
use crate::process::Process;

const CONNECTIONS: usize = 64;
/// Prints what [`Totals`] holds.
const REPORT: &str = r#"
function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("totals %.0f %.0f %.0f %.0f", summary.requests, summary.bytes, failed, summary.duration))
end
"#;

/// What one run of wrk got.
#[derive(Debug, Clone, Copy)]
pub struct Totals {
    pub requests: f64,
    pub bytes: f64,
    pub failed: f64,
    pub seconds: f64,
}

/// The core for the server, and the one for its clients.
pub fn cores() -> Result<(usize, usize)> {
    let allowed = sched_getaffinity(None)?;
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    cores.next().zip(cores.next_back()).context("this scenario needs two cores")
}

/// `program`, kept to `core` if one is given.
pub fn on_core(core: Option<usize>, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let Some(core) = core else { return Command::new(program) };
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string()]).arg(program);
    command
}

/// A script that asks for one of `requests` at random: each a path, and perhaps a range.
pub fn script_of(requests: &[(String, Option<String>)]) -> String {
    let request = |(path, range): &(String, Option<String>)| {
        let headers = range.as_ref().map(|range| format!("Range = \"bytes={range}\"")).unwrap_or_default();
        format!("all[#all + 1] = wrk.format(\"GET\", {path:?}, {{{headers}}})\n")
    };
    let listed: String = requests.iter().map(request).collect();
    format!(
        "local all = {{}}\nfunction init()\n{listed}end\nfunction request() return all[math.random(#all)] end\n"
    )
}

impl Bench {
    /// Runs a Lua script against `origin` for `seconds`.
    pub(super) async fn wrk(&self, origin: &str, script: &str, seconds: usize) -> Result<Totals> {
        let [source, output] = ["wrk.lua", "wrk.txt"].map(|name| self.work_dir.scratch().join(name));
        fs::write(&source, [script, REPORT].concat())?;
        let mut command = on_core(Some(cores()?.1), "wrk");
        command.args(format!("-t 1 -c {CONNECTIONS} -d {seconds}s --timeout 10s -s").split(' ')).arg(&source);
        let mut wrk = Process::spawn(command.arg(origin).stdout(File::create(&output)?))?;
        wrk.succeed().await.context("wrk failed; is it installed?")?;
        let text = fs::read_to_string(output)?;
        let numbers =
            text.lines().find_map(|line| line.strip_prefix("totals ")).unwrap_or_default().split(' ');
        let numbers: Vec<f64> = numbers.filter_map(|number| number.parse().ok()).collect();
        ensure!(numbers.len() == 4, "wrk printed no totals: {text}");
        Ok(Totals { requests: numbers[0], bytes: numbers[1], failed: numbers[2], seconds: numbers[3] / 1e6 })
    }
}
