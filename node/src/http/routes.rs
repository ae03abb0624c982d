//! The routes that viewers fetch media from, and those at which other nodes read ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind};
use tower_http::cors::{Any, CorsLayer};

use super::body::ResponseReader;
use super::range::{Wanted, evaluate};
use crate::content::files::{FileName, Lifetime};
use crate::prefetch::calls::BOOK;
use crate::session::Sessions;

pub(crate) fn for_viewers(sessions: Arc<Sessions>) -> Router {
    // The URL is the only credential, so any page that has the URL may read it.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::HEAD])
        .allow_headers(Any)
        .expose_headers([
            header::ACCEPT_RANGES,
            header::CONTENT_LENGTH,
            header::CONTENT_RANGE,
            header::ETAG,
            header::RETRY_AFTER,
        ])
        .max_age(Duration::from_secs(7200));
    let other_method =
        || async { ProblemKind::MethodNotAllowed.because("media is fetched with GET or HEAD") };
    Router::new()
        .route("/stream/{ticket}/{*file}", get(stream).fallback(other_method))
        .route("/cdn/{id}/{version}/{*file}", get(cdn).fallback(other_method))
        .layer(map_response(forbid_caching_errors))
        .layer(cors)
        .with_state(sessions)
}

pub(crate) fn for_nodes(sessions: Arc<Sessions>) -> Router {
    let others = sessions.host().routes();
    others.route(BOOK, post(|Call(call)| async move { sessions.book_hosted(call).map(Json) }))
}

/// A stretch of a response's body.
enum Part {
    Text(Bytes),
    Media(Range<u64>),
}

