//! The `esds` box (ISO/IEC 14496-1, 7.2.6), which tells AAC from MP3 inside an `mp4a` entry.

use ropewalk_rope::{Medium, Sound};

use super::unsupported;
use crate::Error;
use crate::boxes::{Bits, Fields, Writer};
use crate::error::damaged;

const STREAM_TAG: u8 = 3;
const DECODER_TAG: u8 = 4;
const SPECIFIC_TAG: u8 = 5;
const SYNC_LAYER_TAG: u8 = 6;

const MPEG4_AUDIO: u8 = 0x40;
const MPEG2_AUDIO: u8 = 0x69;
const MPEG1_AUDIO: u8 = 0x6b;

/// The codec string, the sound, and whether its layout is rare. `stated` fills in what the descriptor leaves unsaid.
pub(super) fn read_descriptor(
    mut esds: Fields,
    stated: Sound,
    track: &str,
) -> Result<(String, Sound, bool), Error> {
    esds.version_and_flags()?;
    enter(&mut esds, STREAM_TAG)?;
    let [_, _, flags] = esds.array()?;
    if flags & 0x80 != 0 {
        esds.take(2)?;
    }
    if flags & 0x40 != 0 {
        let url_bytes = esds.u8()?;
        esds.take(url_bytes.into())?;
    }
    if flags & 0x20 != 0 {
        esds.take(2)?;
    }
    enter(&mut esds, DECODER_TAG)?;
    let object = esds.u8()?;
    esds.take(12)?;
    let refuse = |codec: &str| Err(unsupported(track, codec, Medium::Audio));
    match object {
        MPEG4_AUDIO => {
            enter(&mut esds, SPECIFIC_TAG)?;
            match audio_specific_config(esds.bits(), stated)? {
                // The AAC family, and 34 for MP3.
                (audio_object @ (1..=5 | 23 | 29 | 34 | 39 | 42), sound, layout) => Ok((
                    format!("mp4a.40.{audio_object}"),
                    sound,
                    audio_object < 34 && !(1..=7).contains(&layout),
                )),
                (audio_object, ..) => refuse(&format!("MPEG-4 audio object type {audio_object}")),
            }
        }
        0x66..=MPEG2_AUDIO | MPEG1_AUDIO => Ok((format!("mp4a.{object:02X}"), stated, false)),
        0xa9..=0xac => refuse("DTS"),
        0xdd => refuse("Vorbis"),
        _ => refuse(&format!("an unknown codec (`mp4a.{object:02X}`)")),
    }
}

/// Steps into a descriptor. Its length is not needed: each one that matters comes first in its parent.
fn enter(fields: &mut Fields, tag: u8) -> Result<(), Error> {
    if fields.u8()? != tag {
        return Err(damaged("an `esds` box lacks its decoder configuration"));
    }
    while fields.u8()? & 0x80 != 0 {}
    Ok(())
}

/// The audio object type, the sound after any band replication, and the channel configuration (ISO/IEC 14496-3, 1.6.2.1).
fn audio_specific_config(mut bits: Bits, stated: Sound) -> Result<(u32, Sound, u32), Error> {
    const BAND_REPLICATION: u32 = 5;
    const PARAMETRIC_STEREO: u32 = 29;
    let audio_object = match bits.take(5)? {
        31 => 32 + bits.take(6)?,
        short => short,
    };
    let mut sample_rate_hz = sampling_frequency(&mut bits, stated)?;
    let layout = bits.take(4)?;
    let channels = match layout {
        1 if audio_object == PARAMETRIC_STEREO => 2,
        count @ 1..=6 => count as u16,
        11 => 7,
        7 | 12 | 14 => 8,
        13 => 24,
        _ => stated.channels,
    };
    if matches!(audio_object, BAND_REPLICATION | PARAMETRIC_STEREO) {
        sample_rate_hz = sampling_frequency(&mut bits, stated)?;
    } else if stated.sample_rate_hz == 2 * sample_rate_hz {
        // Band replication that is signalled only in the samples.
        sample_rate_hz = stated.sample_rate_hz;
    }
    Ok((audio_object, Sound { sample_rate_hz, channels }, layout))
}

fn sampling_frequency(bits: &mut Bits, stated: Sound) -> Result<u32, Error> {
    const RATES_HZ: [u32; 13] =
        [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000, 7350];
    match bits.take(4)? {
        15 => bits.take(24),
        index => Ok(RATES_HZ.get(index as usize).copied().unwrap_or(stated.sample_rate_hz)),
    }
}

/// The `esds` box of MP3, which QuickTime's own entries do without.
pub(super) fn write_mp3_descriptor(sound: Sound, out: &mut Writer) {
    const AUDIO_STREAM: u8 = 0x15;
    let object = if sound.sample_rate_hz < 32_000 { MPEG2_AUDIO } else { MPEG1_AUDIO };
    out.full(b"esds", 0, 0, |out| {
        out.put(&[STREAM_TAG, 21, 0, 0, 0]);
        out.put(&[DECODER_TAG, 13, object, AUDIO_STREAM]);
        out.zeros(11);
        out.put(&[SYNC_LAYER_TAG, 1, 2]);
    });
}
