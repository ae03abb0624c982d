//! Which track of a clip goes into which track of a rope.

use std::collections::BTreeMap;

use super::{Error, Strands, fits, group_of};
use crate::{Format, Track, TrackId, browsers, language};

/// What becomes of the tracks of both.
#[derive(Default)]
pub(super) struct Matched<'a> {
    /// For tracks of the rope, the clip's that they take.
    pub partners: BTreeMap<TrackId, &'a Track>,
    /// The clip's tracks that nothing takes, with their renditions.
    pub unmatched: Vec<&'a Track>,
    /// Renditions of the rope that could go on only by a conversion, and that it can do without.
    pub dropped: Vec<TrackId>,
}

/// Pairs tracks of one medium and role: first by language and name, then by language, then where either
/// has no language. Picture and sound that are left over take the clip's default, so that they don't fall
/// silent.
pub(super) fn pair<'a>(
    ours: &[&Track],
    theirs: &[&'a Track],
    strands: &Strands,
) -> Result<Matched<'a>, Error> {
    let rules: [fn(&Track, &Track) -> bool; 4] = [
        |own, other| language(own) == language(other) && own.name == other.name,
        |own, other| language(own) == language(other),
        |own, other| own.medium.is_continuous() && spoken(own) == spoken(other),
        |own, other| language(own).is_none() || language(other).is_none(),
    ];
    let is_alike = |own: &Track, other: &Track| (own.medium, own.role) == (other.medium, other.role);
    let (own_groups, other_groups) = (originals(ours), originals(theirs));
    let mut pairs: Vec<(&Track, &Track)> = Vec::new();
    for rule in rules {
        for &own in &own_groups {
            let is_free =
                |other: &Track| pairs.iter().all(|pair| pair.0.id != own.id && pair.1.id != other.id);
            let found =
                other_groups.iter().find(|other| is_alike(own, other) && rule(own, other) && is_free(other));
            pairs.extend(found.map(|&other| (own, other)));
        }
    }
    for &own in own_groups.iter().filter(|own| own.medium.is_continuous()) {
        let found = other_groups.iter().find(|other| is_alike(own, other));
        let is_left = pairs.iter().all(|pair| pair.0.id != own.id);
        pairs.extend(found.filter(|_| is_left).map(|&other| (own, other)));
    }

    let mut matched = Matched::default();
    for &(own, other) in &pairs {
        let offered: Vec<_> = theirs.iter().copied().filter(|track| group_of(track) == other.id).collect();
        for track in ours.iter().filter(|track| group_of(track) == own.id) {
            let (Some(format), Some(original)) = (strands.format_of(track)?, strands.format_of(own)?) else {
                continue;
            };
            // Most browsers play nothing without a stand-in. Any other rendition can be made again later.
            let is_needed = track.id == own.id
                || (browsers::needs_rendition(original) && browsers::is_full_size(format, original));
            match nearest(track, format, &offered, strands)? {
                Some((found, theirs)) if is_needed || is_near_in_size(format, theirs) => {
                    matched.partners.insert(track.id, found);
                }
                None if is_needed => _ = matched.partners.insert(track.id, other),
                _ => matched.dropped.push(track.id),
            }
        }
    }
    let is_taken = |track: &Track| pairs.iter().any(|pair| pair.1.id == group_of(track));
    matched.unmatched = theirs.iter().copied().filter(|track| !is_taken(track)).collect();
    Ok(matched)
}

/// The tracks as uploaded, the default ones first.
fn originals<'a>(tracks: &[&'a Track]) -> Vec<&'a Track> {
    let mut originals: Vec<_> = tracks.iter().copied().filter(|track| track.rendition_of.is_none()).collect();
    originals.sort_by_key(|track| !track.default);
    originals
}

/// Of the `offered` tracks that fit `format`: the best for an original, and the nearest in size for a
/// rendition.
fn nearest<'a, 's>(
    track: &Track,
    format: &Format,
    offered: &[&'a Track],
    strands: &'s Strands,
) -> Result<Option<(&'a Track, &'s Format)>, Error> {
    let mut ranked = Vec::new();
    for &other in offered {
        if let Some(theirs) = strands.format_of(other)?.filter(|theirs| fits(format, theirs)) {
            let is_rendition = other.rendition_of.is_some();
            let rank = match track.rendition_of {
                None => (is_rendition.into(), -pixels(theirs)),
                Some(_) => ((pixels(theirs) - pixels(format)).abs(), (!is_rendition).into()),
            };
            ranked.push((rank, (other, theirs)));
        }
    }
    Ok(ranked.into_iter().min_by_key(|&(rank, _)| rank).map(|(_, other)| other))
}

fn pixels(format: &Format) -> i64 {
    format.picture.map_or(0, |size| i64::from(size.width) * i64::from(size.height))
}

/// A step of a ladder that took a much larger picture would no longer be the step that it is offered as.
fn is_near_in_size(step: &Format, other: &Format) -> bool {
    3 * pixels(step).max(pixels(other)) <= 4 * pixels(step).min(pixels(other))
}

/// A track's language and characteristics in one spelling: files have three letters, and people write two.
fn language(track: &Track) -> Option<String> {
    let tag = track.language.as_deref()?;
    let marked = || tag.contains("-x-").then(|| tag.into());
    language::shortest(tag).or_else(marked).map(|tag| tag.to_ascii_lowercase())
}

/// The same without its region and characteristics.
fn spoken(track: &Track) -> Option<String> {
    language(track)?.split('-').next().map(Into::into)
}
