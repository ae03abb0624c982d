//! The client's calls about access. Names and ids go into paths as they are, so they must be valid.

use reqwest::Method;
use ropewalk_rope::RopeId;

use super::{
    AccessLists, AccessPatch, AuditOptions, AuditPage, Group, GroupPage, IssuedShare, IssuedToken,
    LibraryOptions, Me, NewGroup, NewShare, NewToken, NewUser, PasswordChange, SharePage, TokenOptions,
    TokenPage, User, UserOptions, UserPage, UserPatch,
};
use crate::{Client, ClientError, PageOptions, RopePage};

type Result<T> = std::result::Result<T, ClientError>;

impl Client {
    /// One page of the ropes that `options` select.
    pub async fn search(&self, options: &LibraryOptions, page: &PageOptions) -> Result<RopePage> {
        self.fetch(self.call(Method::GET, "ropes").query(options).query(page)).await
    }

    /// Whose token this is.
    pub async fn me(&self) -> Result<Me> {
        self.fetch(self.call(Method::GET, "me")).await
    }

    /// Changes the caller's password.
    pub async fn change_password(&self, change: &PasswordChange) -> Result<()> {
        self.send(self.call(Method::POST, "me/password").json(change)).await.map(drop)
    }

    /// One page of the users.
    pub async fn users(&self, options: &UserOptions, page: &PageOptions) -> Result<UserPage> {
        self.fetch(self.call(Method::GET, "users").query(options).query(page)).await
    }

    /// Adds a user.
    pub async fn add_user(&self, user: &NewUser) -> Result<User> {
        self.fetch(self.call(Method::POST, "users").json(user)).await
    }

    /// Changes a user.
    pub async fn update_user(&self, name: &str, patch: &UserPatch) -> Result<User> {
        self.fetch(self.call(Method::PATCH, &format!("users/{name}")).json(patch)).await
    }

    /// Removes a user, with their tokens.
    pub async fn remove_user(&self, name: &str) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("users/{name}"))).await.map(drop)
    }

    /// One page of the groups.
    pub async fn groups(&self, page: &PageOptions) -> Result<GroupPage> {
        self.fetch(self.call(Method::GET, "groups").query(page)).await
    }

    /// Adds a group.
    pub async fn add_group(&self, group: &NewGroup) -> Result<Group> {
        self.fetch(self.call(Method::POST, "groups").json(group)).await
    }

    /// Removes a group.
    pub async fn remove_group(&self, name: &str) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("groups/{name}"))).await.map(drop)
    }

    /// Puts a user in a group, or with `member` false takes them out.
    pub async fn set_member(&self, group: &str, user: &str, member: bool) -> Result<()> {
        let method = if member { Method::PUT } else { Method::DELETE };
        self.send(self.call(method, &format!("groups/{group}/members/{user}"))).await.map(drop)
    }

    /// One page of the tokens.
    pub async fn tokens(&self, options: &TokenOptions, page: &PageOptions) -> Result<TokenPage> {
        self.fetch(self.call(Method::GET, "tokens").query(options).query(page)).await
    }

    /// Makes a token.
    pub async fn create_token(&self, token: &NewToken) -> Result<IssuedToken> {
        self.fetch(self.call(Method::POST, "tokens").json(token)).await
    }

    /// Revokes a token.
    pub async fn revoke_token(&self, id: &str) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("tokens/{id}"))).await.map(drop)
    }

    /// Who has rights on a rope.
    pub async fn access(&self, rope: RopeId) -> Result<AccessLists> {
        self.fetch(self.call(Method::GET, &format!("ropes/{rope}/access"))).await
    }

    /// Changes a rope's play and edit lists.
    pub async fn update_access(&self, rope: RopeId, patch: &AccessPatch) -> Result<AccessLists> {
        self.fetch(self.call(Method::PATCH, &format!("ropes/{rope}/access")).json(patch)).await
    }

    /// A rope's share links.
    pub async fn shares(&self, rope: RopeId) -> Result<SharePage> {
        self.fetch(self.call(Method::GET, &format!("ropes/{rope}/shares"))).await
    }

    /// Makes a share link.
    pub async fn create_share(&self, rope: RopeId, share: &NewShare) -> Result<IssuedShare> {
        self.fetch(self.call(Method::POST, &format!("ropes/{rope}/shares")).json(share)).await
    }

    /// Revokes a share link.
    pub async fn revoke_share(&self, rope: RopeId, id: &str) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("ropes/{rope}/shares/{id}"))).await.map(drop)
    }

    /// One page of the audit log.
    pub async fn audit(&self, options: &AuditOptions, page: &PageOptions) -> Result<AuditPage> {
        self.fetch(self.call(Method::GET, "audit").query(options).query(page)).await
    }
}
