//! What was cut out is in no image and no text.

use std::fs;
use std::path::{Path, PathBuf};

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::Rope;
use serde_json::json;

use crate::common::media::{clip, clip_as, ffmpeg, run};
use crate::common::{Server, json, media_files, problem};
use crate::{change, make};

/// Eight seconds with a keyframe every two: green, red, blue and white. The red has the most detail, and
/// so is the poster.
fn coloured() -> PathBuf {
    clip(
        "-f lavfi -i color=lime:s=160x90:r=25:d=2[a];color=red:s=160x90:r=25:d=2,drawgrid=w=20:h=20:c=0xd00000[b];\
         color=blue:s=160x90:r=25:d=2[c];color=white:s=160x90:r=25:d=2[d];[a][b][c][d]concat=4 \
         -f lavfi -i sine=r=48000:d=8 -c:v libx264 -preset ultrafast -g 50 -sc_threshold 0 -c:a aac",
    )
}

/// With a poster and a sprite, which other tests do without.
fn upload(server: &Server, file: &Path) -> Rope {
    json(server.request(Method::POST, "/api/v1/ropes").body(fs::read(file).unwrap()).send().unwrap(), 201)
}

fn get(server: &Server, rope: &Rope, name: &str) -> Response {
    server.get(&format!("/play/{}/{name}", rope.id))
}

fn bytes(server: &Server, rope: &Rope, name: &str) -> Vec<u8> {
    get(server, rope, name).error_for_status().unwrap().bytes().unwrap().into()
}

/// The initials of the colours that any pixel of an image has, once `filter` has run.
fn colours(server: &Server, rope: &Rope, name: &str, filter: &str) -> String {
    let file = server.path("image.jpg");
    fs::write(&file, bytes(server, rope, name)).unwrap();
    let options = ["-vf", filter, "-pix_fmt", "rgb24", "-f", "rawvideo", "-"];
    let rgb = ffmpeg().arg("-i").arg(file).args(options).output().unwrap().stdout;
    let has = |lit: [u8; 3]| {
        rgb.chunks(3).any(|pixel| pixel.iter().zip(lit).all(|(&value, lit)| value.abs_diff(lit * 255) < 60))
    };
    let all = [('g', [0, 1, 0]), ('r', [1, 0, 0]), ('b', [0, 0, 1]), ('w', [1, 1, 1])];
    all.into_iter().filter(|&(_, lit)| has(lit)).map(|(initial, _)| initial).collect()
}

/// The colours of the poster, of the first sheet, and of the map's tiles in turn.
fn shown(server: &Server, rope: &Rope) -> [String; 3] {
    let map = String::from_utf8(bytes(server, rope, "sprite.vtt")).unwrap();
    let tiles = map.lines().filter_map(|line| line.split_once("#xywh=")).map(|(sheet, place)| {
        let [x, y, width, height] = Vec::from_iter(place.split(','))[..] else { panic!("{map}") };
        let colours = colours(server, rope, sheet, &format!("crop={width}:{height}:{x}:{y}"));
        assert_eq!(colours.len(), 1, "{map}");
        colours
    });
    let whole = |name| colours(server, rope, name, "null");
    [whole("poster.jpg"), whole("sprite-0.jpg"), tiles.collect()]
}

#[test]
fn every_operation_keeps_only_the_images_of_its_own_frames_and_stores_none() {
    let server = Server::start();
    let rope = upload(&server, &coloured());
    let etags =
        || ["poster.jpg", "sprite-0.jpg"].map(|name| get(&server, &rope, name).headers()["etag"].clone());
    let (stored, poster, before) =
        (media_files(&server.disk()), bytes(&server, &rope, "poster.jpg"), etags());
    assert_eq!(shown(&server, &rope), ["r", "grbw", "grbw"]);

    let red = make(&server, &rope, json!({"op": "substring", "start_s": 2, "end_s": 4})).rope;
    assert_eq!(shown(&server, &red), ["r", "r", "r"]);
    assert_eq!(bytes(&server, &red, "poster.jpg"), poster);
    let with = json!({"rope": rope.id, "start_s": 4, "end_s": 6});
    change(&server, &red, json!({"op": "replace", "with": with}));
    assert_eq!(shown(&server, &red), ["b", "b", "b"]);
    change(&server, &red, json!({"op": "insert", "at_s": 0, "with": {"rope": rope.id, "end_s": 2}}));
    assert_eq!(shown(&server, &red), ["b", "gb", "gb"]);
    let joined = make(&server, &red, json!({"op": "concat", "with": {"rope": rope.id, "end_s": 4}})).rope;
    assert_eq!(shown(&server, &joined), ["r", "grb", "gbgr"]);

    change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4}));
    assert_eq!(shown(&server, &rope), ["b", "gbw", "gbw"]);
    assert!(etags().iter().zip(&before).all(|(now, before)| now != before));
    assert_eq!(media_files(&server.disk()), stored);
}

