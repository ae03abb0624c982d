//! Parsers for the values of settings. Each error says what to give instead.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use axum::http::Uri;
use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ipnet::IpNet;
use ropewalk_node::NetworkRate;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rate {
    Detect,
    Unlimited,
    BitsPerSecond(u64),
}

/// A parser that lets `--help` list the choices.
pub fn one_of<T>(choices: &[T]) -> impl TypedValueParser<Value = T> + use<T>
where
    T: ToString + FromStr<Err = String> + Clone + Send + Sync + 'static,
{
    // clap keeps the names for as long as the process runs.
    let names = choices.iter().map(|choice| &*choice.to_string().leak());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<T>())
}

/// A size in bytes, from a number and its unit.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let size = text.parse::<ByteSize>().ok().filter(|_| text.ends_with(char::is_alphabetic));
    let bytes = size.map(|size| size.0).filter(|bytes| (1..1 << 60).contains(bytes));
    bytes.ok_or_else(|| "give a size with its unit, such as 64KiB, 512MiB or 2GiB".into())
}

pub fn size_within(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| {
        let bytes = Some(parse_size(text)?).filter(|bytes| range.contains(bytes));
        bytes.ok_or_else(|| format!("give from {} to {}", ByteSize(*range.start()), ByteSize(*range.end())))
    }
}

/// A time of up to ten years, from a number and its unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0), ("d", 86400.0)];
    let seconds = units
        .iter()
        .find_map(|(unit, factor)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * factor));
    let seconds = seconds.filter(|seconds| (1e-3..=3650.0 * 86400.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "give a time with its unit, such as 30s, 5m, 2h or 7d".into())
}

pub fn parse_listen(text: &str) -> Result<String, String> {
    let whole = text.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty() && !host.contains(['/', ' ']) && port.parse::<u16>().is_ok()
    });
    whole
        .then(|| text.into())
        .ok_or_else(|| "give a host and a port, such as 0.0.0.0:8080 or [::]:443".into())
}

fn origin(text: &str, schemes: [&str; 2]) -> Option<String> {
    text.parse::<Uri>().ok().and_then(|uri| {
        let (scheme, host) = (uri.scheme_str()?, uri.authority()?);
        let plain = uri.path_and_query().is_none_or(|path| path == "/") && !host.as_str().contains('@');
        (plain && schemes.contains(&scheme)).then(|| format!("{scheme}://{host}"))
    })
}

pub fn parse_rtmp_url(text: &str) -> Result<String, String> {
    origin(text, ["rtmp", "rtmps"])
        .ok_or_else(|| "give a scheme and a host with no path, such as rtmp://video.example.org:1935".into())
}

pub fn parse_public_url(text: &str) -> Result<String, String> {
    origin(text, ["http", "https"])
        .ok_or_else(|| "give a scheme and a host with no path, such as https://video.example.org".into())
}

/// The path goes into playlists and manifests as it is, so it is kept plain.
pub fn parse_media_url(text: &str) -> Result<String, String> {
    let path_at = text.match_indices('/').nth(2).map_or(text.len(), |slash| slash.0);
    let (origin, path) = (parse_public_url(&text[..path_at]).ok(), text[path_at..].trim_end_matches('/'));
    let is_plain = |name: &str| {
        !matches!(name, "" | "stream")
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    origin.filter(|_| path.split('/').skip(1).all(is_plain)).map(|origin| origin + path).ok_or_else(|| {
        "give a URL whose path has only letters, digits, - and _, such as https://video.example.org/node-1".into()
    })
}

pub fn parse_percent(text: &str) -> Result<f64, String> {
    let percent =
        text.strip_suffix('%').or((text == "0").then_some(text)).and_then(|it| it.trim().parse::<f64>().ok());
    percent
        .filter(|it| (0.0..=100.0).contains(it))
        .map(|it| it / 100.0)
        .ok_or_else(|| "give 0% to 100%, such as 33%".into())
}

pub fn parse_member_url(text: &str) -> Result<String, String> {
    let is_a_place = |url: &String| !["://0.0.0.0", "://[::]"].iter().any(|any| url.contains(any));
    let url = parse_public_url(text).ok().filter(is_a_place);
    url.ok_or_else(|| {
        "give a member's own address, such as http://10.0.0.1:8080 or https://a.example.org".into()
    })
}

pub fn parse_zone(text: &str) -> Result<String, String> {
    let plain = (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    plain.then(|| text.into()).ok_or_else(|| "give up to 64 ASCII letters, digits and punctuation".into())
}

pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let network =
        text.parse().or_else(|_| text.parse::<IpAddr>().map(|address| address.to_canonical().into()));
    network.map_err(|_| "give an IP address or a network, such as 127.0.0.1 or 10.0.0.0/24".into())
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_unit =
            [("kbit/s", 1e3), ("Mbit/s", 1e6), ("Gbit/s", 1e9)].into_iter().find_map(|(unit, factor)| {
                let bits = text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * factor;
                (1e3..1e15).contains(&bits).then_some(Self::BitsPerSecond(bits.round() as u64))
            });
        match text {
            "detect" => Ok(Self::Detect),
            "unlimited" => Ok(Self::Unlimited),
            _ => with_unit
                .ok_or_else(|| "give a rate such as 800Mbit/s or 1Gbit/s, `unlimited` or `detect`".into()),
        }
    }
}

