//! The changes to the library. All need [`super::SINCE_VERSION`].

use std::collections::BTreeMap;

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::library::{self as api, CollectionPatch, DEPTH_MAX, ORDERED_MAX, SourcePatch, TitlePatch};
use ropewalk_api::{Details, MinReplicas, Problem, ProblemKind, SettingsPatch};
use ropewalk_rope::{CollectionId, RopeId};
use serde::{Deserialize, Serialize};

use super::{
    COLLECTIONS_MAX, Collection, Cue, FIELDS_MAX, Item, LibrarySettings, SIDECARS_MAX, Sidecar, TitleFile,
};
use crate::catalog::access::{GroupId, Right, list_sentences};
use crate::catalog::{Commit, NewRope, Rejection};

pub type CollectionChange = CollectionPatch;
pub type TitleChange = TitlePatch;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    AddCollection {
        collection: Collection,
    },
    ChangeCollection {
        id: CollectionId,
        change: CollectionChange,
    },
    /// `None` takes someone off both lists.
    ChangeLists {
        id: CollectionId,
        users: BTreeMap<UserId, Option<Right>>,
        groups: BTreeMap<GroupId, Option<Right>>,
    },
    SetOrder {
        id: CollectionId,
        order: api::Order,
    },
    /// Adds a title to the end of a playlist unless it is there, or takes it off.
    SetListed {
        id: CollectionId,
        rope: RopeId,
        is_listed: bool,
    },
    ChangeTitle {
        rope: RopeId,
        change: TitleChange,
        at: Timestamp,
    },
    /// Commits an upload, with what is remembered of its file.
    StoreFile {
        commit: Commit,
        file: NewFile,
    },
    /// Makes `rope` of the file that `from` was made of, if that still has `sha256`.
    Copy {
        from: RopeId,
        sha256: String,
        rope: NewRope,
        collection: Option<CollectionId>,
        source: Option<SourcePatch>,
    },
    /// `commit` takes its track away, if the title still has that.
    RemoveSidecar {
        rope: RopeId,
        suffix: String,
        commit: Option<Commit>,
    },
    DiscardOriginals {
        rope: RopeId,
    },
    Trash {
        item: Item,
        by: UserId,
        at: Timestamp,
    },
    Restore {
        item: Item,
    },
    /// Deletes for good what has been in the trash since `trashed_at`.
    DeleteFromTrash {
        item: Item,
        trashed_at: Timestamp,
        at: Timestamp,
    },
    /// Hides it at once. [`Self::Purge`] removes it.
    DeleteCollection {
        id: CollectionId,
        recursive: bool,
        by: UserId,
        at: Timestamp,
    },
    /// Removes some more of the collections that are deleted.
    Purge {
        at: Timestamp,
    },
    /// Sets what is given.
    SetSettings {
        patch: SettingsPatch,
        min_replicas: Option<MinReplicas>,
        own: LibrarySettings,
    },
    /// Adds some more of the titles from before the search index to it.
    Backfill,
    /// Indexes a title's subtitles, unless they are no longer those that `subtitles` stands for.
    IndexSubtitles {
        sequence: u64,
        subtitles: String,
        cues: Vec<Cue>,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NewFile {
    /// `details` fill those that the title lacks. A replaced file that is not remembered is forgotten.
    Own {
        file: Option<TitleFile>,
        collection: Option<CollectionId>,
        details: Details,
    },
    Sidecar {
        suffix: String,
        sidecar: Sidecar,
    },
}

/// Why a [`Command`] does not fit the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Misfit {
    NoCollection,
    NameTaken,
    FileNameTaken,
    Cycle,
    TooDeep,
    TooManyCollections,
    TooManyFields,
    TooManySidecars,
    ListTooLong,
    IsPlaylist,
    IsFolder,
    NotEmpty,
    OrderChanged,
    NotInTrash,
    ParentInTrash,
    IsRecording,
    NoFile,
}

