//! Which renditions are played and offered, and how they line up.

use ropewalk_media::cmaf::Name;
use ropewalk_media::mp4::Selection;
use ropewalk_rope::{RopeTime, TrackId};

use crate::playlists::lines;
use crate::support::ffmpeg::{self, AUDIO, BASE, VIDEO, make};
use crate::support::published::{Published, assert_same_pictures};
use crate::support::{Stored, seconds};

/// HEVC (1) with a ladder step (3) and a stand-in (4), and AC-3 (2) with a stand-in (5).
fn converted() -> Stored {
    let codecs = "-c:v libx265 -x265-params log-level=none -c:a ac3 -metadata:s:a language=deu";
    let mut stored = Stored::new(&make(&format!("{VIDEO} {AUDIO} -t 1 {codecs} out.mp4")));
    for (input, original) in [(format!("{VIDEO} -s 80x46"), 1), (VIDEO.into(), 1), (AUDIO.into(), 2)] {
        stored.add_rendition(&make(&format!("{input} -t 1 out.mp4")), original, RopeTime::SECOND);
    }
    stored
}

fn chosen(stored: &Stored, selection: &Selection) -> Vec<u32> {
    let infos: Vec<_> = stored.strands.iter().map(|strand| strand.info()).collect();
    let format_of = |id| infos.iter().find(|info| info.id == id).map(|info| &info.format);
    let tracks: Vec<_> =
        selection.tracks(&stored.timeline, format_of).iter().map(|track| track.id.0).collect();
    assert!(stored.plan(selection).lanes().iter().map(|lane| &lane.track.0).eq(&tracks));
    tracks
}

#[test]
fn the_mp4_takes_what_plays_everywhere_unless_asked_for_the_original() {
    let mut stored = converted();
    assert_eq!(chosen(&stored, &Selection::default()), [4, 5]);
    assert_eq!(chosen(&stored, &Selection { original: true, ..Selection::default() }), [1, 2]);
    let served = Stored::new(&stored.serve(&Selection::default()));
    assert_eq!(served.timeline.tracks[1].language.as_deref(), Some("deu"));
    stored.timeline.tracks.truncate(2);
    assert_eq!(chosen(&stored, &Selection::default()), [1, 2]);

    let mut plain = Stored::new(&BASE);
    plain.add_rendition(&make(&format!("{VIDEO} -t 1 -s 80x46 out.mp4")), 1, RopeTime::SECOND);
    assert_eq!(chosen(&plain, &Selection::default()), [1, 2]);
}

#[test]
fn a_viewer_is_offered_only_the_renditions_that_the_caller_allows() {
    let presentation = Published::new(&converted(), &Selection::default()).presentation;
    let variants = |allowed: &[u32]| {
        let playlist = presentation.multivariant_playlist(|track| allowed.contains(&track.0)).unwrap();
        let codecs =
            lines(&playlist, "#EXT-X-STREAM-INF:").into_iter().map(|line| line.split('"').nth(1).unwrap());
        let audio = codecs.map(|codecs| codecs.rsplit(',').next().unwrap());
        lines(&playlist, "t")
            .into_iter()
            .zip(audio)
            .map(|(uri, audio)| format!("{} {audio}", &uri[..1]))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        variants(&[1, 2, 3, 4, 5]),
        ["4 mp4a.40.2", "1 mp4a.40.2", "3 mp4a.40.2", "4 ac-3", "1 ac-3", "3 ac-3"]
    );
    assert_eq!(variants(&[3, 5]), ["3 mp4a.40.2"]);
    assert_eq!(variants(&[2, 5]), ["5 mp4a.40.2", "2 ac-3"]);

    let manifest = presentation.manifest(|track| track != TrackId(2)).unwrap();
    let ids = |set| lines(set, "<Representation id=\"t").iter().map(|line| &line[..1]).collect::<String>();
    assert_eq!(manifest.split("<AdaptationSet").skip(1).map(ids).collect::<Vec<_>>(), ["43", "1", "5"]);
    assert!(presentation.manifest(|_| false).is_err());
}

#[test]
fn mp3_is_offered_only_where_there_is_nothing_else() {
    let mut stored = Stored::new(&make(&format!("{AUDIO} -t 1 -c:a libmp3lame out.mp4")));
    stored.add_rendition(&make(&format!("{AUDIO} -t 1 out.mp4")), 1, RopeTime::SECOND);
    assert_eq!(chosen(&stored, &Selection::default()), [2]);
    for (original, playlist) in [(false, "2.m3u8"), (true, "1.m3u8")] {
        let published = Published::new(&stored, &Selection { original, ..Selection::default() });
        assert_eq!(lines(&published.text(Name::Multivariant), "t"), [playlist]);
    }
}

#[test]
fn aligned_keyframes_give_the_same_segments_however_the_blocks_fall() {
    let encode = |options: &str| {
        make(&format!(
            "-f lavfi -i testsrc2=s=64x36:r=25:d=14 -preset veryfast -sc_threshold 0 {options} out.mp4"
        ))
    };
    let mut stored = Stored::new(&encode("-g 250"));
    let steps = [encode("-g 20 -s 48x28"), encode("-g 20 -s 32x18 -bf 0 -video_track_timescale 90000")];
    stored.add_rendition(&steps[0], 1, seconds(1.0));
    stored.add_rendition(&steps[1], 1, seconds(2.0));
    let published = Published::new(&stored, &Selection::default());
    assert_eq!(published.durations_ms(0), [10_000, 4000]);
    assert_eq!([published.durations_ms(1), published.durations_ms(2)], [[4800, 4800, 4400]; 2]);
    for (track, step) in [2, 3].into_iter().zip(&steps) {
        let served = published.frames(Name::Playlist(TrackId(track)), "0");
        assert_same_pictures(&served, &ffmpeg::decode(step)[0].frames);
    }
}
