//! Which renditions a title lacks, and where they go once they are made. Pure.

use std::collections::BTreeSet;

use ropewalk_api::internal::Playable;
use ropewalk_api::{Ladder, Problem, ProblemKind};
use ropewalk_rope::{Format, Medium, Role, TRACKS_MAX, Timeline, Track, browsers};

use crate::catalog::WantedRenditions;
use crate::uploads::{replacing, tracks};

const STEPS_MAX: usize = 8;

/// Renditions or images of one track.
#[derive(Debug, Clone)]
pub struct Lack {
    pub original: Track,
    /// With no steps, it is the fallback.
    pub ladder: Ladder,
    /// Whether it is the poster and the sprite instead.
    pub images: bool,
}

fn format<'a>(playable: &'a Playable, track: &Track) -> Option<&'a Format> {
    playable.main_strand(track).map(|strand| &strand.info.format)
}

/// The formats of the renditions of `original`.
fn renditions<'a>(playable: &'a Playable, original: &'a Track) -> impl Iterator<Item = &'a Format> {
    let own = playable.timeline.tracks.iter().filter(|track| track.rendition_of == Some(original.id));
    own.filter_map(|track| format(playable, track))
}

/// The next thing to make. Images and sound come first, since they are quick.
pub fn next(playable: &Playable, wanted: &WantedRenditions, has_fallbacks: bool) -> Option<Lack> {
    let all = &playable.timeline.tracks;
    let originals = || all.iter().filter(|it| it.role == Role::Main && it.rendition_of.is_none());
    let lacks_fallback = |track: &&Track| {
        format(playable, track).is_some_and(|own| {
            let will_do = |other: &Format| browsers::is_fallback(other) && browsers::is_full_size(other, own);
            track.medium.is_continuous() && !will_do(own) && !renditions(playable, track).any(will_do)
        })
    };
    let picture = originals().filter(|it| it.medium == Medium::Video).min_by_key(|it| !it.default);
    if let Some(picture) = picture.filter(|it| wanted.images && it.intervals().next().is_some()) {
        return Some(Lack { original: picture.clone(), ladder: Ladder::None, images: true });
    }
    let has_fallbacks = has_fallbacks && !wanted.declines_fallback;
    if has_fallbacks
        && all.len() < TRACKS_MAX
        && let Some(original) = originals().filter(lacks_fallback).min_by_key(|it| it.medium == Medium::Video)
    {
        return Some(Lack { original: original.clone(), ladder: Ladder::None, images: false });
    }
    let picture = picture?;
    let (full, present) = (format(playable, picture)?, heights(playable));
    let is_missing = |&height: &u32| Some(height) < browsers::short_side(full) && !present.contains(&height);
    // Release 0.1.0 left the steps of a portrait clip on their side.
    let is_turned = |it: &Format| !browsers::is_upright(it) && !browsers::is_full_size(it, full);
    let is_due = wanted.heights.iter().any(is_missing)
        || (has_fallbacks && renditions(playable, picture).any(is_turned));
    let ladder =
        Ladder::Heights(merged(&present, wanted.heights.iter().copied().filter(is_missing).collect()));
    is_due.then(|| Lack { original: picture.clone(), ladder, images: false })
}

/// Those of the title's ladder.
pub fn heights(playable: &Playable) -> Vec<u32> {
    match replacing::ladder_of(playable) {
        Ladder::Heights(heights) => heights,
        _ => Vec::new(),
    }
}

/// Notes that the title is to have steps of these `heights` again.
pub fn owe(wanted: &mut WantedRenditions, heights: Vec<u32>) {
    wanted.heights = merged(&wanted.heights, heights);
}

fn merged(some: &[u32], others: Vec<u32>) -> Vec<u32> {
    BTreeSet::from_iter(others.into_iter().chain(some.iter().copied()))
        .into_iter()
        .rev()
        .take(STEPS_MAX)
        .collect()
}

/// An editor's own change to the renditions, from those `before`, is not undone in the background.
pub fn respect(wanted: &mut WantedRenditions, before: &Playable, after: &Timeline) {
    let is_rendition = |track: &&Track| track.rendition_of.is_some();
    if before.timeline.tracks.iter().filter(is_rendition).ne(after.tracks.iter().filter(is_rendition)) {
        wanted.heights.clear();
    }
    for gone in before.timeline.tracks.iter().filter(is_rendition).filter(|it| !after.tracks.contains(it)) {
        let original = before.timeline.tracks.iter().find(|it| Some(it.id) == gone.rendition_of);
        let formats = format(before, gone).zip(original.and_then(|it| format(before, it)));
        wanted.declines_fallback |= formats.is_some_and(|(own, full)| browsers::is_full_size(own, full));
    }
}

/// The timeline of `now` with the tracks that were `made` for `lack`.
pub fn place(now: &Playable, lack: &Lack, made: &[Track]) -> Result<Timeline, Problem> {
    let (mut timeline, original) = (now.timeline.clone(), &lack.original);
    if !timeline.tracks.contains(original) {
        return Err(
            ProblemKind::Conflict.because("the title was edited meanwhile, so its renditions are made anew")
        );
    }
    if lack.images {
        // An editor may have given it a poster meanwhile.
        let mut missing =
            made.iter().filter(|new| now.timeline.tracks.iter().all(|old| old.role != new.role));
        return missing
            .try_for_each(|track| tracks::put(&mut timeline, track.clone(), |_| false))
            .map(|()| timeline);
    }
    if lack.ladder != Ladder::None {
        return tracks::set_ladder(&mut timeline, original, &now.strands, made).map(|()| timeline);
    }
    // An upright stand-in does all that a turned one did.
    let is_replaced = |track: &Track| {
        let formats =
            format(now, track).zip(format(now, original)).filter(|_| track.rendition_of == Some(original.id));
        formats.is_some_and(|(own, full)| !browsers::is_upright(own) && browsers::is_full_size(own, full))
    };
    made.iter().try_for_each(|track| tracks::put(&mut timeline, track.clone(), |_| false))?;
    let replaced: Vec<_> = now.timeline.tracks.iter().filter(|it| is_replaced(it)).map(|it| it.id).collect();
    timeline.tracks.retain(|track| !replaced.contains(&track.id));
    Ok(timeline)
}
