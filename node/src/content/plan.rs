//! One version of a rope under one selection, laid out as an MP4 and as segments.
//!
//! A plan is the same on every node and whichever replicas are read, so sessions share it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_api::internal::pushes::Wait;
use ropewalk_api::internal::{Playable, Terms};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::Presentation;
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::{Medium, Piece, Role, RopeId, RopeTime, StrandId, Timeline, Track, TrackId};
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use super::cache::{Caches, Turn};
use super::extras;
use super::track::TrackPlan;
use crate::replica::choice::no_replica;
use crate::replica::holds::ReplicaHolds;
use crate::replica::part::Part;
use crate::replica::reader::{ReplicaReader, in_order};
use crate::store::Disk;

/// All that decides what a plan plays.
pub(crate) struct PlanKey<'a> {
    pub rope: RopeId,
    pub version: u64,
    pub terms: &'a Terms,
    pub edition: Edition,
    /// How long each track was when the viewer came, if the rope was being recorded.
    pub extent: &'a [(TrackId, RopeTime)],
}

pub(crate) struct ContentPlan {
    pub playable: Arc<Playable>,

    pub(super) terms: Terms,
    edition: Edition,
    /// The rope's, as far as the extent reaches.
    pub timeline: Arc<Timeline>,
    /// The tracks of the MP4, each labelled as the track that it is a rendition of.
    pub chosen: Vec<Track>,
    /// Stands for all that decides the bytes but the generators' versions.
    pub digest: String,
    /// When the catalog last said that this is all of a recording.
    pub confirmed: Mutex<Instant>,
    /// Where the recording has stood still, once the catalog has said.
    waits: Mutex<Option<Vec<Wait>>>,
    /// Held while a newcomer is booked, so that a crowd finds the first of its number and shares its reads.
    pub opening: tokio::sync::Mutex<()>,
    pub(super) caches: Arc<Caches>,
    /// Tells the states of a growing recording apart, which have one digest. Zero for any other plan.
    state: u64,
    places: HashMap<StrandId, usize>,
    movie: OnceCell<Arc<Movie>>,
    streams: OnceCell<Arc<Streams>>,
    _holds: Arc<ReplicaHolds>,
}

/// Which state of a recording is played. For any other rope, only the first is used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub(crate) enum Edition {
    /// What was there when the session opened.
    Fixed,
    /// What is there now, as an HLS event.
    Live,
}

/// The MP4, with a plan for each of its lanes.
pub(crate) struct Movie {
    pub mp4: Mp4,
    pub tracks: Vec<Arc<TrackPlan>>,
}

/// The segments, with a plan for each stream.
pub(crate) struct Streams {
    pub presentation: Presentation,
    pub tracks: Vec<Arc<TrackPlan>>,
}

/// 128 bits of a hash of `value`, in hexadecimal.
pub(crate) fn digest(value: &impl Serialize) -> String {
    digest_of_bytes(&serde_json::to_vec(value).expect("it is plain data"))
}

pub(super) fn digest_of_bytes(bytes: &[u8]) -> String {
    data_encoding::HEXLOWER.encode(&Sha256::digest(bytes)[..16])
}

/// The part of the terms that decides what is played.
fn choice(terms: &Terms) -> impl Serialize {
    (terms.start, terms.end, &terms.media, terms.original, &terms.withheld)
}

impl PlanKey<'_> {
    pub(super) fn name(&self) -> String {
        let extent = (self.edition == Edition::Fixed).then_some(self.extent);
        digest(&(self.rope, self.version, choice(self.terms), self.edition, extent))
    }
}

pub(crate) fn strands_of<'a>(tracks: impl IntoIterator<Item = &'a Track>) -> Vec<StrandId> {
    in_order(tracks.into_iter().flat_map(Track::intervals).map(|interval| interval.strand))
}

