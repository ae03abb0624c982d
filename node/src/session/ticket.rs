//! The signed part of a session's URLs. It lets any node play the same bytes.

use std::time::SystemTime;

use data_encoding::BASE64URL_NOPAD;
use hmac::{Hmac, Mac};
use ropewalk_api::access::Grant;
use ropewalk_api::internal::{Quota, Terms};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{RopeId, RopeTime, SessionId, TrackId};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::content::plan::{ContentPlan, Edition, PlanKey};
use crate::prefetch::disk_plan::ServiceTerms;

/// Changes when the fields do, and keeps other uses of the cluster key from passing for tickets.
const PURPOSE: &[u8] = b"ropewalk ticket 1\0";
const SIGNATURE_BYTES: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Ticket {
    pub session: SessionId,
    pub rope: RopeId,
    pub version: u64,
    pub terms: Terms,
    /// On what ground it plays. The session that stands for a CDN has none.
    pub grant: Option<Grant>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
    /// How long each track was at opening, if the rope was being recorded.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extent: Vec<(TrackId, RopeTime)>,
    /// How long it lasts unused.
    pub idle_s: u64,
    /// When it ends, in Unix seconds, unless it has been used or prolonged.
    pub expires_s: u64,
}

pub(super) fn unix_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

pub(super) fn bad_ticket(cause: &str) -> Problem {
    ProblemKind::BadTicket.because(format!("{cause}; open the title's /play URL again"))
}

impl Ticket {
    /// Whether it stands for all who come through a CDN, and so never has a reservation.
    pub fn is_cdn(&self) -> bool {
        self.grant.is_none()
    }

    pub fn plan_key(&self, edition: Edition) -> PlanKey<'_> {
        PlanKey { rope: self.rope, version: self.version, terms: &self.terms, edition, extent: &self.extent }
    }

    pub fn service_terms(&self, plan: &ContentPlan) -> ServiceTerms {
        ServiceTerms {
            class: self.terms.class,
            tolerance: self.terms.tolerance,
            duration_s: plan.duration_s(),
            rope: self.rope,
            growing: plan.is_live() && plan.playable.recording,
        }
    }

    pub fn sign(&self, key: &[u8]) -> String {
        let mut bytes = serde_json::to_vec(self).expect("a ticket is plain data");
        let signature = signer(key, &bytes).finalize().into_bytes();
        bytes.extend(&signature[..SIGNATURE_BYTES]);
        BASE64URL_NOPAD.encode(&bytes)
    }

    pub fn verify(text: &str, key: &[u8]) -> Option<Self> {
        let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).ok()?;
        let (fields, signature) = bytes.split_last_chunk::<SIGNATURE_BYTES>()?;
        signer(key, fields).verify_truncated_left(signature).ok()?;
        serde_json::from_slice(fields).ok()
    }
}

fn signer(key: &[u8], fields: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key)
        .expect("HMAC takes a key of any length")
        .chain_update(PURPOSE)
        .chain_update(fields)
}
