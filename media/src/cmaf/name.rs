//! The names of a presentation's files, which all lie in one folder.

use std::fmt;

use ropewalk_rope::TrackId;

/// A file of a presentation. It displays as its name, which is also its relative URL.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Name {
    /// `main.m3u8`: where HLS starts.
    Multivariant,
    /// `main.mpd`: where DASH starts.
    Manifest,
    /// `t1.m3u8`: the media playlist of a video, audio or subtitle track.
    Playlist(TrackId),
    /// `t1-keys.m3u8`: the I-frame playlist of a video track.
    KeyframePlaylist(TrackId),
    /// `t1-init.mp4`: a stream's initialisation segment.
    Init(TrackId),
    /// `t1-0.m4s`: a segment, numbered from zero.
    Segment(TrackId, usize),
    /// `t1-key-0.m4s`: a single keyframe, numbered from zero.
    Keyframe(TrackId, usize),
    /// `t3.vtt`: a whole text track, for `<track>` elements and for download.
    Text(TrackId),
    /// `t3-hls.vtt`: the same with the timestamp map that HLS needs.
    HlsText(TrackId),
    /// `t3-text-init.mp4`: the initialisation segment of subtitles in DASH.
    DashTextInit(TrackId),
    /// `t3-text.m4s`: the only segment of subtitles in DASH.
    DashText(TrackId),
}

impl Name {
    /// The file that has exactly this name. Whether a presentation has it is another matter.
    pub fn parse(text: &str) -> Option<Self> {
        let name = match text {
            "main.m3u8" => Self::Multivariant,
            "main.mpd" => Self::Manifest,
            _ => {
                let rest = text.strip_prefix('t')?;
                let (track, rest) = rest.split_at(rest.find(['-', '.'])?);
                let track = TrackId(track.parse().ok()?);
                let number = |prefix| rest.strip_prefix(prefix)?.strip_suffix(".m4s")?.parse().ok();
                match rest {
                    ".m3u8" => Self::Playlist(track),
                    "-keys.m3u8" => Self::KeyframePlaylist(track),
                    "-init.mp4" => Self::Init(track),
                    ".vtt" => Self::Text(track),
                    "-hls.vtt" => Self::HlsText(track),
                    "-text-init.mp4" => Self::DashTextInit(track),
                    "-text.m4s" => Self::DashText(track),
                    _ if rest.starts_with("-key-") => Self::Keyframe(track, number("-key-")?),
                    _ => Self::Segment(track, number("-")?),
                }
            }
        };
        // One file has one name, or a cache would hold it many times over.
        (name.to_string() == text).then_some(name)
    }

    /// Its media type, or `None` where that is its stream's [`content_type`](super::Stream::content_type).
    pub fn content_type(self) -> Option<&'static str> {
        match self {
            Self::Multivariant | Self::Playlist(_) | Self::KeyframePlaylist(_) => {
                Some("application/vnd.apple.mpegurl")
            }
            Self::Manifest => Some("application/dash+xml"),
            Self::Text(_) | Self::HlsText(_) => Some("text/vtt; charset=utf-8"),
            Self::DashTextInit(_) | Self::DashText(_) => Some("application/mp4"),
            Self::Init(_) | Self::Segment(..) | Self::Keyframe(..) => None,
        }
    }

    /// The track from whose cues [`text_file`](super::Presentation::text_file) makes it, if it is text.
    pub fn text_track(self) -> Option<TrackId> {
        match self {
            Self::Text(track) | Self::HlsText(track) | Self::DashTextInit(track) | Self::DashText(track) => {
                Some(track)
            }
            _ => None,
        }
    }

    /// [`Self::Segment`] as a DASH template.
    pub(super) fn segment_template(track: TrackId) -> String {
        format!("t{}-$Number$.m4s", track.0)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Multivariant => f.write_str("main.m3u8"),
            Self::Manifest => f.write_str("main.mpd"),
            Self::Playlist(track) => write!(f, "t{}.m3u8", track.0),
            Self::KeyframePlaylist(track) => write!(f, "t{}-keys.m3u8", track.0),
            Self::Init(track) => write!(f, "t{}-init.mp4", track.0),
            Self::Segment(track, number) => write!(f, "t{}-{number}.m4s", track.0),
            Self::Keyframe(track, number) => write!(f, "t{}-key-{number}.m4s", track.0),
            Self::Text(track) => write!(f, "t{}.vtt", track.0),
            Self::HlsText(track) => write!(f, "t{}-hls.vtt", track.0),
            Self::DashTextInit(track) => write!(f, "t{}-text-init.mp4", track.0),
            Self::DashText(track) => write!(f, "t{}-text.m4s", track.0),
        }
    }
}
