//! The web pages, embedded in the binary: the library at `/` and the player at `/watch/{id}`.
//!
//! It serves fixed files and knows nothing of ropes or tokens; the pages use the REST API as any
//! client does. Their sources are in `pages/`.

use axum::Router;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;

/// Only media may come from another origin, since a session's URL names the node that serves it.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; media-src http: https:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

const FILES: &[File] = include!(concat!(env!("OUT_DIR"), "/files.rs"));

/// One file of the built pages.
struct File {
    name: &'static str,
    content_type: &'static str,
    body: &'static [u8],
}

impl File {
    fn route(&self) -> String {
        match self.name {
            "index.html" => "/".into(),
            "watch.html" => "/watch/{id}".into(),
            name => format!("/{name}"),
        }
    }

    fn response(&'static self) -> impl IntoResponse {
        // An asset's name holds a hash of its content. A page names the assets of this release.
        let cache_control =
            if self.name.starts_with("assets/") { "public, max-age=31536000, immutable" } else { "no-cache" };
        let headers = [
            (header::CONTENT_TYPE, self.content_type),
            (header::CACHE_CONTROL, cache_control),
            (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "same-origin"),
        ];
        (headers, self.body)
    }
}

/// The routes of the pages and their assets. It has no fallback, so it merges with any router.
pub fn router() -> Router {
    FILES.iter().fold(Router::new(), |router, file| {
        router.route(&file.route(), get(move || async move { file.response() }))
    })
}
