//! Who may play and who may edit: users, groups, tokens, share links and the audit log.

mod audit;
mod client;
mod library;
mod ropes;
mod tokens;
mod users;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use audit::{AuditEntry, AuditOptions, AuditPage};
pub use library::{LibraryOptions, RopeOrder};
pub use ropes::{
    AccessList, AccessLists, AccessPatch, IssuedShare, NewShare, Permission, Right, Share, SharePage,
};
pub use tokens::{IssuedToken, NewToken, Scope, Token, TokenOptions, TokenPage};
pub use users::{
    Group, GroupPage, Login, Me, NewGroup, NewUser, PasswordChange, User, UserOptions, UserPage, UserPatch,
    UserRole,
};

/// The group that every user is in.
pub const EVERYONE: &str = "everyone";

/// Where a holder of the cluster key asks for an admin's token. It is called with the user's name,
/// and answers with an [`IssuedToken`].
pub const RECOVER_PATH: &str = "/internal/v1/access/recover";

/// A user: a name, `#` and a serial number, so that a later namesake is someone else.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UserId(pub String);

impl UserId {
    /// The name that the API shows.
    pub fn name(&self) -> &str {
        self.0.split_once('#').map_or(&self.0, |(name, _)| name)
    }
}

/// On what ground a session was opened. Tickets carry it, so it is short and holds no secret.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Grant {
    /// Whose session it is; `None` for an anonymous viewer's.
    #[serde(rename = "u", default, skip_serializing_if = "Option::is_none")]
    pub user: Option<UserId>,
    /// The id of that user's token or login.
    #[serde(rename = "t", default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// The id of the share link that the viewer followed.
    #[serde(rename = "s", default, skip_serializing_if = "Option::is_none")]
    pub share: Option<String>,
    /// Whether the session plays what only editors may.
    #[serde(rename = "e", default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_edit: bool,
}

/// Who may read `/metrics` without a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum MetricsAudience {
    /// Nobody.
    Nobody,
    /// Callers at loopback, link-local and private addresses.
    Private,
    /// Anybody.
    Anybody,
}
