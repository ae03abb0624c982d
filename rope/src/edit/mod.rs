//! The operations on ropes (Rangan and Vin 1991, 4.1). Each makes a new timeline over the same strands.
//!
//! [`apply`] carries one out, and [`recodes`] then says which stretches of the result would not play as
//! they are. Both may first ask for the [`Frames`] around a cut, by [`Error::Needs`].

mod fit;
mod frames;
mod matching;
mod pieces;
mod seams;
mod snap;
mod strands;
mod tidy;

use std::ops::Range;

pub use self::fit::fits;
pub use self::frames::{Frames, Probe};
use self::pieces::Pieces;
pub use self::seams::{Reason, Recode, recodes, substitute};
use self::snap::Cutter;
pub use self::strands::Strands;
use self::tidy::{check, remove_copies, tidy};
use crate::{Medium, Role, RopeTime, StrandId, Ticks, Timeline, Track, TrackId};

/// The most pieces in a track.
pub const PIECES_MAX: usize = 50_000;

/// The longest that an edit may make a rope.
pub const DURATION_HOURS_MAX: i64 = 1000;

/// Marks a poster as a frame of the picture: its one short interval starts here in its strand, and lies at
/// that frame in the rope. Any other poster starts at zero.
pub const GENERATED_POSTER_START: Ticks = Ticks(1);

/// Part of another rope, or of the same.
#[derive(Debug, Clone, Copy)]
pub struct Clip<'a> {
    /// That rope.
    pub timeline: &'a Timeline,
    /// From its start, unless given.
    pub start: Option<RopeTime>,
    /// To its end, unless given.
    pub end: Option<RopeTime>,
}

/// What to do to a rope.
#[derive(Debug, Clone, Copy)]
pub enum Operation<'a> {
    /// Keeps only a stretch.
    Substring {
        /// Where it starts.
        start: RopeTime,
        /// Where it ends.
        end: RopeTime,
    },
    /// Adds a clip at the end.
    Concat {
        /// The clip.
        with: Clip<'a>,
    },
    /// Adds a clip, and moves what follows later.
    Insert {
        /// Where it goes.
        at: RopeTime,
        /// The clip.
        with: Clip<'a>,
    },
    /// Puts a clip in place of a stretch.
    Replace {
        /// Where the stretch starts.
        start: RopeTime,
        /// Where it ends.
        end: RopeTime,
        /// The clip.
        with: Clip<'a>,
    },
    /// Takes a stretch out.
    Delete {
        /// Where it starts.
        start: RopeTime,
        /// Where it ends.
        end: RopeTime,
    },
}

/// An operation, and what it acts on.
///
/// If that leaves out any video or audio track, the other tracks stay as they are, and time that is
/// taken out becomes a gap, so that what follows keeps its place.
#[derive(Debug, Clone)]
pub struct Edit<'a> {
    /// What to do.
    pub operation: Operation<'a>,
    /// Which media; empty for all.
    pub media: Vec<Medium>,
    /// Which tracks, each with its renditions; empty for all.
    pub tracks: Vec<TrackId>,
    /// Whether to cut on the nearest frame, and not the nearest keyframe.
    pub exact: bool,
}

/// The result of an edit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Edited {
    /// The new version.
    pub timeline: Timeline,
    /// One for each time that was given.
    pub cuts: Vec<Cut>,
    /// Renditions that the clip has nothing for.
    pub dropped: Vec<TrackId>,
}

/// Where a cut landed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cut {
    /// The request's name for it, such as `with.start_s`.
    pub field: &'static str,
    /// The time that was given.
    pub asked: RopeTime,
    /// The time that was used, in the same rope.
    pub landed: RopeTime,
}

