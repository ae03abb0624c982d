use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::strand::{Builder, Description, Granularity, Sample, StrandIndex};
use crate::{Format, Medium, RopeTime, Timescale};

fn noise(seed: usize, size: usize) -> Vec<u8> {
    (0..size).map(|at| (((at + 1) * (2 * seed + 31)).wrapping_mul(2_654_435_761) >> 13) as u8).collect()
}

fn label(code: &str, unit_bytes: u32) -> Label {
    Label { strand: [7; 16].into(), code: code.parse().unwrap(), unit_bytes, slot: 0 }
}

fn format(codec: &str) -> Format {
    let timescale = Timescale::new(25).unwrap();
    Format { medium: Medium::Video, codec: codec.into(), timescale, picture: None, sound: None, packing: 0 }
}

/// A strand, and each of its shards with its blocks end to end.
struct Striped {
    blocks: Vec<Vec<u8>>,
    index: StrandIndex,
    geometry: Geometry,
    shards: Vec<(StrandIndex, Vec<u8>)>,
}

impl Striped {
    fn new(label: Label, sizes: &[u32]) -> Self {
        let blocks: Vec<_> =
            sizes.iter().enumerate().map(|(seed, &size)| noise(seed, size as usize)).collect();
        let sample = |&size_bytes| Sample {
            size_bytes,
            duration: 25,
            composition_offset: 0,
            keyframe: true,
            entry: 0,
        };
        let origin =
            serde_json::from_str(r#"{"id":1,"medium":"video","role":"main","default":true,"pieces":[]}"#);
        let description = Description {
            id: label.strand,
            format: format("avc1"),
            sample_entries: Vec::new(),
            origin: origin.unwrap(),
        };
        let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: u32::MAX };
        let mut builder = Builder::new(description, &Vec::from_iter(sizes.iter().map(sample)), granularity);
        builder.feed(&blocks.concat());
        let sealed = builder.seal().unwrap();
        let (index, geometry) = (sealed.index.clone(), Geometry::new(&label, &sealed.index.blocks));
        let shard = |slot| {
            let mut bytes = sealed.head[..index.sections.sample_tables().end as usize].to_vec();
            for stripe in geometry.stripes() {
                let pieces = |unit: &Unit| blocks[unit.blocks.clone()].iter().map(Vec::as_slice).collect();
                let data: Vec<Vec<_>> = stripe[..label.code.data()].iter().map(pieces).collect();
                let unit = stripe.iter().find(|unit| unit.slot == slot).unwrap();
                bytes.extend(match unit.position.checked_sub(label.code.data()) {
                    None => data[unit.position].concat(),
                    Some(number) => label.code.encode(&data, number, unit.bytes.end as usize),
                });
            }
            let mut builder = Label { slot, ..label }.builder(&index, &geometry);
            builder.feed(&bytes);
            (builder.seal().unwrap().index, bytes)
        };
        let shards = (0..label.code.slots()).map(shard).collect();
        Self { blocks, index, geometry, shards }
    }

    fn unchecked(&self, unit: &Unit) -> &[u8] {
        let (index, bytes) = &self.shards[unit.slot];
        let at = |block| index.blocks.offset_of(block) as usize;
        &bytes[at(unit.shard_blocks.start)..at(unit.shard_blocks.end)]
    }

    fn checked(&self, unit: &Unit) -> Option<Vec<u8>> {
        let is_intact = |block: usize| {
            let bytes = self.unchecked(&Unit { shard_blocks: block..block + 1, ..unit.clone() });
            crc32c::crc32c(bytes) == self.shards[unit.slot].0.blocks[block].checksum
        };
        unit.shard_blocks.clone().all(is_intact).then(|| self.unchecked(unit).to_vec())
    }

    /// As a viewer gets them.
    fn play(&self, blocks: std::ops::Range<usize>, lost: &[usize]) -> Result<Vec<u8>, Error> {
        let mut all = Vec::new();
        for step in self.geometry.steps(blocks, |slot| lost.contains(&slot))? {
            assert!(step.units().iter().all(|unit| !lost.contains(&unit.slot)));
            let read: Vec<_> = step.units().iter().map(|unit| vec![self.unchecked(unit)]).collect();
            let mut units: Vec<_> = step.units().iter().zip(read.iter().map(|it| it.concat())).collect();
            if let Step::Rebuild(rebuild) = &step {
                for unit in &rebuild.lost {
                    units.push((unit, self.geometry.rebuild((rebuild, unit), &read, &self.index.blocks)?));
                }
            }
            for block in step.blocks() {
                let (unit, bytes) = units.iter().find(|it| it.0.blocks.contains(&block)).unwrap();
                let at = |it| {
                    (self.index.blocks.offset_of(it) - self.index.blocks.offset_of(unit.blocks.start))
                        as usize
                };
                all.extend(&bytes[at(block)..at(block + 1)]);
            }
        }
        Ok(all)
    }
}

