//! The capacity planner's figure against the measured one.

use std::process::Command;

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::bench::library::{Library, VIEWERS};
use crate::bench::results::Target::AtMost;
use crate::process::run as output_of;

pub async fn run(bench: &Bench, library: &Library, name: &str) -> Result<()> {
    bench
        .with_cold_ropewalk(library, name, async |server| {
            let mut groups = [bench.group("viewers", server.play_urls(&library.titles), Some(mbit(library)))];
            // The planner gives the steady limit, so viewers come no faster than in the headline.
            groups[0].audience.ramp_s *= library.titles.len().div_ceil(bench.scale.count(VIEWERS)) as f64;
            compare(
                bench,
                library,
                name,
                bench.play_smoothly(name, library, server, &groups).await?.total.summary.smooth,
            )
        })
        .await
}

/// The planner knows the emulated drive from its data sheet, and is told nothing that was measured.
pub fn compare(bench: &Bench, library: &Library, name: &str, smooth: usize) -> Result<()> {
    if bench.options.disk.is_some() {
        return Ok(());
    }
    let (mbit, memory_mib) = (mbit(library), bench.options.memory.as_u64() >> 20);
    let flags = format!("plan --json --drive emulated --bitrate {mbit}Mbit --memory {memory_mib}MiB");
    let plan = output_of(Command::new(bench.server_program()?).args(flags.split(' ')))?;
    let plan: serde_json::Value = serde_json::from_str(&plan)?;
    let planned = plan["viewers"].as_f64().context("the plan has no viewers")?;
    bench.note(name, "viewers by `ropewalk plan`", planned);
    bench.check(name, "the planner's error (%)", (planned / smooth as f64 - 1.0).abs() * 100.0, AtMost(10.0));
    Ok(())
}

fn mbit(library: &Library) -> f64 {
    library.recipe.masters[0].0.mbit()
}
