//! A shard as a strand. Its codec says whose shard it is, and its first blocks are that strand's index.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Code, Error, Geometry};
use crate::strand::{Builder, Description, Granularity, Sample, StrandIndex, StrandInfo};
use crate::{Format, Medium, Role, RopeTime, StrandId, Timescale, Track, TrackId};

/// The shard format that this release writes, and the newest that it reads.
const FORMAT_VERSION: u32 = 1;
const PREFIX: &str = "shard.";

/// The usual size of a unit. `docs/design/stripes.md` says how it was chosen.
pub const UNIT_BYTES: u32 = 8 << 20;
/// A strand whose units would be shorter is kept as copies.
const UNIT_BYTES_MIN: u64 = 1 << 20;
/// So is sound up to this rate, which costs more to open on every disk than to store again.
const LIGHT_BYTES_PER_S: u64 = 48 << 10;

/// The block of a shard that holds its strand's header and block table.
pub const INDEX_BLOCK: usize = 0;
/// The one that holds its strand's sample tables.
pub const TABLES_BLOCK: usize = 1;
pub(super) const FIRST_UNIT_BLOCK: usize = 2;

/// Whether this is a shard, of any release, and so no media by itself.
pub fn is_shard(format: &Format) -> bool {
    format.codec.starts_with(PREFIX)
}

/// Whether a strand is better cut into shards than copied.
pub fn is_worth_striping(strand: &StrandInfo, code: Code) -> bool {
    let is_light = strand.format.medium == Medium::Audio && strand.rate.mean_bytes_per_s <= LIGHT_BYTES_PER_S;
    code.data() > 1 && !is_light && strand.sections.blocks_bytes >= UNIT_BYTES_MIN * code.data() as u64
}

/// Which shard of which strand a shard is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Label {
    /// The strand.
    pub strand: StrandId,
    /// Its code.
    pub code: Code,
    /// The usual size of its units.
    pub unit_bytes: u32,
    /// Which of its shards, from zero.
    pub slot: usize,
}

impl Label {
    /// `None` for what is no shard.
    pub fn of(format: &Format) -> Option<Result<Self, Error>> {
        let fields: Vec<_> = format.codec.strip_prefix(PREFIX)?.split('.').collect();
        let parse = || {
            let [_, code, unit_bytes, slot, strand] = fields[..] else { return None };
            let (code, unit_bytes, slot) = (code.parse().ok()?, unit_bytes.parse().ok()?, slot.parse().ok()?);
            let label = Self { strand: strand.parse().ok()?, code, unit_bytes, slot };
            (slot < label.code.slots() && unit_bytes > 0 && label.to_string() == format.codec)
                .then_some(label)
        };
        Some(match fields[0].parse() {
            Ok(version) if version > FORMAT_VERSION => Err(Error::Newer(version)),
            _ => parse().ok_or(Error::BadLabel),
        })
    }

    /// The label of a shard that this release can read.
    pub fn known(strand: &StrandInfo) -> Option<Self> {
        Self::of(&strand.format)?.ok()
    }

    /// The shard's id: that of its strand, with the rest of the label mixed into the first half.
    pub fn id(&self) -> StrandId {
        let fields = [self.code.data(), self.code.parity(), self.slot].map(|field| field as u64);
        let packed = fields.into_iter().fold(self.unit_bytes.into(), |all: u64, field| all << 8 | field);
        // An odd factor gives every label another number, and none of them zero.
        let mixed = u128::from(packed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        (u128::from_be_bytes(self.strand.to_bytes()) ^ mixed << 64).to_be_bytes().into()
    }

    /// Plans the shard. Feed it the strand's index and sample tables, and then the slot's unit of each stripe.
    pub fn builder(&self, index: &StrandIndex, geometry: &Geometry) -> Builder {
        self.builder_of(&self.outline(index, geometry))
    }

    /// The shard's blocks, as they follow from its strand's `index`.
    pub fn outline(&self, index: &StrandIndex, geometry: &Geometry) -> Outline {
        let start_ms = |block| {
            let time = RopeTime::from_ticks(index.blocks.start_of(block), index.description.format.timescale);
            time.to_ticks(milliseconds()).0
        };
        // Each block starts when it plays, so that the cache knows which are needed last.
        let heads = [index.sections.index_bytes, index.sections.sample_tables_bytes];
        let mut blocks = Vec::from(heads.map(|size_bytes| (0, size_bytes, None)));
        for stripe in geometry.stripes() {
            for unit in stripe.iter().filter(|unit| unit.slot == self.slot) {
                let data = unit.blocks.clone().map(|block| (block, Some(index.blocks[block].checksum)));
                let all = data.chain(std::iter::repeat((stripe[0].blocks.start, None)));
                blocks.extend(all.zip(geometry.sizes(unit)).map(|(it, size)| (start_ms(it.0), size, it.1)));
            }
        }
        let ends = blocks.iter().skip(1).map(|next| next.0).chain([start_ms(index.blocks.len())]);
        let block = |(&(start_ms, size_bytes, checksum), end_ms): (&(i64, u64, _), i64)| {
            (size_bytes as u32, (end_ms - start_ms).clamp(0, u32::MAX.into()) as u32, checksum)
        };
        Outline(blocks.iter().zip(ends).map(block).collect())
    }

    fn builder_of(&self, outline: &Outline) -> Builder {
        let sample = |&(size_bytes, duration, _): &(u32, u32, _)| Sample {
            size_bytes,
            duration,
            composition_offset: 0,
            keyframe: true,
            entry: 0,
        };
        let (samples, timescale) = (Vec::from_iter(outline.0.iter().map(sample)), milliseconds());
        let (medium, codec) = (Medium::Image, self.to_string());
        let description = Description {
            id: self.id(),
            format: Format { medium, codec, timescale, picture: None, sound: None, packing: 0 },
            sample_entries: Vec::new(),
            origin: Track {
                id: TrackId(0),
                medium,
                role: Role::Main,
                name: None,
                language: None,
                default: false,
                rendition_of: None,
                pieces: Vec::new(),
            },
        };
        Builder::new(description, &samples, Granularity { duration: RopeTime::ZERO, size_bytes_max: 0 })
    }
}

fn milliseconds() -> Timescale {
    Timescale::new(1000).expect("it is not zero")
}

/// Each block of a shard: its size, its duration, and its checksum if it is one of the strand's own.
///
/// With this a disk reads a shard without a seek for its index, which would cost a viewer one on every disk.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Outline(Vec<(u32, u32, Option<u32>)>);

impl Outline {
    /// The index of `shard`, and in order the blocks whose checksums it lacks. `None` if it is of another.
    pub fn index(&self, shard: &StrandInfo) -> Option<(StrandIndex, Vec<usize>)> {
        let builder = Label::known(shard)?.builder_of(self);
        let index = builder.with_checksums(self.0.iter().map(|block| block.2.unwrap_or(0)));
        let unchecked = (0..self.0.len()).filter(|&block| self.0[block].2.is_none()).collect();
        (index.sections == shard.sections && index.blocks.len() == self.0.len()).then_some((index, unchecked))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{FORMAT_VERSION}.{}.{}.{}.{}", self.code, self.unit_bytes, self.slot, self.strand)
    }
}
