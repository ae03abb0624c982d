//! Tokens, logins, share links and signing keys. Making one clears away its expired fellows.

use ropewalk_rope::RopeId;

use super::{Change, Result, deny};
use crate::catalog::access::{Denial, SHARES_PER_ROPE_MAX, Secret, Share, TOKENS_PER_USER_MAX, Token, keys};
use crate::catalog::access::{SIGNING_KEYS_PER_USER_MAX, SigningKey};
use crate::catalog::{Outcome, Rejection};

/// Past this, a new login ends the oldest.
const LOGINS_PER_USER_MAX: usize = 100;

impl Change<'_> {
    pub fn add_token(&mut self, token: &Token, password_hash: Option<String>) -> Result<Outcome> {
        let user = self.view.user(&token.user)?;
        let is_unchanged = user.as_ref().is_some_and(|it| it.password_hash == password_hash && !it.disabled);
        if token.is_login && !is_unchanged {
            return deny(Denial::WrongPassword);
        }
        if user.is_none() {
            return deny(Denial::NoUser);
        }
        self.make_room_and_store(token)
    }

    pub(super) fn make_room_and_store(&mut self, token: &Token) -> Result<Outcome> {
        let others = self.view.tokens_of(&token.user, token.is_login)?.into_iter();
        let (mut spent, live): (Vec<_>, Vec<_>) = others.partition(|other| other.is_spent(token.created_at));
        if token.is_login && live.len() >= LOGINS_PER_USER_MAX {
            spent.extend(live.into_iter().min_by_key(|login| login.created_at));
        } else if !token.is_login && live.len() >= TOKENS_PER_USER_MAX {
            return deny(Denial::TooManyTokens);
        }
        spent.iter().try_for_each(|other| self.drop_token(other))?;
        self.store_token(token);
        Ok(Ok(()))
    }

    pub fn revoke_token(&mut self, id: &str) -> Result<Outcome> {
        let Some(token) = self.get(&keys::token(id))? else { return deny(Denial::NoToken) };
        self.drop_token(&token)?;
        self.keep_an_admin()
    }

    pub fn store_token(&mut self, token: &Token) {
        self.put(keys::token(&token.id), token);
        self.put(keys::token_entry(token), &token.id);
        self.put(keys::secret(&token.hash), &Secret::Token(token.id.clone()));
    }

    pub fn drop_token(&mut self, token: &Token) -> Result<()> {
        self.remove(keys::token(&token.id))?;
        self.remove(keys::token_entry(token))?;
        self.remove(keys::secret(&token.hash)).map(drop)
    }

    pub fn add_share(&mut self, share: &Share) -> Result<Outcome> {
        if let Some(id) = share.collection() {
            if self.view.collection(id)?.is_none() {
                return Ok(Err(crate::catalog::library::Misfit::NoCollection.into()));
            }
        } else if self.view.head(share.rope)?.is_none() {
            return Ok(Err(Rejection::NoRope));
        }
        let others = self.view.shares_of(share.rope)?.into_iter();
        let (spent, live): (Vec<_>, Vec<_>) = others.partition(|other| other.expires_at <= share.created_at);
        if live.len() >= SHARES_PER_ROPE_MAX {
            return deny(Denial::TooManyShares);
        }
        spent.iter().try_for_each(|other| self.drop_share(other))?;
        self.put(keys::share(share.rope, &share.id), share);
        self.put(keys::secret(&share.hash), &Secret::Share(share.rope, share.id.clone()));
        Ok(Ok(()))
    }

    pub fn revoke_share(&mut self, rope: RopeId, id: &str) -> Result<Outcome> {
        let Some(share) = self.get(&keys::share(rope, id))? else { return deny(Denial::NoShare) };
        self.drop_share(&share).map(Ok)
    }

    pub fn add_signing_key(&mut self, key: &SigningKey) -> Result<Outcome> {
        if self.view.user(&key.owner)?.is_none() {
            return deny(Denial::NoUser);
        }
        if self.view.scan(&keys::signing_key_entry(&key.owner, ""), None, usize::MAX)?.len()
            >= SIGNING_KEYS_PER_USER_MAX
        {
            return deny(Denial::TooManySigningKeys);
        }
        self.put(keys::signing_key(&key.id), key);
        self.put(keys::signing_key_entry(&key.owner, &key.id), &(key.owner.clone(), key.id.clone()));
        Ok(Ok(()))
    }

    pub fn revoke_signing_key(&mut self, id: &str) -> Result<Outcome> {
        let Some(key) = self.remove(keys::signing_key(id))? else { return deny(Denial::NoSigningKey) };
        self.remove(keys::signing_key_entry(&key.owner, id)).map(|_| Ok(()))
    }

    pub fn drop_share(&mut self, share: &Share) -> Result<()> {
        self.remove(keys::share(share.rope, &share.id))?;
        self.remove(keys::secret(&share.hash)).map(drop)
    }
}
