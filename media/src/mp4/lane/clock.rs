//! A lane's one clock, and where each run lies on it, from block tables alone.
//!
//! Players disagree on everything but this: one edit takes a constant `delay` off every time. All else is
//! done by timing single samples.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::PRE_ROLL;
use ropewalk_rope::{Medium, RopeTime, Ticks, Timescale};

use super::{Purpose, Run};
use crate::mp4::moov::greatest_common_divisor;
use crate::silence;

/// Browsers start without a track that begins this late. Beyond it they skip ahead or stall.
pub(crate) const LATE_START_MAX: RopeTime = RopeTime::SECOND;

/// Video gets a clock at least this fine, so that frames which are only decoded can take a tick each.
const VIDEO_TICKS_PER_S_MIN: u32 = 90_000;

/// Over a day of AAC. A gap takes no room in a file, so a tiny one could otherwise ask for a huge index.
const GAP_PACKETS_MAX: i64 = 5_000_000;

/// The unit of a lane's times, and what is taken off them.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Clock {
    pub timescale: Timescale,
    /// The composition time that is shown at the presentation's zero.
    pub delay: i64,
}

/// Where a run lies, in ticks of the lane's clock.
#[derive(Debug, Default)]
pub(crate) struct Placement {
    /// The composition time of the run's start.
    origin: i64,
    /// How much earlier than in the strand its frames are decoded, so that clips with less reordering
    /// keep step with the deepest.
    advance: i64,
    /// The composition times of the samples that belong to it.
    pub shown: Range<i64>,
    /// Their decode times.
    pub decoded: Range<i64>,
    /// The usual duration of a sample: at least one tick.
    pub sample_duration: i64,
    /// How many silent packets lead up to it.
    pub gap_packets: usize,
}

impl Placement {
    /// The decode times of the silence before it.
    pub fn gap(&self) -> Range<i64> {
        self.decoded.start - self.gap_packets as i64 * self.sample_duration..self.decoded.start
    }
}

impl Clock {
    /// Gives each of `runs` its placement. Sound loses the blocks, and the runs, of which no packet plays.
    pub(super) fn place(runs: &mut Vec<Run>, is_whole: bool, purpose: Purpose) -> Self {
        let format = &runs[0].strand.description.format;
        let known = if purpose == Purpose::Event { 1 } else { runs.len() };
        if format.medium == Medium::Video {
            let mut this = Self { timescale: video_timescale(&runs[..known]), delay: 0 };
            let offset = |run: &Run| {
                let first = Ticks(run.entries()[0].first_composition_offset.into());
                this.scaled(run, if is_whole { first } else { reordering(run) })
            };
            this.delay = runs[..known].iter().map(offset).fold(0, i64::max);
            runs.iter_mut().for_each(|run| this.place_video(run, is_whole));
            return this;
        }
        let rate = format.sound.and_then(|sound| Timescale::new(sound.sample_rate_hz));
        let mut this = Self { timescale: rate.filter(|_| !is_whole).unwrap_or(format.timescale), delay: 0 };
        this.place_audio(runs, purpose, !(is_whole && purpose == Purpose::File));
        this
    }

    pub fn ticks(self, time: RopeTime) -> i64 {
        bounded(time.to_ticks(self.timescale).0.into())
    }

    pub fn time(self, ticks: i64) -> RopeTime {
        RopeTime::from_ticks(Ticks(ticks), self.timescale)
    }

    /// A presentation time of the run's strand.
    pub fn shown(self, run: &Run, time: Ticks) -> i64 {
        run.placement.origin + self.scaled(run, time - run.start)
    }

    /// A decode time of the run's strand.
    pub fn decoded(self, run: &Run, time: Ticks) -> i64 {
        self.shown(run, time) - run.placement.advance
    }

    /// Whether every tick of the run's strand is one of the clock.
    pub fn is_exact_for(self, run: &Run) -> bool {
        self.timescale.get().is_multiple_of(run.timescale().get())
    }

