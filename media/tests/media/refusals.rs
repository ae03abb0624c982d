//! Bad files are refused by cause.

use std::io;

use ropewalk_media::{Error, ReadAt, demux};

use crate::heads::inspect;
use crate::support::boxes::{
    STBL, bodies_named, body, boxed, places, replace, with_edits, with_table, words,
};
use crate::support::ffmpeg::{AUDIO, BASE, VIDEO, make, remux};

/// Asserts that `$result` is the error `$variant`, and that its message holds `$words`.
macro_rules! assert_fails {
    ($result:expr, $variant:ident, $words:expr) => {
        let error = $result.map(drop).unwrap_err();
        assert!(matches!(error, Error::$variant { .. }) && error.to_string().contains($words), "{error:?}");
    };
}
pub(crate) use assert_fails;

fn read(file: &[u8]) -> Result<demux::Movie, Error> {
    demux::read(&mut &*file)
}

#[test]
fn an_empty_file_is_refused() {
    assert_fails!(read(&[]), Empty, "empty");
}

#[test]
fn other_formats_are_named_from_their_first_bytes() {
    for (file, words) in [
        (b"Dear reader, this is not a film.".to_vec(), "does not start as one"),
        (remux("-f matroska"), "Matroska"),
        (remux("-f mpegts"), "MPEG-TS"),
        (make(&format!("{AUDIO} -t 0.1 out.wav")), "WAV"),
    ] {
        assert_fails!(read(&file), NotMp4, words);
        assert_fails!(demux::inspect_head(&file[..16]), NotMp4, words);
    }
}

#[test]
fn a_file_cut_anywhere_is_truncated_unless_it_has_a_whole_fragment() {
    let fragmented = remux("-movflags frag_keyframe+empty_moov");
    for file in [&BASE, &remux("-movflags faststart"), &fragmented] {
        let moov = places(file, "moov").remove(0);
        let first = places(&fragmented, "mdat").remove(0).end;
        let late =
            if *file == fragmented { [moov.end + 20, first - 1] } else { [file.len() / 2, file.len() - 1] };
        for length in [8, 30, moov.start + 4, moov.end - 1].into_iter().chain(late) {
            assert_fails!(read(&file[..length]), Truncated, "upload the complete file");
        }
    }
    assert_fails!(read(&BASE[..places(&BASE, "moov")[0].start]), Truncated, "no index");
    let second = places(&fragmented, "moof").remove(1);
    let kept = demux::read(&mut &fragmented[..second.start]).unwrap().tracks;
    for length in [second.start + 3, second.start + 20, second.end, second.end + 100] {
        let movie = demux::read(&mut &fragmented[..length]).unwrap();
        assert!(movie.tracks == kept && movie.left_out[0].contains("whole fragments"), "{length}");
    }
}

#[test]
fn an_encrypted_file_is_refused_from_its_head() {
    let key = "0".repeat(32);
    let scheme = format!("-encryption_scheme cenc-aes-ctr -encryption_key {key} -encryption_kid {key}");
    for (options, words) in [("-an -movflags faststart", "`encv`"), ("-vn -movflags empty_moov", "`enca`")] {
        let file = remux(&format!("{scheme} {options}"));
        assert_fails!(read(&file), Encrypted, words);
        assert_fails!(inspect(&file), Encrypted, words);
    }
}

#[test]
fn a_track_in_another_codec_refuses_the_file_by_name() {
    for (options, words) in [
        ("-c:a pcm_s16be -timecode 01:00:00:00 out.mov", "audio track 2 is in PCM (`twos`)"),
        ("-c:a pcm_s16le -movflags empty_moov out.mov", "PCM (`sowt`)"),
        ("-c:v prores out.mov", "video track 1 is in ProRes"),
        ("-c:v mjpeg out.mov", "Motion JPEG"),
        ("-c:v mpeg4 out.mp4", "MPEG-4 Visual"),
        ("-c:a alac out.mov", "Apple Lossless"),
        ("-c:a libvorbis out.mp4", "Vorbis"),
    ] {
        assert_fails!(read(&make(&format!("{VIDEO} {AUDIO} -t 0.2 {options}"))), Unsupported, words);
    }
}

