//! What a node leaves behind for its next run.

use std::fs;
use std::io::Read;

use crate::common::{Server, eventually, media, until};
use crate::fetch;

#[test]
fn where_viewers_are_is_noted_while_they_watch_and_a_damaged_note_stops_nothing() {
    let mut server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let (whole, session) = (fs::read(server.download(&rope)).unwrap(), server.open_session(&rope));
    let mut response = fetch(&server, &session.mp4_url, &[]);
    response.read_exact(&mut vec![0; 8 << 20]).unwrap();

    let path = server.data().join("node/last-run.json");
    let note = eventually("the viewer is noted", || {
        fs::read_to_string(&path).ok().filter(|it| it.contains("lead_ms"))
    });
    assert!(!note.contains(&session.id.to_string()), "an anonymous session's id is its secret");
    for (note, is_damaged) in [(note.clone(), false), (note.replace("lead_ms", "lead_mz"), true)] {
        server.kill();
        fs::write(&path, note).unwrap();
        server.restart();
        assert_eq!(server.log().contains("not using what the last run left"), is_damaged);
        let rest = fetch(&server, &session.mp4_url, &[("range", "bytes=8000000-")]);
        assert!(rest.bytes().unwrap() == whole[8_000_000..]);
    }
    until("nobody is noted", || !path.exists());
}
