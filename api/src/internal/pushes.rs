//! What members tell each other about channels and their pushes. All of it needs cluster version 2.

use std::net::IpAddr;

use ropewalk_rope::{ChannelId, DiskId, Format, NodeId, RopeId, RopeTime, TrackId};
use serde::{Deserialize, Serialize};

/// A coordinator answers it with a `Result`, so that a refusal is not taken for a failure of the call.
pub const PUSH_PATH: &str = "/internal/v1/catalog/push";

/// What the member that an encoder has reached asks of a coordinator.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PushCall {
    /// Whether the key is a channel's that may record. It reserves nothing.
    Check {
        key: String,
    },
    /// Where the stream is to go.
    Open {
        key: String,
    },
    Refused {
        target: PushAddress,
        from: Option<IpAddr>,
        reason: String,
    },
}

/// What an encoder has pushed to.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PushAddress {
    Key(String),
    Recording(RopeId),
}

/// A recording that waits for a push.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PushTarget {
    pub rope: RopeId,
    pub node: NodeId,
    pub url: String,
}

/// Where a channel's recording goes on from. That of a new one is empty.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Continuation {
    pub first_seal: u64,
    /// The format and the length of each track, in order.
    pub tracks: Vec<(Format, RopeTime)>,
}

/// A channel's reservation on one disk. It lapses unless it is repeated.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Standing {
    pub channel: ChannelId,
    pub disk: DiskId,
    /// `None` gives it up.
    pub bitrate_bps: Option<u64>,
    /// A recording that is to use it, in place of one of its own.
    pub rope: Option<RopeId>,
}

/// A time for which a recording has stood still. Its live playlists have `count` entries without media there.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    /// How long each track was.
    pub lengths: Vec<(TrackId, RopeTime)>,
    pub count: u32,
}
