use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Format, Medium, RopeTime, Timescale, Track, TrackId};

fn build(samples: &[Sample], piece: usize) -> (Sealed, Vec<u8>) {
    let description = Description {
        id: [7; 16].into(),
        format: Format {
            medium: Medium::Video,
            codec: "avc1.64001f".into(),
            timescale: Timescale::new(25).unwrap(),
            picture: None,
            sound: None,
            packing: 0,
        },
        sample_entries: vec![b"entry".to_vec()],
        origin: Track {
            id: TrackId(1),
            medium: Medium::Video,
            language: None,
            default: true,
            role: crate::Role::Main,
            name: None,
            rendition_of: None,
            pieces: vec![],
        },
    };
    let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: 2000 };
    let mut builder = Builder::new(description, samples, granularity);
    let data: Vec<u8> = (0..builder.sections().blocks_bytes).map(|n| (n % 251) as u8).collect();
    data.chunks(piece).for_each(|bytes| builder.feed(bytes));
    (builder.seal().unwrap(), data)
}

fn frames(count: u32, group: u32) -> Vec<Sample> {
    (0..count)
        .map(|n| Sample {
            size_bytes: 1,
            duration: 1,
            composition_offset: 0,
            keyframe: n % group == 0,
            entry: 0,
        })
        .collect()
}

fn any_sample() -> impl Strategy<Value = Sample> {
    let duration = prop_oneof![9 => 0u32..4, 1 => any::<u32>()];
    let offset = prop_oneof![9 => -2i32..3, 1 => any::<i32>()];
    (0u32..2500, duration, offset, any::<bool>(), 0u8..20).prop_map(
        |(size_bytes, duration, composition_offset, keyframe, entry)| Sample {
            size_bytes: size_bytes.saturating_sub(1000),
            duration,
            composition_offset,
            keyframe,
            entry: entry / 19,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn a_strand_gives_back_its_samples(samples in prop::collection::vec(any_sample(), 0..200), piece in 1usize..5000) {
        let (sealed, data) = build(&samples, piece);
        let index = StrandIndex::decode(&sealed.head[..sealed.index.sections.index_bytes as usize]).unwrap();
        prop_assert_eq!(&index, &sealed.index);
        let tables = &sealed.head[index.sections.index_bytes as usize..];
        let mut read = Vec::new();
        for (number, block) in index.blocks.iter().enumerate() {
            prop_assert_eq!(block.first_sample as usize, read.len());
            read.extend(index.blocks.samples(number, &tables[index.blocks.sample_tables(number..number + 1)]).unwrap());
            let bytes = &data[block.offset_bytes as usize..][..block.size_bytes as usize];
            prop_assert_eq!(crc32c::crc32c(bytes), block.checksum);
        }
        prop_assert_eq!(read, samples);
    }
}

#[test]
fn blocks_last_a_second_and_start_afresh_at_keyframes() {
    let (sealed, _) = build(&frames(130, 65), 100);
    let counts: Vec<_> = sealed.index.blocks.iter().map(|block| block.sample_count).collect();
    assert_eq!(counts, [25, 25, 15, 25, 25, 15]);
    let (sealed, _) = build(&frames(56, 28), 100);
    let counts: Vec<_> = sealed.index.blocks.iter().map(|block| block.sample_count).collect();
    assert_eq!(counts, [25, 3, 25, 3]);
}

#[test]
fn a_renamed_strand_differs_in_its_id_alone() {
    let (sealed, _) = build(&frames(130, 65), 100);
    let renamed = Sealed::renamed(&sealed.head, [9; 16].into()).unwrap();
    let info = StrandIndex::decode(&renamed.head).unwrap().info();
    assert_eq!(info, StrandInfo { id: [9; 16].into(), ..sealed.index.info() });
    assert_eq!(Sealed::renamed(&renamed.head, [7; 16].into()).unwrap().head, sealed.head);
    let whole_bytes = sealed.index.sections.sample_tables().end as usize;
    assert!((0..whole_bytes).all(|length| Sealed::renamed(&sealed.head[..length], info.id).is_err()));
}

#[test]
fn a_ten_hour_strand_opens_on_under_a_megabyte() {
    let (sealed, _) = build(&frames(900_000, 50), 1 << 20);
    assert!(sealed.index.sections.index_bytes < 1 << 20);
}

#[test]
fn any_flipped_bit_or_lost_byte_in_the_index_is_noticed() {
    let (sealed, _) = build(&frames(60, 50), 100);
    let index = &sealed.head[..sealed.index.sections.index_bytes as usize];
    for place in 0..index.len() {
        assert!(StrandIndex::decode(&index[..place]).is_err());
        for bit in 0..8 {
            let mut damaged = index.to_vec();
            damaged[place] ^= 1 << bit;
            assert!(StrandIndex::decode(&damaged).is_err(), "bit {bit} of byte {place}");
        }
    }
    assert_eq!(sealed.index.blocks.samples(0, b"other"), Err(Error::Damaged("sample table")));
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (mut sealed, _) = build(&frames(1, 1), 1);
    sealed.head[8] = 2;
    assert_eq!(StrandIndex::decode(&sealed.head), Err(Error::Newer(2)));
}
