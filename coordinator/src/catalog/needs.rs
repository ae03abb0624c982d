//! The cluster version that each command needs.
//!
//! An older member stops at a command that it does not know, and drops a field that it does not know.
//! So a command is proposed only once the active version has all of it.
//!
//! No pattern here has `..` or a wildcard arm, so a new command or field does not compile until it names
//! its version. To add one:
//!
//! 1. Unless this release has done so already, raise `VersionRange::OWN.max` in `ropewalk_api::versions`.
//! 2. Give a command the arm `Need::since(VERSION, "what users call it")`. Make a field an `Option` with
//!    `#[serde(default, skip_serializing_if = "Option::is_none")]`, and need its version if it is `Some`.
//! 3. If an old command is to have a new effect, let it only where `View::cluster_version` allows.

use ropewalk_api::versions::CLUSTER_VERSION_FIRST;
use ropewalk_api::{Problem, ProblemKind};

use super::access::{AccessCommand, UserChange};
use super::jobs::{JobRecord, Resumable};
use super::library;
use super::tickets::Prolong;
use super::{
    Command, Commit, Intent, NewBundle, NewRope, NewVersion, Target, backup, cluster, jobs, recordings,
    versions,
};

/// A feature, and the first cluster version that has it. Of two, the greater is the later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub version: u32,
    feature: &'static str,
}

const FIRST: Need = Need::since(CLUSTER_VERSION_FIRST, "this");

/// Uploading into a collection, keeping an original, or replacing a file.
pub const FILING: Need = Need::since(library::SINCE_VERSION, "this option of an upload");

/// Renditions that are made in the background.
pub const RENDITIONS: Need = Need::since(2, "making renditions in the background");

pub const STRIPES: Need = Need::since(2, "parity");
pub const CHANNELS: Need = Need::since(2, "a channel");

/// Live playlists that keep moving while their recording stands still.
pub const WAITING: Need = Need::since(2, "a waiting playlist");

/// The cluster version that has signing keys, single sign-on, events and viewing records.
pub const SITES_SINCE: u32 = 2;

impl Need {
    /// `feature` is the subject of the sentence that refuses it.
    pub const fn since(version: u32, feature: &'static str) -> Self {
        Self { version, feature }
    }

    /// Whether a cluster at version `active` has it, and if not, how it gets it.
    pub fn check(self, active: u32) -> Result<(), Problem> {
        let Self { version, feature } = self;
        if active >= version {
            return Ok(());
        }
        Err(ProblemKind::Conflict.because(format!(
            "{feature} needs cluster version {version}, and the cluster is at {active}; \
             upgrade Ropewalk on every member, and then run `ropewalk cluster upgrade`"
        )))
    }
}

impl Command {
    /// What must be active before this is proposed.
    pub fn needs(&self) -> Need {
        match self {
            Self::Cluster(cluster::Command::SetMinReplicas { patch: _, min_replicas: _ }) => {
                Need::since(2, "the setting min_replicas")
            }
            // These make a version active, and their proposer has asked every member.
            Self::Cluster(
                cluster::Command::Found { identity: _, version: _ } | cluster::Command::Raise { version: _ },
            ) => FIRST,
            Self::Noted { note: _, command } | Self::Once { receipt: _, command } => {
                command.as_deref().map_or(FIRST, Self::needs)
            }
            // All of it came at once. A later field in it needs an arm of its own.
            Self::Library(command) => Need::since(library::SINCE_VERSION, command.feature()),
            Self::Events(_) => Need::since(SITES_SINCE, "a webhook"),
            Self::Channels(_) => CHANNELS,
            Self::Stripes(_) => STRIPES,
            Self::Viewing(_) => Need::since(SITES_SINCE, "a viewing record"),
            Self::Jobs(command) => of_jobs(command),
            Self::Commit(commit) => of_commit(commit),
            Self::Versions(command) => of_versions(command),
            Self::Access(command) => of_access(command),
            Self::Recording(command) => of_recording(command),
            Self::Backup(backup::Command::Taken { at: _ } | backup::Command::Doubt { at: _ })
            | Self::Found { identity: _ }
            | Self::BeginUpload { intent: Intent { upload: _, member: _, disks: _, started_at: _ } }
            | Self::ExtendUpload { upload: _, disks: _ }
            | Self::AbandonUploads { uploads: _ }
            | Self::UpdateRope { rope: _, title: _, public: _, at: _ }
            | Self::DeleteRope { rope: _ }
            | Self::ClaimGarbage { disk: _, garbage: _, claim: _ }
            | Self::Collected { disk: _, garbage: _, claim: _, at: _ }
            | Self::SetReplica { bundle: _, revision: _, disk: _, condition: _ }
            | Self::ReportDamage { disk: _, strands: _ }
            | Self::Disown { disk: _, strands: _ }
            | Self::SetExtra { bundle: _, extra: _ }
            | Self::UpdateSettings { patch: _ }
            | Self::Prolong(Prolong { tickets: _, now_s: _ })
            | Self::RegisterNode { node: _ }
            | Self::RegisterDisk { disk: _, node: _, path: _, revive: _, at: _ }
            | Self::SetDiskService { disk: _, service: _, force: _ }
            | Self::SetNodeService { node: _, service: _, force: _ }
            | Self::StartScrub { disk: _, at: _ }
            | Self::AdvanceScrub { disk: _, scrub: _, finished_at: _ }
            | Self::ReportUnknown { disk: _, files: _ } => FIRST,
        }
    }

