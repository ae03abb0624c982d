//! Audio sample entries, rewritten from QuickTime's forms into the one that every player reads
//! (ISO/IEC 14496-12, 12.2.3).

use ropewalk_rope::{Medium, Sound};

use super::{ENTRY_OPENING, Entry, Shape, configuration, familiar_name, mpeg4, unsupported};
use crate::Error;
use crate::boxes::{Bits, Fields, Kind, Writer, children};
use crate::error::damaged;

pub(super) fn read(kind: Kind, body: &[u8], stsd_version: u8, track: &str) -> Result<Entry, Error> {
    let mut fields = Fields::new(kind, body);
    let (stated, sample_bits) = read_fixed_part(&mut fields, stsd_version)?;
    let mut boxes = Writer::with_capacity(body.len());
    copy_children(fields.rest(), &mut boxes);
    let kind = match &kind {
        b".mp3" | b"ms\0U" => {
            boxes = Writer::with_capacity(0);
            mpeg4::write_mp3_descriptor(stated, &mut boxes);
            *b"mp4a"
        }
        _ => kind,
    };
    let boxes = boxes.into_bytes();

    // The fixed part often says "stereo" whatever the truth, so the codec's own record decides.
    let needed = |kind| configuration(&boxes, kind, track);
    let mut has_rare_layout = false;
    let (codec, sound) = match &kind {
        b"mp4a" => {
            let (codec, sound, is_rare) = mpeg4::read_descriptor(needed(b"esds")?, stated, track)?;
            has_rare_layout = is_rare;
            (codec, sound)
        }
        b"Opus" => ("opus".into(), opus(needed(b"dOps")?)?),
        b"fLaC" => ("flac".into(), flac(needed(b"dfLa")?.bits())?),
        b"ac-3" => ("ac-3".into(), ac3(needed(b"dac3")?.bits(), stated)?),
        b"ec-3" => ("ec-3".into(), enhanced_ac3(needed(b"dec3")?.bits(), stated)?),
        _ => return Err(unsupported(track, &familiar_name(kind), Medium::Audio)),
    };
    if sound.sample_rate_hz == 0 || sound.channels == 0 {
        return Err(damaged(format!("{track} has no sample rate or no channels")));
    }

    let mut out = Writer::with_capacity(boxes.len() + 36);
    out.boxed(&kind, |out| {
        out.put(&ENTRY_OPENING);
        out.zeros(8);
        out.u16(sound.channels);
        out.u16(if sample_bits == 0 { 16 } else { sample_bits });
        out.zeros(4);
        out.u16(fitted_rate(if stated.sample_rate_hz == 0 { sound } else { stated }));
        out.zeros(2);
        out.put(&boxes);
    });
    Ok(Entry { bytes: out.into_bytes(), codec, shape: Shape::Sound(sound), has_rare_layout })
}

/// The sound and the sample size that the fields before the child boxes state.
fn read_fixed_part(fields: &mut Fields, stsd_version: u8) -> Result<(Sound, u16), Error> {
    fields.take(8)?;
    let version = fields.u16()?;
    fields.take(6)?;
    let (mut channels, sample_bits) = (fields.u16()?, fields.u16()?);
    fields.take(4)?;
    let mut sample_rate_hz = fields.u32()? >> 16;
    match version {
        // ISO's own version 1 adds no fields, and comes only in a version 1 `stsd`.
        1 if stsd_version == 0 => {
            fields.take(16)?;
        }
        2 => {
            fields.take(4)?;
            sample_rate_hz = f64::from_bits(fields.u64()?).round() as u32;
            channels = fields.u32()?.try_into().unwrap_or(0);
            fields.take(20)?;
        }
        _ => {}
    }
    Ok((Sound { sample_rate_hz, channels }, sample_bits))
}

/// Copies an entry's boxes, lifting the codec's record out of QuickTime's `wave` box.
fn copy_children(boxes: &[u8], out: &mut Writer) {
    for (kind, body) in children(boxes) {
        match &kind {
            b"wave" => children(body)
                .filter(|(kind, _)| matches!(kind, b"esds" | b"dOps" | b"dfLa" | b"dac3" | b"dec3"))
                .for_each(|(kind, body)| out.boxed(&kind, |out| out.put(body))),
            b"chan" | b"srat" | b"\0\0\0\0" => {}
            _ => out.boxed(&kind, |out| out.put(body)),
        }
    }
}

/// A rate too high for the entry's 16 bits is halved until it fits, as the FLAC binding asks.
fn fitted_rate(sound: Sound) -> u16 {
    (sound.sample_rate_hz >> (16u32.saturating_sub(sound.sample_rate_hz.leading_zeros()))) as u16
}

fn opus(mut record: Fields) -> Result<Sound, Error> {
    let [_, channels] = record.array()?;
    Ok(Sound { sample_rate_hz: 48_000, channels: channels.into() })
}

/// From STREAMINFO, which is the first metadata block (RFC 9639, 8.2).
fn flac(mut bits: Bits) -> Result<Sound, Error> {
    bits.skip(8 * (4 + 4 + 10));
    Ok(Sound { sample_rate_hz: bits.take(20)?, channels: bits.take(3)? as u16 + 1 })
}

/// ETSI TS 102 366, F.4.
fn ac3(mut bits: Bits, stated: Sound) -> Result<Sound, Error> {
    let sample_rate_hz = ac3_rate(&mut bits, stated)?;
    bits.skip(8);
    Ok(Sound { sample_rate_hz, channels: ac3_channels(&mut bits)? })
}

/// ETSI TS 102 366, F.6: the first independent substream, with those that depend on it.
fn enhanced_ac3(mut bits: Bits, stated: Sound) -> Result<Sound, Error> {
    /// The channel locations that stand for two channels.
    const PAIRS: u32 = 0b0_0111_0011;
    bits.skip(16);
    let sample_rate_hz = ac3_rate(&mut bits, stated)?;
    bits.skip(10);
    let channels = ac3_channels(&mut bits)?;
    bits.skip(3);
    let locations = if bits.take(4)? == 0 { 0 } else { bits.take(9)? };
    let added = locations.count_ones() + (locations & PAIRS).count_ones();
    Ok(Sound { sample_rate_hz, channels: channels + added as u16 })
}

fn ac3_rate(bits: &mut Bits, stated: Sound) -> Result<u32, Error> {
    Ok([48_000, 44_100, 32_000, stated.sample_rate_hz][bits.take(2)? as usize])
}

fn ac3_channels(bits: &mut Bits) -> Result<u16, Error> {
    Ok([2, 1, 2, 3, 3, 4, 4, 5][bits.take(3)? as usize] + bits.take(1)? as u16)
}