/// Why there is no result, or none yet.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request is wrong.
    #[error("`{field}` {reason}")]
    Invalid {
        /// The request's name for what is wrong.
        field: &'static str,
        /// The rest of a sentence that starts with the field.
        reason: String,
    },
    /// A timeline names a strand whose format was not given.
    #[error("strand {0} is not in the catalog")]
    UnknownStrand(StrandId),
    /// Answer these with [`Strands::add_frames`], and call again.
    #[error("the frames around {} cuts are not known", .0.len())]
    Needs(Vec<Probe>),
}

fn invalid(field: &'static str, reason: impl Into<String>) -> Error {
    Error::Invalid { field, reason: reason.into() }
}

/// Carries out `edit` on `base`.
pub fn apply(base: &Timeline, edit: &Edit, strands: &Strands) -> Result<Edited, Error> {
    let scope = Scope::of(base, edit)?;
    let mut cutter = Cutter::new(strands, edit.exact);
    let lead = lead_track(base, |track| scope.moves(track));
    let end = base.duration();
    let (taken_out, with) = match edit.operation {
        Operation::Concat { with } => (end..end, Some(with)),
        Operation::Insert { at, with } => {
            let at = cutter.cut("at_s", at, end, lead)?;
            (at..at, Some(with))
        }
        Operation::Replace { start, end: until, with } => {
            (cutter.stretch(["start_s", "end_s"], Some(start), Some(until), end, lead)?, Some(with))
        }
        Operation::Substring { start, end: until } | Operation::Delete { start, end: until } => {
            (cutter.stretch(["start_s", "end_s"], Some(start), Some(until), end, lead)?, None)
        }
    };
    let clip = with.map(|Clip { timeline, start, end }| {
        let lead = lead_track(timeline, |track| scope.takes(track) && (lead.is_some() || scope.may_add()));
        Ok((timeline, cutter.stretch(["with.start_s", "with.end_s"], start, end, timeline.duration(), lead)?))
    });
    let clip = clip.transpose()?;
    let cuts = cutter.finish()?;

    let (mut tracks, mut dropped) = match edit.operation {
        Operation::Substring { .. } => (substring(base, &scope, &taken_out, strands)?, Vec::new()),
        _ => splice(base, &scope, &taken_out, clip, strands)?,
    };
    tidy(&mut tracks);
    dropped.extend(remove_copies(&mut tracks));
    let timeline = Timeline { tracks };
    check(&timeline, with.is_some())?;
    Ok(Edited { timeline, cuts, dropped })
}

/// Which tracks an edit acts on.
struct Scope<'a> {
    media: &'a [Medium],
    /// The ids of the tracks as uploaded.
    groups: Vec<TrackId>,
    /// Whether that is every video and audio track of the rope, so that all else goes along.
    is_whole: bool,
    /// Whether it has the main picture, which the sprite and a generated poster were made from.
    has_picture: bool,
    /// Whether a clip takes the place of a stretch, which the tracks that were not named then keep.
    replaces: bool,
}

impl<'a> Scope<'a> {
    fn of(base: &Timeline, edit: &'a Edit) -> Result<Self, Error> {
        let group = |id: &TrackId| {
            let track = base.tracks.iter().find(|track| track.id == *id);
            track
                .map(group_of)
                .ok_or_else(|| invalid("tracks", format!("names track {}, which the title lacks", id.0)))
        };
        let groups = edit.tracks.iter().map(group).collect::<Result<_, _>>()?;
        let replaces = matches!(edit.operation, Operation::Replace { .. });
        let mut this = Self { media: &edit.media, groups, is_whole: false, has_picture: false, replaces };
        let mut continuous = base.tracks.iter().filter(|track| track.medium.is_continuous());
        this.is_whole = continuous.all(|track| this.names(track));
        this.has_picture = main_picture(base).is_some_and(|track| this.names(track));

        let (whose, has_any) = match edit.operation {
            Operation::Substring { .. } | Operation::Delete { .. } => {
                ("the title", base.tracks.iter().any(|track| this.names(track)))
            }
            Operation::Concat { with } | Operation::Insert { with, .. } | Operation::Replace { with, .. } => {
                let is_wanted = |track: &Track| {
                    let mut chosen = base.tracks.iter().filter(|own| this.names(own));
                    this.takes(track) && (this.may_add() || chosen.any(|own| own.medium == track.medium))
                };
                ("the other title", with.timeline.tracks.iter().any(is_wanted))
            }
        };
        match (edit.media.is_empty(), edit.tracks.is_empty()) {
            (false, _) if !has_any => Err(invalid("media", format!("names nothing that {whose} has"))),
            (_, false) if !has_any => Err(invalid("tracks", format!("names no medium that {whose} has"))),
            _ => Ok(this),
        }
    }