impl From<Misfit> for Problem {
    fn from(misfit: Misfit) -> Self {
        let (absent, conflict) = (ProblemKind::NotFound, ProblemKind::Conflict);
        match misfit {
            Misfit::NoCollection => absent.because("there is no collection with that id"),
            Misfit::NameTaken => conflict.because("a collection there has that name already; rename one of the two"),
            Misfit::FileNameTaken => conflict.because("that collection has a synced title with the same file name"),
            Misfit::Cycle => conflict.because("a collection cannot be moved into itself, or into one that it holds"),
            Misfit::TooDeep => conflict.because(format!("collections nest at most {DEPTH_MAX} deep")),
            Misfit::TooManyCollections => conflict.because(format!("a library has at most {COLLECTIONS_MAX} collections")),
            Misfit::TooManyFields => conflict.because(format!("a title has at most {FIELDS_MAX} fields; remove one")),
            Misfit::TooManySidecars => conflict.because(format!("a title has at most {SIDECARS_MAX} files beside it")),
            Misfit::ListTooLong => conflict.because(format!("a playlist has at most {ORDERED_MAX} titles")),
            Misfit::IsPlaylist => conflict.because("a playlist only lists titles, and holds nothing; choose a collection"),
            Misfit::IsFolder => conflict.because("that is not a playlist; move the title to put it in a collection"),
            Misfit::NotEmpty => conflict.because(
                "the collection is not empty; move it to the trash, or delete it with all that it holds by recursive=true",
            ),
            Misfit::OrderChanged => {
                ProblemKind::PreconditionFailed.because("the order was changed meanwhile; fetch it and try again")
            }
            Misfit::NotInTrash => absent.because("there is nothing in the trash with that id"),
            Misfit::ParentInTrash => conflict.because("the collection that it was in is in the trash; restore that first"),
            Misfit::IsRecording => conflict.because("the title is being recorded; stop the recording first"),
            Misfit::NoFile => conflict.because("the title no longer has that file's media; upload the file"),
        }
    }
}

impl From<Misfit> for Rejection {
    fn from(misfit: Misfit) -> Self {
        Self::Library(misfit)
    }
}

impl From<Command> for crate::catalog::Command {
    fn from(command: Command) -> Self {
        Self::Library(command.into())
    }
}

impl Command {
    /// What users call it, if the cluster's version lacks it.
    pub fn feature(&self) -> &'static str {
        match self {
            Self::ChangeTitle { .. } => "changing a title's details or collection",
            Self::StoreFile { .. }
            | Self::Copy { .. }
            | Self::RemoveSidecar { .. }
            | Self::DiscardOriginals { .. } => "remembering a title's file",
            Self::Trash { .. } | Self::Restore { .. } | Self::DeleteFromTrash { .. } => "the trash",
            Self::SetSettings { .. } => "this setting",
            _ => "a collection",
        }
    }

    /// What it does, for the audit log, where the call's path does not say.
    pub fn sentences(&self) -> Vec<String> {
        let moved = |to: Option<CollectionId>| match to {
            Some(id) => format!("Moved it to collection {id}"),
            None => "Moved it out of its collection".into(),
        };
        let visibility = |public| if public { "public" } else { "private" };
        match self {
            Self::AddCollection { collection: Collection { id, name, public, .. } } => {
                vec![format!("Made the {} collection “{name}” ({id})", visibility(*public))]
            }
            Self::ChangeCollection { change, .. } => {
                let renamed = change.name.iter().map(|name| format!("Renamed it to “{name}”"));
                let shown = change.public.map(|public| format!("Made it {}", visibility(public)));
                renamed.chain(change.parent.map(moved)).chain(shown).collect()
            }
            Self::ChangeLists { users, groups, .. } => list_sentences(users, groups),
            Self::ChangeTitle { change, .. } => {
                let TitleChange { description, tags, recorded_on, fields, .. } = change;
                let is_described =
                    description.is_some() || tags.is_some() || recorded_on.is_some() || fields.is_some();
                change
                    .collection
                    .map(moved)
                    .into_iter()
                    .chain(is_described.then(|| "Changed its details".into()))
                    .collect()
            }
            Self::DiscardOriginals { .. } => vec!["Discarded its original".into()],
            Self::Trash { .. } => vec!["Moved it to the trash".into()],
            Self::Restore { .. } => vec!["Restored it from the trash".into()],
            _ => Vec::new(),
        }
    }
}
