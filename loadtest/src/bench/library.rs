//! One set of titles on one drive, described by a manifest so that a later run can use it again.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::options::Scale;
use crate::drive::model::Counters;
use crate::drive::{Mode, forget_cached, is_mounted};
use crate::process::{run, this_program};
use crate::titles::Bitrate;

const MANIFEST_VERSION: u32 = 1;
pub const VIEWERS: usize = 220;
pub const USUAL_BITRATE: Bitrate = Bitrate::Constant { mbit: 8.0 };
pub const LECTURE_BITRATE: Bitrate = Bitrate::Constant { mbit: 0.3 };
pub const LARGE_BITRATE: Bitrate = Bitrate::Constant { mbit: 40.0 };

/// Which titles, for which server. The first is the last to give up its space.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Constant,
    Mixed,
    Variable,
    Low,
    High,
    Lecture,
    Nginx,
    /// Starts empty, and is never on the emulated drive.
    Large,
}

impl Kind {
    pub const ALL: [Self; 8] = [
        Self::Constant,
        Self::Mixed,
        Self::Variable,
        Self::Low,
        Self::High,
        Self::Lecture,
        Self::Nginx,
        Self::Large,
    ];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn recipe(self, scale: Scale) -> Recipe {
        let constant = |mbit| Bitrate::Constant { mbit };
        let masters = match self {
            Self::Constant | Self::Nginx => vec![(USUAL_BITRATE, scale.count(VIEWERS))],
            Self::Low => {
                let title_s = (scale.ramp_s + scale.run_s()) as usize + 15;
                return Recipe { masters: vec![(constant(4.0), scale.count(360))], title_s };
            }
            Self::High => vec![(constant(20.0), scale.count(VIEWERS * 2 / 5))],
            Self::Lecture => {
                return Recipe { masters: vec![(LECTURE_BITRATE, 1)], title_s: scale.count(3600) };
            }
            // 216 MB/s in all, a fifth more than the drive transfers.
            Self::Mixed => [
                (Bitrate::SoundOnly, 60),
                (constant(2.0), 60),
                (constant(8.0), 60),
                (constant(20.0), 24),
                (constant(40.0), 16),
            ]
            .map(|(bitrate, copies)| (bitrate, scale.count(copies)))
            .to_vec(),
            Self::Variable => (0..scale.count(VIEWERS / 5) as u64)
                .map(|seed| (Bitrate::Scenes { mbit: 8.0, seed }, 5))
                .collect(),
            // The source, the upload, and the upload's spool if its moov comes last.
            Self::Large => return Recipe { masters: vec![(LARGE_BITRATE, 3)], title_s: scale.large_title_s },
        };
        Recipe { masters, title_s: scale.title_s }
    }
}

/// The files to make, and how many copies of each to store.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub masters: Vec<(Bitrate, usize)>,
    pub title_s: usize,
}

impl Recipe {
    /// A drive that the titles fill to nine tenths, so that they span its stroke and uploads fit.
    pub fn drive_gib(&self) -> u64 {
        let mbit: f64 = self.masters.iter().map(|&(bitrate, copies)| bitrate.mbit() * copies as f64).sum();
        ((mbit * 125_000.0 * self.title_s as f64 * 1.1) as u64).div_ceil(1 << 30).max(2)
    }
}

