//! A site's public key, from PEM or a JWK.

use data_encoding::{BASE64, BASE64URL_NOPAD};
use ropewalk_api::{Problem, ProblemKind};
use serde_json::Value;

use super::token::check_signature;
use crate::catalog::access::Verifier;

/// All of a SubjectPublicKeyInfo but its point is fixed for one curve (RFC 5480 and RFC 8410).
const P256_START: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
const ED25519_START: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

pub fn verifier_of(text: &str) -> Result<Verifier, Problem> {
    let text = text.trim_start_matches('\u{feff}');
    let jwk = serde_json::from_str::<Value>(text).ok();
    if text.contains("PRIVATE KEY") || jwk.as_ref().is_some_and(|jwk| jwk.get("d").is_some()) {
        return Err(ProblemKind::BadRequest
            .because("public_key is a private key; keep that, and give its public half"));
    }
    let found = jwk.map_or_else(|| from_pem(text), |jwk| from_jwk(&jwk));
    found.filter(|verifier| check_signature(verifier, "", "").is_some()).ok_or_else(|| {
        ProblemKind::BadRequest
            .because("public_key must be a P-256 or Ed25519 key, as PEM (BEGIN PUBLIC KEY) or a JWK")
    })
}

fn from_pem(text: &str) -> Option<Verifier> {
    let (body, _) = text.split_once("-----BEGIN PUBLIC KEY-----")?.1.split_once("-----END")?;
    let der = BASE64.decode(body.split_whitespace().collect::<String>().as_bytes()).ok()?;
    match der.strip_prefix(P256_START) {
        Some(point) => Some(Verifier::P256(point.into())),
        None => der.strip_prefix(ED25519_START)?.try_into().ok().map(Verifier::Ed25519),
    }
}

fn from_jwk(jwk: &Value) -> Option<Verifier> {
    let number =
        |name: &str| <[u8; 32]>::try_from(BASE64URL_NOPAD.decode(jwk[name].as_str()?.as_bytes()).ok()?).ok();
    match jwk["crv"].as_str()? {
        "P-256" => Some(Verifier::P256([&[4][..], &number("x")?, &number("y")?].concat())),
        "Ed25519" => number("x").map(Verifier::Ed25519),
        _ => None,
    }
}
