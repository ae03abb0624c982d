//! Packets of silence, for silent blocks and for the gaps in a track: a browser stalls or loses sync
//! where audio is missing.

use ropewalk_rope::{Format, Sound};

/// Whether audio in `format`, whose packets last `packet_ticks`, can be stored with silent blocks.
///
/// That is AAC-LC, HE-AAC, AC-3, and Opus in mono or stereo. In MP3 a frame borrows bytes from those before
/// it, and FLAC is lossless, so these get silence only in gaps.
pub fn is_supported(format: &Format, packet_ticks: u32) -> bool {
    !is_mp3(format)
        && format.codec != "flac"
        && packet(format, packet_samples(format, packet_ticks)).is_some()
}

pub(crate) fn is_mp3(format: &Format) -> bool {
    matches!(format.codec.as_str(), "mp4a.69" | "mp4a.6B" | "mp4a.40.34")
}

/// How many samples a packet that lasts about `ticks` decodes to. Containers round the true figure.
pub(crate) fn packet_samples(format: &Format, ticks: u32) -> i64 {
    let rate_hz = format.sound.map_or(format.timescale.get(), |sound| sound.sample_rate_hz);
    let samples = f64::from(ticks) * f64::from(rate_hz) / f64::from(format.timescale.get());
    let possible: &[i64] = match format.codec.as_str() {
        "opus" => &[120, 240, 480, 960, 1920, 2880, 3840, 4800, 5760],
        "flac" => &[],
        _ => &[576, 1024, 1152, 1536, 2048],
    };
    let near = possible.iter().find(|&&count| (samples / count as f64 - 1.0).abs() < 0.03);
    near.copied().unwrap_or(samples.round() as i64).clamp(1, i32::MAX.into())
}

/// A silent packet of `samples`, if one can be made for `format`. One that decoded to another length
/// would shift all that follows.
pub(crate) fn packet(format: &Format, samples: i64) -> Option<Vec<u8>> {
    let sound = format.sound.filter(|sound| (7000..=192_000).contains(&sound.sample_rate_hz))?;
    match format.codec.as_str() {
        codec if codec.starts_with("mp4a") && format.packing != 0 => None,
        "mp4a.40.2" | "mp4a.40.5" | "mp4a.67" if matches!(samples, 1024 | 2048) => aac(sound.channels),
        // Parametric stereo is made from one coded channel.
        "mp4a.40.29" if matches!(samples, 1024 | 2048) => aac(1),
        "opus" if sound.channels <= 2 => opus(samples),
        "flac" => flac(sound, if format.packing == 0 { 16 } else { format.packing }, samples),
        "ac-3" if samples == 1536 => ac3(sound),
        _ if is_mp3(format) => mp3(sound, samples),
        _ => None,
    }
}

/// Frames of full-band CELT with the silence flag set (RFC 6716, 3.1, 3.2 and 4.3).
fn opus(samples: i64) -> Option<Vec<u8>> {
    const FRAME: [u8; 2] = [0xff, 0xfe];
    let opening = match samples {
        120 => vec![0xe0],
        240 => vec![0xe8],
        480 => vec![0xf0],
        960 => vec![0xf8],
        1920 | 2880 | 3840 | 4800 | 5760 => vec![0xfb, (samples / 960) as u8],
        _ => return None,
    };
    Some([opening, FRAME.repeat((samples as usize / 960).max(1))].concat())
}

/// A layer III frame at 32 kbit/s whose side information is all zeros (ISO/IEC 11172-3, 2.4.1).
fn mp3(sound: Sound, samples: i64) -> Option<Vec<u8>> {
    const RATES_HZ: [u32; 3] = [44_100, 48_000, 32_000];
    // The version's bits, how it divides the rates, its index for 32 kbit/s, and its frames' samples.
    let versions = [(3, 1, 1, 1152), (2, 2, 4, 576), (0, 4, 4, 576)];
    versions.into_iter().find_map(|(version, divisor, bitrate, own_samples)| {
        let rate = RATES_HZ.iter().position(|&rate| rate / divisor == sound.sample_rate_hz)? as u8;
        let mode = if sound.channels == 1 { 0xc0 } else { 0 };
        let mut frame = vec![0xff, 0xe3 | version << 3, bitrate << 4 | rate << 2, mode];
        frame.resize((own_samples * 4000 / i64::from(sound.sample_rate_hz)) as usize, 0);
        (own_samples == samples).then_some(frame)
    })
}

/// A frame whose subframes are the constant zero (RFC 9639, 9).
fn flac(sound: Sound, depth: u8, samples: i64) -> Option<Vec<u8>> {
    let block_size = u16::try_from(samples - 1).ok().filter(|_| samples >= 16 && sound.channels <= 8)?;
    // The block size follows the frame number; the rate and the depth are the stream's.
    let mut frame = vec![0xff, 0xf8, 0x70, (sound.channels.checked_sub(1)? as u8) << 4, 0];
    frame.extend(block_size.to_be_bytes());
    frame.push((crc(&frame, 0x0700) >> 8) as u8);
    frame.resize(frame.len() + (usize::from(sound.channels) * (8 + usize::from(depth))).div_ceil(8), 0);
    frame.extend(crc(&frame, 0x8005).to_be_bytes());
    Some(frame)
}

