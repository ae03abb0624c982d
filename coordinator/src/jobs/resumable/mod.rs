//! Files that arrive in parts. The catalog names the disk that gathers one, so any coordinator takes
//! the next part. The whole file is stored by a job with the upload's id, which can start over.

mod expiry;
mod relocation;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use data_encoding::BASE64;
use futures_util::{StreamExt, future, stream};
use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::internal::{ByteStream, Content, Conversion, Partial, PartialStep};
use ropewalk_api::{
    EarlierUpload, JobId, JobKind, JobStage, JobState, Problem, ProblemKind, RopeStatus, random_id,
};
use ropewalk_rope::{RopeId, UploadId};
use sha2::{Digest, Sha256};

use crate::access::call;
use crate::catalog::NewRope;
use crate::catalog::jobs::{self as records, Command, JobRecord, Resumable};
use crate::catalog::library::{Filing, Misfit};
use crate::catalog::records::Key;
use crate::describe::current_status;
use crate::jobs::Jobs;
use crate::jobs::{self, NewJob, Start, Task};
use crate::uploads::healing::{HEALING_SINCE, HEALS, Taken, is_healable};
use crate::uploads::{INGEST_PATIENCE, Where, bounded_by};
pub use expiry::{expire, terminate, tidy};

const RESUMABLES_MAX: u64 = 10_000;
/// How long a job waits between tries while the cluster can't take its file, and how often.
const RETRY_PAUSE: Duration = Duration::from_secs(3);
const RETRIES_MAX: u32 = 20;

/// An upload as it stands.
pub struct Standing {
    pub upload: Resumable,
    pub job: Option<JobRecord>,
    pub offset_bytes: u64,
}

/// Sets space aside for a file.
pub async fn create(
    service: &Arc<Jobs>,
    mut rope: NewRope,
    (conversion, filing): (Conversion, Option<Filing>),
    size_bytes: u64,
    metadata: Option<String>,
    fingerprint: Option<&str>,
) -> Result<Resumable, Problem> {
    service.uploads.check_size(size_bytes)?;
    if service.catalog.read(|view| view.job_counts()).await?.resumables >= RESUMABLES_MAX {
        let detail = format!("{RESUMABLES_MAX} resumable uploads are open; finish or delete some");
        return Err(ProblemKind::Unavailable.because(detail));
    }
    // The file and its strands lie side by side for a while.
    let cluster = service.nodes.survey().await?;
    let place = service.uploads.place(&cluster, Some(size_bytes.saturating_mul(2)), Where::Near(&[]))?;
    cluster.check_minimum_room(size_bytes, &[])?;
    let (id, disk, expires_at) = (place.intent.upload, place.intent.disks[0], next_expiry(service));
    let mark = fingerprint.map(|fingerprint| mark_hash(&rope.access.creator, fingerprint));
    if let Some(key) = mark.as_deref().map(records::mark)
        && cluster.roster.cluster_version >= HEALING_SINCE
        && filing.as_ref().is_none_or(|it| !it.replaces && it.options.modified_ms.is_none())
    {
        let (user, cluster) = (rope.access.creator.clone(), cluster.clone());
        let to_heal = service.catalog.read_local(move |view| match view.get(&key)? {
            Some(mark) if is_healable(view, &cluster, &user, mark.rope)? => Ok(Some(mark.rope)),
            _ => Ok(None),
        });
        if let Some(id) = to_heal.await? {
            (rope.id, rope.summary) = (id, HEALS.into());
        }
    }
    let mut upload =
        Resumable { id, disk, size_bytes, metadata, rope, conversion, expires_at, cleared: false, filing };
    call::write(&service.catalog, Command::Open { upload: upload.clone().into(), mark }.into()).await?;
    if let Err(problem) = relocation::create_file(service, &mut upload).await {
        // What can't be removed now expires.
        let _ = terminate(service, &upload, None).await;
        return Err(problem);
    }
    Ok(upload)
}

/// An upload that has not expired, and its job.
pub async fn find(service: &Jobs, id: UploadId) -> Result<Option<(Resumable, Option<JobRecord>)>, Problem> {
    let found = service.catalog.read(move |view| view.resumable(id)).await?;
    Ok(found.filter(|(upload, job)| !expiry::has_expired(upload, job.as_ref())))
}

