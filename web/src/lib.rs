//! The web pages, embedded in the binary: the library at `/`, the player at `/watch/{id}`, and the bare
//! player at `/embed/{id}`.
//!
//! It serves fixed files and knows nothing of ropes or tokens; the pages use the REST API as any
//! client does. Their sources are in `pages/`.

mod policy;

use axum::Router;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;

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
            "embed.html" => "/embed/{id}".into(),
            name => format!("/{name}"),
        }
    }

    fn response(&'static self) -> impl IntoResponse {
        // An asset's name holds a hash of its content. A page names the assets of this release.
        let cache_control =
            if self.name.starts_with("assets/") { "public, max-age=31536000, immutable" } else { "no-cache" };
        let headers = [(header::CONTENT_TYPE, self.content_type), (header::CACHE_CONTROL, cache_control)];
        (policy::headers(self.name == "embed.html"), headers, self.body)
    }
}

/// The routes of the pages and their assets. It has no fallback, so it merges with any router.
pub fn router() -> Router {
    FILES.iter().fold(Router::new(), |router, file| {
        router.route(&file.route(), get(move || async move { file.response() }))
    })
}
