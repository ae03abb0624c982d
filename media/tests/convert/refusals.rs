//! Files that are not media, or that name other files.

use std::fs;

use ropewalk_media::convert::{Container, Converter, Error, SNIFF_BYTES, sniff};

use crate::support::*;

#[track_caller]
fn refusal(scratch: &Scratch) -> String {
    let error = scratch.try_convert(&converter(), &no_images()).unwrap_err().to_string();
    assert!(!scratch.path("upload.out").exists());
    assert!(!error.contains(scratch.path("").to_str().unwrap()), "{error}");
    error
}

#[test]
fn containers_are_known_by_their_first_bytes() {
    let scratch = Scratch::new();
    let kinds = [
        ("-f mpegts -mpegts_m2ts_mode 1", Container::MpegTs),
        ("-f mpegts", Container::MpegTs),
        ("-f vob", Container::MpegPs),
        ("-f mp3 -id3v2_version 0", Container::Mp3),
        ("-f adts -write_id3v2 1", Container::Adts),
        ("-f wav -rf64 always", Container::Wav),
        ("-f caf", Container::Caf),
        ("-f ac3", Container::Ac3),
    ];
    let outputs =
        kinds.iter().enumerate().map(|(number, (options, _))| format!("-t 0.5 {options} {number} "));
    scratch.ffmpeg(&format!("{AUDIO} {}", String::from_iter(outputs)));
    for (number, (options, container)) in kinds.into_iter().enumerate() {
        let file = fs::read(scratch.path(&number.to_string())).unwrap();
        assert_eq!(sniff(&file[..SNIFF_BYTES]).unwrap(), container, "{options}");
        if container == Container::MpegTs {
            assert_eq!(sniff(&file[77..]).unwrap(), container, "from mid-packet");
        }
    }
}

#[test]
fn what_is_not_media_is_refused_without_running_anything() {
    let scratch = Scratch::new();
    let absent = Converter { ffprobe: scratch.path("absent"), ..converter() };
    for (bytes, cause) in [
        (&b""[..], "is empty"),
        (b"%PDF-1.7 and so on", "no known format"),
        (b"The free press", "no known format"),
        (b"\xff\xfe1\0\r\0\n\0", "no known format"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF", "a picture"),
        (b"<?xml version=\"1.0\"?><MPD>", "names other files"),
    ] {
        scratch.write("upload", bytes);
        let error = scratch.try_convert(&absent, &no_images()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_playlist_or_script_never_reaches_the_file_that_it_names() {
    let scratch = Scratch::new();
    scratch.ffmpeg(&format!("{VIDEO} {H264} decoy.ts"));
    let decoy = scratch.path("decoy.ts").display().to_string();
    for list in [
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{decoy}\n#EXT-X-ENDLIST\n"),
        "ffconcat version 1.0\nfile decoy.ts\n".into(),
    ] {
        // Left to itself, ffmpeg plays the decoy.
        assert_eq!(scratch.frames(&scratch.write("list.m3u8", &list)).len(), 50);
        scratch.write("upload", &list);
        assert!(refusal(&scratch).contains("playlist or script"));

        // Behind a tag it passes for MP3, and ffmpeg is held to that.
        scratch.write("upload", [&b"ID3\x03\0\0\0\0\0\x0a"[..], &[0; 10], list.as_bytes()].concat());
        assert!(refusal(&scratch).contains("ffmpeg could not read"));
    }
}

#[test]
fn a_movie_that_keeps_its_media_in_another_file_is_refused() {
    let scratch = Scratch::with(&format!("{VIDEO} {H264} -f mov"));
    let mut movie = fs::read(scratch.upload()).unwrap();
    scratch.write("d.mov", &movie);
    // The reference grows into the place of the handler box before it, which nothing needs.
    let find = |mark: &[u8]| movie.windows(mark.len()).rposition(|bytes| bytes == mark).unwrap() - 4;
    let (start, end) = (find(b"hdlr"), find(b"stbl"));
    let size = |less: usize| ((end - start - less) as u32).to_be_bytes();
    let boxes = [&size(0)[..], b"dinf", &size(8), b"dref\0\0\0\0\0\0\0\x01", &size(24), b"url \0\0\0\0d.mov"];
    let boxes = boxes.concat();
    movie[start..end].fill(0);
    movie[start..start + boxes.len()].copy_from_slice(&boxes);
    scratch.write("upload", movie);
    assert!(refusal(&scratch).contains("keeps its media in another file"));
}

#[test]
fn an_encrypted_file_is_refused_by_name() {
    let key = "00112233445566778899aabbccddeeff";
    let encryption = format!("-encryption_scheme cenc-aes-ctr -encryption_key {key} -encryption_kid {key}");
    assert!(refusal(&Scratch::with(&format!("{AUDIO} {encryption} -f mp4"))).contains("encrypted (DRM)"));
}

#[test]
fn a_container_with_nothing_to_play_is_refused() {
    let scratch = Scratch::new();
    scratch.write("cues.srt", "1\n00:00:00,000 --> 00:00:01,000\nHello\n");
    scratch.ffmpeg("-i cues.srt -f matroska upload");
    assert!(refusal(&scratch).contains("no video or audio"));
    scratch.write("upload", [&b"\x1a\x45\xdf\xa3"[..], &[7; 500]].concat());
    assert!(refusal(&scratch).contains("ffmpeg could not read"));
}

#[test]
fn without_ffmpeg_the_error_says_what_to_install() {
    let scratch = Scratch::with(&format!("{AUDIO} -f wav"));
    for absent in [
        Converter { ffprobe: "no-such-ffprobe".into(), ..converter() },
        Converter { ffmpeg: scratch.path("absent"), ..converter() },
    ] {
        let error = scratch.try_convert(&absent, &no_images()).unwrap_err();
        assert!(
            matches!(error, Error::NotInstalled { .. }) && error.to_string().contains("apt install ffmpeg")
        );
    }
}
