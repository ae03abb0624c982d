//! The route at which an encoder sends its stream. Its path is its only credential.

use std::io;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::routing::put;
use axum::{Extension, Router};
use futures_util::{StreamExt, TryStreamExt};
use ropewalk_api::{KeepConnection, Problem, ProblemKind};
use ropewalk_rope::RopeId;
use sha2::{Digest, Sha256};

use super::{Order, Recorders, no_recording};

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
    body: Body,
) -> Result<StatusCode, Problem> {
    let rope = uri.path().split('/').nth(2).and_then(|id| id.parse().ok());
    let rope = rope.ok_or_else(no_recording)?;
    let handle = recorders.handle(rope)?;
    // Hashes are compared, so the time taken says nothing of the secret.
    if Sha256::digest(uri.path()) != Sha256::digest(&handle.status.borrow().push_path) {
        return Err(no_recording());
    }
    if body.is_end_stream() {
        return Err(ProblemKind::BadRequest.because("the body is empty; send MPEG-TS or fragmented MP4"));
    }
    if let Some(Extension(KeepConnection(keep))) = keep {
        keep();
    }
    // The recorder reads it, since ffmpeg hangs up without waiting for the answer, which drops this future.
    let stream = body.into_data_stream().map_err(io::Error::other).boxed();
    handle.order(Order::Connect(stream)).await?;
    // A push that has ended the recording is acknowledged as an upload is.
    if recorders.handle(rope).is_err() {
        recorders.catalog.confirm_recording(rope).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}
