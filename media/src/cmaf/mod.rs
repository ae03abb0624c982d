//! A rope as CMAF streams that are never stored, with HLS playlists and a DASH manifest over them.
//!
//! A segment is a generated head, then blocks of one strand. Everything but the heads follows
//! from the block tables alone. `docs/design/segments.md` says how the streams are timed, and why.

mod boundaries;
#[doc(hidden)]
pub mod check;
mod dash;
mod fragment;
mod hls;
mod labels;
mod name;
mod schedule;
mod stream;
mod subtitles;

use std::sync::Arc;

use ropewalk_rope::strand::StrandIndex;
use ropewalk_rope::{Medium, Role, RopeTime, Timeline, Track, TrackId, browsers};

use self::labels::Label;
pub use self::name::Name;
use self::schedule::{EVENT_TARGET, Schedule};
pub use self::stream::{KeyframeHead, Segment, Stream};
use crate::Error;
use crate::mp4::lane::{Purpose, Strands};
use crate::mp4::selection::nothing_selected;
use crate::mp4::{Lane, Selection};
use crate::text::Cues;

/// Changes whenever the same rope and selection would give other bytes. It goes in the ETag.
pub const GENERATOR_VERSION: u32 = 2;

/// The streams of one rope version and selection.
#[derive(Debug)]
pub struct Presentation {
    streams: Vec<Stream>,
    subtitles: Vec<Label>,
    duration: RopeTime,
    is_growing: bool,
}

impl Presentation {
    /// Plans every selected video and audio track of `timeline`, whose strands are among `strands`.
    /// Text strands need not be.
    pub fn plan(
        timeline: &Timeline,
        strands: &[Arc<StrandIndex>],
        selection: &Selection,
    ) -> Result<Self, Error> {
        let this = Self::plan_for(Purpose::Segments, timeline, strands, selection)?;
        // So every playlist of every test is checked.
        debug_assert_eq!(this.check(&|_| true), Ok(()));
        Ok(this)
    }

    /// The same for a recording, with HLS event playlists that end once it `has_ended`.
    ///
    /// When pieces are appended or gathered, the segments that were there keep their names and bytes. They
    /// are not those of [`Self::plan`], so a viewer stays with one or the other.
    pub fn plan_event(
        timeline: &Timeline,
        strands: &[Arc<StrandIndex>],
        selection: &Selection,
        has_ended: bool,
    ) -> Result<Self, Error> {
        let this =
            Self { is_growing: !has_ended, ..Self::plan_for(Purpose::Event, timeline, strands, selection)? };
        debug_assert_eq!(this.check(&|_| true), Ok(()));
        Ok(this)
    }

    fn plan_for(
        purpose: Purpose,
        timeline: &Timeline,
        strands: &[Arc<StrandIndex>],
        selection: &Selection,
    ) -> Result<Self, Error> {
        let (mut groups, strands) = (Vec::new(), Strands::new(strands));
        for group in selection.groups(timeline, |id| strands.format(id)) {
            let mut lanes = Vec::new();
            for track in group.tracks {
                lanes.extend(Lane::plan(track, group.original, &strands, &selection.window(), purpose)?);
            }
            groups.push((Label::of(group.original), lanes));
        }
        let lanes = || groups.iter().flat_map(|(_, lanes)| lanes);
        let duration = lanes().map(Lane::duration).max().ok_or_else(|| nothing_selected(timeline))?;
        let picture_end = lanes().filter(|lane| lane.medium() == Medium::Video).map(Lane::duration).min();

        let mut streams = Vec::new();
        for (label, lanes) in groups {
            let boundaries = boundaries::choose(&lanes);
            for (lane, mut boundaries) in lanes.into_iter().zip(boundaries) {
                boundaries::join_tail(&lane, &mut boundaries, picture_end.unwrap_or(duration));
                let schedule = Schedule::plan(&lane, &boundaries, duration, purpose);
                streams.push(Stream::plan(lane, label.clone(), schedule));
            }
        }
        streams.shrink_to_fit();
        let is_subtitles = |track: &&Track| track.role == Role::Subtitles && selection.includes(Medium::Text);
        let subtitles = timeline.tracks.iter().filter(is_subtitles).map(Label::of).collect();
        Ok(Self { streams, subtitles, duration, is_growing: false })
    }

    /// How long it plays: until its last video or audio track ends.
    pub fn duration(&self) -> RopeTime {
        self.duration
    }

    /// One for each video or audio track. Renditions of a track are neighbours, and the first of them
    /// is the one that the MP4 takes.
    pub fn streams(&self) -> &[Stream] {
        &self.streams
    }

