//! Any file is refused, or else can be stored and served in every form.

#![no_main]

use ropewalk_fuzz::{Strand, ids, serve, store_text};
use ropewalk_media::convert::{self, checks};
use ropewalk_media::demux::{self, Head};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let _ = (checks::is_mp4(file), convert::check_image(file));
    let head = demux::inspect_head(file);
    let Ok(mut movie) = demux::read(&mut &*file) else { return };
    if let Ok(Head::Complete(early)) = head {
        assert_eq!(early, movie);
    }
    let strands = movie.tracks.iter_mut().enumerate().map(|(number, track)| {
        let _ = (
            checks::may_need_rendition(track),
            checks::must_be_converted(track),
            checks::fill_gaps(track, number),
        );
        let runs: Vec<_> = track.runs.iter().map(|run| &file[run.start as usize..run.end as usize]).collect();
        if let Some(mut watch) = checks::ShapeWatch::new(track) {
            watch.may_change(runs.first().copied().unwrap_or_default());
            runs.iter().for_each(|run| watch.take(run));
        }
        let (strand, id) = ids(number);
        Strand::build(track.description(strand, id), &track.samples, &runs.concat())
    });
    serve(&strands.collect::<Vec<_>>()).unwrap();
    for cues in movie.text.iter().filter_map(store_text) {
        cues.to_webvtt();
    }
});
