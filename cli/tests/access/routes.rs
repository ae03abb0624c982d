//! Every route of the real binary, as every kind of caller.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::blocking::Response;
use ropewalk_api::Rope;
use serde_json::{Value, json};

use crate::cast::{Caller, NO_ID, PASSWORD, Proof, admin, altered, login, nobody};
use crate::common::{self, Server, media, until};
use crate::expectations::{CALLERS, PAGES, ROUTES, UNDESCRIBED, YES};

/// Each operation of the description, as `METHOD /path`, and whether it says that it needs no token.
fn described(server: &Server) -> BTreeMap<String, bool> {
    let description = nobody(server).get("/api/v1/openapi.json");
    let mut found = BTreeMap::new();
    for (path, item) in description["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let ways = operation.get("security").unwrap_or(&description["security"]).as_array().unwrap();
            found.insert(
                format!("{} {path}", method.to_uppercase()),
                ways.is_empty() || ways.contains(&json!({})),
            );
        }
    }
    found
}

fn lists() -> Value {
    json!({"users": {"player": "edit", "peer": "play"}, "groups": {"partners": "edit"}})
}

/// The callers, and the things that `creator` has made for them to ask about.
struct Scene<'a> {
    callers: BTreeMap<&'static str, Caller<'a>>,
    ids: BTreeMap<String, String>,
    collections: usize,
}

impl<'a> Scene<'a> {
    fn new(server: &'a Server) -> Self {
        let admin = admin(server);
        let mut callers = BTreeMap::from([("nobody", nobody(server))]);
        callers.extend(["viewer", "player"].map(|name| (name, admin.add_user(name, "viewer"))));
        callers.extend(
            ["editor", "peer", "partner", "creator"].map(|name| (name, admin.add_user(name, "editor"))),
        );
        for scope in ["metrics", "play", "edit", "full"] {
            callers.insert(
                scope,
                admin.with(Proof::Token(admin.issue(json!({"name": "t", "scope": scope})).secret)),
            );
        }
        callers.insert("wrong", admin.with(Proof::Token(altered(&server.token, 5))));
        admin.expect(201, "POST /api/v1/groups", json!({"name": "partners"}));
        assert_eq!(admin.status("PUT /api/v1/groups/partners/members/partner"), 204);
        Self { callers, ids: BTreeMap::new(), collections: 0 }
    }

    /// The id of something of the kind that a path's segment names, if the scene has that kind.
    fn id(&mut self, kind: &str) -> Option<String> {
        if let Some(id) = self.ids.get(kind) {
            return Some(id.clone());
        }
        let creator = self.callers["creator"].clone();
        let made: Value = match kind {
            "play" => return self.id("ropes"),
            "ropes" => json!(self.add_rope(&creator)),
            "collections" => self.add_collection(&creator),
            "trash" => {
                let id = self.add_collection(&creator)["id"].take();
                creator.expect(200, &format!("POST /api/v1/collections/{}/trash", id.as_str()?), Value::Null)
            }
            "tokens" => json!(creator.issue(json!({"name": "t"}))),
            "signing-keys" => creator.expect(201, "POST /api/v1/signing-keys", json!({"name": "k"})),
            "sessions" => creator.expect(201, "POST /api/v1/sessions", json!({"rope": self.id("ropes")})),
            "recordings" => {
                creator.expect(201, "POST /api/v1/recordings", json!({"max_bitrate_bps": 100_000}))
            }
            "channels" => {
                let channel = json!({"name": "c", "collection": self.id("collections")});
                creator.expect(201, "POST /api/v1/channels", channel)
            }
            "uploads" => {
                let request = creator.request("POST /api/v1/uploads").header("tus-resumable", "1.0.0");
                common::json(request.header("upload-length", "1000").send().unwrap(), 201)
            }
            "jobs" => {
                let request = creator.uploading("Job").header("prefer", "respond-async");
                let job: Value = common::json(request.send().unwrap(), 202);
                let path = format!("/api/v1/jobs/{}", job["id"].as_str()?);
                until("the job ends", || creator.get(&path)["state"] == "succeeded");
                job
            }
            _ => return None,
        };
        Some(self.ids.entry(kind.into()).or_insert(made["id"].as_str().unwrap().into()).clone())
    }