impl ContentPlan {
    pub(super) fn new(
        key: &PlanKey,
        playable: Arc<Playable>,
        caches: Arc<Caches>,
        _holds: Arc<ReplicaHolds>,
    ) -> Self {
        let (terms, edition, mut timeline) = (key.terms.clone(), key.edition, playable.timeline.clone());
        let digest = match edition {
            Edition::Live => digest(&(key.rope, key.version, choice(&terms), edition)),
            // Release 0.1.0 gives other bytes for these terms: an MP4 without the subtitles.
            Edition::Fixed if key.extent.is_empty() && terms.media.contains(&Medium::Text) => {
                digest(&(&playable.identity, choice(&terms), Medium::Text))
            }
            Edition::Fixed if key.extent.is_empty() => digest(&(&playable.identity, choice(&terms))),
            Edition::Fixed => {
                shorten(&mut timeline, key.extent);
                digest(&(&timeline, choice(&terms)))
            }
        };
        let mut plan = Self {
            places: playable.strands.iter().enumerate().map(|(place, it)| (it.info.id, place)).collect(),
            playable,
            terms,
            edition,
            timeline: timeline.into(),
            chosen: Vec::new(),
            digest,
            confirmed: Instant::now().into(),
            waits: Mutex::default(),
            opening: Default::default(),
            caches,
            state: if edition == Edition::Live { fastrand::u64(..) } else { 0 },
            movie: OnceCell::new(),
            streams: OnceCell::new(),
            _holds,
        };
        plan.chosen = plan.choose();
        plan
    }

    fn choose(&self) -> Vec<Track> {
        let find = |id: TrackId| self.timeline.tracks.iter().find(|track| track.id == id);
        let tracks = self.selection().tracks(&self.timeline, |id| self.info(id).map(|info| &info.format));
        let labelled = tracks.into_iter().map(|track| {
            let played = find(self.playable.offered_for(track, &self.terms).id).unwrap_or(track);
            let original = track.rendition_of.and_then(find).unwrap_or(track);
            Track { id: played.id, pieces: played.pieces.clone(), rendition_of: None, ..original.clone() }
        });
        labelled.filter(|track| track.intervals().next().is_some()).collect()
    }

    pub fn is_live(&self) -> bool {
        self.edition == Edition::Live
    }

    pub fn knows_waits(&self) -> bool {
        self.waits.lock().is_some()
    }

    pub fn waits(&self) -> Vec<Wait> {
        self.waits.lock().clone().unwrap_or_default()
    }

    /// It keeps the later of these and those that it has.
    pub fn note_waits(&self, waits: Vec<Wait>) {
        let (mut known, total) =
            (self.waits.lock(), |waits: &[Wait]| waits.iter().map(|it| it.count).sum::<u32>());
        if known.as_deref().is_none_or(|known| total(known) < total(&waits)) {
            *known = Some(waits);
        }
    }

    /// The times at which a track has stood still, each with its count of entries.
    pub(super) fn waits_of(&self, track: TrackId) -> Vec<(RopeTime, u32)> {
        let of_track = |wait: &Wait| {
            let (_, length) = wait.lengths.iter().find(|it| it.0 == track)?;
            Some((*length - self.terms.start.unwrap_or_default(), wait.count))
        };
        self.waits.lock().iter().flatten().filter_map(of_track).collect()
    }

    pub(super) fn selection(&self) -> Selection {
        let Terms { start, end, original, .. } = self.terms;
        Selection { start, end, media: self.terms.media.clone(), original }
    }

    pub fn info(&self, strand: StrandId) -> Option<&StrandInfo> {
        self.places.get(&strand).map(|&place| &self.playable.strands[place].info)
    }

    pub fn infos(&self, strands: &[StrandId]) -> Vec<StrandInfo> {
        strands.iter().filter_map(|&strand| self.info(strand).cloned()).collect()
    }

    /// The name under which one of its files, or a part of one, is cached.
    pub(super) fn cache_key(&self, name: impl std::fmt::Display) -> String {
        format!("{}/{:x}/{name}", self.digest, self.state)
    }

    /// A part of one of its strands, with no reservation.
    pub(super) async fn read(
        &self,
        replicas: &ReplicaReader,
        strand: &StrandIndex,
        part: Part,
    ) -> Result<Bytes, Problem> {
        let info = self.info(strand.description.id).ok_or_else(no_replica)?;
        replicas.read(&[(info, strand, part)]).await?.pop().ok_or_else(no_replica)
    }

    pub fn duration_s(&self) -> f64 {
        let end = self.terms.end.unwrap_or_else(|| self.timeline.duration());
        (end - self.terms.start.unwrap_or_default()).seconds()
    }

