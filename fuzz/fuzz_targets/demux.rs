//! Any file is refused, or else can be stored and served in every form.

#![no_main]

use ropewalk_fuzz::{Strand, ids, serve, store_text};
use ropewalk_media::convert;
use ropewalk_media::demux::{self, Head};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let _ = (convert::sniff(file), convert::check_image(file));
    let head = demux::inspect_head(file);
    let Ok(movie) = demux::read(&mut &*file) else { return };
    if let Ok(Head::Complete(early)) = head {
        assert_eq!(early, movie);
    }
    let strands = movie.tracks.iter().enumerate().map(|(number, track)| {
        convert::may_be_interlaced(track);
        let runs: Vec<_> = track.runs.iter().map(|run| &file[run.start as usize..run.end as usize]).collect();
        let (strand, id) = ids(number);
        Strand::build(track.description(strand, id), &track.samples, &runs.concat())
    });
    serve(&strands.collect::<Vec<_>>()).unwrap();
    for cues in movie.text.iter().filter_map(store_text) {
        cues.to_webvtt();
    }
});
