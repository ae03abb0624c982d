//! Callers of a server, and short ways to make them.

use std::fs::File;

use reqwest::blocking::{RequestBuilder, Response};
use ropewalk_api::access::{IssuedShare, IssuedToken};
use ropewalk_api::{Rope, RopePage};
use serde_json::{Value, json};

use crate::common::{self, Server, media};

pub const PASSWORD: &str = "correct horse";
/// An id that nothing has.
pub const NO_ID: &str = "00000000000000000000000000";

#[derive(Clone)]
pub enum Proof {
    None,
    Token(String),
    Cookie(String),
    Link(String),
}

#[derive(Clone)]
pub struct Caller<'a> {
    pub server: &'a Server,
    pub proof: Proof,
}

pub fn admin(server: &Server) -> Caller<'_> {
    Caller { server, proof: Proof::Token(server.token.clone()) }
}

pub fn nobody(server: &Server) -> Caller<'_> {
    Caller { server, proof: Proof::None }
}

pub fn try_login(server: &Server, name: &str, password: &str) -> Response {
    nobody(server).send("POST /api/v1/login", json!({"name": name, "password": password}))
}

pub fn login<'a>(server: &'a Server, name: &str, password: &str) -> Caller<'a> {
    let response = try_login(server, name, password);
    assert_eq!(response.status(), 200);
    let cookie = response.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    Caller { server, proof: Proof::Cookie(cookie.into()) }
}

impl<'a> Caller<'a> {
    /// `route` is such as `GET /healthz`.
    pub fn request(&self, route: &str) -> RequestBuilder {
        let (method, path) = route.split_once(' ').unwrap();
        let request = self.server.anonymous(method.parse().unwrap(), path);
        match &self.proof {
            Proof::None => request,
            Proof::Token(token) => request.bearer_auth(token),
            Proof::Cookie(cookie) => request.header("cookie", cookie),
            Proof::Link(secret) => request.query(&[("share", secret)]),
        }
    }

    /// A null `body` is none.
    pub fn send(&self, route: &str, body: Value) -> Response {
        let request = self.request(route);
        if body.is_null() { request } else { request.json(&body) }.send().unwrap()
    }

    pub fn status(&self, route: &str) -> u16 {
        self.send(route, Value::Null).status().as_u16()
    }

    #[track_caller]
    pub fn expect(&self, status: u16, route: &str, body: Value) -> Value {
        let response = self.send(route, body);
        let (found, text) = (response.status(), response.text().unwrap());
        assert_eq!(found, status, "{route}: {text}");
        serde_json::from_str(&text).unwrap_or(Value::Null)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.expect(200, &format!("GET {path}"), Value::Null)
    }

    pub fn with(&self, proof: Proof) -> Self {
        Self { server: self.server, proof }
    }

    pub fn at<'b>(&self, server: &'b Server) -> Caller<'b> {
        Caller { server, proof: self.proof.clone() }
    }

    /// Adds a user, who has [`PASSWORD`] and calls with a token.
    pub fn add_user(&self, name: &str, role: &str) -> Self {
        self.expect(201, "POST /api/v1/users", json!({"name": name, "role": role, "password": PASSWORD}));
        self.with(Proof::Token(self.issue(json!({"name": "test", "user": name})).secret))
    }

    pub fn issue(&self, token: Value) -> IssuedToken {
        common::json(self.send("POST /api/v1/tokens", token), 201)
    }

    pub fn share(&self, rope: &Rope, share: Value) -> IssuedShare {
        common::json(self.send(&format!("POST /api/v1/ropes/{}/shares", rope.id), share), 201)
    }

    /// Stores a private rope.
    pub fn upload(&self, title: &str) -> Rope {
        common::json(self.uploading(title).send().unwrap(), 201)
    }

    pub fn uploading(&self, title: &str) -> RequestBuilder {
        let request = self.request("POST /api/v1/ropes").query(&[("title", title), ("images", "false")]);
        request.body(File::open(media::faststart()).unwrap())
    }

    #[track_caller]
    pub fn allow(&self, rope: &Rope, patch: Value) -> Value {
        self.expect(200, &format!("PATCH /api/v1/ropes/{}/access", rope.id), patch)
    }

    pub fn titles(&self, query: &str) -> Vec<String> {
        let page: RopePage = serde_json::from_value(self.get(&format!("/api/v1/ropes?{query}"))).unwrap();
        page.items.into_iter().map(|rope| rope.title).collect()
    }

    /// Asks for the first byte of a stream. A session that ends just then cuts the connection, so it asks again.
    pub fn peek(&self, url: &str) -> u16 {
        let ask = || self.request(&format!("GET {url}")).header("range", "bytes=0-0").send();
        ask().or_else(|_| ask()).unwrap().status().as_u16()
    }

    pub fn sees(&self, rope: &Rope) -> bool {
        let status = self.status(&format!("GET /api/v1/ropes/{}", rope.id));
        assert!([200, 404].contains(&status), "{status}");
        status == 200
    }
}

/// `secret` with another character at `place`.
pub fn altered(secret: &str, place: usize) -> String {
    let other = if &secret[place..=place] == "a" { "b" } else { "a" };
    [&secret[..place], other, &secret[place + 1..]].concat()
}
