//! Names, labels, lifetimes and secrets as the API takes and gives them.

use std::fmt::Debug;

use data_encoding::HEXLOWER;
use jiff::{SignedDuration, Timestamp};
use ropewalk_api::{Problem, ProblemKind, SettingsPatch, random_id};

use crate::catalog::TokenHash;

const NAME_BYTES_MAX: usize = 64;
const LABEL_CHARS_MAX: usize = 100;
const LIFETIME_S_MAX: u64 = 3650 * 24 * 3600;

/// A user's or group's name as it is stored. Being ASCII, no name can pass for another.
pub fn name(field: &str, text: &str) -> Result<String, Problem> {
    let fits = text.len() <= NAME_BYTES_MAX
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._@-".contains(c));
    if !fits {
        return Err(ProblemKind::BadRequest.because(format!(
            "{field} must be 1 to {NAME_BYTES_MAX} ASCII letters, digits and ._@-, and start with a letter or digit"
        )));
    }
    Ok(text.to_ascii_lowercase())
}

/// What a token or share link is called.
pub fn label(text: String) -> Result<String, Problem> {
    if !(1..=LABEL_CHARS_MAX).contains(&text.chars().count()) {
        let detail = format!("name must have from 1 to {LABEL_CHARS_MAX} characters");
        return Err(ProblemKind::BadRequest.because(detail));
    }
    Ok(text)
}

/// The end of a lifetime that starts at `now`.
pub fn expiry(field: &str, now: Timestamp, lifetime_s: u64) -> Result<Timestamp, Problem> {
    if !(1..=LIFETIME_S_MAX).contains(&lifetime_s) {
        let detail = format!("{field} must be from 1 to {LIFETIME_S_MAX}, which is ten years");
        return Err(ProblemKind::BadRequest.because(detail));
    }
    Ok(now + SignedDuration::from_secs(lifetime_s as i64))
}

/// Refuses settings that would let nobody log in, or keep no audit log.
pub fn check_settings(patch: &SettingsPatch) -> Result<(), Problem> {
    if patch.audit_entries == Some(0) {
        return Err(ProblemKind::BadRequest.because("audit_entries must be at least 1"));
    }
    patch.login_lifetime_s.map_or(Ok(()), |it| expiry("login_lifetime_s", Timestamp::now(), it).map(drop))
}

/// A role, scope or right as the API spells it.
pub fn word(value: impl Debug) -> String {
    format!("{value:?}").to_lowercase()
}

/// An id for a token or share link. It is no secret.
pub fn new_id() -> String {
    HEXLOWER.encode(&random_id::<[u8; 16]>()[..8])
}

/// A new secret and its hash. The prefix lets people and scanners tell what has leaked.
pub fn new_secret(prefix: &str) -> (String, TokenHash) {
    let halves: [[u8; 16]; 2] = [random_id(), random_id()];
    let secret = format!("{prefix}_{}", HEXLOWER.encode(&halves.as_flattened()[..24]));
    let hash = TokenHash::of(secret.as_bytes());
    (secret, hash)
}
