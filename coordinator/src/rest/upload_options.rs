//! What an upload asks for, whether it comes whole or in parts.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use ropewalk_api::internal::Conversion;
use ropewalk_api::library::FileOptions;
use ropewalk_api::{Problem, ProblemKind, UploadOptions};
use ropewalk_rope::RopeId;

use super::extract::parse_query;
use super::library::collections::check_destination;
use super::ropes::checked_title;
use super::tracks::editable;
use crate::Shared;
use crate::access::Access;
use crate::catalog::library::{Filing, keys};
use crate::catalog::{FILING, NewRope};
use crate::uploads::details::check_name;
use crate::uploads::healing::UPLOADED;
use crate::uploads::replacing;

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub title: UploadOptions,
    pub file: FileOptions,
}

impl<S: Sync> FromRequestParts<S> for Options {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        // The released options refuse any other name.
        let pairs = parts.uri.query().unwrap_or_default().split('&');
        let (file, title): (Vec<_>, Vec<_>) =
            pairs.partition(|pair| FileOptions::NAMES.contains(&pair.split('=').next().unwrap_or_default()));
        Ok(Self { title: parse_query(&title.join("&"))?, file: parse_query(&file.join("&"))? })
    }
}

impl Options {
    /// The title to make, or to give a new file if one is `replaced`. There is a filing only if one is needed.
    pub async fn resolve(
        self,
        shared: &Shared,
        access: &Access,
        replaced: Option<RopeId>,
    ) -> Result<(NewRope, Conversion, Option<Filing>), Problem> {
        let (Self { title: mut options, mut file }, invalid) =
            (self, |cause| Err(ProblemKind::BadRequest.because(cause)));
        let is_hash = |text: &String| {
            text.len() == 64 && text.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
        };
        if !file.sha256.as_ref().is_none_or(is_hash) {
            return invalid("sha256 must be 64 hexadecimal digits, with small letters");
        }
        if file.modified_ms.is_some() && file.filename.is_none() {
            return invalid("modified_ms is for a file in a synced folder, which needs a filename");
        }
        let title = options.title.clone().map_or_else(|| Ok("Untitled".into()), checked_title)?;
        let mut rope = access.new_rope(title, options.public.unwrap_or(false), UPLOADED)?;
        if let Some(id) = replaced {
            if options.title.is_some() || options.public.is_some() || file.collection.is_some() {
                return invalid(
                    "a new file leaves title, public and collection as they are; change those with PATCH",
                );
            }
            let entry = editable(shared, access, id).await?;
            let old = shared
                .catalog
                .read_local(move |view| view.get(&keys::files(id)))
                .await?
                .and_then(|it| it.own);
            if let Some(old) = old {
                file.keep_original.get_or_insert(old.file.original.is_some());
                // It stays the title of its path in a synced folder, and the next sync compares the files.
                if old.file.modified_ms.is_some() && file.modified_ms.is_none() {
                    (file.filename, file.modified_ms) = (Some(old.name), Some(0));
                } else {
                    file.filename.get_or_insert(old.name);
                }
            }
            options.ladder.get_or_insert_with(|| replacing::ladder_of(&entry.playable));
            (rope.id, rope.title) = (id, entry.head.title);
        }
        check_destination(shared, access, file.collection).await?;
        let filing = Filing { options: file, replaces: replaced.is_some(), granted: None };
        let is_remembered = filing.keep() > Default::default();
        let filing =
            Some(filing).filter(|it| is_remembered || it.replaces || it.options.collection.is_some());
        if let Some(filing) = &filing {
            filing
                .options
                .filename
                .iter()
                .filter(|_| is_remembered)
                .try_for_each(|name| check_name("filename", name))?;
            shared.catalog.require(FILING).await?;
        }
        Ok((rope, (&options).into(), filing))
    }
}
