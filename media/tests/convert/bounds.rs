//! Progress, cancelling, and the bounds on a process. Scripts stand in for an ffmpeg that misbehaves.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use ropewalk_media::convert::{Control, Converter, Error, Options};

use crate::support::*;

const HANG: &str = "echo $$ > ../starting; mv ../starting ../pid; exec sleep 60";

fn wav() -> Scratch {
    Scratch::with(&format!("{AUDIO} -f wav"))
}

/// A converter whose ffmpeg is this shell script.
fn scripted(scratch: &Scratch, script: &str) -> Converter {
    // A copy is run, since a file that this process has written may still be open in another test's fork.
    let (source, ffmpeg) =
        (scratch.write("script", format!("#!/bin/sh\n{script}\n")), scratch.path("ffmpeg"));
    assert!(Command::new("install").args([&source, &ffmpeg]).status().unwrap().success());
    Converter { ffmpeg, ..converter() }
}

fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Waits for [`HANG`] to start, and gives its folder in `/proc`.
fn hanging(scratch: &Scratch) -> PathBuf {
    wait_until(|| scratch.path("pid").exists());
    Path::new("/proc").join(fs::read_to_string(scratch.path("pid")).unwrap().trim())
}

#[test]
fn progress_rises_to_one() {
    let (scratch, seen) =
        (Scratch::with(&format!("{VIDEO} {AUDIO} -c:a ac3 -f avi")), RefCell::new(Vec::new()));
    let control = Control { progress: &|done| seen.borrow_mut().push(done), ..Control::unattended() };
    converter().convert(&scratch.upload(), &Options::default(), control).unwrap();
    let seen = seen.into_inner();
    assert!(seen.len() > 3 && seen.is_sorted() && seen.last() == Some(&1.0), "{seen:?}");
}

#[test]
fn a_process_is_confined_and_cancelling_kills_it_and_leaves_nothing() {
    let (scratch, cancel) = (wav(), AtomicBool::new(false));
    let converter = Converter { niceness: 19, memory_bytes_max: 1 << 30, ..scripted(&scratch, HANG) };
    let convert =
        || converter.convert(&scratch.upload(), &no_images(), Control { cancel: &cancel, progress: &|_| () });
    thread::scope(|scope| {
        let work = scope.spawn(convert);
        let process = hanging(&scratch);
        let read = |name| fs::read_to_string(process.join(name)).unwrap();
        assert_eq!(read("stat").split(' ').nth(18), Some("19"));
        assert!(read("limits").lines().any(|line| line.contains("data size") && line.contains("1073741824")));
        assert!(env::var_os("CARGO").is_some() && !read("environ").contains("CARGO="));
        let priority = Command::new("ionice").arg("-p").arg(process.file_name().unwrap()).output().unwrap();
        assert_eq!(priority.stdout, b"best-effort: prio 7\n");

        cancel.store(true, Ordering::Relaxed);
        assert!(matches!(work.join().unwrap(), Err(Error::Cancelled)));
        assert!(!process.exists() && !scratch.path("upload.out").exists());
    });
}

#[test]
fn a_process_dies_with_the_server() {
    const FOLDER: &str = "ROPEWALK_TEST_FOLDER";
    if let Some(folder) = env::var_os(FOLDER).map(PathBuf::from) {
        let converter = Converter { ffmpeg: folder.join("ffmpeg"), ..converter() };
        converter.convert(&folder.join("upload"), &no_images(), Control::unattended()).unwrap();
    }
    let scratch = wav();
    scripted(&scratch, HANG);
    let mut server = Command::new(env::current_exe().unwrap());
    server.arg("a_process_dies_with_the_server").env(FOLDER, scratch.path(""));
    let mut server = server.stdout(std::process::Stdio::null()).spawn().unwrap();
    let process = hanging(&scratch);
    server.kill().and_then(|()| server.wait()).unwrap();
    wait_until(|| fs::read_to_string(process.join("stat")).map_or(true, |stat| stat.contains(") Z ")));
}

#[test]
fn a_process_that_falls_silent_or_runs_too_long_is_stopped() {
    let (scratch, brief) = (wav(), Duration::from_millis(200));
    let hung = scripted(&scratch, "exec sleep 60").ffmpeg;
    let silent = Converter { ffprobe: hung.clone(), silence_max: brief, ..converter() };
    assert!(matches!(scratch.try_convert(&silent, &no_images()), Err(Error::Stalled(_))));
    let slow = Converter { ffprobe: hung, time_base: brief, ..converter() };
    assert!(matches!(scratch.try_convert(&slow, &no_images()), Err(Error::TimedOut(_))));
}

#[test]
fn the_time_limit_grows_with_the_title() {
    let scratch = wav();
    let stream = r#"{"codec_type":"audio","codec_name":"flac","channels":1,"sample_rate":"8000"}"#;
    let json = format!(r#"{{"streams":[{stream}],"format":{{"duration":"2.0"}}}}"#);
    let both = scripted(&scratch, &format!("case $1 in -nostdin) exec sleep 60;; esac; echo '{json}'"));
    let limit_s = |base_s| {
        let (time_base, time_per_media_second) = (Duration::from_secs(base_s), Duration::from_millis(500));
        let slow =
            Converter { ffprobe: both.ffmpeg.clone(), time_base, time_per_media_second, ..both.clone() };
        match scratch.try_convert(&slow, &no_images()) {
            Err(Error::TimedOut(limit_s)) => limit_s,
            other => panic!("{:?}", other.err()),
        }
    };
    // On a busy machine the probe itself may run out of time, before the title's length is known.
    assert!([1, 20].into_iter().any(|base_s| limit_s(base_s) == base_s + 1));
}

#[test]
fn output_and_memory_are_bounded() {
    let scratch = wav();
    let small = Converter { output_bytes_max: 5000, ..converter() };
    assert!(matches!(scratch.try_convert(&small, &no_images()), Err(Error::OutputTooLarge(5000))));

    let chatty = Converter { ffprobe: scripted(&scratch, "exec yes").ffmpeg, ..converter() };
    assert!(scratch.try_convert(&chatty, &no_images()).unwrap_err().to_string().contains("too large"));

    scratch.ffmpeg("-f lavfi -i color=s=4096x4096:r=1:d=1 -c:v mjpeg -f avi upload");
    let cramped = Converter { memory_bytes_max: 160 << 20, ..converter() };
    let error = scratch.try_convert(&cramped, &no_images()).unwrap_err();
    assert!(matches!(error, Error::OutOfMemory(_)), "{error}");
}
