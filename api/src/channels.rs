//! Channels: standing addresses at which each push becomes a title.

use std::net::IpAddr;

use jiff::Timestamp;
use ropewalk_rope::{ChannelId, CollectionId, RopeId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Ladder;
use crate::library::nullable;

/// How a channel's pushes are recorded.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ChannelSettings {
    pub name: String,
    /// Where its titles go. They have this collection's access.
    #[schema(value_type = Option<String>, required)]
    pub collection: Option<CollectionId>,
    pub public: bool,
    pub title_pattern: String,
    pub time_zone: String,
    pub max_bitrate_bps: u64,
    pub reconnect_timeout_s: u32,
    #[schema(value_type = String)]
    pub ladder: Ladder,
    pub reserve: String,
}

/// Settings for a channel. Those that are absent stay as they are, or have their defaults.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ChannelChange {
    /// Up to 100 characters. A new channel needs one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Where its titles go, or null for none.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub collection: Option<Option<CollectionId>>,
    /// Whether its page and its titles play without a token; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    /// The name of each title; by default `{channel} {date} {time}`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title_pattern: Option<String>,
    /// For the pattern and the hours, such as `Europe/Warsaw`; by default `UTC`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// The rate to reserve, for all tracks together; by default 8,000,000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 8000, maximum = 1_000_000_000)]
    pub max_bitrate_bps: Option<u64>,
    /// For how long an encoder that has dropped out continues the same title; by default 60.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 86_400)]
    pub reconnect_timeout_s: Option<u32>,
    /// The renditions that a title gets when it has ended: `none` by default, `auto`, or heights such as `720,360`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub ladder: Option<Ladder>,
    /// When it keeps its reservation while idle: `never` by default, `always`, or hours such as `mon-fri 08:00-18:00`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserve: Option<String>,
    /// The user whose titles it makes. Only an admin gives one; by default it is whoever adds the channel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Channel {
    #[schema(value_type = String)]
    pub id: ChannelId,
    #[serde(flatten)]
    pub settings: ChannelSettings,
    #[schema(required)]
    pub collection_path: Option<String>,
    pub owner: String,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    pub state: ChannelState,
    /// The recording that is under way, and its title.
    #[schema(value_type = Option<String>, required)]
    pub rope: Option<RopeId>,
    /// What keeps it from recording, and what has gone wrong with the recording that is under way.
    pub warnings: Vec<String>,
    pub reservation: StandingReservation,
    /// The stream key. It is in each of the next three too, so keep them secret.
    pub key: String,
    /// Null unless the member that answers has `--rtmp-listen` or `--rtmp-url`.
    #[schema(required)]
    pub rtmp_url: Option<String>,
    /// The same over TLS, if that member has a certificate.
    #[schema(required)]
    pub rtmps_url: Option<String>,
    /// Takes MPEG-TS, FLV or fragmented MP4 by PUT or POST.
    pub push_url: String,
    /// The page that plays whatever is on.
    pub live_url: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChannelState {
    Idle,
    Recording,
    Paused,
    /// Its encoder has dropped out, and may still come back.
    Waiting,
}

/// The reservation that a channel keeps while idle.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StandingReservation {
    /// It wants none now.
    #[default]
    None,
    /// There is no room yet. It gets the next disk time that comes free.
    Waiting,
    Held,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct ChannelPage {
    /// By name.
    pub items: Vec<Channel>,
    /// Always null.
    #[schema(required)]
    pub next: Option<String>,
}

/// What a channel's viewers may know of it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct OnAir {
    pub name: String,
    /// The title that is being recorded, once it can be played.
    #[schema(value_type = Option<String>, required)]
    pub rope: Option<RopeId>,
}

/// A push that was turned away, or cut off.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RefusedPush {
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    /// The encoder's address, if it is known.
    #[schema(value_type = Option<String>, required)]
    pub from: Option<IpAddr>,
    /// The channel that it was meant for, if any.
    #[schema(value_type = Option<String>, required)]
    pub channel: Option<ChannelId>,
    /// The recording whose push URL it used, if any.
    #[schema(value_type = Option<String>, required)]
    pub rope: Option<RopeId>,
    /// The name of that channel or title.
    #[schema(required)]
    pub name: Option<String>,
    pub reason: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RefusedPushPage {
    /// Newest first.
    pub items: Vec<RefusedPush>,
    /// Always null.
    #[schema(required)]
    pub next: Option<String>,
}
