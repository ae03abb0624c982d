//! Sessions: one viewer's reservation, however many requests it makes.

use ropewalk_rope::{Medium, RopeId, SessionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::ropes::MediumSchema;

/// How firm a session's reservation is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ServiceClass {
    /// Booked for the worst case. No block is late while the disk keeps within its model.
    Guaranteed,
    /// Booked from measured times and the title's statistics, to the session's tolerance.
    #[default]
    Predictive,
}

/// How a title reaches a player.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// As one file, fetched in ranges.
    #[default]
    Mp4,
    /// As HLS.
    Hls,
    /// As DASH.
    Dash,
}

impl Delivery {
    /// The file at which a player starts, within the folder of a session or a CDN. HLS follows a
    /// recording, if `live`.
    pub fn entrance(self, live: bool) -> &'static str {
        match self {
            Self::Mp4 => "video.mp4",
            Self::Hls if live => "live/main.m3u8",
            Self::Hls => "main.m3u8",
            Self::Dash => "main.mpd",
        }
    }
}

/// Where a session stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SessionState {
    /// It holds its reservation.
    Playing,
    /// It holds its reservation for as long as the pause is renewed.
    Paused,
    /// It gave its reservation back, or its lease lapsed. Its URLs still play.
    Released,
}

/// What a player can tell its session. Each renews the lease.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum SessionCommand {
    /// Read ahead from another place. A range request does the same without being told.
    Seek {
        /// Seconds from the start of what the session plays.
        to_s: f64,
    },
    /// Stop the clock.
    Pause {
        /// Give the reservation back, so that resuming needs admission again.
        #[serde(default)]
        release: bool,
    },
    /// Go on after a pause. A released session can be refused here.
    Resume {},
    /// Keep the lease and change nothing else.
    Renew {},
    /// Reserve for another playing speed. If that is refused, the reservation stays as it was.
    Speed {
        /// From 0.25 to 4.
        speed: f64,
    },
    /// Tell what the viewer has met since the last report, for the server's metrics.
    Report {
        /// How long the first picture took. It counts once for a session.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        startup_s: Option<f64>,
        /// How often playback has stalled.
        #[serde(default)]
        stalls: u32,
        /// For how long in all.
        #[serde(default)]
        stalled_s: f64,
    },
}

/// A request for a session. Only `rope` is needed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSession {
    /// The title to play.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// The version to play; by default the current one. Only editors can play another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    /// What to read ahead for; by default `mp4`. All of the session's URLs play whatever this says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Delivery>,
    /// Whether to play the tracks as uploaded, and none of their renditions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<bool>,
    /// The playing speed to reserve for: from 0.25 to 4, and by default 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// How firm the reservation is; by default `predictive`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<ServiceClass>,
    /// The share of blocks that must be on time: above 0 and at most 1. By default 0.999, and always
    /// 1 for a guaranteed session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tolerance: Option<f64>,
    /// How long the viewer would wait for a longer read-ahead rather than be refused: 0 (the
    /// default) to 60.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_wait_s: Option<f64>,
    /// Where in the title to start; by default at its start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_s: Option<f64>,
    /// Where in the title to end; by default, and at the latest, at its end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end_s: Option<f64>,
    /// The media to play; by default all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<MediumSchema>>)]
    pub media: Option<Vec<Medium>>,
}

impl NewSession {
    /// A request for all of `rope` on the default terms.
    pub fn of(rope: RopeId) -> Self {
        Self {
            rope,
            version: None,
            delivery: None,
            original: None,
            speed: None,
            class: None,
            tolerance: None,
            max_wait_s: None,
            start_s: None,
            end_s: None,
            media: None,
        }
    }
}

/// One viewer's reservation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Session {
    /// Its id.
    #[schema(value_type = String)]
    pub id: SessionId,
    /// The title that it plays.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// The version that it is pinned to.
    pub version: u64,
    /// The title's name, for a viewer without a token; null once the title is deleted.
    #[schema(required)]
    pub title: Option<String>,
    /// Where it stands.
    pub state: SessionState,
    /// How firm the reservation is.
    pub class: ServiceClass,
    /// The share of blocks that must be on time.
    pub tolerance: f64,
    /// Where in the title it starts; null for the title's start.
    #[schema(required)]
    pub start_s: Option<f64>,
    /// Where in the title it ends; null for the title's end.
    #[schema(required)]
    pub end_s: Option<f64>,
    /// The media that it plays; empty for all.
    #[schema(value_type = Vec<MediumSchema>)]
    pub media: Vec<Medium>,
    /// Whether it plays the tracks as uploaded.
    pub original: bool,
    /// The playing speed that it has reserved for.
    pub speed: f64,
    /// The video tracks that it is not offered, because there was room only for lighter renditions.
    pub withheld_tracks: Vec<u32>,
    /// Whether it was opened on a recording. Its HLS then follows the recording, while its MP4 and
    /// DASH keep to what was there.
    pub live: bool,
    /// Its MP4. The URLs need no token, so treat them as secrets.
    pub mp4_url: String,
    /// Its HLS multivariant playlist.
    pub hls_url: String,
    /// Its DASH manifest.
    pub dash_url: String,
    /// Up to four other nodes. If its own dies, the path of its URLs from `/stream/` on plays there too.
    pub fallback_urls: Vec<String>,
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

/// An image that is shown beside the picture for a while.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Slide {
    /// When it appears.
    pub start_s: f64,
    /// When it goes.
    pub end_s: f64,
    /// The image, relative to the list.
    pub url: String,
}

/// A title's slides.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Slides {
    /// In playing order.
    pub items: Vec<Slide>,
}
