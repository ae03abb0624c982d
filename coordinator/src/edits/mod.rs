//! Edits: from a request to a committed version, and what keeps versions in order afterwards.
//!
//! The operations themselves are in `ropewalk_rope::edit`. An edit reads the ropes, asks nodes where
//! the frames are, has what does not fit encoded anew, and commits only if its base is still current.

mod draft;
mod expiry;
mod gathering;
mod request;
mod sources;
pub mod views;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use ropewalk_api::edits::Edited;
use ropewalk_api::internal::Derivation;
use ropewalk_api::{JobStage, Problem, ProblemKind, Rope, random_id};
use ropewalk_rope::edit::{self, Recode};
use ropewalk_rope::{RopeId, Timeline};
use tokio::sync::{OwnedMutexGuard, Semaphore};

use self::draft::Draft;
use self::request::invalid;
pub use self::request::{IfMatch, Request};
use self::sources::{EditSources, Remembered};
use crate::access::receipts::was_made;
use crate::access::{Access, Right, call};
use crate::catalog::RENDITIONS;
use crate::catalog::records::Receipt;
use crate::catalog::versions::{self, Note};
use crate::catalog::{Catalog, Command, Commit, Entry, Head, NewRope, NewVersion, Rejection, Target};
use crate::describe::describe;
use crate::nodes::Nodes;
use crate::progress::Progress;
use crate::register;
use crate::renditions::lacking;
use crate::repair::Repair;
use crate::uploads::{Stored, Uploads};

/// How often an edit is made again because another coordinator's came first.
const ATTEMPTS_MAX: u32 = 50;
/// A draft holds the timelines of all its titles, so further edits wait before they read theirs.
const DRAFTS_MAX: usize = 8;
const DRAFT_PATIENCE: Duration = Duration::from_secs(60);
/// How many pieces the titles in one edit may have together.
const SOURCE_PIECES_MAX: usize = 500_000;

/// What the edits in this process share.
pub struct Edits {
    catalog: Catalog,
    nodes: Arc<Nodes>,
    uploads: Arc<Uploads>,
    repair: Arc<Repair>,
    turns: Mutex<HashMap<RopeId, Weak<tokio::sync::Mutex<()>>>>,
    drafting: Semaphore,
    remembered: Remembered,
    made: IntCounterVec,
    expired: IntCounter,
    gathered_bytes: IntCounter,
}

impl Edits {
    pub fn new(
        catalog: Catalog,
        nodes: Arc<Nodes>,
        uploads: Arc<Uploads>,
        repair: Arc<Repair>,
        registry: &Registry,
    ) -> Self {
        let made = Opts::new("ropewalk_edits_total", "Edits that this member has committed");
        let made = register(registry, IntCounterVec::new(made, &["kind"]));
        for kind in ["instant", "recoded", "revert"] {
            made.with_label_values(&[kind]);
        }
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        Self {
            catalog,
            nodes,
            uploads,
            repair,
            turns: Mutex::default(),
            drafting: Semaphore::new(DRAFTS_MAX),
            remembered: Remembered::default(),
            made,
            expired: counter("ropewalk_versions_expired_total", "Old versions that were forgotten"),
            gathered_bytes: counter("ropewalk_gathered_bytes_total", "Short pieces copied into one strand"),
        }
    }

    /// Edits of one rope take turns here, so that only those of different coordinators race.
    async fn turn(&self, rope: RopeId) -> OwnedMutexGuard<()> {
        let lock = {
            let mut turns = self.turns.lock();
            turns.retain(|_, lock| lock.strong_count() > 0);
            let lock = turns.get(&rope).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(rope, Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }
}

/// What the leader does about versions, for as long as it leads.
pub async fn keep_tidy(edits: Arc<Edits>) {
    tokio::join!(expiry::run(&edits), gathering::run(&edits));
}

/// A new title is in no collection, so it is public unasked only if its sources are by their own setting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Publicity {
    Private,
    Inherited,
    Own,
}

impl Publicity {
    fn of(head: &Head) -> Self {
        match (head.public, head.is_public()) {
            (true, _) => Self::Own,
            (_, true) => Self::Inherited,
            _ => Self::Private,
        }
    }
}

/// One caller's edit or revert.
pub struct Editor<'a> {
    pub edits: &'a Edits,
    pub access: &'a Access,
    pub receipt: Option<Receipt>,
    pub progress: Progress,
}

