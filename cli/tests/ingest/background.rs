//! Renditions that are made after the answer.

use reqwest::Method;
use ropewalk_api::edits::Edited;
use ropewalk_api::{JobPage, JobState, Rope};
use serde_json::{Value, json};

use crate::common::{Server, eventually, json, media, until};
use crate::support::{INPUTS, codecs, gated, hold, make, post, session_file, upload};

const VP9: &str = "-c:v libvpx-vp9 -deadline realtime";

fn now(server: &Server, rope: &Rope) -> Rope {
    json(server.get(&format!("/api/v1/ropes/{}", rope.id)), 200)
}

#[track_caller]
fn once_it_has(server: &Server, rope: &Rope, wanted: &[&str]) -> Rope {
    eventually(&format!("the title has {wanted:?}"), || {
        Some(now(server, rope)).filter(|it| codecs(it) == wanted)
    })
}

fn flac() -> std::path::PathBuf {
    media::clip_as("flac", "-f lavfi -i sine=d=1")
}

/// Returns once the leader has dealt with all that changed before the call.
fn await_a_later_title(server: &Server) {
    for _ in 0..2 {
        once_it_has(server, &upload(server, &flac(), ""), &["flac", "mp4a<1"]);
    }
}

#[test]
fn every_title_gains_h264_and_stereo_aac_in_hls_and_dash() {
    let server = Server::start();
    let av1 = "-c:v libaom-av1 -usage realtime -cpu-used 8";
    let cases = [
        (format!("{VP9} -c:a libopus"), ["vp09", "opus", "mp4a<2", "avc1<1"].as_slice(), ",Opus\""),
        (format!("{av1} -c:a flac"), &["av01", "flac", "mp4a<2", "avc1<1"], ",fLaC\""),
        ("-c:v libx264 -c:a aac -ac 6".into(), &["avc1", "mp4a", "mp4a<2"], "CHANNELS=\"6\""),
    ];
    for (options, tracks, own) in cases {
        let rope = upload(&server, &media::clip_as("mkv", &format!("{INPUTS} {options}")), "images=false");
        assert_eq!(codecs(&rope), tracks[..2], "the upload does not wait for them");
        let rope = once_it_has(&server, &rope, tracks);
        assert!(rope.tracks[2].channels <= Some(2) && (rope.duration_s - 2.0).abs() < 0.05, "{rope:?}");
        let main = session_file(&server, &rope, "main.m3u8");
        assert!(
            main.contains(own)
                && main.lines().any(|it| it.contains("\"avc1.") && it.contains(",mp4a.40.2\"")),
            "{main}"
        );
        let manifest = session_file(&server, &rope, "main.mpd");
        assert!(
            manifest.contains("codecs=\"avc1.") && manifest.contains("id=\"t3\" codecs=\"mp4a.40.2"),
            "{manifest}"
        );
    }
}

#[test]
fn a_portrait_clip_is_upright_in_hls_and_untouched_as_an_mp4() {
    let server = Server::start();
    let command = format!("ffmpeg -i {} -c copy -metadata:s:v rotate=90 phone.mp4", media::base().display());
    let file = make(&server, "phone.mp4", &command);
    let rope = once_it_has(&server, &server.upload(&file), &["avc1", "mp4a", "avc1<1"]);
    let upright = &rope.tracks[2];
    assert_eq!((upright.width, upright.height, upright.rotation_degrees), (Some(90), Some(160), Some(0)));
    let main = session_file(&server, &rope, "main.m3u8");
    assert!(main.contains("\nt3.m3u8") && !main.contains("t1"), "{main}");
    assert_eq!(media::frames(&server.download(&rope)), media::frames(&file));
}