/// What has become of the last file that `user` sent with `fingerprint`. A title that the file would
/// heal does not count, so that the client sends it again.
pub async fn earlier(service: &Jobs, user: &UserId, fingerprint: &str) -> Result<EarlierUpload, Problem> {
    let key = mark(user, fingerprint);
    let (user, cluster) = (user.clone(), service.nodes.survey().await?);
    let look = service.catalog.read(move |view| {
        let Some(mark) = view.get(&key)? else { return Ok(EarlierUpload::default()) };
        let upload = view.resumable(mark.upload)?.filter(|(upload, job)| {
            !upload.cleared
                && !expiry::has_expired(upload, job.as_ref())
                && !job.as_ref().is_some_and(is_final)
        });
        let is_needed = is_healable(view, &cluster, &user, mark.rope)?;
        Ok(EarlierUpload {
            upload: upload.map(|it| it.0.id),
            rope: view.head(mark.rope)?.filter(|_| !is_needed).map(|head| head.id),
        })
    });
    look.await
}

/// Asks the upload's disk how much it has.
pub async fn measure(
    service: &Arc<Jobs>,
    upload: Resumable,
    mut job: Option<JobRecord>,
) -> Result<Standing, Problem> {
    let mut offset_bytes = upload.size_bytes;
    if job.is_none() && !upload.cleared {
        offset_bytes = step(service, &upload, PartialStep::Measure, no_body()).await?;
        // The request that brought the last byte may have been cut short, and a client that is told
        // the whole size sends no other.
        if offset_bytes == upload.size_bytes {
            job = Some(start_job(service, upload.clone(), None).await?);
        }
    }
    Ok(Standing { upload, job, offset_bytes })
}

/// Adds `body` at `offset_bytes`. At the file's end this starts the job, also again after a passing failure.
pub async fn append(
    service: &Arc<Jobs>,
    (mut upload, mut job): (Resumable, Option<JobRecord>),
    mut offset_bytes: u64,
    length_bytes: Option<u64>,
    body: ByteStream,
) -> Result<Standing, Problem> {
    let size_bytes = upload.size_bytes;
    let is_whole = job.is_some() || upload.cleared;
    if offset_bytes > size_bytes || (is_whole && offset_bytes < size_bytes) {
        let detail = format!("the upload does not stand at byte {offset_bytes}; ask with HEAD where it does");
        return Err(ProblemKind::Conflict.because(detail));
    }
    let too_long =
        ProblemKind::TooLarge.because(format!("the part runs past the upload's {size_bytes} bytes"));
    if length_bytes.is_some_and(|length| length > size_bytes - offset_bytes) {
        return Err(too_long);
    }
    if !is_whole {
        let cut_off = Arc::new(OnceLock::new());
        let body = bounded_by(body, size_bytes - offset_bytes, too_long, cut_off.clone());
        // The node sees a plain end, and keeps what came before it.
        let body = body.take_while(|chunk| future::ready(chunk.is_ok())).boxed();
        renew(service, &mut upload).await?;
        let fixed = upload.clone();
        (offset_bytes, upload.disk) = tokio::select! {
            appended = relocation::append(service, fixed, offset_bytes, length_bytes, body) => appended?,
            problem = keep_renewing(service, &mut upload) => return Err(problem),
        };
        cut_off.get().cloned().map_or(Ok(()), Err)?;
    }
    if offset_bytes == size_bytes && !upload.cleared && !job.as_ref().is_some_and(is_final) {
        job = Some(start_job(service, upload.clone(), None).await?);
    }
    Ok(Standing { upload, job, offset_bytes })
}

