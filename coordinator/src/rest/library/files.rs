//! What a synced folder needs: which files titles were made from, copies, and the files beside a video.

use axum::Json;
use axum::http::StatusCode;
use ropewalk_api::access::RopeOrder;
use ropewalk_api::internal::Content;
use ropewalk_api::library::{
    self as api, FilePage, FileQuery, NewCopy, SidecarKind, SidecarOptions, TitleFiles, names,
};
use ropewalk_api::{PageOptions, Problem, ProblemKind, Risk, RopeStatus, SubtitleOptions};
use ropewalk_rope::{Role, RopeId, Timeline, Track};

use super::collections::{check_destination, write};
use crate::access::receipts::was_made;
use crate::access::{Access, Right};
use crate::catalog::access::Search;
use crate::catalog::access::keys::within;
use crate::catalog::library::{Command, Files, Sidecar, StoredFile, keys};
use crate::catalog::records::Receipt;
use crate::catalog::{Commit, FILING, NewRope, View};
use crate::consensus::StoreError;
use crate::nodes::ClusterView;
use crate::rest::State;
use crate::rest::access::Segments;
use crate::rest::extract::{JsonBody, QueryString, Segment};
use crate::rest::idempotency::Retry;
use crate::rest::paging::Paging;
use crate::rest::ropes::checked_title;
use crate::rest::tracks::{Change, checked};
use crate::rest::upload::FileBody;
use crate::status::risk;
use crate::uploads::details::check_name;
use crate::uploads::healing::UPLOADED;
use crate::uploads::tracks;
use crate::{Shared, describe};

/// List titles that the caller may edit, with the files that they were made from
#[utoipa::path(get, path = "/api/v1/files", tag = "files", params(FileQuery, PageOptions),
    responses((status = 200, description = "One page", body = FilePage), (status = 404, description = "No such collection")))]
pub async fn list_files(
    shared: State,
    access: Access,
    QueryString(query): QueryString<FileQuery>,
    paging: Paging,
) -> Result<Json<FilePage>, Problem> {
    access.editor()?;
    match (query.under, &query.sha256) {
        (Some(id), None) => drop(access.collection(&shared.catalog, id, Right::Edit).await?),
        (None, Some(_)) => {}
        _ => return Err(ProblemKind::BadRequest.because("give either under or sha256")),
    }
    let (trees, cluster) = (shared.catalog.trees(), shared.nodes.reload().await?);
    let page = shared.catalog.read(move |view| {
        let mut found = Vec::<(Vec<u8>, RopeId)>::new();
        if let Some(start) = query.sha256.as_deref().map(keys::made_from) {
            let ropes =
                view.scan(&start, paging.after.as_ref().map(|it| within(&start, it)), paging.limit + 1)?;
            found.extend(ropes.into_iter().map(|rope| (rope.to_bytes().into(), rope)));
        }
        // A place is a collection's id, and then a place in that collection.
        let (first, place) =
            paging.after.as_deref().and_then(<[u8]>::split_first_chunk::<16>).unwrap_or((&[0; 16], &[]));
        let tree = trees.get(view)?;
        let mut ids = Vec::from_iter(query.under.iter().flat_map(|&id| tree.from(id)).map(|it| it.id));
        ids.sort();
        for id in ids.into_iter().filter(|id| id.to_bytes() >= *first) {
            let Some(limit @ 1..) = (paging.limit + 1).checked_sub(found.len()) else { break };
            let after = (id.to_bytes() == *first).then(|| place.into());
            let own =
                view.search(&Search { after, ..Search::of_collection(id, RopeOrder::Newest, limit) })?;
            found.extend(own.into_iter().map(|(place, rope)| ([&id.to_bytes()[..], &place].concat(), rope)));
        }
        let (page, next) = paging.cut(found, |it| it.0.clone());
        let lacks = |layout| risk::of_layout(&cluster, layout).is_some_and(Risk::lacks_media);
        let at_risk = cluster.roster.tallies.iter().any(|tally| lacks(&tally.layout)).then_some(&*cluster);
        let items =
            page.into_iter().filter_map(|(_, rope)| files_of(view, &access, at_risk, rope).transpose());
        Ok(FilePage { items: items.collect::<Result<_, _>>()?, next })
    });
    page.await.map(Json)
}