#[test]
fn a_version_from_the_background_outdates_nobody_and_no_upload_waits_for_it() {
    let server = gated(&["--ffmpeg-jobs=1"]);
    hold(&server, true);
    let rope = server.upload(&media::clip(&format!("{INPUTS} {VP9} -c:a aac")));
    let running = |count| {
        server.get("/metrics").text().unwrap().contains(&format!("\nropewalk_conversions_running {count}\n"))
    };
    until("the fallback is being made", || running(1));
    std::thread::scope(|scope| {
        scope.spawn(|| upload(&server, &crate::support::matroska(), "images=false"));
        until("an upload has its turn too", || running(2));
        hold(&server, false);
    });
    assert_eq!(once_it_has(&server, &rope, &["vp09", "mp4a", "avc1<1"]).version, 2);

    let viewer =
        || server.anonymous(Method::POST, "/api/v1/sessions").json(&json!({"rope": rope.id, "version": 1}));
    assert_eq!(viewer().send().unwrap().status(), 201);
    let cut = json!({"op": "delete", "start_s": 1, "exact": true});
    let edit = || {
        post(&server, &format!("ropes/{}/edits", rope.id), "")
            .json(&cut)
            .header("if-match", "\"1\"")
            .send()
            .unwrap()
    };
    assert_eq!(codecs(&json::<Edited>(edit(), 200).rope), ["vp09", "mp4a", "avc1<1"]);
    assert_eq!((edit().status().as_u16(), viewer().send().unwrap().status().as_u16()), (412, 403));
}

#[test]
fn a_fallback_can_be_turned_off_declined_or_removed() {
    let mut server = Server::start().without_fallbacks();
    let (earlier, declined) = (upload(&server, &flac(), ""), upload(&server, &flac(), "renditions=false"));
    server.restart();
    assert_eq!(codecs(&now(&server, &earlier)), ["flac"]);
    media::run(&mut server.client(&["cluster", "set", "--fallback-renditions", "on"]));
    once_it_has(&server, &earlier, &["flac", "mp4a<1"]);
    json::<Value>(
        server.request(Method::DELETE, &format!("/api/v1/ropes/{}/tracks/2", earlier.id)).send().unwrap(),
        200,
    );
    await_a_later_title(&server);
    assert_eq!([earlier, declined].map(|rope| codecs(&now(&server, &rope))), [["flac"], ["flac"]]);
}

#[test]
fn a_fallback_that_fails_shows_as_a_job_and_is_made_after_a_restart() {
    let mut server = gated(&[]);
    let working = std::fs::read(server.path("ffmpeg")).unwrap();
    std::fs::write(server.path("ffmpeg"), "#!/bin/sh\necho broken >&2\nexit 1\n").unwrap();
    let rope = server.upload(&media::clip(&format!("{INPUTS} {VP9} -c:a aac")));
    let jobs = || json::<JobPage>(server.get("/api/v1/jobs"), 200).items;
    let failed = eventually("the job fails", || jobs().into_iter().find(|job| job.state == JobState::Failed));
    assert!(failed.problem.unwrap().detail.contains("broken"));
    std::fs::write(server.path("ffmpeg"), working).unwrap();
    server.restart();
    once_it_has(&server, &rope, &["vp09", "mp4a", "avc1<1"]);
}

#[test]
fn a_ladder_that_an_edit_lacks_is_withdrawn_and_made_again() {
    let server = Server::start().without_fallbacks();
    let old = upload(&server, &media::base(), "ladder=36,72&images=false");
    let new = server.upload(&media::clip(&format!("{INPUTS} -c:v libx264 -c:a aac")));
    let edit = json!({"op": "replace", "with": {"rope": new.id}});
    let edited: Edited =
        json(post(&server, &format!("ropes/{}/edits", old.id), "").json(&edit).send().unwrap(), 200);
    assert_eq!(codecs(&edited.rope), ["avc1", "mp4a"]);
    assert!(edited.notes.len() == 2 && edited.notes.iter().all(|it| it.contains("made again")), "{edited:?}");
    let rope = once_it_has(&server, &old, &["avc1", "mp4a", "avc1<1", "avc1<1"]);
    let steps = Vec::from_iter(rope.tracks[2..].iter().map(|it| (it.height, it.duration_s)));
    assert_eq!(steps, [(Some(72), 2.0), (Some(36), 2.0)]);
}
