//! A typed client for the REST API.

use std::time::Duration;

use reqwest::{Body, Method, RequestBuilder, Response, StatusCode, Url, header};
use ropewalk_rope::{DiskId, NodeId, RopeId, SessionId};
use serde::de::DeserializeOwned;

use crate::internal::ByteStream;
use crate::{
    Cluster, CoordinatorStatus, DiskPage, DiskStatus, Handover, Invitation, NewDisk, NewSession, NodeStatus,
    PageOptions, Problem, RemovalOptions, Replicas, Rope, RopePage, RopePatch, Session, SessionCommand,
    Settings, SettingsPatch, UploadOptions,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the longest `max_wait_s`. Uploads have no limit.
const CALL_TIMEOUT: Duration = Duration::from_secs(90);

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The server's address can't be used.
    #[error("{0:?} is not a server's address; give one such as http://127.0.0.1:8080")]
    BadUrl(String),
    /// The token can't be sent in a header.
    #[error("the token holds characters that no token has")]
    BadToken,
    /// The server said no.
    #[error(transparent)]
    Problem(#[from] Problem),
    /// Nothing took the connection.
    #[error("cannot reach {url}: {cause}; is the server running, and is that its address?")]
    Unreachable {
        /// The server's address.
        url: String,
        /// What the system said.
        cause: String,
    },
    /// The call broke off, so a write may or may not have happened.
    #[error("the call to {url} broke off: {cause}")]
    Broken {
        /// The server's address.
        url: String,
        /// What the system said.
        cause: String,
    },
    /// Something answered that doesn't speak this API.
    #[error("{url} gave an answer ({status}) that is not Ropewalk's; is that the server's address?")]
    Foreign {
        /// The server's address.
        url: String,
        /// The answer's status.
        status: StatusCode,
    },
}

/// Calls one server with one token. Clones share connections.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) http: reqwest::Client,
    url: String,
}

impl Client {
    /// A client of the server at `url`, such as `http://127.0.0.1:8080`.
    pub fn new(url: &str, token: Option<&str>) -> Result<Self, ClientError> {
        let parsed =
            Url::parse(url).ok().filter(|url| ["http", "https"].contains(&url.scheme()) && url.has_host());
        let url =
            parsed.ok_or_else(|| ClientError::BadUrl(url.into()))?.as_str().trim_end_matches('/').to_owned();
        let mut headers = header::HeaderMap::new();
        if let Some(token) = token {
            let mut value = header::HeaderValue::try_from(format!("Bearer {token}"))
                .map_err(|_| ClientError::BadToken)?;
            value.set_sensitive(true);
            headers.insert(header::AUTHORIZATION, value);
        }
        let http = crate::http::client_builder()
            .user_agent(concat!("ropewalk/", env!("CARGO_PKG_VERSION")))
            .default_headers(headers)
            .connect_timeout(CONNECT_TIMEOUT)
            .build()
            .map_err(|error| transport_error(&url, &error))?;
        Ok(Self { http, url })
    }

    /// The server's address, without a slash at the end.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Stores a file, and answers once it is durable. Given the size, the server can refuse at once.
    pub async fn upload(
        &self,
        options: &UploadOptions,
        file: ByteStream,
        size_bytes: Option<u64>,
    ) -> Result<Rope, ClientError> {
        self.fetch(self.upload_call(options, file, size_bytes)).await
    }

    pub(crate) fn upload_call(
        &self,
        options: &UploadOptions,
        file: ByteStream,
        size_bytes: Option<u64>,
    ) -> RequestBuilder {
        let mut request = self.http.post(format!("{}/api/v1/ropes", self.url)).query(options);
        if let Some(size_bytes) = size_bytes {
            request = request.header(header::CONTENT_LENGTH, size_bytes);
        }
        request.body(Body::wrap_stream(file))
    }

    /// One page of the library, newest first.
    pub async fn ropes(&self, page: &PageOptions) -> Result<RopePage, ClientError> {
        self.fetch(self.call(Method::GET, "ropes").query(page)).await
    }

    /// One rope.
    pub async fn rope(&self, id: RopeId) -> Result<Rope, ClientError> {
        self.fetch(self.call(Method::GET, &format!("ropes/{id}"))).await
    }

    /// Changes a rope's title or visibility.
    pub async fn update_rope(&self, id: RopeId, patch: &RopePatch) -> Result<Rope, ClientError> {
        self.fetch(self.call(Method::PATCH, &format!("ropes/{id}")).json(patch)).await
    }

    /// Deletes a rope.
    pub async fn delete_rope(&self, id: RopeId) -> Result<(), ClientError> {
        self.send(self.call(Method::DELETE, &format!("ropes/{id}"))).await.map(drop)
    }

    /// Opens a session, or is refused.
    pub async fn open_session(&self, request: &NewSession) -> Result<Session, ClientError> {
        self.fetch(self.call(Method::POST, "sessions").json(request)).await
    }

    /// A session as it stands.
    pub async fn session(&self, id: SessionId) -> Result<Session, ClientError> {
        self.fetch(self.call(Method::GET, &format!("sessions/{id}"))).await
    }