    fn has_medium(&self, medium: Medium) -> bool {
        self.media.is_empty() || self.media.contains(&medium)
    }

    /// Whether the request picks this track of the rope.
    fn names(&self, track: &Track) -> bool {
        let is_listed = self.groups.is_empty() || self.groups.contains(&group_of(track));
        self.has_medium(track.medium) && is_listed && !shows_frames(track)
    }

    /// Whether this track of the rope changes. An uploaded poster stands for all of it, and so never does.
    fn moves(&self, track: &Track) -> bool {
        if shows_frames(track) {
            self.has_picture
        } else {
            track.role != Role::Poster && (self.is_whole || self.names(track))
        }
    }

    /// Whether this track of the rope keeps what it has in the stretch, and only moves with what follows.
    fn spares(&self, track: &Track) -> bool {
        self.replaces && self.moves(track) && !self.names(track) && !shows_frames(track)
    }

    /// Whether this track of the clip is used.
    fn takes(&self, track: &Track) -> bool {
        self.has_medium(if shows_frames(track) { Medium::Video } else { track.medium })
    }

    /// Whether tracks that only the clip has are added.
    fn may_add(&self) -> bool {
        self.groups.is_empty()
    }
}

fn group_of(track: &Track) -> TrackId {
    track.rendition_of.unwrap_or(track.id)
}

/// Whether these are images of the main picture's frames. They move with it and with nothing else, so a
/// frame is in the rope exactly if their track still has its moment.
fn shows_frames(track: &Track) -> bool {
    let is_generated = || track.intervals().any(|interval| interval.start >= GENERATED_POSTER_START);
    track.role == Role::Sprite || (track.role == Role::Poster && is_generated())
}

fn main_picture(timeline: &Timeline) -> Option<&Track> {
    lead_track(timeline, |_| true)
}

/// The video track on whose frames the cuts land.
fn lead_track(timeline: &Timeline, is_used: impl Fn(&Track) -> bool) -> Option<&Track> {
    let video = timeline.tracks.iter().filter(|track| track.medium == Medium::Video && is_used(track));
    video.min_by_key(|track| (track.rendition_of.is_some(), !track.default))
}

fn substring(
    base: &Timeline,
    scope: &Scope,
    kept: &Range<RopeTime>,
    strands: &Strands,
) -> Result<Vec<Track>, Error> {
    let mut tracks = Vec::new();
    for track in &base.tracks {
        if track.role == Role::Poster && !shows_frames(track) {
            tracks.push(track.clone());
        } else if scope.names(track) || (shows_frames(track) && scope.has_picture) {
            let mut pieces = Pieces::new(strands);
            pieces.add(&track.pieces, kept)?;
            tracks.push(pieces.into_track(track));
        }
    }
    Ok(tracks)
}

