//! Channels in the catalog, and the pushes that were lately refused.

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::channels::{ChannelChange, ChannelSettings, RefusedPush, StandingReservation};
use ropewalk_api::recordings::RecordingTerms;
use ropewalk_rope::{ChannelId, DiskId, NodeId, RopeId};
use serde::{Deserialize, Serialize};

use super::access::SecretText;
use super::recordings::Record;
use super::records::{Key, key};
use super::{NewRope, View};
use crate::consensus::StoreError;

pub const CHANNELS_MAX: usize = 1000;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Add {
        channel: Channel,
    },
    /// `owner` is the user whom the change names.
    Change {
        id: ChannelId,
        change: ChannelChange,
        owner: Option<UserId>,
    },
    SetSecret {
        id: ChannelId,
        secret: SecretText,
    },
    Remove {
        id: ChannelId,
    },
    SetStanding {
        id: ChannelId,
        disks: Vec<DiskId>,
        reservation: StandingReservation,
    },
    /// Begins a recording in the channel's collection, unless the channel has one under way.
    Record {
        id: ChannelId,
        rope: NewRope,
        node: NodeId,
        disks: Vec<DiskId>,
        terms: RecordingTerms,
    },
    Refuse {
        refusal: Refusal,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Channel {
    pub id: ChannelId,
    pub settings: ChannelSettings,
    pub owner: UserId,
    /// It is shown again whenever an encoder is set up, so it is no hash.
    pub secret: SecretText,
    pub created_at: Timestamp,
    /// Its last recording.
    pub rope: Option<RopeId>,
    /// Where it keeps a reservation while idle.
    pub disks: Vec<DiskId>,
    pub reservation: StandingReservation,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Refusal {
    pub push: RefusedPush,
    /// Who may see it besides the admins.
    pub owner: Option<UserId>,
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Channels(command.into())
    }
}

impl Command {
    /// For the audit log.
    pub fn sentences(&self) -> Vec<String> {
        match self {
            Self::Add { channel } => {
                vec![format!("Added channel {} ({})", channel.id, channel.settings.name)]
            }
            Self::Change { change, .. } => {
                let set = serde_json::json!(change);
                set.as_object()
                    .into_iter()
                    .flatten()
                    .map(|(name, to)| format!("Set {name} to {to}"))
                    .collect()
            }
            Self::SetSecret { .. } => vec!["Changed the channel's key".into()],
            _ => Vec::new(),
        }
    }
}

impl Channel {
    /// It names the channel, so that the use of an old key can be shown there.
    pub fn key(&self) -> String {
        format!("{}-{}", self.id, self.secret.0)
    }

    pub fn apply(&mut self, change: ChannelChange, owner: Option<UserId>) {
        fn set<T>(setting: &mut T, to: Option<T>) {
            to.into_iter().for_each(|to| *setting = to);
        }
        let settings = &mut self.settings;
        set(&mut settings.name, change.name);
        set(&mut settings.collection, change.collection);
        set(&mut settings.public, change.public);
        set(&mut settings.title_pattern, change.title_pattern);
        set(&mut settings.time_zone, change.time_zone);
        set(&mut settings.max_bitrate_bps, change.max_bitrate_bps);
        set(&mut settings.reconnect_timeout_s, change.reconnect_timeout_s);
        set(&mut settings.ladder, change.ladder);
        set(&mut settings.reserve, change.reserve);
        set(&mut self.owner, owner);
    }
}

fn channels() -> Key<Channel> {
    key(&[b"lc"])
}

pub fn channel(id: ChannelId) -> Key<Channel> {
    key(&[&channels().0, &id.to_bytes()])
}

/// The newest first.
pub fn refusals() -> Key<Vec<Refusal>> {
    key(&[b"lx"])
}

impl View<'_> {
    pub fn channels(&self) -> Result<Vec<Channel>, StoreError> {
        self.scan(&channels(), None, CHANNELS_MAX)
    }

    /// The recording that a channel has under way.
    pub fn on_air(&self, channel: &Channel) -> Result<Option<Record>, StoreError> {
        let last = channel.rope.map(|rope| self.recording(rope)).transpose()?;
        Ok(last.flatten().filter(|record| record.ended.is_none()))
    }
}
