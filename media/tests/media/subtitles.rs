//! SRT and WebVTT files as people save them.

use ropewalk_media::text::{self, Cue, Cues, Error};

use crate::support::seconds;

const SRT: &str = "1\n00:00:01,000 --> 00:00:02,500\nДобрый вечер, дорогие друзья.\n42\n\n\
    2\n01:00:02,000 --> 01:00:03,000\nСегодня мы поговорим о погоде.\n";
const WEBVTT: &str = "WEBVTT\n\n00:00:01.000 --> 00:00:02.500\nДобрый вечер, дорогие друзья.\n42\n\n\
    01:00:02.000 --> 01:00:03.000\nСегодня мы поговорим о погоде.\n\n";

fn converted(bytes: impl AsRef<[u8]>) -> String {
    text::parse(bytes.as_ref(), None).unwrap().cues.to_webvtt()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    text::parse(bytes.as_ref(), None).unwrap_err().to_string()
}

#[test]
fn every_unicode_encoding_is_recognised_with_or_without_a_mark() {
    for source in [SRT, WEBVTT, &format!("\u{feff}{SRT}"), &format!("\u{feff}{WEBVTT}")] {
        let little: Vec<_> = source.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<_> = source.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for (bytes, encoding) in [(source.as_bytes(), "UTF-8"), (&little, "UTF-16LE"), (&big, "UTF-16BE")] {
            let parsed = text::parse(bytes, None).unwrap();
            assert_eq!(
                (parsed.cues.to_webvtt(), parsed.encoding, parsed.notes),
                (WEBVTT.into(), encoding, vec![])
            );
        }
    }
    let wide = format!("\u{feff}{SRT}")
        .chars()
        .flat_map(|letter| u32::from(letter).to_le_bytes())
        .collect::<Vec<_>>();
    assert_eq!(converted(wide), WEBVTT);
}

#[test]
fn a_code_page_is_guessed_aloud_or_taken_from_the_caller() {
    let bytes = encoding_rs::WINDOWS_1251.encode(SRT).0;
    let guessed = text::parse(&bytes, None).unwrap();
    assert_eq!(guessed.cues.to_webvtt(), WEBVTT);
    assert_eq!(
        guessed.notes,
        ["Read the file as windows-1251; if its letters look wrong, name its encoding."]
    );
    let named = text::parse(&bytes, Some("latin-1")).unwrap();
    assert!(named.notes.is_empty() && named.cues.cues[0].text.starts_with("Äîáðûé"));
    assert_eq!(text::parse(&bytes, Some("klingon")), Err(Error::UnknownEncoding("klingon".into())));
    assert!(matches!(text::parse(&bytes, Some("utf-8")), Err(Error::Line { number: 3, .. })));
    assert!(
        refusal([SRT.as_bytes(), b"\xff"].concat()).starts_with("line 9 of the subtitles is not valid UTF-8")
    );
}

#[test]
fn line_ends_blank_lines_and_spellings_of_times_make_no_difference() {
    for (from, to) in [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "\r\r\n"),
        ("\n", "\n\n"),
        ("\n", " \t\n"),
        ("\n\n", "\n"),
        (",000", ".000"),
        (",000", ":000"),
        (",000", ""),
        (",500", ",5"),
        ("00:00:0", "0:"),
        (" --> ", "-->"),
        (" --> ", " \u{2014}> "),
        ("\n2\n", "\n\u{feff}2\n"),
        ("\n2\n", "\n"),
        ("1\n00", "\n\nMade by hand\n\n1\n00"),
        (",500", ",500  X1:40 X2:600 Y1:20 Y2:50"),
    ] {
        assert_eq!(converted(SRT.replace(from, to)), WEBVTT, "{to:?}");
    }
}

#[test]
fn srt_styling_becomes_webvtt_and_everything_else_stays_text() {
    for (source, expected) in [
        ("<I>open <b>both</i> plain</b>", "\n<i>open <b>both</b></i> plain"),
        ("<font color=\"#00FF00\"><u>green", "\n<c.lime><u>green</u></c>"),
        ("{\\an8}{\\i1}top{\\i0}", " line:0\n<i>top</i>"),
        ("<script>1 < 2 & 3 &amp; {x}", "\n&lt;script&gt;1 &lt; 2 &amp; 3 &amp; {x}"),
        ("this --> that", "\nthis --&gt; that"),
        ("\u{202b}!שלום\u{202c}\u{200f}", "\n\u{202b}!שלום\u{202c}\u{200f}"),
    ] {
        let served = converted(format!("1\n00:00:01,000 --> 00:00:02,000\n{source}"));
        assert_eq!(served, format!("WEBVTT\n\n00:00:01.000 --> 00:00:02.000{expected}\n\n"));
    }
}

