//! Decides which renditions a stored track gets. Pure.

use ropewalk_rope::browsers::{self, RENDITION_SIDE_MAX};
use ropewalk_rope::{Format, RopeTime, Ticks};

use super::Ladder;
use super::keyframes::presentation_times;
use super::needs::has_long_delay;
use super::plan::{Action, Encoding, Mix, codec_name, picture_changes, sound_changes, starts_slowly};
use super::probe::Stream;
use crate::demux::SourceTrack;

/// The most steps in a ladder.
pub const LADDER_STEPS_MAX: usize = 8;

const USUAL_HEIGHTS: [u32; 5] = [1080, 720, 480, 360, 240];
const HEIGHT_MIN: u32 = 16;

/// Why a rendition exists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It stands in for a track that only some browsers play.
    Compatibility,
    /// It is a step of the bitrate ladder.
    Ladder,
}

/// Which renditions to make.
#[derive(Debug, Clone, Copy)]
pub(super) enum Wanted<'a> {
    /// The steps of a ladder, and with `true` a stand-in for each track that browsers can't do without.
    WithUpload(&'a Ladder, bool),
    /// Upright H.264, or AAC in mono or stereo, whatever the track is.
    Fallback,
}

/// One rendition to make.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Step {
    pub purpose: Purpose,
    pub action: Action,
}

/// Whether any of these tracks is one that only some browsers play.
pub fn needs_rendition<'a>(formats: impl IntoIterator<Item = &'a Format>) -> bool {
    formats.into_iter().any(browsers::needs_rendition)
}

/// The renditions of `track`, which ffprobe describes as `stream`, largest first.
pub(super) fn steps(
    track: &SourceTrack,
    stream: &Stream,
    wanted: Wanted,
    has_ladder: bool,
    notes: &mut Vec<String>,
) -> Vec<Step> {
    let unplayable = needs_rendition([&track.format])
        || stream.is_interlaced()
        || stream.is_hdr()
        || has_long_delay(track);
    let (ladder, stands_in, mix) = match wanted {
        Wanted::WithUpload(ladder, stands_in) => (ladder, stands_in && unplayable, Mix::Same),
        Wanted::Fallback => (&Ladder::None, true, if stream.channels > 2 { Mix::Stereo } else { Mix::Same }),
    };
    let stand_in = |action| stands_in.then_some(Step { purpose: Purpose::Compatibility, action });
    let Some(picture) = track.format.picture else { return Vec::from_iter(stand_in(Action::Aac(mix))) };

    let opening = || presentation_times(&track.samples).take(3);
    let span = opening().max().unwrap_or_default() - opening().min().unwrap_or_default();
    let is_in_order = starts_slowly(RopeTime::from_ticks(span, track.format.timescale).seconds());
    let encoding = |height| Encoding {
        turn: browsers::turn(&picture),
        is_in_order,
        ..Encoding::of(stream, height, stream.is_hdr())
    };
    let mut steps = Vec::from_iter(stand_in(Action::H264(encoding(RENDITION_SIDE_MAX))));
    if has_ladder {
        for height in heights(ladder, stream.width.min(stream.height), notes) {
            let mut encoding = encoding(height);
            encoding.bitrate_bps_max = Some(bitrate_bps_max(track, stream, encoding));
            steps.push(Step { purpose: Purpose::Ladder, action: Action::H264(encoding) });
        }
    }
    steps
}

/// The sentence for a rendition that was made. `label` names the track as it was uploaded.
pub(super) fn note(step: Step, stream: &Stream, label: &str) -> String {
    let (target, changes) = match step.action {
        Action::H264(encoding) => ("H.264", picture_changes(stream, encoding)),
        Action::Aac(mix) => ("AAC", sound_changes(stream, mix)),
        _ => ("AAC", String::new()),
    };
    match step.purpose {
        Purpose::Compatibility => {
            format!("Kept {label} in {} and added an {target} rendition{changes}.", codec_name(stream))
        }
        Purpose::Ladder => format!("Added a smaller {target} rendition of {label}{changes}."),
    }
}

fn heights(ladder: &Ladder, source: u32, notes: &mut Vec<String>) -> Vec<u32> {
    let mut heights: Vec<u32> = match ladder {
        Ladder::None => return Vec::new(),
        // A step that is nearly the source's size would save nothing.
        Ladder::Automatic => {
            USUAL_HEIGHTS.into_iter().filter(|height| height + height / 8 < source).collect()
        }
        Ladder::Heights(heights) => heights.iter().map(|height| height & !1).collect(),
    };
    heights.sort_unstable_by(|a, b| b.cmp(a));
    heights.dedup();
    let asked = heights.len();
    heights.retain(|height| (HEIGHT_MIN..source).contains(height));
    heights.truncate(LADDER_STEPS_MAX);
    if heights.len() < asked {
        notes.push(format!(
            "Left out {} of the ladder's steps: it has at most {LADDER_STEPS_MAX}, each at least \
             {HEIGHT_MIN} high and below the picture's {source}.",
            asked - heights.len()
        ));
    } else if asked == 0 {
        notes.push(format!("Made no ladder: the picture is only {source} high."));
    }
    heights
}

/// Bitrate goes with pixels to the power of 3/4, from 5 Mbit/s at 1080p or from the source's own if lower.
fn bitrate_bps_max(track: &SourceTrack, stream: &Stream, encoding: Encoding) -> u64 {
    const FLOOR_BPS: f64 = 50e3;
    let pixels = f64::from(encoding.width) * f64::from(encoding.height);
    let share_of = |width: u32, height: u32| (pixels / f64::from(width) / f64::from(height)).powf(0.75);
    let usual = 5e6 * share_of(1920, 1080) * if stream.frames_per_s() > 40.0 { 1.5 } else { 1.0 };

    let bits: u64 = track.samples.iter().map(|sample| 8 * u64::from(sample.size_bytes)).sum();
    let length: Ticks = track.samples.iter().map(|sample| Ticks(sample.duration.into())).sum();
    let source = bits as f64 / RopeTime::from_ticks(length, track.format.timescale).seconds();
    // H.264 needs more bits than the newer codecs for the same picture.
    let allowance = if stream.codec_name == "h264" { 1.0 } else { 2.0 };
    usual.min(source * allowance * share_of(stream.width, stream.height)).max(FLOOR_BPS) as u64
}
