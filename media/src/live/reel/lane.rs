//! One track's frames on the rope's clock, and the places at which a strand may end among them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_rope::strand::Sample;
use ropewalk_rope::{Format, Medium, RopeTime, Ticks, Timescale, TrackId};

use super::Portion;
use crate::demux::{Edit, SourceTrack};
use crate::live::{Coding, Error, Frame, Label};

const MILLISECOND: i64 = RopeTime::SECOND.0 / 1000;
/// The least media that is sealed at a keyframe: just under the usual two seconds between them.
const SPAN_MIN: RopeTime = RopeTime(1900 * MILLISECOND);
/// How long a frame waits for a keyframe. With the write and the commit, a crash costs under 5 s.
const WAIT_MAX: Duration = Duration::from_secs(3);
/// After this long it joins another track's seal, which spares the disk one of its own.
const WAIT_MIN: Duration = Duration::from_millis(2500);
/// Packets of audio follow each other exactly until their timestamps are this much later or earlier.
const LATE_MAX: RopeTime = RopeTime(40 * MILLISECOND);
const EARLY_MAX: RopeTime = RopeTime(100 * MILLISECOND);
/// The longest that a frame is taken to be shown after it is decoded.
const REORDERING_MAX: RopeTime = RopeTime(10 * RopeTime::SECOND.0);
/// What a frame lasts if nothing tells.
const DURATION_DEFAULT: RopeTime = RopeTime(40 * MILLISECOND);

pub(super) struct Lane {
    id: TrackId,
    pub label: Label,
    default: bool,
    /// The first, whose timescale serves for all of the track.
    coding: Option<Arc<Coding>>,
    /// That of what another reel has sealed of the track.
    earlier: Option<Format>,
    /// In decode order.
    queue: Vec<Placed>,
    queued_bytes: usize,
    /// The last frame's decode time, and the step that led to it.
    last: Option<(i64, i64)>,
    /// The time at which the latest frame is shown, and how long the last one lasts.
    latest: (i64, i64),
    /// Where the portions so far end.
    sealed_until: RopeTime,
}

/// A frame, with times in ticks from the start of the rope.
struct Placed {
    coding: Arc<Coding>,
    decoded: i64,
    shown: i64,
    /// How long it lasts if none follows.
    duration: i64,
    keyframe: bool,
    ends_group: bool,
    /// Whether its strand must end with it.
    closes: bool,
    arrived: Instant,
    bytes: Vec<u8>,
}

/// How many frames a strand may take.
#[derive(Default)]
struct Cuts {
    /// Up to the latest keyframe.
    keyframe: Option<usize>,
    /// Up to where a keyframe is expected.
    group: Option<usize>,
    /// As many as possible.
    anywhere: Option<usize>,
}

pub(super) fn end_of(lanes: &[Lane]) -> RopeTime {
    lanes.iter().map(Lane::end).max().unwrap_or_default()
}

impl Lane {
    pub fn new(id: TrackId, label: Label, default: bool) -> Self {
        let (coding, earlier, queue, queued_bytes, last, latest, sealed_until) = Default::default();
        Self { id, label, default, coding, earlier, queue, queued_bytes, last, latest, sealed_until }
    }

    /// Goes on with a track that ends `lag` before this reel's zero.
    pub fn follow(&mut self, earlier: Format, lag: RopeTime) {
        (self.earlier, self.sealed_until) = (Some(earlier), RopeTime::ZERO - lag);
    }

    pub fn has_begun(&self) -> bool {
        self.coding.is_some()
    }

    pub fn is_audio(&self) -> bool {
        self.label.medium == Medium::Audio
    }

    /// Small frames cost more to keep than their size, which must not let them go unbounded.
    pub fn waiting_bytes(&self) -> usize {
        self.queued_bytes + self.queue.len() * size_of::<Placed>()
    }

    pub fn end(&self) -> RopeTime {
        self.time(self.latest.0.saturating_add(self.latest.1))
    }

    fn timescale(&self) -> Option<Timescale> {
        self.coding.as_ref().map(|coding| coding.format.timescale)
    }

    fn time(&self, ticks: i64) -> RopeTime {
        self.timescale().map_or(RopeTime::ZERO, |timescale| RopeTime::from_ticks(Ticks(ticks), timescale))
    }

    /// Video may change its size and parameters. Nothing else may change.
    pub fn check(&mut self, coding: &Arc<Coding>) -> Result<(), Error> {
        let own = &self.coding.get_or_insert_with(|| coding.clone()).format;
        let (first, next) = (self.earlier.as_ref().unwrap_or(own), &coding.format);
        let is_alike = match first.medium {
            Medium::Video => first.codec.get(..3) == next.codec.get(..3),
            _ => first.codec == next.codec && first.sound == next.sound,
        };
        if is_alike {
            return Ok(());
        }
        let name = |format: &Format| match format.sound {
            Some(sound) => {
                format!("{} at {} Hz in {} channel(s)", format.codec, sound.sample_rate_hz, sound.channels)
            }
            None => format.codec.clone(),
        };
        Err(Error::Changed(format!("its {} went from {} to {}", first.medium, name(first), name(next))))
    }

