//! What every edit ends with: tracks that are of no use any more go, and the result is checked.

use super::{DURATION_HOURS_MAX, Error, PIECES_MAX, invalid, shows_frames};
use crate::{Medium, RopeTime, TRACKS_MAX, Timeline, Track, TrackId};

/// Removes tracks with nothing left. A rendition that outlives its original takes its place.
pub(super) fn tidy(tracks: &mut Vec<Track>) {
    let emptied: Vec<_> = tracks.extract_if(.., |track| track.pieces.is_empty()).collect();
    if tracks.iter().all(|track| track.medium != Medium::Video) {
        tracks.retain(|track| !shows_frames(track));
    }
    for gone in emptied {
        let mut orphans = tracks.iter_mut().filter(|track| track.rendition_of == Some(gone.id));
        if let Some(heir) = orphans.next() {
            (heir.rendition_of, heir.default) = (None, gone.default);
            orphans.for_each(|track| track.rendition_of = Some(heir.id));
        }
    }
}

/// Removes the renditions that have become the same as their originals, and gives their ids.
pub(super) fn remove_copies(tracks: &mut Vec<Track>) -> Vec<TrackId> {
    let is_copy = |track: &&Track| {
        tracks.iter().any(|other| Some(other.id) == track.rendition_of && other.pieces == track.pieces)
    };
    let copies: Vec<_> = tracks.iter().filter(is_copy).map(|track| track.id).collect();
    tracks.retain(|track| !copies.contains(&track.id));
    copies
}

pub(super) fn check(timeline: &Timeline, has_clip: bool) -> Result<(), Error> {
    let field = if has_clip { "with" } else { "end_s" };
    let past = |limit: String| Err(invalid(field, format!("would give the title over {limit}; split it")));
    if timeline.duration() == RopeTime::ZERO {
        Err(invalid(field, "leaves no video or audio; choose another stretch, or delete the title"))
    } else if timeline.tracks.len() > TRACKS_MAX {
        past(format!("{TRACKS_MAX} tracks"))
    } else if timeline.tracks.iter().any(|track| track.pieces.len() > PIECES_MAX) {
        past(format!("{PIECES_MAX} pieces in a track"))
    } else if timeline.duration().0 > DURATION_HOURS_MAX * 3600 * RopeTime::SECOND.0 {
        past(format!("{DURATION_HOURS_MAX} hours"))
    } else {
        Ok(())
    }
}
