//! Tells from a track's parameter sets, without ffmpeg, whether it may be interlaced. Pure.

use crate::boxes::find;
use crate::codec::sequence::{Sequence, read_avc};
use crate::demux::SourceTrack;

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
