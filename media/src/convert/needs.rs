//! Tells from a track's index, without ffmpeg, whether it may need a rendition whatever its codec. Pure.

use ropewalk_rope::{RopeTime, Ticks, browsers};

use crate::boxes::find;
use crate::codec::entry::high_dynamic_range;
use crate::codec::sequence::{Sequence, read_avc};
use crate::demux::SourceTrack;

/// hls.js takes a title to be longer by the time for which its frames are held back. From here on, viewers notice.
pub(crate) const LONG_DELAY: RopeTime = RopeTime(RopeTime::SECOND.0 * 9 / 10);

/// Whether `track` is worth a closer look by ffmpeg.
pub fn may_need_rendition(track: &SourceTrack) -> bool {
    browsers::needs_rendition(&track.format)
        || may_be_interlaced(track)
        || is_hdr(track)
        || has_long_delay(track)
}

fn is_hdr(track: &SourceTrack) -> bool {
    track.format.picture.is_some()
        && track.sample_entries.iter().any(|entry| high_dynamic_range(entry).is_some())
}

/// Whether its frames are shown long after they are decoded, as reordered slides are.
pub(super) fn has_long_delay(track: &SourceTrack) -> bool {
    let delay = Ticks(track.samples.first().map_or(0, |first| first.composition_offset).into());
    track.format.picture.is_some() && RopeTime::from_ticks(delay, track.format.timescale) >= LONG_DELAY
}

/// Whether `track` is H.264 that may code fields. Only its frames can say whether it does.
pub fn may_be_interlaced(track: &SourceTrack) -> bool {
    track.sample_entries.iter().filter_map(|entry| first_sequence(entry)).any(|it| it.may_code_fields)
}

fn first_sequence(entry: &[u8]) -> Option<Sequence> {
    let mut record = find(entry.get(86..)?, b"avcC")?;
    record.take(6).ok()?;
    let length = record.u16().ok()?;
    read_avc(record.take(length.into()).ok()?)
}
