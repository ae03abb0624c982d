//! The changes to users, groups, tokens and lists. None holds a secret, only hashes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use jiff::Timestamp;
use ropewalk_api::access::{UserId, UserRole};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};

use super::{GROUPS_PER_USER_MAX, LISTED_MAX, SHARES_PER_ROPE_MAX, Share, TOKENS_PER_USER_MAX, Token};
use super::{Person, SIGNING_KEYS_PER_USER_MAX, SigningKey, StoredProvider};
use crate::catalog::access::text::word;
use crate::catalog::access::{GroupId, Right};
use crate::catalog::{Command, Rejection};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessCommand {
    /// Adds a viewer, and then makes `change` to them.
    AddUser {
        name: String,
        change: UserChange,
        at: Timestamp,
    },
    ChangeUser {
        user: UserId,
        change: UserChange,
    },
    /// Also removes their tokens and logins. Their ropes stay.
    RemoveUser {
        user: UserId,
    },
    AddGroup {
        name: String,
        at: Timestamp,
    },
    RemoveGroup {
        group: GroupId,
    },
    SetMember {
        group: GroupId,
        user: UserId,
        is_member: bool,
    },
    /// A login names the password hash that was checked, which must still be the user's.
    AddToken {
        token: Token,
        password_hash: Option<String>,
    },
    RevokeToken {
        id: String,
    },
    /// Makes the user that `token` names an admin who has it, and adds them if need be.
    Recover {
        token: Token,
    },
    /// `None` takes someone off both lists.
    ChangeLists {
        rope: RopeId,
        users: BTreeMap<UserId, Option<Right>>,
        groups: BTreeMap<GroupId, Option<Right>>,
    },
    AddShare {
        share: Share,
    },
    RevokeShare {
        rope: RopeId,
        id: String,
    },
    AddSigningKey {
        key: SigningKey,
    },
    RevokeSigningKey {
        id: String,
    },
    /// `None` ends single sign-on. Its users and their logins stay.
    SetProvider {
        provider: Option<StoredProvider>,
    },
    /// Finds or makes the person's account, brings it up to date, and gives it `login`, whose user is ignored.
    SignIn {
        person: Person,
        login: Token,
    },
}

/// Sets what is given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct UserChange {
    pub role: Option<UserRole>,
    pub groups: Option<Vec<GroupId>>,
    pub disabled: Option<bool>,
    /// It ends every login but `kept_login`.
    pub password_hash: Option<String>,
    pub kept_login: Option<String>,
}

/// Who asked for a command, for the audit log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Note {
    pub at: Timestamp,
    pub user: UserId,
    pub token: Option<String>,
    pub address: IpAddr,
    pub call: String,
    /// The rope that the call's path names.
    pub rope: Option<RopeId>,
    /// Whether the call has no entry yet. A later command gets one only if it changes a rope.
    pub is_first: bool,
}

/// Why an [`AccessCommand`] does not fit the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Denial {
    NoUser,
    NoGroup,
    NoToken,
    NoShare,
    NameTaken,
    LastAdmin,
    WrongPassword,
    TooManyGroups,
    TooManyTokens,
    TooManyShares,
    ListsTooLong,
    NoSigningKey,
    TooManySigningKeys,
    Disabled,
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        let (absent, conflict) = (ProblemKind::NotFound, ProblemKind::Conflict);
        match denial {
            Denial::NoUser => absent.because("there is no user of that name"),
            Denial::NoGroup => absent.because("there is no group of that name"),
            Denial::NoToken => absent.because("there is no token with that id"),
            Denial::NoShare => absent.because("it has no share link with that id"),
            Denial::NoSigningKey => absent.because("there is no signing key with that id"),
            Denial::TooManySigningKeys => conflict
                .because(format!("a user has at most {SIGNING_KEYS_PER_USER_MAX} signing keys; revoke one")),
            Denial::Disabled => ProblemKind::Forbidden.because("your account here is disabled; ask an admin"),
            Denial::NameTaken => conflict.because("that name is taken; choose another"),
            Denial::LastAdmin => conflict.because(
                "that would leave no admin who can get in; first give an admin a password, \
                 or a full token that does not expire",
            ),
            Denial::WrongPassword => ProblemKind::Unauthorized.because("the name or the password is wrong"),
            Denial::TooManyGroups => {
                conflict.because(format!("a user is in at most {GROUPS_PER_USER_MAX} groups"))
            }
            Denial::TooManyTokens => {
                conflict.because(format!("a user has at most {TOKENS_PER_USER_MAX} tokens; revoke one"))
            }
            Denial::TooManyShares => conflict.because(format!(
                "a title or collection has at most {SHARES_PER_ROPE_MAX} share links; revoke one"
            )),
            Denial::ListsTooLong => {
                conflict.because(format!("the lists name at most {LISTED_MAX} users and groups; use a group"))
            }
        }
    }
}

