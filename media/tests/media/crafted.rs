//! Valid layouts that ffmpeg does not write.

use ropewalk_media::demux::{self, Edit};
use ropewalk_media::mp4::Selection;
use ropewalk_rope::Ticks;

use crate::support::boxes::{
    STBL, bodies_named, body, boxed, places, replace, with_edits, with_table, word_at, words,
};
use crate::support::ffmpeg::{BASE, decode, make, remux};
use crate::support::published::assert_same_pictures;
use crate::support::{Stored, assert_plays_as, assert_round_trip, seconds};

/// The video of `BASE` has this many ticks a second, and is first shown two frames in.
const TICKS_PER_S: i32 = 12_800;
const FIRST_SHOWN: i32 = 1024;

fn tick_at(time_s: i32) -> i32 {
    FIRST_SHOWN + time_s * TICKS_PER_S
}

fn read(file: &[u8]) -> demux::Movie {
    demux::read(&mut &*file).unwrap()
}

/// The words of one of the first track's tables, after `skip` bytes.
fn table(file: &[u8], kind: &str, skip: usize) -> Vec<u32> {
    body(file, &format!("{STBL}/{kind}"))[skip..].chunks(4).map(|word| word_at(word, 0)).collect()
}

/// Changes the start of each fragment, given the fragment's number and its track's.
fn with_fragment_times(change: impl Fn(usize, usize, u64) -> u64) -> Vec<u8> {
    let mut file = remux("-movflags frag_keyframe+empty_moov");
    for (fragment, moof) in places(&file, "moof").into_iter().enumerate() {
        for (track, tfdt) in bodies_named(&file[moof.clone()], "tfdt").into_iter().enumerate() {
            let field = &mut file[moof.start + tfdt + 4..][..8];
            let time = change(fragment, track, u64::from_be_bytes((&*field).try_into().unwrap()));
            field.copy_from_slice(&time.to_be_bytes());
        }
    }
    file
}

#[test]
fn several_edits_play_in_their_order() {
    let edits = [(500, -1), (1000, tick_at(4)), (2000, tick_at(0)), (1000, tick_at(4))];
    let file = with_edits(&BASE, &edits);
    let stored = Stored::new(&file);
    assert_same_pictures(&decode(&stored.serve(&Selection::default()))[0].frames, &decode(&file)[0].frames);
    let edit = |(duration_ms, start): (u32, i32)| Edit {
        start: (start >= 0).then_some(Ticks(start.into())),
        duration: seconds(f64::from(duration_ms) / 1000.0),
    };
    assert_eq!(stored.movie.tracks[0].edits, edits.map(edit));
}

#[test]
fn a_last_edit_with_no_duration_or_too_much_ends_with_the_media() {
    for edits in [&[(0, FIRST_SHOWN)][..], &[(0, -1), (0, tick_at(3)), (60_000, FIRST_SHOWN), (500, -1)]] {
        assert_eq!(read(&with_edits(&BASE, edits)), read(&BASE));
    }
}

#[test]
fn a_track_that_is_empty_or_shows_nothing_is_left_out() {
    for (file, sentence) in [
        (with_table(&BASE, "stsz", &[0, 0]), "Left out video track 1: it is empty."),
        (with_edits(&BASE, &[(1000, tick_at(9))]), "Left out video track 1: its edit list shows none of it."),
    ] {
        let movie = read(&file);
        assert_eq!((movie.tracks.len(), movie.left_out), (1, vec![sentence.to_owned()]));
    }
}

#[test]
fn frames_shown_before_time_zero_are_all_kept() {
    let mut rows = table(&BASE, "ctts", 4);
    rows.iter_mut().skip(2).step_by(2).for_each(|offset| *offset = offset.wrapping_sub(tick_at(1) as u32));
    let stored = Stored::new(&replace(&with_table(&BASE, "ctts", &rows), "moov/trak/edts", &[]));
    let tracks = &stored.movie.tracks;
    assert_eq!(tracks[0].edits, [Edit { start: Some(Ticks(FIRST_SHOWN.into())), duration: seconds(6.0) }]);
    assert_eq!(tracks[1].edits[0], Edit { start: None, duration: seconds(1.0) });
}

