//! A strict reader of HLS playlists, by RFC 8216 and Apple's HLS Authoring Specification.
//!
//! It shares nothing with the code that writes them. A debug build runs it on every presentation.

mod media;
mod multivariant;
mod syntax;

pub use self::media::{Media, follows};

/// The first rule that is broken.
type Verdict<T = ()> = Result<T, String>;

fn require(holds: bool, rule: &str) -> Verdict {
    if holds { Ok(()) } else { Err(rule.into()) }
}

/// Checks a multivariant playlist, and those that `fetch` gives for its URIs.
pub fn presentation(text: &str, fetch: &dyn Fn(&str) -> Option<String>) -> Verdict {
    let mut shared = None;
    for link in multivariant::read(text).map_err(|rule| format!("{rule}, in:\n{text}"))? {
        let mut check = || {
            let media = Media::read(&fetch(link.uri).ok_or("the playlist is missing")?)?;
            require(
                media.has_only_keyframes == link.has_only_keyframes,
                "I-FRAMES-ONLY goes with I-FRAME-STREAM-INF",
            )?;
            // RFC 8216, 6.2.4.
            if media.kind.as_deref() == Some("VOD") && (link.is_subtitles || link.has_only_keyframes) {
                return Ok(());
            }
            let own = (media.target_s, media.kind, media.is_dated);
            require(
                *shared.get_or_insert(own.clone()) == own,
                "streams agree on their target, type and dates",
            )
        };
        check().map_err(|rule| format!("{}: {rule}", link.uri))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests;
