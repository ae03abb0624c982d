//! Any subtitle file is refused, or else its cues survive a strand and are served as that many cues.

#![no_main]

use ropewalk_media::text::{self, Cues, TextTrack};
use ropewalk_rope::Role;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(parsed) = text::parse_in_language(file, None, [None, Some("ru"), Some("zh-TW")][file.len() % 3])
    else {
        return;
    };
    let track =
        TextTrack { role: Role::Subtitles, language: None, name: None, default: false, cues: parsed.cues };
    let Some(stored) = ropewalk_fuzz::store_text(&track) else { return };
    let times = |cues: &Cues| cues.cues.iter().map(|cue| cue.time.clone()).collect::<Vec<_>>();
    assert_eq!(times(&stored), times(&track.cues));
    assert_eq!(stored.to_webvtt().matches("-->").count(), stored.cues.len());
    stored.cues.iter().for_each(|cue| drop(cue.plain_text()));
});
