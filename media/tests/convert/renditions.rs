//! Renditions for browsers that lack a codec, and the bitrate ladder.

use ropewalk_media::convert::{Control, Ladder, Options, Purpose, needs_rendition, read_movie};
use ropewalk_media::demux::{Edit, SourceTrack};
use ropewalk_rope::{Format, Medium, RopeTime, Ticks, Timescale};

use crate::support::*;

const HLG: &str = "-vf setparams=color_primaries=bt2020:color_trc=arib-std-b67:colorspace=bt2020nc";

/// When each keyframe falls on the title's timeline, by the first edit that shows anything.
fn keyframes(track: &SourceTrack) -> Vec<RopeTime> {
    let gap: RopeTime =
        track.edits.iter().take_while(|edit| edit.start.is_none()).map(|it| it.duration).sum();
    let mut clock = Ticks(0) - track.edits.iter().find_map(|edit| edit.start).unwrap();
    let mut times = Vec::new();
    for sample in &track.samples {
        if sample.keyframe {
            let shown = clock + Ticks(sample.composition_offset.into());
            times.push(gap + RopeTime::from_ticks(shown, track.format.timescale));
        }
        clock = clock + Ticks(sample.duration.into());
    }
    times
}

#[test]
fn only_codecs_that_some_browsers_lack_need_a_rendition() {
    let needs = |codec: &str| {
        let timescale = Timescale::new(1).unwrap();
        needs_rendition([&Format {
            medium: Medium::Video,
            codec: codec.into(),
            timescale,
            picture: None,
            sound: None,
            packing: 0,
        }])
    };
    for codec in ["hvc1.1.6.L93", "dvh1.05.06", "ac-3", "ec-3", "avc1.6e001f", "avc1.7a0028", "vp09.01.10.08"]
    {
        assert!(needs(codec), "{codec}");
    }
    for codec in ["avc1.42c01e", "avc3.4d401f", "avc1.640028", "vp09.02.10.10", "av01.0.08M.10", "opus"] {
        assert!(!needs(codec), "{codec}");
    }
}

#[test]
fn hevc_and_ac3_are_kept_and_gain_renditions_in_the_same_place() {
    let beep = "-itsoffset 0.4 -f lavfi -i aevalsrc='sin(5000*t)*gte(t,0.5)':s=48000:d=1";
    let sound = "-c:a ac3 -ac 6 -metadata:s:a language=fra";
    let scratch = Scratch::with(&format!("{VIDEO} {beep} {HEVC} {sound} -f matroska"));
    let converted = scratch.convert(&no_images());
    assert_eq!(codecs(&converted), ["hvc1", "ac-3"]);
    assert_noted(&converted.extras.notes, "Kept audio track 2 in AC-3 and added an AAC rendition.");
    let [picture, sound] = &converted.extras.renditions[..] else { panic!("{:?}", converted.extras.notes) };
    assert!(!needs_rendition([&picture.track.format, &sound.track.format]));
    assert_eq!((sound.of_kept_track, sound.track.language.as_deref()), (1, Some("fra")));
    assert_eq!(sound.track.format.sound.unwrap().channels, 6);

    assert_eq!(keyframes(&picture.track), keyframes(&converted.movie.tracks[0]));
    let expected = scratch.frames(&scratch.upload());
    assert_same_times(&scratch.frames(&scratch.serve(&picture.path, &picture.track)), &expected, 0.0);
    let error_s =
        scratch.beep_s(&scratch.serve(&sound.path, &sound.track)) - scratch.beep_s(&scratch.upload());
    assert!(error_s.abs() < 0.002, "{error_s}");

    let converted = scratch.convert(&Options { renditions: false, ..no_images() });
    assert!(converted.extras.renditions.is_empty());
}