/// A cache would keep a 404 for a segment that is about to be recorded, or a rope about to be public.
async fn forbid_caching_errors(mut response: Response) -> Response {
    response.headers_mut().entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

fn no_such_path<Cause>(_: Cause) -> Problem {
    ProblemKind::NotFound.because("there is no such file")
}

/// The node's address as `/play` has named it, which may be nothing. It goes into XML as it is.
fn base_of(uri: &Uri) -> Option<&str> {
    let base = uri.query()?.split('&').find_map(|pair| pair.strip_prefix("base="))?;
    let is_plain = base.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/.-_~%[]".contains(&byte));
    (is_plain && (base.is_empty() || base.starts_with("http"))).then_some(base)
}

/// Leads to the same file on another node, if this one is stopping.
fn to_successor(
    sessions: &Sessions,
    (ticket, name): (&str, &FileName),
    uri: &Uri,
    headers: &HeaderMap,
) -> Option<Response> {
    const MOVED: &str = "moved";
    // The other node may be stopping too.
    let has_moved = uri.query().is_some_and(|query| query.split('&').any(|pair| pair == MOVED));
    // A browser's own `<video>` gives up on a file that changes its origin, but waits for a server that restarts.
    let is_browser = headers.get(header::USER_AGENT).is_some_and(|it| it.as_bytes().starts_with(b"Mozilla/"));
    if has_moved || (name.file.is_none() && is_browser && !headers.contains_key(header::ORIGIN)) {
        return None;
    }
    let node = sessions.successor(ticket)?;
    let base = base_of(uri).map(|_| format!("&base={node}")).unwrap_or_default();
    Some(Redirect::temporary(&format!("{node}{}?{MOVED}{base}", uri.path())).into_response())
}

async fn stream(
    State(sessions): State<Arc<Sessions>>,
    path: Result<Path<(String, String)>, PathRejection>,
    uri: Uri,
    method: Method,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let Path((ticket, file)) = path.map_err(no_such_path)?;
    let name = FileName::parse(&file, || Some(format!("{}/stream/{ticket}", base_of(&uri)?)))?;
    if let Some(redirect) = to_successor(&sessions, (&ticket, &name), &uri, &headers) {
        return Ok(redirect);
    }
    let (session, file) = sessions.resume(&ticket, &name).await?;
    let caching = match file.outline.lifetime {
        Lifetime::Growing | Lifetime::Entrance => "private, no-cache",
        Lifetime::Immutable => "private, max-age=86400",
    };
    serve(ResponseReader::new(sessions, session, file), caching, &method, &headers)
}

async fn cdn(
    State(sessions): State<Arc<Sessions>>,
    path: Result<Path<(String, String, String)>, PathRejection>,
    uri: Uri,
    method: Method,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let Path((rope, version, file)) = path.map_err(no_such_path)?;
    // One file has one URL, or a cache would hold it many times over.
    let number = version.parse().ok().filter(|number: &u64| number.to_string() == version);
    let (rope, version) = (rope.parse().map_err(no_such_path)?, number.ok_or(()).map_err(no_such_path)?);
    let name = FileName::parse(&file, || Some(format!("{}/cdn/{rope}/{version}", base_of(&uri)?)))?;
    let (session, file) = sessions.cdn(rope, version, &name).await?;
    let caching = match file.outline.lifetime {
        // A cache that ignores queries would give one caller's base to all.
        _ if name.folder_url.is_some() => "no-store",
        Lifetime::Growing => "public, max-age=1",
        Lifetime::Entrance => "public, max-age=30",
        Lifetime::Immutable => "public, max-age=31536000, immutable",
    };
    serve(ResponseReader::new(sessions, session, file), caching, &method, &headers)
}

fn serve(
    reader: ResponseReader,
    caching: &'static str,
    method: &Method,
    headers: &HeaderMap,
) -> Result<Response, Problem> {
    let file = reader.outline().clone();
    let (size, media_type) = (file.size_bytes, file.content_type);
    let content_range = |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let response = Response::builder()
        .header(header::ETAG, &file.etag)
        .header(header::ACCEPT_RANGES, "bytes")
        .header(header::CACHE_CONTROL, caching);

    let partial = |response: axum::http::response::Builder| response.status(StatusCode::PARTIAL_CONTENT);
    let (response, parts) = match evaluate(method, headers, &file.etag, size) {
        Wanted::Whole => (response.header(header::CONTENT_TYPE, media_type), vec![Part::Media(0..size)]),
        Wanted::Parts(ranges) if ranges.len() == 1 => (
            partial(response)
                .header(header::CONTENT_TYPE, media_type)
                .header(header::CONTENT_RANGE, content_range(&ranges[0])),
            ranges.into_iter().map(Part::Media).collect(),
        ),
        Wanted::Parts(ranges) => {
            let boundary = format!("{:032x}", fastrand::u128(..));
            let mut parts = Vec::new();
            for range in ranges {
                let fields =
                    format!("Content-Type: {media_type}\r\nContent-Range: {}", content_range(&range));
                parts.extend([
                    Part::Text(format!("\r\n--{boundary}\r\n{fields}\r\n\r\n").into()),
                    Part::Media(range),
                ]);
            }
            parts.push(Part::Text(format!("\r\n--{boundary}--\r\n").into()));
            (
                partial(response)
                    .header(header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")),
                parts,
            )
        }
        Wanted::NotModified => return finish(response.status(StatusCode::NOT_MODIFIED), Body::empty()),
        Wanted::PreconditionFailed => {
            return Err(ProblemKind::PreconditionFailed.because(format!("the file's ETag is {}", file.etag)));
        }
        Wanted::Unsatisfiable => {
            let problem = ProblemKind::BadRange
                .because(format!("the file has {size} bytes; ask for a range within them"));
            return Ok(([(header::CONTENT_RANGE, format!("bytes */{size}"))], problem).into_response());
        }
    };
    let length = |part: &Part| match part {
        Part::Text(text) => text.len() as u64,
        Part::Media(range) => range.end - range.start,
    };
    let response = response.header(header::CONTENT_LENGTH, parts.iter().map(length).sum::<u64>());
    finish(response, if method == Method::HEAD { Body::empty() } else { body(reader, parts.into()) })
}

fn finish(response: axum::http::response::Builder, body: Body) -> Result<Response, Problem> {
    response.body(body).map_err(|error| ProblemKind::Internal.because(error))
}

/// A failure ends the connection short of its length, which is all that HTTP allows by then.
fn body(reader: ResponseReader, parts: VecDeque<Part>) -> Body {
    Body::from_stream(futures_util::stream::try_unfold(
        (reader, parts),
        |(mut reader, mut parts)| async move {
            loop {
                if let Some(bytes) = reader.next().await? {
                    return Ok::<_, Problem>(Some((bytes, (reader, parts))));
                }
                match parts.pop_front() {
                    Some(Part::Text(text)) => return Ok(Some((text, (reader, parts)))),
                    Some(Part::Media(range)) => reader.start(range),
                    None => return Ok(None),
                }
            }
        },
    ))
}
