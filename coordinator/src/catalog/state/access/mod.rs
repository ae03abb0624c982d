//! What the commands about access do, and what access control adds to every other command.

mod audit;
mod ropes;
mod sign_in;
mod tokens;
mod users;

use super::{Change, Result};
use crate::catalog::Outcome;
use crate::catalog::access::{AccessCommand, Denial, keys};
pub use users::FIRST_ADMIN;

fn deny(denial: Denial) -> Result<Outcome> {
    Ok(Err(denial.into()))
}

impl Change<'_> {
    pub fn run_access(&mut self, command: AccessCommand) -> Result<Outcome> {
        match command {
            AccessCommand::AddUser { name, change, at } => self.add_user(&name, change, at),
            AccessCommand::ChangeUser { user, change } => self.change_user(&user, change),
            AccessCommand::RemoveUser { user } => self.remove_user(&user),
            AccessCommand::AddGroup { name, at } => self.add_group(&name, at),
            AccessCommand::RemoveGroup { group } => self.remove_group(&group),
            AccessCommand::SetMember { group, user, is_member } => self.set_member(group, &user, is_member),
            AccessCommand::AddToken { token, password_hash } => self.add_token(&token, password_hash),
            AccessCommand::RevokeToken { id } => self.revoke_token(&id),
            AccessCommand::Recover { token } => self.make_admin(token).map(Ok),
            AccessCommand::ChangeLists { rope, users, groups } => self.change_lists(rope, users, groups),
            AccessCommand::AddShare { share } => self.add_share(&share),
            AccessCommand::RevokeShare { rope, id } => self.revoke_share(rope, &id),
            AccessCommand::AddSigningKey { key } => self.add_signing_key(&key),
            AccessCommand::RevokeSigningKey { id } => self.revoke_signing_key(&id),
            AccessCommand::SetProvider { provider: None } => self.remove(keys::provider()).map(|_| Ok(())),
            AccessCommand::SetProvider { provider: Some(provider) } => {
                self.put(keys::provider(), &provider);
                Ok(Ok(()))
            }
            AccessCommand::SignIn { person, login } => self.sign_in(person, login),
        }
    }
}
