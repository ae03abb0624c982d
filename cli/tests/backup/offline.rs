use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ropewalk_api::recordings::RecordingState;
use ropewalk_rope::Medium;
use ropewalk_rope::strand::StrandIndex;
use serde_json::{Value, json};

use crate::common::{BINARY, Server, clean_command, media, media_files, until};
use crate::{failure, ingest, run, studio, text};

fn disk_command(verb: &str, paths: &[&Path]) -> Command {
    let mut command = clean_command(BINARY);
    command.args(["disk", verb, "--json"]).args(paths);
    command
}

/// The exit status and the report.
fn report(verb: &str, paths: &[&Path]) -> (i32, Value) {
    let output = disk_command(verb, paths).output().unwrap();
    let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    (output.status.code().unwrap(), report)
}

fn files_in(directory: &Path, part_of_name: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| path.file_name().unwrap().to_str().unwrap().contains(part_of_name)).collect()
}

#[track_caller]
fn only(directory: &Path, part_of_name: &str) -> PathBuf {
    <[_; 1]>::try_from(files_in(directory, part_of_name)).unwrap()[0].clone()
}

fn strand_of(disk: &Path, medium: Medium) -> (PathBuf, StrandIndex) {
    let strands = media_files(disk).into_iter().map(|name| disk.join(name));
    let mut indexed =
        strands.map(|path| (path.clone(), StrandIndex::decode(&fs::read(path).unwrap()).unwrap()));
    indexed.find(|(_, index)| index.description.format.medium == medium).unwrap()
}

fn change(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

#[test]
fn a_stopped_disk_is_checked_and_exported_with_no_catalog_and_damage_is_skipped() {
    let mut server = Server::start();
    let (disk, out) = (server.disk(), server.path("out"));
    let id = server.upload(&media::base()).id.to_string();
    fs::write(server.path("a.srt"), "1\n00:00:01,000 --> 00:00:02,500\nHello\n").unwrap();
    run(&server, &["track", "subtitles", &id, text(&server.path("a.srt")), "--language", "en"]);
    let poster = ingest::image("png", "red");
    run(&server, &["track", "poster", &id, text(&poster)]);
    assert!(failure(&mut disk_command("check", &[&disk])).contains("is in use"));
    assert!(failure(&mut disk_command("export", &[&disk, &out])).contains("is in use"));
    server.kill();
    fs::remove_dir_all(server.data().join("catalog")).unwrap();
    assert!(failure(&mut disk_command("check", &[&server.data()])).contains("not a Ropewalk disk"));

    let (status, found) = report("check", &[&disk]);
    assert_eq!((status, &found["strands"], &found["faults"]), (0, &json!(4), &json!([])));
    assert_eq!(report("export", &[&disk, &out]).0, 0);
    let frames = media::frames(&media::base());
    assert_eq!(media::frames(&only(&out, ".mp4")), frames);
    let subtitles = fs::read_to_string(only(&out, "subtitles-en-1.vtt")).unwrap();
    assert!(
        subtitles.starts_with("WEBVTT") && subtitles.contains("01.000 --> 00:00:02.500\nHello"),
        "{subtitles}"
    );
    assert_eq!(fs::read(only(&out, "poster-1.png")).unwrap(), fs::read(poster).unwrap());
    assert!(failure(&mut disk_command("export", &[&disk, &out])).contains("is not empty"));

    let [video, audio, words, image] =
        [Medium::Video, Medium::Audio, Medium::Text, Medium::Image].map(|medium| strand_of(&disk, medium));
    let in_block = |index: &StrandIndex, number| {
        (index.sections.blocks_start() + index.blocks.offset_of(number)) as usize
    };
    let second_keyframe = (1..).find(|&number| video.1.blocks[number].starts_with_keyframe()).unwrap();
    change(&video.0, |bytes| bytes[in_block(&video.1, second_keyframe) + 9] ^= 1);
    change(&words.0, |bytes| bytes[40] ^= 1);
    change(&image.0, |bytes| bytes[8] = 9);
    change(&audio.0, |bytes| bytes.truncate(in_block(&audio.1, audio.1.blocks.len() - 1) + 1));
    fs::remove_file(disk.join("ropewalk-disk.json")).unwrap();
    let (status, found) = report("check", &[&disk]);
    assert_eq!((status, found["faults"].as_array().unwrap().len()), (1, 5), "{found}");
    for expected in ["the first at 2.0 s", "header is damaged", "format version 9", "bytes of", "missing"] {
        assert!(found.to_string().contains(expected), "{expected}: {found}");
    }

    let out = server.path("salvage");
    let (status, salvaged) = report("export", &[&disk, &out]);
    assert_eq!((status, &salvaged["faults"]), (1, &found["faults"]));
    // Each picture is at its own time, and only the damaged group is missing.
    let timed = |frames: Vec<String>| -> Vec<(usize, String)> {
        let fields = frames.iter().map(|line| line.split(',').map(str::trim).collect::<Vec<_>>());
        fields.filter(|it| it[0] == "0").map(|it| (it[2].parse().unwrap(), it[5].into())).collect()
    };
    let kept = timed(media::frames(&only(&out, "")));
    let lost = timed(frames).into_iter().filter(|frame| !kept.contains(frame)).map(|frame| frame.0);
    assert_eq!(Vec::from_iter(lost), Vec::from_iter(50..100));
}

#[test]
fn a_recording_is_exported_in_sync_from_its_seals_and_track_by_track_once_gathered() {
    let mut server = Server::start();
    let (file, recording) = (studio::stream(8, ""), studio::start(&server, json!({})));
    let (bytes, mut feed) = (fs::read(&file).unwrap(), studio::Feed::open(&recording));
    feed.send(&bytes[..bytes.len() / 2]);
    until("some is sealed", || studio::rope_of(&server, &recording).duration_s > 1.0);
    feed.send(&bytes[bytes.len() / 2..]);
    until("most is sealed", || studio::rope_of(&server, &recording).duration_s > 5.0);
    // A backup keeps the seals on the disk.
    crate::back_up(&server);
    feed.end();
    studio::await_state(&server, &recording, RecordingState::Finished);
    until("it is gathered", || server.log().contains("gathered short pieces"));
    let served = media::frames(&studio::kept(&server, &recording));
    server.kill();

    let out = server.path("out");
    assert_eq!(report("export", &[&server.disk(), &out]).0, 0);
    assert_eq!(studio::pictures(&only(&out, ".video-")), studio::pictures(&file));
    assert!(studio::sounds(&only(&out, ".audio-")).len() >= studio::sounds(&file).len());
    let sealed = media::frames(&only(&out, &format!("{}.mp4", recording.rope)));
    assert!(sealed.len() > served.len() / 2 && sealed.iter().all(|frame| served.contains(frame)));
}
