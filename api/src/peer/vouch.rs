//! How a member that passes a client's request on says whose it is.

use std::net::IpAddr;

use axum::http::request::Parts;

use super::Peer;
use super::proof::Claim;
use crate::{Origin, Problem, ProblemKind};

const ORIGIN_HEADER: &str = "ropewalk-origin";
/// Stands for the method. No method has a space, so the proof never passes for that of an internal call.
const PURPOSE: &str = "pass on";

impl Peer {
    /// Adds the proof that `request`, on its way to the member at `base_url`, came from `origin`.
    pub fn vouch(&self, base_url: &str, request: &mut Parts, origin: &Origin) {
        let host = origin.host.as_ref().map_or("", |host| host.as_str());
        let text = format!("{} {} {} {host}", origin.address, origin.secure, origin.relayed);
        let claim = Claim::new(self.0.cluster, base_url, text.as_bytes());
        request.headers.extend(self.0.key.prove_call(&claim, PURPOSE, request.method.as_str()));
        request.headers.insert(ORIGIN_HEADER, text.try_into().expect("an address and a host are ASCII"));
    }

    /// Where a request came from, if a member has passed it on. A false proof is an error.
    pub fn vouched(&self, request: &mut Parts) -> Result<Option<Origin>, Problem> {
        let Some(text) = request.headers.remove(ORIGIN_HEADER) else { return Ok(None) };
        let claim = self.check(request, PURPOSE, request.method.as_str()).map_err(|refusal| {
            ProblemKind::Stranger.because(format!("a call that was passed on is refused: {refusal}"))
        })?;
        let proven = text.to_str().ok().filter(|text| super::proof::hash(text.as_bytes()) == claim.json_hash);
        let origin = proven.and_then(|text| {
            let mut words = text.split(' ');
            let (address, secure) = (words.next()?.parse::<IpAddr>().ok()?, words.next()?.parse().ok()?);
            let relayed = words.next()?.parse().ok()?;
            Some(Origin { address, secure, relayed, host: words.next().and_then(|host| host.parse().ok()) })
        });
        origin.map(Some).ok_or_else(|| ProblemKind::Stranger.because(super::proof::Refusal::Changed))
    }
}
