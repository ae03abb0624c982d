//! Any remainder gives a file or an error, and comes to an end.

#![no_main]

use std::io::{self, Read};

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| {
    let mut rest = b"RWOR\x01".chain(bytes);
    let _ = ropewalk_media::original::restore(
        [0; 16].into(),
        |_, buffer| rest.read_exact(buffer),
        &mut io::sink(),
    );
});
