//! The OpenAPI description, gathered from the handlers.

use std::sync::LazyLock;

use axum::http::header;
use axum::response::IntoResponse;
use ropewalk_api::{Problem, RopePage};
use utoipa::OpenApi;
use utoipa::openapi::security::{
    ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityRequirement, SecurityScheme,
};
use utoipa::openapi::{Content, Ref, RefOr, Response};

use super::{access, cluster, disks, health, library, members, ropes, sessions, upload};

#[derive(OpenApi)]
#[openapi(
    info(title = "Ropewalk", description = "A video-on-demand server. Every error is an RFC 9457 problem document."),
    paths(
        ropes::get_rope, ropes::update_rope, ropes::delete_rope,
        ropes::get_replicas, cluster::get_cluster, cluster::list_at_risk,
        disks::list_disks, disks::add_disk, disks::drain_disk, disks::end_disk_drain, disks::scrub_disk,
        disks::remove_disk, disks::drain_node, disks::end_node_drain, disks::remove_node,
        members::invite, members::remove_coordinator, members::hand_over, super::backup::take_backup,
        health::get_health, health::get_readiness, health::get_metrics, health::list_scrape_targets,
        get_openapi, super::embedding::get_oembed,
    ),
    components(schemas(Problem, RopePage)),
    security(("token" = []), ("login" = [])),
    tags(
        (name = "ropes", description = "The library"),
        (name = "sessions", description = "Playback"),
        (name = "operation", description = "The server itself"),
    ),
)]
struct Description;

/// The API's OpenAPI 3.1 description, as JSON.
pub fn openapi() -> &'static str {
    static JSON: LazyLock<String> = LazyLock::new(|| {
        let mut description = Description::openapi();
        description.merge(upload::description());
        description.merge(library::Description::openapi());
        description.merge(super::recordings::Description::openapi());
        description.merge(super::channels::Description::openapi());
        description.merge(super::settings::Description::openapi());
        description.merge(sessions::Description::openapi());
        description.merge(access::Description::openapi());
        description.merge(super::edits::Description::openapi());
        description.merge(super::events::Description::openapi());
        description.merge(super::viewing::Description::openapi());
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        let login = SecurityScheme::ApiKey(ApiKey::Cookie(ApiKeyValue::new(access::COOKIE)));
        let share =
            ApiKeyValue::with_description("share", "A share link's secret, wherever playing is enough");
        let share = SecurityScheme::ApiKey(ApiKey::Query(share));
        let grant = ApiKeyValue::with_description("grant", "A signed grant, wherever a share link is taken");
        let grant = SecurityScheme::ApiKey(ApiKey::Query(grant));
        let components = description.components.get_or_insert_default();
        components.add_security_schemes_from_iter([
            ("token", bearer),
            ("login", login),
            ("share", share),
            ("grant", grant),
        ]);
        for item in description.paths.paths.values_mut() {
            let operations = [
                &mut item.get,
                &mut item.head,
                &mut item.options,
                &mut item.post,
                &mut item.put,
                &mut item.patch,
                &mut item.delete,
            ];
            for operation in operations.into_iter().flatten() {
                let [share, grant] = ["share", "grant"].map(|name| SecurityRequirement::new(name, [""; 0]));
                operation
                    .security
                    .iter_mut()
                    .filter(|ways| ways.contains(&share))
                    .for_each(|ways| ways.push(grant.clone()));
                let responses = &mut operation.responses.responses;
                responses.insert("default".into(), Response::new("Any other error").into());
                for (status, response) in responses.iter_mut() {
                    if let (false, RefOr::T(response)) = (status.starts_with(['2', '3']), response) {
                        let problem = Content::new(Some(Ref::from_schema_name("Problem")));
                        response.content.entry("application/problem+json".into()).or_insert(problem);
                    }
                }
            }
        }
        description.to_pretty_json().expect("the description is plain data")
    });
    &JSON
}

/// This description
#[utoipa::path(get, path = "/api/v1/openapi.json", tag = "operation", security(),
    responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn get_openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], openapi())
}
