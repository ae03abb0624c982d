//! Benchmarks of Ropewalk and nginx, each driven through its binary and HTTP.

mod chart;
mod cluster;
mod fill;
mod library;
mod load;
mod options;
mod results;
mod ropewalk;
mod scenarios;
mod work_dir;
mod wrk;

use std::cell::RefCell;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use tokio::signal::unix::{SignalKind, signal};

use crate::titles::Clip;
use library::{Kind, Library};
pub use options::Options;
use options::Scale;
use results::{Figure, Results, Target};
use scenarios::Scenario;
use work_dir::WorkDir;

/// What every scenario works with.
struct Bench {
    options: Options,
    scale: Scale,
    server: PathBuf,
    clip: Clip,
    work_dir: WorkDir,
    results: RefCell<Results>,
}

/// Runs the scenarios. It fails, after the last of them, if one could not run or missed a target.
pub fn run(options: Options) -> Result<()> {
    if let Some(root) = &options.down {
        return WorkDir::take_down(root);
    }
    // Viewers run on the worker, where nothing that a scenario does can hold them up.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    runtime.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let bench = Bench::new(options)?;
        // Dropping a scenario stops its processes; dropping the work directory then takes the drives down.
        tokio::select! {
            result = bench.run_scenarios() => return result,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
        bench.save()?;
        bail!("interrupted; the results so far are in {}", bench.options.out.display())
    })
}

impl Bench {
    fn new(options: Options) -> Result<Self> {
        let scale = options.scale()?;
        let server = match &options.server {
            Some(server) => std::path::absolute(server)?,
            None => std::env::current_exe()?.with_file_name("ropewalk"),
        };
        fs::create_dir_all(&options.out).with_context(|| format!("cannot make {}", options.out.display()))?;
        let work_dir = WorkDir::open(&options)?;
        let results = RefCell::new(Results { setup: describe(&options, scale), ..Results::default() });
        Ok(Self { clip: Clip::encode(&work_dir.scratch())?, options, scale, server, work_dir, results })
    }

    async fn run_scenarios(&self) -> Result<()> {
        let scenarios = self.choose_scenarios();
        let mut kinds: Vec<_> = scenarios.iter().filter_map(|scenario| scenario.library()).collect();
        kinds.sort();
        kinds.dedup();
        if scenarios.iter().any(|scenario| scenario.library() != Some(Kind::Nginx)) {
            self.server_program()?;
        }
        if kinds.contains(&Kind::Nginx) || scenarios.contains(&Scenario::Hot) {
            scenarios::nginx_program()?;
        }
        self.work_dir.check_space(&kinds, self.scale)?;

        for kind in kinds {
            let library = match self.library(kind).await {
                Ok(library) => library,
                Err(error) => {
                    self.record_failure(&format!("the {} library", kind.name()), &error);
                    continue;
                }
            };
            self.run_each(&scenarios, Some(kind), Some(&library)).await?;
        }
        self.run_each(&scenarios, None, None).await?;
        scenarios::compare_with_nginx(self);
        self.save()?;
        let results = self.results.borrow();
        print!("{results}");
        results.verdict().with_context(|| format!("see the results in {}", self.options.out.display()))
    }

    /// Runs those of `scenarios` that use a library of this kind.
    async fn run_each(
        &self,
        scenarios: &[Scenario],
        kind: Option<Kind>,
        library: Option<&Library>,
    ) -> Result<()> {
        for scenario in scenarios.iter().filter(|scenario| scenario.library() == kind) {
            if let Err(error) = scenario.run(self, library).await {
                self.record_failure(&scenario.name(), &error);
            }
            self.save()?;
        }
        Ok(())
    }

    fn choose_scenarios(&self) -> Vec<Scenario> {
        let named = &self.options.scenarios;
        let wanted =
            Scenario::value_variants().iter().filter(|scenario| named.is_empty() || named.contains(scenario));
        let (skipped, chosen): (Vec<Scenario>, _) =
            wanted.partition(|scenario| scenario.needs_emulator() && self.options.disk.is_some());
        self.results.borrow_mut().skipped =
            skipped.iter().map(|scenario| format!("{} needs the emulated drive.", scenario.name())).collect();
        chosen
    }

    fn record_failure(&self, what: &str, error: &anyhow::Error) {
        eprintln!("{what}: {error:#}");
        self.results.borrow_mut().failures.push(format!("{what}: {error:#}"));
    }

    /// Records a number that is for information.
    fn note(&self, run: &str, name: &str, value: impl Into<Option<f64>>) {
        self.results.borrow_mut().figures.push(Figure::new(run, name, value.into(), None));
    }

    /// Records a number that has a target, which holds only at full scale.
    fn check(&self, run: &str, name: &str, value: impl Into<Option<f64>>, target: Target) {
        let target = (!self.options.quick).then_some(target);
        self.results.borrow_mut().figures.push(Figure::new(run, name, value.into(), target));
    }

    /// Those of a run that has been made.
    fn smooth_viewers(&self, run: &str) -> Option<usize> {
        self.results.borrow().runs.iter().find(|made| made.name == run).map(|made| made.summary.smooth)
    }

    fn output(&self, run: &str, extension: &str) -> PathBuf {
        self.options.out.join(format!("{run}.{extension}"))
    }

    fn save(&self) -> Result<()> {
        let results = self.results.borrow();
        fs::write(self.output("results", "md"), results.to_string())?;
        fs::write(self.output("results", "json"), serde_json::to_vec_pretty(&*results)?)?;
        Ok(fs::write(self.output("results", "svg"), chart::draw(&results.runs))?)
    }
}

fn describe(options: &Options, scale: Scale) -> String {
    let tool = |path: &Option<PathBuf>| match path.as_ref().and_then(|path| path.file_name()) {
        Some(name) => format!("`{}`", name.display()),
        None => "built in".to_owned(),
    };
    let drive = match &options.disk {
        Some(dir) => format!("real, at {}", dir.display()),
        None => format!("emulated, {}", tool(&options.drive_tool)),
    };
    let flags: String = options.server_flags.iter().map(|flag| format!(" {flag}")).collect();
    format!(
        "{}Drive: {drive}. Viewers: {}, ramp {} s, hold {} s. Server: `--memory {}MiB{flags}`. Cores: {}.",
        if options.quick { "Quick check: the figures mean nothing. " } else { "" },
        tool(&options.viewers_tool),
        scale.ramp_s,
        scale.hold_s,
        options.memory.as_u64() >> 20,
        std::thread::available_parallelism().map_or(1, usize::from),
    )
}
