//! Users and groups.

use std::collections::BTreeSet;

use data_encoding::HEXLOWER;
use jiff::Timestamp;
use ropewalk_api::access::{Scope, UserId, UserRole};

use super::{Change, Result, deny};
use crate::catalog::access::GroupId;
use crate::catalog::access::{Denial, GROUPS_PER_USER_MAX, Group, Token, User, UserChange, keys};
use crate::catalog::{Identity, Outcome};

pub const FIRST_ADMIN: &str = "admin";

impl Change<'_> {
    /// Makes the token of a cluster's first start an ordinary token of an ordinary admin.
    pub fn add_first_admin(&mut self, identity: &Identity) -> Result<()> {
        let (id, hash) = (HEXLOWER.encode(&identity.cluster.to_bytes()[..8]), identity.admin_token.clone());
        self.make_admin(Token::lasting(
            id,
            hash,
            UserId(FIRST_ADMIN.into()),
            "first start",
            identity.created_at,
        ))
    }

    pub fn make_admin(&mut self, token: Token) -> Result<()> {
        let user = match self.get(&keys::user(token.user.name()))? {
            Some(user) => user,
            None => self.new_user(token.user.name(), token.created_at)?,
        };
        self.store_token(&Token { user: user.id.clone(), ..token });
        self.store_user(&User { role: UserRole::Admin, disabled: false, ..user })
    }

    pub fn add_user(&mut self, name: &str, change: UserChange, at: Timestamp) -> Result<Outcome> {
        if self.get(&keys::user(name))?.is_some() {
            return deny(Denial::NameTaken);
        }
        let user = self.new_user(name, at)?;
        self.alter_user(user, change)
    }

    pub fn change_user(&mut self, id: &UserId, change: UserChange) -> Result<Outcome> {
        let Some(user) = self.view.user(id)? else { return deny(Denial::NoUser) };
        self.alter_user(user, change)
    }

    pub fn remove_user(&mut self, id: &UserId) -> Result<Outcome> {
        let change = UserChange { groups: Some(Vec::new()), disabled: Some(true), ..UserChange::default() };
        let outcome = self.change_user(id, change)?;
        for token in self.view.tokens_of(id, false)? {
            self.drop_token(&token)?;
        }
        for (_, key) in self.view.scan(&keys::signing_key_entry(id, ""), None, usize::MAX)? {
            self.revoke_signing_key(&key).map(drop)?;
        }
        if let Some(identity) = self.remove(keys::identity_of(id))? {
            self.remove(keys::link(&identity))?;
        }
        self.remove(keys::user(id.name()))?;
        Ok(outcome)
    }

    pub fn add_group(&mut self, name: &str, created_at: Timestamp) -> Result<Outcome> {
        if self.view.group_named(name)?.is_some() {
            return deny(Denial::NameTaken);
        }
        let id = GroupId(self.unique_id(name)?);
        self.put(keys::group(name), &Group { id, members: 0, created_at });
        Ok(Ok(()))
    }

    /// Ropes' lists still name it, which means nothing once nobody is in it.
    pub fn remove_group(&mut self, id: &GroupId) -> Result<Outcome> {
        if self.remove(keys::group(id.name()))?.is_none_or(|group| group.id != *id) {
            return deny(Denial::NoGroup);
        }
        for member in self.view.scan(&keys::member(id, ""), None, usize::MAX)? {
            self.remove(keys::member(id, member.name()))?;
            if let Some(mut user) = self.view.user(&member)? {
                user.groups.remove(id);
                self.put(keys::user(member.name()), &user);
            }
        }
        Ok(Ok(()))
    }

    pub fn set_member(&mut self, group: GroupId, id: &UserId, is_member: bool) -> Result<Outcome> {
        let Some(user) = self.view.user(id)? else { return deny(Denial::NoUser) };
        let others = user.groups.iter().filter(|other| **other != group).cloned();
        let groups = Some(others.chain(is_member.then(|| group.clone())).collect());
        self.alter_user(user, UserChange { groups, ..UserChange::default() })
    }

    /// Rejects the command unless some admin still has a password or a token that lasts.
    pub fn keep_an_admin(&self) -> Result<Outcome> {
        for id in self.get(&keys::directory())?.unwrap_or_default().admins {
            if self.get(&keys::user(id.name()))?.is_some_and(|user| user.password_hash.is_some()) {
                return Ok(Ok(()));
            }
            for token in self.view.tokens_of(&id, false)? {
                let lasts = token.scope == Scope::Full && token.expires_at.is_none();
                if lasts && self.get(&keys::token(&token.id))?.is_some() {
                    return Ok(Ok(()));
                }
            }
        }
        deny(Denial::LastAdmin)
    }

    pub(super) fn alter_user(&mut self, mut user: User, change: UserChange) -> Result<Outcome> {
        let was_admin = user.role == UserRole::Admin;
        if let Some(groups) = change.groups {
            let outcome = self.regroup(&mut user, groups.into_iter().collect())?;
            if outcome.is_err() {
                return Ok(outcome);
            }
        }
        if change.password_hash.is_some() || change.disabled == Some(true) {
            for login in self.view.tokens_of(&user.id, true)? {
                if change.kept_login.as_ref() != Some(&login.id) {
                    self.drop_token(&login)?;
                }
            }
        }
        user.role = change.role.unwrap_or(user.role);
        user.disabled = change.disabled.unwrap_or(user.disabled);
        user.password_hash = change.password_hash.or(user.password_hash);
        self.store_user(&user)?;
        if was_admin { self.keep_an_admin() } else { Ok(Ok(())) }
    }

    fn regroup(&mut self, user: &mut User, mut groups: BTreeSet<GroupId>) -> Result<Outcome> {
        groups.remove(&GroupId::everyone());
        if groups.len() > GROUPS_PER_USER_MAX {
            return deny(Denial::TooManyGroups);
        }
        for id in groups.symmetric_difference(&user.groups) {
            let Some(mut group) = self.get(&keys::group(id.name()))?.filter(|group| group.id == *id) else {
                return deny(Denial::NoGroup);
            };
            if groups.contains(id) {
                group.members += 1;
                self.put(keys::member(id, user.id.name()), &user.id);
            } else {
                group.members -= 1;
                self.remove(keys::member(id, user.id.name()))?;
            }
            self.put(keys::group(id.name()), &group);
        }
        user.groups = groups;
        Ok(Ok(()))
    }

    pub(super) fn new_user(&mut self, name: &str, created_at: Timestamp) -> Result<User> {
        let (id, role, groups) = (UserId(self.unique_id(name)?), UserRole::Viewer, BTreeSet::new());
        Ok(User { id, role, groups, disabled: false, password_hash: None, created_at })
    }

    fn store_user(&mut self, user: &User) -> Result<()> {
        self.put(keys::user(user.id.name()), user);
        self.update(keys::directory(), |directory| {
            directory.admins.remove(&user.id);
            directory
                .admins
                .extend((user.role == UserRole::Admin && !user.disabled).then(|| user.id.clone()));
        })?;
        Ok(())
    }

    fn unique_id(&mut self, name: &str) -> Result<String> {
        let serial = self.update(keys::directory(), |directory| directory.serial += 1)?.serial;
        Ok(format!("{name}#{serial}"))
    }
}