#[test]
fn wide_chunk_offsets_and_compact_sizes_mean_the_same() {
    let (offsets, sizes) = (table(&BASE, "stco", 8), table(&BASE, "stsz", 12));
    let co64 =
        [vec![0, offsets.len() as u32], offsets.iter().flat_map(|&offset| [0, offset]).collect()].concat();
    let mut stz2 = words(&[0, 16, sizes.len() as u32]);
    stz2.extend(sizes.iter().flat_map(|&size| u16::try_from(size).unwrap().to_be_bytes()));
    let file = replace(&BASE, &format!("{STBL}/stco"), &boxed("co64", &words(&co64)));
    assert_plays_as(&replace(&file, &format!("{STBL}/stsz"), &boxed("stz2", &stz2)), &BASE);

    for (bits, packed) in [(4, &[0x12, 0x30][..]), (8, &[1, 2, 3])] {
        let stz2 = boxed("stz2", &[&words(&[0, bits, 3]), packed].concat());
        let movie = read(&replace(&BASE, &format!("{STBL}/stsz"), &stz2));
        assert_eq!(
            movie.tracks[0].samples.iter().map(|sample| sample.size_bytes).collect::<Vec<_>>(),
            [1, 2, 3]
        );
    }
}

#[test]
fn a_step_back_in_time_is_made_up_by_the_frames_after_it() {
    let file = with_table(&BASE, "stts", &[3, 1, 512, 1, -100i32 as u32, 148, 512]);
    let durations: Vec<_> = read(&file).tracks[0].samples[..4].iter().map(|sample| sample.duration).collect();
    assert_eq!(durations, [512, 1, 411, 512]);
}

#[test]
fn a_huge_first_timestamp_is_removed_and_the_offset_between_tracks_kept() {
    let audio_late = |track: usize| track as u64 * 24_000;
    let plain = with_fragment_times(|_, track, time| time + audio_late(track));
    let huge =
        with_fragment_times(|_, track, time| time + audio_late(track) + ([12_800, 48_000][track] << 40));
    assert_eq!(read(&huge), read(&plain));
    let stored = assert_plays_as(&huge, &plain);
    // The video is first shown 80 ms in.
    assert_eq!(stored.movie.tracks[1].edits[0], Edit { start: None, duration: seconds(0.42) });
}

#[test]
fn a_gap_between_fragments_lengthens_the_sample_before_it() {
    let file =
        with_fragment_times(|fragment, track, time| time + u64::from(fragment > 0) * [12_800, 48_000][track]);
    assert_eq!(assert_round_trip(&file).movie.tracks[0].samples[49].duration, 12_800 + 512);
}

#[test]
fn a_clock_that_starts_again_carries_on() {
    assert_eq!(read(&with_fragment_times(|_, _, _| 0)), read(&with_fragment_times(|_, _, time| time)));
}

#[test]
fn each_sample_keeps_its_sample_entry_and_browsers_get_one() {
    let file = make("-f lavfi -i testsrc2=s=64x36:r=25:d=1 out.mp4");
    let entry = &body(&file, &format!("{STBL}/stsd"))[8..];
    let stsd = boxed("stsd", &[&words(&[0, 2]), entry, entry].concat());
    let (start, sizes) = (table(&file, "stco", 8)[0], table(&file, "stsz", 12));
    let file = replace(&file, &format!("{STBL}/stsd"), &stsd);
    let file = with_table(&file, "stco", &[2, start, start + sizes[..10].iter().sum::<u32>()]);
    let file = with_table(&file, "stsc", &[2, 1, 10, 1, 2, 15, 2]);
    let stored = assert_round_trip(&file);
    assert_eq!(read(&stored.serve(&Selection::default())).tracks[0].sample_entries, [entry]);
    let track = &stored.movie.tracks[0];
    assert_eq!(track.sample_entries, [entry, entry]);
    assert_eq!(
        track.samples.iter().map(|sample| sample.entry).collect::<Vec<_>>(),
        [&[0; 10][..], &[1; 15]].concat()
    );
}