    /// The stream of a video or audio track.
    pub fn stream(&self, track: TrackId) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.lane.track == track)
    }

    /// [`Name::Multivariant`], with the video, audio and subtitle tracks that are `offered`.
    pub fn multivariant_playlist(&self, offered: impl Fn(TrackId) -> bool) -> Result<String, Error> {
        debug_assert_eq!(self.check(&offered), Ok(()));
        self.offer(&offered).map(|offer| hls::multivariant(&offer))
    }

    /// [`Name::Manifest`], with the video, audio and subtitle tracks that are `offered`.
    pub fn manifest(&self, offered: impl Fn(TrackId) -> bool) -> Result<String, Error> {
        self.offer(&offered).map(|offer| dash::manifest(&offer, self.duration))
    }

    /// [`Name::Playlist`] of a video, audio or subtitle track.
    pub fn media_playlist(&self, track: TrackId) -> Option<String> {
        self.waiting_playlist(track, &[])
    }

    /// The same for a recording that has stood still at these times, each for so many entries without media.
    #[doc(hidden)]
    pub fn waiting_playlist(&self, track: TrackId, waits: &[(RopeTime, u32)]) -> Option<String> {
        let is_subtitles = self.subtitles.iter().any(|label| label.track == track);
        let media = self.stream(track).map(|stream| hls::media(stream, self.style(), waits));
        media.or_else(|| is_subtitles.then(|| hls::subtitles(track, self.duration, self.style())))
    }

    /// [`Name::KeyframePlaylist`] of a video track.
    pub fn keyframe_playlist(&self, track: TrackId) -> Option<String> {
        self.stream(track)
            .filter(|stream| stream.keyframe_count() > 0)
            .map(|stream| hls::keyframes(stream, self.style()))
    }

    /// A file that has a [`Name::text_track`], from what [`Cues::of_track`] gives for that track and the
    /// same selection. [`Name::Text`] also serves chapters.
    pub fn text_file(&self, name: Name, cues: &Cues) -> Result<Vec<u8>, Error> {
        match (name, self.subtitles.iter().find(|label| Some(label.track) == name.text_track())) {
            (Name::Text(_), _) => Ok(cues.to_webvtt().into()),
            (Name::HlsText(_), Some(_)) => Ok(cues.to_hls_webvtt().into()),
            (Name::DashTextInit(_), Some(label)) => Ok(subtitles::init(label, cues)),
            (Name::DashText(_), Some(_)) => subtitles::segment(cues, self.duration),
            _ => Err(Error::NothingSelected(format!("{name} is not among its subtitles"))),
        }
    }

    /// The memory that the plan holds, apart from the strands' indexes, which it shares.
    pub fn heap_bytes(&self) -> usize {
        let streams = self.streams.iter().map(|stream| size_of::<Stream>() + stream.heap_bytes());
        let subtitles = self.subtitles.iter().map(|label| size_of::<Label>() + label.heap_bytes());
        streams.chain(subtitles).sum()
    }

    /// The first rule that its playlists break.
    fn check(&self, offered: &dyn Fn(TrackId) -> bool) -> Result<(), String> {
        let Ok(offer) = self.offer(offered) else { return Ok(()) };
        check::presentation(&hls::multivariant(&offer), &|uri| match Name::parse(uri)? {
            Name::Playlist(track) => self.media_playlist(track),
            Name::KeyframePlaylist(track) => self.keyframe_playlist(track),
            _ => None,
        })
    }

    fn style(&self) -> hls::Style {
        let is_event = self.streams.iter().any(|stream| stream.schedule.is_event);
        // A sliver more, so that no rounding of a segment's ends takes it past this.
        let longest = || {
            self.streams.iter().map(Stream::longest_segment).max().unwrap_or_default()
                + RopeTime(RopeTime::SECOND.0 / 100_000)
        };
        hls::Style {
            is_dated: self.streams.iter().any(|stream| stream.schedule.slots[0].start > 0),
            is_event,
            target: if is_event { EVENT_TARGET } else { longest() },
            has_ended: !self.is_growing,
        }
    }

    fn offer(&self, offered: &dyn Fn(TrackId) -> bool) -> Result<Offer<'_>, Error> {
        let groups = |medium| {
            let all = self.streams.chunk_by(|a, b| a.label.track == b.label.track);
            let kept = all.filter(|group| group[0].lane.medium() == medium).map(|group| {
                let mut kept: Vec<_> = group.iter().filter(|stream| offered(stream.lane.track)).collect();
                // A player would pick it all the same, so it is not offered beside one that can stand in.
                let stands_in = |it: &&Stream| {
                    !it.is_troublesome()
                        && kept.iter().all(|other| browsers::is_full_size(it.format(), other.format()))
                };
                if kept.iter().any(stands_in) {
                    kept.retain(|stream| !stream.is_troublesome());
                }
                kept
            });
            let mut groups: Vec<_> = kept.filter(|group| !group.is_empty()).collect();
            groups.sort_by_key(|group| !group[0].label.default);
            groups
        };
        let (video, audio) = (groups(Medium::Video), groups(Medium::Audio));
        if video.is_empty() && audio.is_empty() {
            return Err(Error::NothingSelected("no video or audio track is offered".into()));
        }
        let subtitles = self.subtitles.iter().filter(|label| offered(label.track)).collect();
        Ok(Offer { video, audio, subtitles })
    }
}

/// What one viewer may choose from. Video and audio come as groups of renditions, the default first.
struct Offer<'a> {
    video: Vec<Vec<&'a Stream>>,
    audio: Vec<Vec<&'a Stream>>,
    subtitles: Vec<&'a Label>,
}
