//! [`NodeApi`] across the network: the calling side and the answering side.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::TryStreamExt;
use ropewalk_rope::Ticks;
use ropewalk_rope::edit::Frames;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, RopeId, SessionId, StrandId, UploadId};
use serde::{Deserialize, Serialize};

use super::original::{IngestedFile, Keep, ReadOriginal};
use super::pushes::{Continuation, Standing};
use super::stripes::{MakeStrands, PlanShards};
use super::{
    Advance, ByteStream, CopyStrands, Derive, Derived, FindKeyframes, Ingest, Ingested, NodeApi, NodeReport,
    OpenSession, Partial, ProbeStrand, ReadExtra, SessionStatus,
};
use super::{DiskRefusal, FullReport, Holder, OpenRecording, RecorderStatus};
use crate::peer::{Call, CallWithBody, Peer};
use crate::recordings::RecordingCommand;
use crate::sites::Watched;
use crate::{Problem, ProblemKind, SessionCommand};

const REPORT: &str = "/internal/v1/node/report";
const INGEST: &str = "/internal/v1/node/uploads/ingest";
const INGEST_FILE: &str = "/internal/v1/node/uploads/ingest-file";
const READ_ORIGINAL: &str = "/internal/v1/node/originals/read";
const ADVANCE: &str = "/internal/v1/node/uploads/advance";
const PARTIAL: &str = "/internal/v1/node/uploads/partial";
const READ_PARTIAL: &str = "/internal/v1/node/uploads/partial/read";
const WRITE_PARTIAL: &str = "/internal/v1/node/uploads/partial/write";
const DISCARD_UPLOAD: &str = "/internal/v1/node/uploads/discard";
const REMOVE_STRANDS: &str = "/internal/v1/node/strands/remove";
const COPY_STRANDS: &str = "/internal/v1/node/strands/copy";
const RESTORE_STRANDS: &str = "/internal/v1/node/strands/restore";
const MAKE_STRANDS: &str = "/internal/v1/node/strands/make";
const PLAN_SHARDS: &str = "/internal/v1/node/shards/plan";
const DESCRIBE_STRANDS: &str = "/internal/v1/node/strands/describe";
const VERIFY_STRANDS: &str = "/internal/v1/node/strands/verify";
const PROBE_STRAND: &str = "/internal/v1/node/strands/probe";
const FIND_KEYFRAMES: &str = "/internal/v1/node/strands/keyframes";
const DERIVE_STRANDS: &str = "/internal/v1/node/strands/derive";
const LIST_STRANDS: &str = "/internal/v1/node/strands/list";
const ADD_DISK: &str = "/internal/v1/node/disks/add";
const REMOVE_DISK: &str = "/internal/v1/node/disks/remove";
const OPEN_RECORDING: &str = "/internal/v1/node/recordings/open";
const RECORDINGS: &str = "/internal/v1/node/recordings/list";
const OPEN_CHANNEL_RECORDING: &str = "/internal/v1/node/recordings/open-for-channel";
const EXPECT_PUSH: &str = "/internal/v1/node/recordings/expect";
const PUSH_RECORDING: &str = "/internal/v1/node/recordings/push";
const HOLD_RESERVATION: &str = "/internal/v1/node/recordings/hold";
const EXTEND_RECORDING: &str = "/internal/v1/node/recordings/extend";
const CONTROL_RECORDING: &str = "/internal/v1/node/recordings/control";
const OPEN_SESSION: &str = "/internal/v1/node/sessions/open";
const READ_EXTRA: &str = "/internal/v1/node/extras/read";
const SESSION: &str = "/internal/v1/node/sessions/show";
const CONTROL_SESSION: &str = "/internal/v1/node/sessions/control";
const STOP_SESSION: &str = "/internal/v1/node/sessions/stop";
const NOTE_WATCHED: &str = "/internal/v1/node/sessions/watched";
const LIVE_SESSIONS: &str = "/internal/v1/node/sessions/list";
const QUOTA_USED: &str = "/internal/v1/node/sessions/quota";

/// For what a node answers from memory.
const AT_ONCE: Duration = Duration::from_secs(5);
/// For what waits its turn at a disk.
const SOON: Duration = Duration::from_secs(120);
/// For what moves whole strands in spare time. Keep-alive probes find a node that has vanished.
const EVENTUALLY: Duration = Duration::from_secs(24 * 3600);

/// A resumable upload's file, with how much of it to read or to set aside.
#[derive(Serialize, Deserialize)]
struct PartialFile {
    disk: DiskId,
    id: UploadId,
    bytes: u64,
}

