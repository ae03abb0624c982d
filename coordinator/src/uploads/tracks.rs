//! Where subtitles, posters, slides and ladders go in a timeline. Pure.

use ropewalk_api::internal::StoredStrand;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{Interval, Piece, Role, RopeTime, TRACKS_MAX, Timeline, Track, TrackId, browsers};

const SLIDES_MAX: usize = 2000;

/// Adds subtitles, in place of any with the same language and name.
pub fn add_subtitles(timeline: &mut Timeline, track: Track) -> Result<(), Problem> {
    for other in timeline.tracks.iter_mut().filter(|other| other.role == Role::Subtitles) {
        other.default &= !track.default;
    }
    let (language, name) = (track.language.clone(), track.name.clone());
    put(timeline, track, |other| other.language == language && other.name == name)
}

/// Makes the cues of `track` the chapters.
pub fn set_chapters(timeline: &mut Timeline, track: Track) -> Result<(), Problem> {
    put(timeline, Track { role: Role::Chapters, ..track }, |_| true)
}

/// Makes the image of `track` the poster.
pub fn set_poster(timeline: &mut Timeline, track: Track) -> Result<(), Problem> {
    let pieces = showing(&track, timeline.duration()).collect();
    put(timeline, Track { pieces, ..track }, |_| true)
}

/// When a slide that is asked for at `at_s` starts.
pub fn slide_time(timeline: &Timeline, at_s: f64) -> Result<RopeTime, Problem> {
    let end = timeline.duration();
    let time = (0.0..end.seconds())
        .contains(&at_s)
        .then(|| RopeTime((at_s * RopeTime::SECOND.0 as f64).round() as i64));
    time.filter(|&time| time < end).ok_or_else(|| {
        ProblemKind::BadRequest
            .because(format!("at_s must be from 0 to below the title's {} s", end.seconds()))
    })
}

/// Shows the image of `track` from `at_s` until the next slide.
pub fn add_slide(timeline: &mut Timeline, track: Track, at_s: f64) -> Result<(), Problem> {
    let at = slide_time(timeline, at_s)?;
    let slides = timeline.tracks.iter().find(|other| other.role == Role::Slides);
    let (mut before, mut after, mut clock, mut end) =
        (Vec::new(), Vec::new(), RopeTime::ZERO, timeline.duration());
    for &piece in slides.iter().flat_map(|slides| &slides.pieces) {
        match piece {
            _ if clock < at => before.push(lasting(piece, piece.duration().min(at - clock))),
            _ if !after.is_empty() => after.push(piece),
            Piece::Interval(_) if clock > at => (end, after) = (clock, vec![piece]),
            _ => {}
        }
        clock = clock + piece.duration();
    }
    before.extend((clock < at).then(|| Piece::Gap(at - clock)));
    let track =
        Track { pieces: before.into_iter().chain(showing(&track, end - at)).chain(after).collect(), ..track };
    if track.intervals().count() > SLIDES_MAX {
        return Err(ProblemKind::TooLarge.because(format!("a title has at most {SLIDES_MAX} slides")));
    }
    put(timeline, track, |_| true)
}

/// Makes `steps` the smaller renditions of `original`, unless that has changed since they were made.
pub fn set_ladder(
    timeline: &mut Timeline,
    original: &Track,
    strands: &[StoredStrand],
    steps: &[Track],
) -> Result<(), Problem> {
    if !timeline.tracks.contains(original) {
        return Err(
            ProblemKind::Conflict.because("the picture was edited meanwhile; ask for the ladder again")
        );
    }
    let format = |track: &Track| {
        let first = track.intervals().next()?.strand;
        strands.iter().find(|strand| strand.info.id == first).map(|strand| &strand.info.format)
    };
    let stands_in = |track: &Track| {
        format(track).zip(format(original)).is_some_and(|(own, full)| browsers::is_full_size(own, full))
    };
    timeline.tracks.retain(|track| track.rendition_of != Some(original.id) || stands_in(track));
    steps.iter().try_for_each(|step| put(timeline, step.clone(), |_| false))
}

/// Removes text, images or a rendition.
pub fn remove(timeline: &mut Timeline, id: TrackId) -> Result<(), Problem> {
    let place = timeline.tracks.iter().position(|track| track.id == id).ok_or_else(no_track)?;
    if timeline.tracks[place].medium.is_continuous() && timeline.tracks[place].rendition_of.is_none() {
        let detail = format!("track {} is the title's own picture or sound; change it with an edit", id.0);
        return Err(ProblemKind::Conflict.because(detail));
    }
    timeline.tracks.remove(place);
    Ok(())
}

pub fn no_track() -> Problem {
    ProblemKind::NotFound.because("the title has no track with that number")
}

/// Puts `track` in the place of one with its role that it `replaces`, or else at the end.
pub fn put(timeline: &mut Timeline, track: Track, replaces: impl Fn(&Track) -> bool) -> Result<(), Problem> {
    let tracks = &mut timeline.tracks;
    if let Some(old) = tracks.iter_mut().find(|other| other.role == track.role && replaces(other)) {
        *old = Track { id: old.id, ..track };
    } else if tracks.len() < TRACKS_MAX {
        let id = TrackId(tracks.iter().map(|other| other.id.0).max().unwrap_or(0) + 1);
        tracks.push(Track { id, ..track });
    } else {
        let detail = format!("a title has at most {TRACKS_MAX} tracks; remove one first");
        return Err(ProblemKind::Conflict.because(detail));
    }
    Ok(())
}

fn showing(image: &Track, duration: RopeTime) -> impl Iterator<Item = Piece> {
    image.pieces.iter().map(move |&piece| lasting(piece, duration))
}

fn lasting(piece: Piece, duration: RopeTime) -> Piece {
    match piece {
        Piece::Gap(_) => Piece::Gap(duration),
        Piece::Interval(interval) => Piece::Interval(Interval { duration, ..interval }),
    }
}
