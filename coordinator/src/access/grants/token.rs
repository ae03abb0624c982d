//! Reads and checks a grant (RFC 7519). It is handed the key and the time, and each refusal names its cause.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroU64};

use data_encoding::BASE64URL_NOPAD;
use jiff::Timestamp;
use jsonwebtoken::{Algorithm, DecodingKey};
use ropewalk_api::Problem;
use ropewalk_api::sites::Subject;
use ropewalk_rope::CollectionId;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::catalog::access::{Verifier, bad_grant};

const GRANT_BYTES_MAX: usize = 8192;
const VIEWER_BYTES_MAX: usize = 200;
const SITES_MAX: usize = 50;
/// A site's clock may be this far ahead of ours.
const SKEW_S: f64 = 60.0;

/// A grant whose signature has yet to be checked.
pub struct Signed<'a> {
    pub key: String,
    algorithm: String,
    /// The header and the claims, which is what is signed.
    pub message: &'a str,
    signature: &'a str,
}

#[derive(Debug)]
pub struct Claims {
    pub viewer: String,
    pub expires_s: i64,
    pub purpose: Purpose,
}

#[derive(Debug)]
pub enum Purpose {
    Play {
        subject: Subject,
        sessions_max: Option<NonZeroU32>,
    },
    Upload {
        collection: CollectionId,
        max_bytes: u64,
        title: Option<String>,
        fields: BTreeMap<String, String>,
    },
}

/// A header, or the claims.
struct Part(Map<String, Value>);

impl Part {
    fn of(grant: &str, place: usize) -> Option<Self> {
        let text = grant.split('.').nth(place).filter(|_| grant.len() <= GRANT_BYTES_MAX)?;
        serde_json::from_slice(&BASE64URL_NOPAD.decode(text.as_bytes()).ok()?).ok().map(Self)
    }

    /// `wanted` says what it must be.
    fn optional<T: DeserializeOwned>(&mut self, name: &str, wanted: &str) -> Result<Option<T>, Problem> {
        serde_json::from_value(self.0.remove(name).unwrap_or_default()).map_err(|_| needs(name, wanted))
    }

    fn required<T: DeserializeOwned>(&mut self, name: &str, wanted: &str) -> Result<T, Problem> {
        self.optional(name, wanted)?.ok_or_else(|| needs(name, wanted))
    }
}

fn needs(name: &str, wanted: &str) -> Problem {
    bad_grant("malformed", format!("the grant is malformed: its {name} must be {wanted}"))
}

/// Whether a bearer's secret has the form of a JWT.
pub fn looks_signed(text: &str) -> bool {
    text.starts_with('e') && text.bytes().filter(|&byte| byte == b'.').count() == 2
}

