//! Grants: JSON Web Tokens that another site signs, to let one of its people play or upload.

mod public_key;
mod token;

use std::collections::BTreeMap;

use jiff::Timestamp;
use ropewalk_api::Problem;
use ropewalk_api::access::Scope;
use ropewalk_api::sites::{PlayGrant, Subject};
use ropewalk_rope::{CollectionId, RopeId};
use sha2::{Digest, Sha256};

pub use self::public_key::verifier_of;
use self::token::{Claims, Purpose, Signed};
pub use self::token::{check_sites, looks_signed, names_a_key, sites_of};
use crate::catalog::access::{Caller, Granted, Right, Share, SigningKey, Token, bad_grant, keys};
use crate::catalog::{Catalog, TokenHash};

/// What an upload grant allows.
pub struct UploadGrant {
    /// The key's owner, in whose name the file is stored. Only the routes of resumable uploads may act on this.
    pub owner: Caller,
    /// The title that the file becomes. It follows from the grant, so that a grant cannot make two.
    pub rope: RopeId,
    pub collection: CollectionId,
    pub max_bytes: u64,
    pub title: Option<String>,
    pub fields: BTreeMap<String, String>,
}

async fn verify<'a>(
    catalog: &Catalog,
    text: &'a str,
    grace_s: i64,
) -> Result<(SigningKey, Claims, Signed<'a>), Problem> {
    let signed = Signed::parse(text)?;
    let id = keys::signing_key(&signed.key);
    catalog.catch_up().await?;
    let key = catalog.read_shared(format!("signing key {}", signed.key), move |view| view.get(&id)).await?;
    let unknown =
        || bad_grant("unknown-key", "the grant's kid is not a signing key of this cluster, or was revoked");
    let key = key.ok_or_else(unknown)?;
    let claims = signed.verify(&key.verifier, Timestamp::now().as_second(), grace_s)?;
    Ok((key, claims, signed))
}

fn beyond_key(thing: &str) -> Problem {
    bad_grant(
        "beyond-key",
        format!("the grant's {thing} does not exist, or the owner of its key may not edit that"),
    )
}

/// The share link that a grant to play stands for. It writes nothing.
pub async fn to_play(catalog: &Catalog, text: &str) -> Result<Share, Problem> {
    let (key, Claims { viewer, expires_s, purpose }, _) = verify(catalog, text, 0).await?;
    let Purpose::Play { subject, sessions_max } = purpose else {
        return Err(bad_grant("other-purpose", "an upload grant only sends a file to /api/v1/uploads"));
    };
    let id = key.id.clone();
    let share = catalog.read_shared(format!("grants of {id} {subject:?}"), move |view| {
        let exists = match subject {
            Subject::Rope(id) => view.head(id)?.is_some(),
            Subject::Collection(id) => view.collection(id)?.is_some(),
        };
        Ok(view.share_by_key(&id, subject, Timestamp::now())?.filter(|_| exists))
    });
    let thing = if matches!(subject, Subject::Rope(_)) { "title" } else { "collection" };
    let share = share.await?.ok_or_else(|| beyond_key(thing))?;
    let id = PlayGrant { key: key.id, subject, expires_s, viewer: viewer.clone() }.to_string();
    Ok(Share { id, granted: Some(Granted { viewer, sessions_max: sessions_max.map(Into::into) }), ..share })
}

/// It is taken for `grace_s` after its expiry.
pub async fn to_upload(catalog: &Catalog, text: &str, grace_s: i64) -> Result<UploadGrant, Problem> {
    let (key, Claims { viewer, purpose, .. }, signed) = verify(catalog, text, grace_s).await?;
    let Purpose::Upload { collection, max_bytes, title, fields } = purpose else {
        return Err(bad_grant(
            "other-purpose",
            "this grant only plays; an upload grant has upload_to and max_bytes",
        ));
    };
    let owner = key.owner.clone();
    let user = catalog.read_local(move |view| {
        let found = view.user(&owner)?.zip(view.collection(collection)?);
        Ok(found.filter(|(user, it)| user.is_allowed(Right::Edit, &it.access, &it.inherited)).map(|it| it.0))
    });
    let user = user.await?.ok_or_else(|| beyond_key("collection"))?;
    // The audit log shows this in the place of a token.
    let id = format!("key {} for {viewer}", key.id);
    let token = Token {
        scope: Scope::Edit,
        ..Token::lasting(id, TokenHash::of(b""), key.owner, &key.name, key.created_at)
    };
    // Not of the signature, which anyone can turn into another valid one under ES256.
    let digest = Sha256::digest(signed.message);
    let rope = RopeId::from(std::array::from_fn::<u8, 16, _>(|place| digest[place]));
    Ok(UploadGrant { owner: Caller { user, token }, rope, collection, max_bytes, title, fields })
}
