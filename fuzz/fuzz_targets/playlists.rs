//! The checker of playlists gives a verdict on any text.

#![no_main]

use ropewalk_media::cmaf::check;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let (main, media) = text.split_once('\0').unwrap_or((&text, &text));
    let _ = (check::presentation(main, &|_| Some(media.into())), check::follows(media, main));
});
