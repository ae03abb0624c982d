//! The Reed-Solomon code of a stripe.

use std::fmt;
use std::str::FromStr;

use reed_solomon_simd::engine::{DefaultEngine, Engine, tables, utils};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use serde::{Deserialize, Serialize};

/// Units are coded in chunks of this size, each by itself. A chunk is 32 low bytes and then 32 high ones.
pub(super) const CHUNK_BYTES: usize = 64;
/// How much of each unit is worked on at a time, so that it stays in the processor's cache.
const SLICE_BYTES: usize = 32 << 10;
const DATA_MAX: u8 = 32;
const PARITY_MAX: u8 = 8;
const SUPPORTED: &str = "the counts are bounded, and the sizes are whole chunks";

/// How many units of a stripe are data, and how many are parity. Any `data` of them give the rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Code {
    data: u8,
    parity: u8,
}

/// A unit's bytes in pieces, followed by as many zeros as it takes.
struct Padded<'a>(std::slice::Iter<'a, &'a [u8]>, &'a [u8]);

impl<'a> Padded<'a> {
    fn new(pieces: &'a [&'a [u8]]) -> Self {
        Self(pieces.iter(), &[])
    }

    fn fill(&mut self, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let count = self.1.len().min(buffer.len());
            buffer[..count].copy_from_slice(&self.1[..count]);
            (buffer, self.1) = (&mut buffer[count..], &self.1[count..]);
            if self.1.is_empty() {
                let Some(next) = self.0.next() else { return buffer.fill(0) };
                self.1 = next;
            }
        }
    }
}

impl Code {
    /// `None` unless both counts are within their bounds.
    pub fn new(data: u8, parity: u8) -> Option<Self> {
        ((1..=DATA_MAX).contains(&data) && (1..=PARITY_MAX).contains(&parity))
            .then_some(Self { data, parity })
    }

    /// `k`.
    pub fn data(self) -> usize {
        self.data.into()
    }

    /// `m`.
    pub fn parity(self) -> usize {
        self.parity.into()
    }

    /// How many disks a stripe takes.
    pub fn slots(self) -> usize {
        self.data() + self.parity()
    }

    /// Whole copies that survive as much.
    pub fn as_copies(self) -> Self {
        Self { data: 1, ..self }
    }

    /// The first `size_bytes` of parity unit `number`, from every data unit. The size is whole chunks.
    pub fn encode(self, units: &[Vec<&[u8]>], number: usize, size_bytes: usize) -> Vec<u8> {
        let mut units: Vec<_> = units.iter().map(|pieces| Padded::new(pieces)).collect();
        let mut encoder = ReedSolomonEncoder::new(self.data(), self.parity(), SLICE_BYTES).expect(SUPPORTED);
        let (mut slice, mut parity) = (vec![0; SLICE_BYTES], Vec::with_capacity(size_bytes));
        while parity.len() < size_bytes {
            for unit in &mut units {
                unit.fill(&mut slice);
                encoder.add_original_shard(&slice).expect(SUPPORTED);
            }
            let coded = encoder.encode().expect(SUPPORTED);
            let wanted = SLICE_BYTES.min(size_bytes - parity.len());
            parity.extend_from_slice(&coded.recovery(number).expect(SUPPORTED)[..wanted]);
        }
        parity
    }

    /// The first `size_bytes` of the data unit at `lost`, from `data` others, each with its position.
    pub fn decode(self, units: &[(usize, Vec<&[u8]>)], lost: usize, size_bytes: usize) -> Vec<u8> {
        let (engine, logs) = (DefaultEngine::new(), &tables::get_exp_log().log);
        let factors = self.factors(units.iter().map(|unit| unit.0), lost);
        let mut terms: Vec<_> = (units.iter().zip(factors).filter(|term| term.1 != 0))
            .map(|(unit, factor)| (Padded::new(&unit.1), logs[usize::from(factor)]))
            .collect();
        let mut sum = vec![[0; CHUNK_BYTES]; size_bytes.div_ceil(CHUNK_BYTES)];
        let mut slice = vec![[0; CHUNK_BYTES]; SLICE_BYTES / CHUNK_BYTES];
        for part in sum.chunks_mut(slice.len()) {
            let slice = &mut slice[..part.len()];
            for (unit, log) in &mut terms {
                unit.fill(slice.as_flattened_mut());
                engine.mul(slice, *log);
                utils::xor(part, slice);
            }
        }
        let mut bytes = sum.into_flattened();
        bytes.truncate(size_bytes);
        bytes
    }

    /// What each of the units at `positions` is multiplied by, in the sum that is the unit at `lost`.
    ///
    /// The library's decoder is made for thousands of units, and is slow for a few. The code is linear, so it
    /// is asked only about one chunk, in which each unit has a one at a place of its own.
    fn factors(self, positions: impl Iterator<Item = usize>, lost: usize) -> Vec<u16> {
        let mut decoder = ReedSolomonDecoder::new(self.data(), self.parity(), CHUNK_BYTES).expect(SUPPORTED);
        for (place, position) in positions.enumerate() {
            let chunk: [u8; CHUNK_BYTES] = std::array::from_fn(|at| u8::from(at == place));
            match position.checked_sub(self.data()) {
                None => decoder.add_original_shard(position, chunk),
                Some(number) => decoder.add_recovery_shard(number, chunk),
            }
            .expect(SUPPORTED);
        }
        let decoded = decoder.decode().expect(SUPPORTED);
        let (low, high) = decoded.restored_original(lost).expect(SUPPORTED).split_at(CHUNK_BYTES / 2);
        low.iter().zip(high).map(|(&low, &high)| u16::from_le_bytes([low, high])).collect()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

impl FromStr for Code {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = |text: &str| text.parse().ok().filter(|count: &u8| count.to_string() == text);
        text.split_once('+').and_then(|(data, parity)| Self::new(count(data)?, count(parity)?)).ok_or_else(|| {
            format!("give K+M, such as 4+2, with 1 to {DATA_MAX} units of data and 1 to {PARITY_MAX} of parity")
        })
    }
}

impl TryFrom<String> for Code {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Code> for String {
    fn from(code: Code) -> Self {
        code.to_string()
    }
}
