//! Accounts that follow the identity provider.

use std::collections::BTreeSet;

use ropewalk_api::access::EVERYONE;

use super::{Change, FIRST_ADMIN, Result, deny};
use crate::catalog::Outcome;
use crate::catalog::access::{Denial, GROUPS_PER_USER_MAX, Link, Person, Token, UserChange, keys};

impl Change<'_> {
    pub(super) fn sign_in(&mut self, person: Person, login: Token) -> Result<Outcome> {
        let (link, at) = (self.get(&keys::link(&person.identity))?, login.created_at);
        let user = match link.as_ref().map(|link| self.view.user(&link.user)).transpose()?.flatten() {
            Some(user) if user.disabled => return deny(Denial::Disabled),
            Some(user) => user,
            None => self.new_user(&self.free_name(&person.name)?, at)?,
        };
        let given_before = link.map(|link| link.groups).unwrap_or_default();
        let by_hand: BTreeSet<_> =
            user.groups.iter().filter(|it| !given_before.contains(it)).cloned().collect();
        // A directory may list more than a user can be in. Only those that exist here can be on any list.
        let makes_groups = by_hand.len() + person.groups.len() <= GROUPS_PER_USER_MAX;
        let mut given = Vec::new();
        for name in person.groups.iter().filter(|name| *name != EVERYONE) {
            if makes_groups && self.get(&keys::group(name))?.is_none() {
                self.add_group(name, at).map(drop)?;
            }
            given.extend(self.get(&keys::group(name))?.map(|it| it.id).filter(|it| !by_hand.contains(it)));
        }
        let (id, groups) = (user.id.clone(), Some(by_hand.into_iter().chain(given.clone()).collect()));
        let outcome =
            self.alter_user(user, UserChange { role: person.role, groups, ..UserChange::default() })?;
        self.put(keys::link(&person.identity), &Link { user: id.clone(), groups: given });
        self.put(keys::identity_of(&id), &person.identity);
        Ok(outcome.and(self.make_room_and_store(&Token { user: id, ..login })?))
    }

    /// Never the first admin's, to whom `ropewalk user recover` gives the cluster.
    fn free_name(&self, wanted: &str) -> Result<String> {
        let (mut name, mut number) = (wanted.to_owned(), 1);
        while name == FIRST_ADMIN || self.get(&keys::user(&name))?.is_some() {
            number += 1;
            name = format!("{wanted}-{number}");
        }
        Ok(name)
    }
}