    fn add_rope(&mut self, creator: &Caller<'a>) -> Rope {
        let file = std::fs::File::open(media::faststart()).unwrap();
        let rope = common::json(
            creator.request("POST /api/v1/ropes?keep_original=true").body(file).send().unwrap(),
            201,
        );
        creator.allow(&rope, lists());
        self.callers.insert("link", creator.with(Proof::Link(creator.share(&rope, json!({})).secret)));
        rope
    }

    fn add_collection(&mut self, creator: &Caller<'a>) -> Value {
        self.collections += 1;
        let made =
            creator.expect(201, "POST /api/v1/collections", json!({"name": self.collections.to_string()}));
        let path = format!("/api/v1/collections/{}", made["id"].as_str().unwrap());
        creator.expect(200, &format!("PATCH {path}/access"), lists());
        let link = creator.expect(201, &format!("POST {path}/shares"), json!({}));
        let secret = link["secret"].as_str().unwrap().into();
        self.callers.insert("collection's link", creator.with(Proof::Link(secret)));
        made
    }

    /// `route` with an id for each parameter, and whether they all name something.
    fn fill(&mut self, route: &str) -> (String, bool) {
        let route = route.replace("{file}", "poster.jpg");
        let (mut filled, mut rest, mut is_real) = (String::new(), route.as_str(), true);
        while let Some((before, parameter)) = rest.split_once('{') {
            let id = self.id(before.rsplit('/').nth(1).unwrap_or_default());
            is_real &= id.is_some();
            filled += &[before, id.as_deref().unwrap_or(NO_ID)].concat();
            rest = parameter.split_once('}').unwrap().1;
        }
        (filled + rest, is_real)
    }

    fn call(&self, name: &str, route: &str, input: &str) -> Response {
        let (query, body) = if input.starts_with('?') { (input, "") } else { ("", input) };
        let request = self.callers[name].request(&format!("{route}{query}")).header("tus-resumable", "1.0.0");
        request.header("x-http-method-override", "PATCH").body(body.to_owned()).send().unwrap()
    }

    fn last_change(&self) -> Value {
        self.callers["full"].get("/api/v1/audit?limit=1")
    }

    /// What is wrong with one caller's treatment.
    fn try_as(&mut self, name: &str, route: &str, input: &str, expected: u16) -> Option<String> {
        let is_of_collection = input.contains("COLLECTION") || route.contains("/collections/");
        let name = if name == "link" && is_of_collection { "collection's link" } else { name };
        let mut input = input.replace("ROPE", &self.id("ropes").unwrap());
        if is_of_collection {
            input = input.replace("COLLECTION", &self.id("collections").unwrap());
        }
        let (call, is_real) = self.fill(route);
        let before = (expected != YES && !route.starts_with("GET")).then(|| self.last_change());
        let response = self.call(name, &call, &input);
        let (status, text) = (response.status().as_u16(), response.text().unwrap_or_default());
        if expected == YES {
            if route.starts_with("DELETE") && route.ends_with("/{id}") || route.ends_with("/{id}/trash") {
                self.ids.retain(|_, id| !call.contains(id.as_str()));
            }
            let is_refused =
                matches!(status, 401 | 403 | 405 | 500..) || status == 404 && is_real && input != "?NOTHING";
            return is_refused.then(|| format!("was refused with {status}: {text}"));
        }
        if status != expected {
            return Some(format!("got {status} and not {expected}: {text:.200}"));
        }
        if before.is_some_and(|before| before != self.last_change()) {
            return Some("was refused, and yet changed something".into());
        }
        let blank = |text: &str| self.ids.values().fold(text.to_owned(), |text, id| text.replace(id, NO_ID));
        let absent = (status == 404).then(|| self.call(name, &blank(&call), &blank(&input)).text().unwrap());
        absent.filter(|absent| *absent != blank(&text)).map(|absent| format!("can tell {text} from {absent}"))
    }
}

