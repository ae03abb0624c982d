//! The port of the real binary: TLS, HTTP/2, proxies and limits.

#[path = "../common/mod.rs"]
mod common;

mod authority;
mod limits;
mod members;
mod pages;
mod proxy;
mod tls;

use common::Server;

/// A server that logs where each request came from.
fn telling(flags: &[&str]) -> Server {
    let mut server = Server::unstarted();
    server.flags = flags.iter().map(|&flag| flag.into()).collect();
    server.env.push(("ROPEWALK_LOG".into(), "info,ropewalk::serve::edge=debug".into()));
    server
}

/// What a command that must fail says on stderr.
fn failure(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}
