//! Damaged files are refused or served consistently, and never cause a panic.

use std::ops::Range;

use ropewalk_media::cmaf::Presentation;
use ropewalk_media::demux::{self, Head};
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_rope::RopeTime;

use crate::heads::inspect;
use crate::support::Stored;
use crate::support::boxes::{places, with_edits};
use crate::support::ffmpeg::{make, make_from};

/// Per file. Set `ROPEWALK_MUTATIONS` for a longer search.
const MUTATIONS: u64 = 1500;

fn mutate(file: &mut [u8], indexes: &[Range<usize>], random: &mut fastrand::Rng) {
    const EDGES: [u32; 9] = [0, 1, 2, 8, 0xffff, 0x100_0000, 0x7fff_ffff, 0x8000_0000, u32::MAX];
    let index = &indexes[random.usize(..indexes.len())];
    let at = random.usize(index.start..index.end - 8);
    let edge = EDGES[random.usize(..EDGES.len())].to_be_bytes();
    match random.u8(..5) {
        0 => file[at] ^= 1 << random.u8(..8),
        1 => file[at] = random.u8(..),
        2 => file[at..at + 8].fill(0xff),
        3 => file[at..at + 4].copy_from_slice(&edge),
        _ => file[at - (at - index.start) % 4..][..4].copy_from_slice(&edge),
    }
}

/// Hours of silence are valid, and slow to write.
fn publish(stored: &Stored, selection: &Selection) {
    let presentation = Presentation::plan(&stored.timeline, &stored.strands, selection).unwrap();
    if presentation.duration().seconds() < 600.0 {
        stored.files(&presentation, selection);
    }
}

/// Takes `file` through everything, and says whether it was accepted.
fn exercise(file: &[u8], random: &mut fastrand::Rng) -> bool {
    let head = inspect(file);
    let Ok(movie) = demux::read(&mut &*file) else { return false };
    if let (Head::Complete(early), _) = head.unwrap() {
        assert_eq!(early, movie);
    }
    let stored = Stored::of(movie, Some(file));
    // Leaving out hidden blocks can bring a wild composition offset below zero, where it is refused.
    if let Err(error) = demux::read(&mut &stored.serve(&Selection::default())[..]) {
        assert!(error.to_string().contains("hours out of order"), "what was served can't be read: {error}");
    }

    publish(&stored, &Selection::default());

    let mut time = || RopeTime(random.i64(0..=stored.timeline.duration().0));
    let selection = Selection { start: Some(time()), end: Some(time()), ..Selection::default() };
    if let Ok(mp4) = Mp4::plan(&stored.timeline, &stored.strands, &selection) {
        stored.serve(&selection);
        publish(&stored, &selection);
        assert!(mp4.chunk_to_start_at(time()) < mp4.chunk_count());
    }
    true
}

#[test]
fn no_damage_to_an_index_causes_a_panic() {
    let mutations = std::env::var("ROPEWALK_MUTATIONS").map_or(MUTATIONS, |count| count.parse().unwrap());
    let small = |options: &str| {
        make(&format!("-f lavfi -i testsrc2=s=32x32:r=5:d=3 -f lavfi -i sine=r=8000:d=3 -g 6 {options}"))
    };
    let subtitles = b"1\n00:00:01,000 --> 00:00:02,000\n<i>Hello</i>\n";
    for original in [
        make_from(subtitles, "-i in -f lavfi -i sine=r=8000:d=3 -c:s mov_text out.mp4"),
        with_edits(&small("out.mov"), &[(200, -1), (1000, 16_384), (1000, 4096)]),
        small("-c:v libvpx-vp9 -c:a libopus -frame_duration 60 -movflags faststart out.mp4"),
        small("-c:v libaom-av1 -cpu-used 8 -c:a flac -strict experimental -movflags frag_keyframe out.mp4"),
        small(
            "-c:v libx265 -x265-params log-level=none -movflags frag_keyframe+delay_moov+negative_cts_offsets out.mp4",
        ),
    ] {
        let indexes = [places(&original, "moov"), places(&original, "moof")].concat();
        let accepted = (0..mutations).filter(|&seed| {
            let (mut file, mut random) = (original.clone(), fastrand::Rng::with_seed(seed));
            (0..random.u8(1..4)).for_each(|_| mutate(&mut file, &indexes, &mut random));
            exercise(&file, &mut random)
        });
        let accepted = accepted.count() as u64;
        assert!(
            (mutations / 10..mutations * 9 / 10).contains(&accepted),
            "{accepted} of {mutations} accepted"
        );
    }
}
