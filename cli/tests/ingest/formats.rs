use std::fs;

use ropewalk_api::ProblemKind;
use ropewalk_rope::Role;

use crate::common::{Server, media, problem};
use crate::support::{self, H264, INPUTS, SRT, codecs, pictures, try_upload, upload, with_role};

#[test]
fn playable_tracks_are_copied_from_any_container() {
    let server = Server::start();
    for extension in ["mkv", "ts", "flv"] {
        let file = media::clip_as(extension, &format!("{INPUTS} {H264} -c:a aac"));
        let rope = upload(&server, &file, "images=false");
        assert_eq!(codecs(&rope), ["avc1", "mp4a"], "{extension}");
        assert_eq!((&rope.converted, &rope.left_out), (&vec![], &vec![]), "{extension}");
        assert_eq!(pictures(&server.download(&rope)), pictures(&file), "{extension}");
    }
}

#[test]
fn other_tracks_are_converted_and_the_answer_says_so() {
    let server = Server::start();
    let camera =
        media::clip_as("mov", &format!("{INPUTS} -c:v mpeg2video -c:a pcm_s16be -timecode 01:00:00:00"));
    let rope = upload(&server, &camera, "images=false");
    assert_eq!(codecs(&rope), ["avc1", "mp4a"]);
    assert!(rope.converted[0].contains("MPEG-2") && rope.converted[1].contains("PCM"), "{rope:?}");
    assert!(rope.left_out[0].contains("timecode"), "{rope:?}");
    assert_eq!(pictures(&server.download(&rope)).len(), 50);
}

#[test]
fn what_only_some_browsers_play_is_kept_and_gains_a_rendition() {
    let server = Server::start().without_fallbacks();
    let hevc = "-c:v libx265 -preset ultrafast -x265-params log-level=none -c:a ac3";
    for layout in ["-movflags +faststart", ""] {
        let file = media::clip(&format!("{INPUTS} {hevc} -tag:v hvc1 {layout}"));
        let rope = upload(&server, &file, "images=false");
        assert_eq!(codecs(&rope), ["hvc1", "ac-3", "avc1<1", "mp4a<2"]);
        assert_eq!(rope.converted.len(), 2);
        assert_eq!(codecs(&upload(&server, &file, "images=false&renditions=false")), ["hvc1", "ac-3"]);
    }
    let mp3 = upload(&server, &media::clip_as("mp3", "-f lavfi -i sine=d=1"), "");
    assert_eq!(Vec::from_iter(mp3.tracks.iter().map(|track| &track.codec)), ["mp4a.6B", "mp4a.40.2"]);
    for profile in ["main", "high -x264-params cqm=jvt"] {
        let fields = format!(
            "-c:v libx264 -preset superfast -s 160x96 -flags +ildct -profile:v {profile} -movflags +faststart"
        );
        let rope = upload(&server, &media::clip(&format!("{INPUTS} {fields}")), "images=false");
        assert_eq!(codecs(&rope), ["avc1", "mp4a", "avc1<1"]);
        assert!(rope.converted[0].contains("deinterlaced"), "{rope:?}");
    }
}

#[test]
fn a_ladder_is_made_on_request() {
    let server = Server::start();
    let rope = upload(&server, &media::faststart(), "ladder=36,72,720&images=false");
    assert_eq!(codecs(&rope), ["avc1", "mp4a", "avc1<1", "avc1<1"]);
    assert_eq!(Vec::from_iter(rope.tracks.iter().filter_map(|track| track.height)), [90, 72, 36]);
    assert!(rope.left_out[0].contains("ladder"), "{rope:?}");
    assert!(problem(try_upload(&server, &media::faststart(), "ladder=tall"), 400).detail.contains("ladder"));
}

