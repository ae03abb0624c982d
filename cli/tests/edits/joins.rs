//! Clips that differ: joined as they are where a player can follow, and otherwise converted.

use serde_json::json;

use crate::common::media::{ffmpeg, run};
use crate::common::{Server, media_files};
use crate::make;
use crate::numbered::{assert_in_sync, assert_plays, frames, numbered, numbers, numbers_after};

#[test]
fn another_profile_size_or_time_base_is_joined_as_it_is() {
    let server = Server::start();
    let others =
        [(1000, "-profile:v baseline"), (2000, "-s 384x192"), (3000, "-video_track_timescale 90000")];
    let (base, others) =
        (server.upload(&numbered(0, "")), others.map(|it| server.upload(&numbered(it.0, it.1))));
    let stored = media_files(&server.disk());
    let ops = others.map(|other| json!({"op": "concat", "with": {"rope": other.id, "end_s": 2}}));
    let joined = make(&server, &base, json!({"ops": ops})).rope;
    assert_plays(&server, &joined, &frames([0..150, 1000..1050, 2000..2050, 3000..3050]));
    assert_eq!(media_files(&server.disk()), stored);
}

#[test]
fn only_the_sound_that_does_not_fit_is_converted_and_keeps_its_pitch() {
    let server = Server::start().without_fallbacks();
    let base = server.upload(&numbered(0, ""));
    for options in ["-ar 44100 -ac 2", "-ar 44100 -ac 2 -c:a ac3", "-c:a libopus"] {
        let other = server.upload(&numbered(1000, options));
        let joined = make(&server, &base, json!({"op": "concat", "with": {"rope": other.id, "start_s": 2}}));
        assert!((joined.recoded_s - 4.0).abs() < 0.05, "{options}: {joined:?}");
        assert!(joined.notes[0].contains("audio track 2 to mp4a.40.2"), "{:?}", joined.notes);
        assert_in_sync(&server.download(&joined.rope), &frames([0..150, 1050..1150]));

        let ops = json!([{"op": "substring", "end_s": 4}, {"op": "concat", "with": {"rope": base.id}}]);
        let reversed = make(&server, &other, json!({"ops": ops})).rope;
        assert_in_sync(&server.download(&reversed), &frames([1000..1100, 0..150]));
    }
}

#[test]
fn a_clip_in_another_codec_is_converted() {
    let server = Server::start().without_fallbacks();
    let h264 = server.upload(&numbered(0, ""));
    let vp9 = server.upload(&numbered(1000, "-c:v libvpx-vp9 -deadline realtime -s 96x48"));
    let joined = make(&server, &h264, json!({"op": "concat", "with": {"rope": vp9.id, "end_s": 4}}));
    assert_eq!(joined.recoded_s, 4.0);
    assert_plays(&server, &joined.rope, &frames([0..150, 1000..1100]));
    let reversed = make(&server, &vp9, json!({"op": "concat", "with": {"rope": h264.id, "start_s": 4}})).rope;
    assert_eq!(numbers(server.download(&reversed)), frames([1000..1150, 100..150]));
}

#[test]
fn a_clip_from_a_phone_stays_upright_beside_others() {
    let server = Server::start().without_fallbacks();
    // Its bars stand upright once a player has turned it, and fill the middle quarter of the other's frame.
    let (lying, phone) = (server.path("lying.mp4"), server.path("phone.mp4"));
    run(ffmpeg()
        .arg("-i")
        .arg(numbered(1000, ""))
        .args("-vf transpose=clock,scale=192:96,setsar=1".split(' '))
        .arg(&lying));
    run(ffmpeg().arg("-i").arg(&lying).args("-c copy -metadata:s:v rotate=90".split(' ')).arg(&phone));
    assert_eq!(numbers(&phone), Vec::from_iter(1000..1150));

    let (base, phone) = (server.upload(&numbered(0, "")), server.upload(&phone));
    let joined =
        server.download(&make(&server, &base, json!({"op": "concat", "with": {"rope": phone.id}})).rope);
    assert_eq!(numbers(&joined)[..150], Vec::from_iter(0..150));
    assert_eq!(numbers_after(&joined, "crop=48:96,")[150..], Vec::from_iter(1000..1150));

    let joined =
        server.download(&make(&server, &phone, json!({"op": "concat", "with": {"rope": base.id}})).rope);
    assert_eq!(numbers_after(&joined, "crop=96:48,"), frames([1000..1150, 0..150]));
}

#[test]
fn fifty_clips_whose_sound_outlasts_their_picture_do_not_drift() {
    let server = Server::start();
    let uneven = server.upload(&numbered(0, "-vf trim=end=2 -af atrim=end=2.32"));
    let ops = vec![json!({"op": "concat", "with": {"rope": uneven.id}}); 49];
    let joined = make(&server, &uneven, json!({"ops": ops})).rope;
    assert!((joined.duration_s - 50.0 * 2.32).abs() < 1e-6, "{}", joined.duration_s);
    let mp4 = server.download(&joined);
    assert_eq!(numbers(&mp4), Vec::from_iter(0..50).repeat(50));
    // The last picture of each clip is held while its sound goes on.
    let on_show = numbers_after(&mp4, "fps=25,");
    assert!((0..50).all(|clip| on_show[58 * clip..][..50] == Vec::from_iter(0..50)));
    assert_in_sync(&mp4, &Vec::from_iter(0..58).repeat(50));
}

#[test]
fn a_clip_whose_picture_ends_early_plays_to_its_end_before_the_next() {
    let server = Server::start();
    let (short, base) = (server.upload(&numbered(0, "-vf trim=end=2")), server.upload(&numbered(1000, "")));
    let mp4 =
        server.download(&make(&server, &short, json!({"op": "concat", "with": {"rope": base.id}})).rope);
    assert_eq!(
        numbers_after(&mp4, "fps=25,"),
        [Vec::from_iter(0..49), vec![49; 101], Vec::from_iter(1000..1150)].concat()
    );
    assert_in_sync(&mp4, &frames([0..150, 1000..1150]));
}
