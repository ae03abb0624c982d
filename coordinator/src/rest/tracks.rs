//! Subtitles, posters and slides for a rope that exists. Each change makes a version.

use std::sync::Arc;

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::routing::{delete, post, put};
use axum::{Json, Router};
use ropewalk_api::RopeStatus;
use ropewalk_api::internal::Content;
use ropewalk_api::internal::original::{IngestedFile, Keep};
use ropewalk_api::{Problem, ProblemKind, Rope, SlideOptions, SubtitleOptions};
use ropewalk_rope::{Role, RopeId, Timeline, Track, TrackId};
use utoipa::OpenApi;

use super::State;
use super::access::Access;
use super::extract::{QueryString, Segment};
use super::idempotency::Retry;
use super::ropes::current;
use super::upload::FileBody;
use crate::Shared;
use crate::access::receipts::was_made;
use crate::access::{Right, call};
use crate::catalog::library::{NewFile, Sidecar, StoredFile};
use crate::catalog::records::Receipt;
use crate::catalog::{Command, Commit, Entry, NewVersion, RENDITIONS, Rejection, Target};
use crate::describe::current_status;
use crate::progress::Progress;
use crate::renditions::lacking;
use crate::uploads::{Stored, Where, tracks};

const NAME_CHARS_MAX: usize = 100;
/// How often a change is made again on a version that another has made meanwhile.
const RACES_MAX: usize = 100;

#[derive(OpenApi)]
#[openapi(paths(add_subtitles, set_poster, add_slide, super::ladder::add_ladder, remove_track))]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/ropes/{id}/subtitles", post(add_subtitles))
        .route("/api/v1/ropes/{id}/poster", put(set_poster))
        .route("/api/v1/ropes/{id}/slides", post(add_slide))
        .route("/api/v1/ropes/{id}/ladder", post(super::ladder::add_ladder))
        .route("/api/v1/ropes/{id}/tracks/{track}", delete(remove_track))
}

/// Add subtitles
///
/// The answer's `converted` and `left_out` end with what was guessed about this file or left out of it.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/subtitles", tag = "ropes", params(("id" = String, Path), SubtitleOptions, Retry),
    request_body(content = inline(FileBody), content_type = "application/octet-stream", description = "An SRT, WebVTT, ASS, SSA, TTML or SBV file"),
    responses(
        (status = 200, description = "The title, at a new version", body = Rope),
        (status = 404, description = "No such title"),
        (status = 415, description = "The file has no cues"),
        (status = 422, description = "A line of the file is wrong")))]
async fn add_subtitles(
    shared: State,
    access: Access,
    path: Segment,
    options: Result<QueryString<SubtitleOptions>, Problem>,
    retry: Retry,
    file: FileBody,
) -> Result<Json<Rope>, Problem> {
    let change = Change::of(&shared, &access, path, "Added subtitles").await?;
    change.attach(Content::Subtitles(checked(options?.0)?), retry, file, tracks::add_subtitles).await
}

/// Replace the poster
#[utoipa::path(put, path = "/api/v1/ropes/{id}/poster", tag = "ropes", params(("id" = String, Path), Retry),
    request_body(content = inline(FileBody), content_type = "application/octet-stream", description = "A JPEG or PNG file"),
    responses(
        (status = 200, description = "The title, at a new version", body = Rope),
        (status = 404, description = "No such title"),
        (status = 415, description = "The file is neither JPEG nor PNG")))]
async fn set_poster(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    file: FileBody,
) -> Result<Json<Rope>, Problem> {
    let change = Change::of(&shared, &access, path, "Replaced the poster").await?;
    change.attach(Content::Image(Role::Poster), retry, file, tracks::set_poster).await
}

/// Add a slide
#[utoipa::path(post, path = "/api/v1/ropes/{id}/slides", tag = "ropes", params(("id" = String, Path), SlideOptions, Retry),
    request_body(content = inline(FileBody), content_type = "application/octet-stream", description = "A JPEG or PNG file"),
    responses(
        (status = 200, description = "The title, at a new version", body = Rope),
        (status = 404, description = "No such title"),
        (status = 415, description = "The file is neither JPEG nor PNG")))]