    /// The picture and the sound that a player of segments is expected to start with.
    pub fn first_tracks(&self) -> Vec<&Track> {
        let first = |medium| {
            self.chosen.iter().filter(|track| track.medium == medium).min_by_key(|track| !track.default)
        };
        [Medium::Video, Medium::Audio].into_iter().filter_map(first).collect()
    }

    /// The strands whose first blocks are likely to be wanted right after their indexes.
    pub fn early_strands(&self) -> Vec<StrandId> {
        let from_start = self.terms.start.is_none() && self.edition == Edition::Fixed;
        let firsts = self.first_tracks().into_iter().filter_map(|track| track.intervals().next());
        firsts.filter(|_| from_start).map(|interval| interval.strand).collect()
    }

    pub async fn movie(&self, replicas: &ReplicaReader) -> Result<Arc<Movie>, Problem> {
        let planning = self.movie.get_or_try_init(|| async {
            let indexes =
                replicas.indexes(self.infos(&strands_of(&self.chosen)), &self.early_strands()).await?;
            let (timeline, selection) = (Timeline { tracks: self.chosen.clone() }, self.selection());
            let mut mp4 = Turn::default().compute(move || Mp4::plan(&timeline, &indexes, &selection)).await?;
            let is_wanted =
                |track: &&Track| track.role == Role::Subtitles && self.terms.media.contains(&Medium::Text);
            for track in self.timeline.tracks.iter().filter(is_wanted) {
                let _place = Disk::place_among(&self.caches.reading_extras).await?;
                let cues = extras::cues(replicas, &self.playable, track, self.selection()).await?;
                let track = track.clone();
                mp4 = Turn::default().compute(move || mp4.with_subtitles(&track, &cues()?)).await?;
            }
            let tracks = mp4.lanes().iter().map(|lane| TrackPlan::of_lane(lane, |id| self.info(id)).into());
            Ok(Arc::new(Movie { tracks: tracks.collect(), mp4 }))
        });
        Box::pin(planning).await.cloned()
    }

    pub async fn streams(&self, replicas: &ReplicaReader) -> Result<Arc<Streams>, Problem> {
        let planning = self.streams.get_or_try_init(|| async {
            let strands = strands_of(self.timeline.tracks.iter().filter(|track| self.terms.plays(track)));
            let indexes = replicas.indexes(self.infos(&strands), &self.early_strands()).await?;
            let (timeline, selection) = (self.timeline.clone(), self.selection());
            let (edition, ended) = (self.edition, !self.playable.recording);
            let presentation = Turn::default().compute(move || match edition {
                Edition::Fixed => Presentation::plan(&timeline, &indexes, &selection),
                Edition::Live => Presentation::plan_event(&timeline, &indexes, &selection, ended),
            });
            let presentation = presentation.await.map_err(|problem| match problem {
                _ if !ended && problem.is(ProblemKind::BadRequest) => Problem {
                    retry_after_s: Some(1),
                    ..ProblemKind::Unavailable
                        .because("the recording has no whole segment yet; try again shortly")
                },
                problem => problem,
            })?;
            let tracks =
                presentation.streams().iter().map(|it| TrackPlan::of_stream(it, |id| self.info(id)).into());
            Ok(Arc::new(Streams { tracks: tracks.collect(), presentation }))
        });
        Box::pin(planning).await.cloned()
    }
}

impl Streams {
    pub fn track(&self, id: TrackId) -> Option<&Arc<TrackPlan>> {
        self.tracks.iter().find(|track| track.id == id)
    }
}

/// Cuts a recording back to the tracks and lengths that it once had.
fn shorten(timeline: &mut Timeline, extent: &[(TrackId, RopeTime)]) {
    timeline.tracks.retain_mut(|track| {
        let Some(&(_, mut left)) = extent.iter().find(|it| it.0 == track.id) else { return false };
        track.pieces.retain_mut(|piece| {
            let (Piece::Gap(duration) | Piece::Interval(ropewalk_rope::Interval { duration, .. })) = piece;
            *duration = left.min(*duration);
            left = left - *duration;
            *duration > RopeTime::ZERO
        });
        true
    });
}
