//! `/play`: the URL to give a player that knows nothing of sessions.

use std::net::IpAddr;

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use ropewalk_api::internal::Caller;
use ropewalk_api::{NewSession, Origin, Problem, ProblemKind, ServiceClass};
use ropewalk_rope::Medium;
use serde::Deserialize;
use serde::de::value::{Error, StrDeserializer};
use utoipa::IntoParams;

use super::access::Access;
use super::extract::{QueryString, Segment};
use super::{State, sessions};

const USER_AGENT_BYTES_MAX: usize = 256;

/// The fields of [`NewSession`]. Other parameters are ignored, since players add their own.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PlayOptions {
    /// How firm the reservation is.
    class: Option<ServiceClass>,
    /// The share of blocks that must be on time.
    tolerance: Option<f64>,
    /// How long the viewer would wait rather than be refused.
    max_wait_s: Option<f64>,
    /// Where in the rope to start.
    start_s: Option<f64>,
    /// Where in the rope to end.
    end_s: Option<f64>,
    /// The media to play, with commas between them, such as `video,audio`.
    media: Option<String>,
}

/// Play a rope as an MP4
///
/// Opens a session and leads to its URL. A player that comes back here to seek keeps its session.
#[utoipa::path(get, path = "/play/{id}.mp4", tag = "sessions", security((), ("token" = [])),
    params(("id" = String, Path), PlayOptions),
    responses(
        (status = 307, description = "The viewer is admitted", headers(("Location" = String, description = "The MP4"))),
        (status = 404, description = "No such rope, or a private one and no token"),
        (status = 503, description = "The viewer is refused; `resource` says what ran out",
            headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn play_mp4(
    shared: State,
    access: Access,
    origin: Origin,
    Segment(file): Segment,
    QueryString(options): QueryString<PlayOptions>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let id =
        file.strip_suffix(".mp4").ok_or_else(|| ProblemKind::NotFound.because("ask for /play/ID.mp4"))?;
    let PlayOptions { class, tolerance, max_wait_s, start_s, end_s, media } = options;
    let (rope, media) = (Segment(id.into()).id()?, media.as_deref().map(parse_media).transpose()?);
    let request = NewSession { rope, class, tolerance, max_wait_s, start_s, end_s, media };
    let (admitted, _) =
        sessions::admit(&shared, access, &request, Some(caller(origin.address, &headers))).await?;
    let location = sessions::node_url(&shared, admitted.node).unwrap_or_default() + &admitted.status.mp4_path;
    Ok((StatusCode::TEMPORARY_REDIRECT, [(header::LOCATION, location)]))
}

fn parse_media(list: &str) -> Result<Vec<Medium>, Problem> {
    let media = list.split(',').map(|name| Medium::deserialize(StrDeserializer::<Error>::new(name)));
    media
        .collect::<Result<_, _>>()
        .map_err(|error| ProblemKind::BadRequest.because(format!("media: {error}")))
}

fn caller(address: IpAddr, headers: &HeaderMap) -> Caller {
    let agent = headers.get(header::USER_AGENT).map_or(&[][..], |value| value.as_bytes());
    let user_agent =
        agent.iter().filter(|byte| byte.is_ascii()).take(USER_AGENT_BYTES_MAX).map(|&b| char::from(b));
    let mid_file = headers.get(header::RANGE).is_some_and(|range| {
        let first = range.to_str().ok().and_then(|range| range.split_once('=')?.1.split_once('-'));
        first.is_some_and(|(start, _)| start.trim().parse() != Ok(0u64))
    });
    Caller { address, user_agent: user_agent.collect(), mid_file, returning_only: false }
}
