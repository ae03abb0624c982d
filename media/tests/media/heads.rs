//! What the first bytes of an upload show.

use ropewalk_media::demux::{self, Head};
use ropewalk_media::limits::HEAD_BYTES_MAX;

use crate::support::boxes::{bodies_named, boxed, places, words};
use crate::support::ffmpeg::{BASE, remux};

/// The verdict, and how many bytes it took, for a caller that sends only what is asked for.
pub fn inspect(file: &[u8]) -> Result<(Head, usize), ropewalk_media::Error> {
    let mut known = 0;
    loop {
        match demux::inspect_head(&file[..known])? {
            Head::NeedBytes(wanted) if wanted <= file.len() => {
                assert!(known < wanted && wanted <= HEAD_BYTES_MAX);
                known = wanted;
            }
            verdict => return Ok((verdict, known)),
        }
    }
}

#[test]
fn an_index_at_the_front_gives_the_whole_movie_before_any_media() {
    let file = remux("-movflags faststart");
    let movie = demux::read(&mut &file[..]).unwrap();
    assert_eq!(movie.end_bytes(), file.len() as u64);
    assert_eq!(inspect(&file).unwrap(), (Head::Complete(movie), places(&file, "moov")[0].end));
}

#[test]
fn an_index_at_the_back_or_in_fragments_needs_the_whole_file() {
    for file in [BASE.clone(), remux("-movflags frag_keyframe")] {
        let (verdict, known) = inspect(&file).unwrap();
        assert!(verdict == Head::NeedsWholeFile && known <= places(&file, "mdat")[0].start + 16);
    }
}

#[test]
fn samples_out_of_file_order_need_the_whole_file() {
    let mut file = remux("-movflags faststart");
    let offsets = bodies_named(&file, "stco")[0] + 8;
    file[offsets + 8..offsets + 16].rotate_left(4);
    assert_eq!(inspect(&file).unwrap().0, Head::NeedsWholeFile);
}

#[test]
fn a_head_that_claims_much_is_neither_waited_for_nor_allocated() {
    let huge_index = [boxed("ftyp", b"isom"), words(&[1 << 30]), b"moov".to_vec(), vec![0; 64]].concat();
    let mut many_samples = remux("-movflags faststart");
    let stsz = bodies_named(&many_samples, "stsz")[0];
    many_samples[stsz + 4..stsz + 12].copy_from_slice(&words(&[100, 30_000_000]));
    for file in [huge_index, many_samples] {
        assert_eq!(inspect(&file).unwrap().0, Head::NeedsWholeFile);
    }
}
