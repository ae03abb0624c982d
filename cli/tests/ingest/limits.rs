use std::fs;
use std::io::Cursor;

use reqwest::blocking::Body;

use crate::common::{Server, media, problem};
use crate::support::{self, assert_nothing_is_left, try_upload};
use crate::tus;

#[test]
fn a_file_past_the_size_limit_is_refused_however_it_comes() {
    let server = support::gated(&["--max-upload-size=20KiB"]);
    let file = fs::read(media::base()).unwrap();
    for response in [
        server.try_upload(file.clone()),
        server.try_upload(Body::new(Cursor::new(file.clone()))),
        tus::try_create(&server, file.len(), &[]),
    ] {
        assert!(problem(response, 413).detail.contains("--max-upload-size"));
    }
    assert_nothing_is_left(&server);
}

#[test]
fn a_conversion_that_needs_too_much_memory_is_refused() {
    let server = Server::start_with(&["--ffmpeg-memory=64MiB"]);
    let large = media::clip_as("avi", "-f lavfi -i color=s=4096x2160:d=0.2 -c:v mjpeg");
    assert!(problem(try_upload(&server, &large, ""), 413).detail.contains("64 MiB of memory"));
    assert_eq!(server.ropes(), []);
}
