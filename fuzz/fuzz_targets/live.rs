//! Any stream is refused at some point, and what came before that makes strands.

#![no_main]

use std::time::{Duration, Instant};

use ropewalk_fuzz::{Strand, ids};
use ropewalk_media::live::Reel;

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let (mut reel, mut now, mut portions) = (Reel::default(), Instant::now(), Vec::new());
    // Twice, as an encoder that reconnects would send it.
    for piece_bytes in [1000, 97] {
        let pushed = stream.chunks(piece_bytes).try_for_each(|piece| {
            now += Duration::from_millis(300);
            reel.push(piece, now).map(|()| portions.extend(reel.seal(now, false)))
        });
        if reel.end_stream(pushed.is_ok(), now).and(pushed).is_err() {
            break;
        }
    }
    while reel.waiting_bytes() > 0 {
        let rest = reel.seal(now, false);
        assert!(!rest.is_empty());
        portions.extend(rest);
    }
    for portion in portions {
        Strand::build(
            portion.track.description(ids(0).0, portion.id),
            &portion.track.samples,
            &portion.bytes,
        );
    }
});