    fn scaled(self, run: &Run, length: Ticks) -> i64 {
        let (to, from) = (self.timescale.get(), run.timescale().get());
        if self.is_exact_for(run) {
            return bounded(i128::from(length.0) * i128::from(to / from));
        }
        bounded((i128::from(length.0) * i128::from(to) + i128::from(from / 2)).div_euclid(from.into()))
    }

    /// With the reordering delay taken off, a keyframe is decoded at the time at which it is shown.
    fn place_video(self, run: &mut Run, is_whole: bool) {
        let decoded = self.ticks(run.at.start)..self.ticks(run.at.end);
        run.placement = Placement {
            origin: decoded.start + self.delay,
            advance: if is_whole { 0 } else { self.delay - self.scaled(run, reordering(run)) },
            shown: decoded.start + self.delay..decoded.end + self.delay,
            decoded,
            sample_duration: self.scaled(run, Ticks(usual_duration(run).into())).clamp(1, i32::MAX.into()),
            gap_packets: 0,
        };
    }

    /// Browsers play packets back to back whatever their times say. So each run starts where the one before
    /// ended, with the packet that belongs nearest to that moment, and no number of seams adds up to a drift.
    fn place_audio(&mut self, runs: &mut Vec<Run>, purpose: Purpose, trims: bool) {
        let (mut filled, mut room, mut left) = (None, GAP_PACKETS_MAX, runs.len());
        let mut known = (0, None);
        runs.retain_mut(|run| {
            left -= 1;
            let format = &run.strand.description.format;
            let samples = silence::packet_samples(format, usual_duration(run));
            if known.0 != samples {
                known = (samples, silence::packet(format, samples).map(Arc::from));
            }
            run.silence.clone_from(&known.1);
            let rate_hz = format.sound.map_or(format.timescale.get(), |sound| sound.sample_rate_hz).max(1);
            let packet = (samples as f64 * f64::from(self.timescale.get()) / f64::from(rate_hz)).round();
            run.placement.sample_duration = (packet as i64).clamp(1, i32::MAX.into());
            let from = match filled {
                None => self.open_audio(run, room),
                Some(filled) => self.join_audio(run, filled, room),
            };
            let plays = self.close_audio(run, from, left == 0 && purpose != Purpose::Event, filled.is_none());
            if plays {
                room -= run.placement.gap_packets as i64;
                filled = Some(run.placement.decoded.end);
            }
            if plays && trims {
                let shown = &run.placement.shown;
                let first = self.block_at(run, from);
                run.blocks = first..self.block_at(run, shown.end - 1).max(first) + 1;
            }
            plays
        });
    }

    /// Places the first run exactly, and returns the time of its first packet: one that lets the decoder
    /// settle, and that the edit hides.
    fn open_audio(&mut self, run: &mut Run, room: i64) -> i64 {
        let (packet, at) = (run.placement.sample_duration, self.ticks(run.at.start));
        let lead = if run.strand.description.format.codec == "opus" { self.ticks(PRE_ROLL) } else { packet };
        run.placement.origin = at;
        let from = self.packet_at(run, at - lead);
        self.delay = (-from).max(0);
        if run.at.start > LATE_START_MAX && run.silence.is_some() && from / packet < room {
            self.delay += (-from - self.delay).rem_euclid(packet);
            run.placement.gap_packets = ((from + self.delay) / packet) as usize;
        }
        run.placement.origin += self.delay;
        from + self.delay
    }

    /// Places a run after packets that end at `filled`, and returns the time of its first.
    fn join_audio(self, run: &mut Run, filled: i64, room: i64) -> i64 {
        let (packet, at) = (run.placement.sample_duration, self.ticks(run.at.start) + self.delay);
        let missing = (at - filled + packet / 2).div_euclid(packet).max(0);
        if run.silence.is_some() && missing <= room {
            run.placement.gap_packets = missing as usize;
        }
        let from = filled + missing * packet;
        run.placement.origin = at;
        run.placement.origin += from - self.packet_at(run, from + (packet - 1) / 2);
        from
    }

