//! Finds the gaps in copied sound. Browsers play packets back to back, so all that follows one would come early. Pure.

use ropewalk_rope::{Medium, RopeTime, Ticks, browsers};

use crate::demux::{Edit, SourceTrack};
use crate::silence;

/// With more, a track is converted instead.
const GAPS_MAX: usize = 2000;
const GAP_S_MIN: f64 = 0.015;
/// Packets of Opus and FLAC vary in length, so only a much longer one hides a gap.
const VARIABLE_GAP_S_MIN: f64 = 0.125;
/// A recorder's clock may jitter. Time that so many packets do not make up for is a gap.
const PACKETS_AHEAD: usize = 50;

/// The time by which a sample outlasts its sound.
struct Gap {
    sample: usize,
    start: Ticks,
    length: Ticks,
}

/// Makes gaps of the track's edits out of those in its sound, which are then served as silence. Gives the sentence
/// for that, in which the track has `number`.
pub fn fill_gaps(track: &mut SourceTrack, number: usize) -> Option<String> {
    let (gaps, can_be_filled) = find(track);
    if gaps.is_empty() || !can_be_filled {
        return None;
    }
    let time = |ticks| RopeTime::from_ticks(ticks, track.format.timescale);
    let (mut edits, mut earlier) = (Vec::<Edit>::new(), vec![Ticks(0)]);
    for gap in &gaps {
        track.samples[gap.sample].duration -= gap.length.0 as u32;
        earlier.push(earlier[earlier.len() - 1] + gap.length);
    }
    let mut add = |start: Option<Ticks>, duration: RopeTime| match edits.last_mut() {
        _ if duration <= RopeTime::ZERO => {}
        Some(last) if start.is_none() && last.start.is_none() => last.duration = last.duration + duration,
        _ => edits.push(Edit { start, duration }),
    };
    for &Edit { start, duration } in &track.edits {
        let Some(start) = start else {
            add(None, duration);
            continue;
        };
        let into = |ticks: Ticks| time(ticks - start).clamp(RopeTime::ZERO, duration.max(RopeTime::ZERO));
        let (mut next, mut from) = (gaps.partition_point(|gap| gap.start + gap.length <= start), start);
        while let Some(gap) = gaps.get(next).filter(|gap| into(gap.start) < duration) {
            add(Some(from - earlier[next]), into(gap.start) - into(from));
            (from, next) = (gap.start + gap.length, next + 1);
            add(None, into(from) - into(gap.start));
        }
        add(Some(from - earlier[next]), duration - into(from));
    }
    edits.pop_if(|last| last.start.is_none());
    if edits.is_empty() {
        // It shows nothing but a gap, and a track must show something.
        edits.push(Edit { start: Some(Ticks(0)), duration: time(Ticks(1)) });
    }
    track.edits = edits;
    let (seconds, count) = (time(earlier[gaps.len()]).seconds(), gaps.len());
    let place = if count == 1 { "a gap".into() } else { format!("{count} gaps") };
    Some(format!("Added {seconds:.2} s of silence for {place} in audio track {number}."))
}

/// Whether it has gaps that only ffmpeg can fill, and gets no rendition in which they are.
pub(super) fn needs_converting(track: &SourceTrack) -> bool {
    let (gaps, can_be_filled) = find(track);
    !gaps.is_empty() && !can_be_filled && !browsers::needs_rendition(&track.format)
}

/// The gaps, and whether silence can be served for them.
fn find(SourceTrack { format, samples, .. }: &SourceTrack) -> (Vec<Gap>, bool) {
    let (Some(sound), Medium::Audio, Some((_, but_last))) =
        (format.sound, format.medium, samples.split_last())
    else {
        return (Vec::new(), false);
    };
    let mut durations: Vec<_> =
        but_last.iter().step_by(but_last.len() / 1000 + 1).map(|it| it.duration).collect();
    durations.sort_unstable();
    let Some(&usual) = durations.get(durations.len().saturating_sub(1) / 2) else {
        return (Vec::new(), false);
    };
    let (ticks_per_s, packet_samples) =
        (f64::from(format.timescale.get()), silence::packet_samples(format, usual));
    let packet = packet_samples as f64 * ticks_per_s / f64::from(sound.sample_rate_hz.max(1));
    let is_fixed = !matches!(format.codec.as_str(), "opus" | "flac")
        && [576, 1024, 1152, 1536, 2048].contains(&packet_samples);
    let least = (0.75 * packet).max(ticks_per_s * if is_fixed { GAP_S_MIN } else { VARIABLE_GAP_S_MIN });
    let over = |duration: u32| f64::from(duration) - packet;

    let (mut gaps, mut clock, mut excess) = (Vec::new(), Ticks(0), 0.0);
    for (number, sample) in but_last.iter().enumerate() {
        (clock, excess) = (clock + Ticks(sample.duration.into()), excess + over(sample.duration));
        let mut length = over(sample.duration);
        if is_fixed && length >= least {
            let ahead = but_last[number + 1..].iter().take(PACKETS_AHEAD).scan(excess, |excess, next| {
                *excess += over(next.duration);
                Some(*excess)
            });
            length = ahead.fold(length.min(excess), f64::min);
        }
        if length >= least.max(1.0) && gaps.len() <= GAPS_MAX {
            let length = Ticks((length.round() as i64).min(i64::from(sample.duration) - 1));
            excess -= length.0 as f64;
            gaps.push(Gap { sample: number, start: clock - length, length });
        }
    }
    let can_be_filled = gaps.len() <= GAPS_MAX && silence::packet(format, packet_samples).is_some();
    (gaps, can_be_filled)
}