/// Whether it also has a `kid` of the form that this server gives.
pub fn names_a_key(text: &str) -> bool {
    Signed::parse(text)
        .is_ok_and(|it| it.key.len() == 16 && it.key.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// The sites to which a grant limits its frame. That only takes rights away, so the signature is left unchecked.
pub fn sites_of(grant: &str) -> Option<Vec<String>> {
    let sites: Vec<String> = Part::of(grant, 1)?.optional("sites", "").ok()??;
    Some(sites).filter(|sites| !sites.is_empty() && check_sites(sites).is_ok())
}

/// They go into a header as they are. The error follows the name of the list.
pub fn check_sites(sites: &[String]) -> Result<(), String> {
    let is_site = |site: &String| {
        let Some(rest) = site.strip_prefix("https://").or(site.strip_prefix("http://")) else { return false };
        let (host, port) = rest.split_once(':').unwrap_or((rest, "80"));
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
        };
        let is_port = port.bytes().all(|it| it.is_ascii_digit()) && port.parse::<u16>().is_ok();
        site.len() <= 100 && is_port && host.strip_prefix("*.").unwrap_or(host).split('.').all(is_label)
    };
    match sites.len() <= SITES_MAX && sites.iter().all(is_site) {
        true => Ok(()),
        false => Err(format!(
            "must be up to {SITES_MAX} sites with no path, such as https://example.org or https://*.example.org:8443"
        )),
    }
}

impl<'a> Signed<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Problem> {
        let split = text.rsplit_once('.').filter(|(message, _)| message.matches('.').count() == 1);
        let Some(((message, signature), mut header)) = split.zip(Part::of(text, 0)) else {
            let detail =
                format!("the grant is malformed or altered: it is no JWT of up to {GRANT_BYTES_MAX} bytes");
            return Err(bad_grant("malformed", detail));
        };
        let algorithm: String = header.required("alg", "HS256, ES256 or EdDSA")?;
        if signature.is_empty() || algorithm.eq_ignore_ascii_case("none") {
            return Err(bad_grant("unsigned", "the grant is unsigned; sign it with a signing key"));
        }
        if header.0.contains_key("crit") {
            return Err(needs("crit", "absent"));
        }
        Ok(Self {
            key: header.required("kid", "a signing key's id, in the header")?,
            algorithm,
            message,
            signature,
        })
    }

    /// It is taken for `grace_s` after its expiry.
    pub fn verify(&self, verifier: &Verifier, now_s: i64, grace_s: i64) -> Result<Claims, Problem> {
        let own = format!("{:?}", verifier.algorithm());
        // RFC 9864 has a second name for EdDSA on this curve.
        if self.algorithm != own && (own.as_str(), self.algorithm.as_str()) != ("EdDSA", "Ed25519") {
            return Err(bad_grant(
                "algorithm",
                format!("the grant is signed with another algorithm than its key's, {own}"),
            ));
        }
        if check_signature(verifier, self.message, self.signature) != Some(true) {
            return Err(bad_grant(
                "signature",
                "the grant's signature is wrong: it was altered, or signed with another key",
            ));
        }
        let mut claims = Part::of(self.message, 1).ok_or_else(|| needs("claims", "a JSON object"))?;
        let in_seconds = "a time in seconds since 1970";
        let expires_s = claims.required::<f64>("exp", in_seconds)? as i64;
        let end = Timestamp::from_second(expires_s).map_err(|_| needs("exp", in_seconds))?;
        if expires_s + grace_s <= now_s {
            return Err(bad_grant(
                "expired",
                format!("the grant expired at {end}; get a new one from the site"),
            ));
        }
        if claims.optional::<f64>("nbf", in_seconds)?.is_some_and(|start_s| start_s > now_s as f64 + SKEW_S) {
            return Err(bad_grant("early", "the grant is not valid yet, by its nbf"));
        }
        let a_name =
            format!("the viewer's name, as text of 1 to {VIEWER_BYTES_MAX} bytes with no control character");
        let viewer: String = claims.required("sub", &a_name)?;
        if !(1..=VIEWER_BYTES_MAX).contains(&viewer.len()) || viewer.contains(char::is_control) {
            return Err(needs("sub", &a_name));
        }
        if let Some(sites) = claims.optional::<Vec<String>>("sites", "a list of sites")? {
            let sites = if sites.is_empty() { vec![String::new()] } else { sites };
            check_sites(&sites)
                .map_err(|why| bad_grant("malformed", format!("the grant is malformed: its sites {why}")))?;
        }
        Ok(Claims { viewer, expires_s, purpose: purpose(claims)? })
    }
}

fn purpose(mut claims: Part) -> Result<Purpose, Problem> {
    let sessions_max = claims.optional("max_sessions", "a whole number from 1 on")?;
    let rope = claims.optional("rope", "a title's id")?;
    match (
        rope,
        claims.optional("collection", "a collection's id")?,
        claims.optional("upload_to", "a collection's id")?,
    ) {
        (Some(id), None, None) => Ok(Purpose::Play { subject: Subject::Rope(id), sessions_max }),
        (None, Some(id), None) => Ok(Purpose::Play { subject: Subject::Collection(id), sessions_max }),
        (None, None, Some(collection)) => Ok(Purpose::Upload {
            collection,
            max_bytes: claims
                .required::<NonZeroU64>("max_bytes", "the largest size, as a whole number")?
                .get(),
            title: claims.optional("title", "text")?,
            fields: claims.optional("fields", "an object of texts")?.unwrap_or_default(),
        }),
        _ => Err(bad_grant(
            "malformed",
            "the grant is malformed: it must have exactly one of rope, collection and upload_to",
        )),
    }
}

