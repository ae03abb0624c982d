//! Runs a member with the binary of release 0.1.0, or with this one.

use rustix::process::Signal;

use crate::common::{Server, until};

#[derive(Clone, Copy, PartialEq)]
pub enum Release {
    Old,
    New,
}

pub fn old_binary() -> String {
    std::env::var("OLD_BINARY").expect("OLD_BINARY names a build of release 0.1.0; run `make test-upgrade`")
}

/// For its next start.
pub fn install(server: &mut Server, release: Release) {
    let in_its_place = ["sh", "-c", r#"shift; exec "$0" "$@""#, &old_binary()].map(String::from);
    server.wrapper = if release == Release::Old { in_its_place.into() } else { Vec::new() };
}

pub fn old_member(command: &str, flags: &[&str], cluster: Option<&Server>) -> Server {
    let mut server = Server::unstarted();
    (server.command, server.flags) = (command.into(), flags.iter().map(|&flag| flag.into()).collect());
    install(&mut server, Release::Old);
    match cluster {
        Some(member) => server.start_joining(member),
        None => server.restart(),
    }
    server
}

pub fn stop(server: &mut Server) {
    server.signal(Signal::TERM);
    assert!(server.wait().success());
}

pub fn start(server: &mut Server, release: Release) {
    install(server, release);
    server.restart();
    until("it is ready", || server.get("/readyz").status() == 200);
}
