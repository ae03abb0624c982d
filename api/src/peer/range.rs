//! With every call and answer, a member states which cluster versions it supports, and which is active.
//!
//! So every member learns of a raise from its next call, and from then on refuses one that is too old.
//! Release 0.1.0 states nothing and ignores the statement.

use std::fmt;

use axum::http::HeaderMap;

use super::Peer;
use super::proof::{Claim, Refusal};
use crate::versions::{CLUSTER_VERSION_FIRST, VersionRange};

const HEADER: &str = "ropewalk-versions";

/// Who makes a statement. It is signed too, so that a caller's can't be passed off as the answer's.
#[derive(Debug, Clone, Copy)]
pub(super) enum Side {
    Caller,
    Callee,
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Caller => "caller",
            Self::Callee => "callee",
        })
    }
}

impl Peer {
    /// The highest cluster version that this member knows to be active. It may be behind, and is never ahead.
    ///
    /// A call or a field that is new in some version is sent only once this has reached it.
    pub fn cluster_version(&self) -> u32 {
        *self.0.cluster_version.borrow()
    }

    /// Tells it that `version` is active. A lower one than it knows changes nothing.
    pub fn note_cluster_version(&self, version: u32) {
        let version = version.min(VersionRange::OWN.max);
        self.0
            .cluster_version
            .send_if_modified(|known| std::mem::replace(known, version.max(*known)) < version);
    }

    /// Waits until a higher cluster version than `known` is active, and gives it.
    pub async fn cluster_version_above(&self, known: u32) -> u32 {
        // The sender lives as long as `self`.
        let _ = self.0.cluster_version.subscribe().wait_for(|&version| version > known).await;
        self.cluster_version()
    }

    pub(super) fn state_versions(&self, side: Side, claim: &Claim, headers: &mut HeaderMap) {
        let VersionRange { min, max } = VersionRange::OWN;
        let text = format!("{min} {max} {}", self.cluster_version());
        let proof = self.0.key.prove_statement(claim, &format!("{side} {text}"));
        headers.insert(HEADER, format!("{text} {proof}").try_into().expect("digits and letters"));
    }

    /// Learns from what the other side states, and refuses it if it can't work at the active version.
    pub(super) fn check_versions(
        &self,
        side: Side,
        claim: &Claim,
        headers: &HeaderMap,
    ) -> Result<(), Refusal> {
        let stated = headers.get(HEADER).and_then(|value| {
            let (text, proof) = value.to_str().ok()?.rsplit_once(' ')?;
            let mut numbers = text.split(' ').map(|word| word.parse().ok());
            let stated = (VersionRange { min: numbers.next()??, max: numbers.next()?? }, numbers.next()??);
            self.0.key.proves_statement(claim, &format!("{side} {text}"), proof).then_some(stated)
        });
        let (range, known) = stated.unwrap_or((VersionRange::FIRST, CLUSTER_VERSION_FIRST));
        self.note_cluster_version(known);
        match self.cluster_version() {
            active if active > range.max => Err(Refusal::TooOld { active, max: range.max }),
            _ => Ok(()),
        }
    }
}