impl Rate {
    pub fn for_node(self, listen: IpAddr) -> NetworkRate {
        match self {
            Self::Detect => NetworkRate::Detect(listen),
            Self::Unlimited => NetworkRate::Unlimited,
            Self::BitsPerSecond(rate) => NetworkRate::BitsPerSecond(rate),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_in_bits() {
        assert_eq!("2.5Gbit/s".parse(), Ok(Rate::BitsPerSecond(2_500_000_000)));
        assert_eq!("128 kbit/s".parse(), Ok(Rate::BitsPerSecond(128_000)));
        assert_eq!("unlimited".parse(), Ok(Rate::Unlimited));
        for text in ["", "1000", "1GB/s", "0Mbit/s", "-1Gbit/s", "NaNGbit/s", "infGbit/s"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_needs_a_unit() {
        assert_eq!(parse_size("2GiB"), Ok(2 << 30));
        assert_eq!(parse_size("1.5 GB"), Ok(1_500_000_000));
        for text in ["", "512", "0GiB", "-1GiB", "lots", "99999999999999999999GiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_needs_a_unit() {
        for (text, milliseconds) in [("250ms", 250), ("1.5s", 1500), ("5 m", 300_000), ("2d", 172_800_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(milliseconds)));
        }
        for text in ["", "30", "0s", "-1s", "NaNs", "infd", "1e99h", "s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_member_s_url_is_one_that_can_be_called() {
        assert_eq!(parse_member_url("http://10.0.0.1:8080/").as_deref(), Ok("http://10.0.0.1:8080"));
        for text in
            ["10.0.0.1:8080", "https://0.0.0.0", "http://0.0.0.0:8080", "http://[::]:8080", "http://a/b"]
        {
            assert!(parse_member_url(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_media_url_may_have_a_plain_path() {
        assert_eq!(
            parse_media_url("https://video.example/node-1/").as_deref(),
            Ok("https://video.example/node-1")
        );
        assert_eq!(parse_media_url("http://a:81").as_deref(), Ok("http://a:81"));
        for text in
            ["", "/a", "https://a/b?c", "https://a//b", "https://a/stream", "https://a/<b>", "https://a/.."]
        {
            assert!(parse_media_url(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_is_in_percent() {
        assert_eq!(["50%", "0"].map(parse_percent), [Ok(0.5), Ok(0.0)]);
        assert!(["0.5", "101%", "-1%", "NaN%", "%"].iter().all(|text| parse_percent(text).is_err()));
    }

    #[test]
    fn a_public_url_is_an_origin() {
        assert_eq!(
            parse_public_url("https://video.example:8443/").as_deref(),
            Ok("https://video.example:8443")
        );
        for text in ["video.example", "ftp://video.example", "http://a/b", "http://a?b", "http://user@a"] {
            assert!(parse_public_url(text).is_err(), "{text}");
        }
    }
}
