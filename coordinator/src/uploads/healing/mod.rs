//! An upload of the file that a lost or damaged title was made from heals that title.
//!
//! The file is stored like any other. If its strands are those that were lost, they are copied under the
//! old ids, and every version and clip plays again as the same bytes. If only the file is the same, the
//! titles that used the old strands get a new version that uses the new ones.

mod matching;

use futures_util::future::try_join_all;
use ropewalk_api::RopeStatus;
use ropewalk_api::internal::Ingested;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::repair::Condition;
use ropewalk_rope::{DiskId, RopeId, Timeline, UploadId};

use self::matching::Match;
pub use self::matching::is_healable;
use super::{INGEST_PATIENCE, Stored};
use crate::access::call;
use crate::catalog::records::Receipt;
use crate::catalog::{Command, Commit, NewRope, NewVersion, Rejection, Target};
use crate::status::risk;

/// The summary of a [`NewRope`] whose id is that of the title which the file is known to have made.
pub const HEALS: &str = "Healed from an upload";
/// The summary of a title's first version, if an upload made it.
pub const UPLOADED: &str = "Uploaded";
/// The cluster version from which every node can restore strands, and every coordinator knows [`HEALS`].
pub const HEALING_SINCE: u32 = 2;
/// Repair may change the bundle meanwhile.
const WRITES_MAX: usize = 16;
const HOLDERS_PER_READ: usize = 256;

/// The title that an upload made or healed.
pub struct Taken {
    pub rope: RopeId,
    pub healed: bool,
    /// For a replaced file: what was converted, and what was left out.
    pub notes: (Vec<String>, Vec<String>),
}

impl Taken {
    /// Adds to the title's description what only this upload knows.
    pub fn tell(self, status: &mut RopeStatus) {
        status.healed = self.healed;
        if self.notes != Default::default() {
            (status.rope.converted, status.rope.left_out) = self.notes;
        }
    }
}