    /// The cluster version that a member must support to apply this.
    pub(super) fn format_version(&self) -> u32 {
        match self {
            Self::Cluster(
                cluster::Command::Found { identity: _, version } | cluster::Command::Raise { version },
            ) => *version,
            Self::Noted { note: _, command: Some(inner) }
            | Self::Once { receipt: _, command: Some(inner) } => inner.format_version(),
            other => other.needs().version,
        }
    }
}

fn of_commit(Commit { target, timeline: _, bundle }: &Commit) -> Need {
    let of_target = match target {
        Target::Rope(rope) => of_rope(rope),
        Target::Version(NewVersion {
            rope: _,
            base: _,
            author: _,
            summary: _,
            created_at: _,
            renditions,
            is_equivalent,
        }) => {
            if renditions.is_some() || *is_equivalent {
                RENDITIONS
            } else {
                FIRST
            }
        }
    };
    of_target.max(bundle.as_ref().map_or(FIRST, of_bundle))
}

fn of_rope(rope: &NewRope) -> Need {
    let NewRope {
        id: _,
        title: _,
        public: _,
        access: _,
        created_at: _,
        summary: _,
        converted: _,
        left_out: _,
        renditions,
    } = rope;
    renditions.as_ref().map_or(FIRST, |_| RENDITIONS)
}

fn of_bundle(NewBundle { upload: _, strands: _, disks: _ }: &NewBundle) -> Need {
    FIRST
}

fn of_versions(command: &versions::Command) -> Need {
    use versions::Command::{Edit, Expire, Gather, Settle};
    match command {
        Edit { commit, note: _ } => of_commit(commit),
        Gather { rope: _, swaps: _, bundle } => of_bundle(bundle),
        Expire { versions: _ } | Settle { seen: _ } => FIRST,
    }
}

fn of_recording(command: &recordings::Command) -> Need {
    use recordings::Command::{AddDisk, Begin, Forget, HandOver, Report, Wait};
    match command {
        Begin { rope, node: _, disks: _, terms: _ } => of_rope(rope),
        AddDisk { rope: _, disk: _ } => Need::since(2, "moving a recording"),
        HandOver { rope: _, seals: _, node: _, disks: _ } => CHANNELS,
        Wait { rope: _, seals: _ } => WAITING,
        Report { report: _, at: _ } | Forget { ropes: _ } => FIRST,
    }
}

fn of_jobs(command: &jobs::Command) -> Need {
    use jobs::Command::{Clear, Close, End, Forget, Move, Open, Renew, Start, Unmark};
    match command {
        Start { job, replaces: _ } => {
            let JobRecord {
                id: _,
                sequence: _,
                kind: _,
                owner: _,
                title: _,
                rope: _,
                receipt: _,
                member: _,
                run: _,
                interruptions: _,
                created_at: _,
                end: _,
            } = **job;
            FIRST
        }
        Open { upload, mark: _ } => {
            let Resumable {
                id: _,
                disk: _,
                size_bytes: _,
                metadata: _,
                rope,
                conversion: _,
                expires_at: _,
                cleared: _,
                filing,
            } = &**upload;
            of_rope(rope).max(filing.as_ref().map_or(FIRST, |_| FILING))
        }
        Move { upload: _, from: _, to: _ } => Need::since(2, "moving a resumable upload"),
        End { job: _, run: _, end: _ }
        | Forget { at: _ }
        | Renew { upload: _, at: _, expires_at: _ }
        | Clear { upload: _, expires_at: _ }
        | Close { upload: _ }
        | Unmark { hashes: _ } => FIRST,
    }
}

fn of_access(command: &AccessCommand) -> Need {
    use AccessCommand as Access;
    match command {
        Access::AddUser { name: _, change, at: _ } | Access::ChangeUser { user: _, change } => {
            let UserChange { role: _, groups: _, disabled: _, password_hash: _, kept_login: _ } = change;
            FIRST
        }
        Access::AddShare { share } if share.of_collection => {
            Need::since(library::SINCE_VERSION, "a collection")
        }
        Access::AddSigningKey { key: _ } | Access::RevokeSigningKey { id: _ } => {
            Need::since(SITES_SINCE, "a signing key")
        }
        Access::SetProvider { provider: _ } | Access::SignIn { person: _, login: _ } => {
            Need::since(SITES_SINCE, "single sign-on")
        }
        Access::AddShare { share: _ }
        | Access::RemoveUser { user: _ }
        | Access::AddGroup { name: _, at: _ }
        | Access::RemoveGroup { group: _ }
        | Access::SetMember { group: _, user: _, is_member: _ }
        | Access::AddToken { token: _, password_hash: _ }
        | Access::RevokeToken { id: _ }
        | Access::Recover { token: _ }
        | Access::ChangeLists { rope: _, users: _, groups: _ }
        | Access::RevokeShare { rope: _, id: _ } => FIRST,
    }
}
