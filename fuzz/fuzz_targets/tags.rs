//! The tags of any bytes are read without a panic.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| {
    ropewalk_media::tags::of_mp4(&mut &*bytes);
    ropewalk_media::convert::checks::language_tags(&mut &*bytes);
});
