//! Public ropes behind a CDN: URLs with no ticket, served from spare time.
//!
//! All requests for one version share a session that never has a reservation, which keeps the plan
//! and the strands open between them.

use std::sync::Arc;
use std::time::Instant;

use ropewalk_api::internal::Terms;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::cmaf::Name;
use ropewalk_rope::RopeId;
use sha2::{Digest, Sha256};

use super::Sessions;
use super::state::Session;
use super::ticket::Ticket;
use crate::content::files::{File, FileName};
use crate::content::plan::Edition;

fn not_public() -> Problem {
    ProblemKind::NotFound.because("that is not the current version of a public title")
}

impl Sessions {
    pub async fn cdn(
        &self,
        rope: RopeId,
        version: u64,
        name: &FileName,
    ) -> Result<(Arc<Session>, File), Problem> {
        let Some(file) = name.file else {
            return Err(
                ProblemKind::NotFound.because("a CDN is served HLS and DASH; ask for main.m3u8 or main.mpd")
            );
        };
        let session = self.cdn_session(rope, version, name.edition).await?;
        let (superseded, duration) = {
            let mut state = session.state.lock();
            state.touched = Instant::now();
            (state.access.superseded, state.playable.timeline.duration())
        };
        // After an edit nobody can start the old version, and those who have are given time to finish.
        let is_entrance = matches!(file, Name::Multivariant | Name::Manifest);
        let over =
            superseded.is_some_and(|since| is_entrance || since.elapsed().as_secs_f64() > duration.seconds());
        if over || session.stop.is_cancelled() {
            return Err(not_public());
        }
        let file = self.file(&session, name).await?;
        Ok((session, file))
    }

    async fn cdn_session(
        &self,
        rope: RopeId,
        version: u64,
        edition: Edition,
    ) -> Result<Arc<Session>, Problem> {
        let named = serde_json::to_vec(&(rope, version, edition)).expect("it is plain data");
        let id: [u8; 16] = Sha256::digest(named)[..16].try_into().expect("a digest is longer");
        if let Some(session) = self.table.find(id.into()) {
            return Ok(session);
        }
        let ticket = Ticket {
            session: id.into(),
            rope,
            version,
            terms: Terms::default(),
            grant: None,
            quota: None,
            extent: Vec::new(),
            idle_s: 0,
            expires_s: 0,
        };
        let verdict = self.ask_about(&ticket).await?;
        if !verdict.allowed || verdict.version != Some(version) {
            return Err(not_public());
        }
        let playable = self.access.catalog.playable(rope, version).await?;
        if playable.recording && edition == Edition::Fixed {
            return Err(
                ProblemKind::Conflict.because("the title is being recorded; follow it at live/main.m3u8")
            );
        }
        self.check_room()?;
        Ok(self.enter(self.new_session(ticket, playable.into(), None)))
    }
}
