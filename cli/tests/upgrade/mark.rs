//! Release 0.1.0 does not keep the catalog's high-water mark. `make test-upgrade` runs this.

use std::fs;

use crate::common::{Server, clean_command, eventually, media};
use crate::old::{Release, install, old_binary, old_member, start, stop};

fn upload(server: &Server, count: usize) {
    (0..count).for_each(|_| drop(server.upload(&media::sized(2, 200_000))));
}

#[test]
#[ignore = "needs a build of release 0.1.0; run `make test-upgrade`"]
fn going_back_and_forward_is_not_taken_for_damage_and_hides_none() {
    let mut server = old_member("serve", &[], None);
    // A single server would raise its version, and could not go back.
    let _learner = old_member("coordinator", &[], Some(&server));
    for release in [Release::New, Release::Old, Release::New, Release::Old] {
        stop(&mut server);
        start(&mut server, release);
        upload(&server, 3);
    }
    server.kill();

    let files = fs::read_dir(server.data().join("catalog")).unwrap().map(|entry| entry.unwrap().path());
    let log = files.filter(|file| file.extension().is_some_and(|it| it == "log")).max().unwrap();
    let whole = fs::read(&log).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() * 2 / 5] ^= 1;
    fs::write(&log, flipped).unwrap();
    install(&mut server, Release::New);
    server.launch();
    assert_eq!(eventually("it refuses", || server.exit_status()).code(), Some(1));
    assert!(server.log().contains("has a bad record"));
    fs::write(&log, whole).unwrap();
    start(&mut server, Release::New);
    assert_eq!(server.ropes().len(), 12);

    // The old release leaves the mark beside a catalog that it has replaced.
    stop(&mut server);
    media::run(clean_command(&old_binary()).args(["restore", "--from-catalog", "--data"]).arg(server.data()));
    start(&mut server, Release::New);
    assert_eq!(server.ropes().len(), 12);
}
