//! An upload's steps: record the intent, store the file, commit the rope.
//!
//! Nothing here undoes a step. An intent that outlives its request, for whatever reason, is no
//! longer [live](Uploads::is_live), and the collector takes it from there.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use ropewalk_api::internal::{ByteStream, Ingest, NodeApi};
use ropewalk_api::{Problem, ProblemKind, random_id};
use ropewalk_rope::{DiskId, RopeId, UploadId};
use tokio::sync::Notify;

use crate::catalog::{Catalog, Command, Intent, NewRope};
use crate::disk_choice;

const UPLOADS_MAX: usize = 256;
const SILENCE_MAX: Duration = Duration::from_secs(60);

/// A file on its way in.
pub struct Upload {
    pub title: String,
    pub public: bool,
    pub creator: String,
    pub size_bytes: Option<u64>,
    pub body: ByteStream,
}

/// The uploads that this coordinator has in hand.
pub struct Uploads {
    catalog: Catalog,
    node: Arc<dyn NodeApi>,
    live: Mutex<HashMap<UploadId, DiskId>>,
    failed: Notify,
}

/// Keeps an upload live from before its intent is proposed until its request ends or is dropped.
struct Live<'a> {
    uploads: &'a Uploads,
    id: UploadId,
    committed: bool,
}

impl Drop for Live<'_> {
    fn drop(&mut self) {
        self.uploads.live.lock().remove(&self.id);
        if !self.committed {
            self.uploads.failed.notify_one();
        }
    }
}

impl Uploads {
    pub fn new(catalog: Catalog, node: Arc<dyn NodeApi>) -> Self {
        Self { catalog, node, live: Mutex::default(), failed: Notify::new() }
    }

    pub fn is_live(&self, upload: UploadId) -> bool {
        self.live.lock().contains_key(&upload)
    }

    /// Waits for an upload to end without a rope.
    pub async fn failure(&self) {
        self.failed.notified().await;
    }

    /// Answers once the strands and the rope are durable.
    pub async fn store(&self, file: Upload) -> Result<RopeId, Problem> {
        let Upload { title, public, creator, size_bytes, body } = file;
        let report = self.node.report().await?;
        let upload = random_id();
        let (disk, room_bytes) = {
            let mut live = self.live.lock();
            if live.len() >= UPLOADS_MAX {
                let detail = format!("{UPLOADS_MAX} uploads are under way; wait for some to finish");
                return Err(ProblemKind::Unavailable.because(detail));
            }
            let uploads_on = |disk| live.values().filter(|&&other| other == disk).count();
            let disk = disk_choice::choose(&report.disks, size_bytes, uploads_on)?;
            live.insert(upload, disk.id);
            (disk.id, disk_choice::room_bytes(disk))
        };
        let mut live = Live { uploads: self, id: upload, committed: false };

        let (member, started_at) = (self.catalog.member(), Timestamp::now());
        let intent = Intent { upload, member, node: report.id, disk, started_at };
        self.catalog.write(Command::BeginUpload { intent }).await?;

        let cut_off = Arc::new(OnceLock::new());
        let body = bounded(body, room_bytes, cut_off.clone());
        let ingested = self.node.ingest(Ingest { upload, disk, size_bytes }, body).await;
        // The node sees only that the body failed; the reason is known here.
        let media = cut_off.get().cloned().map_or(ingested, Err)?;

        let id = random_id();
        let rope = NewRope { id, title, public, creator, created_at: Timestamp::now() };
        self.catalog.write(Command::CommitUpload { upload, rope, media }).await?;
        live.committed = true;
        Ok(id)
    }
}

/// Fails `body` once it breaks, falls silent or outgrows `room_bytes`, and leaves the reason in `cut_off`.
fn bounded(body: ByteStream, room_bytes: u64, cut_off: Arc<OnceLock<Problem>>) -> ByteStream {
    let chunks = stream::try_unfold((body, 0), move |(mut body, before)| async move {
        let Ok(next) = tokio::time::timeout(SILENCE_MAX, body.next()).await else {
            let detail =
                format!("no part of the file arrived for {} s; send it again", SILENCE_MAX.as_secs());
            return Err(ProblemKind::Timeout.because(detail));
        };
        let broke = |_| ProblemKind::BadRequest.because("the upload broke off before its end; send it again");
        let Some(chunk) = next.transpose().map_err(broke)? else { return Ok(None) };
        match before + chunk.len() as u64 {
            received if received > room_bytes => Err(disk_choice::no_room(room_bytes)),
            received => Ok(Some((chunk, (body, received)))),
        }
    });
    chunks
        .map(move |chunk| chunk.map_err(|why| io::Error::other(cut_off.get_or_init(|| why).clone())))
        .fuse()
        .boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_body_of_unknown_size_is_cut_off_where_the_room_ends() {
        let cut_off = Arc::new(OnceLock::new());
        let endless = stream::repeat_with(|| Ok(bytes::Bytes::from_static(&[0; 100]))).boxed();
        let passed: Vec<_> =
            bounded(endless, 300, cut_off.clone()).map(|chunk| chunk.is_ok()).collect().await;
        assert_eq!(passed, [true, true, true, false]);
        assert!(cut_off.get().unwrap().is(ProblemKind::DiskFull));
    }
}
