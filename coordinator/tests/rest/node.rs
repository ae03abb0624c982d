//! A node that keeps only names, and can be made to fail at a chosen step.

use std::collections::BTreeSet;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use ropewalk_api::internal::{
    Advance, ByteStream, CopyStrands, Derive, Derived, DiskRefusal, DiskReport, FindKeyframes, Ingest,
    Ingested, NodeApi, NodeReport, OpenRecording, OpenSession, Partial, ProbeStrand, ReadExtra,
    RecorderStatus, SessionStatus, new_session_id,
};
use ropewalk_api::recordings::RecordingCommand;
use ropewalk_api::{Problem, ProblemKind, SessionCommand, SessionState};
use ropewalk_rope::Ticks;
use ropewalk_rope::edit::Frames;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, SessionId, StrandId, UploadId};

#[derive(Default)]
pub struct FakeNode(pub Mutex<State>);

#[derive(Default)]
pub struct State {
    pub strands: BTreeSet<StrandId>,
    pub sessions: Vec<(OpenSession, SessionStatus)>,
    pub fault: Option<String>,
    /// `ingest` stores the strands and then never answers.
    pub hangs: bool,
    pub discard_fails: bool,
    pub discards_asked: u32,
    pub removals_asked: u32,
    pub refusal: Option<Problem>,
}

#[async_trait]
impl NodeApi for FakeNode {
    async fn report(&self) -> Result<NodeReport, Problem> {
        let disk = DiskReport {
            id: [1; 16].into(),
            path: "/srv/d1".into(),
            device: "sda".into(),
            fault: self.0.lock().fault.clone(),
            capacity_bytes: 1 << 30,
            free_bytes: 1 << 30,
            headroom: 1.0,
            booked: 0.0,
            damaged: Vec::new(),
            sessions: 0,
            transfer_bytes_per_s: 1 << 27,
            positioning_s: 0.01,
            queue_depth: 1,
        };
        Ok(NodeReport {
            id: [2; 16].into(),
            disks: vec![disk],
            sessions: 0,
            memory_bytes: 1 << 30,
            memory_used_bytes: 0,
            network_bps: None,
            network_booked_bps: 0,
            playing: Vec::new(),
            seats: Vec::new(),
        })
    }

    async fn ingest(&self, request: Ingest, body: ByteStream) -> Result<Ingested, Problem> {
        let media = crate::media::ingested(request.upload);
        self.0.lock().strands.extend(media.timeline.strands());
        let chunks: Vec<_> =
            body.try_collect().await.map_err(|error| ProblemKind::Internal.because(error))?;
        if chunks.concat() != b"movie" {
            return Err(ProblemKind::UnsupportedMedia.because("not a movie"));
        }
        if self.0.lock().hangs {
            std::future::pending::<()>().await;
        }
        Ok(media)
    }

    async fn advance(&self, _: UploadId) -> Result<Option<Advance>, Problem> {
        Ok(None)
    }

    async fn partial(&self, _: Partial, _: ByteStream) -> Result<u64, Problem> {
        Err(ProblemKind::Unavailable.because("this node keeps no parts"))
    }

    async fn discard_upload(&self, _: DiskId, upload: UploadId) -> Result<(), Problem> {
        let mut state = self.0.lock();
        state.discards_asked += 1;
        if state.discard_fails {
            return Err(ProblemKind::Internal.because("input/output error"));
        }
        state.strands.retain(|strand| ![upload.strand(0), upload.strand(1)].contains(strand));
        Ok(())
    }

    async fn remove_strands(&self, _: DiskId, mut strands: Vec<StrandId>) -> Result<Vec<StrandId>, Problem> {
        let mut state = self.0.lock();
        state.removals_asked += 1;
        strands.retain(|id| {
            !state.sessions.iter().any(|(open, _)| open.playable.timeline.strands().contains(id))
        });
        state.strands.retain(|strand| !strands.contains(strand));
        Ok(strands)
    }

