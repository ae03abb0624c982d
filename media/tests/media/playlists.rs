//! What playlists and manifests say.

use ropewalk_media::cmaf::{Name, Presentation};
use ropewalk_media::mp4::Selection;
use ropewalk_rope::{Medium, TrackId};

use crate::support::Stored;
use crate::support::ffmpeg::{BASE, VIDEO, make, remux};
use crate::support::published::Published;
use crate::text_tracks::subtitles;

pub fn lines<'a>(text: &'a str, opening: &str) -> Vec<&'a str> {
    text.lines().filter_map(|line| line.trim_start().strip_prefix(opening)).collect()
}

#[test]
fn bandwidths_and_durations_are_those_of_the_segments() {
    let published = Published::new(&Stored::new(&BASE), &Selection::default());
    assert_eq!(
        published.text(Name::Playlist(TrackId(2))),
        "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:4\n#EXT-X-PLAYLIST-TYPE:VOD\n\
         #EXT-X-MAP:URI=\"t2-init.mp4\"\n#EXTINF:4.010667,\nt2-0.m4s\n#EXTINF:1.989333,\nt2-1.m4s\n#EXT-X-ENDLIST\n"
    );
    let rates = |track, first_s: f64| {
        let bits =
            [0, 1].map(|number| published.read(Name::Segment(TrackId(track), number)).len() as f64 * 8.0);
        ((bits[0] / first_s).max(bits[1] / (6.0 - first_s)).ceil(), ((bits[0] + bits[1]) / 6.0).ceil())
    };
    let (video, audio) = (rates(1, 4.0), rates(2, 188.0 * 1024.0 / 48_000.0));
    let playlist = published.text(Name::Multivariant);
    let expected = format!(
        "BANDWIDTH={},AVERAGE-BANDWIDTH={},CODECS=\"avc1.64000b,mp4a.40.2\",RESOLUTION=160x90,VIDEO-RANGE=SDR,\
         FRAME-RATE=25.000,AUDIO=\"audio-0\"",
        video.0 + audio.0,
        video.1 + audio.1,
    );
    assert_eq!(lines(&playlist, "#EXT-X-STREAM-INF:"), [expected]);
    assert!(playlist.contains("#EXT-X-INDEPENDENT-SEGMENTS") && playlist.contains("URI=\"t1-keys.m3u8\""));
    let manifest = published.text(Name::Manifest);
    assert!(manifest.contains("mediaPresentationDuration=\"PT6.000000S\""));
    assert!(manifest.contains(&format!("bandwidth=\"{}\" width=\"160\" height=\"90\" sar=\"1:1\"", video.0)));
}

#[test]
fn languages_are_alternatives_with_the_default_first() {
    let options = "-map 0 -map 0:a -metadata:s:a:0 language=fre -metadata:s:a:1 language=jpn \
        -disposition:a:0 0 -disposition:a:1 default";
    let stored = Stored::new(&remux(options));
    for media in [vec![], vec![Medium::Audio]] {
        let published = Published::new(&stored, &Selection { media, ..Selection::default() });
        assert_eq!(
            lines(&published.text(Name::Multivariant), "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio-0\","),
            [
                "NAME=\"Japanese\",LANGUAGE=\"ja\",DEFAULT=YES,AUTOSELECT=YES,CHANNELS=\"1\",URI=\"t3.m3u8\"",
                "NAME=\"French\",LANGUAGE=\"fr\",DEFAULT=NO,AUTOSELECT=YES,CHANNELS=\"1\",URI=\"t2.m3u8\"",
            ]
        );
        assert_eq!(lines(&published.text(Name::Manifest), "<Label>").last(), Some(&"French</Label>"));
        assert_eq!(published.frames(Name::Manifest, "a:1").len(), 283);
    }
}

#[test]
fn high_dynamic_range_is_declared() {
    for (codec, transfer, range, number) in
        [("libx264", "smpte2084", "PQ", 16), ("libvpx-vp9", "arib-std-b67", "HLG", 18)]
    {
        let colour = format!("-color_primaries bt2020 -colorspace bt2020nc -color_trc {transfer}");
        let file = make(&format!("{VIDEO} -t 0.2 -c:v {codec} {colour} out.mp4"));
        let published = Published::new(&Stored::new(&file), &Selection::default());
        assert!(published.text(Name::Multivariant).contains(&format!("VIDEO-RANGE={range},")));
        assert!(
            published.text(Name::Manifest).contains(&format!("TransferCharacteristics\" value=\"{number}\""))
        );
    }
}

#[test]
fn names_and_languages_stay_text() {
    let mut stored = Stored::new(&BASE);
    for _ in 0..2 {
        stored.add_text(&subtitles("00:01.000 --> 00:02.000\nHello"));
    }
    for track in &mut stored.timeline.tracks {
        track.name = Some("a\",URI=\"b\r\n#EXT-X-ENDLIST\u{1}</Label>&".into());
        track.language = Some("en\" x=\"".into());
    }
    let published = Published::new(&stored, &Selection::default());
    let name = "a”,URI=”b #EXT-X-ENDLIST</Label>&";
    assert_eq!(
        lines(&published.text(Name::Multivariant), "#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"subtitles\","),
        [
            format!("NAME=\"{name}\",LANGUAGE=\"und\",DEFAULT=NO,AUTOSELECT=YES,URI=\"t3.m3u8\""),
            format!("NAME=\"{name} (4)\",LANGUAGE=\"und\",DEFAULT=NO,AUTOSELECT=NO,URI=\"t4.m3u8\""),
        ]
    );
    assert_eq!(
        lines(&published.text(Name::Manifest), "<Label>"),
        ["a&quot;,URI=&quot;b #EXT-X-ENDLIST&lt;/Label&gt;&amp;</Label>"; 4]
    );
    assert!(published.text(Name::Playlist(TrackId(3))).contains("#EXTINF:6.000000,\nt3-hls.vtt\n"));
    published.assert_plays_as(&BASE);
}

#[test]
fn every_file_has_exactly_one_name() {
    let mut stored = Stored::new(&BASE);
    stored.add_text(&subtitles("00:01.000 --> 00:02.000\nHello"));
    let presentation = Presentation::plan(&stored.timeline, &stored.strands, &Selection::default()).unwrap();
    for (name, _) in stored.files(&presentation, &Selection::default()) {
        assert_eq!(Name::parse(&name.to_string()), Some(name));
    }
    for text in
        ["", "t", "t1", "t01.m3u8", "t1-+1.m4s", "t1-01.m4s", "t1-key-.m4s", "../t1.vtt", "t4294967296.vtt"]
    {
        assert_eq!(Name::parse(text), None, "{text}");
    }
}
