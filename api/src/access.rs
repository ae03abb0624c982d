//! Who may play and who may edit.

use serde::{Deserialize, Serialize};

/// A user. It stays the same when the user is renamed, and is never given to another.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UserId(pub String);

/// On what ground a session was opened. Tickets carry it, and only the catalog looks inside.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Grant {
    /// Whose session it is; `None` for an anonymous viewer's.
    pub user: Option<UserId>,
}
