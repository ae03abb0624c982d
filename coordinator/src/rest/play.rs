//! `/play`: the URL to give a player that knows nothing of sessions.

use axum::http::{HeaderMap, header};
use axum::response::Redirect;
use ropewalk_api::internal::Caller;
use ropewalk_api::{Delivery, NewSession, Origin, Problem, ProblemKind, Refusal, ServiceClass};
use ropewalk_rope::{Medium, RopeId};
use serde::Deserialize;
use serde::de::value::{Error, StrDeserializer};
use utoipa::IntoParams;

use super::access::Access;
use super::extract::{QueryString, Segment};
use super::sessions::Waiting;
use super::{State, sessions};
use crate::Shared;
use crate::access::Right;
use crate::admission::Applicant;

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
    /// Where in the title to start.
    start_s: Option<f64>,
    /// Where in the title to end.
    end_s: Option<f64>,
    /// The media to play, with commas between them, such as `video,audio`.
    media: Option<String>,
    /// The version to play. Only editors can play another than the current one.
    version: Option<u64>,
    /// Whether to play the tracks as uploaded, and none of their renditions.
    original: Option<bool>,
    /// The playing speed to reserve for.
    speed: Option<f64>,
    /// For HLS and DASH of a public title: open no session, and lead to URLs that a CDN can cache.
    cdn: Option<bool>,
}

/// A request to `/play`.
pub struct Asked {
    shared: State,
    access: Access,
    origin: Origin,
    rope: RopeId,
    options: PlayOptions,
    applicant: Applicant,
}

/// The router can't tell routes apart by their extensions.
pub async fn play(
    shared: State,
    access: Access,
    origin: Origin,
    Segment(file): Segment,
    QueryString(options): QueryString<PlayOptions>,
    QueryString(waiting): QueryString<Waiting>,
    headers: HeaderMap,
) -> Result<Redirect, Refusal> {
    let unknown = || ProblemKind::NotFound.because("ask for /play/ID.mp4, /play/ID.m3u8 or /play/ID.mpd");
    let (id, extension) = file.rsplit_once('.').ok_or_else(unknown)?;
    let applicant = waiting.applicant(&origin, &headers);
    let asked = Asked { shared, access, origin, rope: Segment(id.into()).id()?, options, applicant };
    match extension {
        "mp4" => play_mp4(asked, &headers).await,
        "m3u8" => play_hls(asked).await,
        "mpd" => play_dash(asked).await,
        _ => Err(unknown().into()),
    }
}

