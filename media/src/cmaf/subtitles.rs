//! Subtitles for DASH: WebVTT in one MP4 segment (ISO/IEC 14496-30, 6).
//!
//! Browsers' players would take a plain WebVTT file, but ffmpeg refuses a manifest that names one.

use ropewalk_rope::RopeTime;

use super::fragment::{self, Columns, Fragment};
use super::labels::Label;
use crate::Error;
use crate::mp4::lane::Row;
use crate::mp4::moov::Media;
use crate::text::{self, Cue, Cues};

pub(super) fn init(label: &Label, cues: &Cues) -> Vec<u8> {
    let (format, entries) = (text::format(), [cues.sample_entry()]);
    let media = Media { format: &format, entries: &entries, language: label.language.as_deref() };
    fragment::init(media, format.timescale, 0)
}

/// The length of the segment in the track's ticks.
pub(super) fn ticks(duration: RopeTime) -> i64 {
    duration.to_ticks(text::format().timescale).0.max(1)
}

pub(super) fn segment(cues: &Cues, duration: RopeTime) -> Result<Vec<u8>, Error> {
    let shortened = |cue: &Cue| Cue { time: cue.time.start..cue.time.end.min(duration), ..cue.clone() };
    let cues: Vec<_> = cues.cues.iter().map(shortened).collect();
    let (samples, bytes) = text::encode(&cues, ticks(duration))
        .map_err(|_| Error::TooLarge("its subtitles have too much text".into()))?;
    let rows = samples.iter().map(|sample| Row {
        duration: sample.duration.into(),
        size_bytes: sample.size_bytes,
        ..Row::default()
    });
    let fragment = Fragment::of(0, 0, Columns { flags: false, offsets: false }, rows.collect());
    Ok([fragment.head(), bytes].concat())
}