impl From<Denial> for Rejection {
    fn from(denial: Denial) -> Self {
        Self::Access(denial)
    }
}

impl From<AccessCommand> for Command {
    fn from(command: AccessCommand) -> Self {
        Self::Access(command.into())
    }
}

impl AccessCommand {
    /// What it does, for the audit log, where the call's path does not say.
    pub fn sentences(&self) -> Vec<String> {
        let until = |end: Timestamp| format!(" until {end:.0}");
        match self {
            Self::AddUser { name, change, .. } => {
                [format!("Added user {name}")].into_iter().chain(change.sentences()).collect()
            }
            Self::ChangeUser { change, .. } => change.sentences().collect(),
            Self::AddGroup { name, .. } => vec![format!("Added group {name}")],
            Self::AddToken { token, .. } if !token.is_login => {
                let (scope, end) = (word(token.scope), token.expires_at.map(until).unwrap_or_default());
                vec![format!(
                    "Made {scope} token {} ({}) for {}{end}",
                    token.id,
                    token.name,
                    token.user.name()
                )]
            }
            Self::Recover { token } => {
                vec![format!(
                    "Made {} an admin with token {}, by the cluster key",
                    token.user.name(),
                    token.id
                )]
            }
            Self::ChangeLists { users, groups, .. } => list_sentences(users, groups),
            Self::AddShare { share } => {
                vec![format!("Made share link {}{}", share.id, until(share.expires_at))]
            }
            Self::AddSigningKey { key } => vec![format!("Made signing key {} ({})", key.id, key.name)],
            Self::SetProvider { provider: Some(stored) } => {
                vec![format!("Set the identity provider to {}", stored.provider.issuer)]
            }
            Self::SignIn { person, .. } => {
                let role = person.role.map(|role| format!(" as {}", word(role))).unwrap_or_default();
                vec![format!("Signed in at the identity provider{role}, in [{}]", person.groups.join(", "))]
            }
            _ => Vec::new(),
        }
    }
}

impl UserChange {
    fn sentences(&self) -> impl Iterator<Item = String> {
        let names = |groups: &Vec<GroupId>| groups.iter().map(GroupId::name).collect::<Vec<_>>().join(", ");
        let sentences = [
            self.role.map(|role| format!("Set the role to {}", word(role))),
            self.groups.as_ref().map(|groups| format!("Set the groups to [{}]", names(groups))),
            self.disabled.map(|disabled| if disabled { "Disabled them" } else { "Enabled them" }.into()),
            self.password_hash.as_ref().map(|_| "Set the password".into()),
        ];
        sentences.into_iter().flatten()
    }
}

pub fn list_sentences(
    users: &BTreeMap<UserId, Option<Right>>,
    groups: &BTreeMap<GroupId, Option<Right>>,
) -> Vec<String> {
    let users = users.iter().map(|(id, right)| ("user", id.name(), right));
    let groups = groups.iter().map(|(id, right)| ("group", id.name(), right));
    let sentence = |(kind, name, right): (&str, &str, &Option<Right>)| match right {
        Some(right) => format!("Put {kind} {name} on the {} list", word(right)),
        None => format!("Took {kind} {name} off the lists"),
    };
    users.chain(groups).map(sentence).collect()
}