/// Play a title as an MP4
///
/// Opens a session and leads to its URL. A player that comes back here to seek keeps its session.
#[utoipa::path(get, path = "/play/{id}.mp4", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path), PlayOptions, Waiting),
    responses(
        (status = 307, description = "The viewer is admitted", headers(("Location" = String, description = "What to play"))),
        (status = 404, description = "No such title or version, or one that the caller may not play"),
        (status = 429, description = "The user or address has all the sessions that it may have"),
        (status = 503, description = "The viewer is refused; `resource` says what ran out",
            body = Refusal, content_type = "application/problem+json",
            headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn play_mp4(asked: Asked, headers: &HeaderMap) -> Result<Redirect, Refusal> {
    let caller = caller(&asked.origin, headers);
    lead(asked, Delivery::Mp4, Some(caller)).await
}

/// Play a title as HLS
///
/// Opens a session and leads to its URL. The playlist follows a title that is being recorded.
#[utoipa::path(get, path = "/play/{id}.m3u8", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path), PlayOptions, Waiting),
    responses(
        (status = 307, description = "The viewer is admitted", headers(("Location" = String, description = "What to play"))),
        (status = 404, description = "No such title or version, or one that the caller may not play"),
        (status = 429, description = "The user or address has all the sessions that it may have"),
        (status = 503, description = "The viewer is refused; `resource` says what ran out",
            body = Refusal, content_type = "application/problem+json",
            headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn play_hls(asked: Asked) -> Result<Redirect, Refusal> {
    lead(asked, Delivery::Hls, None).await
}

/// Play a title as DASH
///
/// Opens a session and leads to its URL. Of a title that is being recorded, it has what is there now.
#[utoipa::path(get, path = "/play/{id}.mpd", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path), PlayOptions, Waiting),
    responses(
        (status = 307, description = "The viewer is admitted", headers(("Location" = String, description = "What to play"))),
        (status = 404, description = "No such title or version, or one that the caller may not play"),
        (status = 429, description = "The user or address has all the sessions that it may have"),
        (status = 503, description = "The viewer is refused; `resource` says what ran out",
            body = Refusal, content_type = "application/problem+json",
            headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn play_dash(asked: Asked) -> Result<Redirect, Refusal> {
    lead(asked, Delivery::Dash, None).await
}

async fn lead(asked: Asked, delivery: Delivery, caller: Option<Caller>) -> Result<Redirect, Refusal> {
    let Asked { shared, access, origin, rope, options, applicant } = asked;
    let PlayOptions { class, tolerance, max_wait_s, start_s, end_s, media, version, original, speed, cdn } =
        options;
    let media = media.as_deref().map(parse_media).transpose()?;
    let request = NewSession {
        version,
        original,
        speed,
        class,
        tolerance,
        max_wait_s,
        start_s,
        end_s,
        media,
        ..NewSession::of(rope)
    };
    if cdn == Some(true) {
        if request != NewSession::of(rope) || delivery == Delivery::Mp4 {
            let misused = "cdn is for .m3u8 and .mpd, and goes with no other option";
            return Err(ProblemKind::BadRequest.because(misused).into());
        }
        return Ok(lead_to_cdn(&shared, &access, rope, delivery).await?);
    }
    let request = NewSession { delivery: Some(delivery), ..request };
    let (admitted, _) = sessions::admit(&shared, &access, &origin, &request, (applicant, caller)).await?;
    let base = sessions::node_url(&shared, admitted.node).unwrap_or_default();
    Ok(redirect(&base, &admitted.status.path(delivery), delivery))
}

fn redirect(base: &str, path: &str, delivery: Delivery) -> Redirect {
    // With this, the manifest names its own folder, for players that forget the redirect.
    let query = if delivery == Delivery::Dash { format!("?base={base}") } else { String::new() };
    Redirect::temporary(&format!("{base}{path}{query}"))
}

/// A process with a node names no host, so that the viewer stays with the CDN that it came through.
async fn lead_to_cdn(
    shared: &Shared,
    access: &Access,
    id: RopeId,
    delivery: Delivery,
) -> Result<Redirect, Problem> {
    let rope = access.rope(&shared.catalog, id, Right::Play).await?;
    if !rope.head.is_public() {
        return Err(
            ProblemKind::Conflict.because("only a public title is served to a CDN; make it public first")
        );
    }
    let cluster = shared.nodes.view();
    let holder = rope.playable.holders.iter().find(|holder| cluster.is_readable(holder.disk));
    let far = holder.filter(|_| shared.nodes.local_id().is_none());
    let base = far.and_then(|holder| sessions::node_url(shared, holder.node)).unwrap_or_default();
    let entrance = delivery.entrance(rope.playable.recording);
    Ok(redirect(&base, &format!("/cdn/{id}/{}/{entrance}", rope.head.version), delivery))
}

fn parse_media(list: &str) -> Result<Vec<Medium>, Problem> {
    let media = list.split(',').map(|name| Medium::deserialize(StrDeserializer::<Error>::new(name)));
    media
        .collect::<Result<_, _>>()
        .map_err(|error| ProblemKind::BadRequest.because(format!("media: {error}")))
}

fn caller(origin: &Origin, headers: &HeaderMap) -> Caller {
    let agent = headers.get(header::USER_AGENT).map_or(&[][..], |value| value.as_bytes());
    let user_agent =
        agent.iter().filter(|byte| byte.is_ascii()).take(USER_AGENT_BYTES_MAX).map(|&b| char::from(b));
    let mid_file = headers.get(header::RANGE).is_some_and(|range| {
        let first = range.to_str().ok().and_then(|range| range.split_once('=')?.1.split_once('-'));
        first.is_some_and(|(start, _)| start.trim().parse() != Ok(0u64))
    });
    Caller { address: origin.address, user_agent: user_agent.collect(), mid_file, returning_only: false }
}