    async fn copy_strands(&self, _: CopyStrands) -> Result<(), Problem> {
        Err(ProblemKind::Unavailable.because("there is one disk"))
    }

    async fn probe_strand(&self, _: ProbeStrand) -> Result<Vec<Frames>, Problem> {
        Err(ProblemKind::Unavailable.because("these strands have no frames"))
    }

    async fn find_keyframes(&self, _: FindKeyframes) -> Result<Vec<Vec<Ticks>>, Problem> {
        Err(ProblemKind::Unavailable.because("these strands have no frames"))
    }

    async fn derive_strands(&self, _: Derive) -> Result<Derived, Problem> {
        Err(ProblemKind::Unavailable.because("these strands have no frames"))
    }

    async fn verify_strands(&self, _: DiskId, strands: Vec<StrandInfo>) -> Result<Vec<StrandId>, Problem> {
        let state = self.0.lock();
        Ok(strands.iter().map(|strand| strand.id).filter(|id| !state.strands.contains(id)).collect())
    }

    async fn list_strands(
        &self,
        _: DiskId,
        after: Option<StrandId>,
        limit: usize,
    ) -> Result<Vec<StrandId>, Problem> {
        Ok(self.0.lock().strands.iter().copied().filter(|&id| Some(id) > after).take(limit).collect())
    }

    async fn add_disk(&self, _: String) -> Result<DiskId, Problem> {
        Err(ProblemKind::Unavailable.because("there is one disk"))
    }

    async fn remove_disk(&self, _: DiskId) -> Result<(), Problem> {
        Ok(())
    }

    async fn open_recording(&self, _: OpenRecording) -> Result<Option<DiskRefusal>, Problem> {
        Err(ProblemKind::Unavailable.because("this node takes no recordings"))
    }

    async fn recordings(&self) -> Result<Vec<RecorderStatus>, Problem> {
        Ok(Vec::new())
    }

    async fn control_recording(&self, _: ropewalk_rope::RopeId, _: RecordingCommand) -> Result<(), Problem> {
        Err(ProblemKind::NotFound.because("this node takes no recordings"))
    }

    async fn open_session(&self, request: OpenSession) -> Result<SessionStatus, Problem> {
        let mut state = self.0.lock();
        state.refusal.clone().map_or(Ok(()), Err)?;
        let status = SessionStatus {
            id: new_session_id([2; 16].into()),
            rope: request.playable.rope,
            version: request.playable.version,
            terms: request.terms.clone(),
            state: SessionState::Playing,
            grant: request.grant.clone(),
            folder: "/stream/ticket".into(),
            live: false,
            read_ahead_s: 2.0,
            position_s: 0.0,
            buffered_s: 2.0,
            late_s: 0.0,
            lease_s: 30.0,
        };
        state.sessions.push((request, status.clone()));
        Ok(status)
    }

    async fn read_extra(&self, _: ReadExtra) -> Result<bytes::Bytes, Problem> {
        Err(ProblemKind::NotFound.because("it keeps only names"))
    }

    async fn session(&self, id: SessionId) -> Result<SessionStatus, Problem> {
        let found =
            self.0.lock().sessions.iter().map(|(_, status)| status.clone()).find(|status| status.id == id);
        found.ok_or_else(|| ProblemKind::NotFound.because("the node knows no such session"))
    }

    async fn control_session(
        &self,
        id: SessionId,
        command: SessionCommand,
    ) -> Result<SessionStatus, Problem> {
        let position_s = if let SessionCommand::Seek { to_s } = command { to_s } else { 0.0 };
        Ok(SessionStatus { position_s, ..self.session(id).await? })
    }

    async fn stop_session(&self, id: SessionId) -> Result<(), Problem> {
        self.0.lock().sessions.retain(|(_, status)| status.id != id);
        Ok(())
    }
}
