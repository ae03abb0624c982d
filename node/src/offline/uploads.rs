//! What stopped disks offer a restore: their backups, and the uploads that a catalog does not know.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{ClusterId, DiskId, StrandId, Timeline, Track};

use super::tracks::{self, Strands};
use super::{Error, Fault, StoppedDisk};
use crate::store::backups::{BACKUPS, BackupName};
use crate::store::marker::DiskList;

/// The strands of one upload or recording, put together from their own descriptions.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FoundUpload {
    /// When its first file was written.
    pub written_at: SystemTime,
    /// How it plays. A damaged stretch is a gap.
    pub timeline: Timeline,
    /// The strands that the timeline uses.
    pub strands: Vec<StrandInfo>,
    /// The disks that have the best copies of them.
    pub disks: Vec<DiskId>,
    /// What is wrong with those copies.
    pub faults: Vec<Fault>,
}

/// The disks that the node whose own directory is `data` last used.
pub fn disk_paths(data: &Path) -> Result<Vec<PathBuf>, Error> {
    if !data.exists() {
        return Ok(Vec::new());
    }
    Ok(DiskList::load(data)?.disks.into_keys().collect())
}

impl StoppedDisk {
    /// Its id, if its marker can be read.
    pub fn id(&self) -> Option<DiskId> {
        self.marker.as_ref().ok().map(|marker| marker.0)
    }

    /// Its cluster, if its marker can be read.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.marker.as_ref().ok().map(|marker| marker.1)
    }

    /// The backups of the catalog that a node has left on it, whole or not, with the time in their names.
    pub fn backups(&self) -> io::Result<Vec<(SystemTime, PathBuf)>> {
        let entries = match fs::read_dir(self.path.join(BACKUPS)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        let dated = |entry: fs::DirEntry| {
            let name = BackupName::parse(entry.file_name().to_str()?)?;
            let at = SystemTime::UNIX_EPOCH.checked_add(std::time::Duration::from_millis(name.taken_ms))?;
            Some((at, entry.path()))
        };
        Ok(entries.into_iter().filter_map(dated).collect())
    }

    /// The ids of its strand files, ascending.
    pub fn strands(&self) -> &[StrandId] {
        &self.strands
    }

    /// Reads those of `family` that it has.
    fn read_upload(&self, family: &[StrandId]) -> Option<FoundUpload> {
        let (disk, mut faults) = (self.id()?, Vec::new());
        let own = family.iter().filter(|id| self.strands.binary_search(id).is_ok());
        let strands: Strands =
            own.filter_map(|&id| self.examine(id, &mut faults)).map(|it| (it.id(), it)).collect();
        let timeline = timeline(family, &strands)?;
        let used = timeline.strands();
        let file = self.file(*used.first()?);
        let written_at = fs::metadata(file).and_then(|it| it.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
        let strands = used.iter().filter_map(|id| Some(strands.get(id)?.index.info())).collect();
        Some(FoundUpload { written_at, timeline, strands, disks: vec![disk], faults })
    }
}

/// Reads `strands` from `disks`, and gives the uploads among them that have picture or sound, oldest first.
pub fn find_uploads(disks: &[StoppedDisk], strands: &BTreeSet<StrandId>) -> Vec<FoundUpload> {
    let holders =
        |id: &StrandId| disks.iter().map(|disk| disk.strands.binary_search(id).is_ok()).collect::<Vec<_>>();
    let (strands, mut found) = (Vec::from_iter(strands.iter().copied()), Vec::new());
    for family in strands.chunk_by(tracks::are_related) {
        // A recording may have moved from one disk to another. Each stretch is then an upload of its own.
        let is_together = (0..disks.len()).any(|disk| family.iter().all(|id| holders(id)[disk]));
        for part in family.chunk_by(|one, next| is_together || holders(one) == holders(next)) {
            let copies: Vec<_> = disks.iter().filter_map(|disk| disk.read_upload(part)).collect();
            let best = copies.iter().max_by_key(|copy| (copy.strands.len(), copy.faults.is_empty()));
            found.extend(best.map(|best| {
                let same = copies.iter().filter(|copy| copy.timeline == best.timeline);
                FoundUpload { disks: same.flat_map(|copy| copy.disks.clone()).collect(), ..best.clone() }
            }));
        }
    }
    found.sort_by_key(|upload| upload.written_at);
    found
}

fn timeline(family: &[StrandId], strands: &Strands) -> Option<Timeline> {
    let mut tracks: BTreeMap<_, _> =
        tracks::rebuild(family, strands).into_iter().map(|it| (it.id, it)).collect();
    let is_gathered =
        |it: &&super::strand::StrandFile| it.index.description.origin.pieces.is_empty() && !it.is_remainder();
    for strand in strands.values().filter(is_gathered) {
        let part = tracks::gathered(strand);
        let track = tracks.entry(part.id).or_insert_with(|| Track { pieces: Vec::new(), ..part.clone() });
        track.pieces.extend(part.pieces);
    }
    tracks.retain(|_, track| {
        track.intervals().next().is_some() && track.intervals().all(|it| strands.contains_key(&it.strand))
    });
    let ids: Vec<_> = tracks.keys().copied().collect();
    let mut tracks: Vec<_> = tracks.into_values().collect();
    // A rendition that was made later has lost the track that it repeats.
    tracks.iter_mut().for_each(|track| track.rendition_of = track.rendition_of.filter(|id| ids.contains(id)));
    tracks.iter().any(|track| track.medium.is_continuous()).then_some(Timeline { tracks })
}
