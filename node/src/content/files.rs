//! The files in a session's folder.

use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::{self, Name, Segment};
use ropewalk_media::mp4;
use ropewalk_rope::TrackId;

use super::cache::Made;
use super::extras;
use super::plan::{self, Edition, Movie, Streams, Title};
use crate::convert::problems::media_problem;
use crate::replica::parts::Part;
use crate::session::Sessions;
use crate::session::state::Session;
use crate::store::Disk;

/// A path within the folder of a session or a CDN.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FileName {
    pub(crate) edition: Edition,
    /// `None` for the MP4.
    pub(crate) file: Option<Name>,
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
    pub title: Arc<Title>,
    pub outline: Outline,
    pub content: Content,
}

pub(crate) enum Content {
    Whole(Made),
    Movie(Arc<Movie>),
    Segment { streams: Arc<Streams>, track: TrackId, number: usize, segment: Segment },
}

impl FileName {
    pub fn parse(path: &str) -> Result<Self, Problem> {
        let (edition, name) =
            path.strip_prefix("live/").map_or((Edition::Fixed, path), |it| (Edition::Live, it));
        match (edition, Name::parse(name)) {
            (Edition::Fixed, None) if name == "video.mp4" => Ok(Self { edition, file: None }),
            (_, None) | (Edition::Live, Some(Name::Manifest)) => Err(ProblemKind::NotFound
                .because("there is no such file; start at video.mp4, main.m3u8 or main.mpd")),
            (_, file) => Ok(Self { edition, file }),
        }
    }
}

impl File {
    /// Makes a DASH manifest name its own folder. ffmpeg resolves its URLs against the one that it
    /// first asked for, and not the one that it was redirected to.
    pub fn rebase(&mut self, folder_url: &str) {
        let Content::Whole(made) = &mut self.content else { return };
        let based = format!("<BaseURL>{folder_url}/</BaseURL>\n<Period ");
        *made = String::from_utf8_lossy(&made.bytes).replacen("<Period ", &based, 1).into();
        self.outline.size_bytes = made.bytes.len() as u64;
        self.outline.etag = format!("\"{}\"", made.digest());
    }
}

impl Sessions {
    pub(crate) async fn file(&self, session: &Session, name: FileName) -> Result<File, Problem> {
        let mut title = self.title_of(session, name.edition);
        let Some(file) = name.file else {
            let movie = title.movie(&session.shelf).await?;
            let outline = Outline {
                size_bytes: movie.mp4.size_bytes(),
                content_type: movie.mp4.content_type(),
                etag: format!("\"{}\"", plan::digest(&(mp4::GENERATOR_VERSION, &title.digest))),
                lifetime: Lifetime::Immutable,
            };
            return Ok(File { title, outline, content: Content::Movie(movie) });
        };
        let is_list = matches!(file, Name::Multivariant | Name::Playlist(_) | Name::KeyframePlaylist(_));
        let mut found = None;
        if name.edition == Edition::Live {
            // A segment that is not known here may have been listed by another node.
            if !is_list {
                found = self.content(session, &title, file).await.ok();
            }
            if found.is_none() {
                title = Box::pin(self.follow(session)).await;
            }
        }
        let (content, content_type) = match found {
            Some(found) => found,
            None => self.content(session, &title, file).await?,
        };
        let (size_bytes, digest) = match &content {
            Content::Whole(made) => (made.bytes.len() as u64, made.digest().to_owned()),
            Content::Movie(movie) => (movie.mp4.size_bytes(), title.digest.clone()),
            Content::Segment { segment, .. } => (
                segment.size_bytes,
                plan::digest(&(cmaf::GENERATOR_VERSION, &title.digest, file.to_string())),
            ),
        };
        let lifetime = match file {
            _ if name.edition == Edition::Live && (is_list || file.text_track().is_some()) => {
                Lifetime::Growing
            }
            Name::Multivariant | Name::Manifest => Lifetime::Entrance,
            _ => Lifetime::Immutable,
        };
        let outline = Outline { size_bytes, content_type, etag: format!("\"{digest}\""), lifetime };
        Ok(File { title, outline, content })
    }

