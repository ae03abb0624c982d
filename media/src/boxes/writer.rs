//! Writes boxes, or only measures them, so that a size and the bytes it promises come from one code path.

use std::ops::Range;

use super::Kind;

/// A growing sequence of boxes.
pub(crate) struct Writer {
    /// `None` when only measuring.
    bytes: Option<Vec<u8>>,
    size_bytes: usize,
}

impl Writer {
    pub fn with_capacity(size_bytes: usize) -> Self {
        Self { bytes: Some(Vec::with_capacity(size_bytes)), size_bytes: 0 }
    }

    pub fn measuring() -> Self {
        Self { bytes: None, size_bytes: 0 }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes.unwrap_or_default()
    }

    pub fn put(&mut self, more: &[u8]) {
        self.size_bytes += more.len();
        if let Some(bytes) = &mut self.bytes {
            bytes.extend_from_slice(more);
        }
    }

    pub fn u16(&mut self, value: u16) {
        self.put(&value.to_be_bytes());
    }

    pub fn u32(&mut self, value: u32) {
        self.put(&value.to_be_bytes());
    }

    /// 64 bits if `wide`, else the low 32.
    pub fn sized(&mut self, wide: bool, value: u64) {
        self.put(&value.to_be_bytes()[if wide { 0 } else { 4 }..]);
    }

    /// Adds zeros and says where, so that they can be filled in later.
    pub fn zeros(&mut self, count: usize) -> Range<usize> {
        self.size_bytes += count;
        if let Some(bytes) = &mut self.bytes {
            bytes.resize(self.size_bytes, 0);
        }
        self.size_bytes - count..self.size_bytes
    }

    /// A box around whatever `body` writes.
    pub fn boxed<T>(&mut self, kind: &Kind, body: impl FnOnce(&mut Self) -> T) -> T {
        let size_field = self.zeros(4);
        self.put(kind);
        let result = body(self);
        if let Some(bytes) = &mut self.bytes {
            let size = (self.size_bytes - size_field.start) as u32;
            bytes[size_field].copy_from_slice(&size.to_be_bytes());
        }
        result
    }

    /// A box that opens with a version and flags.
    pub fn full<T>(&mut self, kind: &Kind, version: u8, flags: u32, body: impl FnOnce(&mut Self) -> T) -> T {
        self.boxed(kind, |out| {
            out.u32(u32::from(version) << 24 | flags);
            body(out)
        })
    }
}
