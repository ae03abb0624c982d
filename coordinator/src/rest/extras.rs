//! A rope's text and images, at URLs that need no session.

use axum::Json;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use ropewalk_api::internal::{Extra, ReadExtra};
use ropewalk_api::{Problem, ProblemKind, Slide, Slides};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{Medium, Piece, Role, RopeTime, Timeline, Track};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use utoipa::IntoParams;

use super::access::Access;
use super::extract::{QueryString, Segment};
use super::memory::SMALL_BYTES;
use super::{State, sessions};
use crate::Shared;
use crate::nodes::only_track;

/// A sprite's map has a cue for each piece at least, so with more of them it is long.
const MAPPED_PIECES_MAX: usize = 1000;

/// Other parameters are ignored.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The version. Only editors can ask for another than the current one.
    version: Option<u64>,
}

/// Get a title's text or one of its images
///
/// `file` is `poster.jpg`, `chapters.vtt`, `tN.vtt` for text track N, `sprite.vtt` with the sheets
/// `sprite-N.jpg` that it names, or a `slide-N` that `slides.json` names.
#[utoipa::path(get, path = "/play/{id}/{file}", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path), ("file" = String, Path, example = "poster.jpg"), Options),
    responses(
        (status = 200, description = "The file", content(("text/vtt"), ("image/jpeg"), ("image/png"))),
        (status = 304, description = "It is as `If-None-Match` has it"),
        (status = 404, description = "No such title or file, or a title that the caller may not play")))]
pub async fn get_extra(
    shared: State,
    access: Access,
    path: Result<Path<(String, String)>, PathRejection>,
    QueryString(options): QueryString<Options>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let Path((id, file)) = path.map_err(|_| ProblemKind::NotFound.because("the path is not valid text"))?;
    let id = Segment(id).id()?;
    let (rope, _, _held) =
        shared.memory.hold(|| sessions::playable(&shared, &access, id, options.version)).await?;
    let (track, extra) = find(&rope.playable.timeline, &file).ok_or_else(|| {
        ProblemKind::NotFound
            .because("the title has no such file; its tracks say which text and images it has")
    })?;
    let digest = Sha256::digest(serde_json::to_vec(&(&track, extra)).expect("a track is plain data"));
    let etag = format!("\"{}\"", data_encoding::HEXLOWER.encode(&digest[..16]));
    // Asked again each time, since the rope may be edited or access withdrawn.
    let validators = [(header::ETAG, etag.clone()), (header::CACHE_CONTROL, "private, no-cache".into())];
    let known = headers.get_all(header::IF_NONE_MATCH).iter().filter_map(|value| value.to_str().ok());
    if known.flat_map(|list| list.split(',')).any(|tag| tag.trim().trim_start_matches("W/") == etag) {
        return Ok((StatusCode::NOT_MODIFIED, validators).into_response());
    }
    let playable = only_track(&rope.playable, track);
    let bytes = read(&shared, ReadExtra { playable, extra }).await?;
    let content_type = match extra {
        Extra::Image(_) if bytes.starts_with(b"\x89PNG") => "image/png",
        Extra::Image(_) | Extra::Thumbnail => "image/jpeg",
        Extra::Text | Extra::SpriteMap => "text/vtt; charset=utf-8",
    };
    Ok((validators, [(header::CONTENT_TYPE, content_type)], bytes).into_response())
}

/// List a title's slides
#[utoipa::path(get, path = "/play/{id}/slides.json", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path), Options),
    responses(
        (status = 200, description = "The slides, if it has any", body = Slides),
        (status = 404, description = "No such title, or one that the caller may not play")))]
pub async fn get_slides(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(options): QueryString<Options>,
) -> Result<Json<Slides>, Problem> {
    let (rope, _) = sessions::playable(&shared, &access, path.id()?, options.version).await?;
    let (mut items, mut clock) = (Vec::new(), RopeTime::ZERO);
    for piece in with_role(&rope.playable.timeline, Role::Slides).map_or(&[][..], |track| &track.pieces) {
        let start_s = clock.seconds();
        clock = clock + piece.duration();
        if matches!(piece, Piece::Interval(_)) {
            items.push(Slide { start_s, end_s: clock.seconds(), url: format!("slide-{}", items.len()) });
        }
    }
    Ok(Json(Slides { items }))
}

fn with_role(timeline: &Timeline, role: Role) -> Option<&Track> {
    timeline.tracks.iter().find(|track| track.role == role && track.intervals().next().is_some())
}

/// The track, or the part of one, that `file` is made of.
fn find(timeline: &Timeline, file: &str) -> Option<(Track, Extra)> {
    let number = |prefix, suffix| file.strip_prefix(prefix)?.strip_suffix(suffix)?.parse::<usize>().ok();
    let whole = |role, extra| Some((with_role(timeline, role)?.clone(), extra));
    let still = |role, number| {
        let track = with_role(timeline, role)?;
        let pieces = vec![Piece::Interval(*track.intervals().nth(number)?)];
        Some((Track { pieces, ..track.clone() }, Extra::Image(0)))
    };
    match file {
        "poster.jpg" => still(Role::Poster, 0).or_else(|| whole(Role::Sprite, Extra::Thumbnail)),
        "chapters.vtt" => whole(Role::Chapters, Extra::Text),
        "sprite.vtt" => whole(Role::Sprite, Extra::SpriteMap),
        _ if file.starts_with("sprite-") => whole(Role::Sprite, Extra::Image(number("sprite-", ".jpg")?)),
        _ if file.starts_with("slide-") => still(Role::Slides, number("slide-", "")?),
        _ => {
            let id = number("t", ".vtt")?;
            let is_named = |track: &&Track| track.id.0 as usize == id && track.medium == Medium::Text;
            Some((timeline.tracks.iter().find(is_named)?.clone(), Extra::Text))
        }
    }
}

async fn read(shared: &Shared, request: ReadExtra) -> Result<bytes::Bytes, Problem> {
    let request = &request;
    let ask = |node| async move {
        let reading = shared.nodes.on_node(node, async |api| api.read_extra(request.clone()).await);
        match Some(node) != shared.nodes.local_id() && may_be_long(request) {
            true => shared.memory.extras.build(async { Ok(((), reading.await?)) }).await.map(|built| built.1),
            false => reading.await,
        }
    };
    shared.nodes.on_holders(&request.playable.strands, &request.playable.holders, ask).await
}

/// Goes by what is stored: all of a text strand for each piece, or one image of the usual size.
fn may_be_long(ReadExtra { playable, extra }: &ReadExtra) -> bool {
    let pieces: usize = playable.timeline.tracks.iter().map(|track| track.pieces.len()).sum();
    let size_bytes = |info: &StrandInfo| match extra {
        Extra::Text => info.rate.total_bytes.saturating_mul(pieces as u64),
        _ => info.rate.total_bytes / u64::from(info.sample_count.max(1)),
    };
    pieces > MAPPED_PIECES_MAX
        || playable.strands.iter().any(|it| size_bytes(&it.info) > 4 * SMALL_BYTES as u64)
}