    /// Adds a frame that has been checked. It is `spliced` if `offset` is new with it.
    pub fn place(&mut self, frame: Frame, offset: RopeTime, arrived: Instant, spliced: bool) {
        let Some(first) = self.coding.clone() else { return };
        let ticks = |time: RopeTime| time.to_ticks(first.format.timescale).0;
        let reordering = (frame.shown - frame.decoded).clamp(RopeTime::ZERO, REORDERING_MAX);
        let (mut decoded, mut shown) =
            (ticks(frame.shown - reordering + offset), ticks(frame.shown + offset));
        let (stated, mut step) = (frame.duration.map(ticks), ticks(DURATION_DEFAULT));
        let duration;
        if self.is_audio() {
            let end = self.latest.0.saturating_add(self.latest.1);
            duration = stated.unwrap_or(self.latest.1).max(1);
            let late_max = if spliced || self.last.is_none() { duration / 2 } else { ticks(LATE_MAX) };
            match shown.saturating_sub(end) {
                // The sound's clock runs fast, and this keeps it in step with the picture.
                drift if drift < -ticks(EARLY_MAX) => return,
                drift if drift <= late_max => shown = end,
                _ => {}
            }
            decoded = shown;
        } else {
            let before = self.last.map(|(last, step_before)| {
                decoded = decoded.max(last.saturating_add(1));
                step = if spliced { step_before } else { decoded.saturating_sub(last) };
                step_before
            });
            shown = shown.max(decoded);
            // One long step is a rest, and says nothing of the frame rate.
            duration =
                stated.unwrap_or(before.filter(|_| self.latest.1 > 0).map_or(step, |it| it.min(step))).max(1);
        }
        let coding = if self.is_audio() { first } else { frame.coding };
        if let Some(previous) = self.queue.last_mut() {
            previous.closes |=
                previous.coding != coding || decoded.saturating_sub(previous.decoded) > i32::MAX.into();
        }
        self.latest = (self.latest.0.max(shown), duration);
        self.last = Some((decoded, step));
        self.queued_bytes += frame.bytes.len();
        let Frame { keyframe, ends_group, bytes, .. } = frame;
        self.queue.push(Placed {
            coding,
            decoded,
            shown,
            duration,
            keyframe,
            ends_group,
            closes: false,
            arrived,
            bytes,
        });
    }

    /// Lets all that is queued be sealed.
    pub fn close(&mut self) {
        self.queue.last_mut().into_iter().for_each(|last| last.closes = true);
    }

    /// Whether this track calls for a seal. Sound leaves that to the picture, if there is one.
    pub fn is_due(&self, now: Instant, pressed: bool, has_video: bool) -> bool {
        let Some(first) = self.queue.first() else { return false };
        let cuts = self.cuts();
        let is_timely = match self.is_audio() {
            true => !has_video && cuts.anywhere.is_some_and(|count| self.is_long(count)),
            // A strand that began within a group ends with it, so that the next ones start on keyframes.
            false => self.timely_cut(&cuts).is_some() || (!first.keyframe && cuts.keyframe.is_some()),
        };
        let is_overdue = pressed || now.duration_since(first.arrived) >= WAIT_MAX;
        is_timely || (is_overdue && cuts.anywhere.is_some()) || self.queue.iter().any(|frame| frame.closes)
    }

    pub fn seal(&mut self, now: Instant, pressed: bool) -> Option<Portion> {
        let is_urgent = pressed || now.duration_since(self.queue.first()?.arrived) >= WAIT_MIN;
        let cuts = self.cuts();
        let closed = self.queue.iter().position(|frame| frame.closes).map(|last| last + 1);
        let anywhere = cuts.anywhere.filter(|_| is_urgent || self.is_audio());
        let count = closed.or(self.timely_cut(&cuts)).or(cuts.keyframe).or(anywhere)?;
        let frames: Vec<_> = self.queue.drain(..count).collect();
        self.queued_bytes -= frames.iter().map(|frame| frame.bytes.len()).sum::<usize>();

        let (samples, edits) =
            if self.is_audio() { self.lay_out_sound(&frames) } else { self.lay_out_picture(&frames) };
        let coding = frames[0].coding.clone();
        let bytes = frames.iter().map(|frame| &frame.bytes[..]).collect::<Vec<_>>().concat();
        let track = SourceTrack {
            format: Format { timescale: self.timescale()?, ..coding.format.clone() },
            sample_entries: vec![coding.entry.clone()],
            samples,
            runs: std::iter::once(0..bytes.len() as u64).collect(),
            language: self.label.language.clone(),
            default: self.default,
            edits,
        };
        let next_packet = self.queue.first().filter(|_| self.is_audio()).map(|next| next.bytes.clone());
        Some(Portion { id: self.id, track, bytes, next_packet })
    }

