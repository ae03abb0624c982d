//! What a session plays: a rope version under some terms, and its plans as an MP4 and as segments.
//!
//! A title is the same on every node and whichever replicas are read, so sessions share it.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::{Playable, Terms};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::Presentation;
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{Medium, Piece, RopeTime, StrandId, Timeline, Track, TrackId};
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use super::cache::Generated;
use super::track::Course;
use crate::convert::problems::media_problem;
use crate::prefetch::leg::Legs;
use crate::replica::choice::Shelf;
use crate::session::Sessions;
use crate::session::ticket::Ticket;
use crate::store::holds::Hold;

/// How long a title stays open after its last newcomer, since another is likely.
const LINGER: Duration = Duration::from_secs(2);

pub(crate) struct Title {
    pub playable: Arc<Playable>,
    terms: Terms,
    edition: Edition,
    /// The rope's, as far as the ticket reaches.
    pub timeline: Arc<Timeline>,
    /// The tracks of the MP4, each labelled as the track that it is a rendition of.
    pub chosen: Vec<Track>,
    /// Stands for all that decides the bytes but the generators' versions.
    pub digest: String,
    /// When the catalog last said that this is all of a recording.
    pub confirmed: Mutex<Instant>,
    /// Held while a newcomer is booked, so that a crowd finds the first of its number and rides with it.
    pub opening: tokio::sync::Mutex<()>,
    pub legs: Legs,
    pub generated: Arc<Generated>,
    places: HashMap<StrandId, usize>,
    movie: OnceCell<Arc<Movie>>,
    streams: OnceCell<Arc<Streams>>,
    holds: Vec<Hold>,
}

/// Which state of a recording is played. For any other rope, only the first is used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub(crate) enum Edition {
    /// What was there when the session opened.
    Fixed,
    /// What is there now, as an HLS event.
    Live,
}

/// The MP4, with a course for each of its lanes.
pub(crate) struct Movie {
    pub mp4: Mp4,
    pub courses: Vec<Arc<Course>>,
}

/// The segments, with a course for each stream.
pub(crate) struct Streams {
    pub presentation: Presentation,
    pub courses: Vec<Arc<Course>>,
}

/// The titles that sessions have open, by [`key`].
#[derive(Default)]
pub(crate) struct Titles(Mutex<HashMap<String, Opened>>);

struct Opened {
    title: Weak<Title>,
    lingering: Option<(Instant, Arc<Title>)>,
}

impl Titles {
    pub fn get(&self, key: &str) -> Option<Arc<Title>> {
        self.0.lock().get(key)?.title.upgrade()
    }

    fn keep(&self, key: String, title: &Arc<Title>) {
        let lingering = Some((Instant::now(), title.clone()));
        // Bound to a name, so that its files are let go outside the lock.
        let _before = self.0.lock().insert(key, Opened { title: Arc::downgrade(title), lingering });
    }

    pub fn sweep(&self, now: Instant) {
        let mut ended = Vec::new();
        self.0.lock().retain(|_, opened| {
            ended.extend(opened.lingering.take_if(|it| now > it.0 + LINGER));
            opened.title.strong_count() > 0
        });
    }
}

/// 128 bits of a hash of `value`, in hexadecimal.
pub(crate) fn digest(value: &impl Serialize) -> String {
    digest_of_bytes(&serde_json::to_vec(value).expect("it is plain data"))
}

pub(crate) fn digest_of_bytes(bytes: &[u8]) -> String {
    data_encoding::HEXLOWER.encode(&Sha256::digest(bytes)[..16])
}

/// The part of the terms that decides what is played.
fn choice(terms: &Terms) -> impl Serialize {
    (terms.start, terms.end, &terms.media, terms.original, &terms.withheld)
}

pub(crate) fn key(ticket: &Ticket, edition: Edition) -> String {
    let extent = (edition == Edition::Fixed).then_some(&ticket.extent);
    digest(&(ticket.rope, ticket.version, choice(&ticket.terms), edition, extent))
}

pub(crate) fn strands_of<'a>(tracks: impl IntoIterator<Item = &'a Track>) -> Vec<StrandId> {
    let all = tracks.into_iter().flat_map(Track::intervals).map(|interval| interval.strand);
    all.collect::<BTreeSet<_>>().into_iter().collect()
}