/// `at_risk` is the cluster, if any title in it lacks media.
fn files_of(
    view: &View<'_>,
    access: &Access,
    at_risk: Option<&ClusterView>,
    rope: RopeId,
) -> Result<Option<TitleFiles>, StoreError> {
    let Some(head) = view.head(rope)?.filter(|head| access.may(Right::Edit, head)) else { return Ok(None) };
    let Files { own, sidecars } = view.get(&keys::files(rope))?.unwrap_or_default();
    let shown = |StoredFile { digest, modified_ms, original }| api::StoredFile {
        size_bytes: digest.size_bytes,
        sha256: digest.sha256,
        modified_ms,
        kept: original.is_some(),
    };
    let risk = match at_risk {
        Some(cluster) => view.listed(rope)?.and_then(|entry| risk::of_layouts(cluster, &entry.layouts)),
        None => None,
    };
    let (filename, file) = own.map(|own| (own.name, shown(own.file))).unzip();
    Ok(Some(TitleFiles {
        rope,
        collection: head.collection.filter(|_| access.seen_ancestors(&head.inherited) > 0),
        title: head.title,
        filename,
        file,
        sidecars: sidecars.into_iter().map(|(suffix, it)| (suffix, shown(it.file))).collect(),
        lacks_media: risk.is_some_and(Risk::lacks_media),
    }))
}

/// Make another title of a title's file
///
/// It is private and as the file was uploaded, and shares the media and the original.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/copies", tag = "files", params(("id" = String, Path), Retry), request_body = NewCopy,
    responses(
        (status = 201, description = "The new title", body = RopeStatus),
        (status = 404, description = "No such title or collection"),
        (status = 409, description = "The title no longer has that file, or the file's name is taken")))]
pub async fn copy_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    JsonBody(copy): JsonBody<NewCopy>,
) -> Result<(StatusCode, Json<RopeStatus>), Problem> {
    let head = access.head(&shared.catalog, path.id()?, Right::Edit).await?;
    let (receipt, NewCopy { title, sha256, collection, source }) = (retry.receipt(&copy), copy);
    source.iter().try_for_each(|source| check_name("source.filename", &source.filename))?;
    check_destination(&shared, &access, collection).await?;
    let rope = NewRope {
        converted: head.converted,
        left_out: head.left_out,
        renditions: head.renditions.filter(|it| it.declines_fallback),
        ..access.new_rope(checked_title(title)?, false, UPLOADED)?
    };
    let (id, receipt) = (rope.id, receipt.map(|receipt| Receipt { rope: Some(rope.id), ..receipt }));
    write(&shared, Command::Copy { from: head.id, sha256, rope, collection, source }, receipt.clone())
        .await?;
    let first = was_made(&shared.catalog, receipt.as_ref()).await?.and_then(|receipt| receipt.rope);
    let status =
        describe::current_status(&shared.catalog, &shared.nodes, Some(&access), first.unwrap_or(id)).await?;
    Ok((StatusCode::CREATED, Json(status)))
}

/// Attach a file that lies beside a title's own
///
/// `suffix` is what follows the stem in its name, and says what it is: subtitles (`.srt`, `.en.vtt`), chapters
/// (`.chapters.vtt`) or a poster (`.jpg`, `-poster.png`). It replaces an earlier one, and is kept as an original
/// if the title's own file is.
#[utoipa::path(put, path = "/api/v1/ropes/{id}/sidecars/{suffix}", tag = "files",
    params(("id" = String, Path), ("suffix" = String, Path, example = ".en.srt"), SidecarOptions, Retry),
    request_body(content = inline(FileBody), content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The title, at a new version", body = RopeStatus),
        (status = 404, description = "No such title"),
        (status = 415, description = "The file is not what its suffix says"),
        (status = 422, description = "A line of the file is wrong")))]
