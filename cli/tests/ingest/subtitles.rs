//! Subtitles in every format and role, on their way in and out.

use std::fs;

use ropewalk_api::edits::Edited;
use ropewalk_api::{Rope, Session};
use ropewalk_rope::Role;
use serde_json::json;

use crate::common::{Server, json, media};
use crate::support::{SRT, assert_noted, make, pictures, post, probe, session_file, upload, with_role};

/// With `s.srt` and `base.mp4` in its folder.
fn start() -> Server {
    let server = Server::start();
    fs::write(server.path("s.srt"), SRT).unwrap();
    fs::copy(media::base(), server.path("base.mp4")).unwrap();
    server
}

fn add(server: &Server, rope: &Rope, query: &str, file: impl Into<Vec<u8>>) -> Rope {
    json(post(server, &format!("ropes/{}/subtitles?{query}", rope.id), file.into()).send().unwrap(), 200)
}

fn labels(rope: &Rope) -> Vec<(Option<&str>, Option<&str>)> {
    with_role(rope, Role::Subtitles).iter().map(|it| (it.language.as_deref(), it.name.as_deref())).collect()
}

#[test]
fn other_formats_are_converted() {
    let server = start();
    let rope = server.upload(&media::base());
    let made = |name: &str| fs::read(make(&server, name, &format!("ffmpeg -i s.srt {name}"))).unwrap();
    let older = "[Script Info]\n[Events]\nDialogue: Marked=0,0:00:00.50,0:00:01.50,Default,,0,0,0,,{\\fs9}Grüß Gott\n";
    let sbv = "0:00:00.500,0:00:01.500\nGrüß Gott\n";
    for (file, format) in [
        (made("s.ass"), "SubStation"),
        (older.into(), "SubStation"),
        (made("s.ttml"), "TTML"),
        (sbv.into(), "SBV"),
    ] {
        assert_noted(&add(&server, &rope, "language=de", file), format);
        let text = server.get(&format!("/play/{}/t3.vtt", rope.id)).text().unwrap();
        assert!(text.contains("00:00.500 --> ") && text.contains("00:01.500\nGrüß Gott\n"), "{text}");
    }
}

#[test]
fn a_stated_language_guides_the_guess_of_a_code_page() {
    let server = start();
    let rope = server.upload(&media::base());
    for (language, word) in [("ru", "да"), ("el", "δΰ"), ("fr", "äà"), ("pl", "äŕ")] {
        let file = [b"1\n00:00:01,000 --> 00:00:02,000\n".as_slice(), &[0xe4, 0xe0]].concat();
        let track = add(&server, &rope, &format!("language={language}"), file).tracks.pop().unwrap().id;
        let text = server.get(&format!("/play/{}/t{track}.vtt", rope.id)).text().unwrap();
        assert!(text.contains(word), "{language}: {text}");
    }
}

