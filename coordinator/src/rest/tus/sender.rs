//! Who sends a resumable upload: an editor, or a browser with an upload grant.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use ropewalk_api::internal::Conversion;
use ropewalk_api::library::{FileOptions, TitlePatch};
use ropewalk_api::{JobState, Origin, Problem, ProblemKind, UploadOptions};

use super::headers::Metadata;
use crate::Shared;
use crate::access::grants::{self, UploadGrant};
use crate::access::{Access, call};
use crate::catalog::access::{GRANT_GRACE_S, bad_grant, keys};
use crate::catalog::jobs::Resumable;
use crate::catalog::library::{FIELDS_MAX, Filing};
use crate::catalog::{NewRope, Rejection};
use crate::jobs::resumable;
use crate::rest::access::given_grant;
use crate::rest::upload_options::Options;
use crate::uploads::details;

/// With a grant, `access` is that of its key's owner.
pub struct Sender {
    pub access: Access,
    grant: Option<UploadGrant>,
}

type Resolved = (NewRope, Conversion, Option<Filing>);

impl FromRequestParts<Arc<Shared>> for Sender {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let Some(text) = given_grant(parts).filter(|text| grants::names_a_key(text)) else {
            let access = Access::from_request_parts(parts, shared).await?;
            return access.editor().map(|_| Self { access, grant: None });
        };
        let grace_s = if parts.uri.path() == super::PATH { 0 } else { GRANT_GRACE_S };
        let grant = grants::to_upload(&shared.catalog, text, grace_s).await;
        let grant = grant.inspect_err(|_| shared.logins.refused_secrets.inc())?;
        call::attribute(&grant.owner.token, Origin::from_request_parts(parts, shared).await?.address);
        Ok(Self {
            access: Access { caller: Some(grant.owner.clone().into()), share: None },
            grant: Some(grant),
        })
    }
}

impl Sender {
    pub fn owns(&self, upload: &Resumable) -> bool {
        self.access.stands_for(&upload.rope.access.creator)
            && self.grant.as_ref().is_none_or(|it| it.rope == upload.rope.id)
    }

    /// What a new upload is to become, and its fingerprint.
    pub async fn resolve(
        self,
        shared: &Shared,
        asked: Metadata,
        size_bytes: u64,
    ) -> Result<(Resolved, Option<String>), Problem> {
        let Metadata { options, file, replaces, fingerprint } = asked;
        let Some(grant) = self.grant else {
            return Ok((
                Options { title: options, file }.resolve(shared, &self.access, replaces).await?,
                fingerprint,
            ));
        };
        if size_bytes > grant.max_bytes {
            let detail = format!("the file has {size_bytes} bytes, and the grant allows {}", grant.max_bytes);
            return Err(ProblemKind::TooLarge.because(detail));
        }
        let mut title = UploadOptions { title: options.title.clone(), ..UploadOptions::default() };
        let mut allowed = FileOptions {
            filename: file.filename.clone(),
            collection: file.collection,
            ..FileOptions::default()
        };
        if options != title
            || file != allowed
            || replaces.is_some()
            || file.collection.is_some_and(|id| id != grant.collection)
        {
            let detail = "with an upload grant, Upload-Metadata may give only title and filename";
            return Err(bad_grant("other-purpose", detail));
        }
        if grant.fields.len() > FIELDS_MAX {
            return Err(bad_grant(
                "malformed",
                format!("the grant is malformed: it has more than {FIELDS_MAX} fields"),
            ));
        }
        let fields = grant.fields.iter().map(|(name, value)| (name.clone(), Some(value.clone())));
        details::checked(TitlePatch { fields: Some(fields.collect()), ..TitlePatch::default() })?;
        (title.title, allowed.collection) = (grant.title.clone().or(title.title), Some(grant.collection));
        let (rope, conversion, filing) =
            Options { title, file: allowed }.resolve(shared, &self.access, None).await?;

        let fingerprint = format!("grant {}", grant.rope);
        make_way(shared, &grant, &fingerprint).await?;
        let filing = Filing { granted: Some(grant.fields), ..filing.unwrap_or_default() };
        Ok(((NewRope { id: grant.rope, ..rope }, conversion, Some(filing)), Some(fingerprint)))
    }
}

/// Gives up the grant's earlier upload, whose address may never have reached the browser. Once a whole file has
/// been taken, the grant is used.
async fn make_way(shared: &Shared, grant: &UploadGrant, fingerprint: &str) -> Result<(), Problem> {
    let (rope, mark) = (grant.rope, resumable::mark(&grant.owner.user.id, fingerprint));
    let earlier = shared.catalog.read(move |view| {
        let is_made = view.stored_head(rope)?.is_some() || view.get(&keys::tombstone(rope))?.is_some();
        Ok((is_made, view.get(&mark)?.map(|mark| view.resumable(mark.upload)).transpose()?.flatten()))
    });
    match earlier.await? {
        (false, None) => Ok(()),
        (false, Some((upload, job))) if job.as_ref().is_none_or(|job| job.state() != JobState::Running) => {
            resumable::terminate(&shared.jobs, &upload, job).await
        }
        _ => Err(Rejection::GrantInUse.into()),
    }
}
