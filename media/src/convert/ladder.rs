//! Decides which renditions a stored track gets. Pure.

use ropewalk_rope::{Format, RopeTime, Ticks};

use super::plan::{Action, Encoding, codec_name, picture_changes};
use super::probe::Stream;
use super::{Ladder, Options};
use crate::demux::SourceTrack;

/// The most steps in a ladder.
pub const LADDER_STEPS_MAX: usize = 8;

const USUAL_HEIGHTS: [u32; 5] = [1080, 720, 480, 360, 240];
const HEIGHT_MIN: u32 = 16;
/// Few devices decode H.264 that is larger.
const HEIGHT_MAX: u32 = 2160;

/// Why a rendition exists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It stands in for a track that only some browsers play.
    Compatibility,
    /// It is a step of the bitrate ladder.
    Ladder,
}

/// One rendition to make.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Step {
    pub purpose: Purpose,
    pub action: Action,
}

/// Whether any of these tracks is one that only some browsers play.
pub fn needs_rendition<'a>(formats: impl IntoIterator<Item = &'a Format>) -> bool {
    formats.into_iter().any(|format| {
        let mut parts = format.codec.split('.');
        match (parts.next().unwrap_or_default(), parts.next().unwrap_or_default()) {
            ("hvc1" | "hev1" | "dvh1" | "dvhe" | "ac-3" | "ec-3", _) => true,
            // Chromium plays MP3 in a whole MP4, but not in segments.
            ("mp4a", "69" | "6B") => true,
            ("mp4a", _) => format.codec == "mp4a.40.34",
            // Baseline, Main and High are the profiles that are 4:2:0 in eight bits.
            ("avc1" | "avc3", profile) => !matches!(profile.get(..2), Some("42" | "4d" | "64")),
            ("vp09", profile) => !matches!(profile, "00" | "02"),
            ("av01", profile) => profile != "0",
            _ => false,
        }
    })
}

/// The renditions of `track`, which ffprobe describes as `stream`, largest first.
pub(super) fn steps(
    track: &SourceTrack,
    stream: &Stream,
    options: &Options,
    has_ladder: bool,
    can_tone_map: bool,
    notes: &mut Vec<String>,
) -> Vec<Step> {
    let unplayable = needs_rendition([&track.format]) || stream.is_interlaced();
    let compatible = |action| {
        (options.renditions && unplayable).then_some(Step { purpose: Purpose::Compatibility, action })
    };
    if track.format.picture.is_none() {
        return Vec::from_iter(compatible(Action::Aac));
    }
    let tone_map = stream.is_hdr() && can_tone_map;
    let mut steps = Vec::from_iter(compatible(Action::H264(Encoding::of(stream, HEIGHT_MAX, tone_map))));
    if has_ladder {
        for height in heights(&options.ladder, stream.width.min(stream.height), notes) {
            let mut encoding = Encoding::of(stream, height, tone_map);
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