#[test]
fn webvtt_keeps_its_styles_ids_and_settings_and_drops_its_notes() {
    let source = "WEBVTT - a title\nKind: captions\n\nSTYLE\n::cue { color: red }\n\nNOTE one\ntwo\n\n\
        second\n00:03.000 --> 00:04.000 align:middle position:20%,start other:1\n<v Ann>Later\n\nNOTE\nthree\n\n\
        00:01.000 --> 00:05.000\nNOTE this\n\n00:06.000 --> 00:06.000\nNever\n";
    let parsed = text::parse(source.as_bytes(), None).unwrap();
    assert_eq!(
        parsed.cues.to_webvtt(),
        "WEBVTT\n\nSTYLE\n::cue { color: red }\n\n00:00:01.000 --> 00:00:05.000\nNOTE this\n\n\
         second\n00:00:03.000 --> 00:00:04.000 align:center position:20%,line-left\n<v Ann>Later\n\n"
    );
    assert_eq!(parsed.notes, ["Left out the cues that have no text or no duration: 1 in all."]);
}

#[test]
fn a_wrong_line_is_named() {
    for (wrong, words) in [
        ("01:00:02,000 --> 01:00:0x,000", "has no valid times"),
        ("01:00:02,000 --> 01:61:03,000", "has no valid times"),
        ("01:00:02,000 01:00:03,000", "has no valid times"),
        ("-01:00:02,000 --> 01:00:03,000", "has no valid times"),
        ("01:00:02,000 --> 00:00:03,000", "ends before it starts"),
        ("01:00:02,000 --> 4000000000:00:03,000", "ends after 1000 hours"),
    ] {
        let message = refusal(SRT.replace("01:00:02,000 --> 01:00:03,000", wrong));
        assert!(message.starts_with(&format!("line 7 of the subtitles ({wrong:?}) {words}")), "{message}");
    }
    for (source, words) in [
        ("", "is empty"),
        ("WEBVTT\n", "no text follows"),
        ("[Script Info]", "no text in the file has times"),
    ] {
        assert!(refusal(source).contains(words));
    }
    assert!(refusal(vec![b' '; (16 << 20) + 1]).contains("too large"));
}

#[test]
fn no_text_can_break_out_of_its_cue() {
    let title = "<b> & co\n\n00:00:09.000 --> 00:00:10.000\nmore";
    let cue = Cue {
        id: "a\n\n-->".into(),
        settings: "\n\nb".into(),
        ..Cue::plain(seconds(1.0)..seconds(2.0), title)
    };
    let served = Cues { header: "00:01.000 --> 00:02.000\nc\n\n".into(), cues: vec![cue] }.to_hls_webvtt();
    assert!(served.starts_with("WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n\n"));
    let cues = text::parse(served.as_bytes(), None).unwrap().cues.cues;
    assert_eq!(cues.iter().map(Cue::plain_text).collect::<Vec<_>>(), [title.replace("\n\n", "\n")]);
}

#[test]
fn other_formats_keep_their_times_lines_and_faces() {
    let substation = "[Script Info]\n[V4+ Styles]\nFormat: Name, Italic, Alignment\nStyle: Top, -1, 8\n[Events]\n\
        Format: Layer, Start, End, Style, Text\nComment: 0,0:00:00.00,0:00:09.00,Top,unseen\n\
        Dialogue: 0,0:00:01.50,0:00:02.00,Top,a, <b>{\\i0\\p1}m 0 0{\\p0}\\Nc\n";
    let ttml = r#"<?xml version="1.0"?><tt xmlns:p="p" p:tickRate="10"><head><style xml:id="s" fontStyle="italic"/></head>
        <body><div begin="1s"><p begin="5t" end="00:00:01"> <span style="s">a,  &lt;b></span><br/>c </p></div></body></tt>"#;
    let sbv = "0:00:01.500,0:00:02.000\na, <b>\nc\n";
    for (source, expected) in
        [(substation, "<i>a, &lt;b&gt;</i>\nc"), (ttml, "<i>a, &lt;b&gt;</i>\nc"), (sbv, "a, &lt;b&gt;\nc")]
    {
        let cues = ropewalk_media::text::parse(source.as_bytes(), None).unwrap().cues.cues;
        let found =
            Vec::from_iter(cues.iter().map(|it| (it.time.start.seconds(), it.time.end.seconds(), &*it.text)));
        assert_eq!(found, [(1.5, 2.0, expected)], "{source}");
    }
    for wrong in
        [substation.replace("0:00:02.00", "soon"), ttml.replace("5t", "5x"), ttml.replace("</tt>", "")]
    {
        assert!(refusal(wrong).starts_with("line "));
    }
}
