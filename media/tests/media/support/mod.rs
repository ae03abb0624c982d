//! What the tests share.

pub mod boxes;
pub mod editing;
pub mod ffmpeg;
pub mod numbered;
pub mod published;
mod stored;

use ropewalk_media::mp4::Selection;
use ropewalk_rope::RopeTime;
pub use stored::Stored;

pub fn seconds(value: f64) -> RopeTime {
    RopeTime::from_seconds(value).unwrap()
}

/// Asserts that the virtual MP4 of `file` plays as `reference` does, and returns what was stored.
#[track_caller]
pub fn assert_plays_as(file: &[u8], reference: &[u8]) -> Stored {
    let stored = Stored::new(file);
    let (served, expected) =
        (ffmpeg::decode(&stored.serve(&Selection::default())), ffmpeg::decode(reference));
    assert_eq!(served.len(), expected.len());
    for (served, expected) in served.iter().zip(&expected) {
        assert_eq!(served.facts, expected.facts);
        assert_eq!(served.frames.len(), expected.frames.len(), "{}", served.facts);
        for (served, expected) in served.frames.iter().zip(&expected.frames) {
            assert!(
                served.hash == expected.hash && served.is_at(expected.time_s),
                "{served:?} is not {expected:?}"
            );
        }
    }
    stored
}

#[track_caller]
pub fn assert_round_trip(file: &[u8]) -> Stored {
    assert_plays_as(file, file)
}
