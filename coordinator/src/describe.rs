//! A rope as the API shows it.

use ropewalk_api::OriginalFile;
use ropewalk_api::internal::{Playable, StoredStrand};
use ropewalk_api::{Problem, Rope, RopeStatus, Track};
use ropewalk_rope::RopeId;
use ropewalk_rope::language::{self, Characteristic};

use crate::catalog::View;
use crate::catalog::access::{Access, Right};
use crate::catalog::library::keys;
use crate::catalog::{Catalog, Entry, Rejection};
use crate::consensus::StoreError;
use crate::nodes::{ClusterView, Nodes};
use crate::status::{self, risk};

pub async fn current(catalog: &Catalog, nodes: &Nodes, id: RopeId) -> Result<Rope, Problem> {
    Ok(current_status(catalog, nodes, None, id).await?.rope)
}

/// Without an `access`, it is for someone who has just stored or changed it.
pub async fn current_status(
    catalog: &Catalog,
    nodes: &Nodes,
    access: Option<&Access>,
    id: RopeId,
) -> Result<RopeStatus, Problem> {
    catalog.catch_up().await?;
    let (cluster, access) = (nodes.reload().await?, access.cloned());
    let status = catalog.read_local(move |view| status_of(view, &cluster, access.as_ref(), id));
    Ok(status.await?.ok_or(Rejection::NoRope)?)
}

pub fn status_of(
    view: &View<'_>,
    cluster: &ClusterView,
    access: Option<&Access>,
    id: RopeId,
) -> Result<Option<RopeStatus>, StoreError> {
    let Some(entry) = view.listed(id)? else { return Ok(None) };
    let head = &entry.head;
    let collection =
        head.collection.filter(|_| access.is_none_or(|it| it.seen_ancestors(&head.inherited) > 0));
    let may_edit = access.is_none_or(|it| it.may(Right::Edit, head));
    let files = if may_edit { view.get(&keys::files(id))? } else { None };
    let marks = (risk::mark(cluster, &entry.layouts), head.inherited.is_public());
    let mut status = RopeStatus::from(describe(cluster, entry));
    ((status.risk, status.public_by_collection), status.collection) = (marks, collection);
    status.may_edit = may_edit;
    status.details = view.get(&keys::details(id))?.unwrap_or_default();
    status.original = files.and_then(|it| it.own).filter(|own| own.file.original.is_some()).map(|own| {
        let (mut original, digest) = (OriginalFile::default(), own.file.digest);
        (original.name, original.size_bytes, original.sha256) = (own.name, digest.size_bytes, digest.sha256);
        original
    });
    Ok(Some(status))
}

/// It needs only what [`View::listed`](crate::catalog::View::listed) gives.
pub fn describe(cluster: &ClusterView, Entry { head, playable, layouts, .. }: Entry) -> Rope {
    let (replicas, replicas_wanted) = status::worst_counts(cluster, &layouts);
    let Playable { timeline, mut strands, .. } = playable;
    strands.retain(|strand| !strand.is_shard());
    Rope {
        id: head.id,
        version: head.version,
        public: head.is_public(),
        title: head.title,
        duration_s: timeline.duration().seconds(),
        size_bytes: strands.iter().map(|strand| strand.info.sections.file_bytes()).sum(),
        replicas,
        replicas_wanted,
        created_at: head.created_at,
        tracks: timeline.tracks.iter().filter_map(|track| describe_track(track, &strands)).collect(),
        converted: head.converted,
        silence_saved_bytes: strands.iter().map(|strand| strand.info.silence_saved_bytes).sum(),
        recording: head.recording,
        interrupted: head.interrupted,
        left_out: head.left_out,
    }
}

/// A track has the format of its first strand; one that is all gaps has none, and is not shown.
fn describe_track(track: &ropewalk_rope::Track, strands: &[StoredStrand]) -> Option<Track> {
    let first = track.intervals().next()?.strand;
    let info = &strands.iter().find(|strand| strand.info.id == first)?.info;
    let (picture, sound) = (info.format.picture, info.format.sound);
    let marks = Vec::from_iter(Characteristic::of(track).into_iter().map(Characteristic::name));
    Some(Track {
        id: track.id.0,
        medium: track.medium,
        role: track.role,
        name: track.name.clone().or_else(|| (!marks.is_empty()).then(|| marks.join(", "))),
        default: track.default,
        rendition_of: track.rendition_of.map(|id| id.0),
        codec: info.format.codec.clone(),
        duration_s: track.duration().seconds(),
        bitrate_bps: info.rate.mean_bytes_per_s.saturating_mul(8),
        language: track.language.as_deref().and_then(language::spoken).map(Into::into),
        width: picture.map(|picture| picture.width),
        height: picture.map(|picture| picture.height),
        rotation_degrees: picture.map(|picture| picture.rotation_degrees()),
        sample_rate_hz: sound.map(|sound| sound.sample_rate_hz),
        channels: sound.map(|sound| sound.channels),
    })
}
