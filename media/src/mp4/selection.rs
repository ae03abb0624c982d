//! Which part of a rope is played, and which of its tracks.

use std::cmp::Reverse;
use std::ops::Range;

use ropewalk_rope::browsers::is_upright;
use ropewalk_rope::{Format, Medium, Role, RopeTime, StrandId, Timeline, Track};

use crate::Error;
use crate::convert::needs_rendition;

/// Which part of a rope to play. The default is all of it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Selection {
    /// Where to start; this becomes time zero.
    pub start: Option<RopeTime>,
    /// Where to stop.
    pub end: Option<RopeTime>,
    /// Which media to include; empty for all.
    pub media: Vec<Medium>,
    /// Whether to play the tracks as uploaded, and none of their renditions.
    pub original: bool,
}

impl Selection {
    /// The tracks of the MP4: one for each video or audio track that is not itself a rendition.
    ///
    /// That is the track as uploaded, unless some browsers can't play it and it has a rendition in H.264
    /// or AAC, of which the largest is taken. `format_of` gives a strand's format, so no index is needed.
    pub fn tracks<'t, 'f>(
        &self,
        timeline: &'t Timeline,
        format_of: impl Fn(StrandId) -> Option<&'f Format>,
    ) -> Vec<&'t Track> {
        self.groups(timeline, format_of).iter().map(|group| group.tracks[0]).collect()
    }

    /// The selected video and audio tracks, by what they are renditions of.
    pub(crate) fn groups<'t, 'f>(
        &self,
        timeline: &'t Timeline,
        format_of: impl Fn(StrandId) -> Option<&'f Format>,
    ) -> Vec<Group<'t>> {
        let mut groups: Vec<Group> = Vec::new();
        let plays = |track: &&Track| {
            matches!(track.medium, Medium::Video | Medium::Audio)
                && track.role == Role::Main
                && self.includes(track.medium)
        };
        let key = |track: &Track| (track.medium, track.rendition_of.unwrap_or(track.id));
        for track in timeline.tracks.iter().filter(plays) {
            match groups.iter_mut().find(|group| key(group.original) == key(track)) {
                None => groups.push(Group { original: track, tracks: vec![track] }),
                Some(group) => {
                    group.tracks.push(track);
                    if track.rendition_of.is_none() {
                        group.original = track;
                    }
                }
            }
        }
        let format = |track: &Track| track.intervals().find_map(|interval| format_of(interval.strand));
        for Group { original, tracks } in &mut groups {
            tracks.retain(|track| !self.original || track.id == original.id);
            let renditions = tracks.iter().filter(|track| track.id != original.id);
            let stand_ins = renditions.filter_map(|&track| Some((track, stand_in_size(format(track)?)?)));
            let stand_in = stand_ins.min_by_key(|&(_, size)| Reverse(size));
            // The steps of a ladder are smaller, so H.264 of the same size is there for being deinterlaced.
            // One that is there for being upright is not needed, since players do turn an MP4.
            let is_repeated = |own: &Format| {
                let is_like = |track| format(track).is_some_and(|it| is_upright(it) == is_upright(own));
                own.picture.is_some()
                    && stand_in
                        .is_some_and(|(track, size)| Some(size) == stand_in_size(own) && is_like(track))
            };
            let needed =
                format(original).is_some_and(|format| needs_rendition([format]) || is_repeated(format));
            let first = stand_in.filter(|_| needed).map_or(original.id, |(track, _)| track.id);
            tracks.sort_by_key(|track| track.id != first);
        }
        groups
    }

    pub(crate) fn includes(&self, medium: Medium) -> bool {
        self.media.is_empty() || self.media.contains(&medium)
    }

    pub(crate) fn window(&self) -> Range<RopeTime> {
        self.start.unwrap_or_default().max(RopeTime::ZERO)..self.end.unwrap_or(RopeTime(i64::MAX))
    }
}

/// A track as uploaded, and its renditions.
pub(crate) struct Group<'t> {
    /// Its language, name and default stand for the whole group.
    pub original: &'t Track,
    /// All of them, with the one that the MP4 takes first.
    pub tracks: Vec<&'t Track>,
}

pub(crate) fn nothing_selected(timeline: &Timeline) -> Error {
    Error::NothingSelected(format!(
        "choose media that the title has, and a start before the end and within its {:.3} s",
        timeline.duration().seconds()
    ))
}

/// Pixels for H.264, channels for AAC, and `None` for any other codec.
fn stand_in_size(format: &Format) -> Option<u64> {
    let pixels = format.picture.map(|picture| u64::from(picture.width) * u64::from(picture.height));
    let size = pixels.or(format.sound.map(|sound| sound.channels.into()));
    let is_usual = format.codec.starts_with("avc") || format.codec.starts_with("mp4a.40.");
    size.filter(|_| is_usual && !needs_rendition([format]))
}
