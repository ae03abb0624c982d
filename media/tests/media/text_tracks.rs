//! Cues in strands, and those that a file brings along.

use ropewalk_media::cmaf::Name;
use ropewalk_media::demux::{self, Head};
use ropewalk_media::mp4::Selection;
use ropewalk_media::text::{self, Cue, Cues, TextTrack};
use ropewalk_rope::{Interval, Piece, Role, Ticks, TrackId, UploadId};

use crate::heads::inspect;
use crate::support::boxes::{STBL, bodies_named, body, boxed, places, replace, with_table, word_at, words};
use crate::support::ffmpeg::{AUDIO, BASE, make_from};
use crate::support::published::Published;
use crate::support::{Stored, seconds};

const OVERLAPPING: &str = "WEBVTT\n\nSTYLE\n::cue { color: red }\n\n\
    a\n00:00:01.000 --> 00:00:05.000 line:0\nLong <00:00:04.000>one\n\n00:00:02.000 --> 00:00:03.000\nAgain\n\n\
    00:00:03.000 --> 00:00:04.000\nAgain\n\n09:00:00.000 --> 09:00:01.000\nLast\n\n";

const SRT: &[u8] =
    b"1\n00:00:01,000 --> 00:00:02,000\nA & <i>b</i>\n\n2\n00:00:03,000 --> 00:00:04,500\nC\nd\n";

pub fn subtitles(source: &str) -> TextTrack {
    let cues = text::parse(source.as_bytes(), None).unwrap().cues;
    TextTrack { role: Role::Subtitles, language: None, name: None, default: false, cues }
}

fn summary(cues: &Cues) -> Vec<String> {
    let line = |cue: &Cue| format!("{}-{} {}", cue.time.start.seconds(), cue.time.end.seconds(), cue.text);
    cues.cues.iter().map(line).collect()
}

/// Subtitles as the first track, before six seconds of sound.
fn with_subtitles(options: &str) -> Vec<u8> {
    make_from(SRT, &format!("-i in {AUDIO} -map 0 -map 1 -c:s mov_text -metadata:s:s language=fra {options}"))
}

#[test]
fn overlapping_and_repeated_cues_come_back_from_a_strand_as_they_were() {
    let mut stored = Stored::new(&BASE);
    let track = stored.add_text(&subtitles(OVERLAPPING));
    assert_eq!(stored.cues(track, &Selection::default()).to_webvtt(), OVERLAPPING);
    assert_eq!(stored.plan(&Selection::default()).duration(), seconds(6.0));
}

#[test]
fn cues_are_cut_and_moved_with_their_track() {
    let mut stored = Stored::new(&BASE);
    let track = stored.add_text(&subtitles(OVERLAPPING));
    let part = Selection { start: Some(seconds(2.5)), end: Some(seconds(3.5)), ..Selection::default() };
    assert_eq!(
        summary(&stored.cues(track, &part)),
        ["0-1 Long <00:00:01.500>one", "0-0.5 Again", "0.5-1 Again"]
    );

    let strand = stored.strands[2].description.id;
    let piece =
        |start_ms| Piece::Interval(Interval { strand, start: Ticks(start_ms), duration: seconds(1.0) });
    stored.timeline.tracks[2].pieces =
        vec![piece(32_400_500), Piece::Gap(seconds(1.0)), piece(500), piece(4000)];
    assert_eq!(
        summary(&stored.cues(track, &Selection::default())),
        ["0-0.5 Last", "2.5-4 Long <00:00:05.500>one"]
    );
}

#[test]
fn dash_gets_the_cues_within_the_presentation_as_a_segment() {
    let mut stored = Stored::new(&BASE);
    let track = stored.add_text(&subtitles(OVERLAPPING));
    let published = Published::new(&stored, &Selection::default());
    let segment = published.read(Name::DashText(track));
    let rows = body(&segment, "moof/traf/trun")[12..].chunks(8);
    assert_eq!(rows.map(|row| word_at(row, 0)).collect::<Vec<_>>(), [1000, 1000, 1000, 1000, 1000, 999, 1]);
    assert_eq!(["vtte", "vttc"].map(|kind| places(body(&segment, "mdat"), kind).len()), [3, 6]);
    assert_eq!(bodies_named(&published.read(Name::DashTextInit(track)), "vttC").len(), 1);
    assert!(published.text(Name::Manifest).contains("media=\"t3-text.m4s\""));
}