async fn add_slide(
    shared: State,
    access: Access,
    path: Segment,
    options: Result<QueryString<SlideOptions>, Problem>,
    retry: Retry,
    file: FileBody,
) -> Result<Json<Rope>, Problem> {
    let (change, at_s) = (Change::of(&shared, &access, path, "Added a slide").await?, options?.0.at_s);
    tracks::slide_time(&change.rope.playable.timeline, at_s)?;
    let place = |timeline: &mut Timeline, track| tracks::add_slide(timeline, track, at_s);
    change.attach(Content::Image(Role::Slides), retry, file, place).await
}

/// Remove subtitles, chapters, images or a rendition
#[utoipa::path(delete, path = "/api/v1/ropes/{id}/tracks/{track}", tag = "ropes",
    params(("id" = String, Path), ("track" = u32, Path, description = "The track's `id`"), Retry),
    responses(
        (status = 200, description = "The title, at a new version", body = Rope),
        (status = 404, description = "No such title or track"),
        (status = 409, description = "The track is the title's own picture or sound")))]
async fn remove_track(
    shared: State,
    access: Access,
    path: Result<Path<(String, String)>, PathRejection>,
    retry: Retry,
) -> Result<Json<Rope>, Problem> {
    let (rope, track) = path.map(|path| path.0).unwrap_or_default();
    let change = Change::of(&shared, &access, Segment(rope), "Removed a track").await?;
    let (id, track) = (change.rope.head.id, TrackId(track.parse().map_err(|_| tracks::no_track())?));
    let receipt = retry.receipt(&());
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_none() {
        change.commit(None, receipt, |timeline| tracks::remove(timeline, track)).await?;
    }
    current(&shared, id).await
}

/// A change to a title's tracks that its caller may make.
pub struct Change<'a> {
    shared: &'a Shared,
    access: &'a Access,
    pub rope: Entry,
    summary: &'static str,
}

impl<'a> Change<'a> {
    pub async fn of(
        shared: &'a Shared,
        access: &'a Access,
        path: Segment,
        summary: &'static str,
    ) -> Result<Self, Problem> {
        access.user()?;
        Ok(Self { shared, access, rope: editable(shared, access, path.id()?).await?, summary })
    }

    /// Stores `file` beside the rope's strands, and has `place` put its track in the timeline.
    async fn attach(
        self,
        content: Content,
        retry: Retry,
        file: FileBody,
        place: impl Fn(&mut Timeline, Track) -> Result<(), Problem>,
    ) -> Result<Json<Rope>, Problem> {
        Ok(Json(self.attach_as(content, None, retry, file, place).await?.rope))
    }

    /// The same. A `sidecar` is remembered: it has a suffix, a time of change, and whether it is kept.
    pub async fn attach_as(
        self,
        content: Content,
        sidecar: Option<(String, Option<i64>, bool)>,
        retry: Retry,
        file: FileBody,
        place: impl Fn(&mut Timeline, Track) -> Result<(), Problem>,
    ) -> Result<RopeStatus, Problem> {
        let (shared, id) = (self.shared, self.rope.head.id);
        let current = || current_status(&shared.catalog, &shared.nodes, None, id);
        let is_repeat = retry.is_used(shared).await?;
        let (body, receipt) = retry.watch(file.stream);
        if is_repeat {
            was_made(&shared.catalog, receipt.await?.as_ref()).await?;
            return current().await;
        }
        let near = self.rope.playable.strands.iter().max_by_key(|it| it.info.sections.blocks_bytes);
        let near = near
            .map(|it| crate::nodes::disks_near(&self.rope.playable.strands, it.whole_id()))
            .unwrap_or_default();
        let near = Where::Near(&near);
        let keep =
            sidecar.as_ref().map_or(Keep::Nothing, |it| if it.2 { Keep::Original } else { Keep::Digest });
        let (mut stored, IngestedFile { mut media, digest, original, .. }) = shared
            .uploads
            .store_file((content, keep), file.size_bytes, body, near, &Progress::default())
            .await?;
        let track = media.timeline.tracks.pop().ok_or(Rejection::Inconsistent)?;
        let file = sidecar.zip(digest).zip(media.strands.first()).map(
            |(((suffix, modified_ms, _), digest), strand)| {
                let file = StoredFile { digest, modified_ms, original };
                NewFile::Sidecar { suffix, sidecar: Sidecar { file, strand: strand.id } }
            },
        );
        self.commit(Some((&mut stored, file)), receipt.await?, |timeline| place(timeline, track.clone()))
            .await?;
        let mut status = current().await?;
        status.rope.converted.append(&mut media.converted);
        status.rope.left_out.append(&mut media.left_out);
        Ok(status)
    }

