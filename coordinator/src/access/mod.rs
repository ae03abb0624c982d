//! Who may do what to a rope (Rangan and Vin 1991, figure 8).

use ropewalk_api::access::UserId;
use serde::{Deserialize, Serialize};

/// What a caller wants to do with a rope. Whoever may edit may play.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Play,
    Edit,
}

/// Who has rights on a rope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RopeAccess {
    pub creator: UserId,
}

impl RopeAccess {
    /// That of a new rope, which is its creator's alone.
    pub fn of(creator: UserId) -> Self {
        Self { creator }
    }
}
