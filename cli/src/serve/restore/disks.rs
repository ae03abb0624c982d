//! What a restore finds on this machine's disks: backups, and uploads that are newer than the catalog.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use ropewalk_coordinator::catalog::backup::{self, Draft};
use ropewalk_node::offline::{self, FoundUpload, StoppedDisk};
use ropewalk_rope::{ClusterId, RopeId, StrandId};
use serde::Serialize;

use crate::serve::data::{DEFAULT_DISK, NODE_DIRECTORY};

/// An upload whose strands are on the disks, and which the restored catalog does not know.
#[derive(Serialize)]
pub struct Newer {
    pub first_strand: StrandId,
    pub written_at: Timestamp,
    pub duration_s: f64,
    pub size_bytes: u64,
    /// Whether some of it is damaged, and so missing.
    pub damaged: bool,
    /// The title that it has become.
    pub adopted_as: Option<RopeId>,
    #[serde(skip)]
    found: FoundUpload,
}

impl Newer {
    pub fn time(&self) -> String {
        self.written_at.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
    }

    pub fn adopt(&mut self, draft: &Draft) -> Result<()> {
        let FoundUpload { timeline, strands, disks, .. } = self.found.clone();
        let title = format!("Recovered upload of {} ({})", self.time(), self.first_strand);
        let id = draft.adopt(title, timeline, strands, disks);
        self.adopted_as = Some(id.with_context(|| format!("cannot adopt {}", self.first_strand))?);
        Ok(())
    }
}

pub struct Disks(Vec<StoppedDisk>);

impl Disks {
    /// Those that are `given`, and those that the data directory's node used. `notes` gets what was passed over.
    pub fn open(data: &Path, given: &[PathBuf], notes: &mut Vec<String>) -> Result<Self> {
        let used = offline::disk_paths(&data.join(NODE_DIRECTORY)).unwrap_or_else(|error| {
            notes.push(format!("Cannot tell which disks were in use ({error}); name them with --disk"));
            Vec::new()
        });
        let default = Some(data.join(DEFAULT_DISK)).filter(|path| path.exists());
        let (mut seen, mut disks) = (BTreeSet::new(), Vec::new());
        for path in given.iter().chain(&used).chain(&default) {
            if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                continue;
            }
            match StoppedDisk::open(path) {
                Ok(disk) => disks.push(disk),
                Err(error) if given.contains(path) => return Err(error.into()),
                Err(error) => notes.push(format!("Passed over a disk: {error}")),
            }
        }
        Ok(Self(disks))
    }

    /// The newest backup that is whole.
    pub fn newest_backup(&self, notes: &mut Vec<String>) -> Result<PathBuf> {
        let lines: BTreeSet<_> = self.0.iter().filter_map(|disk| Some(disk.cluster()?.founded())).collect();
        ensure!(lines.len() <= 1, "the disks belong to different clusters; name the backup's file");
        let mut files = Vec::new();
        for disk in &self.0 {
            match disk.backups() {
                Ok(found) => files.extend(found),
                Err(error) => notes.push(format!("Cannot list the backups on a disk: {error}")),
            }
        }
        files.sort();
        for (_, file) in files.into_iter().rev() {
            let why = match backup::verify(&file) {
                Ok(whole) if lines.iter().all(|&line| line == whole.header.cluster.founded()) => {
                    return Ok(file);
                }
                Ok(_) => "it is of another cluster".into(),
                Err(error) => error.to_string(),
            };
            notes.push(format!("Passed over {}: {why}", file.display()));
        }
        bail!(
            "found no whole backup on {} disk(s), and nothing was changed; name the disks with --disk, name a \
             backup's file, or take what the catalog still has with --from-catalog{}",
            self.0.len(),
            notes.iter().map(|note| format!("\n{note}")).collect::<String>()
        )
    }

    /// The uploads that `draft` lacks, on the disks that its cluster will take over.
    pub fn newer_uploads(
        self,
        draft: &Draft,
        cluster: ClusterId,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Newer>> {
        let removed = draft.removed_disks()?;
        let (own, others): (Vec<_>, Vec<_>) = self.0.into_iter().partition(|disk| {
            disk.cluster().is_some_and(|former| cluster.succeeds(former))
                && disk.id().is_some_and(|id| !removed.contains(&id))
        });
        if !others.is_empty() {
            notes.push(format!(
                "Passed over {} disk(s) that were removed, or whose marker is damaged or of another cluster",
                others.len()
            ));
        }
        if own.is_empty() {
            notes.push("No disk was searched for newer uploads; --disk names one".into());
        }
        let mut unknown = draft.unknown(own.iter().flat_map(|disk| disk.strands().iter().copied()))?;
        // The cluster takes the shards of titles that it knows by itself, once it runs.
        let files = own.iter().flat_map(|disk| disk.strands().iter().map(move |&file| (disk, file)));
        let shards = files
            .filter(|it| unknown.contains(&it.1))
            .filter_map(|(disk, file)| Some((file, disk.shard_of(file)?)));
        let (shards, striped): (BTreeSet<_>, BTreeSet<_>) = shards.unzip();
        unknown.retain(|file| !shards.contains(file));
        let striped = draft.unknown(striped)?.difference(&unknown).count();
        if striped > 0 {
            notes.push(format!(
                "{striped} newer strands are striped, and can't be titles here; they stay, and `ropewalk disk export \
                 --with` gets at them"
            ));
        }
        let found = offline::find_uploads(&own, &unknown);
        let left = unknown.len() - found.iter().map(|upload| upload.strands.len()).sum::<usize>();
        if left > 0 {
            notes.push(format!(
                "{left} newer strands are damaged, or hold only text or images, and can't be titles; they stay, \
                 and `ropewalk disk export` gets at them"
            ));
        }
        let describe = |found: FoundUpload| Newer {
            first_strand: found.strands[0].id,
            written_at: found.written_at.try_into().unwrap_or_default(),
            duration_s: found.timeline.duration().seconds(),
            size_bytes: found.strands.iter().map(|strand| strand.sections.file_bytes()).sum(),
            damaged: !found.faults.is_empty(),
            adopted_as: None,
            found,
        };
        Ok(found.into_iter().map(describe).collect())
    }
}
