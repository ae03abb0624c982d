//! Channels: standing addresses at which each push becomes a title.

mod hours;
mod pushes;
mod refusals;
pub mod settings;
mod standing;

use std::sync::Arc;

use ropewalk_api::internal::pushes::{PushCall, PushTarget};
use ropewalk_api::{Problem, ProblemKind};

use self::refusals::Lately;
use crate::access::Right;
use crate::catalog::View;
use crate::catalog::channels::Channel;
use crate::consensus::StoreError;
use crate::recordings::Recordings;

pub struct Channels {
    recordings: Arc<Recordings>,
    refused: Lately,
}

impl Channels {
    pub fn new(recordings: Arc<Recordings>) -> Self {
        Self { recordings, refused: Lately::default() }
    }

    pub async fn answer(&self, call: PushCall) -> Result<Option<PushTarget>, Problem> {
        match call {
            PushCall::Check { key } => self.channel_of(&key).await.map(|_| None),
            PushCall::Open { key } => self.open(&key).await.map(Some),
            PushCall::Refused { target, from, reason } => {
                self.note_refusal(target, from, reason).await.map(|()| None)
            }
        }
    }
}

/// A channel records with its owner's rights, as they are at each push.
pub fn check_rights(view: &View<'_>, channel: &Channel) -> Result<Result<(), Problem>, StoreError> {
    let refuse = |why: &str| Ok(Err(ProblemKind::Conflict.because(why)));
    let owner = view.user(&channel.owner)?;
    let Some(owner) = owner.filter(|it| !it.disabled && it.role >= ropewalk_api::access::UserRole::Editor)
    else {
        return refuse(
            "the channel's owner is no editor, or is disabled; an admin can give it another owner",
        );
    };
    match channel.settings.collection.map(|id| view.collection(id)).transpose()? {
        Some(None) => refuse("the channel's collection has been deleted; restore it, or choose another"),
        Some(Some(it)) if !owner.is_allowed(Right::Edit, &it.access, &it.inherited) => {
            refuse("the channel's owner may not edit its collection; allow that, or choose another")
        }
        _ => Ok(Ok(())),
    }
}