impl Editor<'_> {
    pub async fn edit(&self, request: &Request) -> Result<Edited, Problem> {
        let in_place = request.new_rope.is_none() && !request.dry_run;
        let _turn = if in_place { Some(self.edits.turn(request.rope).await) } else { None };
        self.persist(|| self.try_edit(request)).await
    }

    /// Makes a new version that is the same as an old one.
    pub async fn revert(&self, rope: RopeId, to: u64, if_match: &IfMatch) -> Result<Rope, Problem> {
        let _turn = self.edits.turn(rope).await;
        let attempt = || async {
            let head = self.access.head(&self.edits.catalog, rope, Right::Edit).await?;
            if_match.check(&head)?;
            let timeline = views::version(self.edits, rope, to).await?.playable.timeline;
            let target = self.next_version(&head, format!("Reverted to version {to}"))?;
            let note = Note { version: head.version + 1, ..Note::default() };
            self.commit("revert", Commit { target, timeline, bundle: None }, None, note).await
        };
        Ok(self.persist(attempt).await?.rope)
    }

    /// Tries until nothing has changed underneath: the base, or a strand that was gathered away.
    async fn persist<Attempt: Future<Output = Result<Edited, Problem>>>(
        &self,
        attempt: impl Fn() -> Attempt,
    ) -> Result<Edited, Problem> {
        let stale = [Rejection::Superseded, Rejection::Inconsistent].map(Problem::from);
        for attempts in 1..=ATTEMPTS_MAX {
            if let Some(answer) = self.earlier_answer().await? {
                return Ok(answer);
            }
            match attempt().await {
                Err(problem) if stale.contains(&problem) => {
                    let share = u32::from(random_id::<[u8; 16]>()[0]);
                    tokio::time::sleep(Duration::from_millis(10) * attempts * share / 256).await;
                }
                done => return done,
            }
        }
        Err(ProblemKind::Unavailable.because("other edits of the title kept coming first; try again"))
    }

    async fn try_edit(&self, request: &Request) -> Result<Edited, Problem> {
        let Self { edits, access, .. } = *self;
        let busy = |_| ProblemKind::Unavailable.because("too many edits are being made; try again shortly");
        let drafting = tokio::time::timeout(DRAFT_PATIENCE, edits.drafting.acquire()).await.map_err(busy)?;
        let mut base = access.rope(&edits.catalog, request.rope, Right::Edit).await?;
        request.if_match.check(&base.head)?;
        let ladder = lacking::heights(&base.playable);
        let (mut sources, mut all_public) = (EditSources::new(edits), Publicity::of(&base.head));
        let mut inputs = vec![(request.rope, sources.add(&mut base.playable))];
        for step in &request.steps {
            let Some(id) = step.source().filter(|id| inputs.iter().all(|input| input.0 != *id)) else {
                continue;
            };
            let named =
                |it: Problem| Problem { detail: format!("{}with.rope: {}", step.prefix, it.detail), ..it };
            let mut source = access.rope(&edits.catalog, id, Right::Edit).await.map_err(named)?;
            all_public = all_public.min(Publicity::of(&source.head));
            inputs.push((id, sources.add(&mut source.playable)));
            base.layouts.append(&mut source.layouts);
            let pieces: usize =
                inputs.iter().flat_map(|input| &input.1.tracks).map(|it| it.pieces.len()).sum();
            if pieces > SOURCE_PIECES_MAX {
                let cause =
                    format!("the titles have over {SOURCE_PIECES_MAX} pieces together; join fewer at a time");
                return Err(named(ProblemKind::BadRequest.because(cause)));
            }
        }
        let mut target = self.target(request, &base.head, all_public)?;
        let draft =
            apply(&sources, Draft::new(inputs, sources.strands(), sources.formats(), request.steps.clone()))
                .await?;
        let is_made_again = RENDITIONS.is_active(&edits.catalog).await?;
        let notes = draft.notes(is_made_again);
        if is_made_again {
            target.want(base.head.renditions.as_ref(), |wanted| {
                if draft.has_dropped_renditions() {
                    lacking::owe(wanted, ladder);
                }
            });
        }
        let Draft { mut timeline, cuts, recodes, .. } = draft;
        let recoded_s = recodes.iter().fold(0.0, |sum, it| sum + (it.time.end - it.time.start).seconds());

        if request.dry_run {
            if let Target::Rope(NewRope { title, public, .. }) = target {
                (base.head.title, base.head.public, base.head.inherited) =
                    (title, public, Default::default());
            }
            let strands = timeline.strands().into_iter().map(|id| sources.get(id).cloned());
            base.playable.strands = strands.collect::<Result<_, _>>()?;
            base.playable.timeline = timeline;
            let rope = describe(&edits.nodes.view(), base);
            return Ok(Edited { rope, cuts, recoded_s, notes, dry_run: true });
        }
        drop(drafting);
        let (mut kind, mut stored) = ("instant", None);
        if !recodes.is_empty() {
            self.progress.set(JobStage::Converting, 0.0);
            (kind, stored) = ("recoded", Some(recode(&sources, &mut timeline, recodes).await?));
        }
        let version = if request.new_rope.is_some() { 1 } else { base.head.version + 1 };
        let note = Note { key_hash: String::new(), version, cuts, recoded_s, notes };
        self.commit(kind, Commit { target, timeline, bundle: None }, stored, note).await
    }

    fn target(&self, request: &Request, base: &Head, all_public: Publicity) -> Result<Target, Problem> {
        let Some(id) = request.new_rope else { return self.next_version(base, request.summary()) };
        if request.public == Some(true) && all_public == Publicity::Private {
            return Err(invalid("public", "a title that is made from a private one starts private"));
        }
        let title = request.title.clone().unwrap_or_else(|| base.title.clone());
        let rope = self.access.new_rope(
            title,
            request.public.unwrap_or(all_public == Publicity::Own),
            &request.summary(),
        )?;
        Ok(Target::Rope(NewRope { id, ..rope }))
    }

    fn next_version(&self, base: &Head, summary: String) -> Result<Target, Problem> {
        if base.recording {
            let remedy = "stop the recording first, or cut a new title from it with substring";
            return Err(ProblemKind::Conflict.because(format!("the title is being recorded; {remedy}")));
        }
        Ok(Target::Version(NewVersion::after(base, self.access.user()?, summary)))
    }

    async fn commit(
        &self,
        kind: &str,
        commit: Commit,
        stored: Option<Stored<'_>>,
        note: Note,
    ) -> Result<Edited, Problem> {
        let rope = commit.target.rope();
        let receipt = self.receipt.clone().map(|receipt| Receipt { rope: Some(rope), ..receipt });
        let kept = receipt.as_ref().map(|it| Note { key_hash: it.key_hash.clone(), ..note.clone() });
        let command = |bundle| {
            let commit = Box::new(Commit { bundle, ..commit });
            match kept {
                Some(note) => versions::Command::Edit { commit, note }.into(),
                None => Command::Commit(commit),
            }
        };
        match stored {
            Some(mut stored) => stored.commit_as(|bundle| command(Some(bundle)), receipt).await?,
            None => call::write(&self.edits.catalog, command(None).once(receipt)).await?,
        }
        self.edits.made.with_label_values(&[kind]).inc();
        tracing::info!(%rope, version = note.version, kind, "edited a title");
        // Of two requests with one key, the first to commit makes the edit.
        match self.earlier_answer().await? {
            Some(answer) => Ok(answer),
            None => self.answer(rope, note).await,
        }
    }

    /// The answer to the edit that was made under the caller's key, if one was.
    async fn earlier_answer(&self) -> Result<Option<Edited>, Problem> {
        let made = was_made(&self.edits.catalog, self.receipt.as_ref()).await?;
        let Some(Receipt { rope: Some(rope), key_hash, .. }) = made else { return Ok(None) };
        let note = self.edits.catalog.read_local(move |view| view.note(rope, &key_hash)).await?;
        self.answer(rope, note.unwrap_or_default()).await.map(Some)
    }

    /// It shows the version that the edit made, though another may have followed already.
    async fn answer(&self, rope: RopeId, note: Note) -> Result<Edited, Problem> {
        let Note { version, cuts, recoded_s, notes, .. } = note;
        let found = self.edits.catalog.read_local(move |view| match view.listed(rope)? {
            Some(now) if now.head.version != version => Ok(view.rope_at(rope, version)?.or(Some(now))),
            now => Ok(now),
        });
        let visible = |entry: &Entry| self.access.may(Right::Play, &entry.head);
        let entry = found.await?.filter(visible).ok_or_else(|| self.access.not_found("title"))?;
        let rope = describe(&self.edits.nodes.view(), entry);
        Ok(Edited { rope, cuts, recoded_s, notes, dry_run: false })
    }
}

