//! `ropewalk record` and `ropewalk recording`.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Output};

use ropewalk_api::Rope;
use ropewalk_api::recordings::{Recording, RecordingState};

use crate::common::Server;
use crate::common::media::clip_as;
use crate::studio::*;

fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

fn record(server: &Server, file: &Path) -> Rope {
    let mut command = server.client(&["record", "--title", "Piped", "--max-bitrate", "2M", "--json"]);
    serde_json::from_str(&succeed(command.stdin(File::open(file).unwrap()))).unwrap()
}

#[test]
fn record_takes_standard_input_as_it_is_or_remuxed_or_converted() {
    let (server, sent) = (Server::start(), stream(4, ""));
    let rope = record(&server, &sent);
    assert_eq!((&*rope.title, rope.recording), ("Piped", false));
    assert_same_frames(&server.download(&rope), &sent);

    let matroska = clip_as("mkv", &format!("-i {} -c copy", sent.display()));
    assert_eq!(pictures(&server.download(&record(&server, &matroska))), pictures(&sent));

    let inputs = "-f lavfi -i testsrc2=s=160x90:r=25:d=2 -f lavfi -i sine=d=2";
    for file in [clip_as("ts", inputs), clip_as("nut", &format!("{inputs} -c:v rawvideo -c:a pcm_s16le"))] {
        let rope = record(&server, &file);
        let codecs = rope.tracks.iter().map(|track| &track.codec[..4]).filter(|&it| it != "jpeg");
        assert_eq!(Vec::from_iter(codecs), ["avc1", "mp4a"]);
        assert_eq!(pictures(&server.download(&rope)).len(), 2 * FRAMES_PER_S);
    }
}

#[test]
fn record_says_what_is_wrong_with_its_input_and_leaves_nothing() {
    let server = Server::start();
    std::fs::write(server.path("text"), "not a stream\n".repeat(100)).unwrap();
    for (input, complaint) in
        [("/dev/null".into(), "is empty"), (server.path("text"), "no stream that ffmpeg knows")]
    {
        let output = server.client(&["record"]).stdin(File::open(input).unwrap()).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(complaint),
            "{output:?}"
        );
    }
    assert_eq!(server.ropes(), []);
}

#[test]
fn recording_starts_lists_pauses_resumes_and_stops() {
    let server = Server::start();
    let run = |words: &[&str]| succeed(&mut server.client(&[&["recording"], words].concat()));
    let started: Recording = serde_json::from_str(&run(&["start", "--title", "Talk", "--json"])).unwrap();
    let id = started.id.to_string();
    assert!(run(&["show", &id]).contains(url(&started)));
    assert!(
        run(&["ls"])
            .lines()
            .any(|line| line.contains(&id) && line.contains("waiting") && line.ends_with("Talk"))
    );
    for (command, state) in [
        ("pause", RecordingState::Paused),
        ("resume", RecordingState::Waiting),
        ("stop", RecordingState::Finished),
    ] {
        assert!(run(&[command, &id]).contains(state.name()));
        assert_eq!(show(&server, &started).state, state);
    }
}
