//! Which connection a call takes, so that no kind of call can hold up a more urgent one.

use std::time::Duration;

use reqwest::{Client, ClientBuilder};

use crate::http::{client_builder, http1_client_builder};

/// An election follows if these are late.
const RAFT_MESSAGES: &str = "/internal/v1/raft/messages";
/// A call that may take longer would keep one of a shared connection's few streams.
const BRIEF: Duration = Duration::from_secs(10);

/// Without TLS, all of them are HTTP/1.1.
pub struct Lanes {
    raft: Client,
    brief: Client,
    /// A connection each, since TCP's back-pressure paces a stream.
    pub long: Client,
}

impl Lanes {
    pub fn new() -> Self {
        // A shared connection outlives the calls that time out on it, so it is tested by itself.
        let shared = || {
            client_builder()
                .http2_keep_alive_interval(Duration::from_secs(1))
                .http2_keep_alive_timeout(Duration::from_secs(4))
                .http2_keep_alive_while_idle(true)
        };
        Self { raft: build(shared()), brief: build(shared()), long: build(http1_client_builder()) }
    }

    pub fn for_call(&self, path: &str, timeout: Duration) -> &Client {
        match path {
            RAFT_MESSAGES => &self.raft,
            _ if timeout <= BRIEF => &self.brief,
            _ => &self.long,
        }
    }
}

fn build(builder: ClientBuilder) -> Client {
    builder
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(Duration::from_secs(3))
        // Below the time after which a server closes an idle connection.
        .pool_idle_timeout(Duration::from_secs(20))
        .pool_max_idle_per_host(64)
        .tcp_keepalive(Duration::from_secs(10))
        .tcp_keepalive_interval(Duration::from_secs(5))
        // It would also end an upload that a busy disk holds back.
        .tcp_user_timeout(None)
        .build()
        .expect("the client has nothing to load")
}
