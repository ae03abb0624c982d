//! Checked readers for boxes that are in memory.

use super::{Kind, name};
use crate::error::{Error, damaged};

/// Takes big-endian fields off the front of a box's body.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a> {
    kind: Kind,
    rest: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn new(kind: Kind, body: &'a [u8]) -> Self {
        Self { kind, rest: body }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Error> {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(count).ok_or_else(|| too_short(self.kind))?;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (taken, rest) = self.rest.split_first_chunk().ok_or_else(|| too_short(self.kind))?;
        self.rest = rest;
        Ok(*taken)
    }

    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Error> {
        self.array().map(u64::from_be_bytes)
    }

    /// The word that opens a full box.
    pub fn version_and_flags(&mut self) -> Result<(u8, u32), Error> {
        self.u32().map(|word| ((word >> 24) as u8, word & 0xff_ffff))
    }

    /// A field that has 64 bits in version 1 of its box and 32 in version 0.
    pub fn versioned(&mut self, version: u8) -> Result<u64, Error> {
        if version == 1 { self.u64() } else { self.u32().map(u64::from) }
    }

    /// The rest, bit by bit.
    pub fn bits(self) -> Bits<'a> {
        Bits { fields: self, position: 0 }
    }
}

/// Takes bit fields, most significant first.
pub(crate) struct Bits<'a> {
    fields: Fields<'a>,
    position: usize,
}

impl Bits<'_> {
    pub fn skip(&mut self, count: usize) {
        self.position += count;
    }

    /// The next `count` bits, at most 32.
    pub fn take(&mut self, count: usize) -> Result<u32, Error> {
        self.skip(count);
        (self.position - count..self.position).try_fold(0, |value, bit| {
            let byte = self.fields.rest.get(bit / 8).ok_or_else(|| too_short(self.fields.kind))?;
            Ok(value << 1 | u32::from(byte >> (7 - bit % 8) & 1))
        })
    }
}

fn too_short(kind: Kind) -> Error {
    damaged(format!("a `{}` box is too short", name(kind)))
}

/// The types and bodies of the boxes in `bytes`, up to the first thing that is not a box.
///
/// QuickTime ends some lists with four zero bytes, and cameras leave padding there.
pub(crate) fn children(mut bytes: &[u8]) -> impl Iterator<Item = (Kind, &[u8])> {
    std::iter::from_fn(move || {
        let (size, rest) = bytes.split_first_chunk()?;
        let (kind, rest) = rest.split_first_chunk()?;
        let body;
        (body, bytes) = rest.split_at_checked((u32::from_be_bytes(*size) as usize).checked_sub(8)?)?;
        Some((*kind, body))
    })
}

/// The first box of `kind` in `bytes`.
pub(crate) fn find<'a>(bytes: &'a [u8], kind: &Kind) -> Option<Fields<'a>> {
    children(bytes).find(|child| child.0 == *kind).map(|(kind, body)| Fields::new(kind, body))
}
