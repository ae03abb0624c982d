//! Media playlists (RFC 8216, 4.3.2, 4.3.3 and 6.2.1).

use std::collections::BTreeSet;

use super::syntax::{self, Attributes, Line};
use super::{Verdict, require};

/// A media playlist that breaks no rule.
#[derive(Debug, Default)]
pub struct Media {
    pub target_s: u64,
    pub kind: Option<String>,
    pub has_only_keyframes: bool,
    pub is_dated: bool,
    pub has_ended: bool,
    /// The duration and the URI of each segment.
    pub segments: Vec<(f64, String)>,
}

impl Media {
    pub fn read(text: &str) -> Verdict<Self> {
        let ((lines, version), mut this) = (syntax::lines(text)?, Self::default());
        let (mut seen, mut duration_s) = (BTreeSet::new(), None);
        for line in lines {
            require(!this.has_ended, "ENDLIST comes last")?;
            let (name, value) = match line {
                Line::Tag(name, value) => (name, value),
                Line::Uri(uri) => {
                    require(!uri.ends_with(".m4s") || seen.contains("-X-MAP"), "MP4 segments follow a MAP")?;
                    this.segments
                        .push((duration_s.take().ok_or("a segment follows its EXTINF")?, uri.into()));
                    continue;
                }
            };
            let is_of_segment = matches!(name, "INF" | "-X-GAP" | "-X-MAP" | "-X-PROGRAM-DATE-TIME");
            require(seen.insert(name) || is_of_segment, &format!("EXT{name} comes once"))?;
            match name {
                "INF" => {
                    let own_s =
                        syntax::decimal(value.split_once(',').ok_or("a comma follows a duration")?.0)?;
                    require(version >= 3, "fractions of seconds need version 3")?;
                    require(duration_s.replace(own_s).is_none(), "a segment has one EXTINF")?;
                }
                "-X-TARGETDURATION" => this.target_s = syntax::integer(value)?,
                "-X-PLAYLIST-TYPE" if matches!(value, "VOD" | "EVENT") => this.kind = Some(value.into()),
                "-X-MAP" => {
                    syntax::uri(Attributes::read(value, "URI")?.quoted("URI")?)?;
                    require(version >= 6, "MAP needs version 6")?;
                }
                "-X-PROGRAM-DATE-TIME" => {
                    let shape: String =
                        value.chars().map(|it| if it.is_ascii_digit() { '0' } else { it }).collect();
                    require(shape == "0000-00-00T00:00:00.000Z", "a date has milliseconds and a zone")?;
                    this.is_dated = true;
                }
                "-X-I-FRAMES-ONLY" if value.is_empty() => this.has_only_keyframes = true,
                "-X-ENDLIST" if value.is_empty() => this.has_ended = true,
                "-X-GAP" if value.is_empty() => {}
                _ => return Err(format!("EXT{name}:{value} has no place in a media playlist")),
            }
        }
        require(duration_s.is_none() && !this.segments.is_empty(), "there are segments, each with a URI")?;
        require(this.target_s > 0, "TARGETDURATION is required")?;
        require(
            this.segments.iter().all(|it| it.0.round() <= this.target_s as f64),
            "no segment is longer than the target",
        )?;
        require(this.has_ended || this.kind.as_deref() != Some("VOD"), "a VOD playlist has ended")?;
        require(this.kind.is_some() || !this.has_ended, "a playlist that has ended has a type")?;
        Ok(this)
    }
}

/// Checks that a server may give `later` for a playlist that read `earlier`.
pub fn follows(earlier: &str, later: &str) -> Verdict {
    let (earlier, later) = (Media::read(earlier)?, Media::read(later)?);
    require(earlier.target_s == later.target_s, "the target never changes")?;
    require(earlier.kind == later.kind, "the type never changes")?;
    require(later.segments.starts_with(&earlier.segments), "segments are only appended")?;
    let is_same = later.has_ended && later.segments.len() == earlier.segments.len();
    require(!earlier.has_ended || is_same, "a playlist that has ended stays as it is")
}
