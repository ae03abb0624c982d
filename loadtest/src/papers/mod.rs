//! The papers' experiments, repeated in the simulator, and the simulator's own: the planner and a
//! large cluster. Each prints a table, and draws its charts for the manual.

mod chart;
pub mod cmfs;
pub mod planning;
pub mod rangan;
pub mod scaling;
mod scenes;
pub mod stripes;
pub mod vin;
pub mod wang;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};

use self::chart::Chart;

/// What to run, and where the charts go.
#[derive(Debug, Args)]
pub struct Options {
    /// Which experiments [default: all]
    parts: Vec<Part>,
    /// The directory for the charts.
    #[arg(long, default_value = "docs/design/papers")]
    out: PathBuf,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Part {
    Vin,
    Cmfs,
    Rangan,
    Wang,
    Planning,
    Scaling,
    Stripes,
}

/// What one part found.
#[derive(Debug, Default)]
struct Findings {
    /// The first is the heading.
    rows: Vec<Vec<String>>,
    charts: Vec<Chart>,
}

impl Findings {
    fn row<const CELLS: usize>(&mut self, cells: [&str; CELLS]) {
        self.rows.push(cells.map(str::to_owned).to_vec());
    }
}

/// Runs the experiments, and prints their tables as Markdown.
pub fn run(options: Options) -> Result<()> {
    fs::create_dir_all(&options.out).with_context(|| format!("cannot create {}", options.out.display()))?;
    for part in if options.parts.is_empty() { Part::value_variants() } else { &options.parts } {
        let (name, experiments): (_, fn(&mut Findings)) = match part {
            Part::Vin => ("Vin, Goyal and Goyal 1995", vin::report),
            Part::Cmfs => ("Anderson, Osawa and Govindan 1992 (CMFS)", cmfs::report),
            Part::Rangan => ("Rangan and Vin 1991", rangan::report),
            Part::Wang => ("Wang 1994", wang::report),
            Part::Planning => ("The planner", planning::report),
            Part::Scaling => ("100 nodes and 1,000 disks", scaling::report),
            Part::Stripes => ("The unit of a 4+2 stripe", stripes::report),
        };
        println!("## {name}\n");
        let mut findings = Findings::default();
        experiments(&mut findings);
        findings.rows.insert(1, vec!["---".into(); findings.rows[0].len()]);
        findings.rows.iter().for_each(|row| println!("| {} |", row.join(" | ")));
        println!();
        for chart in findings.charts {
            let path = options.out.join(chart.name).with_extension("svg");
            fs::write(&path, chart.draw()).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}

/// Figures one after the other, each with `decimals` places.
fn list(figures: impl IntoIterator<Item = f64>, decimals: usize) -> String {
    figures.into_iter().map(|figure| format!("{figure:.decimals$}")).collect::<Vec<_>>().join(", ")
}
