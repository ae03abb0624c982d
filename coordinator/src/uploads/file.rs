//! Has a node make strands of a file.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytesize::ByteSize;
use ropewalk_api::internal::original::{IngestedFile, Keep};
use ropewalk_api::internal::{ByteStream, Content, Ingest, Ingested, NodeApi};
use ropewalk_api::{JobStage, Problem, ProblemKind};
use ropewalk_rope::UploadId;

use super::body::{bounded_by, no_room};
use super::{Site, Stored, Uploads, Where};
use crate::catalog::library::SINCE_VERSION;
use crate::progress::Progress;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// The operator's bounds on uploads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UploadLimits {
    /// The size of one file.
    pub size_bytes_max: u64,
    /// How long a resumable upload is kept after its last part.
    pub expiry: Duration,
}

impl Default for UploadLimits {
    fn default() -> Self {
        Self { size_bytes_max: 1 << 40, expiry: Duration::from_secs(24 * 3600) }
    }
}

impl Uploads {
    /// Answers once the file is on as many disks as are wanted and will take it, and at least on the minimum.
    pub async fn store(
        &self,
        content: Content,
        size_bytes: Option<u64>,
        body: ByteStream,
        place: Where<'_>,
        progress: &Progress,
    ) -> Result<(Stored<'_>, Ingested), Problem> {
        let (stored, file) =
            self.store_file((content, Keep::Nothing), size_bytes, body, place, progress).await?;
        Ok((stored, file.media))
    }

    /// The same, with what is learned of the file. That is nothing before the cluster's version has it.
    pub async fn store_file(
        &self,
        (content, keep): (Content, Keep),
        size_bytes: Option<u64>,
        body: ByteStream,
        place: Where<'_>,
        progress: &Progress,
    ) -> Result<(Stored<'_>, IngestedFile), Problem> {
        let is_asked = keep > Keep::Nothing || self.catalog.cluster_version().await? >= SINCE_VERSION;
        self.check_size(size_bytes.unwrap_or(0))?;
        let (body, content) = (&self.keep(body, size_bytes), &content);
        let ingest = |Site { node, upload, disk, room_bytes }| async move {
            let (cut_off, limit_bytes) = (Arc::new(OnceLock::new()), self.limits.size_bytes_max);
            let too_long = if room_bytes < limit_bytes { no_room(room_bytes) } else { self.too_large() };
            let body = bounded_by(body.read(), room_bytes.min(limit_bytes), too_long, cut_off.clone());
            let request = Ingest { upload, disk, size_bytes, content: content.clone() };
            let ingesting = async {
                if is_asked {
                    node.ingest_file(request, keep, body).await
                } else {
                    node.ingest(request, body).await.map(Into::into)
                }
            };
            let ingested = tokio::select! {
                ingested = ingesting => ingested,
                never = follow(&*node, upload, progress), if progress.is_followed() => match never {},
            };
            // The node sees only that the body failed; the reason is known here.
            let file = cut_off.get().cloned().map_or(ingested, Err)?;
            progress.set(JobStage::Copying, 0.0);
            Ok((file.media.strands.clone(), file))
        };
        self.make_at(size_bytes, place, ingest, || body.rewind()).await
    }

    pub fn check_size(&self, size_bytes: u64) -> Result<(), Problem> {
        if size_bytes > self.limits.size_bytes_max { Err(self.too_large()) } else { Ok(()) }
    }

    fn too_large(&self) -> Problem {
        ProblemKind::TooLarge.because(format_args!(
            "the file is over this server's limit of {}; split it, or raise --max-upload-size",
            ByteSize(self.limits.size_bytes_max)
        ))
    }
}

async fn follow(node: &dyn NodeApi, upload: UploadId, progress: &Progress) -> std::convert::Infallible {
    loop {
        tokio::time::sleep(PROGRESS_INTERVAL).await;
        if let Ok(Some(advance)) = node.advance(upload).await {
            progress.set(advance.stage, advance.share);
        }
    }
}
