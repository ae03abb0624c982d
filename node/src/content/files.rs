//! The files in the folder of a session or a CDN.

use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::{self, Name, Segment};
use ropewalk_media::mp4;
use ropewalk_rope::{Medium, RopeTime, TrackId};

use super::cache::{Answer, Loan, Turn};
use super::extras;
use super::plan::{self, ContentPlan, Edition, Movie, Streams};
use crate::convert::problems::media_problem;
use crate::replica::part::Part;
use crate::replica::reader::ReplicaReader;
use crate::store::Disk;

/// About the most that a playlist or a manifest says of one block.
const LINE_BYTES: u64 = 64;

/// A path within a folder.
#[derive(Debug, Clone)]
pub(crate) struct FileName {
    pub edition: Edition,
    /// `None` for the MP4.
    pub file: Option<Name>,
    /// The folder that a DASH manifest is to name as its own. ffmpeg resolves a manifest's URLs against the
    /// one that it first asked for, and not the one that it was redirected to.
    pub folder_url: Option<String>,
}

/// How long a file stays as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lifetime {
    /// It grows with a recording.
    Growing,
    /// It never changes, but it is where players start, so a cache must not outlast the right to play.
    Entrance,
    Immutable,
}

/// What a response's headers say of a file. It is the same on every node.
#[derive(Debug, Clone)]
pub(crate) struct Outline {
    pub size_bytes: u64,
    pub content_type: &'static str,
    pub etag: String,
    pub lifetime: Lifetime,
}

pub(crate) struct File {
    pub plan: Arc<ContentPlan>,
    pub outline: Outline,
    pub layout: Layout,
    /// The part that is built in memory, while a response is in it.
    loan: Option<Loan>,
}

pub(crate) enum Layout {
    /// All of it is built in memory.
    Built {
        name: Name,
        folder_url: Option<String>,
    },
    Movie(Arc<Movie>),
    Segment {
        streams: Arc<Streams>,
        track: TrackId,
        number: usize,
        segment: Segment,
    },
}

impl FileName {
    /// `folder_url` is asked only for a manifest.
    pub fn parse(path: &str, folder_url: impl FnOnce() -> Option<String>) -> Result<Self, Problem> {
        let (edition, name) =
            path.strip_prefix("live/").map_or((Edition::Fixed, path), |it| (Edition::Live, it));
        let file = match (edition, Name::parse(name)) {
            (Edition::Fixed, None) if name == "video.mp4" => None,
            (_, None) | (Edition::Live, Some(Name::Manifest)) => {
                let remedy = "start at video.mp4, main.m3u8 or main.mpd";
                return Err(ProblemKind::NotFound.because(format!("there is no such file; {remedy}")));
            }
            (_, file) => file,
        };
        Ok(Self { edition, file, folder_url: (file == Some(Name::Manifest)).then(folder_url).flatten() })
    }

    pub fn is_playlist(&self) -> bool {
        matches!(self.file, Some(Name::Multivariant | Name::Playlist(_) | Name::KeyframePlaylist(_)))
    }
}

fn missing(name: Name) -> Problem {
    ProblemKind::NotFound.because(format!("this version of the title has no {name}"))
}

impl File {
    pub async fn open(
        plan: Arc<ContentPlan>,
        replicas: &ReplicaReader,
        path: &FileName,
    ) -> Result<Self, Problem> {
        let outline = |size_bytes, content_type, digest: &str| {
            let is_text = path.file.is_some_and(|name| name.text_track().is_some());
            let lifetime = match path.file {
                _ if path.edition == Edition::Live && (path.is_playlist() || is_text) => Lifetime::Growing,
                Some(Name::Multivariant | Name::Manifest) => Lifetime::Entrance,
                _ => Lifetime::Immutable,
            };
            Outline { size_bytes, content_type, etag: format!("\"{digest}\""), lifetime }
        };
        let Some(name) = path.file else {
            let movie = plan.movie(replicas).await?;
            let digest = plan::digest(&(mp4::GENERATOR_VERSION, &plan.digest));
            let outline = outline(movie.mp4.size_bytes(), movie.mp4.content_type(), &digest);
            return Ok(Self { plan, outline, layout: Layout::Movie(movie), loan: None });
        };
        let streams = plan.streams(replicas).await?;
        let stream = |track| streams.presentation.stream(track).ok_or_else(|| missing(name));
        let content_type = match name {
            Name::Init(track) | Name::Segment(track, _) | Name::Keyframe(track, _) => {
                stream(track)?.content_type()
            }
            _ => name.content_type().unwrap_or_default(),
        };
        if let Name::Segment(track, number) = name {
            let segment = stream(track)?.segment(number).ok_or_else(|| missing(name))?;
            let digest = plan::digest(&(cmaf::GENERATOR_VERSION, &plan.digest, name.to_string()));
            let outline = outline(segment.size_bytes, content_type, &digest);
            let layout = Layout::Segment { streams, track, number, segment };
            return Ok(Self { plan, outline, layout, loan: None });
        }
        let answer = Box::pin(plan.built(replicas, name, path.folder_url.as_deref())).await?;
        let outline = outline(answer.as_ref().len() as u64, content_type, answer.digest());
        let layout = Layout::Built { name, folder_url: path.folder_url.clone() };
        Ok(Self { plan, outline, layout, loan: Some(answer.lend()) })
    }

