//! Sequence parameter sets of H.264 and HEVC, each read only as far as a sample entry needs.

/// The H.264 profiles whose sequence sets give a chroma format and bit depths.
const HIGH_PROFILES: [u32; 13] = [44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];

pub(crate) struct Sequence {
    pub size: [u16; 2],
    pub pixel_aspect: [u32; 2],
    /// Whether it is H.264 that may code fields, and not only frames.
    pub may_code_fields: bool,
    /// The fields of the configuration record that come before the sets.
    pub opening: Vec<u8>,
    /// Those that come after.
    pub closing: Vec<u8>,
}

/// ITU-T H.264, 7.3.2.1.1.
pub(crate) fn read_avc(unit: &[u8]) -> Option<Sequence> {
    let mut bits = Bits::of(unit);
    let [_, profile, compatibility, level] = *bits.bytes.first_chunk()?;
    bits.position = 32;
    bits.number()?;
    let (mut chroma, mut closing) = (1, Vec::new());
    if HIGH_PROFILES.contains(&profile.into()) {
        let depths;
        (chroma, depths) = (bits.chroma_format()?, [bits.number()? as u8, bits.number()? as u8]);
        closing = vec![0xfc | chroma, 0xf8 | depths[0], 0xf8 | depths[1], 0];
        bits.take(1)?;
        if bits.flag()? {
            for list in 0..if chroma == 3 { 12 } else { 8 } {
                bits.skip_scaling_list(if list < 6 { 16 } else { 64 })?;
            }
        }
    }
    bits.number()?;
    match bits.number()? {
        0 => bits.skip_numbers(1)?,
        1 => {
            bits.take(1)?;
            bits.skip_numbers(2)?;
            let cycle = bits.number()?;
            bits.skip_numbers(cycle)?;
        }
        _ => {}
    }
    bits.number()?;
    bits.take(1)?;
    let (across, down) = (u64::from(bits.number()?) + 1, u64::from(bits.number()?) + 1);
    let fields = if bits.flag()? { 1 } else { 2 };
    bits.take(fields as usize)?;
    let size = bits.cropped([16 * across, 16 * down * fields], chroma, fields)?;
    let pixel_aspect = if bits.flag()? && bits.flag()? { bits.pixel_aspect()? } else { [1, 1] };
    let opening = vec![1, profile, compatibility, level, 0xff];
    Some(Sequence { size, pixel_aspect, may_code_fields: fields == 2, opening, closing })
}

/// ITU-T H.265, 7.3.2.2.1. Decoders find the pixel aspect, which lies much further on, by themselves.
pub(crate) fn read_hevc(unit: &[u8]) -> Option<Sequence> {
    let mut bits = Bits::of(unit);
    let [_, _, layering, general @ ..] = *bits.bytes.first_chunk::<15>()?;
    let sublayers = usize::from(layering >> 1 & 7);
    bits.position = 15 * 8;
    if sublayers > 0 {
        let present = bits.take(16)?;
        let size_bits =
            |layer: usize| (present >> (15 - 2 * layer) & 1) * 88 + (present >> (14 - 2 * layer) & 1) * 8;
        bits.position += (0..sublayers).map(size_bits).sum::<u32>() as usize;
    }
    bits.number()?;
    let chroma = bits.chroma_format()?;
    let coded = [bits.number()?.into(), bits.number()?.into()];
    let size = bits.cropped(coded, chroma, 1)?;
    let depths = [bits.number()? as u8, bits.number()? as u8];
    let layers = (sublayers as u8 + 1).min(7) << 3 | (layering & 1) << 2 | 3;
    let rest = [0xf0, 0, 0xfc, 0xfc | chroma, 0xf8 | depths[0], 0xf8 | depths[1], 0, 0, layers, 3];
    Some(Sequence {
        size,
        pixel_aspect: [1, 1],
        may_code_fields: false,
        opening: [&[1], &general[..], &rest].concat(),
        closing: Vec::new(),
    })
}

/// A NAL unit without the bytes that keep start codes out of it.
struct Bits {
    bytes: Vec<u8>,
    position: usize,
}

impl Bits {
    fn of(unit: &[u8]) -> Self {
        let kept = (0..unit.len()).filter(|&place| !unit[..=place].ends_with(&[0, 0, 3]));
        Self { bytes: kept.map(|place| unit[place]).collect(), position: 0 }
    }

    fn flag(&mut self) -> Option<bool> {
        let bit = self.bytes.get(self.position / 8)? << (self.position % 8) >= 0x80;
        self.position += 1;
        Some(bit)
    }

    fn take(&mut self, count: usize) -> Option<u32> {
        (0..count).try_fold(0, |value, _| Some(value << 1 | u32::from(self.flag()?)))
    }

    /// An Exp-Golomb code.
    fn number(&mut self) -> Option<u32> {
        for zeros in 0..32 {
            if self.flag()? {
                return Some((1 << zeros) - 1 + self.take(zeros)?);
            }
        }
        None
    }

    fn skip_numbers(&mut self, count: u32) -> Option<()> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    fn skip_scaling_list(&mut self, length: usize) -> Option<()> {
        if !self.flag()? {
            return Some(());
        }
        let mut scale = 8u8;
        for _ in 0..length {
            let code = self.number()?;
            let step = code.div_ceil(2) as u8;
            scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
            if scale == 0 {
                break;
            }
        }
        Some(())
    }

    fn chroma_format(&mut self) -> Option<u8> {
        let chroma = self.number().filter(|&chroma| chroma <= 3)?;
        self.take(usize::from(chroma == 3)).map(|_| chroma as u8)
    }

    /// The `coded` size less the margins, which are given in chroma samples.
    fn cropped(&mut self, coded: [u64; 2], chroma: u8, fields: u64) -> Option<[u16; 2]> {
        let has_margins = self.flag()?;
        let mut side = |coded: u64, unit: u64| {
            let margins = if has_margins { u64::from(self.number()?) + u64::from(self.number()?) } else { 0 };
            u16::try_from(coded.checked_sub(margins * unit)?).ok().filter(|&side| side > 0)
        };
        let units = [[1, 1], [2, 2], [2, 1], [1, 1]][usize::from(chroma)];
        Some([side(coded[0], units[0])?, side(coded[1], units[1] * fields)?])
    }

    /// ITU-T H.264, table E-1.
    fn pixel_aspect(&mut self) -> Option<[u32; 2]> {
        const ACROSS: [u32; 17] = [1, 1, 12, 10, 16, 40, 24, 20, 32, 80, 18, 15, 64, 160, 4, 3, 2];
        const DOWN: [u32; 17] = [1, 1, 11, 11, 11, 33, 11, 11, 11, 33, 11, 11, 33, 99, 3, 2, 1];
        let ratio = match self.take(8)? as usize {
            255 => [self.take(16)?, self.take(16)?],
            known @ 0..=16 => [ACROSS[known], DOWN[known]],
            _ => [1, 1],
        };
        Some(if ratio.contains(&0) { [1, 1] } else { ratio })
    }
}
