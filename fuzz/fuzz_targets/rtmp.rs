//! Whatever follows an RTMP handshake is refused or becomes FLV, and the answers stay short.

#![no_main]

use ropewalk_media::live::Probe;
use ropewalk_media::live::rtmp::{Connection, Step};

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let (mut connection, mut probe, mut answered_bytes) = (Connection::default(), Probe::default(), 0);
    for piece in [&[3; 1 + 2 * 1536][..]].into_iter().chain(stream.chunks(97)) {
        connection.push(piece);
        loop {
            match connection.step() {
                Ok(Some(Step::Publish(_))) => connection.accept(),
                Ok(Some(Step::Media(bytes))) if probe.push(&bytes).is_ok() => {}
                Ok(None) => break,
                _ => return connection.refuse("no"),
            }
        }
        answered_bytes += connection.take_output().len();
        assert!(answered_bytes < 16_000 + stream.len() / 100);
    }
});