#[test]
fn cues_that_all_overlap_are_refused_before_they_fill_memory() {
    let mut track = subtitles(OVERLAPPING);
    let cue = |number| Cue::plain(seconds(f64::from(number))..seconds(5000.0), &"a".repeat(1000));
    track.cues.cues = (0..4000).map(cue).collect();
    let refusal = track.to_strand(UploadId::from([7; 16]).strand(0), TrackId(1)).unwrap_err();
    assert!(matches!(refusal, text::Error::TooLarge(_)));
}

#[test]
fn a_files_own_subtitles_are_kept() {
    for options in ["out.mp4", "out.mov", "-movflags faststart out.mp4", "-output_ts_offset 100 out.mp4"] {
        let file = with_subtitles(options);
        assert_eq!(inspect(&file).unwrap().0, Head::NeedsWholeFile);
        let movie = demux::read(&mut &file[..]).unwrap();
        let [track] = &movie.text[..] else { panic!("{options}: {:?}", movie.left_out) };
        assert_eq!((track.role, track.language.as_deref()), (Role::Subtitles, Some("fra")));
        let texts: Vec<_> = track.cues.cues.iter().map(|cue| &cue.text).collect();
        assert_eq!(texts, ["A &amp; <i>b</i>", "C\nd"]);
        // With an offset, the sound's priming comes first on the timeline.
        for (cue, (start_s, end_s)) in track.cues.cues.iter().zip([(1.0, 2.0), (3.0, 4.5)]) {
            let errors = [cue.time.start.seconds() - start_s, cue.time.end.seconds() - end_s];
            assert!(errors.iter().all(|error| error.abs() < 0.023), "{options}: {errors:?}");
        }
    }
}

#[test]
fn webvtt_samples_in_a_file_are_joined_into_cues() {
    let cue = |text: &str| boxed("vttc", &boxed("payl", text.as_bytes()));
    let samples = [cue("One"), [cue("One"), cue("Two")].concat(), boxed("vtte", &[])];
    let entry = boxed("wvtt", &[words(&[0, 1]), boxed("vttC", b"WEBVTT")].concat());
    let mut file = with_subtitles("-use_editlist 0 out.mp4");
    let first_chunk = bodies_named(&file, "mdat")[0];
    file.splice(first_chunk..first_chunk + samples.concat().len(), samples.concat());
    file = replace(&file, &format!("{STBL}/stsd"), &boxed("stsd", &[words(&[0, 1]), entry].concat()));
    let [a, b, c] = samples.map(|sample| sample.len() as u32);
    for (kind, rows) in [
        ("stsz", &[0, 3, a, b, c][..]),
        ("stts", &[1, 3, 1_000_000]),
        ("stsc", &[1, 1, 3, 1]),
        ("stco", &[1, first_chunk as u32]),
    ] {
        file = with_table(&file, kind, rows);
    }
    assert_eq!(summary(&demux::read(&mut &file[..]).unwrap().text[0].cues), ["0-2 One", "1-2 Two"]);
}

#[test]
fn damaged_text_is_left_out_and_the_rest_is_kept() {
    let movie =
        demux::read(&mut &with_table(&with_subtitles("out.mp4"), "stco", &[1, u32::MAX])[..]).unwrap();
    assert_eq!((movie.tracks.len(), movie.text.len()), (1, 0));
    assert_eq!(movie.left_out, ["Left out text track 1: it holds damaged text."]);
}

#[test]
fn chapters_are_kept_once_from_either_kind_of_list() {
    let list = b";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=2\ntitle=Q&A\n\
        [CHAPTER]\nTIMEBASE=1/1\nSTART=2\nEND=6\ntitle=End\n";
    let both = make_from(list, &format!("{AUDIO} -i in -map_chapters 1 out.mp4"));
    let without = |kind| {
        let (mut file, body) = (both.clone(), *bodies_named(&both, kind).last().unwrap());
        file[body - 4..body].copy_from_slice(b"free");
        file
    };
    for file in [both.clone(), without("chpl"), without("trak")] {
        let stored = Stored::new(&file);
        let roles: Vec<_> = stored.timeline.tracks.iter().map(|track| track.role).collect();
        assert_eq!((roles, &stored.movie.left_out), (vec![Role::Main, Role::Chapters], &vec![]));
        assert_eq!(summary(&stored.cues(TrackId(2), &Selection::default())), ["0-2 Q&amp;A", "2-6 End"]);
    }
}
