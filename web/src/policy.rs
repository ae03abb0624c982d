//! What a browser lets the pages do.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};

/// Only this server's own files run. Media, playlists and pictures may come from anywhere, since a
/// session's URLs name the node that serves it. `blob:` is Media Source Extensions and their worker.
macro_rules! content_security_policy {
    ($frame_ancestors:literal) => {
        concat!(
            "default-src 'none'; script-src 'self'; style-src 'self'; font-src 'self'; ",
            "img-src 'self' blob: http: https:; connect-src 'self' http: https:; ",
            "media-src 'self' blob: http: https:; worker-src 'self' blob:; frame-src 'self'; ",
            "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'; frame-ancestors ",
            $frame_ancestors
        )
    };
}

/// The headers of a file. Any site may frame one that is `embeddable`, and none may frame another.
pub fn headers(embeddable: bool) -> HeaderMap {
    let mut headers = vec![
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // A page's address may hold a share link's secret.
        (header::REFERRER_POLICY, "same-origin"),
        (HeaderName::from_static("permissions-policy"), "camera=(), microphone=(), geolocation=()"),
    ];
    if embeddable {
        headers.push((header::CONTENT_SECURITY_POLICY, content_security_policy!("*")));
    } else {
        headers.extend([
            (header::CONTENT_SECURITY_POLICY, content_security_policy!("'none'")),
            (header::X_FRAME_OPTIONS, "DENY"),
        ]);
    }
    headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_embeddable_page_differs_only_in_who_may_frame_it() {
        let policy =
            |embeddable| headers(embeddable)[header::CONTENT_SECURITY_POLICY].to_str().unwrap().to_owned();
        assert_eq!(policy(true), policy(false).replace("frame-ancestors 'none'", "frame-ancestors *"));
        assert!(!headers(true).contains_key(header::X_FRAME_OPTIONS));
    }
}
