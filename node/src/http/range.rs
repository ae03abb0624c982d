//! Which bytes a request asks for, given its conditions (RFC 9110, 13 and 14).

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, Method, header};

/// Each part may cost a seek, so a request for more gets the whole file, as the standard allows.
const RANGES_MAX: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Whole,
    /// At least one range. None of them touch.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
    NotModified,
    PreconditionFailed,
}

/// In the order of RFC 9110, 13.2.2. There is no `Last-Modified`, so no date ever matches.
pub(super) fn evaluate(method: &Method, headers: &HeaderMap, etag: &str, size_bytes: u64) -> Wanted {
    if lists(headers, header::IF_MATCH, |tag| tag == etag) == Some(false) {
        return Wanted::PreconditionFailed;
    }
    if lists(headers, header::IF_NONE_MATCH, |tag| tag.strip_prefix("W/").unwrap_or(tag) == etag)
        == Some(true)
    {
        return Wanted::NotModified;
    }
    let unchanged = headers.get(header::IF_RANGE).is_none_or(|tag| tag == etag);
    let range = headers.get(header::RANGE).filter(|_| method == Method::GET && unchanged);
    match range.and_then(|value| parse(value.to_str().ok()?, size_bytes)) {
        Some(parts) if parts.is_empty() => Wanted::Unsatisfiable,
        Some(parts) if parts.len() <= RANGES_MAX => Wanted::Parts(coalesce(parts)),
        _ => Wanted::Whole,
    }
}

/// Whether the header lists `*` or a matching tag; `None` without the header.
fn lists(headers: &HeaderMap, name: HeaderName, matches: impl Fn(&str) -> bool) -> Option<bool> {
    let values = headers.get_all(&name).iter().filter_map(|value| value.to_str().ok());
    let mut tags = values.flat_map(|value| value.split(',')).map(str::trim);
    headers.contains_key(&name).then(|| tags.any(|tag| tag == "*" || matches(tag)))
}

/// The satisfiable ranges, or `None` for a header that is to be ignored.
fn parse(value: &str, size_bytes: u64) -> Option<Vec<Range<u64>>> {
    let (_, list) = value.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        digits.then(|| text.parse().unwrap_or(u64::MAX))
    };
    let one = |text: &str| match text.split_once('-')? {
        ("", length) => Some(size_bytes.saturating_sub(number(length)?)..size_bytes),
        (first, "") => Some(number(first)?..size_bytes),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(size_bytes))
        }
    };
    let texts = list.split(',').map(str::trim).filter(|text| !text.is_empty());
    let all = texts.map(one).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())?;
    Some(all.into_iter().filter(|range| !range.is_empty()).collect())
}

/// Joins ranges that touch. If none do, they keep the client's order.
fn coalesce(asked: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut joined = asked.clone();
    joined.sort_by_key(|range| range.start);
    joined.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    if joined.len() == asked.len() { asked } else { joined }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(method: Method, headers: &[(&'static str, &str)]) -> Wanted {
        let headers =
            headers.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
        evaluate(&method, &headers.collect(), "\"tag\"", 100)
    }

    fn parts(bounds: &[(u64, u64)]) -> Wanted {
        Wanted::Parts(bounds.iter().map(|&(start, end)| start..end).collect())
    }

    #[test]
    fn every_form_of_range_is_understood() {
        for (range, wanted) in [
            ("bytes=0-1", parts(&[(0, 2)])),
            ("bytes=-1", parts(&[(99, 100)])),
            ("BYTES=90-", parts(&[(90, 100)])),
            ("bytes=90-99999999999999999999999", parts(&[(90, 100)])),
            ("bytes=-500", parts(&[(0, 100)])),
            ("bytes=50-59,0-9 ,, 200-", parts(&[(50, 60), (0, 10)])),
            ("bytes=5-20,0-9,21-22", parts(&[(0, 23)])),
            ("bytes=100-", Wanted::Unsatisfiable),
            ("bytes=-0", Wanted::Unsatisfiable),
            ("bytes=9-5", Wanted::Whole),
            ("bytes=+1-2", Wanted::Whole),
            ("bytes=", Wanted::Whole),
            ("frames=1-2", Wanted::Whole),
            (&format!("bytes={}", "1-2,".repeat(17)), Wanted::Whole),
        ] {
            assert_eq!(ask(Method::GET, &[("range", range)]), wanted, "{range}");
        }
        assert_eq!(ask(Method::HEAD, &[("range", "bytes=0-1")]), Wanted::Whole);
    }

    #[test]
    fn conditions_come_before_the_range() {
        for (name, value, wanted) in [
            ("if-range", "\"tag\"", parts(&[(0, 2)])),
            ("if-range", "W/\"tag\"", Wanted::Whole),
            ("if-range", "Sun, 06 Nov 1994 08:49:37 GMT", Wanted::Whole),
            ("if-none-match", "\"old\", W/\"tag\"", Wanted::NotModified),
            ("if-none-match", "*", Wanted::NotModified),
            ("if-none-match", "\"old\"", parts(&[(0, 2)])),
            ("if-match", "W/\"tag\"", Wanted::PreconditionFailed),
            ("if-match", "\"tag\"", parts(&[(0, 2)])),
        ] {
            assert_eq!(ask(Method::GET, &[("range", "bytes=0-1"), (name, value)]), wanted, "{name}: {value}");
        }
    }
}
