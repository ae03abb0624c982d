//! What members ask of a coordinator about viewers and uploads.

use std::sync::Arc;

use axum::routing::post;
use axum::{Json, Router};
use ropewalk_api::internal::CONFIRM_RECORDING_PATH;
use ropewalk_api::internal::OTHER_NODES_PATH;
use ropewalk_api::internal::pushes::PUSH_PATH;
use ropewalk_api::peer::Call;

use super::State;
use super::sessions::other_node_urls;
use crate::Shared;
use crate::admission::ADMIT_PATH;
use crate::uploads::LIVE_PATH;

pub fn routes(shared: Arc<Shared>) -> Router {
    // A refusal travels as an answer, so that it is not taken for a failure of the call.
    let admit = async |shared: State, Call(application)| Json(shared.admission.decide(application).await);
    let confirm = async |shared: State, Call(rope)| Json(shared.recordings.confirm(rope).await);
    let routes = crate::jobs::internal_routes(shared.jobs.clone())
        .route(ADMIT_PATH, post(admit))
        .route(OTHER_NODES_PATH, post(async |shared: State, Call(own)| Json(other_node_urls(&shared, own))))
        .route(PUSH_PATH, post(async |shared: State, Call(call)| Json(shared.channels.answer(call).await)))
        .route(CONFIRM_RECORDING_PATH, post(confirm))
        .route(ropewalk_api::access::RECOVER_PATH, post(super::access::recover))
        .route(LIVE_PATH, post(async |shared: State, Call(()): Call<()>| Json(shared.uploads.live())));
    shared.config.peer.guard(routes).with_state(shared)
}
