//! A rope as the API shows it.

use ropewalk_api::internal::{Playable, StoredStrand};
use ropewalk_api::{Problem, Rope, RopeStatus, Track};
use ropewalk_rope::RopeId;

use crate::catalog::{Catalog, Entry, Rejection};
use crate::nodes::{ClusterView, Nodes};
use crate::status::{self, risk};

pub async fn current(catalog: &Catalog, nodes: &Nodes, id: RopeId) -> Result<Rope, Problem> {
    Ok(current_status(catalog, nodes, id).await?.rope)
}

pub async fn current_status(catalog: &Catalog, nodes: &Nodes, id: RopeId) -> Result<RopeStatus, Problem> {
    let rope = catalog.read(move |view| view.listed(id)).await?;
    let cluster = nodes.reload().await?;
    Ok(with_status(&cluster, rope.ok_or(Rejection::NoRope)?))
}

pub fn with_status(cluster: &ClusterView, entry: Entry) -> RopeStatus {
    let risk = risk::mark(cluster, &entry.layouts);
    let mut status = RopeStatus::from(describe(cluster, entry));
    status.risk = risk;
    status
}

/// It needs only what [`View::listed`](crate::catalog::View::listed) gives.
pub fn describe(cluster: &ClusterView, Entry { head, playable, layouts, .. }: Entry) -> Rope {
    let replicas = layouts.iter().map(|layout| status::replica_counts(cluster, layout).0).min().unwrap_or(0);
    let replicas_wanted = cluster.roster.settings.replicas.into();
    let Playable { timeline, strands, .. } = playable;
    Rope {
        id: head.id,
        version: head.version,
        title: head.title,
        duration_s: timeline.duration().seconds(),
        public: head.public,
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
    Some(Track {
        id: track.id.0,
        medium: track.medium,
        role: track.role,
        name: track.name.clone(),
        default: track.default,
        rendition_of: track.rendition_of.map(|id| id.0),
        codec: info.format.codec.clone(),
        duration_s: track.duration().seconds(),
        bitrate_bps: info.rate.mean_bytes_per_s.saturating_mul(8),
        language: track.language.clone(),
        width: picture.map(|picture| picture.width),
        height: picture.map(|picture| picture.height),
        rotation_degrees: picture.map(|picture| picture.rotation_degrees()),
        sample_rate_hz: sound.map(|sound| sound.sample_rate_hz),
        channels: sound.map(|sound| sound.channels),
    })
}
