//! The files that titles were made from.

use std::collections::BTreeMap;

use ropewalk_rope::{CollectionId, RopeId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::SubtitleOptions;

/// Where an upload goes, and what is remembered of its file.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FileOptions {
    /// The collection to put it in, which the caller must be allowed to edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(value_type = Option<String>)]
    pub collection: Option<CollectionId>,
    /// Whether editors can get the file back bit for bit; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_original: Option<bool>,
    /// The name under which they get it back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filename: Option<String>,
    /// The file's SHA-256 in hexadecimal. A file with another gets a 422.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(pattern = "^[0-9a-f]{64}$")]
    pub sha256: Option<String>,
    /// For a file in a synced folder: when it was last changed, in milliseconds since 1970. No two such files
    /// in a collection have the same name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified_ms: Option<i64>,
}

impl FileOptions {
    /// The names of its fields.
    pub const NAMES: [&str; 5] = ["collection", "keep_original", "filename", "sha256", "modified_ms"];
}

/// An uploaded file that can be downloaded again.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct OriginalFile {
    /// The name that it was uploaded under.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// Its SHA-256 in hexadecimal.
    pub sha256: String,
}

/// What is remembered of an uploaded file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct StoredFile {
    pub size_bytes: u64,
    pub sha256: String,
    /// Present if it came from a synced folder.
    #[schema(required)]
    pub modified_ms: Option<i64>,
    /// Whether it can be downloaded again.
    pub kept: bool,
}

/// A title, and the files that it was made from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TitleFiles {
    #[schema(value_type = String)]
    pub rope: RopeId,
    pub title: String,
    #[schema(value_type = Option<String>, required)]
    pub collection: Option<CollectionId>,
    /// Null, like `file`, if the title's file is not remembered.
    #[schema(required)]
    pub filename: Option<String>,
    #[schema(required)]
    pub file: Option<StoredFile>,
    /// The files that lay beside it, by what follows its stem in their names, such as `.en.srt`.
    pub sidecars: BTreeMap<String, StoredFile>,
    /// Whether the title is lost or damaged, so that its file should be sent again.
    pub lacks_media: bool,
}

/// Some titles and their files.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct FilePage {
    pub items: Vec<TitleFiles>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

/// Which titles' files to list. Give one of these.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FileQuery {
    /// Those at any depth in this collection.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(value_type = Option<String>)]
    pub under: Option<CollectionId>,
    /// Those that were made from the file with this SHA-256.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sha256: Option<String>,
}

/// Another title of the same file.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCopy {
    /// Up to 500 characters.
    pub title: String,
    /// The SHA-256 that the file must have.
    pub sha256: String,
    #[serde(default)]
    #[schema(value_type = Option<String>)]
    pub collection: Option<CollectionId>,
    /// Where `ropewalk sync` has found the file, if it has.
    #[serde(default)]
    pub source: Option<super::SourcePatch>,
}

/// What is remembered of a file that lies beside a title's own.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SidecarOptions {
    /// When it was last changed, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified_ms: Option<i64>,
}

/// What a file that is named after a video is for.
#[derive(Debug, Clone, PartialEq)]
pub enum SidecarKind {
    Subtitles(SubtitleOptions),
    Chapters,
    Poster,
}

impl SidecarKind {
    pub const SUBTITLE_EXTENSIONS: [&str; 7] = ["srt", "vtt", "ass", "ssa", "ttml", "dfxp", "sbv"];

    /// `suffix` follows the video's stem: `.srt`, `.en.forced.vtt`, `.chapters.vtt`, `.jpg` or `-poster.png`.
    pub fn of(suffix: &str) -> Option<Self> {
        let (label, extension) = suffix.rsplit_once('.')?;
        match (label.to_ascii_lowercase().as_str(), extension.to_ascii_lowercase().as_str()) {
            ("" | ".poster" | "-poster" | "-thumb", "jpg" | "jpeg" | "png") => Some(Self::Poster),
            (".chapters" | "-chapters", "srt" | "vtt") => Some(Self::Chapters),
            (_, extension)
                if Self::SUBTITLE_EXTENSIONS.contains(&extension)
                    && (label.is_empty() || label.starts_with('.')) =>
            {
                Some(Self::Subtitles(Self::labelled(label)))
            }
            _ => None,
        }
    }

    /// Subtitles whose label is taken by another file's, as in `talk.en.srt` and `talk.en.ass`, are named after
    /// their format.
    pub fn named_apart(options: SubtitleOptions, extension: &str) -> SubtitleOptions {
        let words = options.name.into_iter().chain([extension.to_ascii_uppercase()]);
        SubtitleOptions { name: Some(Vec::from_iter(words).join(" ")), ..options }
    }

    /// What `.en.forced` says of subtitles.
    pub fn labelled(label: &str) -> SubtitleOptions {
        let mut words = label.split('.').filter(|word| !word.is_empty()).peekable();
        let is_language = |word: &&str| {
            let (language, region) = word.split_once(['-', '_']).unwrap_or((word, "x"));
            (2..=3).contains(&language.len())
                && language.bytes().all(|byte| byte.is_ascii_lowercase())
                && (1..=8).contains(&region.len())
                && region.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        let language = words.next_if(is_language).map(|word| word.replace('_', "-"));
        let name = Some(words.collect::<Vec<_>>().join(" ")).filter(|name| !name.is_empty());
        SubtitleOptions { language, name, ..SubtitleOptions::default() }
    }
}
