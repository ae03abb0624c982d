//! What a title keeps when its file is replaced. Pure.

use std::collections::BTreeSet;

use ropewalk_api::internal::Playable;
use ropewalk_api::{Ladder, Problem};
use ropewalk_rope::browsers::RENDITION_SIDE_MAX;
use ropewalk_rope::edit::GENERATED_POSTER_START;
use ropewalk_rope::{Role, StrandId, Timeline, Track};

use super::tracks;

/// The steps that the title's picture has now.
pub fn ladder_of(playable: &Playable) -> Ladder {
    let side =
        |track: &Track| playable.main_strand(track)?.info.format.picture.map(|it| it.width.min(it.height));
    let step = |track: &Track| {
        let original = playable.timeline.tracks.iter().find(|other| Some(other.id) == track.rendition_of)?;
        // One that is as large stands in for the original, and is no step.
        side(track).filter(|&own| Some(own) < side(original).map(|it| (it & !1).min(RENDITION_SIDE_MAX)))
    };
    match Vec::from_iter(BTreeSet::from_iter(playable.timeline.tracks.iter().filter_map(step))) {
        heights if heights.is_empty() => Ladder::None,
        heights => Ladder::Heights(heights.into_iter().rev().take(8).collect()),
    }
}

/// `new` with the text and images of `old` that it has no fresh ones for, and a sentence if there are any.
///
/// `of_old_file` are the strands that came with the old file. What was added later outranks what the new has.
pub fn carry_over(
    old: &Timeline,
    mut new: Timeline,
    of_old_file: &BTreeSet<StrandId>,
) -> Result<(Timeline, Option<String>), Problem> {
    let mut is_timed = false;
    for track in &old.tracks {
        let is_added = track.intervals().any(|it| !of_old_file.contains(&it.strand));
        let is_same = |other: &Track| {
            (other.role, &other.language, &other.name) == (track.role, &track.language, &track.name)
        };
        match track.role {
            Role::Poster if is_added && track.intervals().all(|it| it.start != GENERATED_POSTER_START) => {
                let pieces =
                    track.intervals().take(1).map(|&it| ropewalk_rope::Piece::Interval(it)).collect();
                tracks::set_poster(&mut new, Track { pieces, ..track.clone() })?;
            }
            Role::Subtitles | Role::Chapters | Role::Slides
                if is_added && !of_old_file.is_empty() || !new.tracks.iter().any(is_same) =>
            {
                let is_free = new.tracks.iter().all(|other| other.id != track.id);
                tracks::put(&mut new, track.clone(), is_same)?;
                // It keeps its URL if it can.
                let placed = new.tracks.iter_mut().find(|other| is_same(other)).filter(|_| is_free);
                placed.into_iter().for_each(|it| it.id = track.id);
                is_timed = true;
            }
            _ => {}
        }
    }
    let note = "Kept the title's subtitles, chapters and slides; check that their times fit the new file.";
    Ok((new, is_timed.then(|| note.into())))
}
