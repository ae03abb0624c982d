//! Which track of a clip goes into which track of a rope.

use std::collections::BTreeMap;

use isolang::Language;

use super::{Error, Strands, fits, group_of};
use crate::{Format, Track, TrackId};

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
    let rules: [fn(&Track, &Track) -> bool; 3] = [
        |own, other| language(own) == language(other) && own.name == other.name,
        |own, other| language(own) == language(other),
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
            match nearest(track, format, &offered, strands)? {
                // A rung of a ladder is a convenience; a rendition in another codec is what some players need.
                None if track.id != own.id && fits(original, format) => matched.dropped.push(track.id),
                found => _ = matched.partners.insert(track.id, found.unwrap_or(other)),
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
fn nearest<'a>(
    track: &Track,
    format: &Format,
    offered: &[&'a Track],
    strands: &Strands,
) -> Result<Option<&'a Track>, Error> {
    let pixels =
        |format: &Format| format.picture.map_or(0, |size| i64::from(size.width) * i64::from(size.height));
    let mut ranked = Vec::new();
    for &other in offered {
        if let Some(theirs) = strands.format_of(other)?.filter(|theirs| fits(format, theirs)) {
            let is_rendition = other.rendition_of.is_some();
            let rank = match track.rendition_of {
                None => (is_rendition.into(), -pixels(theirs)),
                Some(_) => ((pixels(theirs) - pixels(format)).abs(), (!is_rendition).into()),
            };
            ranked.push((rank, other));
        }
    }
    Ok(ranked.into_iter().min_by_key(|&(rank, _)| rank).map(|(_, other)| other))
}

/// A track's language in one spelling: files have three letters, and people write two.
fn language(track: &Track) -> Option<String> {
    let code = track.language.as_deref()?.to_ascii_lowercase();
    let short = Language::from_639_3(&code).and_then(|language| language.to_639_1());
    short.map(str::to_owned).or(Some(code)).filter(|code| code != "und")
}
