//! What a coordinator asks a node to learn and keep of an uploaded file, from cluster version 2.

use std::collections::BTreeMap;

use ropewalk_rope::StrandId;
use serde::{Deserialize, Serialize};

use super::{Holder, Ingested, StoredStrand};

/// What is remembered of a file besides its tags.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    #[default]
    Nothing,
    /// Its size and SHA-256.
    Digest,
    /// Also what it takes to give it back.
    Original,
}

/// What an upload became, and what was learned of its file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IngestedFile {
    /// Its strands include the original's remainder, which is in no track.
    pub media: Ingested,
    /// The file's own tags, under the names that ffmpeg gives them.
    pub tags: BTreeMap<String, String>,
    pub digest: Option<FileDigest>,
    pub original: Option<Original>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileDigest {
    pub size_bytes: u64,
    /// In hexadecimal.
    pub sha256: String,
}

/// The strands that a file is put together from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Original {
    /// It has the bytes that no other strand has, and says where the others go.
    pub remainder: StrandId,
    pub tracks: Vec<StrandId>,
}

impl Original {
    pub fn strands(&self) -> impl Iterator<Item = StrandId> {
        self.tracks.iter().copied().chain([self.remainder])
    }
}

/// A file to put together.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadOriginal {
    pub remainder: StrandId,
    /// All its strands.
    pub strands: Vec<StoredStrand>,
    pub holders: Vec<Holder>,
}

impl From<Ingested> for IngestedFile {
    fn from(media: Ingested) -> Self {
        Self { media, tags: BTreeMap::new(), digest: None, original: None }
    }
}
