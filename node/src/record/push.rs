//! The route at which an encoder sends its stream. Its path is its only credential.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::routing::put;
use axum::{Extension, Router};
use futures_util::{StreamExt, TryStreamExt};
use ropewalk_api::internal::pushes::{PushAddress, PushCall};
use ropewalk_api::{KeepConnection, Origin, Problem, ProblemKind};
use ropewalk_rope::RopeId;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::{Handle, Recorders, no_recording};

pub(super) fn path(rope: RopeId, secret: &str) -> String {
    format!("/push/{rope}/{secret}")
}

pub(super) fn router(recorders: Arc<Recorders>) -> Router {
    Router::new().route("/push/{id}/{secret}", put(push).post(push)).with_state(recorders)
}

async fn push(
    recorders: State<Arc<Recorders>>,
    uri: Uri,
    keep: Option<Extension<KeepConnection>>,
    origin: Option<Extension<Origin>>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let rope = uri.path().split('/').nth(2).and_then(|id| id.parse().ok());
    let rope = rope.ok_or_else(no_recording)?;
    // Hashes are compared, so the time taken says nothing of the secret.
    let is_right =
        |handle: Handle| Sha256::digest(uri.path()) == Sha256::digest(&handle.status.borrow().push_path);
    if !recorders.handle(rope).is_ok_and(is_right) {
        note_refusal(&recorders, rope, origin.map(|origin| origin.address));
        return Err(no_recording());
    }
    if body.is_end_stream() {
        return Err(ProblemKind::BadRequest.because("the body is empty; send MPEG-TS, FLV or fragmented MP4"));
    }
    if let Some(Extension(KeepConnection(keep))) = keep {
        keep();
    }
    recorders.push(rope, body.into_data_stream().map_err(io::Error::other).boxed()).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn note_refusal(recorders: &Recorders, rope: RopeId, from: Option<IpAddr>) {
    static NOTING: Semaphore = Semaphore::const_new(16);
    let reason = "its push URL is wrong, or its recording has ended; a channel's URL lasts";
    tracing::warn!(%rope, from = from.map(tracing::field::display), reason, "refused a push");
    let call = PushCall::Refused { target: PushAddress::Recording(rope), from, reason: reason.into() };
    let (catalog, Ok(place)) = (recorders.catalog.clone(), NOTING.try_acquire()) else { return };
    // The encoder may hang up at once.
    tokio::spawn(async move { drop((catalog.ask_about_push(call).await, place)) });
}
