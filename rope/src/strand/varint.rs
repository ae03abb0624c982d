//! LEB128 integers, which keep the index to a few bytes a sample.

pub(super) fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(super) fn put_signed(out: &mut Vec<u8>, value: i32) {
    put(out, u64::from(((value << 1) ^ (value >> 31)) as u32));
}

/// Takes values off the front of a slice; `None` means that it ran out or a value doesn't fit.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    pub fn unsigned<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }

    pub fn signed(&mut self) -> Option<i32> {
        let value: u32 = self.unsigned()?;
        Some((value >> 1) as i32 ^ -((value & 1) as i32))
    }

    pub fn fixed(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }
}
