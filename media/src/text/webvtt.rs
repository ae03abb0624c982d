//! Writes WebVTT. Whatever a cue holds, it stays one cue.

use std::fmt;

use ropewalk_rope::RopeTime;

use super::{Cues, to_milliseconds};

impl Cues {
    /// A WebVTT file, for `<track>` elements and for download.
    pub fn to_webvtt(&self) -> String {
        self.write("WEBVTT\n\n")
    }

    /// The same as an HLS segment, which must tie its times to the media's (RFC 8216, 3.5).
    pub fn to_hls_webvtt(&self) -> String {
        self.write("WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n\n")
    }

    fn write(&self, opening: &str) -> String {
        let mut out = opening.to_owned();
        let is_definition = |block: &&str| block.starts_with("STYLE") || block.starts_with("REGION");
        for block in self.header.split("\n\n").filter(is_definition) {
            out += &(lines(block, "\n") + "\n\n");
        }
        for cue in &self.cues {
            let (id, settings, text) =
                (lines(&cue.id, " "), lines(&cue.settings, " "), lines(&cue.text, "\n"));
            if text.is_empty() || to_milliseconds(cue.time.start) >= to_milliseconds(cue.time.end) {
                continue;
            }
            if !id.is_empty() && !["NOTE", "STYLE", "REGION"].iter().any(|keyword| id.starts_with(keyword)) {
                out += &(id + "\n");
            }
            let times = format!("{} --> {} {settings}", Timestamp(cue.time.start), Timestamp(cue.time.end));
            out += &format!("{}\n{text}\n\n", times.trim_end());
        }
        out
    }
}

/// A blank line would end a cue, and an arrow would start one.
fn lines(text: &str, separator: &str) -> String {
    let text = text.replace('\0', "");
    let lines: Vec<_> = text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()).collect();
    lines.join(separator).replace("-->", "--&gt;")
}

pub(super) struct Timestamp(pub RopeTime);

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let milliseconds = to_milliseconds(self.0).max(0);
        let (seconds, fraction) = (milliseconds / 1000, milliseconds % 1000);
        write!(f, "{:02}:{:02}:{:02}.{fraction:03}", seconds / 3600, seconds / 60 % 60, seconds % 60)
    }
}