#[test]
fn every_described_route_lets_in_exactly_those_whom_it_should() {
    let server = Server::start();
    let described = described(&server);
    let expected: BTreeSet<_> = ROUTES.iter().map(|line| line.0.to_owned()).collect();
    let unmatched: Vec<_> =
        expected.symmetric_difference(&described.keys().cloned().collect()).cloned().collect();
    assert!(unmatched.is_empty(), "only one of the description and expectations.rs has {unmatched:#?}");

    let (mut scene, mut faults) = (Scene::new(&server), Vec::new());
    for &(route, rule, input) in ROUTES {
        scene.ids.retain(|kind, _| kind == "ropes");
        if described[route] != ROUTES.iter().any(|line| line.0 == route && line.1.statuses()[0] != 401) {
            faults.push(format!("{route}: the description is wrong about whether it needs a token"));
        }
        for (name, status) in CALLERS.into_iter().zip(rule.statuses()) {
            faults.extend(
                scene.try_as(name, route, input, status).map(|fault| format!("{route}: {name} {fault}")),
            );
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// The paths of all routers, which the server logs at the level `trace`.
fn served_paths(server: &Server) -> BTreeSet<String> {
    let log = server.log();
    let texts = log.lines().filter(|line| line.contains("RouteId")).flat_map(|line| line.split('"'));
    texts.filter(|text| text.starts_with('/') && !text.contains("__private__")).map(String::from).collect()
}

/// Whether a router's path takes a described one, whose segments may be such as `{id}.mp4`.
fn takes(served: &str, described: &str) -> bool {
    let (served, described): (Vec<_>, Vec<_>) = (served.split('/').collect(), described.split('/').collect());
    let is_open_ended =
        served.last().is_some_and(|last| last.starts_with("{*")) && served.len() < described.len();
    (is_open_ended || served.len() == described.len())
        && served.iter().zip(&described).all(|(ours, theirs)| ours == theirs || ours.starts_with('{'))
}

#[test]
fn no_member_serves_a_route_that_is_neither_described_nor_known_to_be_guarded() {
    let log = |server: &mut Server| {
        server.env.push(("ROPEWALK_LOG".into(), "info,ropewalk::serve::gate=trace".into()))
    };
    let (mut server, mut node) = (Server::unstarted(), Server::unstarted());
    log(&mut server);
    server.restart();
    log(&mut node);
    node.command = "node".into();
    node.start_joining(&server);
    let described = described(&server);
    admin(&server).add_user("ada", "admin");
    let callers = [nobody(&server), admin(&server), login(&server, "ada", PASSWORD)];

    let mut faults = Vec::new();
    for member in [&server, &node] {
        let paths = served_paths(member);
        assert!(["/healthz", "/internal/v1/hello"].iter().all(|&path| paths.contains(path)), "{paths:?}");
        for path in paths.iter().filter(|path| !PAGES.contains(&path.as_str())) {
            let url = path
                .replace("{*file}", "main.m3u8")
                .split('/')
                .map(|it| if it.starts_with('{') { NO_ID } else { it })
                .collect::<Vec<_>>()
                .join("/");
            if let Some(&(start, status)) = UNDESCRIBED.iter().find(|(start, _)| path.starts_with(start)) {
                let method = if ["/internal/", "/push/"].contains(&start) { "POST" } else { "GET" };
                let found = callers
                    .each_ref()
                    .map(|caller| caller.at(member).send(&format!("{method} {url}"), json!({})));
                for response in found {
                    let (found, text) = (response.status(), response.text().unwrap());
                    if found != status || status == 503 && !text.contains("stranger") {
                        faults.push(format!("{method} {path} answers {found} and not {status}: {text:.200}"));
                    }
                }
                continue;
            }
            let refusal = admin(member).send(&format!("TRACE {url}"), Value::Null);
            let allowed = refusal.headers().get("allow").map_or("every method", |it| it.to_str().unwrap());
            for method in allowed.split(',').map(str::trim).filter(|&method| method != "HEAD") {
                let fits = |route: &String| {
                    route.split_once(' ').is_some_and(|it| it.0 == method && takes(path, it.1))
                };
                if !described.keys().any(fits) {
                    faults.push(format!("{method} {path} is not in the description"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
