//! Packets of silence, for the gaps in a track: a browser stalls or loses sync where audio is missing.

use ropewalk_rope::Format;

/// A silent packet that lasts `duration` ticks, if one can be made for `format`.
pub(super) fn packet(format: &Format, duration: i64) -> Option<Vec<u8>> {
    let sound = format.sound?;
    let samples = duration as f64 * f64::from(sound.sample_rate_hz) / f64::from(format.timescale.get());
    // A packet that decodes to another length than it is given would shift all that follows.
    let lasts = |expected: f64| (samples - expected).abs() < 2.0;
    let plausible = (7000..=192_000).contains(&sound.sample_rate_hz);
    match format.codec.as_str() {
        "mp4a.40.2" | "mp4a.40.5" if plausible && (lasts(1024.0) || lasts(2048.0)) => aac(sound.channels),
        // 20 ms of full-band CELT with the silence flag set (RFC 6716, 3.1 and 4.3).
        "opus" if plausible && sound.channels <= 2 && lasts(960.0) => Some(vec![0xf8, 0xff, 0xfe]),
        _ => None,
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
    let field = |value: u8, width: u8| (0..width).rev().map(move |bit| value >> bit & 1);
    let mut bits = Vec::new();
    for (number, &element) in elements.iter().enumerate() {
        let instance = elements[..number].iter().filter(|&&earlier| earlier == element).count();
        bits.extend(field(element, 3).chain(field(instance as u8, 4)));
        bits.resize(bits.len() + if element == PAIR { 1 + 2 * CHANNEL_BITS } else { CHANNEL_BITS }, 0);
    }
    bits.extend(field(END, 3));
    bits.resize(bits.len().next_multiple_of(8), 0);
    Some(bits.chunks(8).map(|byte| byte.iter().fold(0, |packed, bit| packed << 1 | bit)).collect())
}
