//! Whose word on a request's origin counts.

use std::net::{IpAddr, SocketAddr};
use std::sync::Once;

use axum::http::HeaderMap;
use axum::http::uri::Authority;
use ipnet::IpNet;
use ropewalk_api::Origin;

const FOR: &str = "x-forwarded-for";
const PROTO: &str = "x-forwarded-proto";
const HOST: &str = "x-forwarded-host";

pub struct Proxies {
    trusted: Vec<IpNet>,
    warning: Once,
}

impl Proxies {
    pub fn new(trusted: Vec<IpNet>) -> Self {
        Self { trusted, warning: Once::new() }
    }

    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address))
    }

    /// Takes the forwarded headers off a request, and follows them back as far as trusted proxies wrote them.
    ///
    /// `Forwarded` never counts: a proxy that writes only the others passes on the one that a client made up.
    pub fn resolve(&self, mut origin: Origin, headers: &mut HeaderMap) -> Origin {
        let mut hops = 0;
        if self.trusts(origin.address) {
            for entry in entries(headers, FOR).into_iter().rev() {
                let address = entry.parse().or_else(|_| entry.parse::<SocketAddr>().map(|both| both.ip()));
                let Some(address) = address.ok().filter(|_| self.trusts(origin.address)) else { break };
                (origin.address, hops) = (address.to_canonical(), hops + 1);
            }
            // A proxy that names no client may have any.
            origin.relayed &= hops == 0;
            // Proxies either add to these lists or replace them.
            let outermost = |name| entries(headers, name).into_iter().rev().take(hops.max(1)).next_back();
            origin.secure =
                outermost(PROTO).map_or(origin.secure, |scheme| scheme.eq_ignore_ascii_case("https"));
            let host = outermost(HOST)
                .filter(|host| !host.contains('@'))
                .and_then(|host| host.parse::<Authority>().ok());
            origin.host = host.or(origin.host);
        } else if headers.contains_key(FOR) {
            let from = origin.address;
            self.warning.call_once(|| {
                tracing::warn!(%from, "ignoring X-Forwarded-For; if that is your proxy, name it with --trusted-proxy");
            });
        }
        for name in [FOR, PROTO, HOST, "forwarded", "x-real-ip"] {
            headers.remove(name);
        }
        origin
    }
}

/// One that is not text stays in the list, empty, so that what a client wrote before it is never reached.
fn entries<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    let entries =
        headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    entries.map(|entry| str::from_utf8(entry.trim_ascii()).unwrap_or_default()).collect()
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;

    use super::*;

    fn resolve(from: &str, lines: &[(&'static str, &[u8])]) -> String {
        let mut headers = HeaderMap::new();
        for (name, value) in lines {
            headers.append(*name, HeaderValue::from_bytes(value).unwrap());
        }
        let direct = Origin {
            address: from.parse().unwrap(),
            secure: false,
            relayed: true,
            host: "inner".parse().ok(),
        };
        let origin = Proxies::new(vec!["10.0.0.0/24".parse().unwrap()]).resolve(direct, &mut headers);
        assert!(headers.is_empty());
        assert_eq!(origin.relayed, origin.address.to_string() == from);
        format!("{} {}", origin.address, origin.url().unwrap())
    }

    #[test]
    fn forwarded_headers_count_only_from_a_trusted_proxy() {
        let lines = [(FOR, &b"192.0.2.1"[..]), (PROTO, b"https"), (HOST, b"outer:8443")];
        assert_eq!(resolve("10.0.0.1", &lines), "192.0.2.1 https://outer:8443");
        assert_eq!(resolve("10.0.1.1", &lines), "10.0.1.1 http://inner");
        assert_eq!(
            resolve("10.0.0.1", &[("forwarded", b"for=192.0.2.1;proto=https")]),
            "10.0.0.1 http://inner"
        );
    }

    #[test]
    fn what_a_client_wrote_before_the_proxies_did_is_never_reached() {
        for (list, client) in [
            (&b"127.0.0.1, 192.0.2.1"[..], "192.0.2.1"),
            (b"10.0.0.9, 192.0.2.1:4711, 10.0.0.2", "192.0.2.1"),
            (b"\xff, [2001:db8::1]:4711", "2001:db8::1"),
            (b"::ffff:192.0.2.1", "192.0.2.1"),
            (b"127.0.0.1, unknown", "10.0.0.1"),
        ] {
            assert_eq!(resolve("10.0.0.1", &[(FOR, list)]), format!("{client} http://inner"));
        }
        let chain =
            [(FOR, &b"192.0.2.1"[..]), (FOR, b"10.0.0.2"), (PROTO, b"https, http"), (HOST, b"made.up, a, b")];
        assert_eq!(resolve("10.0.0.1", &chain), "192.0.2.1 https://a");
    }
}
