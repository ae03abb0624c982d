//! Files on their way in: their options, resumable uploads, and what is added to a rope later.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use ropewalk_rope::{RopeId, UploadId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::SilenceThreshold;

/// The version of the tus protocol that resumable uploads speak.
pub const TUS_VERSION: &str = "1.0.0";
/// The `Content-Type` of a part of a resumable upload.
pub const TUS_CONTENT_TYPE: &str = "application/offset+octet-stream";

const LADDER_PATTERN: &str = "^(auto|true|none|false|[1-9][0-9]{1,3}(,[1-9][0-9]{1,3}){0,7})$";

/// What an upload is to be called, who may play it, and what is made of it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct UploadOptions {
    /// Up to 500 characters; by default `Untitled`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Whether it plays without a token; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    /// Whether tracks that only some browsers play gain an H.264 or AAC rendition; by default they do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renditions: Option<bool>,
    /// Smaller renditions of the picture: `auto`, up to 8 heights such as `720,360`, or by default `none`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(schema_with = ladder_schema)]
    pub ladder: Option<Ladder>,
    /// Whether to make a poster and a scrubbing sprite; by default they are made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub images: Option<bool>,
    /// Whether silent blocks of audio are stored as empty; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eliminate_silence: Option<bool>,
    /// The level, relative to full scale, below which audio is silent; by default -50. It implies the above.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(value_type = Option<f64>, minimum = -100, maximum = -10)]
    pub silence_threshold_db: Option<SilenceThreshold>,
}

/// The steps of a bitrate ladder. A height is that of the picture's shorter side.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Ladder {
    /// No steps.
    #[default]
    None,
    /// The usual steps below the picture's size.
    Auto,
    /// These, as far as they are below the picture's size.
    Heights(Vec<u32>),
}

fn ladder_schema() -> utoipa::openapi::Object {
    let text = utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String);
    text.pattern(Some(LADDER_PATTERN)).build()
}

impl FromStr for Ladder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let height = |word: &str| word.parse().ok().filter(|height| (10..10_000).contains(height));
        match text {
            "none" | "false" => Ok(Self::None),
            "auto" | "true" => Ok(Self::Auto),
            _ => (text.split(',').map(height).collect::<Option<Vec<_>>>())
                .filter(|heights| heights.len() <= 8)
                .map(Self::Heights)
                .ok_or("a ladder is auto, none, or up to 8 heights such as 720,360"),
        }
    }
}

impl fmt::Display for Ladder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.pad("none"),
            Self::Auto => f.pad("auto"),
            Self::Heights(heights) => f.pad(&Vec::from_iter(heights.iter().map(u32::to_string)).join(",")),
        }
    }
}

impl TryFrom<String> for Ladder {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Ladder> for String {
    fn from(ladder: Ladder) -> Self {
        ladder.to_string()
    }
}

/// A file that is sent in parts, by the tus protocol.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ResumableUpload {
    /// Its id, which is also that of the job that stores it once it is complete.
    #[schema(value_type = String)]
    pub id: UploadId,
    /// The name of its title.
    pub title: String,
    /// The size of the file.
    pub size_bytes: u64,
    /// How much of it is durable, and so where the next part starts.
    pub offset_bytes: u64,
    /// When it is removed, unless more arrives.
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Timestamp,
    /// The title, once it is stored.
    #[schema(value_type = Option<String>, required)]
    pub rope: Option<RopeId>,
}

/// Which file to look for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct FingerprintQuery {
    /// The `fingerprint` in the `Upload-Metadata` of one of the caller's uploads.
    pub fingerprint: String,
}

/// What has become of the caller's last upload with some fingerprint.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct EarlierUpload {
    /// The upload, if it can be resumed or is being stored.
    #[schema(value_type = Option<String>, required)]
    pub upload: Option<UploadId>,
    /// Its title, for as long as that exists. Null while that is lost or damaged, and the file would heal it.
    #[schema(value_type = Option<String>, required)]
    pub rope: Option<RopeId>,
}

/// What a track of subtitles is called, and how its file is read.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SubtitleOptions {
    /// A language tag such as `en` or `pt-BR`. A track with the same language and name is replaced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(pattern = "^[A-Za-z]{2,3}(-[A-Za-z0-9]{1,8}){0,3}$")]
    pub language: Option<String>,
    /// What a player's menu calls it, in up to 100 characters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The file's encoding, such as `windows-1250`; by default it is told from the content.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    /// Whether a player shows it unasked; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<bool>,
}

/// When a slide is shown.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SlideOptions {
    /// From when. It stays until the next slide, and replaces one that starts at the same time.
    #[param(minimum = 0)]
    pub at_s: f64,
}

/// The ladder that a title is to gain.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct LadderOptions {
    /// Up to 8 heights such as `720,360`, or by default `auto`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(schema_with = ladder_schema)]
    pub ladder: Option<Ladder>,
}
