//! The directory that holds a run's libraries: finds them space, and cleans up however the run ends.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use rustix::fs::{FlockOperation, flock, statvfs};

use super::library::{Kind, Library, Recipe, Storage, remove};
use super::options::{Options, Scale};
use crate::drive::Mode;

/// Marks the directory as ours to empty, and is locked during a run.
const MARKER: &str = "ropewalk-bench.lock";
/// For the files being uploaded, the catalog and the logs.
const MARGIN_BYTES: u64 = 2 << 30;
/// The drives of a cluster's nodes, which are never kept.
const NODE_DRIVES: [&str; 7] = ["node-1", "node-2", "node-3", "node-4", "node-5", "node-6", "node-7"];

pub struct WorkDir {
    root: PathBuf,
    keep: bool,
    disk: Option<PathBuf>,
    drive_tool: Option<PathBuf>,
    _lock: File,
}

impl WorkDir {
    pub fn open(options: &Options) -> Result<Self> {
        let existing = |path: &Option<PathBuf>| {
            path.as_ref()
                .map(|path| path.canonicalize().with_context(|| format!("cannot find {}", path.display())))
                .transpose()
        };
        let (disk, drive_tool) = (existing(&options.disk)?, existing(&options.drive_tool)?);
        let root = options
            .keep
            .clone()
            .unwrap_or_else(|| options.work.join(format!("ropewalk-bench-{}", std::process::id())));
        fs::create_dir_all(&root).with_context(|| format!("cannot make {}", root.display()))?;
        ensure!(
            root.join(MARKER).exists() || fs::read_dir(&root)?.next().is_none(),
            "{} holds other files; name a new or empty directory",
            root.display()
        );
        let work_dir = Self {
            _lock: lock(&root)?,
            root: root.canonicalize()?,
            keep: options.keep.is_some(),
            disk,
            drive_tool,
        };
        fs::create_dir_all(work_dir.scratch())?;
        Ok(work_dir)
    }

    /// Removes what a run left in `root`.
    pub fn take_down(root: &Path) -> Result<()> {
        ensure!(root.join(MARKER).exists(), "{} is not a directory that `bench --keep` made", root.display());
        let _lock = lock(root)?;
        tidy(&root.canonicalize()?, false)
    }

    pub fn scratch(&self) -> PathBuf {
        self.root.join("scratch")
    }

    /// Fails unless each library fits, alone if need be.
    pub fn check_space(&self, kinds: &[Kind], scale: Scale) -> Result<()> {
        let kept: u64 = libraries(&self.root)?.iter().map(|library| library.recipe.drive_gib() << 30).sum();
        for &kind in kinds {
            let (needed, free) = (needed_bytes(kind, scale), self.free_bytes()? + kept);
            ensure!(
                needed <= free,
                "the {} library needs {} in {}, and {} are free; make room, or name another place with --work",
                kind.name(),
                ByteSize(needed),
                self.media_root().display(),
                ByteSize(free)
            );
        }
        Ok(())
    }

    /// The kept library if it is the right one, else a new and empty one.
    pub fn library(&self, kind: Kind, scale: Scale) -> Result<Library> {
        let (dir, recipe, storage) = (self.root.join(kind.name()), kind.recipe(scale), self.storage(kind));
        // A deleted image gives its space back a moment later, so it is counted here.
        let mut free = self.free_bytes()?;
        if let Some(kept) = Library::load(dir.clone())? {
            if kept.is_ready() && kept.recipe == recipe && kept.storage == storage {
                return Ok(kept);
            }
            free += kept.recipe.drive_gib() << 30;
            kept.take_down()?;
        }
        for other in libraries(&self.root)?.into_iter().rev() {
            if !self.keep || free < needed_bytes(kind, scale) {
                free += other.recipe.drive_gib() << 30;
                other.take_down()?;
            }
        }
        Library::create(dir, recipe, storage)
    }

    /// New and empty drives for `count` nodes, in place of any earlier ones.
    pub fn node_drives(&self, count: usize, recipe: &Recipe) -> Result<Vec<Library>> {
        self.partly_used_node_drives(count, recipe, count as u64 * (recipe.drive_gib() << 30))
    }

    /// The same where all together get only `written_bytes`. Their images are sparse.
    pub fn partly_used_node_drives(
        &self,
        count: usize,
        recipe: &Recipe,
        written_bytes: u64,
    ) -> Result<Vec<Library>> {
        let (needed, mut free) = (written_bytes + MARGIN_BYTES, self.free_bytes()?);
        for other in libraries(&self.root)?.into_iter().rev() {
            if !self.keep || !other.is_ready() || free < needed {
                free += other.recipe.drive_gib() << 30;
                other.take_down()?;
            }
        }
        ensure!(
            needed <= free,
            "the nodes' drives need {} in {}; make room",
            ByteSize(needed),
            self.root.display()
        );
        let storage = Storage::Emulated { tool: self.drive_tool.clone() };
        let create = |name| Library::create(self.root.join(name), recipe.clone(), storage.clone());
        NODE_DRIVES[..count].iter().map(create).collect()
    }

    fn storage(&self, kind: Kind) -> Storage {
        if self.disk.is_none() && kind != Kind::Large {
            return Storage::Emulated { tool: self.drive_tool.clone() };
        }
        let mut hasher = DefaultHasher::new();
        self.root.hash(&mut hasher);
        Storage::Real {
            dir: self.media_root().join(format!("ropewalk-bench-{:x}-{}", hasher.finish(), kind.name())),
        }
    }

    fn media_root(&self) -> &Path {
        self.disk.as_ref().unwrap_or(&self.root)
    }

    fn free_bytes(&self) -> Result<u64> {
        let space = statvfs(self.media_root())?;
        Ok(space.f_bavail * space.f_frsize)
    }
}

impl Drop for WorkDir {
    fn drop(&mut self) {
        if let Err(error) = tidy(&self.root, self.keep) {
            eprintln!("error: {error:#}; finish cleaning up with `bench --down {}`", self.root.display());
        }
    }
}

fn needed_bytes(kind: Kind, scale: Scale) -> u64 {
    (kind.recipe(scale).drive_gib() << 30) + MARGIN_BYTES
}

fn lock(root: &Path) -> Result<File> {
    let marker = File::create(root.join(MARKER))?;
    flock(&marker, FlockOperation::NonBlockingLockExclusive)
        .with_context(|| format!("another run is using {}", root.display()))?;
    Ok(marker)
}

fn libraries(root: &Path) -> Result<Vec<Library>> {
    let names = Kind::ALL.map(Kind::name).into_iter().chain(NODE_DRIVES.map(String::from));
    names.filter_map(|name| Library::load(root.join(name)).transpose()).collect()
}

fn tidy(root: &Path, keep: bool) -> Result<()> {
    let tidy_one = |library: Library| {
        if keep && library.is_ready() { library.set(Mode::Instant) } else { library.take_down() }
    };
    // One that fails must not leave the others mounted.
    let outcomes: Vec<_> = libraries(root)?.into_iter().map(tidy_one).collect();
    remove(&root.join("scratch"))?;
    outcomes.into_iter().collect::<Result<()>>()?;
    if !keep {
        fs::remove_file(root.join(MARKER))?;
        fs::remove_dir(root).with_context(|| format!("{} holds other files", root.display()))?;
    }
    Ok(())
}