#[test]
fn a_file_with_no_media_of_its_own_is_refused() {
    let fragmented = remux("-movflags frag_keyframe+empty_moov");
    let (initialisation, segments) = fragmented.split_at(places(&fragmented, "moof")[0].start);
    assert_fails!(read(initialisation), Unsupported, "no video or audio");
    assert_fails!(read(segments), Damaged, "without the initialisation segment");
    assert_fails!(read(&fragmented.repeat(2)), Unsupported, "joined end to end");
    assert_fails!(
        read(&[boxed("ftyp", b"avif"), boxed("meta", &[0; 4])].concat()),
        Unsupported,
        "still image"
    );
    let dref = boxed("dref", &[words(&[0, 1]), boxed("url ", b"\0\0\0\0other.mov\0")].concat());
    assert_fails!(read(&replace(&BASE, "moov/trak/mdia/minf/dinf/dref", &dref)), Unsupported, "another file");
}

#[test]
fn tables_that_claim_more_than_there_is_are_refused() {
    for kind in ["stts", "ctts", "stss", "stsc", "stco"] {
        assert_fails!(read(&with_table(&BASE, kind, &[u32::MAX])), Damaged, "more entries than it holds");
    }
    assert_fails!(read(&with_table(&BASE, "stsz", &[0, u32::MAX])), Damaged, "more entries than it holds");
    assert_fails!(read(&with_table(&BASE, "stsz", &[100, u32::MAX])), TooLarge, "frames");
    assert_fails!(read(&with_table(&BASE, "stsz", &[100, 30_000_000])), Truncated, "at least 3000000000");
    assert_fails!(read(&with_table(&BASE, "stco", &[1, 48])), Damaged, "in no chunk");
    assert_fails!(read(&replace(&BASE, &format!("{STBL}/stts"), &[])), Damaged, "no `stts`");

    let mut fragmented = remux("-movflags frag_keyframe+empty_moov");
    let trun = bodies_named(&fragmented, "trun")[0];
    fragmented[trun..trun + 8].copy_from_slice(&words(&[0, 30_000_000]));
    assert_fails!(read(&fragmented), Truncated, "at least 30000000");
}

#[test]
fn samples_that_share_bytes_cannot_add_up_to_more_than_the_file() {
    let sizes = [&[0, 150], &[BASE.len() as u32 / 2; 150][..]].concat();
    let file = with_table(&with_table(&BASE, "stsz", &sizes), "stsc", &[1, 1, 1, 1]);
    assert_fails!(read(&with_table(&file, "stco", &[150; 151])), Damaged, "add up to more");
}

#[test]
fn titles_past_the_limits_are_refused() {
    assert_fails!(read(&with_table(&BASE, "stts", &[1, 150, i32::MAX as u32])), TooLarge, "1000 hours");
    assert_fails!(read(&with_edits(&BASE, &[(u32::MAX, -1), (1000, 1024)])), TooLarge, "1000 hours");
    assert_fails!(read(&with_edits(&BASE, &[(40, 1024); 10_001])), TooLarge, "10000 edits");
    let small = with_table(&BASE, "stsz", &[1, 150]);
    let with_videos =
        |count| replace(&small, "moov/trak", &boxed("trak", body(&small, "moov/trak")).repeat(count));
    assert_eq!(read(&with_videos(63)).unwrap().tracks.len(), 64);
    assert_fails!(read(&with_videos(64)), TooLarge, "64 video and audio tracks");
    assert_fails!(read(&boxed("free", &[]).repeat(100_001)), TooLarge, "boxes in a row");
}

#[test]
fn a_failing_disk_is_not_blamed_on_the_file() {
    struct Failing;
    impl ReadAt for Failing {
        fn size_bytes(&self) -> u64 {
            1000
        }

        fn read_exact_at(&mut self, _: &mut [u8], _: u64) -> io::Result<()> {
            Err(io::Error::other("bad sector"))
        }
    }
    assert_fails!(demux::read(&mut Failing), Io, "bad sector");
}