    /// Some bytes from `offset` on, which lies in a file that is built in memory or in the MP4's header.
    pub async fn built_step(&mut self, replicas: &ReplicaReader, offset: u64) -> Result<Bytes, Problem> {
        let answer = match (self.loan.as_ref().and_then(Loan::answer), &self.layout) {
            (Some(answer), _) => answer,
            (None, Layout::Built { name, folder_url }) => {
                Box::pin(self.plan.built(replicas, *name, folder_url.as_deref())).await?
            }
            (None, _) => Box::pin(self.plan.movie_header(replicas)).await?,
        };
        self.loan = Some(answer.lend());
        Ok(answer.step(offset as usize))
    }

    /// A player that has reached the media has read the header.
    pub fn leave_header(&mut self) {
        self.loan = None;
    }
}

impl ContentPlan {
    /// Any file of the presentation but a segment.
    async fn built(
        &self,
        replicas: &ReplicaReader,
        name: Name,
        folder_url: Option<&str>,
    ) -> Result<Answer, Problem> {
        let streams = &self.streams(replicas).await?;
        let waits = if let Name::Playlist(track) = name { self.waits_of(track) } else { Vec::new() };
        let waited: u32 = waits.iter().map(|wait| wait.1).sum();
        let key = self.cache_key(format_args!("{waited}/{name}{}", folder_url.unwrap_or_default()));
        if let Name::Keyframe(track, number) = name {
            let stream = streams.presentation.stream(track).ok_or_else(|| missing(name))?;
            let (run, block) =
                stream.lane.locate(stream.keyframe_block(number).ok_or_else(|| missing(name))?);
            // Fast-forward skips about, so a keyframe is read by itself, and reading ahead stays where it is.
            let build = |_| async move {
                let _place = Disk::place_among(&self.caches.reading_extras).await?;
                let table = self.tables(replicas, &run.strand, block..block + 1).await?;
                let stored = self.read(replicas, &run.strand, Part::Blocks(block..block + 1)).await?;
                let start = stream.keyframe_head(number, &table).map_err(|error| media_problem(&error))?;
                let frame = stored.get(..start.frame_bytes as usize).ok_or_else(|| missing(name))?;
                Ok([&start.head, frame].concat())
            };
            return self
                .caches
                .extras
                .get(key, || 3 * u64::from(run.strand.blocks[block].size_bytes), build)
                .await;
        }
        if let Some(id) = name.text_track() {
            let track = self.timeline.tracks.iter().find(|it| it.id == id && it.medium == Medium::Text);
            let track = track.ok_or_else(|| missing(name))?;
            let build = |turn: Turn| async move {
                let _place = Disk::place_among(&self.caches.reading_extras).await?;
                let (cues, streams) =
                    (extras::cues(replicas, &self.playable, track, self.selection()).await?, streams.clone());
                let file = turn.compute(move || Ok(streams.presentation.text_file(name, &cues()?).ok()));
                file.await?.ok_or_else(|| missing(name))
            };
            return self
                .caches
                .extras
                .get(key, || extras::text_work_bytes(&self.playable, track), build)
                .await;
        }
        let lines = || {
            streams.tracks.iter().map(|track| track.blocks().len() as u64).sum::<u64>() + u64::from(waited)
        };
        let work_bytes = || LINE_BYTES * lines();
        let waits = &waits;
        let build = |_| async move { self.listing(&streams.presentation, name, folder_url, waits) };
        self.caches.playback.get(key, work_bytes, build).await
    }

    /// A playlist, a manifest or an initialisation segment.
    fn listing(
        &self,
        presentation: &cmaf::Presentation,
        name: Name,
        folder_url: Option<&str>,
        waits: &[(RopeTime, u32)],
    ) -> Result<Vec<u8>, Problem> {
        let (offered, failed) =
            (|track| !self.terms.withheld.contains(&track), |error| media_problem(&error));
        let text = match name {
            Name::Multivariant => Some(presentation.multivariant_playlist(offered).map_err(failed)?),
            Name::Manifest => {
                let base = folder_url.map(|url| format!("<BaseURL>{url}/</BaseURL>\n")).unwrap_or_default();
                Some(presentation.manifest(offered).map_err(failed)?.replacen(
                    "<Period ",
                    &(base + "<Period "),
                    1,
                ))
            }
            Name::Playlist(track) => presentation.waiting_playlist(track, waits),
            Name::KeyframePlaylist(track) => presentation.keyframe_playlist(track),
            Name::Init(track) => {
                return presentation.stream(track).map(cmaf::Stream::init).ok_or_else(|| missing(name));
            }
            _ => None,
        };
        text.map(String::into_bytes).ok_or_else(|| missing(name))
    }
}
