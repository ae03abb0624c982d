//! The login cookie, which counts only on requests from the server's own pages.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, header};
use ropewalk_api::{Origin, Problem, ProblemKind};

use crate::Shared;
use crate::catalog::TokenHash;

pub const COOKIE: &str = "ropewalk_login";

pub struct Cookie {
    pub name: &'static str,
    pub same_site: &'static str,
}

pub const LOGIN: Cookie = Cookie { name: COOKIE, same_site: "Strict" };

impl Cookie {
    /// Browsers let no other host, and no page without TLS, set a cookie with this prefix.
    fn start(&self, origin: &Origin) -> String {
        format!("{}{}=", if origin.secure { "__Host-" } else { "" }, self.name)
    }

    pub fn set(&self, origin: &Origin, value: &str, lifetime_s: u64) -> (HeaderName, String) {
        let (start, same_site, secure) =
            (self.start(origin), self.same_site, if origin.secure { "; Secure" } else { "" });
        (
            header::SET_COOKIE,
            format!("{start}{value}; Path=/; Max-Age={lifetime_s}; HttpOnly; SameSite={same_site}{secure}"),
        )
    }

    pub fn get<'a>(&self, headers: &'a HeaderMap, origin: &Origin) -> Option<&'a [u8]> {
        let (start, lines) = (self.start(origin), headers.get_all(header::COOKIE).iter());
        let mut cookies = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        cookies.find_map(|cookie| cookie.trim_ascii().strip_prefix(start.as_bytes()))
    }
}

pub fn set_cookie(origin: &Origin, secret: &str, lifetime_s: u64) -> [(HeaderName, String); 1] {
    [LOGIN.set(origin, secret, lifetime_s)]
}

/// The hash of the request's login. A read from a foreign page is anonymous, and a write is refused.
pub fn login_hash(shared: &Shared, parts: &Parts, origin: &Origin) -> Result<Option<TokenHash>, Problem> {
    let Some(secret) = LOGIN.get(&parts.headers, origin) else { return Ok(None) };
    match check_own_page(shared, &parts.headers, origin) {
        Err(_) if parts.method.is_safe() => Ok(None),
        checked => checked.map(|()| Some(TokenHash::of(secret))),
    }
}

/// Refuses what a page of another origin sent. `SameSite` would let in other ports and subdomains.
///
/// Browsers send `Sec-Fetch-Site` under TLS and to loopback, and `Origin` with every write. A write
/// with neither comes from no browser.
pub fn check_own_page(shared: &Shared, headers: &HeaderMap, origin: &Origin) -> Result<(), Problem> {
    let is_own = match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(page)) => {
            let mut own = origin.url().into_iter().chain(shared.config.public_url.clone());
            own.any(|url| url.as_bytes().eq_ignore_ascii_case(page.as_bytes()))
        }
        (None, None) => true,
    };
    let why = "a login works only from this server's own pages; from others, send a bearer token";
    if is_own { Ok(()) } else { Err(ProblemKind::Forbidden.because(why)) }
}
