//! Lines, tags and attribute lists (RFC 8216, 4.1 and 4.2).

use std::collections::BTreeMap;

use super::{Verdict, require};

pub(super) enum Line<'a> {
    /// Its name without `#EXT`, and what follows the colon.
    Tag(&'a str, &'a str),
    Uri(&'a str),
}

/// The lines after the first, and the version.
pub(super) fn lines(text: &str) -> Verdict<(Vec<Line<'_>>, u64)> {
    let body = text.strip_prefix("#EXTM3U\n").ok_or("a playlist opens with EXTM3U")?;
    require(
        !text.chars().any(|letter| letter.is_control() && letter != '\n'),
        "there are no control characters",
    )?;
    let (mut lines, mut version) = (Vec::new(), None);
    for line in body.lines().filter(|line| !line.is_empty()) {
        require(line.trim() == line, "a line has no space around it")?;
        match line.strip_prefix("#EXT").map(|tag| tag.split_once(':').unwrap_or((tag, ""))) {
            Some(("-X-VERSION", value)) => {
                require(version.replace(integer(value)?).is_none(), "VERSION comes once")?
            }
            Some((name, value)) => lines.push(Line::Tag(name, value)),
            None if line.starts_with('#') => {}
            None => lines.push(Line::Uri(uri(line)?)),
        }
    }
    Ok((lines, version.unwrap_or(1)))
}

pub(super) fn uri(text: &str) -> Verdict<&str> {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"\"<>\\^`{|}".contains(&byte);
    require(!text.is_empty() && text.bytes().all(is_allowed), "a URI has only the characters of RFC 3986")
        .map(|()| text)
}

pub(super) fn integer(text: &str) -> Verdict<u64> {
    let number = text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()));
    number.ok_or_else(|| format!("{text:?} is no decimal integer"))
}

pub(super) fn decimal(text: &str) -> Verdict<f64> {
    let number = text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    number.ok_or_else(|| format!("{text:?} is no decimal number"))
}

/// Values keep their quotes.
#[derive(Clone, PartialEq)]
pub(super) struct Attributes<'a>(pub BTreeMap<&'a str, &'a str>);

impl<'a> Attributes<'a> {
    /// `known` names all that the tag may have.
    pub fn read(mut text: &'a str, known: &str) -> Verdict<Self> {
        let mut all = BTreeMap::new();
        loop {
            let (name, rest) = text.split_once('=').ok_or("an attribute has a name and a value")?;
            require(known.split(' ').any(|it| it == name), &format!("{name} is no attribute of this tag"))?;
            let length = match rest.strip_prefix('"') {
                Some(quoted) => quoted.find('"').ok_or("a quoted string ends")? + 2,
                None => rest.find([',', '"', ' ']).unwrap_or(rest.len()),
            };
            require(length > 0 && all.insert(name, &rest[..length]).is_none(), "an attribute has one value")?;
            text = match &rest[length..] {
                "" => return Ok(Self(all)),
                rest => rest.strip_prefix(',').ok_or("commas part attributes")?,
            };
        }
    }

    pub fn plain(&self, name: &str) -> Verdict<&'a str> {
        self.0.get(name).copied().ok_or_else(|| format!("{name} is required"))
    }

    pub fn quoted(&self, name: &str) -> Verdict<&'a str> {
        let inner = self.plain(name)?.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
        // `{$` would open a variable.
        inner
            .filter(|it| !it.is_empty() && !it.contains("{$"))
            .ok_or_else(|| format!("{name} is a quoted string"))
    }

    pub fn flag(&self, name: &str) -> Verdict<Option<bool>> {
        match self.0.get(name).copied() {
            None => Ok(None),
            Some(value @ ("YES" | "NO")) => Ok(Some(value == "YES")),
            Some(_) => Err(format!("{name} is YES or NO")),
        }
    }
}
