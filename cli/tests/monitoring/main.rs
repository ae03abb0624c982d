//! The metrics, and the files in `ops/` that use them, against a real Prometheus.

#[path = "../common/mod.rs"]
mod common;
mod dashboards;
mod exposition;
mod prometheus;
mod queries;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use common::{Server, json};

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The files of a folder of the repository whose names end so. There is at least one.
fn files(folder: &str, ending: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(repository().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let found: Vec<_> = all.filter(|path| path.to_str().unwrap().ends_with(ending)).collect();
    assert!(!found.is_empty(), "{folder} has no {ending}");
    found
}

/// The members' addresses, as `server` offers them to Prometheus.
fn targets(server: &Server) -> Vec<String> {
    let groups: Vec<Value> = json(server.get("/metrics/targets"), 200);
    groups.iter().map(|group| group["targets"][0].as_str().unwrap().into()).collect()
}

fn addresses<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Vec<String> {
    let mut addresses: Vec<String> = servers.into_iter().map(|server| server.address().into()).collect();
    addresses.sort();
    addresses
}
