//! A bitrate ladder for a rope that exists.

use axum::Json;
use axum::response::{IntoResponse, Response};
use ropewalk_api::{Job, JobKind, Ladder, LadderOptions, Problem, ProblemKind, Rope};
use ropewalk_rope::Medium;

use super::State;
use super::access::Access;
use super::extract::{QueryString, Segment};
use super::idempotency::Retry;
use super::jobs::{Prefer, accept};
use super::ropes::current;
use super::tracks::Change;
use crate::Shared;
use crate::access::receipts::was_made;
use crate::catalog::records::Receipt;
use crate::jobs::{NewJob, Task};
use crate::progress::Progress;
use crate::renditions;
use crate::uploads::tracks;

const SUMMARY: &str = "Added a ladder";

/// Add a bitrate ladder
///
/// It is made of the default video track as that now plays, and replaces any ladder that it had.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/ladder", tag = "ropes", params(("id" = String, Path), LadderOptions, Retry, Prefer),
    responses(
        (status = 200, description = "The title, at a new version", body = Rope),
        (status = 202, description = "The job that makes it", body = Job),
        (status = 404, description = "No such title"),
        (status = 409, description = "The title has no picture larger than the steps, or its picture was edited meanwhile")))]
pub async fn add_ladder(
    shared: State,
    access: Access,
    path: Segment,
    options: Result<QueryString<LadderOptions>, Problem>,
    retry: Retry,
    Prefer(as_job): Prefer,
) -> Result<Response, Problem> {
    let head = Change::of(&shared, &access, Segment(path.0.clone()), SUMMARY).await?.rope.head;
    let (ladder, receipt) = (options?.0.ladder.unwrap_or(Ladder::Auto), retry.receipt(&()));
    if ladder == Ladder::None {
        return Err(ProblemKind::BadRequest.because("ladder must be auto, or heights such as 720,360"));
    }
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_some() {
        return Ok(current(&shared, head.id).await?.into_response());
    }
    if !as_job {
        return Ok(
            Json(make(&shared, &access, path, ladder, receipt, &Progress::default()).await?).into_response()
        );
    }
    let job =
        NewJob { kind: JobKind::Ladder, owner: access.user()?, title: head.title, rope: head.id, receipt };
    let own = shared.0.clone();
    let work = |task: Task| async move {
        make(&own, &access, path, ladder, Some(task.receipt), &task.progress).await
    };
    accept(&shared, job, work).await
}

async fn make(
    shared: &Shared,
    access: &Access,
    path: Segment,
    ladder: Ladder,
    receipt: Option<Receipt>,
    progress: &Progress,
) -> Result<Rope, Problem> {
    let change = Change::of(shared, access, path, SUMMARY).await?;
    let playable = change.rope.playable.clone();
    let pictures =
        playable.timeline.tracks.iter().filter(|it| it.medium == Medium::Video && it.rendition_of.is_none());
    let no_picture = || ProblemKind::Conflict.because("the title has no picture to make a ladder of");
    let track = pictures.min_by_key(|track| !track.default).ok_or_else(no_picture)?;
    let (mut stored, media) = renditions::make(&shared.uploads, &playable, track, ladder, progress).await?;
    let place =
        |timeline: &mut _| tracks::set_ladder(timeline, track, &playable.strands, &media.timeline.tracks);
    change.commit(Some((&mut stored, None)), receipt, place).await?;
    let mut rope = current(shared, playable.rope).await?.0;
    rope.converted.extend(media.converted);
    rope.left_out.extend(media.left_out);
    Ok(rope)
}