    /// Seeks, pauses, resumes or renews a session.
    pub async fn control_session(
        &self,
        id: SessionId,
        command: SessionCommand,
    ) -> Result<Session, ClientError> {
        self.fetch(self.call(Method::POST, &format!("sessions/{id}/commands")).json(&command)).await
    }

    /// Ends a session.
    pub async fn stop_session(&self, id: SessionId) -> Result<(), ClientError> {
        self.send(self.call(Method::DELETE, &format!("sessions/{id}"))).await.map(drop)
    }

    /// The cluster's members and disks.
    pub async fn cluster(&self) -> Result<Cluster, ClientError> {
        self.fetch(self.call(Method::GET, "cluster")).await
    }

    /// Where a rope's replicas are, and their headroom.
    pub async fn replicas(&self, id: RopeId) -> Result<Replicas, ClientError> {
        self.fetch(self.call(Method::GET, &format!("ropes/{id}/replicas"))).await
    }

    /// The cluster's settings.
    pub async fn settings(&self) -> Result<Settings, ClientError> {
        self.fetch(self.call(Method::GET, "cluster/settings")).await
    }

    /// Changes the cluster's settings.
    pub async fn update_settings(&self, patch: &SettingsPatch) -> Result<Settings, ClientError> {
        self.fetch(self.call(Method::PATCH, "cluster/settings").json(patch)).await
    }

    /// The cluster's disks.
    pub async fn disks(&self) -> Result<DiskPage, ClientError> {
        self.fetch(self.call(Method::GET, "cluster/disks")).await
    }

    /// Puts a directory in service.
    pub async fn add_disk(&self, disk: &NewDisk) -> Result<DiskStatus, ClientError> {
        self.fetch(self.call(Method::POST, "cluster/disks").json(disk)).await
    }

    /// Starts to drain a disk, or with `drain` false stops.
    pub async fn drain_disk(&self, id: DiskId, drain: bool) -> Result<DiskStatus, ClientError> {
        let method = if drain { Method::POST } else { Method::DELETE };
        self.fetch(self.call(method, &format!("cluster/disks/{id}/drain"))).await
    }

    /// Starts a scrub.
    pub async fn scrub_disk(&self, id: DiskId) -> Result<DiskStatus, ClientError> {
        self.fetch(self.call(Method::POST, &format!("cluster/disks/{id}/scrub"))).await
    }

    /// Removes a disk that is drained or dead.
    pub async fn remove_disk(&self, id: DiskId, options: RemovalOptions) -> Result<(), ClientError> {
        self.send(self.call(Method::DELETE, &format!("cluster/disks/{id}")).query(&options)).await.map(drop)
    }

    /// Starts to drain a node, or with `drain` false stops.
    pub async fn drain_node(&self, id: NodeId, drain: bool) -> Result<NodeStatus, ClientError> {
        let method = if drain { Method::POST } else { Method::DELETE };
        self.fetch(self.call(method, &format!("cluster/nodes/{id}/drain"))).await
    }

    /// Removes a node that is drained or dead.
    pub async fn remove_node(&self, id: NodeId, options: RemovalOptions) -> Result<(), ClientError> {
        self.send(self.call(Method::DELETE, &format!("cluster/nodes/{id}")).query(&options)).await.map(drop)
    }

    /// The command that joins another machine.
    pub async fn invite(&self) -> Result<Invitation, ClientError> {
        self.fetch(self.call(Method::POST, "cluster/invitations")).await
    }

    /// Removes a coordinator.
    pub async fn remove_coordinator(&self, id: &str) -> Result<(), ClientError> {
        self.send(self.call(Method::DELETE, &format!("cluster/coordinators/{id}"))).await.map(drop)
    }

    /// Hands the lead to another coordinator.
    pub async fn hand_over(&self, handover: &Handover) -> Result<CoordinatorStatus, ClientError> {
        self.fetch(self.call(Method::POST, "cluster/leader").json(handover)).await
    }

    pub(crate) fn call(&self, method: Method, path: &str) -> RequestBuilder {
        self.call_at_root(method, &format!("api/v1/{path}"))
    }

    pub(crate) fn call_at_root(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/{path}", self.url)).timeout(CALL_TIMEOUT)
    }

    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        let response = request.send().await.map_err(|error| transport_error(&self.url, &error))?;
        if response.status().is_success() {
            return Ok(response);
        }
        Err(self.parse::<Problem>(response).await?.into())
    }

    pub(crate) async fn fetch<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ClientError> {
        self.parse(self.send(request).await?).await
    }

    async fn parse<T: DeserializeOwned>(&self, response: Response) -> Result<T, ClientError> {
        let status = response.status();
        let body = response.bytes().await.map_err(|error| transport_error(&self.url, &error))?;
        serde_json::from_slice(&body).map_err(|_| ClientError::Foreign { url: self.url.clone(), status })
    }
}

pub(crate) fn transport_error(url: &str, error: &reqwest::Error) -> ClientError {
    let (url, cause) = (url.to_owned(), crate::http::cause(error));
    if error.is_connect() {
        ClientError::Unreachable { url, cause }
    } else {
        ClientError::Broken { url, cause }
    }
}
