//! Sessions and streaming, against the real binary.

#[path = "../common/mod.rs"]
mod common;

mod admission;
mod disks;
mod http;
mod line;
mod players;
mod restart;
mod sharing;

use common::{Server, json};
use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::Session;

fn fetch(server: &Server, url: &str, headers: &[(&str, &str)]) -> Response {
    let request = server.anonymous(Method::GET, url);
    headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send().unwrap()
}

fn header(response: &Response, name: &str) -> String {
    response.headers().get(name).unwrap_or_else(|| panic!("no {name}")).to_str().unwrap().into()
}

fn reservations(server: &Server) -> u32 {
    server.cluster().nodes[0].sessions
}

fn command(server: &Server, session: &Session, command: serde_json::Value) -> Response {
    server
        .request(Method::POST, &format!("/api/v1/sessions/{}/commands", session.id))
        .json(&command)
        .send()
        .unwrap()
}

fn refreshed(server: &Server, session: &Session) -> Session {
    json(server.get(&format!("/api/v1/sessions/{}", session.id)), 200)
}

/// The sum of a metric's series whose labels contain `label`.
fn metric(server: &Server, name: &str, label: &str) -> f64 {
    let text = server.get("/metrics").text().unwrap();
    let series = text.lines().filter(|line| line.starts_with(&format!("{name}{{")) && line.contains(label));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}
