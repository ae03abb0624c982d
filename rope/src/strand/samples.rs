//! The lowest level of the index: the samples of one block.

use super::varint::{self, Reader};

/// One frame of video, packet of audio or cue of text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sample {
    /// Its size.
    pub size_bytes: u32,
    /// Ticks from its decode time to the next sample's. A strand's first decode time is zero.
    pub duration: u32,
    /// Ticks from its decode time to its presentation time.
    pub composition_offset: i32,
    /// Whether decoding can start here.
    pub keyframe: bool,
    /// Which of the strand's sample entries describes it, from zero.
    pub entry: u8,
}

const KEYFRAME: u64 = 1;
const NEW_DURATION: u64 = 2;
const NEW_OFFSET: u64 = 4;
const FLAG_BITS: u32 = 3;

pub(super) fn encode(samples: &[Sample], out: &mut Vec<u8>) {
    let (mut duration, mut offset) = (0, 0);
    for sample in samples {
        let (new_duration, new_offset) = (sample.duration != duration, sample.composition_offset != offset);
        (duration, offset) = (sample.duration, sample.composition_offset);
        let flags = (u64::from(sample.keyframe) * KEYFRAME)
            | (u64::from(new_duration) * NEW_DURATION)
            | (u64::from(new_offset) * NEW_OFFSET);
        varint::put(out, (u64::from(sample.size_bytes) << FLAG_BITS) | flags);
        if new_duration {
            varint::put(out, duration.into());
        }
        if new_offset {
            varint::put_signed(out, offset);
        }
    }
}

pub(super) fn decode(table: &[u8], count: u16, entry: u8) -> Option<Vec<Sample>> {
    let mut reader = Reader(table);
    let (mut duration, mut composition_offset) = (0, 0);
    (0..count)
        .map(|_| {
            let word: u64 = reader.unsigned()?;
            if word & NEW_DURATION != 0 {
                duration = reader.unsigned()?;
            }
            if word & NEW_OFFSET != 0 {
                composition_offset = reader.signed()?;
            }
            let size_bytes = (word >> FLAG_BITS).try_into().ok()?;
            Some(Sample { size_bytes, duration, composition_offset, keyframe: word & KEYFRAME != 0, entry })
        })
        .collect()
}