impl Sessions {
    /// The title of `playable` under `ticket`. It holds its strands from now on, and reads nothing.
    pub(crate) fn title(&self, ticket: &Ticket, playable: &Arc<Playable>, edition: Edition) -> Arc<Title> {
        let key = key(ticket, edition);
        let known = self.titles.get(&key).filter(|known| {
            known.playable.recording == playable.recording && known.playable.timeline == playable.timeline
        });
        let title = known.unwrap_or_else(|| {
            let mut title = Title::new(ticket, playable.clone(), edition, self.generated.clone());
            title.holds = self.hold_here(playable);
            let title = Arc::new(title);
            self.hold_elsewhere(&title);
            title
        });
        self.titles.keep(key, &title);
        title
    }
}

impl Title {
    fn new(ticket: &Ticket, playable: Arc<Playable>, edition: Edition, generated: Arc<Generated>) -> Self {
        let (terms, mut timeline) = (ticket.terms.clone(), playable.timeline.clone());
        let digest = match edition {
            Edition::Live => digest(&(ticket.rope, ticket.version, choice(&terms), edition)),
            Edition::Fixed if ticket.extent.is_empty() => digest(&(&playable.identity, choice(&terms))),
            Edition::Fixed => {
                shorten(&mut timeline, &ticket.extent);
                digest(&(&timeline, choice(&terms)))
            }
        };
        let mut title = Self {
            places: playable.strands.iter().enumerate().map(|(place, it)| (it.info.id, place)).collect(),
            playable,
            terms,
            edition,
            timeline: timeline.into(),
            chosen: Vec::new(),
            digest,
            confirmed: Instant::now().into(),
            opening: Default::default(),
            legs: Legs::default(),
            generated,
            movie: OnceCell::new(),
            streams: OnceCell::new(),
            holds: Vec::new(),
        };
        title.chosen = title.choose();
        title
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

    pub fn selection(&self) -> Selection {
        let Terms { start, end, original, .. } = self.terms;
        Selection { start, end, media: self.terms.media.clone(), original }
    }

    pub fn info(&self, strand: StrandId) -> Option<&StrandInfo> {
        self.places.get(&strand).map(|&place| &self.playable.strands[place].info)
    }

    pub fn infos(&self, strands: &[StrandId]) -> Vec<StrandInfo> {
        strands.iter().filter_map(|&strand| self.info(strand).cloned()).collect()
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

    pub async fn movie(&self, shelf: &Shelf) -> Result<Arc<Movie>, Problem> {
        let planning = self.movie.get_or_try_init(|| async {
            let indexes = shelf.indexes(self, &strands_of(&self.chosen)).await?;
            let (timeline, selection) = (Timeline { tracks: self.chosen.clone() }, self.selection());
            let mp4 = compute(move || Mp4::plan(&timeline, &indexes, &selection)).await?;
            let courses = mp4.lanes().iter().map(|lane| Course::of_lane(lane, |id| self.info(id)).into());
            Ok(Arc::new(Movie { courses: courses.collect(), mp4 }))
        });
        Box::pin(planning).await.cloned()
    }

    pub async fn streams(&self, shelf: &Shelf) -> Result<Arc<Streams>, Problem> {
        let planning = self.streams.get_or_try_init(|| async {
            let strands = strands_of(self.timeline.tracks.iter().filter(|track| self.terms.plays(track)));
            let indexes = shelf.indexes(self, &strands).await?;
            let (timeline, selection) = (self.timeline.clone(), self.selection());
            let (edition, ended) = (self.edition, !self.playable.recording);
            let presentation = compute(move || match edition {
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
            let courses =
                presentation.streams().iter().map(|it| Course::of_stream(it, |id| self.info(id)).into());
            Ok(Arc::new(Streams { courses: courses.collect(), presentation }))
        });
        Box::pin(planning).await.cloned()
    }
}

impl Streams {
    pub fn course(&self, track: TrackId) -> Option<&Arc<Course>> {
        self.courses.iter().find(|course| course.track == track)
    }
}

/// Runs what takes milliseconds for a long title away from the threads that send.
pub(crate) async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ropewalk_media::Error> + Send + 'static,
) -> Result<T, Problem> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|error| ProblemKind::Internal.because(error))?.map_err(|error| media_problem(&error))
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
