//! Tells from a track's parameter sets, without ffmpeg, whether it may be interlaced. Pure.

use crate::boxes::find;
use crate::demux::SourceTrack;

/// Whether `track` is H.264 that may code fields. Only its frames can say whether it does.
pub fn may_be_interlaced(track: &SourceTrack) -> bool {
    track.sample_entries.iter().any(|entry| codes_only_frames(entry) == Some(false))
}

/// `frame_mbs_only_flag` of the first sequence parameter set (ITU-T H.264, 7.3.2.1.1).
fn codes_only_frames(entry: &[u8]) -> Option<bool> {
    let mut record = find(entry.get(86..)?, b"avcC")?;
    record.take(6).ok()?;
    let length = record.u16().ok()?;
    let unit = record.take(length.into()).ok()?;
    let is_escape = |at: usize| at >= 2 && unit[at - 2..=at] == [0, 0, 3];
    let payload = (4..unit.len()).filter(|&at| !is_escape(at)).map(|at| unit[at]);
    let mut bits = Bits(payload.flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 == 1)));

    bits.skip_numbers(1)?;
    if !matches!(unit.get(1)?, 66 | 77 | 88) {
        let is_444 = bits.number()? == 3;
        if is_444 {
            bits.flag()?;
        }
        bits.skip_numbers(2)?;
        bits.flag()?;
        if bits.flag()? {
            for list in 0..if is_444 { 12 } else { 8 } {
                if bits.flag()? {
                    bits.skip_scaling_list(if list < 6 { 16 } else { 64 })?;
                }
            }
        }
    }
    bits.skip_numbers(1)?;
    match bits.number()? {
        0 => bits.skip_numbers(1)?,
        1 => {
            bits.flag()?;
            bits.skip_numbers(2)?;
            let cycle = bits.number()?;
            bits.skip_numbers(cycle)?;
        }
        _ => {}
    }
    bits.skip_numbers(1)?;
    bits.flag()?;
    bits.skip_numbers(2)?;
    bits.flag()
}

struct Bits<I>(I);

impl<I: Iterator<Item = bool>> Bits<I> {
    fn flag(&mut self) -> Option<bool> {
        self.0.next()
    }

    /// An Exp-Golomb code (9.1).
    fn number(&mut self) -> Option<u64> {
        let zeros = self.0.position(|bit| bit).filter(|&zeros| zeros <= 32)?;
        (0..zeros).try_fold(1, |value, _| Some(value << 1 | u64::from(self.flag()?))).map(|value| value - 1)
    }

    fn skip_numbers(&mut self, count: u64) -> Option<()> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    /// A list ends early where its running value comes to zero (7.3.2.1.1.1).
    fn skip_scaling_list(&mut self, length: usize) -> Option<()> {
        let mut scale = 8;
        for _ in 0..length {
            let code = self.number()? as i64;
            scale = (scale + if code % 2 == 1 { (code + 1) / 2 } else { -code / 2 }).rem_euclid(256);
            if scale == 0 {
                break;
            }
        }
        Some(())
    }
}