    /// Ends a run on a packet, and says whether any is left to play.
    fn close_audio(self, run: &mut Run, from: i64, is_last: bool, is_first: bool) -> bool {
        let (packet, to) = (run.placement.sample_duration, self.ticks(run.at.end) + self.delay);
        let wanted = (to - from + if is_last { packet - 1 } else { packet / 2 }).div_euclid(packet);
        // The strand's last packet may be cut short, and still decodes to its full length.
        let stored = self.shown(run, run.strand.blocks.start_of(run.blocks.end)) - from;
        let count = wanted.min((stored + packet - 1 - packet / 20).div_euclid(packet)).max(is_first.into());
        let until = from + count * packet;
        run.placement.shown = from - packet / 2..if is_last { to.max(from + 1) } else { until - packet / 2 };
        run.placement.decoded = from..until;
        count > 0
    }

    /// When the run's packet that plays at `time` starts; its first, if that is later.
    fn packet_at(self, run: &Run, time: i64) -> i64 {
        let block_start = self.shown(run, run.strand.blocks[self.block_at(run, time)].start);
        let time = time.max(block_start);
        time - (time - block_start) % run.placement.sample_duration
    }

    fn block_at(self, run: &Run, time: i64) -> usize {
        let begun = run.entries().partition_point(|block| self.shown(run, block.start) <= time);
        run.blocks.start + begun.saturating_sub(1)
    }
}

/// How much later than they are decoded the run's frames are shown. The offset of a keyframe that has
/// leading frames overstates it, and a recording's strand may have no keyframe at all.
fn reordering(run: &Run) -> Ticks {
    let keyframes = run.entries().iter().filter(|block| block.starts_with_keyframe());
    let offsets = keyframes.map(|block| Ticks(block.first_composition_offset.into()));
    offsets.fold(run.start - run.entries()[0].start, Ord::min)
}

/// The coarsest fine enough timescale that holds every tick of `runs`, unless a frame would then last more
/// ticks than 31 bits hold.
fn video_timescale(runs: &[Run]) -> Timescale {
    let fine = |ticks_per_s: u32| Timescale::new(ticks_per_s * VIDEO_TICKS_PER_S_MIN.div_ceil(ticks_per_s));
    let first = runs[0].timescale();
    let common = runs.iter().try_fold(first.get(), |common, run| {
        let own = run.timescale().get();
        (common / greatest_common_divisor(common.into(), own.into()) as u32).checked_mul(own)
    });
    let longest_block = |run: &Run| {
        let durations =
            (0..run.blocks.len()).map(|block| run.decode_time(block + 1) - run.decode_time(block));
        RopeTime::from_ticks(durations.max().unwrap_or_default(), run.timescale())
    };
    let holds = runs.windows(2).map(|pair| pair[1].at.start - pair[0].at.end).max().unwrap_or_default();
    let fits = |timescale: &Timescale| {
        let longest = || holds + runs.iter().map(longest_block).max().unwrap_or_default();
        runs.len() == 1 || longest().to_ticks(*timescale).0 <= i32::MAX.into()
    };
    common.and_then(fine).filter(fits).or(fine(VIDEO_TICKS_PER_S_MIN)).unwrap_or(first)
}

/// Far beyond any real time, and small enough that a few such values can be added.
fn bounded(ticks: i128) -> i64 {
    ticks.clamp(-1 << 58, 1 << 58) as i64
}

/// From the fullest of the run's first blocks, since one of a sample or two says little.
fn usual_duration(run: &Run) -> u32 {
    let fullest = run.entries().iter().take(4).rev().max_by_key(|block| block.sample_count);
    fullest.map_or(1, |block| block.usual_duration)
}
