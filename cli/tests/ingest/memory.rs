//! Many uploads at once stay within `--memory`.

use std::fmt::Write;
use std::{fs, thread};

use reqwest::Method;
use reqwest::blocking::Body;
use ropewalk_api::Rope;

use crate::common::{Server, json, media, problem};
use crate::support;

const POSTS: usize = 16;

fn start() -> (Server, Rope) {
    let mut server = Server::unstarted();
    server.flags.push("--memory=256MiB".into());
    // As the manual advises for such a system.
    let huge_pages = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").unwrap_or_default();
    server.env.extend(huge_pages.contains("[always]").then(|| ("MIMALLOC_ALLOW_THP".into(), "0".into())));
    server.restart();
    let rope = server.upload(&media::base());
    (server, rope)
}

/// Sends `file` so many times at once, and expects `status` for each.
#[track_caller]
fn send_together(server: &Server, (method, path): (Method, &str), file: &[u8], status: u16) {
    let file = bytes::Bytes::copy_from_slice(file);
    let send =
        || server.request(method.clone(), &format!("/api/v1/{path}")).body(file.clone()).send().unwrap();
    let answers: Vec<_> = thread::scope(|scope| {
        let posts: Vec<_> = (0..POSTS).map(|_| scope.spawn(send)).collect();
        posts.into_iter().map(|post| post.join().unwrap()).collect()
    });
    answers.into_iter().for_each(|answer| drop(json::<serde_json::Value>(answer, status)));
    let text = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let kib = |name| {
        let figure = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        figure.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
    };
    // The pages of the executable, which is large in a debug build, can be dropped at any time.
    let peak_kib = kib("VmHWM:") - kib("RssFile:");
    println!("{path}: {} MiB", peak_kib >> 10);
    assert!(peak_kib < 256 << 10, "the server took {} MiB", peak_kib >> 10);
}

/// A WebVTT file of cues with these times in milliseconds.
fn subtitles(times: impl Iterator<Item = (u32, u32)>, text: &str) -> Vec<u8> {
    let clock = |ms: u32| format!("{:02}:{:02}.{:03}", ms / 60_000, ms / 1000 % 60, ms % 1000);
    let mut file = String::from("WEBVTT\n\n");
    times.for_each(|(start, end)| write!(file, "{} --> {}\n{text}\n\n", clock(start), clock(end)).unwrap());
    file.into()
}

fn nested(count: u32) -> Vec<u8> {
    subtitles((0..count).map(|number| (number, 2 * count - number)), "Nested!")
}

#[test]
fn nested_cues_are_refused_before_they_are_built_or_else_queue() {
    let (server, rope) = start();
    let path = format!("ropes/{}/subtitles?language=en", rope.id);
    assert_eq!(nested(5000).len() / 1000, 165);
    send_together(&server, (Method::POST, &path), &nested(5000), 413);
    // Each of these is stored as 56 MiB.
    send_together(&server, (Method::POST, &path), &nested(1300), 200);
}

#[test]
fn large_subtitle_files_and_images_queue() {
    let (server, rope) = start();
    let path = format!("ropes/{}/subtitles", rope.id);
    let long = subtitles((0..1500).map(|number| (number * 10, number * 10 + 5)), &"x".repeat(2000));
    send_together(&server, (Method::POST, &path), &long, 200);
    send_together(&server, (Method::POST, &path), &b"x\n".repeat(1 << 20), 422);

    let mut poster = fs::read(support::image("png", "red")).unwrap();
    poster.resize(16 << 20, 0);
    let path = format!("ropes/{}/poster", rope.id);
    send_together(&server, (Method::PUT, &path), &poster, 200);
    poster.push(0);
    let unannounced = Body::new(std::io::Cursor::new(poster));
    problem(server.request(Method::PUT, &format!("/api/v1/{path}")).body(unannounced).send().unwrap(), 413);
}

/// An MP4 of sound whose index, which comes last, lists `count` samples of two bytes.
fn many_samples(count: u32) -> Vec<u8> {
    let mut file = fs::read(media::clip("-f lavfi -i sine=r=48000:d=0.1 -c:a aac -use_editlist 0")).unwrap();
    let mut set = |kind: &[u8; 4], fields: &[u32]| {
        let start = file.windows(4).rposition(|it| it == kind).unwrap() + 8;
        let fields: Vec<_> = fields.iter().flat_map(|field| field.to_be_bytes()).collect();
        file[start..][..fields.len()].copy_from_slice(&fields);
    };
    set(b"stsz", &[2, count]);
    set(b"stts", &[1, count, 1024]);
    set(b"stsc", &[1, 1, count, 1]);
    file.extend((2 * count + 8).to_be_bytes().into_iter().chain(*b"free"));
    file.resize(file.len() + 2 * count as usize, 0);
    file
}

#[test]
fn long_indexes_queue_and_one_that_could_never_fit_is_refused() {
    let (server, _) = start();
    send_together(&server, (Method::POST, "ropes?images=false"), &many_samples(1_000_000), 201);
    let refusal = problem(server.try_upload(many_samples(6_000_000)), 413);
    assert!(refusal.detail.contains("--memory"), "{refusal}");
}
