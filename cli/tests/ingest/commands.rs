use std::fs;
use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::thread;

use ropewalk_api::{JobPage, JobStage, Rope};
use ropewalk_rope::Role;

use crate::common::{Server, eventually, json, media, until};
use crate::support::{self, SRT, await_stage, gated, hold, image, with_role};

fn spawn(server: &Server, arguments: &[&str]) -> Child {
    server
        .client(arguments)
        .current_dir(server.path(""))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

/// The stdout and stderr of a command that must succeed.
#[track_caller]
fn output(command: Child) -> (String, String) {
    let output = command.wait_with_output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{stderr}");
    (stdout, stderr)
}

/// The URL of a link to `server` that carries only the first `bytes` of each connection's requests.
fn stalling_link(server: &Server, bytes: u64) -> String {
    let (listener, address) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.address().to_owned());
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&address) else { return };
            let (mut near_in, mut far_out) =
                (near.try_clone().unwrap().take(bytes), far.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut near_in, &mut far_out));
            thread::spawn(move || io::copy(&mut &far, &mut &near));
        }
    });
    url
}

#[test]
fn a_folder_is_uploaded_once_with_its_subtitles() {
    let server = Server::start();
    fs::create_dir_all(server.path("course/week 2")).unwrap();
    fs::copy(media::base(), server.path("course/intro.mp4")).unwrap();
    fs::copy(support::matroska(), server.path("course/week 2/proof.dat")).unwrap();
    for name in ["intro.de.srt", "intro.en.forced.srt", "notes.mp4", ".hidden"] {
        fs::write(server.path("course").join(name), SRT).unwrap();
    }
    let upload =
        |more: &[&str]| output(spawn(&server, &[&["upload", "course", "--no-images"], more].concat()));
    let (first, remarks) = upload(&[]);
    assert_eq!(remarks, "ropewalk: course/notes.mp4: skipped: it is not video or audio\n");
    let ropes = server.ropes();
    assert_eq!(Vec::from_iter(ropes.iter().map(|rope| &rope.title)), ["proof", "intro"]);
    let subtitles = with_role(&ropes[1], Role::Subtitles);
    let labels = subtitles.iter().map(|track| (track.language.as_deref(), track.name.as_deref()));
    assert_eq!(Vec::from_iter(labels), [(Some("de"), None), (Some("en"), Some("forced"))]);

    let (second, remarks) = upload(&[]);
    assert_eq!(
        (second, remarks.matches("uploaded already").count(), server.ropes()),
        (first, 2, ropes.clone())
    );
    output(spawn(&server, &["rm", &ropes[0].id.to_string()]));
    assert_eq!((upload(&[]).1.matches("uploaded already").count(), server.ropes().len()), (1, 2));
    upload(&["--again"]);
    assert_eq!(server.ropes().len(), 4);
}

#[test]
fn a_second_run_goes_on_where_the_first_was_killed() {
    let server = Server::start();
    let file = media::sized(6, 1_000_000);
    let arguments = ["upload", file.to_str().unwrap(), "--no-images"];
    let mut first = spawn(&server, &[&arguments[..], &["--url", &stalling_link(&server, 300_000)]].concat());
    let kept_bytes =
        || Some(fs::read_dir(server.disk().join("uploads")).ok()?.next()?.ok()?.metadata().ok()?.len());
    until("most of what passed is kept", || kept_bytes() > Some(290_000));
    first.kill().unwrap();
    first.wait().unwrap();
    let (_, remarks) = output(spawn(&server, &arguments));
    assert!(remarks.contains("resuming at byte 29"), "{remarks}");
    assert_eq!(media::frames(&server.download(&server.ropes()[0])), media::frames(&file));
}

#[test]
fn an_upload_outlasts_a_restart_of_the_server() {
    let mut server = gated(&[]);
    hold(&server, true);
    let upload = spawn(&server, &["upload", support::matroska().to_str().unwrap(), "--json"]);
    let job = eventually("it has a job", || json::<JobPage>(server.get("/api/v1/jobs"), 200).items.pop());
    await_stage(&server, job.id, JobStage::Converting);
    assert!(output(spawn(&server, &["jobs"])).0.starts_with(&format!("{}  upload  converting", job.id)));
    server.kill();
    hold(&server, false);
    server.restart();
    let rope: Rope = serde_json::from_str(&output(upload).0).unwrap();
    assert!(
        output(spawn(&server, &["job", "wait", &job.id.to_string()]))
            .0
            .contains(&format!("title {}", rope.id))
    );
    assert_eq!(server.ropes(), [rope]);
}

#[test]
fn the_track_commands_add_and_remove() {
    let server = Server::start();
    let (id, picture) = (server.upload(&media::base()).id.to_string(), image("png", "red"));
    fs::write(server.path("de.srt"), SRT).unwrap();
    for arguments in [
        &["subtitles", &id, "de.srt", "--language", "de"][..],
        &["slide", &id, picture.to_str().unwrap(), "--at", "2.5"],
        &["poster", &id, picture.to_str().unwrap()],
        &["rm", &id, "3"],
    ] {
        output(spawn(&server, &[&["track"], arguments].concat()));
    }
    let rope = server.ropes().remove(0);
    let roles = Vec::from_iter(rope.tracks.iter().map(|track| track.role));
    assert_eq!((rope.version, &roles[2..]), (5, &[Role::Slides, Role::Poster][..]));
}
