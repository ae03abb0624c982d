use std::fs;
use std::io::{Cursor, Write};

use reqwest::Method;
use reqwest::blocking::Body;
use ropewalk_api::ProblemKind;

use crate::common::{Server, media, media_files, problem, until};
use crate::wire;

fn assert_nothing_is_left(server: &Server) {
    until("the disk is empty", || media_files(&server.disk()).is_empty() && !wire::is_writing(server));
    assert_eq!(server.ropes(), []);
}

#[test]
fn a_bad_file_is_refused_by_its_cause_and_leaves_nothing() {
    let server = Server::start();
    let cut = |path, tenths: usize| {
        fs::read(path).map(|bytes| bytes[..bytes.len() * tenths / 10].to_vec()).unwrap()
    };
    let key = "00112233445566778899aabbccddeeff";
    let encrypted = format!(
        "{} -encryption_scheme cenc-aes-ctr -encryption_key {key} -encryption_kid {key}",
        media::BASE
    );
    for (name, file, kind, words) in [
        ("empty", Vec::new(), None, "empty"),
        ("moov first, cut short", cut(media::faststart(), 6), Some(ProblemKind::DamagedMedia), ""),
        ("moov last, cut short", cut(media::base(), 6), Some(ProblemKind::DamagedMedia), ""),
        ("text", b"Dear reader,\n".repeat(5000), Some(ProblemKind::UnsupportedMedia), "MP4"),
        ("encrypted", cut(media::clip(&encrypted), 10), Some(ProblemKind::EncryptedMedia), "encrypted"),
    ] {
        for body in [Body::from(file.clone()), Body::new(Cursor::new(file))] {
            let response = server.try_upload(body);
            let status = response.status();
            assert!(status.is_client_error(), "{name}: {status}");
            let problem = problem(response, status.as_u16());
            assert!(
                kind.is_none_or(|kind| problem.is(kind)) && problem.detail.contains(words),
                "{name}: {problem:?}"
            );
            assert_nothing_is_left(&server);
        }
    }
    server.upload(&media::base());
}

#[test]
fn a_dropped_upload_leaves_nothing() {
    let server = Server::start();
    let moov_first = media::sized(6, 16_000_000);
    let moov_last = server.path("moov-last.mp4");
    media::run(media::ffmpeg().arg("-i").arg(&moov_first).args(["-c", "copy"]).arg(&moov_last));
    for clip in [moov_first, moov_last] {
        drop(wire::almost_upload(&server, &fs::read(clip).unwrap()));
        assert_nothing_is_left(&server);
    }
}

#[test]
fn a_client_that_leaves_before_the_answer_gets_a_whole_rope_or_nothing() {
    let mut server = Server::start();
    let file = fs::read(media::faststart()).unwrap();
    for pause_ms in [0, 1, 2, 4, 8, 16, 32] {
        let mut socket = wire::begin_upload(&server, &server.token, file.len(), "");
        socket.write_all(&file).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(pause_ms));
        drop(socket);
        until("only ropes have files", || media_files(&server.disk()).len() == 2 * server.ropes().len());
    }
    server.restart();
    for rope in server.ropes() {
        assert_eq!(media::frames(&server.download(&rope)), media::frames(&media::faststart()));
    }
}

#[test]
fn an_early_refusal_reaches_a_client_that_is_still_sending() {
    let server = Server::start();
    // Far more than the sockets' buffers hold.
    let file = vec![b'x'; 64 << 20];
    for (token, status) in [("wrong", 401), (server.token.as_str(), 415)] {
        // As a browser does, this client reads nothing until it has sent everything.
        let mut socket = wire::begin_upload(&server, token, file.len(), "");
        socket.write_all(&file).unwrap();
        assert_eq!(wire::status(&socket), status);

        let request = server.anonymous(Method::POST, "/api/v1/ropes").bearer_auth(token);
        problem(request.body(file.clone()).send().unwrap(), status);
    }
    assert_nothing_is_left(&server);
}

#[test]
fn a_client_that_asks_first_is_told_to_send_only_what_may_be_stored() {
    let server = Server::start();
    let file = fs::read(media::base()).unwrap();
    let ask = |token, size| wire::begin_upload(&server, token, size, "Expect: 100-continue\r\n");
    assert_eq!(wire::status(&ask("wrong", file.len())), 401);
    assert_eq!(wire::status(&ask(&server.token, 1 << 60)), 413);

    let mut socket = ask(&server.token, file.len());
    assert_eq!(wire::status(&socket), 100);
    socket.write_all(&file).unwrap();
    assert_eq!(wire::status(&socket), 201);
}