/// A frame of 96 kbit/s that allots no bits to any channel, and adds no dither (ETSI TS 102 366, 4.3).
fn ac3(sound: Sound) -> Option<Vec<u8>> {
    const POLYNOMIAL: u16 = 0x8005;
    /// The exponent groups of the narrowest bandwidth, four bins to an exponent.
    const GROUPS: usize = 6;
    /// Three exponents that each equal the one before.
    const UNCHANGED: u32 = 2 * 25 + 2 * 5 + 2;
    let rates = [(48_000, 384), (44_100, 416), (32_000, 576)];
    let rate = rates.iter().position(|&(rate_hz, _)| rate_hz == sound.sample_rate_hz)?;
    // The coding mode, and whether there is a low-frequency channel.
    let (mode, low) =
        *[(1, 0), (2, 0), (3, 0), (6, 0), (7, 0), (7, 1)].get(usize::from(sound.channels).checked_sub(1)?)?;
    let full = usize::from(sound.channels) - low;
    let mut bits = Packer::default();
    bits.all(&[(0x0b77, 16), (0, 16), (rate as u32, 2), (12, 6), (8, 5), (0, 3), (mode, 3)]);
    let levels =
        usize::from(mode & 1 == 1 && mode != 1) + usize::from(mode & 4 != 0) + usize::from(mode == 2);
    bits.zeros(2 * levels);
    bits.all(&[(low as u32, 1), (31, 5), (0, 8)]);
    // The first block: no block switching, dither, range control or coupling, and new exponents.
    bits.zeros(2 * full + 1);
    bits.put(0b10, 2);
    if mode == 2 {
        bits.put(0b1_0000, 5);
    }
    (0..full).for_each(|_| bits.put(3, 2));
    bits.put(1, low);
    bits.zeros(6 * full);
    for channel in 0..full + low {
        bits.put(15, 4);
        (0..if channel < full { GROUPS } else { 2 }).for_each(|_| bits.put(UNCHANGED, 7));
        bits.zeros(if channel < full { 2 } else { 0 });
    }
    // Allocation parameters, then offsets that are all zero, which means no bits at all.
    bits.all(&[(1, 1), (2, 2), (1, 2), (1, 2), (2, 2), (7, 3), (1, 1)]);
    // The other five blocks repeat the first, which zeros say.
    let mut frame = bits.into_bytes();
    frame.resize(rates[rate].1 - 2, 0);
    // The first checksum stands ahead of the five eighths that it covers, so the division runs backwards.
    let words = rates[rate].1 / 2;
    let covered = 2 * (words / 2 + words / 8);
    let back = |value: u16, _| if value & 1 == 1 { (value ^ POLYNOMIAL) >> 1 | 0x8000 } else { value >> 1 };
    let first = (0..8 * (covered - 2)).fold(crc(&frame[2..covered], POLYNOMIAL), back);
    frame[2..4].copy_from_slice(&first.to_be_bytes());
    frame.extend(crc(&frame[2..], POLYNOMIAL).to_be_bytes());
    Some(frame)
}

/// A checksum of up to 16 bits, whose polynomial is at the top of `polynomial`.
fn crc(bytes: &[u8], polynomial: u16) -> u16 {
    let step = |value: u16, _| if value & 0x8000 == 0 { value << 1 } else { value << 1 ^ polynomial };
    bytes.iter().fold(0, |value, &byte| (0..8).fold(value ^ u16::from(byte) << 8, step))
}

/// Bit fields, most significant first.
#[derive(Default)]
struct Packer(Vec<u8>);

impl Packer {
    fn put(&mut self, value: u32, width: usize) {
        self.0.extend((0..width).rev().map(|bit| (value >> bit & 1) as u8));
    }

    fn all(&mut self, fields: &[(u32, usize)]) {
        fields.iter().for_each(|&(value, width)| self.put(value, width));
    }

    fn zeros(&mut self, count: usize) {
        self.0.resize(self.0.len() + count, 0);
    }

    fn into_bytes(mut self) -> Vec<u8> {
        self.0.resize(self.0.len().next_multiple_of(8), 0);
        self.0.chunks(8).map(|byte| byte.iter().fold(0, |packed, bit| packed << 1 | bit)).collect()
    }
}

/// A raw data block whose channels have no bands (ISO/IEC 14496-3, 4.4.2).
fn aac(channels: u16) -> Option<Vec<u8>> {
    const SINGLE: u8 = 0;
    const PAIR: u8 = 1;
    const LOW_FREQUENCY: u8 = 3;
    const END: u8 = 7;
    /// A gain, a long window with no bands, and three absent tools: all zeros.
    const CHANNEL_BITS: usize = 8 + 11 + 3;

    let elements: &[u8] = match channels {
        1 => &[SINGLE],
        2 => &[PAIR],
        3 => &[SINGLE, PAIR],
        4 => &[SINGLE, PAIR, SINGLE],
        5 => &[SINGLE, PAIR, PAIR],
        6 => &[SINGLE, PAIR, PAIR, LOW_FREQUENCY],
        8 => &[SINGLE, PAIR, PAIR, PAIR, LOW_FREQUENCY],
        _ => return None,
    };
    let mut bits = Packer::default();
    for (number, &element) in elements.iter().enumerate() {
        let instance = elements[..number].iter().filter(|&&earlier| earlier == element).count();
        bits.all(&[(element.into(), 3), (instance as u32, 4)]);
        bits.zeros(if element == PAIR { 1 + 2 * CHANNEL_BITS } else { CHANNEL_BITS });
    }
    bits.put(END.into(), 3);
    Some(bits.into_bytes())
}
