//! The routes that viewers fetch media from.

mod range;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use tower_http::cors::{Any, CorsLayer};

use self::range::Wanted;
use crate::session::{Reach, Reader, Sessions};

pub(crate) fn router(sessions: Arc<Sessions>) -> Router {
    // The ticket is the only credential, so any page that has the URL may read it.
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
        .route("/stream/{ticket}/video.mp4", get(mp4).fallback(other_method))
        .layer(cors)
        .with_state(sessions)
}

/// A stretch of a response's body.
enum Part {
    Text(Bytes),
    Media(Range<u64>),
}

async fn mp4(
    State(sessions): State<Arc<Sessions>>,
    Path(ticket): Path<String>,
    method: Method,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (session, source) = sessions.resume(&ticket).await?;
    let file = source.outline().clone();
    let reader = Reader::new(sessions, session, source, Reach::Anywhere);
    let (size, media_type) = (file.size_bytes, &file.content_type);
    let content_range = |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let response = Response::builder()
        .header(header::ETAG, &file.etag)
        .header(header::ACCEPT_RANGES, "bytes")
        .header(header::CACHE_CONTROL, "private, max-age=86400");

    let partial = |response: axum::http::response::Builder| response.status(StatusCode::PARTIAL_CONTENT);
    let (response, parts) = match range::evaluate(&method, &headers, &file.etag, size) {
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
fn body(reader: Reader, parts: VecDeque<Part>) -> Body {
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
