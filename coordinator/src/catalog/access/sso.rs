//! Single sign-on as it is stored: the provider, and whose account each of its people has.

use ropewalk_api::access::{UserId, UserRole};
use ropewalk_api::sites::Provider;
use serde::{Deserialize, Serialize};

use super::{GroupId, SecretText};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredProvider {
    pub provider: Provider,
    pub client_secret: Option<SecretText>,
}

/// Someone whom the provider has just vouched for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Person {
    /// A hash of the issuer and the subject, by which alone their account is found.
    pub identity: String,
    /// For a new account. If it is taken, that gets a number after it.
    pub name: String,
    /// `None` if admins set the roles.
    pub role: Option<UserRole>,
    pub groups: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Link {
    pub user: UserId,
    /// Those that the provider put them in, and so may take them out of. An admin's choices stay.
    pub groups: Vec<GroupId>,
}
