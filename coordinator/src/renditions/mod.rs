//! Renditions for stored tracks. The leader has those that titles lack made in the background, one at a time.

pub mod lacking;
mod search;

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use ropewalk_api::internal::{Content, Ingested, Playable, StoredLadder};
use ropewalk_api::{JobKind, JobState, Ladder, Problem, ProblemKind, Rope};
use ropewalk_rope::{Role, Track, browsers};

use self::lacking::Lack;
use crate::catalog::records::Receipt;
use crate::catalog::{Catalog, Entry, NewVersion, Rejection, Target};
use crate::describe;
use crate::jobs::{self, Jobs, NewJob, Start, Task};
use crate::nodes::{Nodes, disks_near};
use crate::progress::Progress;
use crate::uploads::{Stored, Uploads, Where};

/// The console tells these versions from edits by it.
const SUMMARY: &str = "Made renditions in the background";
const RACES_MAX: usize = 100;

#[derive(Clone)]
pub struct Renditions {
    pub catalog: Catalog,
    pub nodes: Arc<Nodes>,
    pub uploads: Arc<Uploads>,
    pub jobs: Arc<Jobs>,
}

/// Has the steps of `ladder` made of `track`, or with no steps its fallback.
pub async fn make<'a>(
    uploads: &'a Uploads,
    playable: &Playable,
    track: &Track,
    ladder: Ladder,
    progress: &Progress,
) -> Result<(Stored<'a>, Ingested), Problem> {
    make_lacking(uploads, playable, &Lack { original: track.clone(), ladder, images: false }, progress).await
}

async fn make_lacking<'a>(
    uploads: &'a Uploads,
    playable: &Playable,
    Lack { original: track, ladder, images }: &Lack,
    progress: &Progress,
) -> Result<(Stored<'a>, Ingested), Problem> {
    let uses = |strand| track.intervals().any(|interval| interval.strand == strand);
    let sources: Vec<_> = playable.strands.iter().filter(|it| uses(it.whole_id())).cloned().collect();
    let empty = || ProblemKind::Conflict.because(format!("track {} shows nothing", track.id.0));
    let near = disks_near(&sources, sources.first().ok_or_else(empty)?.info.id);

    let (ladder, holders) = (ladder.clone(), playable.holders.clone());
    let request = StoredLadder { track: track.clone(), ladder, sources, holders };
    let (content, body) = match images {
        true => {
            let json = serde_json::to_vec(&request).expect("a request is plain data");
            (Content::Image(Role::Sprite), stream::iter([Ok(json.into())]).boxed())
        }
        false => (Content::Ladder(request.into()), stream::empty().boxed()),
    };
    let (stored, media) = uploads.store(content, None, body, Where::Near(&near), progress).await?;
    if media.timeline.tracks.is_empty() {
        return Err(ProblemKind::Conflict.because(media.left_out.join(" ")));
    }
    Ok((stored, media))
}

impl Renditions {
    /// Runs a job, which shows the title's owner how it goes, and says whether it succeeded.
    async fn supply(&self, Entry { head, playable, .. }: Entry, lack: Lack) -> Result<bool, Problem> {
        // A new leader finds the job that the old one started, and waits for it.
        let key_hash = format!("renditions {} {}", head.id, head.version);
        let receipt =
            Some(Receipt { key_hash, request_hash: String::new(), at: Timestamp::now(), rope: None });
        let job = NewJob {
            kind: JobKind::Ladder,
            owner: head.access.creator,
            title: head.title,
            rope: head.id,
            receipt,
        };
        let this = self.clone();
        let work = |task| async move { this.make_and_commit(playable, lack, task).await };
        let job = jobs::start(&self.jobs, job, Start::default(), work).await?;
        Ok(jobs::ended(&self.jobs, job).await?.state() == JobState::Succeeded)
    }

    async fn make_and_commit(&self, playable: Playable, lack: Lack, task: Task) -> Result<Rope, Problem> {
        let (mut stored, media) = make_lacking(&self.uploads, &playable, &lack, &task.progress).await?;
        // Otherwise the title would still lack it, and gain one after another.
        let full = playable.main_strand(&lack.original).map(|it| &it.info.format);
        let is_full =
            |own| lack.ladder != Ladder::None || full.is_some_and(|full| browsers::is_full_size(own, full));
        let mut formats = media.strands.iter().map(|it| &it.format).filter(|_| !lack.images);
        if let Some(unfit) = formats.find(|it| !browsers::is_fallback(it) || !is_full(it)) {
            let cause = format!("ffmpeg gave a rendition in {} that will not do", unfit.codec);
            return Err(ProblemKind::UnsupportedMedia.because(cause));
        }
        let rope = playable.rope;
        for _ in 0..RACES_MAX {
            let now = self.catalog.read(move |view| view.rope(rope)).await?.ok_or(Rejection::NoRope)?;
            let timeline = lacking::place(&now.playable, &lack, &media.timeline.tracks)?;
            let version = NewVersion::after(&now.head, now.head.access.creator.clone(), SUMMARY.into());
            let mut target = Target::Version(NewVersion { is_equivalent: true, ..version });
            if lack.images {
                target.want(now.head.renditions.as_ref(), |wanted| wanted.images = false);
            } else if lack.ladder != Ladder::None {
                target.want(now.head.renditions.as_ref(), |wanted| wanted.heights.clear());
            }
            match stored.commit(target, timeline, Some(task.receipt.clone())).await {
                Err(problem) if problem == Rejection::Superseded.into() => {}
                outcome => {
                    outcome?;
                    let mut rope = describe::current(&self.catalog, &self.nodes, rope).await?;
                    rope.converted.extend(media.converted);
                    rope.left_out.extend(media.left_out);
                    return Ok(rope);
                }
            }
        }
        Err(Rejection::Superseded.into())
    }
}
