use super::*;

const MAIN: &str = r#"#EXTM3U
#EXT-X-VERSION:6
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="One",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES,CHANNELS="2",URI="a.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="Two",LANGUAGE="de",DEFAULT=NO,AUTOSELECT=YES,CHANNELS="1",URI="a.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=9,AVERAGE-BANDWIDTH=8,CODECS="avc1.64001f,Opus",RESOLUTION=2x2,VIDEO-RANGE=SDR,FRAME-RATE=25.000,AUDIO="a"
v.m3u8
"#;
const MEDIA: &str = r#"#EXTM3U
#EXT-X-VERSION:6
#EXT-X-TARGETDURATION:4
#EXT-X-PLAYLIST-TYPE:EVENT
#EXT-X-MAP:URI="init.mp4"
#EXTINF:4.400000,
0.m4s
"#;

fn verdict(main: &str, video: &str) -> Verdict {
    presentation(main, &|uri| {
        [("a.m3u8", MEDIA), ("v.m3u8", video)].iter().find(|it| it.0 == uri).map(|it| it.1.into())
    })
}

#[test]
fn each_fault_of_a_multivariant_playlist_is_named() {
    assert_eq!(verdict(MAIN, MEDIA), Ok(()));
    for (right, wrong, rule) in [
        ("#EXTM3U", "\u{feff}#EXTM3U", "opens with"),
        ("Opus", "opus", "spelled"),
        (",Opus", "", "covers the audio"),
        ("Two", "One", "names differ"),
        ("Two", "T\"wo", "commas part"),
        ("Two", "{$two}", "quoted string"),
        ("\"de\"", "\"en\"", "automatic choices"),
        ("LANGUAGE=\"de\",", "", "LANGUAGE is required"),
        ("DEFAULT=NO", "DEFAULT=YES", "one default"),
        ("DEFAULT=NO", "FORCED=YES", "only subtitles"),
        ("YES,AUTOSELECT=YES", "YES,AUTOSELECT=NO", "automatically"),
        ("BANDWIDTH=8", "BANDWIDTH=10", "within the peak"),
        ("RESOLUTION=2x2,", "", "RESOLUTION is required"),
        ("AUDIO=\"a\"", "AUDIO=\"b\"", "groups exist"),
        ("v.m3u8", "w.m3u8", "missing"),
    ] {
        let found = verdict(&MAIN.replace(right, wrong), MEDIA);
        assert!(found.as_ref().is_err_and(|it| it.contains(rule)), "{wrong}: {found:?}");
    }
}

#[test]
fn each_fault_of_a_media_playlist_is_named() {
    for (right, wrong, rule) in [
        ("4.4", "4.5", "longer than the target"),
        ("DURATION:4", "DURATION:5", "agree on their target"),
        ("VERSION:6", "VERSION:5", "needs version 6"),
        ("EVENT", "VOD", "has ended"),
        ("#EXT-X-MAP", "#", "follow a MAP"),
        ("4.400000,", "4.400000", "a comma"),
        ("0.m4s", "0.m4s\n1.m4s", "its EXTINF"),
    ] {
        let found = verdict(MAIN, &MEDIA.replace(right, wrong));
        assert!(found.as_ref().is_err_and(|it| it.contains(rule)), "{wrong}: {found:?}");
    }
}

#[test]
fn a_growing_playlist_may_only_be_appended_to() {
    let longer = format!("{MEDIA}#EXTINF:1.0,\n1.m4s\n");
    assert_eq!(follows(MEDIA, &longer), Ok(()));
    for changed in [longer.replace("DURATION:4", "DURATION:5"), longer.replace("4.4", "4.3")] {
        assert!(follows(MEDIA, &changed).is_err(), "{changed}");
    }
    assert!(follows(&format!("{MEDIA}#EXT-X-ENDLIST\n"), &longer).is_err());
}
