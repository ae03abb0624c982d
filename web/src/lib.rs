//! The web pages, embedded in the binary: the console at `/`, the player at `/watch/{id}`, the bare
//! player at `/embed/{id}`, and a channel's page at `/live/{id}`.
//!
//! It serves fixed files and knows nothing of ropes or tokens; the pages use the REST API as any
//! client does. Their sources are in `pages/`.

mod policy;

use axum::Router;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

const FILES: &[File] = include!(concat!(env!("OUT_DIR"), "/files.rs"));

/// The console is one file, which shows the page that its address names.
const CONSOLE: &[&str] = &[
    "/",
    "/edit/{id}",
    "/trash",
    "/channels",
    "/cluster",
    "/people",
    "/sites",
    "/viewers",
    "/account",
    "/reference",
];

/// One file of the built pages.
struct File {
    name: &'static str,
    content_type: &'static str,
    body: &'static [u8],
    gzipped: Option<&'static [u8]>,
}

impl File {
    fn routes(&self) -> Vec<String> {
        match self.name {
            "index.html" => CONSOLE.iter().map(|&route| route.into()).collect(),
            "watch.html" => vec!["/watch/{id}".into(), "/watch/collection/{id}".into()],
            "live.html" => vec!["/live/{id}".into()],
            "embed.html" => vec!["/embed/{id}".into(), "/embed/collection/{id}".into()],
            name => vec![format!("/{name}")],
        }
    }

    fn response(&self, request: &HeaderMap) -> Response {
        // An asset's name holds a hash of its content. A page names the assets of this release.
        let cache_control =
            if self.name.starts_with("assets/") { "public, max-age=31536000, immutable" } else { "no-cache" };
        let mut headers = policy::headers(self.name == "embed.html");
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(self.content_type));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static(cache_control));
        if let Some(gzipped) = self.gzipped {
            headers.insert(header::VARY, HeaderValue::from_static("accept-encoding"));
            let mut accepted = request.get_all(header::ACCEPT_ENCODING).iter();
            if accepted.any(|codings| codings.to_str().is_ok_and(names_gzip)) {
                headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
                return (headers, gzipped).into_response();
            }
        }
        (headers, self.body).into_response()
    }
}

/// Whether an `Accept-Encoding` names gzip, with a weight above zero (RFC 9110, 12.5.3).
fn names_gzip(codings: &str) -> bool {
    codings.to_ascii_lowercase().split(',').any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, "q=1"));
        let weight = weight.trim().strip_prefix("q=").and_then(|weight| weight.parse::<f32>().ok());
        name.trim() == "gzip" && weight.is_some_and(|weight| weight > 0.0)
    })
}

/// What a browser gets in place of a 404 outside the API: the console, which says that there is no such page.
#[doc(hidden)]
pub fn not_found() -> Response {
    let console = FILES.iter().find(|file| file.name == "index.html");
    (StatusCode::NOT_FOUND, console.map(|file| file.response(&HeaderMap::new())).ok_or(())).into_response()
}

/// The routes of the pages and their assets. It has no fallback, so it merges with any router.
pub fn router() -> Router {
    let mut router = Router::new();
    for file in FILES {
        for route in file.routes() {
            router =
                router.route(&route, get(move |request: HeaderMap| async move { file.response(&request) }));
        }
    }
    router
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gzip_goes_only_to_a_client_that_takes_it() {
        for codings in ["gzip", "br, GZIP", "deflate, gzip; q=0.5, br"] {
            assert!(names_gzip(codings), "{codings}");
        }
        for codings in ["", "identity", "br, gzip;q=0", "gzip;q=0.000", "gzip;q=much"] {
            assert!(!names_gzip(codings), "{codings}");
        }
    }
}
