//! The REST API over a real catalog and a fake node.

mod access;
mod library;
mod media;
mod node;
mod sessions;
mod uploads;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::ConnectInfo;
use axum::http::request::Builder;
use axum::http::{HeaderMap, Request};
use node::FakeNode;
use prometheus::Registry;
use ropewalk_api::internal::{CatalogApi, NodeApi, NodeRegistration};
use ropewalk_api::peer::Peer;
use ropewalk_coordinator::catalog::{Catalog, TokenHash};
use ropewalk_coordinator::{Config, Coordinator};
use serde_json::Value;
use tempfile::TempDir;
use tower::ServiceExt;

const TOKEN: &str = "the-admin-token";

struct Rig {
    coordinator: Coordinator,
    router: Router,
    node: Arc<FakeNode>,
    _closer: Closer,
    directory: TempDir,
}

/// RocksDB crashes a process that exits while another thread is still closing a database.
struct Closer(Catalog);

impl Drop for Closer {
    fn drop(&mut self) {
        let close = || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(self.0.close())
        };
        std::thread::scope(|scope| drop(scope.spawn(close)));
    }
}

#[derive(Debug)]
struct Answer {
    status: u16,
    headers: HeaderMap,
    /// Text that is not JSON is a string.
    body: Value,
}

impl Rig {
    async fn new() -> Self {
        Self::start(tempfile::tempdir().unwrap(), Arc::default(), None).await
    }

    async fn start(directory: TempDir, node: Arc<FakeNode>, public_url: Option<&str>) -> Self {
        let registry = Registry::new();
        let catalog = Catalog::open(directory.path(), &registry).await.unwrap();
        let identity = catalog.found(TokenHash::of(TOKEN.as_bytes())).await.unwrap();
        let (url, public_url) = ("http://127.0.0.1:1".to_owned(), public_url.map(String::from));
        let id = node.report().await.unwrap().id;
        catalog
            .register_node(NodeRegistration { id, url: url.clone(), public_url: None, zone: None })
            .await
            .unwrap();
        let config = Config {
            uploads: Default::default(),
            listen_url: url,
            public_url,
            peer: Peer::new(identity.cluster, b"key"),
        };
        let _closer = Closer(catalog.clone());
        let coordinator = Coordinator::start(config, identity, catalog, Some(node.clone()), &registry);
        Self { router: coordinator.router(Router::new()), coordinator, node, _closer, directory }
    }

    async fn send(&self, request: Builder, body: impl Into<Body>) -> Answer {
        let peer = ConnectInfo(SocketAddr::from(([127, 0, 0, 7], 4000)));
        let request = request.extension(peer).body(body.into()).unwrap();
        let (parts, body) = self.router.clone().oneshot(request).await.unwrap().into_parts();
        let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let body = serde_json::from_slice(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
        Answer { status: parts.status.as_u16(), headers: parts.headers, body }
    }

    /// Calls `route`, such as `GET /healthz`, with the token.
    async fn call(&self, route: &str, body: impl ToString) -> Answer {
        self.send(as_admin(route), body.to_string()).await
    }

    async fn upload(&self, public: bool) -> String {
        self.call(&format!("POST /api/v1/ropes?public={public}"), "movie").await.expect(201).text("id")
    }
}

impl Answer {
    #[track_caller]
    fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        if status >= 400 {
            assert_eq!(self.headers["content-type"], "application/problem+json");
            assert_eq!(self.headers["access-control-allow-origin"], "*");
            assert_eq!(self.body["status"], status);
        }
        self
    }

    #[track_caller]
    fn expect_problem(self, status: u16, words: &str) {
        let detail = self.expect(status).text("detail");
        assert!(detail.contains(words), "{detail:?} lacks {words:?}");
    }

    fn text(&self, field: &str) -> String {
        self.body[field].as_str().unwrap().into()
    }
}

fn as_anyone(route: &str) -> Builder {
    let (method, uri) = route.split_once(' ').unwrap();
    Request::builder().method(method).uri(uri)
}

fn as_admin(route: &str) -> Builder {
    as_anyone(route).header("authorization", format!("Bearer {TOKEN}"))
}

async fn until(mut holds: impl FnMut() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never happened");
}