#[test]
fn a_stored_movie_gets_renditions_that_follow_its_edits_and_name_their_originals() {
    let scratch = Scratch::new();
    scratch.write("cues.srt", "1\n00:00:00,000 --> 00:00:02,000\nHello\n");
    scratch
        .ffmpeg(&format!("-i cues.srt {AUDIO} {VIDEO} -map 0 -map 1 -map 2 {HEVC} -c:s mov_text whole.mp4"));
    scratch.ffmpeg("-ss 0.4 -i whole.mp4 -map 0 -c copy -metadata:s:v rotate=90 -f mp4 upload");
    let mut movie = read_movie(&scratch.upload()).unwrap();
    let gap = Edit { start: None, duration: RopeTime::SECOND };
    let shown = movie.tracks[1].edits[0];
    movie.tracks[1].edits = vec![gap, shown, gap, shown];

    let extras = converter().extras(&scratch.upload(), &movie, &no_images(), Control::unattended()).unwrap();
    let ([rendition], original) = (&extras.renditions[..], &movie.tracks[1]) else { panic!("{extras:?}") };
    assert_eq!((rendition.of_file_track, rendition.of_kept_track), (2, 1));
    assert_eq!(keyframes(&rendition.track), keyframes(original));
    assert_eq!(rendition.track.samples.len(), original.samples.len());
    let upright = rendition.track.format.picture.unwrap();
    assert_eq!((upright.width, upright.height, upright.rotation_degrees()), (90, 160, 0));
    let shape =
        |track: &SourceTrack| Vec::from_iter(track.edits.iter().map(|it| (it.start.is_some(), it.duration)));
    assert_eq!(shape(&rendition.track), shape(original));
}

#[test]
fn a_rendition_stays_in_place_when_the_clock_starts_late_and_leading_frames_are_undecodable() {
    let scratch = Scratch::new();
    scratch.ffmpeg(&format!("{VIDEO} {HEVC}:bframes=3:b-adapt=0:min-keyint=19:keyint=19 whole.mp4"));
    let fragments = "-movflags frag_keyframe+empty_moov+frag_discont -output_ts_offset 5000";
    scratch.ffmpeg(&format!("-i whole.mp4 -c copy -bsf:v noise=drop=lt(n\\,17) {fragments} -f mp4 upload"));
    let converted = scratch.convert(&no_images());
    let (rendition, original) = (&converted.extras.renditions[0].track, &converted.movie.tracks[0]);
    assert!(rendition.samples.len() < original.samples.len());
    assert_eq!(keyframes(rendition), keyframes(original));
}

#[test]
fn ten_bit_h264_is_kept_and_gains_a_rendition() {
    let converted =
        Scratch::with(&format!("{VIDEO} {H264} -pix_fmt yuv422p10le -f matroska")).convert(&no_images());
    assert!(converted.movie.tracks[0].format.codec.starts_with("avc1.7a"));
    assert!(converted.extras.renditions[0].track.format.codec.starts_with("avc1.64"));
}

#[test]
fn hdr_that_must_be_converted_stays_hdr_and_gains_an_sdr_rendition() {
    let scratch = Scratch::with(&format!("{VIDEO} -t 0.4 -c:v prores_ks {HLG} -f mov"));
    let entries = "stream=codec_name,pix_fmt,color_space,color_transfer,color_primaries";
    let converted = scratch.convert(&Options::default());
    assert_eq!(scratch.probe(&converted.path, entries), "hevc,yuv420p10le,bt2020nc,arib-std-b67,bt2020");
    assert_eq!(
        scratch.probe(&converted.extras.renditions[0].path, entries),
        "h264,yuv420p,bt709,bt709,bt709"
    );
    assert_noted(&converted.extras.notes, "tone-mapped");
    assert!(converted.extras.poster.is_some(), "{:?}", converted.extras.notes);

    let converted = scratch.convert(&Options { renditions: false, ..no_images() });
    assert_eq!(scratch.probe(&converted.path, entries), "h264,yuv420p,bt709,bt709,bt709");
}

#[test]
fn a_ladder_steps_down_with_the_keyframes_of_its_original() {
    let picture = "-f lavfi -i testsrc2=s=480x854:r=30000/1001:d=1 -preset ultrafast -bf 2";
    let scratch = Scratch::with(&format!("{picture} -force_key_frames 0.1,0.2,0.77 -f mp4"));
    for (ladder, expected) in [
        (Ladder::Automatic, vec![(360, 640), (240, 428)]),
        (Ladder::Heights(vec![90, 2000, 181, 90]), vec![(180, 320), (90, 160)]),
    ] {
        let converted = scratch.convert(&Options { ladder, ..no_images() });
        let original = &converted.movie.tracks[0];
        assert_eq!(keyframes(original).len(), 4);
        let size_bytes =
            |track: &SourceTrack| track.samples.iter().map(|sample| sample.size_bytes).sum::<u32>();
        let (mut sizes, mut above) = (Vec::new(), size_bytes(original));
        for step in &converted.extras.renditions {
            assert_eq!((step.purpose, keyframes(&step.track)), (Purpose::Ladder, keyframes(original)));
            assert!(size_bytes(&step.track) < above);
            above = size_bytes(&step.track);
            sizes.extend(step.track.format.picture.map(|picture| (picture.width, picture.height)));
        }
        assert_eq!(sizes, expected);
    }
}