/// A batch on a rope of many pieces takes a while, so it has a thread.
async fn apply(sources: &EditSources<'_>, mut draft: Draft) -> Result<Draft, Problem> {
    let mut answers = Vec::new();
    loop {
        let advancing = tokio::task::spawn_blocking(move || (draft.advance(answers), draft));
        let probes;
        (probes, draft) = advancing.await.map_err(|error| ProblemKind::Internal.because(error))?;
        match probes? {
            probes if probes.is_empty() => return Ok(draft),
            probes => answers = sources.unless_stale(sources.probe(probes).await).await?,
        }
    }
}

/// Has `recodes` made, and puts them in their places.
async fn recode<'a>(
    sources: &EditSources<'a>,
    timeline: &mut Timeline,
    recodes: Vec<Recode>,
) -> Result<Stored<'a>, Problem> {
    let read: Vec<_> =
        recodes.iter().flat_map(|it| it.intervals.iter().chain(&it.lead_in)).copied().collect();
    let (stored, derived) =
        sources.unless_stale(sources.derive(Derivation::Recode(recodes.clone()), &read).await).await?;
    for (number, recode) in recodes.iter().enumerate() {
        let made = derived.intervals.get(number).and_then(|intervals| intervals.first()).filter(|interval| {
            let strand = derived.strands.iter().find(|strand| strand.id == interval.strand);
            strand.is_some_and(|strand| edit::fits(&recode.format, &strand.format))
        });
        let Some(&interval) = made else {
            return Err(ProblemKind::UnsupportedMedia.because(format!(
                "ffmpeg cannot encode anything that would play in track {}, which is in {}; cut on keyframes, \
                 and join clips of one format",
                recode.track.0, recode.format.codec
            )));
        };
        edit::substitute(timeline, recode, interval);
    }
    Ok(stored)
}