/// Puts `clip` in place of `taken_out`, and returns the tracks and the renditions that were dropped.
fn splice(
    base: &Timeline,
    scope: &Scope,
    taken_out: &Range<RopeTime>,
    clip: Option<(&Timeline, Range<RopeTime>)>,
    strands: &Strands,
) -> Result<(Vec<Track>, Vec<TrackId>), Error> {
    let their_picture = clip.as_ref().and_then(|&(with, _)| main_picture(with));
    let (theirs, wanted) =
        clip.map_or((&[][..], RopeTime::ZERO..RopeTime::ZERO), |(with, time)| (&with.tracks, time));
    let ours: Vec<_> =
        base.tracks.iter().filter(|track| scope.moves(track) && !scope.spares(track)).collect();
    let usable = theirs.iter().filter(|track| track.role != Role::Poster && scope.takes(track));
    let mut usable: Vec<_> = usable.collect();
    let mut matched = matching::pair(&ours, &usable, strands)?;
    // The clip's thumbnails and generated poster come only if its main picture goes into the rope's.
    let takes_picture = their_picture.is_some_and(|other| match main_picture(base) {
        Some(own) => matched.partners.get(&own.id).is_some_and(|taken| group_of(taken) == other.id),
        None => scope.may_add() && scope.takes(other),
    });
    if !takes_picture {
        usable.retain(|track| !shows_frames(track));
        matched = matching::pair(&ours, &usable, strands)?;
    }
    let kept_length = if scope.is_whole { RopeTime::ZERO } else { taken_out.end - taken_out.start };
    let (resumes, end) = (taken_out.start + kept_length.max(wanted.end - wanted.start), base.duration());
    // Every part is padded to its full length, so that tracks of unequal lengths can't drift apart.
    let joined = |label: &Track, own: &[_], other: &[_]| {
        let mut pieces = Pieces::new(strands);
        pieces.add(own, &(RopeTime::ZERO..taken_out.start))?;
        pieces.add(other, &wanted)?;
        pieces.pad_to(resumes);
        pieces.add(own, &(taken_out.end..end))?;
        Ok(pieces.into_track(label))
    };

    let spared = |track: &Track| {
        let mut pieces = Pieces::new(strands);
        pieces.add(&track.pieces, &(RopeTime::ZERO..taken_out.end.min(resumes)))?;
        pieces.pad_to(resumes);
        pieces.add(&track.pieces, &(taken_out.end..end))?;
        Ok(pieces.into_track(track))
    };

    let mut tracks = Vec::new();
    for track in base.tracks.iter().filter(|track| !matched.dropped.contains(&track.id)) {
        let other = matched.partners.get(&track.id).map_or(&[][..], |other| &other.pieces);
        tracks.push(match (scope.moves(track), scope.spares(track)) {
            (true, false) => joined(track, &track.pieces, other)?,
            (true, true) if taken_out.end < end => spared(track)?,
            _ => track.clone(),
        });
    }
    let first_id = base.tracks.iter().map(|track| track.id.0).max().unwrap_or(0) + 1;
    let added = if scope.may_add() { &matched.unmatched[..] } else { &[] };
    let new_id = |id| Some(TrackId(first_id + added.iter().position(|track| track.id == id)? as u32));
    for (id, other) in (first_id..).zip(added) {
        let is_first = !base.tracks.iter().any(|own| (own.medium, own.role) == (other.medium, other.role));
        tracks.push(Track {
            id: TrackId(id),
            default: other.default && is_first,
            rendition_of: other.rendition_of.and_then(new_id),
            ..joined(other, &[], &other.pieces)?
        });
    }
    let is_poster = |track: &&Track| track.role == Role::Poster && !track.pieces.is_empty();
    if let (None, Some(poster)) = (tracks.iter().find(is_poster), theirs.iter().find(is_poster)) {
        let id = TrackId(first_id + added.len() as u32);
        if shows_frames(poster) && takes_picture {
            tracks.push(Track { id, ..joined(poster, &[], &poster.pieces)? });
        } else if !shows_frames(poster) && scope.has_medium(Medium::Video) {
            tracks.push(Track { id, ..poster.clone() });
        }
    }
    Ok((tracks, matched.dropped))
}

#[cfg(test)]
mod tests;
