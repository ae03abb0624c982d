//! Changing who the coordinators are.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How another machine joins the cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Invitation {
    /// The shell command to run there. It holds the cluster key, so it is a secret.
    pub command: String,
}

/// Who is to lead.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Handover {
    /// A voting coordinator's id; by default the follower that is furthest ahead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coordinator: Option<String>,
}