/// What holds the media.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Storage {
    /// A drive made by this program, or by another with its command line.
    Emulated { tool: Option<PathBuf> },
    /// A directory that the library owns.
    Real { dir: PathBuf },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Title {
    /// A rope's id or a file's name.
    pub id: String,
    /// The mean rate of its file.
    pub mbit: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Library {
    version: u32,
    #[serde(skip)]
    dir: PathBuf,
    pub recipe: Recipe,
    pub storage: Storage,
    pub token: String,
    /// In the order in which viewers take them. Empty until it is filled.
    pub titles: Vec<Title>,
    /// What the drive had counted before its mode was last set, which zeroes its counters.
    #[serde(skip)]
    counted: Cell<Counters>,
}

impl Library {
    /// Makes an empty one. The manifest comes first, so that a failure can be taken down.
    pub fn create(dir: PathBuf, recipe: Recipe, storage: Storage) -> Result<Self> {
        let token = secret()?;
        fs::create_dir_all(&dir)?;
        let library = Self {
            version: MANIFEST_VERSION,
            dir,
            recipe,
            storage,
            token,
            titles: Vec::new(),
            counted: Cell::default(),
        };
        library.save()?;
        library.drive("up", &library.recipe.drive_gib().to_string())?;
        let media = library.media_dir();
        fs::create_dir_all(&media).with_context(|| format!("cannot make {}", media.display()))?;
        Ok(library)
    }

    pub fn load(dir: PathBuf) -> Result<Option<Self>> {
        let path = dir.join("library.json");
        if !path.exists() {
            return Ok(None);
        }
        let damaged = || format!("{} is damaged", path.display());
        let manifest: serde_json::Value = serde_json::from_slice(&fs::read(&path)?).with_context(damaged)?;
        ensure!(
            manifest["version"] == MANIFEST_VERSION,
            "{} is from another version; take it down with that one",
            path.display()
        );
        Ok(Some(Self { dir, ..serde_json::from_value(manifest).with_context(damaged)? }))
    }

    pub fn save(&self) -> Result<()> {
        Ok(fs::write(self.dir.join("library.json"), serde_json::to_vec(self)?)?)
    }

    /// Whether it was filled, and its drive has not gone since.
    pub fn is_ready(&self) -> bool {
        !self.titles.is_empty() && self.media_dir().exists()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    pub fn media_dir(&self) -> PathBuf {
        match &self.storage {
            Storage::Emulated { .. } => self.dir.join("drive/mnt/media"),
            Storage::Real { dir } => dir.join("media"),
        }
    }

    /// Removes the catalog and the media of a library that is not kept.
    pub fn empty(&self) -> Result<()> {
        remove(&self.data_dir())?;
        remove(&self.media_dir())?;
        Ok(fs::create_dir(self.media_dir())?)
    }

    /// Does nothing to a real drive.
    pub fn set(&self, mode: Mode) -> Result<()> {
        self.counted.set(self.counters()?.unwrap_or_default());
        self.drive("set", &mode.to_string()).map(drop)
    }

    /// Turns the drive's timing off, for setting a run up.
    pub fn make_instant(&self) -> Result<()> {
        self.set(Mode::Instant)
    }

    /// Empties the caches and turns the drive's timing on.
    pub fn make_cold(&self) -> Result<()> {
        self.make_instant()?;
        if self.drive("cold", "")?.is_none() {
            forget_cached(&self.media_dir())?;
        }
        self.set(Mode::Timed)
    }

    /// The emulated drive's counters, which here only ever grow.
    pub fn counters(&self) -> Result<Option<Counters>> {
        let Some(json) = self.drive("stats", "")? else { return Ok(None) };
        let counters: Counters =
            serde_json::from_str(&json).context("the drive's counters are not as expected")?;
        Ok(Some(counters.plus(self.counted.get())))
    }

    pub fn take_down(self) -> Result<()> {
        let drive = self.dir.join("drive");
        // Taking down a drive that never came up fails, and leaves nothing mounted either.
        let outcome = self.drive("down", "");
        if is_mounted(&drive.join("mnt"))? || is_mounted(&drive.join("fuse"))? {
            outcome?;
            anyhow::bail!("the drive in {} is still mounted", drive.display());
        }
        if let Storage::Real { dir } = &self.storage {
            remove(dir)?;
        }
        remove(&self.dir)
    }

    fn drive(&self, verb: &str, arguments: &str) -> Result<Option<String>> {
        let mut command = match &self.storage {
            Storage::Real { .. } => return Ok(None),
            Storage::Emulated { tool: Some(tool) } => Command::new(tool),
            Storage::Emulated { tool: None } => {
                let mut command = this_program();
                command.arg("drive");
                command
            }
        };
        run(command.arg(verb).arg(self.dir.join("drive")).args(arguments.split_whitespace())).map(Some)
    }
}

pub fn secret() -> Result<String> {
    Ok(format!("{:016x}{:016x}", random()?, random()?))
}

fn random() -> Result<u64> {
    getrandom::u64().map_err(|error| anyhow::anyhow!("the system has no random source: {error}"))
}

/// Removes a directory and everything in it, if it is there.
pub fn remove(dir: &Path) -> Result<()> {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", dir.display()))
        }
        _ => Ok(()),
    }
}
