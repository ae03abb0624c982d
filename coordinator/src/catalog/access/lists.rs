//! Who is on a rope's play and edit lists.

use std::collections::BTreeMap;

use ropewalk_api::access::{EVERYONE, Right, UserId};
use serde::{Deserialize, Serialize};

/// A group: a name, `#` and a serial number, so that a later namesake is another group.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GroupId(pub String);

impl GroupId {
    pub fn everyone() -> Self {
        Self(EVERYONE.into())
    }

    pub fn name(&self) -> &str {
        self.0.split_once('#').map_or(&self.0, |(name, _)| name)
    }
}

/// Who has rights on a rope: its creator, and its play and edit lists.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RopeAccess {
    pub creator: UserId,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub users: BTreeMap<UserId, Right>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub groups: BTreeMap<GroupId, Right>,
}

impl RopeAccess {
    /// That of a new rope, which is its creator's alone.
    pub fn of(creator: UserId) -> Self {
        Self { creator, users: BTreeMap::new(), groups: BTreeMap::new() }
    }
}