pub async fn put_sidecar(
    shared: State,
    access: Access,
    Segments(id, suffix): Segments,
    options: Result<QueryString<SidecarOptions>, Problem>,
    retry: Retry,
    file: FileBody,
) -> Result<Json<RopeStatus>, Problem> {
    let change = Change::of(&shared, &access, Segment(id), "Attached a file").await?;
    check_name("the suffix", &suffix)?;
    shared.catalog.require(FILING).await?;
    type Place = fn(&mut Timeline, Track) -> Result<(), Problem>;
    let files = files(&shared, change.rope.head.id).await?;
    let (content, place): (_, Place) = match SidecarKind::of(&suffix) {
        Some(SidecarKind::Subtitles(options)) => {
            let options = own_label(options, &suffix, &files, &change.rope.playable.timeline);
            (Content::Subtitles(checked(options)?), tracks::add_subtitles)
        }
        Some(SidecarKind::Chapters) => (Content::Subtitles(SubtitleOptions::default()), tracks::set_chapters),
        Some(SidecarKind::Poster) => (Content::Image(Role::Poster), tracks::set_poster),
        None => {
            return Err(
                ProblemKind::BadRequest.because("give a suffix such as .en.srt, .chapters.vtt or .jpg")
            );
        }
    };
    let is_kept = files.own.is_some_and(|own| own.file.original.is_some());
    change
        .attach_as(content, Some((suffix, options?.0.modified_ms, is_kept)), retry, file, place)
        .await
        .map(Json)
}

/// The label that the file with `suffix` had, or else one that takes no other attached file's track.
fn own_label(options: SubtitleOptions, suffix: &str, files: &Files, timeline: &Timeline) -> SubtitleOptions {
    let mut is_taken = false;
    for (other, Sidecar { strand, .. }) in &files.sidecars {
        let is_its = |track: &&Track| track.intervals().any(|it| it.strand == *strand);
        let Some(track) = timeline.tracks.iter().find(is_its) else { continue };
        if names::key(other) == names::key(suffix) {
            return SubtitleOptions { name: track.name.clone(), ..options };
        }
        is_taken |= track.role == Role::Subtitles
            && (&track.language, &track.name) == (&options.language, &options.name);
    }
    if is_taken {
        SidecarKind::named_apart(options, suffix.rsplit('.').next().unwrap_or(suffix))
    } else {
        options
    }
}

/// Remove an attached file, and the track that it became
///
/// The call is safe to repeat.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}/sidecars/{suffix}", tag = "files",
    params(("id" = String, Path), ("suffix" = String, Path, example = ".en.srt")),
    responses((status = 204, description = "The title has no such file"), (status = 404, description = "No such title")))]
pub async fn remove_sidecar(
    shared: State,
    access: Access,
    Segments(id, suffix): Segments,
) -> Result<StatusCode, Problem> {
    let change = Change::of(&shared, &access, Segment(id), "Removed an attached file").await?;
    let rope = change.rope.head.id;
    if let Some((suffix, Sidecar { strand, .. })) = sidecar(files(&shared, rope).await?, &suffix) {
        let mut timeline = change.rope.playable.timeline.clone();
        let removed =
            timeline.tracks.extract_if(.., |track| track.intervals().any(|it| it.strand == strand)).count();
        let commit =
            Some(Commit { target: change.target()?, timeline, bundle: None }).filter(|_| removed > 0);
        write(&shared, Command::RemoveSidecar { rope, suffix, commit }, None).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

pub async fn files(shared: &Shared, rope: RopeId) -> Result<Files, Problem> {
    Ok(shared.catalog.read_local(move |view| view.get(&keys::files(rope))).await?.unwrap_or_default())
}

pub fn sidecar(files: Files, suffix: &str) -> Option<(String, Sidecar)> {
    files.sidecars.into_iter().find(|it| names::key(&it.0) == names::key(suffix))
}