    /// The version after the one that it has read.
    pub fn target(&self) -> Result<Target, Problem> {
        Ok(Target::Version(NewVersion::after(&self.rope.head, self.access.user()?, self.summary.into())))
    }

    /// Commits what `change` makes of the current version, whichever that is by then.
    pub async fn commit(
        mut self,
        mut stored: Option<(&mut Stored<'_>, Option<NewFile>)>,
        receipt: Option<Receipt>,
        change: impl Fn(&mut Timeline) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        for _ in 0..RACES_MAX {
            let (rope, mut target, mut timeline) =
                (self.rope.head.id, self.target()?, self.rope.playable.timeline.clone());
            change(&mut timeline)?;
            if RENDITIONS.is_active(&self.shared.catalog).await? {
                let respect = |wanted: &mut _| lacking::respect(wanted, &self.rope.playable, &timeline);
                target.want(self.rope.head.renditions.as_ref(), respect);
            }
            let outcome = match &mut stored {
                Some((stored, file)) => {
                    stored.commit_file(target, timeline, file.clone(), receipt.clone()).await
                }
                None => {
                    let command = Command::Commit(Commit { target, timeline, bundle: None }.into());
                    call::write(&self.shared.catalog, command.once(receipt.clone())).await
                }
            };
            if outcome != Err(Rejection::Superseded.into()) {
                return outcome;
            }
            self.rope = editable(self.shared, self.access, rope).await?;
        }
        Err(Rejection::Superseded.into())
    }
}

pub async fn editable(shared: &Shared, access: &Access, id: RopeId) -> Result<Entry, Problem> {
    let rope = access.rope(&shared.catalog, id, Right::Edit).await?;
    if rope.head.recording {
        return Err(ProblemKind::Conflict.because("the title is being recorded; stop the recording first"));
    }
    Ok(rope)
}

pub fn checked(mut options: SubtitleOptions) -> Result<SubtitleOptions, Problem> {
    if let Some(language) = &mut options.language {
        let fits = |(place, part): (usize, &str)| match place {
            0 => (2..=3).contains(&part.len()) && part.bytes().all(|it| it.is_ascii_alphabetic()),
            _ => {
                place <= 3
                    && (1..=8).contains(&part.len())
                    && part.bytes().all(|it| it.is_ascii_alphanumeric())
            }
        };
        if !language.split('-').enumerate().all(fits) {
            return Err(ProblemKind::BadRequest.because("language must be a tag such as en, deu or pt-BR"));
        }
        let primary = language.find('-').unwrap_or(language.len());
        language[..primary].make_ascii_lowercase();
    }
    options.name.take_if(|name| name.trim().is_empty());
    let is_line = |name: &str| name.chars().count() <= NAME_CHARS_MAX && !name.contains(char::is_control);
    if !options.name.as_deref().is_none_or(is_line) {
        let detail = format!("name must be one line of up to {NAME_CHARS_MAX} characters");
        return Err(ProblemKind::BadRequest.because(detail));
    }
    Ok(options)
}
