//! The shape of the virtual file, and of very large ones.

use std::io;
use std::iter::repeat_n;

use ropewalk_media::demux::{self, Edit, Movie};
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_media::{Error, ReadAt};
use ropewalk_rope::strand::Sample;
use ropewalk_rope::{RopeTime, Ticks, Timescale};

use crate::refusals::assert_fails;
use crate::support::boxes::{STBL, bodies_named, body, places, with_edits, word_at};
use crate::support::ffmpeg::{AUDIO, BASE, make};
use crate::support::{Stored, seconds};

/// A virtual file of which only the header may be read.
pub struct HeaderOnly {
    pub header: Vec<u8>,
    pub size_bytes: u64,
}

impl ReadAt for HeaderOnly {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.header.as_slice().read_exact_at(buffer, offset)
    }
}

/// The tracks of `BASE` at 90 kHz, each with `count` samples like this.
fn synthetic(count: usize, size_bytes: u32, duration: u32) -> Movie {
    let mut movie = demux::read(&mut &BASE[..]).unwrap();
    for track in &mut movie.tracks {
        track.format.timescale = Timescale::new(90_000).unwrap();
        let sample = Sample { size_bytes, duration, composition_offset: 0, keyframe: true, entry: 0 };
        track.samples = repeat_n(sample, count).collect();
        let duration =
            RopeTime::from_ticks(Ticks(count as i64 * i64::from(duration)), track.format.timescale);
        track.edits = vec![Edit { start: Some(Ticks(0)), duration }];
    }
    movie
}

/// Lays `movie` out, and asserts that reading the header back gives the same tracks.
fn read_back(movie: Movie) -> (Mp4, Vec<u8>, Movie) {
    let stored = Stored::of(movie, None);
    let mp4 = stored.plan(&Selection::default());
    let mut file = HeaderOnly { header: stored.header(&mp4), size_bytes: mp4.size_bytes() };
    let read = demux::read(&mut file).unwrap();
    assert_eq!(read.end_bytes(), mp4.size_bytes());
    for (read, written) in read.tracks.iter().zip(&stored.movie.tracks) {
        assert!(read.samples == written.samples);
        assert_eq!((&read.format, &read.edits), (&written.format, &written.edits));
    }
    (mp4, file.header, read)
}

#[test]
fn offsets_past_four_gibibytes_are_written_and_read() {
    let (mp4, header, read) = read_back(synthetic(540, 4_000_000, 90_000));
    assert_eq!(mp4.size_bytes(), mp4.header_bytes() + 4_320_000_000);
    let mdat = [&1u32.to_be_bytes()[..], b"mdat", &4_320_000_016u64.to_be_bytes()].concat();
    assert!(header.ends_with(&mdat));
    for number in 0..mp4.chunk_count() {
        let chunk = mp4.chunk(number);
        assert_eq!(read.tracks[chunk.lane].runs[chunk.block], chunk.offset..chunk.offset + 4_000_000);
        assert_eq!(mp4.chunk_at(chunk.offset + 3_999_999), number);
    }
}

#[test]
fn a_day_long_title_gets_wide_times_and_a_plan_of_four_bytes_a_chunk() {
    let (mp4, header, _) = read_back(synthetic(86_400, 10, 90_000));
    assert_eq!(mp4.duration(), seconds(86_400.0));
    assert_eq!(header[bodies_named(&header, "mdhd")[0]], 1);
    assert!(mp4.heap_bytes() < 4 * mp4.chunk_count() + 1000);
}

#[test]
fn edits_stay_exact_in_any_timescale() {
    let mut movie = synthetic(10, 10, 90_000);
    movie.tracks[0].edits[0].duration = RopeTime(seconds(9.5).0 + 1);
    movie.tracks[1].edits.insert(0, Edit { start: None, duration: RopeTime(RopeTime::SECOND.0 / 44_100) });
    let (_, header, _) = read_back(movie);
    assert_eq!(header[bodies_named(&header, "elst")[0]], 1);
}

#[test]
fn the_file_is_three_boxes_with_tracks_taking_turns() {
    let stored = Stored::new(&BASE);
    let (mp4, file) = (stored.plan(&Selection::default()), stored.serve(&Selection::default()));
    let [ftyp, moov, mdat] = ["ftyp", "moov", "mdat"].map(|kind| places(&file, kind).remove(0));
    assert_eq!([0, ftyp.end, moov.end, mdat.end], [ftyp.start, moov.start, mdat.start, file.len()]);
    assert_eq!((mp4.opening().len(), mp4.header_bytes()), (ftyp.end, mdat.start as u64 + 8));
    assert_eq!((0..12).map(|number| mp4.chunk(number).lane).collect::<Vec<_>>(), [0, 1].repeat(6));
    assert_eq!((mp4.chunk_at(0), mp4.chunk_at(u64::MAX)), (0, mp4.chunk_count() - 1));
    assert_eq!(mp4.lanes()[0].time_of(6), seconds(6.0));
    assert_eq!(word_at(body(&file, &format!("{STBL}/stts")), 4), 1, "a constant frame rate takes one row");
}

#[test]
fn a_seek_starts_at_the_keyframe_and_the_sound_that_goes_with_it() {
    let mp4 = Stored::new(&BASE).plan(&Selection::default());
    for (time_s, blocks) in [(0.0, [0, 0]), (1.99, [0, 0]), (2.0, [2, 1]), (3.9, [2, 1]), (99.0, [4, 3])] {
        assert_eq!(mp4.blocks_before(mp4.chunk_to_start_at(seconds(time_s))), blocks, "at {time_s} s");
    }
}

#[test]
fn a_seek_ignores_tracks_that_have_ended() {
    let mp4 = Stored::new(&with_edits(&BASE, &[(1000, 1024)])).plan(&Selection::default());
    let chunk = mp4.chunk(mp4.chunk_to_start_at(seconds(4.5)));
    assert_eq!((chunk.lane, chunk.block), (1, 4));
}

#[test]
fn opus_is_marked_as_needing_eighty_milliseconds_of_pre_roll() {
    for (frame_ms, packets) in [(20, 4i16), (60, 2)] {
        let file = make(&format!("{AUDIO} -t 3 -c:a libopus -frame_duration {frame_ms} out.mp4"));
        let served = Stored::new(&file).serve(&Selection::default());
        let sgpd = body(&served, &format!("{STBL}/sgpd"));
        assert_eq!((&sgpd[4..8], &sgpd[16..]), (&b"roll"[..], &(-packets).to_be_bytes()[..]));
    }
}

#[test]
fn missing_or_damaged_strands_are_errors() {
    let mut stored = Stored::new(&BASE);
    let (all, mp4) = (Selection::default(), stored.plan(&Selection::default()));
    assert_fails!(Mp4::plan(&stored.timeline, &stored.strands[..1], &all), BadStrand, "missing");

    stored.sample_tables[1][3] ^= 1;
    let (video, audio) = (&stored.sample_tables[0][..], &stored.sample_tables[1][..]);
    let first = stored.strands[0].description.id;
    for video in [video, &video[1..]] {
        assert_fails!(
            mp4.header(&|id, _| Some(if id == first { video } else { audio })),
            BadStrand,
            "damaged"
        );
    }
    assert_fails!(mp4.header(&|_, _| None), BadStrand, "not read");
}
