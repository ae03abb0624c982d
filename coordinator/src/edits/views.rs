//! What an editor is shown of a rope: its history, its pieces and its keyframes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use ropewalk_api::edits::{
    KEYFRAMES_MAX, RopeKeyframes, RopeTimeline, RopeVersion, TrackPiece, TrackPieces, Window,
};
use ropewalk_api::internal::{FindKeyframes, NodeApi};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::edit::Probe;
use ropewalk_rope::strand::SEAM_TOLERANCE;
use ropewalk_rope::{Interval, Medium, Piece, Role, RopeId, RopeTime, StrandId, Ticks, Timeline, Track};
use serde::Serialize;
use utoipa::ToSchema;

use super::Edits;
use super::expiry::expires_at;
use super::request::times;
use super::sources::{CALLS_MAX, EditSources};
use crate::catalog::{Entry, Rejection};

/// How many pieces' keyframes are asked for before it is seen whether the answer is full.
const PIECES_PER_ROUND: usize = 256;

/// How many groups of pictures one list of frames is made from.
const PROBES_MAX: usize = 256;

/// Where a title can be cut exactly.
#[derive(Serialize, ToSchema)]
pub struct RopeFrames {
    /// The version that they are of.
    version: u64,
    /// When each frame begins and each piece ends, in order, with one more on each side of the stretch.
    times_s: Vec<f64>,
    /// The `start_s` that gives the rest; null if there are no more.
    #[schema(required)]
    next_s: Option<f64>,
}

/// A rope at a version that a request names in its field `version`.
pub async fn version(edits: &Edits, rope: RopeId, number: u64) -> Result<Entry, Problem> {
    edits.catalog.read(move |view| view.rope_at(rope, number)).await?.ok_or_else(|| {
        let cause = format!("the title has no version {number}, or it has expired");
        ProblemKind::NotFound.because(format!("version: {cause}; `ropewalk edit history` lists them"))
    })
}

/// The versions that are numbered below `before`: the current one, and up to `limit` old ones.
pub async fn history(
    edits: &Edits,
    rope: RopeId,
    before: Option<u64>,
    limit: usize,
) -> Result<Vec<RopeVersion>, Problem> {
    let found = edits.catalog.read_local(move |view| {
        let Some(head) = view.head(rope)? else { return Ok(None) };
        let (keep_s, mut items) = (view.settings()?.version_keep_s, Vec::new());
        if before.is_none_or(|before| head.version < before) {
            let current = view.current_version(&head)?;
            items.push(RopeVersion {
                version: current.number,
                summary: current.summary,
                author: current.author.name().into(),
                duration_s: current.timeline.duration().seconds(),
                created_at: current.created_at,
                expires_at: None,
            });
        }
        items.extend(view.history(rope, before, limit)?.into_iter().map(|past| RopeVersion {
            version: past.number,
            author: past.author.name().into(),
            duration_s: past.duration.seconds(),
            created_at: past.created_at,
            expires_at: Some(expires_at(&past, keep_s)),
            summary: past.summary,
        }));
        Ok(Some(items))
    });
    Ok(found.await?.ok_or(Rejection::NoRope)?)
}

/// A stretch of one version.
pub struct Look<'a> {
    version: u64,
    timeline: Timeline,
    within: Range<RopeTime>,
    sources: EditSources<'a>,
}

impl<'a> Look<'a> {
    pub async fn at(edits: &'a Edits, mut rope: Entry, window: Window) -> Result<Self, Problem> {
        let (start, end) = times("", window.start_s, window.end_s)?;
        if let Some(number) = window.version.filter(|&number| number != rope.head.version) {
            rope = version(edits, rope.head.id, number).await?;
        }
        let mut sources = EditSources::new(edits);
        let timeline = sources.add(&mut rope.playable);
        let within = start.unwrap_or_default()..end.unwrap_or(timeline.duration());
        Ok(Self { version: rope.head.version, timeline, within, sources })
    }

    pub fn pieces(&self) -> Result<RopeTimeline, Problem> {
        let mut tracks = Vec::new();
        for track in &self.timeline.tracks {
            let Some(first) = track.intervals().next() else { continue };
            let info = &self.sources.get(first.strand)?.info;
            let stored_s = RopeTime::from_ticks(info.duration, info.format.timescale).seconds();
            let has_rate = track.medium == Medium::Video && stored_s > 0.0;
            let piece = |(at, Interval { strand, start, duration })| {
                let start = RopeTime::from_ticks(start, self.sources.get(strand)?.info.format.timescale);
                let (start_s, end_s) = (RopeTime::seconds(at), (at + duration).seconds());
                Ok(TrackPiece { start_s, end_s, strand, strand_start_s: start.seconds() })
            };
            tracks.push(TrackPieces {
                id: track.id.0,
                medium: track.medium,
                frames_per_s: has_rate.then(|| f64::from(info.sample_count) / stored_s),
                pieces: self.placed(track).into_iter().map(piece).collect::<Result<_, Problem>>()?,
            });
        }
        Ok(RopeTimeline { version: self.version, duration_s: self.timeline.duration().seconds(), tracks })
    }

    /// Those of the first video track, with which its renditions' keyframes line up.
    pub async fn keyframes(&self) -> Result<RopeKeyframes, Problem> {
        let placed = self.placed_picture();
        let mut times = Vec::new();
        for pieces in placed.chunks(PIECES_PER_ROUND) {
            let mut by_strand = BTreeMap::<_, Vec<_>>::new();
            pieces.iter().for_each(|&piece| by_strand.entry(piece.1.strand).or_default().push(piece));
            let asked: Vec<_> =
                by_strand.into_iter().map(|(id, pieces)| self.keyframes_in(id, pieces)).collect();
            times.extend(stream::iter(asked).buffered(CALLS_MAX).try_concat().await?);
            if times.len() > KEYFRAMES_MAX {
                break;
            }
        }
        times.sort();
        let next_s = times.get(KEYFRAMES_MAX).map(|time| time.seconds());
        let times_s = times.into_iter().take(KEYFRAMES_MAX).map(RopeTime::seconds).collect();
        Ok(RopeKeyframes { version: self.version, times_s, next_s })
    }

