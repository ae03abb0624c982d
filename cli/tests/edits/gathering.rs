//! Short scattered pieces are copied together in the background, and nobody can tell.

use std::fs;

use reqwest::Method;
use serde_json::json;

use crate::common::{Server, media_files, until};
use crate::numbered::{numbered, numbers};
use crate::{make, remove, strand_count};

#[test]
fn a_montage_is_gathered_and_its_bytes_and_etag_stay_the_same() {
    let server = Server::start();
    let clips = [0, 1000].map(|first| server.upload(&numbered(first, "-g 5 -keyint_min 5")));
    let cuts: Vec<_> = (0..40u32).map(|number| (number % 2, number * 7 % 30)).collect();
    let mut ops = vec![json!({"op": "substring", "end_s": 0.2})];
    ops.extend(cuts[1..].iter().map(|&(clip, group)| {
        let (rope, start_s) = (clips[clip as usize].id, f64::from(group) / 5.0);
        json!({"op": "concat", "with": {"rope": rope, "start_s": start_s, "end_s": start_s + 0.2}})
    }));
    let montage = make(&server, &clips[0], json!({"ops": ops})).rope;
    let served = || {
        let etag = server.anonymous(Method::HEAD, &server.open_session(&montage).mp4_url).send().unwrap();
        (etag.headers()["etag"].clone(), fs::read(server.download(&montage)).unwrap())
    };
    let before = served();

    until("it lies in one strand", || strand_count(&server, &montage) == 1);
    assert!(served() == before);
    clips.iter().for_each(|clip| remove(&server, clip));
    let expected: Vec<_> =
        cuts.iter().flat_map(|(clip, group)| (0..5).map(move |n| clip * 1000 + group * 5 + n)).collect();
    assert_eq!(numbers(server.download(&montage)), expected);
    assert_eq!(crate::look::<ropewalk_api::Rope>(&server, &montage, "").version, 1);
    assert!(!media_files(&server.disk()).is_empty());
}
