//! No strand index causes a panic, even one whose checksums are right.
//!
//! The input overwrites the start of a valid strand file: each three bytes are a position and a value.

#![no_main]

use std::sync::{Arc, LazyLock};

use ropewalk_fuzz::{Strand, ids, serve};
use ropewalk_media::demux::{Edit, SourceTrack};
use ropewalk_rope::strand::{Sample, StrandIndex};
use ropewalk_rope::{Format, Medium, RopeTime, Sound, Ticks, Timescale};

static VALID: LazyLock<[Strand; 2]> = LazyLock::new(|| {
    [(Medium::Video, "avc1.64001f"), (Medium::Audio, "mp4a.40.2")].map(|(medium, codec)| {
        let sample = |number: i32| Sample {
            size_bytes: 200,
            duration: 1024,
            composition_offset: number % 2 * 1024,
            keyframe: medium == Medium::Audio || number % 16 == 0,
            entry: 0,
        };
        let (timescale, sound) =
            (Timescale::new(8000).unwrap(), Some(Sound { sample_rate_hz: 8000, channels: 1 }));
        let edit = |start| Edit { start, duration: RopeTime(RopeTime::SECOND.0 * 5) };
        let track = SourceTrack {
            format: Format { medium, codec: codec.into(), timescale, picture: None, sound, packing: 0 },
            sample_entries: vec![vec![0; 16]],
            samples: (0..64).map(sample).collect(),
            runs: Vec::new(),
            language: Some("eng".into()),
            default: true,
            edits: [Some(Ticks(20_000)), None, Some(Ticks(1000))].map(edit).into(),
        };
        Strand::build(track.description(ids(0).0, ids(0).1), &track.samples, &[0; 64 * 200])
    })
});

/// Rewrites the checksums of the block table and the header (docs/reference/formats.md).
fn mend(head: &mut [u8]) -> Option<()> {
    let word = |at: usize| u32::from_le_bytes(head[at..at + 4].try_into().unwrap()) as usize;
    let (header_end, table_bytes) = (32 + word(16), word(20));
    let checksum = crc32c::crc32c(head.get(header_end..header_end + table_bytes)?);
    head[24..28].copy_from_slice(&checksum.to_le_bytes());
    let checksum = crc32c::crc32c(&head[16..header_end]);
    head[12..16].copy_from_slice(&checksum.to_le_bytes());
    Some(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = StrandIndex::decode(input);
    for valid in &*VALID {
        let mut head = valid.head.clone();
        for &[high, low, value] in input.as_chunks().0 {
            let used_bytes = valid.index.sections.sample_tables().end as usize;
            head[usize::from(u16::from_be_bytes([high, low])) % used_bytes] = value;
        }
        if let Some(index) = mend(&mut head).and_then(|()| StrandIndex::decode(&head).ok()) {
            index.info();
            let _ = serve(&[Strand { index: Arc::new(index), head }]);
        }
    }
});