impl Stored<'_> {
    /// The title that now holds the file, if one does. Only then is `receipt` written.
    pub(super) async fn heal(
        &mut self,
        rope: &NewRope,
        media: &Ingested,
        receipt: Option<Receipt>,
    ) -> Result<Option<Taken>, Problem> {
        let uploads = self.live.uploads;
        let cluster = uploads.nodes.reload().await?;
        let (known, found) = matching::find(&uploads.catalog, cluster, rope, &self.bundle, media).await?;
        let exact =
            found.as_ref().filter(|found| found.is_exact && uploads.peer.cluster_version() >= HEALING_SINCE);
        let Some(title) = known.map(|known| known.title).or(found.as_ref().and_then(|found| found.title))
        else {
            // Clips may outlive the title that they were cut from.
            if let Some(found) = exact
                && let Err(problem) = self.restore(found, &mut None).await
            {
                tracing::warn!(bundle = %found.bundle.id, %problem, "could not restore lost strands");
            }
            return Ok(None);
        };
        let mut receipt = receipt.map(|receipt| Receipt { rope: Some(title), ..receipt });
        let healed = match exact {
            Some(found) => self.restore(found, &mut receipt).await.map(|()| true)?,
            None => self.replace(title, rope, found.as_ref(), &media.timeline, &receipt).await?,
        };
        if !healed && !known.is_some_and(|known| known.has_file) {
            return Ok(None);
        }
        if let Some(receipt) = receipt {
            call::write(&uploads.catalog, Command::Once { receipt, command: None }).await?;
        }
        Ok(Some(Taken { rope: title, healed, notes: Default::default() }))
    }

    /// Makes a replica of the old bundle on each disk that has the upload. The first write takes `receipt`.
    async fn restore(&self, found: &Match, receipt: &mut Option<Receipt>) -> Result<(), Problem> {
        let (uploads, id, disks) = (self.live.uploads, found.bundle.id, &self.bundle.disks);
        for &disk in disks {
            self.set_replica(id, disk, Condition::Copying, &mut None).await?;
        }
        let restoring = disks.iter().map(async |&disk| {
            let strands = found.pairs.iter().map(|(&old, new)| (new.clone(), old)).collect();
            uploads
                .nodes
                .on_disk(disk, INGEST_PATIENCE, async |node| node.restore_strands(disk, strands).await)
                .await
        });
        let outcome = async {
            try_join_all(restoring).await?;
            // A report from before would name the old damage again.
            uploads.nodes.survey().await?;
            for &disk in disks {
                self.set_replica(id, disk, Condition::Whole, receipt).await?;
            }
            Ok(())
        };
        let outcome = outcome.await;
        for &disk in disks.iter().filter(|_| outcome.is_err()) {
            // If the title was deleted meanwhile, the files may have landed after their removal.
            uploads
                .catalog
                .write(Command::Disown { disk, strands: found.bundle.strands.clone() }, None)
                .await?;
        }
        outcome
    }

    /// Names a replica unless there is one, or marks it as whole.
    async fn set_replica(
        &self,
        id: UploadId,
        disk: DiskId,
        wanted: Condition,
        receipt: &mut Option<Receipt>,
    ) -> Result<(), Problem> {
        let catalog = &self.live.uploads.catalog;
        for _ in 0..WRITES_MAX {
            let Some(bundle) = catalog.read(move |view| view.bundle(id)).await? else { break };
            let now = bundle.layout.whole.replicas.get(&disk);
            if now.is_some_and(|&now| now == wanted || wanted == Condition::Copying) {
                return Ok(());
            }
            let command =
                Command::SetReplica { bundle: id, revision: bundle.revision, disk, condition: Some(wanted) };
            let written = match wanted {
                Condition::Whole => call::write(catalog, command.once(receipt.clone())).await,
                _ => catalog.write(command, None).await,
            };
            match written {
                // If another request with the key came first, the command had no effect.
                Ok(()) => *receipt = None,
                Err(problem) if problem == Rejection::Outdated.into() => {}
                Err(problem) => return Err(problem),
            }
        }
        Err(ProblemKind::Conflict
            .because("the title that this file heals was changed or deleted meanwhile; send the file again"))
    }

    /// Gives `title`, and then the others that use the old strands, a version that uses the new ones.
    /// Says whether `title` could take one.
    async fn replace(
        &mut self,
        title: RopeId,
        rope: &NewRope,
        found: Option<&Match>,
        uploaded: &Timeline,
        receipt: &Option<Receipt>,
    ) -> Result<bool, Problem> {
        let uploads = self.live.uploads;
        let next_version = |id: RopeId| async move {
            let Some(entry) = uploads.catalog.read(move |view| view.rope(id)).await? else { return Ok(None) };
            let lacks_media =
                risk::of_layouts(&uploads.nodes.view(), &entry.layouts).is_some_and(|it| it.lacks_media());
            let (head, old) = (entry.head, entry.playable.timeline);
            let changed = match found {
                _ if head.recording || !lacks_media => None,
                _ if id == title && head.version == 1 => Some((uploaded.clone(), 0)),
                Some(found) => found.substitute(old),
                None => None,
            };
            Ok::<_, Problem>(changed.map(|(timeline, dropped)| {
                let summary = match dropped {
                    0 => HEALS.into(),
                    count => format!("{HEALS}, without {count} tracks that the upload lacks"),
                };
                let version = NewVersion::after(&head, rope.access.creator.clone(), summary);
                (Target::Version(version), timeline)
            }))
        };
        let Some((target, timeline)) = next_version(title).await? else { return Ok(false) };
        self.commit(target, timeline, receipt.clone()).await?;

        let Some(found) = found else { return Ok(true) };
        let mut after = None;
        loop {
            let bundle = found.bundle.clone();
            let holders =
                uploads.catalog.read(move |view| risk::holders(view, &bundle, after, HOLDERS_PER_READ));
            let holders = holders.await?;
            for &other in &holders {
                let Some((target, timeline)) = next_version(other).await? else { continue };
                let commit = Command::Commit(Commit { target, timeline, bundle: None }.into());
                // It stays among the titles at risk.
                if let Err(problem) = call::write(&uploads.catalog, commit).await {
                    tracing::warn!(rope = %other, %problem, "could not heal a title that shares the media");
                }
            }
            after = holders.get(HOLDERS_PER_READ - 1).copied();
            if after.is_none() {
                return Ok(true);
            }
        }
    }
}
