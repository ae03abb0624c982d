//! The waiting line as viewers meet it: tokens that keep a place, and refusals that tell of it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::SystemTime;

use data_encoding::BASE64URL_NOPAD;
use ropewalk_api::internal::{OpenSession, UNKNOWN_WAIT_S};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind, Refusal, Resource, ServiceClass, random_id};
use ropewalk_placement::line::{CLAIM_S, Claim, Lack, Room, Turn, Want};
use ropewalk_rope::DiskId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::parts::Part;
use super::{Admission, Admitted};

/// Changes when a token's fields do, and keeps other uses of the cluster key from passing for one.
const PURPOSE: &[u8] = b"ropewalk line 1\0";
const SIGNATURE_BYTES: usize = 16;
/// A guaranteed viewer takes about this many times the room of another.
const GUARANTEED_WEIGHT: f64 = 2.0;

/// Who asks, as far as the line can tell.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Applicant {
    /// A hash of its address and its user agent.
    pub client: u64,
    /// What an earlier refusal gave it.
    pub token: Option<String>,
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn now_s() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// A token is good for one title and one viewer's rights.
fn signature(peer: &Peer, session: &OpenSession, fields: &[u8]) -> Vec<u8> {
    let bound = serde_json::to_vec(&(session.playable.rope, &session.grant)).expect("it is plain data");
    let digest = Sha256::new().chain_update(PURPOSE).chain_update(fields).chain_update(bound).finalize();
    let mut signature = peer.derive_secret(digest[..16].try_into().expect("a digest is longer"));
    signature.truncate(SIGNATURE_BYTES);
    signature
}

fn token_of(peer: &Peer, session: &OpenSession, claim: Claim, now_s: f64) -> String {
    let fields = [claim.since_ms, claim.id, (now_s + CLAIM_S) as u64].map(u64::to_le_bytes).concat();
    BASE64URL_NOPAD.encode(&[&fields[..], &signature(peer, session, &fields)].concat())
}

/// `None` for a token that is altered, expired or another's.
fn claim_of(peer: &Peer, session: &OpenSession, token: &str, now_s: f64) -> Option<Claim> {
    let bytes = BASE64URL_NOPAD.decode(token.as_bytes()).ok()?;
    let (fields, given) = bytes.split_first_chunk::<24>()?;
    let [since_ms, id, expires_s] =
        [0, 8, 16].map(|at| u64::from_le_bytes(fields[at..at + 8].try_into().expect("eight bytes")));
    let is_good = bool::from(signature(peer, session, fields).ct_eq(given)) && now_s < expires_s as f64;
    is_good.then_some(Claim { since_ms, id })
}

impl Admission {
    pub fn line_length(&self) -> usize {
        self.line.lock().length(now_s())
    }

    /// Takes the turn of a viewer who could be served in any of `ways`, and gives the disks that it competes for.
    pub(super) fn enter_line(
        &self,
        session: &OpenSession,
        applicant: &Applicant,
        ways: &[Vec<Part>],
    ) -> (Turn, Vec<DiskId>) {
        let disks: Vec<_> =
            ways.iter().filter_map(|way| way.first()).flat_map(|it| it.disks.clone()).collect();
        let weight = if session.terms.class == ServiceClass::Guaranteed { GUARANTEED_WEIGHT } else { 1.0 };
        let bytes_per_s = weight * ways[0].first().map_or(0.0, |part| part.bytes_per_s);
        let want = Want {
            client: applicant.client,
            title: hash(session.playable.rope),
            disks: disks.clone(),
            bytes_per_s,
        };
        let claim = applicant.token.as_ref().and_then(|token| claim_of(&self.peer, session, token, now_s()));
        let id = hash(random_id::<[u8; 16]>());
        (self.line.lock().enter(now_s(), (claim, id), want, || self.room(&disks)), disks)
    }

    /// Tells the line what came of a turn. A viewer who found no room gets a place.
    pub(super) fn leave_line(
        &self,
        session: &OpenSession,
        (turn, disks): (Turn, Vec<DiskId>),
        answer: Result<Admitted, Problem>,
    ) -> Result<Admitted, Refusal> {
        let problem = match answer {
            Ok(admitted) => {
                self.line.lock().admit(now_s(), turn);
                return Ok(admitted);
            }
            Err(problem) if problem.is(ProblemKind::Refused) => problem,
            Err(problem) => return Err(problem.into()),
        };
        let (lack, estimate_s) = match problem.resource {
            Some(Resource::DiskTime) => (Lack::Time, problem.retry_after_s),
            Some(Resource::Memory) => (Lack::Memory, problem.retry_after_s),
            Some(Resource::Network | Resource::Sessions) => (Lack::Network, None),
            Some(Resource::Reserve) => (Lack::Reserve, None),
            None => (Lack::Time, None),
        };
        let room_in_s = estimate_s.filter(|&it| it < UNKNOWN_WAIT_S).map_or(f64::INFINITY, f64::from);
        let room = self.room(&disks);
        let advice = self.line.lock().refuse(now_s(), turn, lack, room_in_s, room);
        let wait_s = (advice.wait_s < f64::from(UNKNOWN_WAIT_S)).then_some(advice.wait_s.ceil() as u32);
        let problem = Problem { retry_after_s: Some(advice.retry_s as u32), ..problem };
        Err(Refusal::in_line(
            problem,
            token_of(&self.peer, session, advice.claim, now_s()),
            advice.place as u32,
            wait_s,
        ))
    }

    fn room(&self, disks: &[DiskId]) -> Room {
        let mut ledger = self.ledger.lock();
        let load = ledger.load(&self.nodes.view());
        let capacity = |disk: &DiskId| load.capacity_bytes_per_s(*disk);
        Room {
            spare: disks.iter().map(|it| load.headroom(*it) * capacity(it)).sum(),
            capacity: disks.iter().map(capacity).sum(),
        }
    }
}

/// What a viewer is told whose turn has not come.
pub(super) fn behind_others(lack: Lack) -> Problem {
    let resource = match lack {
        Lack::Time => Resource::DiskTime,
        Lack::Reserve => Resource::Reserve,
        Lack::Memory => Resource::Memory,
        Lack::Network => Resource::Network,
    };
    Problem::refused(resource, UNKNOWN_WAIT_S, "other viewers have waited longer for room; try again shortly")
}
