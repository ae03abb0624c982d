//! The picture size that a keyframe of VP9 or AV1 opens with.

use crate::Error;
use crate::boxes::{Bits, Fields};

/// VP9 Bitstream Specification, 6.2.
pub(crate) fn of_vp9(frame: &[u8]) -> Option<[u32; 2]> {
    const SYNC_CODE: u32 = 0x49_8342;
    const RGB: u32 = 7;
    let mut bits = Fields::new(*b"vp09", frame).bits();
    let mut take = |count| bits.take(count).ok();
    take(2).filter(|&marker| marker == 2)?;
    let profile = take(1)? + 2 * take(1)?;
    take(usize::from(profile == 3))?;
    // It is neither a repeat of an earlier frame, nor predicted from one.
    take(2).filter(|&flags| flags == 0)?;
    take(2)?;
    take(24).filter(|&code| code == SYNC_CODE)?;
    take(usize::from(profile >= 2))?;
    let is_subsampled_freely = usize::from(profile % 2 == 1);
    let skipped = if take(3)? == RGB { is_subsampled_freely } else { 1 + 3 * is_subsampled_freely };
    take(skipped)?;
    Some([take(16)? + 1, take(16)? + 1])
}

/// From the sequence header among the units of a sample (AV1 Bitstream Specification, 5.3).
pub(crate) fn of_av1(mut sample: &[u8]) -> Option<[u32; 2]> {
    const SEQUENCE_HEADER: u8 = 1;
    loop {
        let &header = sample.first()?;
        let rest = sample.get(1 + usize::from(header & 4 != 0)..)?;
        let length_bytes =
            if header & 2 == 0 { 0 } else { rest.iter().take(4).position(|&it| it < 0x80)? + 1 };
        let (length, body) = rest.split_at(length_bytes);
        if header >> 3 & 15 == SEQUENCE_HEADER {
            return av1_sequence(Fields::new(*b"av01", body).bits()).ok();
        }
        let length = length.iter().rev().fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f));
        sample = body.get(length..).filter(|_| length_bytes > 0)?;
    }
}

/// The same specification, 5.5.1.
fn av1_sequence(mut bits: Bits) -> Result<[u32; 2], Error> {
    bits.skip(4);
    if bits.take(1)? == 1 {
        bits.skip(5);
    } else {
        let delay_bits = if bits.take(1)? == 1 { av1_timing(&mut bits)? } else { None };
        let has_display_delay = bits.take(1)? == 1;
        for _ in 0..=bits.take(5)? {
            bits.skip(12);
            let has_tier = bits.take(5)? > 7;
            bits.skip(has_tier.into());
            if let Some(delay_bits) = delay_bits
                && bits.take(1)? == 1
            {
                bits.skip(2 * delay_bits + 1);
            }
            if has_display_delay && bits.take(1)? == 1 {
                bits.skip(4);
            }
        }
    }
    let [across, down] = [bits.take(4)?, bits.take(4)?].map(|count| count as usize + 1);
    Ok([bits.take(across)? + 1, bits.take(down)? + 1])
}

/// Passes over the timing, and gives the size of a buffer delay if there is a decoder model.
fn av1_timing(bits: &mut Bits) -> Result<Option<usize>, Error> {
    bits.skip(64);
    if bits.take(1)? == 1 {
        let mut zeros = 0;
        while bits.take(1)? == 0 {
            zeros += 1;
        }
        bits.skip(zeros);
    }
    if bits.take(1)? == 0 {
        return Ok(None);
    }
    let delay_bits = bits.take(5)? as usize + 1;
    bits.skip(42);
    Ok(Some(delay_bits))
}