/// A node in another process.
#[derive(Debug, Clone)]
pub struct RemoteNode {
    peer: Peer,
    url: String,
}

impl RemoteNode {
    /// The node that serves [`node_routes`] at `url`.
    pub fn new(peer: Peer, url: impl Into<String>) -> Self {
        Self { peer, url: url.into() }
    }
}

#[async_trait]
impl NodeApi for RemoteNode {
    async fn report(&self) -> Result<NodeReport, Problem> {
        self.full_report().await.map(|report| report.node)
    }

    async fn full_report(&self) -> Result<FullReport, Problem> {
        self.peer.call(&self.url, REPORT, &(), AT_ONCE).await
    }

    async fn ingest(&self, request: Ingest, body: ByteStream) -> Result<Ingested, Problem> {
        self.peer.send(&self.url, INGEST, &request, body).await
    }

    async fn ingest_file(
        &self,
        request: Ingest,
        keep: Keep,
        body: ByteStream,
    ) -> Result<IngestedFile, Problem> {
        self.peer.send(&self.url, INGEST_FILE, &(request, keep), body).await
    }

    async fn read_original(&self, request: ReadOriginal) -> Result<ByteStream, Problem> {
        self.peer.fetch(&self.url, READ_ORIGINAL, &request).await
    }

    async fn advance(&self, upload: UploadId) -> Result<Option<Advance>, Problem> {
        self.peer.call(&self.url, ADVANCE, &upload, AT_ONCE).await
    }

    async fn partial(&self, request: Partial, body: ByteStream) -> Result<u64, Problem> {
        self.peer.send(&self.url, PARTIAL, &request, body).await
    }

    async fn read_partial(
        &self,
        disk: DiskId,
        id: UploadId,
        length_bytes: u64,
    ) -> Result<ByteStream, Problem> {
        self.peer.fetch(&self.url, READ_PARTIAL, &PartialFile { disk, id, bytes: length_bytes }).await
    }

    async fn write_partial(
        &self,
        disk: DiskId,
        id: UploadId,
        size_bytes: u64,
        body: ByteStream,
    ) -> Result<u64, Problem> {
        self.peer.send(&self.url, WRITE_PARTIAL, &PartialFile { disk, id, bytes: size_bytes }, body).await
    }

    async fn discard_upload(&self, disk: DiskId, upload: UploadId) -> Result<(), Problem> {
        self.peer.call(&self.url, DISCARD_UPLOAD, &(disk, upload), SOON).await
    }

    async fn remove_strands(&self, disk: DiskId, strands: Vec<StrandId>) -> Result<Vec<StrandId>, Problem> {
        self.peer.call(&self.url, REMOVE_STRANDS, &(disk, strands), SOON).await
    }

    async fn copy_strands(&self, request: CopyStrands) -> Result<(), Problem> {
        self.peer.call(&self.url, COPY_STRANDS, &request, EVENTUALLY).await
    }

    async fn restore_strands(
        &self,
        disk: DiskId,
        strands: Vec<(StrandInfo, StrandId)>,
    ) -> Result<(), Problem> {
        self.peer.call(&self.url, RESTORE_STRANDS, &(disk, strands), EVENTUALLY).await
    }

    async fn plan_shards(&self, request: PlanShards) -> Result<Vec<Vec<StrandInfo>>, Problem> {
        self.peer.call(&self.url, PLAN_SHARDS, &request, EVENTUALLY).await
    }

    async fn make_strands(&self, request: MakeStrands) -> Result<(), Problem> {
        self.peer.call(&self.url, MAKE_STRANDS, &request, EVENTUALLY).await
    }

    async fn describe_strands(&self, disk: DiskId, files: Vec<StrandId>) -> Result<Vec<StrandInfo>, Problem> {
        self.peer.call(&self.url, DESCRIBE_STRANDS, &(disk, files), EVENTUALLY).await
    }

    async fn probe_strand(&self, request: ProbeStrand) -> Result<Vec<Frames>, Problem> {
        self.peer.call(&self.url, PROBE_STRAND, &request, SOON).await
    }

    async fn find_keyframes(&self, request: FindKeyframes) -> Result<Vec<Vec<Ticks>>, Problem> {
        self.peer.call(&self.url, FIND_KEYFRAMES, &request, SOON).await
    }

    async fn derive_strands(&self, request: Derive) -> Result<Derived, Problem> {
        self.peer.call(&self.url, DERIVE_STRANDS, &request, EVENTUALLY).await
    }

