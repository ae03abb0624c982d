//! Logins of admins that were made without a quorum, when the catalog can record none.
//!
//! They are kept in this coordinator's memory, and open only the status, for as long as it has no quorum.

use std::collections::VecDeque;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::Caller;
use crate::catalog::TokenHash;

/// How long one lasts at most.
pub const LIFETIME_S_MAX: u64 = 3600;
/// A further one ends the oldest.
const LOGINS_MAX: usize = 100;

#[derive(Default)]
pub struct OutageLogins(Mutex<VecDeque<(TokenHash, Caller)>>);

impl OutageLogins {
    pub fn add(&self, hash: TokenHash, caller: Caller) {
        let mut logins = self.0.lock();
        logins.truncate(LOGINS_MAX - 1);
        logins.push_front((hash, caller));
    }

    pub fn find(&self, hash: &TokenHash, now: Timestamp) -> Option<Caller> {
        let logins = self.0.lock();
        let (_, caller) = logins.iter().find(|(own, _)| own.hex() == hash.hex())?;
        (!caller.token.has_expired(now)).then(|| caller.clone())
    }

    /// Says whether there was such a login.
    pub fn end(&self, hash: &TokenHash) -> bool {
        let mut logins = self.0.lock();
        let place = logins.iter().position(|(own, _)| own.hex() == hash.hex());
        place.and_then(|place| logins.remove(place)).is_some()
    }
}