#[test]
fn every_way_in_makes_a_poster_and_a_sprite() {
    let server = Server::start();
    for file in [media::faststart(), media::base(), support::matroska()] {
        let rope = upload(&server, &file, "");
        let [poster, sprite] = [Role::Poster, Role::Sprite].map(|role| with_role(&rope, role)[0]);
        assert_eq!((poster.codec.as_str(), poster.width, poster.height), ("jpeg", Some(160), Some(90)));
        assert!(sprite.width > poster.width && rope.left_out.is_empty(), "{rope:?}");
    }
    let cover = support::image("jpg", "red");
    let album = format!(
        "-f lavfi -i sine=d=1 -i {} -map 0 -map 1 -c:v copy -disposition:v attached_pic",
        cover.display()
    );
    let rope = upload(&server, &media::clip_as("m4a", &album), "");
    assert_eq!(with_role(&rope, Role::Poster)[0].width, Some(64));
}

#[test]
fn languages_subtitles_and_chapters_are_kept() {
    let server = Server::start();
    fs::write(server.path("de.srt"), SRT).unwrap();
    fs::write(server.path("chapters"), ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=2\ntitle=All\n")
        .unwrap();
    for (name, text) in [("film.mkv", "srt"), ("film.mp4", "mov_text")] {
        let arguments = format!(
            "{INPUTS} -i de.srt -i chapters -map 0 -map 1 -map 1 -map 2 -map_chapters 3 {H264} -c:a aac -c:s {text} \
             -metadata:s:a:0 language=eng -metadata:s:a:1 language=fra -metadata:s:s:0 language=deu {name}"
        );
        media::run(media::ffmpeg().current_dir(server.path("")).args(arguments.split_whitespace()));
        let rope = upload(&server, &server.path(name), "images=false");
        let tracks = Vec::from_iter(rope.tracks.iter().map(|track| (track.role, track.language.as_deref())));
        let sound = [(Role::Main, Some("eng")), (Role::Main, Some("fra")), (Role::Subtitles, Some("deu"))];
        assert_eq!(tracks[1..4], sound, "{name}");
        assert_eq!((tracks[4].0, tracks.len()), (Role::Chapters, 5), "{name}");
    }
}

#[test]
fn a_playlist_or_script_that_poses_as_a_video_is_refused() {
    let server = support::gated(&[]);
    let other = media::base().display().to_string();
    for text in [format!("#EXTM3U\n#EXTINF:6,\n{other}\n"), format!("ffconcat version 1.0\nfile '{other}'\n")]
    {
        let refusal = problem(server.try_upload(text), 415);
        assert!(refusal.detail.contains("playlist or script"), "{refusal:?}");
    }
    let headless = [&b"\x1a\x45\xdf\xa3"[..], &[7; 5000]].concat();
    assert!(problem(server.try_upload(headless), 422).is(ProblemKind::DamagedMedia));
    support::assert_nothing_is_left(&server);
}

#[test]
fn without_ffmpeg_an_mp4_is_stored_and_the_rest_is_told_what_to_install() {
    let server = Server::start_with(&["--ffmpeg=/no/such/ffmpeg"]);
    let ac3 = media::clip(&format!("{INPUTS} {H264} -c:a ac3"));
    for file in [media::faststart(), media::base(), ac3] {
        let rope = upload(&server, &file, "");
        assert!(rope.tracks.len() == 2 && rope.left_out[0].contains("apt install ffmpeg"), "{rope:?}");
        assert_eq!(pictures(&server.download(&rope)), pictures(&file));
    }
    assert!(
        problem(try_upload(&server, &support::matroska(), ""), 415).detail.contains("apt install ffmpeg")
    );
}

#[test]
fn a_picture_that_does_not_decode_costs_only_the_thumbnails() {
    let server = Server::start();
    let mut file = fs::read(media::faststart()).unwrap();
    let media_start = file.windows(4).position(|kind| kind == b"mdat").unwrap() + 4;
    file[media_start..].fill(0xff);
    fs::write(server.path("noise.mp4"), file).unwrap();
    let rope = upload(&server, &server.path("noise.mp4"), "");
    assert!(rope.tracks.len() == 2 && rope.left_out[0].contains("poster"), "{rope:?}");
}