/// Has a whole file stored, unless that is being done by another run than `replaces`.
pub async fn start_job(
    service: &Arc<Jobs>,
    mut upload: Resumable,
    replaces: Option<UploadId>,
) -> Result<JobRecord, Problem> {
    let NewRope { id: rope, title, access, .. } = upload.rope.clone();
    let job = NewJob { kind: JobKind::Upload, owner: access.creator, title, rope, receipt: None };
    let (start, own) = (Start { id: Some(JobId(upload.id)), replaces, ..Start::default() }, service.clone());
    let work = |task: Task| async move {
        for _ in 0..RETRIES_MAX {
            match store(&own, &mut upload, &task).await {
                Err(problem) if may_pass(&problem) => task.progress.set(JobStage::Waiting, 0.0),
                outcome => return outcome,
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        store(&own, &mut upload, &task).await
    };
    jobs::start(service, job, start, work).await
}

async fn store(service: &Arc<Jobs>, upload: &mut Resumable, task: &Task) -> Result<RopeStatus, Problem> {
    let (rope, key_hash, cluster) =
        (upload.rope.clone(), task.receipt.key_hash.clone(), service.nodes.view());
    let filing = upload.filing.clone().unwrap_or_default();
    let replaces = filing.replaces;
    let made = service.catalog.read(move |view| {
        if let Some(receipt) = view.receipt(&key_hash)? {
            return Ok(Some(receipt.rope.unwrap_or(rope.id)));
        }
        let is_due =
            replaces || rope.summary == HEALS && is_healable(view, &cluster, &rope.access.creator, rope.id)?;
        Ok(view.stored_head(rope.id)?.filter(|_| !is_due).map(|head| head.id))
    });
    let taken = match made.await? {
        Some(rope) => Taken { rope, healed: rope != upload.rope.id, notes: Default::default() },
        None => {
            let size_bytes = upload.size_bytes;
            relocation::leave_failed_disk(service, upload, size_bytes).await?;
            let (content, place) =
                (Content::Partial(upload.id, upload.conversion.clone()), Where::On(upload.disk));
            let (mut stored, file) = service
                .uploads
                .store_file((content, filing.keep()), Some(size_bytes), no_body(), place, &task.progress)
                .await?;
            stored
                .file(
                    upload.rope.clone(),
                    (&filing, upload.conversion.renditions),
                    file,
                    Some(task.receipt.clone()),
                )
                .await?
        }
    };
    if taken.rope != upload.rope.id {
        move_mark(service, upload, taken.rope).await?;
    }
    let mut status = current_status(&service.catalog, &service.nodes, None, taken.rope).await?;
    taken.tell(&mut status);
    Ok(status)
}

/// Has the upload's fingerprint lead to `rope`, so that the file is not uploaded once more. Only opening an
/// upload writes a mark, so this opens one that has no file and has expired.
async fn move_mark(service: &Jobs, upload: &Resumable, rope: RopeId) -> Result<(), Problem> {
    let mut pairs = upload.metadata.iter().flat_map(|metadata| metadata.split(','));
    let sent =
        pairs.find_map(|pair| BASE64.decode(pair.trim().strip_prefix("fingerprint ")?.as_bytes()).ok());
    let Some(fingerprint) = sent else { return Ok(()) };
    let mark = Some(mark_hash(&upload.rope.access.creator, &String::from_utf8_lossy(&fingerprint)));
    let (id, rope, expires_at) = (random_id(), NewRope { id: rope, ..upload.rope.clone() }, Timestamp::now());
    let upload = Resumable { id, rope, expires_at, cleared: true, ..upload.clone() }.into();
    service.catalog.write(Command::Open { upload, mark }.into(), None).await?;
    service.catalog.write(Command::Close { upload: id }.into(), None).await
}

fn may_pass(problem: &Problem) -> bool {
    let lasting = [Misfit::FileNameTaken, Misfit::IsPlaylist].map(Problem::from);
    matches!(problem.status, 409 | 503) && !lasting.contains(problem)
}

/// Whether a job has ended in a way that another try would not change. A 409 says that a try was given up.
fn is_final(job: &JobRecord) -> bool {
    job.end.as_ref().is_some_and(|end| {
        end.state != JobState::Failed
            || end.problem.as_ref().is_some_and(|problem| problem.status < 500 && !may_pass(problem))
    })
}

async fn step(
    service: &Jobs,
    upload: &Resumable,
    step: PartialStep,
    body: ByteStream,
) -> Result<u64, Problem> {
    let request = Partial { disk: upload.disk, id: upload.id, step };
    if !service.nodes.reload().await?.map.disks.contains_key(&upload.disk) {
        return Err(ProblemKind::NotFound.because("the upload's disk has been removed; start it again"));
    }
    service.nodes.on_disk(upload.disk, INGEST_PATIENCE, async |node| node.partial(request, body).await).await
}

/// Most parts cost no write to the catalog: the expiry moves in steps of a tenth.
async fn renew(service: &Jobs, upload: &mut Resumable) -> Result<(), Problem> {
    let (expires_at, step) = (next_expiry(service), service.uploads.limits.expiry / 10);
    if expires_at.duration_since(upload.expires_at).as_secs_f64() > step.as_secs_f64() {
        let command = Command::Renew { upload: upload.id, at: Timestamp::now(), expires_at };
        call::write(&service.catalog, command.into()).await?;
        upload.expires_at = expires_at;
    }
    Ok(())
}

async fn keep_renewing(service: &Jobs, upload: &mut Resumable) -> Problem {
    loop {
        tokio::time::sleep(service.uploads.limits.expiry / 4).await;
        if let Err(problem) = renew(service, upload).await {
            return problem;
        }
    }
}

fn next_expiry(service: &Jobs) -> Timestamp {
    Timestamp::now().checked_add(service.uploads.limits.expiry).unwrap_or(Timestamp::MAX)
}

/// The key of what `user` last sent with `fingerprint`.
pub fn mark(user: &UserId, fingerprint: &str) -> Key<records::Mark> {
    records::mark(&mark_hash(user, fingerprint))
}

fn mark_hash(user: &UserId, fingerprint: &str) -> String {
    let digest = Sha256::digest(format!("{}\n{fingerprint}", user.0));
    data_encoding::HEXLOWER.encode(&digest[..16])
}

fn no_body() -> ByteStream {
    stream::empty().boxed()
}