/// `None` if the key, or the signature's encoding, is not valid.
pub(super) fn check_signature(verifier: &Verifier, message: &str, signature: &str) -> Option<bool> {
    let (key, algorithm) = match verifier {
        Verifier::Secret(secret) => (DecodingKey::from_secret(secret.0.as_bytes()).ok()?, Algorithm::HS256),
        Verifier::P256(point) => (DecodingKey::from_ec_der(point), Algorithm::ES256),
        Verifier::Ed25519(point) => (DecodingKey::from_ed_der(point), Algorithm::EdDSA),
    };
    jsonwebtoken::crypto::verify(signature, message.as_bytes(), &key, algorithm).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::catalog::access::SecretText;

    const SECRET: &str = "a secret that is as long as HS256 wants";

    fn sign(claims: &[u8]) -> String {
        let message =
            [br#"{"alg":"HS256","kid":"k"}"#, claims].map(|it| BASE64URL_NOPAD.encode(it)).join(".");
        let key = jsonwebtoken::EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
        format!(
            "{message}.{}",
            jsonwebtoken::crypto::sign(message.as_bytes(), &key, Algorithm::HS256).unwrap()
        )
    }

    fn read(grant: &str) -> Result<Claims, Problem> {
        Signed::parse(grant)?.verify(&Verifier::Secret(SecretText(SECRET.into())), 1000, 0)
    }

    fn claims() -> Value {
        json!({"sub": "ada", "exp": 1001.5, "rope": "0".repeat(26), "sites": ["https://*.a.org:1"], "iss": 7})
    }

    #[test]
    fn a_claim_that_is_not_valid_is_named() {
        assert_eq!(read(&sign(claims().to_string().as_bytes())).unwrap().expires_s, 1001);
        for (name, value) in [
            ("exp", json!(null)),
            ("exp", json!("1001")),
            ("exp", json!(1.8e12)),
            ("nbf", json!(1061)),
            ("sub", json!(7)),
            ("sub", json!("a\nb")),
            ("rope", json!("x")),
            ("collection", json!("0".repeat(26))),
            ("max_sessions", json!(0)),
            ("sites", json!([])),
            ("sites", json!(["https://a.org; script-src *"])),
        ] {
            let mut claims = claims();
            claims[name] = value;
            let detail = read(&sign(claims.to_string().as_bytes())).unwrap_err().detail;
            assert!(detail.contains(name), "{name}: {detail}");
        }
    }

    #[test]
    fn no_change_to_a_grant_is_accepted_and_no_signed_claims_make_it_panic() {
        let (mut random, claims) = (fastrand::Rng::with_seed(1), claims().to_string());
        let mut mutate = |text: &str| {
            let mut bytes = text.as_bytes().to_vec();
            for _ in 0..random.usize(1..4) {
                let (start, new) =
                    (random.usize(..bytes.len()), *random.choice(b"09eE-+.\"[]{}:,AQ_ \\\xff").unwrap());
                bytes.splice(
                    start..bytes.len().min(start + random.usize(..3)),
                    vec![new; random.usize(..20) / 8],
                );
            }
            bytes
        };
        let grant = sign(claims.as_bytes());
        for _ in 0..10_000 {
            let changed = String::from_utf8_lossy(&mutate(&grant)).into_owned();
            assert_eq!(read(&changed).is_ok(), changed == grant, "{changed}");
            let signed = sign(&mutate(&claims));
            assert!(
                read(&signed).is_err()
                    || !sites_of(&signed).unwrap_or_default().concat().contains([' ', ';'])
            );
        }
    }
}
