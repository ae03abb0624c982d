//! What coordinators and nodes tell each other about viewers.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ropewalk_rope::{DiskId, Medium, RopeId, RopeTime, SessionId, StrandId, Track, TrackId};
use serde::{Deserialize, Serialize};

use super::{Playable, StoredStrand};
use crate::access::Grant;
use crate::{Delivery, ServiceClass, SessionState};

/// Given a node's id, a coordinator answers with where viewers reach the others. Release 0.1.0 lacks it.
#[doc(hidden)]
pub const OTHER_NODES_PATH: &str = "/internal/v1/other-nodes";

/// What a viewer wants of a rope. The coordinator has checked it against the rope.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    /// How firm the reservation is.
    pub class: ServiceClass,
    /// The share of blocks that must be on time: above 0 and at most 1.
    pub tolerance: f64,
    /// How many seconds of the rope play in one.
    pub speed: f64,
    /// Where to start; `None` for the rope's start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<RopeTime>,
    /// Where to end; `None` for the rope's end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end: Option<RopeTime>,
    /// The media to play; empty for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub media: Vec<Medium>,
    /// Whether to play the tracks as uploaded, and none of their renditions.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub original: bool,
    /// The video tracks that are not offered, because there was no room for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<TrackId>,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            class: ServiceClass::default(),
            tolerance: 0.999,
            speed: 1.0,
            start: None,
            end: None,
            media: Vec::new(),
            original: false,
            withheld: Vec::new(),
        }
    }
}

impl Terms {
    /// Whether `track` is picture or sound that the viewer has asked for.
    pub fn plays(&self, track: &Track) -> bool {
        matches!(track.medium, Medium::Video | Medium::Audio)
            && (self.media.is_empty() || self.media.contains(&track.medium))
            && !(self.original && track.rendition_of.is_some())
    }
}

impl Playable {
    /// The strand that `track` plays for longest. It stands for the track until indexes are read.
    pub fn main_strand(&self, track: &Track) -> Option<&StoredStrand> {
        let mut times = HashMap::<StrandId, RopeTime>::new();
        for interval in track.intervals() {
            let time = times.entry(interval.strand).or_default();
            *time = *time + interval.duration;
        }
        let (id, _) = times.into_iter().max_by_key(|&(id, time)| (time, id))?;
        self.strands.iter().find(|strand| strand.info.id == id)
    }

    /// About the mean rate of `track`.
    pub fn bytes_per_s(&self, track: &Track) -> u64 {
        self.main_strand(track).map_or(0, |strand| strand.info.rate.mean_bytes_per_s)
    }

    /// `track`, or if that is withheld, the heaviest rendition of the same picture that is not.
    pub fn offered_for<'a>(&'a self, track: &'a Track, terms: &Terms) -> &'a Track {
        if !terms.withheld.contains(&track.id) {
            return track;
        }
        let group = Some(track.rendition_of.unwrap_or(track.id));
        let renditions = self.timeline.tracks.iter().filter(|other| other.rendition_of == group);
        let offered = renditions.filter(|other| !terms.withheld.contains(&other.id));
        offered.max_by_key(|other| self.bytes_per_s(other)).unwrap_or(track)
    }
}

/// A node's refusal says how long a viewer must wait for disk time or memory. This stands for any longer time, and
/// for one that is not known.
#[doc(hidden)]
pub const UNKNOWN_WAIT_S: u32 = 6 * 3600;

/// A viewer who asks for a session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OpenSession {
    /// The rope version.
    pub playable: Arc<Playable>,
    /// What the viewer wants of it.
    pub terms: Terms,
    /// What to reserve and read ahead for.
    pub delivery: Delivery,
    /// On what ground the viewer may play it.
    pub grant: Grant,
    /// The limit that the session counts against, if any.
    pub quota: Option<Quota>,
    /// How many reservations other nodes have under that limit.
    pub quota_used_elsewhere: u32,
    /// How long its ticket lasts unused.
    pub ticket_idle_s: u64,
    /// How long the viewer would wait for a longer read-ahead rather than be refused.
    pub max_wait_s: f64,
    /// Present for `/play/{id}.mp4`, to which some players come back on every seek.
    pub caller: Option<Caller>,
    /// The disks to read from, the first of which is the node's own. It turns to others only if one
    /// fails, and not if one is full.
    pub disks: Vec<DiskId>,
    /// Whether a refusal would be followed by a request for lighter renditions.
    pub has_fallback: bool,
    /// Whether to admit it only if it can be fed from memory, with no further time of any disk.
    pub memory_only: bool,
}

/// A limit on the reservations of one user, or of one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    /// A hash of whose they are.
    pub holder: u64,
    /// How many there may be.
    pub max: u32,
}

/// What tells a returning player from a new one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Caller {
    /// Its address.
    pub address: IpAddr,
    /// Its `User-Agent`, cut to 256 bytes.
    pub user_agent: String,
    /// Whether its `Range` asks for anything but the file from its first byte.
    pub mid_file: bool,
    /// Whether to answer `NotFound` rather than admit it as a newcomer.
    pub returning_only: bool,
}

/// A session as its node sees it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SessionStatus {
    /// The session.
    pub id: SessionId,
    /// The rope that it plays.
    pub rope: RopeId,
    /// The version that it is pinned to.
    pub version: u64,
    /// What the viewer asked for, at the speed that it has now.
    pub terms: Terms,
    /// On what ground it was opened.
    pub grant: Grant,
    /// Where it stands.
    pub state: SessionState,
    /// The folder of its files on the node, with the ticket in it and no slash at the end.
    pub folder: String,
    /// Whether it was opened on a recording, which its HLS follows.
    pub live: bool,
    /// The media that was in memory before playback was released.
    pub read_ahead_s: f64,
    /// Its logical clock.
    pub position_s: f64,
    /// The media in memory that it has not yet fetched.
    pub buffered_s: f64,
    /// How long its blocks have been late in all.
    pub late_s: f64,
    /// How long it keeps its reservation without a request.
    pub lease_s: f64,
}

impl SessionStatus {
    /// The path on the node at which a player starts.
    pub fn path(&self, delivery: Delivery) -> String {
        format!("{}/{}", self.folder, delivery.entrance(self.live))
    }
}

/// A session in use, of which a node asks whether it may go on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Viewing {
    /// The session.
    pub session: SessionId,
    /// The rope that it plays.
    pub rope: RopeId,
    /// On what ground; `None` for a CDN, which plays only while the rope exists and is public.
    pub grant: Option<Grant>,
    /// Until when, in Unix seconds, its ticket is to hold from now on, if that is to change.
    pub prolong_to_s: Option<u64>,
}

/// The catalog's answer about one [`Viewing`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    /// Whether it may go on.
    pub allowed: bool,
    /// The rope's current version, unless it was deleted.
    pub version: Option<u64>,
    /// Until when its ticket holds, if it has been prolonged.
    pub prolonged_to_s: Option<u64>,
}

/// Text or an image of a rope, which needs no session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ReadExtra {
    /// The rope version, with only the track in question.
    pub playable: Playable,
    /// What to make of that track.
    pub extra: Extra,
}

/// What a text or image track is served as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extra {
    /// Its cues as WebVTT.
    Text,
    /// One of its images, numbered from zero in playing order.
    Image(usize),
    /// WebVTT that says which part of which sheet stands for each moment.
    SpriteMap,
    /// One tile of a sprite, to stand in for a poster.
    Thumbnail,
}