#[test]
fn images_follow_exact_cuts_and_edits_of_one_medium() {
    let server = Server::start();
    let rope = upload(&server, &coloured());
    change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4, "media": ["audio"]}));
    assert_eq!(shown(&server, &rope), ["r", "grbw", "grbw"]);

    // One red frame is left: in the first the keyframe, which the images show, and in the second another.
    let cut = |times: [f64; 2]| {
        make(
            &server,
            &rope,
            json!({"op": "substring", "start_s": times[0], "end_s": times[1], "exact": true}),
        )
        .rope
    };
    assert_eq!(shown(&server, &cut([0.0, 2.04])), ["r", "gr", "gr"]);
    let later = cut([3.96, 6.0]);
    assert_eq!(shown(&server, &later), ["b", "b", "b"]);
    assert!(get(&server, &later, "sprite.vtt").text().unwrap().contains("00:00.000 --> "));
    problem(get(&server, &cut([2.4, 3.0]), "poster.jpg"), 404);

    let sound = make(&server, &rope, json!({"op": "substring", "media": ["audio", "image"]})).rope;
    for name in ["poster.jpg", "sprite-0.jpg"] {
        problem(get(&server, &sound, name), 404);
    }
    change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4, "media": ["video"]}));
    assert_eq!(shown(&server, &rope), ["b", "gbw", "gbw"]);
}

#[test]
fn an_uploaded_poster_stays_and_slides_and_text_go_with_their_stretch() {
    let server = Server::start();
    let chapters = server.path("chapters.txt");
    let chapter = |name, s| format!("[CHAPTER]\nTIMEBASE=1/1\nSTART={s}\nEND={}\ntitle={name}\n", s + 2);
    let marks = [chapter("Kept", 0), chapter("Secret", 2), chapter("Later", 4)];
    fs::write(&chapters, format!(";FFMETADATA1\n{}", marks.concat())).unwrap();
    let (mut add_chapters, file) = (ffmpeg(), server.path("chaptered.mkv"));
    run(add_chapters
        .arg("-i")
        .arg(coloured())
        .arg("-i")
        .arg(chapters)
        .args(["-c", "copy", "-an"])
        .arg(&file));
    let rope = upload(&server, &file);

    let attach = |method, route: &str, body: Vec<u8>| {
        let request = server.request(method, &format!("/api/v1/ropes/{}/{route}", rope.id));
        request.body(body).send().unwrap().error_for_status().unwrap();
    };
    let [red, blue] = ["red", "blue"].map(|colour| {
        fs::read(clip_as("png", &format!("-f lavfi -i color={colour}:s=32x32 -frames 1 -update 1"))).unwrap()
    });
    attach(Method::PUT, "poster", red.clone());
    attach(Method::POST, "slides?at_s=2", red.clone());
    attach(Method::POST, "slides?at_s=4", blue.clone());
    let cues = "WEBVTT\n\nNOTE Secret\n\n00:02.000 --> 00:04.000\nSecret\n\n00:04.000 --> 00:05.000\nLater\n";
    attach(Method::POST, "subtitles?language=en", cues.into());

    let rope = change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4})).rope;
    assert_eq!([bytes(&server, &rope, "poster.jpg"), bytes(&server, &rope, "slide-0")], [red, blue]);
    problem(get(&server, &rope, "slide-1"), 404);
    let subtitles = rope.tracks.iter().find(|track| track.language.as_deref() == Some("en")).unwrap();
    for name in ["chapters.vtt".into(), format!("t{}.vtt", subtitles.id)] {
        let text = get(&server, &rope, &name).text().unwrap();
        assert!(text.contains("Later") && !text.contains("Secret"), "{text}");
    }
    assert!(!String::from_utf8_lossy(&fs::read(server.download(&rope)).unwrap()).contains("Secret"));
}