/// A strand of any shape under any code, and its slots in any order.
fn striped() -> impl Strategy<Value = (Label, Vec<u32>, Vec<usize>)> {
    let sizes = prop::collection::vec(prop_oneof![1 => Just(0), 1 => 0..3000u32, 8 => 100..400u32], 1..120);
    (1..=9u8, 1..=4u8, 1..2000u32, sizes, any::<[u8; 16]>()).prop_flat_map(
        |(data, parity, unit_bytes, sizes, id)| {
            let label =
                Label { strand: id.into(), code: Code::new(data, parity).unwrap(), unit_bytes, slot: 0 };
            (Just(label), Just(sizes), Just(Vec::from_iter(0..label.code.slots())).prop_shuffle())
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_stretch_is_the_same_without_as_many_slots_as_there_is_parity(
        (label, sizes, slots) in striped(), ends in (0..120usize, 0..120usize)
    ) {
        let striped = Striped::new(label, &sizes);
        let (one, other) = (ends.0 % sizes.len(), ends.1 % sizes.len());
        for blocks in [0..sizes.len(), one.min(other)..one.max(other) + 1] {
            for count in [0, 1, label.code.parity()] {
                let played = striped.play(blocks.clone(), &slots[..count]);
                prop_assert!(played == Ok(striped.blocks[blocks.clone()].concat()));
            }
        }
    }

    #[test]
    fn corrupt_units_give_the_same_bytes_or_an_error_and_never_a_wrong_byte(
        (label, sizes, slots) in striped(), beyond in 0..3usize
    ) {
        let (mut striped, sizes) = (Striped::new(label, &sizes), &sizes[..sizes.len().min(24)]);
        let corrupt = &slots[..(label.code.parity() + beyond).min(slots.len())];
        corrupt.iter().for_each(|&slot| striped.shards[slot].1.iter_mut().for_each(|byte| *byte ^= 0x5a));
        for number in 0..sizes.len() {
            match striped.geometry.read_block((&striped.index.blocks, number), |unit| striped.checked(unit)) {
                Ok(bytes) => prop_assert!(bytes == striped.blocks[number]),
                Err(error) => prop_assert!(beyond > 0 && matches!(error, Error::TooFew { .. }), "{error}"),
            }
        }
    }

    #[test]
    fn no_label_makes_the_parser_panic(text in "shard\\.[0-9+.a-z]{0,60}", place in 0..50usize, digit in "[0-9.+]") {
        let mut near = label("4+2", 4096).to_string();
        near.replace_range(place.min(near.len() - 1)..=place.min(near.len() - 1), &digit);
        for text in [text, near] {
            if let Some(Ok(label)) = Label::of(&format(&text)) {
                prop_assert!(label.to_string() == text && label.slot < label.code.slots());
            }
        }
    }
}

#[test]
fn an_outline_gives_a_shard_s_own_index_but_for_the_checksums_of_parity() {
    let label = label("4+2", 4096);
    let striped = Striped::new(label, &Vec::from_iter((0..90).map(|block| block * 37 % 1500)));
    for (slot, (stored, _)) in striped.shards.iter().enumerate() {
        let outline = Label { slot, ..label }.outline(&striped.index, &striped.geometry);
        let (index, unchecked) = outline.index(&stored.info()).unwrap();
        let parity = striped.geometry.stripes().flatten().filter(|it| it.slot == slot && it.position >= 4);
        assert!(unchecked.iter().copied().eq((0..2).chain(parity.flat_map(|it| it.shard_blocks.clone()))));
        for number in (0..stored.blocks.len()).filter(|number| !unchecked.contains(number)) {
            assert_eq!(index.blocks[number], stored.blocks[number]);
        }
        assert!(outline.index(&striped.shards[(slot + 1) % 6].0.info()).is_none());
    }
}

#[test]
fn too_many_lost_slots_are_named_and_a_source_that_lies_is_caught() {
    let mut striped = Striped::new(label("4+2", 1000), &[250; 48]);
    let error = striped.play(0..48, &[0, 1, 2]).unwrap_err();
    assert_eq!(error.to_string(), "stripe 0 has 3 readable units, and needs 4");
    striped.shards[1].1.iter_mut().for_each(|byte| *byte ^= 1);
    assert!(matches!(striped.play(0..48, &[0]), Err(Error::Wrong(_))));
}

#[test]
fn a_viewer_reads_no_more_with_a_slot_lost_and_the_others_share_it_within_the_reserve() {
    for code in ["4+2", "2+2", "3+3", "4+1", "8+2", "6+3", "5+2"] {
        let label = label(code, 4096);
        let (data, slots) = (label.code.data(), label.code.slots());
        let count = 4 * data * slots * 60;
        let geometry = Geometry::of_sizes(&label, vec![1024; count]);
        let mut bytes = vec![0; slots];
        for step in geometry.steps(0..count, |slot| slot == 1).unwrap() {
            step.units().iter().for_each(|unit| bytes[unit.slot] += unit.bytes.end - unit.bytes.start);
        }
        assert_eq!(bytes.iter().sum::<u64>(), 1024 * count as u64, "{code}");
        let reserved = (1024 * count / slots) as f64 * (1.0 + 1.0 / data as f64);
        assert!(bytes.iter().all(|&it| it as f64 <= 1.02 * reserved), "{code}: {bytes:?} of {reserved}");
    }
}

#[test]
fn uneven_blocks_cost_little_padding_and_fill_the_slots_evenly() {
    let sizes = noise(3, 7200).into_iter().map(|byte| 500_000 + 4000 * u64::from(byte));
    let (total, geometry) =
        (sizes.clone().sum::<u64>(), Geometry::of_sizes(&label("4+2", UNIT_BYTES), sizes));
    let mut bytes = [0; 6];
    geometry.stripes().flatten().for_each(|unit| bytes[unit.slot] += unit.bytes.end);
    let share = |bytes: u64| bytes as f64 / total as f64;
    assert!(
        share(bytes.iter().sum()) < 1.52 && bytes.iter().all(|&it| share(it) < 0.26),
        "{bytes:?} of {total}"
    );
}

/// Stored stripes must stay readable, whatever becomes of the library or of the way that units are cut.
#[test]
fn version_1_has_these_very_bytes() {
    let units = [0, 1, 2, 3].map(|seed| noise(seed, 64));
    let data: Vec<_> = units.iter().map(|unit| vec![&unit[..]]).collect();
    let parity = |code: &str, count: usize, number| {
        data_encoding::HEXLOWER
            .encode(&code.parse::<Code>().unwrap().encode(&data[..count], number, 64)[28..36])
    };
    assert_eq!(
        [parity("4+2", 4, 0), parity("4+2", 4, 1), parity("2+3", 2, 2)],
        ["699d694e454b426c", "579c6a68314b4a24", "0432c374438c394b"]
    );

    let sizes: Vec<_> = noise(9, 200).into_iter().map(|byte| 100 + u32::from(byte)).collect();
    let striped = Striped::new(label("4+2", 2000), &sizes);
    let digest =
        |(index, bytes): &(StrandIndex, Vec<u8>)| (index.sections.index_bytes, crc32c::crc32c(bytes));
    assert_eq!(
        Vec::from_iter(striped.shards.iter().map(digest)),
        [
            (1037, 464630914),
            (1229, 1789771148),
            (1279, 544080726),
            (881, 612389956),
            (995, 4170979686),
            (1057, 149987038)
        ]
    );
    let fifth = &striped.shards[4].0.description;
    assert_eq!(
        [&fifth.format.codec, &fifth.id.to_string()],
        ["shard.1.4+2.2000.4.0w3ge1r70w3ge1r70w3ge1r70w", "0rn4excne4en61r70w3ge1r70w"]
    );
}

#[test]
fn a_later_version_is_refused_by_name() {
    assert_eq!(Label::of(&format("shard.2.anything")), Some(Err(Error::Newer(2))));
    assert_eq!(Label::of(&format("avc1.64001f")), None);
    for text in ["", "4", "4+0", "0+2", "33+1", "4+9", "+4+2", "04+2", "4 + 2"] {
        assert!(text.parse::<Code>().unwrap_err().contains("such as 4+2"), "{text}");
    }
}