    /// When the frames of the first video track begin, with the one before the stretch and the one after.
    pub async fn frames(&self) -> Result<RopeFrames, Problem> {
        let (mut times, mut probes, mut next) = (BTreeSet::new(), 0, None);
        'pieces: for (at, interval) in self.placed_picture() {
            let (timescale, end) =
                (self.sources.get(interval.strand)?.info.format.timescale, at + interval.duration);
            let on_rope = |shown: Ticks| at + RopeTime::from_ticks(shown - interval.start, timescale);
            let mut tick = interval.start + (self.within.start.max(at) - at).to_ticks(timescale);
            times.extend([at, end]);
            while on_rope(tick) < end.min(self.within.end) {
                if probes == PROBES_MAX || times.len() > KEYFRAMES_MAX {
                    next = Some(on_rope(tick));
                    break 'pieces;
                }
                probes += 1;
                let found = self.sources.probe(vec![Probe { strand: interval.strand, at: tick }]).await?;
                let shown = |only_keyframes| found.iter().flat_map(move |it| it.times(only_keyframes));
                times.extend(
                    shown(false)
                        .map(on_rope)
                        .filter(|&it| at + SEAM_TOLERANCE < it && it < end - SEAM_TOLERANCE),
                );
                // All frames up to the last keyframe are known now.
                let later = |only_keyframes| shown(only_keyframes).max().filter(|&it| it > tick);
                tick = later(true).or(later(false)).unwrap_or(tick + RopeTime::SECOND.to_ticks(timescale));
            }
        }
        let first = times.range(..=self.within.start).next_back().copied().unwrap_or_default();
        let after = times.range(self.within.end..).next().copied().filter(|_| next.is_none());
        let known = times.into_iter().filter(|time| (first..next.unwrap_or(self.within.end)).contains(time));
        let times_s = known.chain(after).map(RopeTime::seconds).collect();
        Ok(RopeFrames { version: self.version, times_s, next_s: next.map(RopeTime::seconds) })
    }

    /// Where `later` has the start of this stretch, or else the first of what followed it.
    pub fn place_in(&self, later: &Self) -> Result<Option<RopeTime>, Problem> {
        let mains = |look: &Self| {
            let tracks =
                look.timeline.tracks.iter().filter(|it| it.role == Role::Main && it.rendition_of.is_none());
            tracks.min_by_key(|it| it.medium != Medium::Video).map(|it| look.placed(it)).unwrap_or_default()
        };
        let theirs = mains(later);
        for (at, old) in mains(self).into_iter().take(PIECES_PER_ROUND) {
            let timescale = self.sources.get(old.strand)?.info.format.timescale;
            let span = |it: &Interval| {
                let start = RopeTime::from_ticks(it.start, timescale);
                start..start + it.duration
            };
            let wanted = span(&old).start + (self.within.start.max(at) - at)..span(&old).end;
            let kept = theirs.iter().filter(|it| it.1.strand == old.strand).filter_map(|(at, new)| {
                let from = wanted.start.max(span(new).start);
                (from < wanted.end.min(span(new).end)).then(|| (from, *at + (from - span(new).start)))
            });
            if let Some((_, place)) = kept.min() {
                return Ok(Some(place));
            }
        }
        Ok(None)
    }

    async fn keyframes_in(
        &self,
        id: StrandId,
        pieces: Vec<(RopeTime, Interval)>,
    ) -> Result<Vec<RopeTime>, Problem> {
        let timescale = self.sources.get(id)?.info.format.timescale;
        // A tick more at each end, since the stretch need not lie on ticks.
        let ticks = |&(at, interval): &(RopeTime, Interval)| {
            let tick = |time: RopeTime| interval.start + (time - at).to_ticks(timescale);
            let end = (tick(self.within.end) + Ticks(1)).min(tick(at + interval.duration));
            (tick(self.within.start) - Ticks(1)).max(interval.start)..end
        };
        let within: Vec<_> = pieces.iter().map(ticks).collect();
        let call = |node: Arc<dyn NodeApi>, disk, strand| {
            let request = FindKeyframes { disk, strand, within: within.clone(), limit: KEYFRAMES_MAX + 2 };
            async move { node.find_keyframes(request).await }
        };
        let mut times = Vec::new();
        for ((at, interval), found) in pieces.iter().zip(self.sources.ask(id, call).await?) {
            times.extend(
                found.into_iter().map(|it| *at + RopeTime::from_ticks(it - interval.start, timescale)),
            );
        }
        times.retain(|time| self.within.contains(time));
        Ok(times)
    }

    fn placed_picture(&self) -> Vec<(RopeTime, Interval)> {
        let leads =
            |it: &&Track| it.medium == Medium::Video && it.role == Role::Main && it.rendition_of.is_none();
        self.timeline.tracks.iter().find(leads).map(|track| self.placed(track)).unwrap_or_default()
    }

    /// The intervals that reach into the stretch, each with its time on the rope.
    fn placed(&self, track: &Track) -> Vec<(RopeTime, Interval)> {
        let (mut clock, mut placed) = (RopeTime::ZERO, Vec::new());
        for piece in &track.pieces {
            let at = clock;
            clock = clock + piece.duration();
            if let (&Piece::Interval(interval), true) =
                (piece, at < self.within.end && clock > self.within.start)
            {
                placed.push((at, interval));
            }
        }
        placed
    }
}