    /// A file of the presentation, and its media type.
    async fn content(
        &self,
        session: &Session,
        title: &Title,
        name: Name,
    ) -> Result<(Content, &'static str), Problem> {
        let streams = title.streams(&session.shelf).await?;
        let missing = || ProblemKind::NotFound.because(format!("this version of the rope has no {name}"));
        let stream = |track| streams.presentation.stream(track).ok_or_else(missing);
        let content_type = match name {
            Name::Init(track) | Name::Segment(track, _) | Name::Keyframe(track, _) => {
                stream(track)?.content_type()
            }
            _ => name.content_type().unwrap_or_default(),
        };
        let content = match name {
            Name::Segment(track, number) => {
                let segment = stream(track)?.segment(number).ok_or_else(missing)?;
                Content::Segment { streams: streams.clone(), track, number, segment }
            }
            Name::Keyframe(track, number) => {
                let keyframe = Box::pin(self.keyframe(session, title, stream(track)?, number)).await?;
                Content::Whole(keyframe.ok_or_else(missing)?.into())
            }
            _ => {
                let make = async || {
                    let made = self.small_file(session, title, &streams.presentation, name).await?;
                    made.map(Bytes::from).ok_or_else(missing)
                };
                Content::Whole(title.generate(name, make).await?)
            }
        };
        Ok((content, content_type))
    }

    /// A playlist, a manifest, an initialisation segment or a text track, if there is such a file.
    async fn small_file(
        &self,
        session: &Session,
        title: &Title,
        presentation: &cmaf::Presentation,
        name: Name,
    ) -> Result<Option<Vec<u8>>, Problem> {
        let offered = |track| !session.ticket.terms.withheld.contains(&track);
        let failed = |error| media_problem(&error);
        Ok(match name {
            Name::Multivariant => {
                Some(presentation.multivariant_playlist(offered).map_err(failed)?.into_bytes())
            }
            Name::Manifest => Some(presentation.manifest(offered).map_err(failed)?.into_bytes()),
            Name::Playlist(track) => presentation.media_playlist(track).map(String::into_bytes),
            Name::KeyframePlaylist(track) => presentation.keyframe_playlist(track).map(String::into_bytes),
            Name::Init(track) => presentation.stream(track).map(cmaf::Stream::init),
            Name::Segment(..) | Name::Keyframe(..) => None,
            Name::Text(track) | Name::HlsText(track) | Name::DashTextInit(track) | Name::DashText(track) => {
                let selection = title.selection();
                let is_wanted =
                    |it: &&ropewalk_rope::Track| it.id == track && it.medium == ropewalk_rope::Medium::Text;
                let Some(track) = title.timeline.tracks.iter().find(is_wanted) else { return Ok(None) };
                let _place = Disk::place_among(&self.extras).await?;
                let cues = extras::cues(&session.shelf, &title.playable, track, selection).await?;
                presentation.text_file(name, &cues).ok()
            }
        })
    }

    /// Fast-forward skips about, so a keyframe is read by itself, and the supplies stay where they are.
    async fn keyframe(
        &self,
        session: &Session,
        title: &Title,
        stream: &cmaf::Stream,
        number: usize,
    ) -> Result<Option<Vec<u8>>, Problem> {
        let Some(block) = stream.keyframe_block(number) else { return Ok(None) };
        let (run, block) = stream.lane.locate(block);
        let _place = Disk::place_among(&self.extras).await?;
        let table = title.tables(&session.shelf, &run.strand, block..block + 1).await?;
        let stored = session.shelf.read_one(title, &run.strand, Part::Blocks(block..block + 1)).await?;
        let start = stream.keyframe_head(number, &table).map_err(|error| media_problem(&error))?;
        Ok(stored.get(..start.frame_bytes as usize).map(|frame| [&start.head, frame].concat()))
    }
}