#[test]
fn subtitles_beside_a_video_are_attached_whatever_else_lies_there() {
    let server = start();
    fs::create_dir(server.path("talks")).unwrap();
    fs::copy(media::base(), server.path("talks/talk.mp4")).unwrap();
    fs::write(server.path("talks/talk.en.srt"), SRT).unwrap();
    fs::write(server.path("talks/talk.en.txt"), "a transcript").unwrap();
    make(&server, "", "ffmpeg -i s.srt talks/talk.en.ass");
    for arguments in [&["upload", "talks"][..], &["sync", "talks", "--into", "Talks"]] {
        let output = server.client(arguments).current_dir(server.path("")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let rope = &server.ropes()[0];
        let names: Vec<_> = labels(rope).into_iter().filter(|it| it.0 == Some("en")).map(|it| it.1).collect();
        assert!(names.len() == 2 && names[0] != names[1], "{rope:?}");
    }
    assert_eq!(server.ropes().len(), 2);
}

#[test]
fn full_language_tags_are_kept_and_named_apart() {
    let server = start();
    let file = make(
        &server,
        "lang.mkv",
        "mkvmerge -o lang.mkv base.mp4 --language 0:pt-BR s.srt --language 0:pt-PT s.srt",
    );
    let rope = upload(&server, &file, "images=false");
    assert_eq!(labels(&rope), [(Some("pt-BR"), None), (Some("pt-PT"), None)]);
    let main = session_file(&server, &rope, "main.m3u8");
    for region in ["BR", "PT"] {
        assert!(main.contains(&format!("NAME=\"Portuguese ({region})\",LANGUAGE=\"pt-{region}\"")), "{main}");
    }
}

#[test]
fn the_roles_of_tracks_reach_hls_and_dash() {
    let server = start();
    for (name, codec) in [("roles.mkv", "srt"), ("roles.mp4", "mov_text")] {
        let roles = "-disposition:s:0 forced -disposition:s:1 hearing_impaired+captions -disposition:a:1 comment -metadata:s language=eng";
        let command = format!(
            "ffmpeg -i base.mp4 -i s.srt -map 0 -map 0:a -map 1 -map 1 -c copy -c:s {codec} {roles} {name}"
        );
        let rope = upload(&server, &make(&server, name, &command), "images=false");
        assert_eq!(labels(&rope), [(Some("eng"), Some("Forced")), (Some("eng"), Some("SDH"))]);
        let (main, manifest) =
            (session_file(&server, &rope, "main.m3u8"), session_file(&server, &rope, "main.mpd"));
        for (name, mark) in
            [("Forced", "FORCED=YES"), ("SDH", "describes-music-and-sound"), ("Commentary", "AUTOSELECT=NO")]
        {
            assert!(
                main.lines().any(|it| it.contains(&format!("\"English ({name})\"")) && it.contains(mark)),
                "{main}"
            );
        }
        for role in ["forced-subtitle", "caption", "commentary"] {
            assert!(manifest.contains(&format!("value=\"{role}\"")), "{manifest}");
        }
    }
}

#[test]
fn a_download_carries_subtitles_on_request_and_each_track_can_be_saved() {
    let server = start();
    let rope = server.upload(&media::base());
    add(&server, &rope, "language=de", SRT);
    add(
        &server,
        &rope,
        "language=pt-BR",
        "WEBVTT\n\n00:01.000 --> 00:03.000\n<i>A</i> &amp; b\n\n00:02.000 --> 10:00.000\nC\n",
    );
    assert_eq!(probe(&server.download(&rope), "stream=codec_name"), "h264\naac");

    let session: Session =
        json(server.try_open_session(&json!({"rope": rope.id, "media": ["video", "audio", "text"]})), 201);
    fs::write(server.path("all.mp4"), server.get(&session.mp4_url).bytes().unwrap()).unwrap();
    let file = server.path("all.mp4");
    assert_eq!(
        probe(&file, "stream=codec_name:stream_tags=language"),
        "h264,und\naac,und\nmov_text,deu\nmov_text,por"
    );
    assert_eq!(pictures(&file), pictures(&media::base()));
    let text =
        |track| media::run(media::ffmpeg().arg("-i").arg(&file).args(["-map", track, "-f", "webvtt", "-"]));
    assert_eq!(text("0:s:0"), "WEBVTT\n\n00:00.500 --> 00:01.500\nGrüß Gott\n");
    assert!(
        text("0:s:1").ends_with("00:02.000 --> 00:03.000\nA & b\nC\n\n00:03.000 --> 00:06.000\nC\n"),
        "{}",
        text("0:s:1")
    );

    let save = || {
        server
            .client(&["track", "save", &rope.id.to_string(), "3"])
            .arg(server.path("de.vtt"))
            .output()
            .unwrap()
    };
    assert!(
        save().status.success() && fs::read_to_string(server.path("de.vtt")).unwrap().contains("Grüß Gott")
    );
    assert!(String::from_utf8_lossy(&save().stderr).contains("exists"));
}

#[test]
fn a_replacement_keeps_the_subtitles_that_it_was_not_told_of_and_names_those_that_it_loses() {
    let server = start();
    let (old, new) = (server.upload(&media::base()), server.upload(&media::faststart()));
    add(&server, &old, "language=de", SRT);
    let replace = |media: &[&str], dry_run: bool| -> Edited {
        let mut edit = json!({"op": "replace", "with": {"rope": new.id}, "dry_run": dry_run});
        if !media.is_empty() {
            edit["media"] = json!(media);
        }
        json(post(&server, &format!("ropes/{}/edits", old.id), "").json(&edit).send().unwrap(), 200)
    };
    let kept = replace(&["video", "audio"], false);
    assert_eq!((labels(&kept.rope).len(), kept.notes.len()), (1, 0));
    assert!(server.get(&format!("/play/{}/t3.vtt", old.id)).text().unwrap().contains("00:01.500\nGrüß Gott"));
    for dry_run in [true, false] {
        assert_eq!(
            replace(&[], dry_run).notes,
            ["Left out subtitle track 3 (de), of which nothing remains."]
        );
    }
}
