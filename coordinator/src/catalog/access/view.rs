//! Queries about users and their secrets.

use jiff::Timestamp;
use ropewalk_api::access::{EVERYONE, Grant, UserId};
use ropewalk_api::library::CollectionKind;
use ropewalk_api::sites::PlayGrant;
use ropewalk_rope::RopeId;

use super::{Secret, Share, Token, User, keys, without_viewer};
use crate::catalog::access::{Access, Caller, GroupId, Right};
use crate::catalog::{Head, TokenHash, View};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// What a secret that works stands for.
#[derive(Clone)]
pub enum Credential {
    Caller(Caller),
    Share(Share),
}

impl View<'_> {
    /// The user, and never a namesake.
    pub fn user(&self, id: &UserId) -> Result<Option<User>> {
        Ok(self.get(&keys::user(id.name()))?.filter(|user| user.id == *id))
    }

    /// The group that now has this name, which may be the built-in one.
    pub fn group_named(&self, name: &str) -> Result<Option<GroupId>> {
        match name {
            EVERYONE => Ok(Some(GroupId::everyone())),
            _ => Ok(self.get(&keys::group(name))?.map(|group| group.id)),
        }
    }

    pub fn has_group(&self, id: &GroupId) -> Result<bool> {
        Ok(self.group_named(id.name())?.as_ref() == Some(id))
    }

    pub fn tokens_of(&self, user: &UserId, is_login: bool) -> Result<Vec<Token>> {
        let ids = self.scan(&keys::tokens_of(user, is_login), None, usize::MAX)?;
        ids.iter().filter_map(|id| self.get(&keys::token(id)).transpose()).collect()
    }

    pub fn shares_of(&self, rope: RopeId) -> Result<Vec<Share>> {
        self.scan(&keys::share(rope, ""), None, usize::MAX)
    }

    /// `None` for a secret that is unknown, expired or revoked, or whose user is disabled.
    pub fn credential(&self, hash: &TokenHash, now: Timestamp) -> Result<Option<Credential>> {
        Ok(match self.get(&keys::secret(hash))? {
            None => None,
            Some(Secret::Token(id)) => {
                self.caller(&id)?.filter(|caller| !caller.token.has_expired(now)).map(Credential::Caller)
            }
            Some(Secret::Share(rope, id)) => self.working_share(rope, &id, now)?.map(Credential::Share),
        })
    }

    /// A link dies with its maker's right to make it, or whoever left could keep a way in.
    pub fn share_works(&self, share: &Share, now: Timestamp) -> Result<bool> {
        let Some(maker) = self.user(&share.creator)?.filter(|_| share.expires_at > now) else {
            return Ok(false);
        };
        Ok(match share.collection() {
            Some(id) => self
                .stored_collection(id)?
                .is_some_and(|it| maker.is_allowed(Right::Edit, &it.access, &it.inherited)),
            None => self.last_head(share.rope)?.is_some_and(|head| maker.may(Right::Edit, &head)),
        })
    }

    /// Whether a session that was opened on `grant` may go on. Deleting a rope withdraws nothing.
    pub fn grant_holds(&self, grant: &Grant, rope: RopeId) -> Result<bool> {
        let now = Timestamp::now();
        let caller = grant.token.as_deref().map(|id| self.caller(id)).transpose()?.flatten();
        let caller = caller.filter(|caller| !caller.token.is_spent(now));
        let Some(head) = self.last_head(rope)? else { return Ok(grant.token.is_none() || caller.is_some()) };
        // The id of a link to a collection starts with that of the collection.
        let owner = |id: &str| id.split_once('.').and_then(|it| it.0.parse().ok()).unwrap_or(rope);
        let share = match without_viewer(grant, now).share {
            None => None,
            Some(id) => match PlayGrant::parse(&id) {
                Some(signed) => self.share_by_key(&signed.key, signed.subject, now)?,
                None => self.working_share(owner(&id), &id, now)?,
            },
        };
        let access = Access { caller: caller.map(Into::into), share: share.map(Into::into) };
        Ok(access.may(if grant.needs_edit { Right::Edit } else { Right::Play }, &head))
    }

    fn caller(&self, token_id: &str) -> Result<Option<Caller>> {
        let Some(token) = self.get(&keys::token(token_id))? else { return Ok(None) };
        Ok(self.user(&token.user)?.filter(|user| !user.disabled).map(|user| Caller { user, token }))
    }

    fn working_share(&self, owner: RopeId, id: &str, now: Timestamp) -> Result<Option<Share>> {
        self.get(&keys::share(owner, id))?.map_or(Ok(None), |share| self.if_working(share, now))
    }

    pub(super) fn if_working(&self, mut share: Share, now: Timestamp) -> Result<Option<Share>> {
        let collection = share.collection().map(|id| self.collection(id)).transpose()?.flatten();
        if let Some(playlist) = collection.filter(|it| it.kind == CollectionKind::Playlist) {
            share.listed = self.user(&share.creator)?.zip(Some(self.order(playlist.id)?.ropes));
        }
        Ok(self.share_works(&share, now)?.then_some(share))
    }

    fn last_head(&self, rope: RopeId) -> Result<Option<Head>> {
        match self.stored_head(rope)? {
            None => self.get(&keys::tombstone(rope))?.map(|head| self.with_inherited(head)).transpose(),
            head => Ok(head),
        }
    }
}