    fn is_long(&self, count: usize) -> bool {
        let last = &self.queue[count - 1];
        self.time(last.decoded.saturating_add(last.duration).saturating_sub(self.queue[0].decoded))
            >= SPAN_MIN
    }

    fn timely_cut(&self, cuts: &Cuts) -> Option<usize> {
        [cuts.keyframe, cuts.group].into_iter().flatten().find(|&count| self.is_long(count))
    }

    /// Video is cut only where every frame before is shown before every frame after, also those to come.
    fn cuts(&self) -> Cuts {
        let mut cuts = Cuts::default();
        let (Some(first), Some(last)) = (self.queue.first(), self.queue.last()) else { return cuts };
        if self.is_audio() {
            // The packet that stays tells whether the one before it fades into sound.
            cuts.anywhere = Some(self.queue.len() - 1).filter(|&count| count > 0);
            return cuts;
        }
        let mut earliest_from: Vec<_> = self.queue.iter().map(|frame| frame.shown).collect();
        (1..earliest_from.len())
            .rev()
            .for_each(|n| earliest_from[n - 1] = earliest_from[n - 1].min(earliest_from[n]));
        let mut latest = i64::MIN;
        for (count, frame) in self.queue.iter().enumerate() {
            // No frame is shown before it is decoded, so none to come is shown before `last.decoded`.
            if count > 0 && latest < earliest_from[count] && earliest_from[count] <= last.decoded {
                cuts.anywhere = Some(count);
                cuts.keyframe = frame.keyframe.then_some(count).or(cuts.keyframe);
            }
            latest = latest.max(frame.shown);
        }
        let leaves_no_hole =
            latest.saturating_sub(earliest_from[0]) == last.decoded.saturating_sub(first.decoded);
        cuts.group = (last.ends_group && leaves_no_hole).then_some(self.queue.len());
        cuts
    }

    /// Packets lie end to end in the strand, and the edits put the gaps back between them.
    fn lay_out_sound(&mut self, frames: &[Placed]) -> (Vec<Sample>, Vec<Edit>) {
        let (mut edits, mut stored) = (Vec::new(), 0);
        for run in frames.chunk_by(|one, next| one.shown.saturating_add(one.duration) == next.shown) {
            let length: i64 = run.iter().map(|frame| frame.duration).sum();
            self.add_edits(&mut edits, stored, run[0].shown, run[0].shown.saturating_add(length), true);
            stored += length;
        }
        (frames.iter().map(|frame| frame.sample(frame.duration)).collect(), edits)
    }

    fn lay_out_picture(&mut self, frames: &[Placed]) -> (Vec<Sample>, Vec<Edit>) {
        let (first, last) = (&frames[0], &frames[frames.len() - 1]);
        let shown = || frames.iter().map(|frame| frame.shown);
        let (start, latest) = (shown().min().unwrap_or_default(), shown().max().unwrap_or_default());
        let next = self.queue.first().filter(|_| !last.closes);
        let end = next.and(self.queue.iter().map(|frame| frame.shown).min());
        let end = end.unwrap_or(latest.saturating_add(last.duration));
        // A stream that broke off among reordered frames still lasts until the latest of them ends.
        let decode_end =
            next.map_or(first.decoded.saturating_add(end.saturating_sub(start)), |next| next.decoded);
        let ends = frames[1..].iter().map(|frame| frame.decoded).chain([decode_end]);
        let samples =
            frames.iter().zip(ends).map(|(frame, end)| frame.sample(end.saturating_sub(frame.decoded)));
        let mut edits = Vec::new();
        // A gap would part the rest of a group from its keyframe.
        self.add_edits(&mut edits, start.saturating_sub(first.decoded), start, end, first.keyframe);
        (samples.collect(), edits)
    }

    /// Plays the strand from its tick `stored`, for the rope's ticks from `start` to `end`.
    fn add_edits(&mut self, edits: &mut Vec<Edit>, stored: i64, start: i64, end: i64, may_wait: bool) {
        let (start, end) = (self.time(start), self.time(end));
        let gap = if may_wait { (start - self.sealed_until).max(RopeTime::ZERO) } else { RopeTime::ZERO };
        edits.extend((gap > RopeTime::ZERO).then_some(Edit { start: None, duration: gap }));
        let duration = (end - start).max(RopeTime(1));
        edits.push(Edit { start: Some(Ticks(stored)), duration });
        self.sealed_until = self.sealed_until + gap + duration;
    }
}

impl Placed {
    fn sample(&self, duration: i64) -> Sample {
        Sample {
            size_bytes: self.bytes.len() as u32,
            duration: duration.clamp(1, i32::MAX.into()) as u32,
            composition_offset: self.shown.saturating_sub(self.decoded).min(i32::MAX.into()) as i32,
            keyframe: self.keyframe,
            entry: 0,
        }
    }
}