    async fn verify_strands(&self, disk: DiskId, strands: Vec<StrandInfo>) -> Result<Vec<StrandId>, Problem> {
        self.peer.call(&self.url, VERIFY_STRANDS, &(disk, strands), EVENTUALLY).await
    }

    async fn list_strands(
        &self,
        disk: DiskId,
        after: Option<StrandId>,
        limit: usize,
    ) -> Result<Vec<StrandId>, Problem> {
        self.peer.call(&self.url, LIST_STRANDS, &(disk, after, limit), EVENTUALLY).await
    }

    async fn add_disk(&self, path: String) -> Result<DiskId, Problem> {
        self.peer.call(&self.url, ADD_DISK, &path, SOON).await
    }

    async fn remove_disk(&self, disk: DiskId) -> Result<(), Problem> {
        self.peer.call(&self.url, REMOVE_DISK, &disk, SOON).await
    }

    async fn open_recording(&self, request: OpenRecording) -> Result<Option<DiskRefusal>, Problem> {
        self.peer.call(&self.url, OPEN_RECORDING, &request, SOON).await
    }

    async fn open_channel_recording(
        &self,
        request: OpenRecording,
        from: Continuation,
    ) -> Result<Option<DiskRefusal>, Problem> {
        self.peer.call(&self.url, OPEN_CHANNEL_RECORDING, &(request, from), SOON).await
    }

    async fn expect_push(&self, rope: RopeId) -> Result<(), Problem> {
        self.peer.call(&self.url, EXPECT_PUSH, &rope, SOON).await
    }

    async fn push_recording(&self, rope: RopeId, body: ByteStream) -> Result<(), Problem> {
        self.peer.send(&self.url, PUSH_RECORDING, &rope, body).await
    }

    async fn hold_reservation(&self, standing: Standing) -> Result<(), Problem> {
        self.peer.call(&self.url, HOLD_RESERVATION, &standing, AT_ONCE).await
    }

    async fn recordings(&self) -> Result<Vec<RecorderStatus>, Problem> {
        self.peer.call(&self.url, RECORDINGS, &(), AT_ONCE).await
    }

    async fn extend_recording(&self, rope: RopeId, holders: Vec<Holder>) -> Result<(), Problem> {
        self.peer.call(&self.url, EXTEND_RECORDING, &(rope, holders), SOON).await
    }

    async fn control_recording(&self, rope: RopeId, command: RecordingCommand) -> Result<(), Problem> {
        self.peer.call(&self.url, CONTROL_RECORDING, &(rope, command), SOON).await
    }

    async fn open_session(&self, request: OpenSession) -> Result<SessionStatus, Problem> {
        self.peer.call(&self.url, OPEN_SESSION, &request, SOON).await
    }

    async fn read_extra(&self, request: ReadExtra) -> Result<Bytes, Problem> {
        let body = self.peer.fetch(&self.url, READ_EXTRA, &request).await?;
        let chunks: Vec<_> =
            body.try_collect().await.map_err(|error| ProblemKind::Unavailable.because(error))?;
        Ok(chunks.concat().into())
    }

    async fn session(&self, id: SessionId) -> Result<SessionStatus, Problem> {
        self.peer.call(&self.url, SESSION, &id, AT_ONCE).await
    }

    async fn control_session(
        &self,
        id: SessionId,
        command: SessionCommand,
    ) -> Result<SessionStatus, Problem> {
        self.peer.call(&self.url, CONTROL_SESSION, &(id, command), SOON).await
    }

    async fn stop_session(&self, id: SessionId) -> Result<(), Problem> {
        self.peer.call(&self.url, STOP_SESSION, &id, AT_ONCE).await
    }

    async fn note_watched(&self, id: SessionId, watched: Watched) -> Result<(), Problem> {
        self.peer.call(&self.url, NOTE_WATCHED, &(id, watched), AT_ONCE).await
    }

    async fn live_sessions(
        &self,
        after: Option<SessionId>,
        limit: usize,
    ) -> Result<Vec<SessionStatus>, Problem> {
        self.peer.call(&self.url, LIVE_SESSIONS, &(after, limit), AT_ONCE).await
    }

    async fn quota_used(&self, holder: u64) -> Result<u32, Problem> {
        self.peer.call(&self.url, QUOTA_USED, &holder, AT_ONCE).await
    }
}

