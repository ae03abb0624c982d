//! Parts of a rope: by time and by medium.

use ropewalk_media::Error;
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_rope::Medium;

use crate::refusals::assert_fails;
use crate::support::ffmpeg::{AUDIO, BASE, H264_AAC, VIDEO, decode, make, make_from, remux};
use crate::support::{Stored, seconds};

fn between(start_s: f64, end_s: f64) -> Selection {
    Selection { start: Some(seconds(start_s)), end: Some(seconds(end_s)), ..Selection::default() }
}

/// Asserts that each window holds just the source's pictures of that time, starting at zero.
#[track_caller]
fn assert_windows_show_their_frames(file: &[u8], windows_s: &[(f64, f64)]) {
    let (stored, source) = (Stored::new(file), decode(file).remove(0).frames);
    for &(start_s, end_s) in windows_s {
        let expected: Vec<_> =
            source.iter().filter(|frame| (start_s..end_s).contains(&(frame.time_s + 1e-6))).collect();
        let served = decode(&stored.serve(&between(start_s, end_s))).remove(0).frames;
        assert_eq!(served.len(), expected.len(), "from {start_s} to {end_s}");
        for (served, expected) in served.iter().zip(expected) {
            assert!(served.hash == expected.hash && served.is_at(expected.time_s - start_s), "{served:?}");
        }
    }
}

#[test]
fn a_window_shows_exactly_its_frames_whatever_the_reordering() {
    let windows_s = [(0.0, 1.0), (2.0, 4.0), (2.52, 3.0), (3.96, 4.96), (5.0, 99.0)];
    assert_windows_show_their_frames(&BASE, &windows_s);
    assert_windows_show_their_frames(&remux("-movflags negative_cts_offsets"), &windows_s);
}

#[test]
fn a_window_in_an_open_group_of_pictures_decodes_from_its_first_frame() {
    let options = "log-level=none:keyint=25:scenecut=0:open-gop=1:bframes=3:b-adapt=0";
    let file = make(&format!("{VIDEO} -t 4 -c:v libx265 -preset ultrafast -x265-params {options} out.mp4"));
    assert_windows_show_their_frames(&file, &[(1.92, 2.4), (2.0, 3.0), (2.96, 3.2)]);
}

#[test]
fn a_window_takes_only_the_blocks_that_it_needs() {
    let mp4 = Stored::new(&BASE).plan(&between(3.2, 3.8));
    // The video goes back to its keyframe at 2 s, and the sound by a second.
    assert_eq!(
        mp4.lanes().iter().map(|lane| lane.runs()[0].blocks.clone()).collect::<Vec<_>>(),
        [2..4, 2..4]
    );
    assert_eq!(mp4.duration(), seconds(0.6));
}

#[test]
fn flash_and_beep_stay_together_after_a_cut() {
    let flash = "color=black:s=160x90:r=25:d=8,drawbox=c=white:t=fill:enable='lt(mod(t,1),0.1)'";
    let beep = "aevalsrc='sin(2*PI*880*t)*lt(mod(t,1),0.1)':s=48000:d=8";
    let file = make(&format!("-f lavfi -i {flash} -f lavfi -i {beep} {H264_AAC} out.mp4"));
    let cut = Stored::new(&file).serve(&Selection { start: Some(seconds(2.52)), ..Selection::default() });
    let raw = |options: &str| make_from(&cut, &format!("-i in {options} out"));
    let first_flash = raw("-s 1x1 -pix_fmt gray -f rawvideo").iter().position(|&luma| luma > 128).unwrap();
    let first_beep = raw("-f u8").iter().position(|level| level.abs_diff(128) > 64).unwrap();
    assert_eq!((first_flash * 40, first_beep / 48), (480, 480), "both come 480 ms in");
}

#[test]
fn a_window_keeps_what_is_left_of_a_gap() {
    let stored = Stored::new(&make(&format!("{VIDEO} -itsoffset 2 {AUDIO} {H264_AAC} out.mp4")));
    let tracks = decode(&stored.serve(&between(1.0, 3.0)));
    assert!(tracks[1].frames[0].is_at(0.978), "{:?}", tracks[1].frames[0]);
    assert_eq!(stored.plan(&between(0.0, 1.0)).lanes().len(), 1);
}

#[test]
fn one_medium_can_be_had_alone() {
    let (stored, source) = (Stored::new(&BASE), decode(&BASE));
    for (track, medium, content_type) in [(0, Medium::Video, "video/mp4"), (1, Medium::Audio, "audio/mp4")] {
        let selection = Selection { media: vec![medium], ..Selection::default() };
        assert_eq!(stored.plan(&selection).content_type(), content_type);
        let served = decode(&stored.serve(&selection));
        assert_eq!(served.len(), 1);
        assert!(
            served[0]
                .frames
                .iter()
                .map(|frame| &frame.hash)
                .eq(source[track].frames.iter().map(|frame| &frame.hash))
        );
    }
}

#[test]
fn a_selection_that_leaves_nothing_is_an_error() {
    let stored = Stored::new(&BASE);
    let text = Selection { media: vec![Medium::Text], ..Selection::default() };
    for selection in [between(6.0, 7.0), between(2.0, 2.0), between(3.0, 1.0), text] {
        assert_fails!(Mp4::plan(&stored.timeline, &stored.strands, &selection), NothingSelected, "6.000 s");
    }
}
