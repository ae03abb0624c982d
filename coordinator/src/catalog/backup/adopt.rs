//! Makes titles of uploads that a restored catalog does not know, before its first start.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::random_id;
use ropewalk_placement::replicas::Service;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, RopeId, StrandId, TRACKS_MAX, Timeline};

use super::Error;
use crate::catalog::access::RopeAccess;
use crate::catalog::{
    Command, Commit, Database, Garbage, Intent, NewBundle, NewRope, Target, View, log, state,
};
use crate::consensus::StoreError;

/// A catalog that was just restored, and has never been started.
pub struct Draft(Database);

impl Draft {
    /// Opens what [`super::from_file`] or [`super::from_catalog`] made in `directory`.
    pub fn open(directory: &Path) -> Result<Self, Error> {
        let database = Database::new(directory);
        database.reopen()?;
        // A member's catalog changes only through its log.
        match database.with(log::member)? {
            None => Ok(Self(database)),
            Some(_) => Err(StoreError::Io("it has been started since it was restored".into()).into()),
        }
    }

    /// The disks that were removed from the cluster, on which no title can lie.
    pub fn removed_disks(&self) -> Result<Vec<DiskId>, Error> {
        let disks = self.0.with(|db| View::new(db).disks())?;
        Ok(disks.into_iter().filter(|disk| disk.service == Service::Removed).map(|disk| disk.id).collect())
    }

    /// Those of `strands` that belong to no title, and that nobody had deleted.
    pub fn unknown(&self, strands: impl IntoIterator<Item = StrandId>) -> Result<BTreeSet<StrandId>, Error> {
        let unknown = self.0.with(|db| {
            let (view, mut deleted, mut unknown) = (View::new(db), HashSet::new(), BTreeSet::new());
            for disk in view.disks()? {
                for removal in view.garbage(disk.id, None, usize::MAX)? {
                    match removal.item {
                        Garbage::Strand(strand) => drop(deleted.insert(strand)),
                        Garbage::Upload(upload) => deleted.extend((0..TRACKS_MAX).map(|n| upload.strand(n))),
                    }
                }
            }
            for strand in strands.into_iter().filter(|strand| !deleted.contains(strand)) {
                if view.strand_of(strand)?.is_none() {
                    unknown.insert(strand);
                }
            }
            Ok(unknown)
        });
        Ok(unknown?)
    }

    /// Makes a private title, which belongs to the first admin, of strands that lie on each of `disks`.
    pub fn adopt(
        &self,
        title: String,
        timeline: Timeline,
        strands: Vec<StrandInfo>,
        disks: Vec<DiskId>,
    ) -> Result<RopeId, Error> {
        let (id, upload, access) =
            (random_id(), random_id(), RopeAccess::of(UserId(state::FIRST_ADMIN.into())));
        let intent = Intent { upload, member: 0, disks: disks.clone(), started_at: Timestamp::now() };
        let target = Target::Rope(NewRope::new(id, title, false, access, "Adopted after a restore"));
        let commit = Commit { target, timeline, bundle: Some(NewBundle { upload, strands, disks }) };
        for command in [Command::BeginUpload { intent }, Command::Commit(commit.into())] {
            let (outcome, batch) = self.0.with(|db| state::apply(View::new(db), command))?;
            outcome.map_err(|why| StoreError::Io(ropewalk_api::Problem::from(why).detail))?;
            self.0.write(batch, false)?;
        }
        Ok(id)
    }

    /// Makes all of it durable.
    pub fn finish(self) -> Result<(), Error> {
        Ok(self.0.with(|db| Ok(db.flush()?))?)
    }
}
