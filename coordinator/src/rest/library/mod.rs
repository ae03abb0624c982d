//! The routes of the library: lists, collections, search, the trash and titles' files.

pub mod collections;
mod files;
mod lists;
mod order;
mod originals;
mod search;
pub mod trash;

use std::sync::Arc;

use axum::Router;
use axum::routing::{delete, get, post, put};
use utoipa::OpenApi;

use crate::Shared;

#[derive(OpenApi)]
#[openapi(
    paths(
        lists::list_ropes, collections::list_collections, collections::add_collection, collections::get_collection,
        collections::update_collection, collections::delete_collection, order::get_order, order::set_order,
        order::add_to_playlist, order::remove_from_playlist, order::get_neighbours, search::search,
        trash::list_trash, trash::trash_rope, trash::restore_rope, trash::trash_collection,
        trash::restore_collection, trash::delete_from_trash, files::list_files, files::copy_rope,
        files::put_sidecar, files::remove_sidecar, originals::get_original, originals::get_sidecar,
        originals::discard_original,
    ),
    tags(
        (name = "collections", description = "Folders and playlists"),
        (name = "trash", description = "What is deleted, and can still be restored"),
        (name = "files", description = "The files that titles were made from"),
    ),
)]
pub struct Description;

/// Each of these asks what the caller may do with the title or the collection.
pub fn routes() -> Router<Arc<Shared>> {
    let one = get(collections::get_collection)
        .patch(collections::update_collection)
        .delete(collections::delete_collection);
    let sidecar = get(originals::get_sidecar).put(files::put_sidecar).delete(files::remove_sidecar);
    Router::new()
        .route("/api/v1/ropes", get(lists::list_ropes))
        .route("/api/v1/collections", get(collections::list_collections).post(collections::add_collection))
        .route("/api/v1/collections/{id}", one)
        .route("/api/v1/collections/{id}/order", get(order::get_order).put(order::set_order))
        .route(
            "/api/v1/collections/{id}/ropes/{rope}",
            put(order::add_to_playlist).delete(order::remove_from_playlist),
        )
        .route("/api/v1/ropes/{id}/neighbours", get(order::get_neighbours))
        .route("/api/v1/search", get(search::search))
        .route("/api/v1/trash", get(trash::list_trash))
        .route("/api/v1/trash/{id}", delete(trash::delete_from_trash))
        .route("/api/v1/ropes/{id}/trash", post(trash::trash_rope))
        .route("/api/v1/ropes/{id}/restore", post(trash::restore_rope))
        .route("/api/v1/collections/{id}/trash", post(trash::trash_collection))
        .route("/api/v1/collections/{id}/restore", post(trash::restore_collection))
        .route("/api/v1/files", get(files::list_files))
        .route("/api/v1/ropes/{id}/copies", post(files::copy_rope))
        .route(
            "/api/v1/ropes/{id}/original",
            get(originals::get_original).delete(originals::discard_original),
        )
        .route("/api/v1/ropes/{id}/sidecars/{suffix}", sidecar)
}