/// What a [`RemoteNode`] calls. Mount it behind [`Peer::guard`].
pub fn node_routes(node: Arc<dyn NodeApi>) -> Router {
    macro_rules! answer {
        ($method:ident($($argument:ident),*)) => {
            post(|State(node): State<Arc<dyn NodeApi>>, #[allow(unused_parens)] Call(($($argument),*))| async move {
                node.$method($($argument),*).await.map(Json)
            })
        };
    }
    let ingest = |State(node): State<Arc<dyn NodeApi>>, CallWithBody(request, body)| async move {
        node.ingest(request, body).await.map(Json)
    };
    let ingest_file = |State(node): State<Arc<dyn NodeApi>>, CallWithBody((request, keep), body)| async move {
        node.ingest_file(request, keep, body).await.map(Json)
    };
    let read_original = |State(node): State<Arc<dyn NodeApi>>, Call(request)| async move {
        node.read_original(request).await.map(Body::from_stream)
    };
    let partial = |State(node): State<Arc<dyn NodeApi>>, CallWithBody(request, body)| async move {
        node.partial(request, body).await.map(Json)
    };
    let read_partial = |State(node): State<Arc<dyn NodeApi>>, Call(file): Call<PartialFile>| async move {
        node.read_partial(file.disk, file.id, file.bytes).await.map(Body::from_stream)
    };
    let write_partial = |State(node): State<Arc<dyn NodeApi>>,
                         CallWithBody(file, body): CallWithBody<PartialFile>| async move {
        node.write_partial(file.disk, file.id, file.bytes, body).await.map(Json)
    };
    let push = |State(node): State<Arc<dyn NodeApi>>, CallWithBody(rope, body)| async move {
        node.push_recording(rope, body).await.map(Json)
    };
    Router::new()
        .route(REPORT, answer!(full_report()))
        .route(INGEST, post(ingest))
        .route(INGEST_FILE, post(ingest_file))
        .route(READ_ORIGINAL, post(read_original))
        .route(ADVANCE, answer!(advance(upload)))
        .route(PARTIAL, post(partial))
        .route(READ_PARTIAL, post(read_partial))
        .route(WRITE_PARTIAL, post(write_partial))
        .route(DISCARD_UPLOAD, answer!(discard_upload(disk, upload)))
        .route(REMOVE_STRANDS, answer!(remove_strands(disk, strands)))
        .route(COPY_STRANDS, answer!(copy_strands(request)))
        .route(RESTORE_STRANDS, answer!(restore_strands(disk, strands)))
        .route(MAKE_STRANDS, answer!(make_strands(request)))
        .route(PLAN_SHARDS, answer!(plan_shards(request)))
        .route(DESCRIBE_STRANDS, answer!(describe_strands(disk, files)))
        .route(VERIFY_STRANDS, answer!(verify_strands(disk, strands)))
        .route(PROBE_STRAND, answer!(probe_strand(request)))
        .route(FIND_KEYFRAMES, answer!(find_keyframes(request)))
        .route(DERIVE_STRANDS, answer!(derive_strands(request)))
        .route(LIST_STRANDS, answer!(list_strands(disk, after, limit)))
        .route(ADD_DISK, answer!(add_disk(path)))
        .route(REMOVE_DISK, answer!(remove_disk(disk)))
        .route(OPEN_RECORDING, answer!(open_recording(request)))
        .route(OPEN_CHANNEL_RECORDING, answer!(open_channel_recording(request, from)))
        .route(EXPECT_PUSH, answer!(expect_push(rope)))
        .route(PUSH_RECORDING, post(push))
        .route(HOLD_RESERVATION, answer!(hold_reservation(standing)))
        .route(RECORDINGS, answer!(recordings()))
        .route(EXTEND_RECORDING, answer!(extend_recording(rope, holders)))
        .route(CONTROL_RECORDING, answer!(control_recording(rope, command)))
        .route(OPEN_SESSION, answer!(open_session(request)))
        .route(
            READ_EXTRA,
            post(|State(node): State<Arc<dyn NodeApi>>, Call(request)| async move {
                node.read_extra(request).await
            }),
        )
        .route(SESSION, answer!(session(id)))
        .route(CONTROL_SESSION, answer!(control_session(id, command)))
        .route(STOP_SESSION, answer!(stop_session(id)))
        .route(NOTE_WATCHED, answer!(note_watched(id, watched)))
        .route(LIVE_SESSIONS, answer!(live_sessions(after, limit)))
        .route(QUOTA_USED, answer!(quota_used(holder)))
        .with_state(node)
}
