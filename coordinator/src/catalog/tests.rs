use std::collections::{BTreeMap, BTreeSet};

use raft::prelude::{Entry, HardState};
use raft::{GetEntriesContext, Storage};
use ropewalk_api::access::UserId;
use ropewalk_api::internal::{CatalogApi, Ingested};
use ropewalk_api::random_id;
use ropewalk_rope::{DiskId, RopeId, UploadId};
use tempfile::tempdir;

use super::*;
use crate::catalog::access::RopeAccess;
use crate::consensus::Store;

mod cluster_version;
mod interests;
#[path = "../../tests/rest/media.rs"]
mod media;
mod recording;
mod replicas;

fn disk(number: u8) -> DiskId {
    [number; 16].into()
}

/// Close it before the test ends: RocksDB crashes a process that exits while a database is closing.
async fn open(directory: &Path) -> Catalog {
    let settings = Settings { entries_kept: 8, ..Settings::default() };
    Catalog::open_with(directory, Origin::Founder, settings, &Registry::new()).await.unwrap()
}

async fn begin(catalog: &Catalog, disk: DiskId) -> UploadId {
    let (upload, member) = (random_id(), catalog.member());
    let intent = Intent { upload, member, disks: vec![disk], started_at: Timestamp::now() };
    catalog.write(Command::BeginUpload { intent }, None).await.unwrap();
    upload
}

async fn commit(catalog: &Catalog, upload: UploadId, media: Ingested) -> Result<RopeId, Problem> {
    let (id, access) = (random_id(), RopeAccess::of(UserId("admin".into())));
    let target = Target::Rope(NewRope::new(id, "Title".into(), false, access, "Uploaded"));
    let bundle = Some(NewBundle { upload, strands: media.strands, disks: vec![disk(1), disk(2)] });
    let commit = Commit { target, timeline: media.timeline, bundle };
    catalog.write(Command::Commit(commit.into()), None).await.map(|()| id)
}

async fn add(catalog: &Catalog) -> RopeId {
    let upload = begin(catalog, disk(1)).await;
    commit(catalog, upload, media::ingested(upload)).await.unwrap()
}

async fn listed(catalog: &Catalog) -> Vec<RopeId> {
    let (audiences, order) = (vec![access::Audience::admins()], ropewalk_api::access::RopeOrder::Oldest);
    let (right, words) = (crate::catalog::access::Right::Play, String::new());
    let search = access::Search {
        audiences,
        reach: Default::default(),
        right,
        words,
        order,
        after: None,
        limit: 1000,
    };
    catalog.read(move |view| view.search(&search)).await.unwrap().into_iter().map(|(_, id)| id).collect()
}

async fn garbage(catalog: &Catalog, disk: DiskId) -> BTreeSet<Garbage> {
    let removals = catalog.read(move |view| view.garbage(disk, None, usize::MAX)).await.unwrap();
    removals.into_iter().map(|removal| removal.item).collect()
}

fn open_log(directory: &Path) -> Log {
    Log::open(Arc::new(Database::new(directory)), Origin::Founder).unwrap()
}

fn entry(index: u64, term: u64, data: Vec<u8>) -> Entry {
    Entry { index, term, data, ..Entry::default() }
}

#[tokio::test]
async fn everything_is_there_after_compaction_and_reopening() {
    let directory = tempdir().unwrap();
    let mut catalog = open(directory.path()).await;
    let (member, identity) = (catalog.member(), catalog.found(TokenHash::of(b"first")).await.unwrap());
    let mut ropes = Vec::new();
    for _ in 0..3 {
        for _ in 0..20 {
            ropes.push(add(&catalog).await);
        }
        catalog.close().await;
        catalog = open(directory.path()).await;
        assert_eq!(listed(&catalog).await, ropes);
    }
    let again = catalog.found(TokenHash::of(b"second")).await.unwrap();
    assert_eq!((catalog.member(), again.cluster), (member, identity.cluster));
    assert!(again.admin_token.matches(b"first") && !again.admin_token.matches(b"second"));
    catalog.close().await;

    let log = open_log(directory.path());
    let (first, last) = (log.first_index().unwrap(), log.last_index().unwrap());
    assert!(last > 120 && last - first < 16, "{first}..={last}");
    assert!(log.term(first - 1).unwrap() > 1 && log.term(first - 2).is_err());
    drop(log);
    let db = rocksdb::DB::open_default(directory.path()).unwrap();
    let keys = db.iterator(rocksdb::IteratorMode::Start).map(|pair| pair.unwrap().0);
    assert_eq!(keys.filter(|key| key[0] == b'L').count() as u64, last + 1 - first);
}

#[tokio::test]
async fn an_entry_that_was_stored_but_not_applied_is_applied_at_the_next_start() {
    let directory = tempdir().unwrap();
    let identity =
        Identity { cluster: random_id(), admin_token: TokenHash::of(b"t"), created_at: Timestamp::now() };
    let command = Command::Found { identity: identity.clone() }.encode();
    open_log(directory.path()).persist(&[entry(2, 1, command)], None, true).unwrap();
    let catalog = open(directory.path()).await;
    assert_eq!(catalog.identity().await.unwrap().unwrap().cluster, identity.cluster);
    catalog.close().await;
}

#[test]
fn a_new_leader_s_entries_replace_the_tail_of_the_log() {
    let directory = tempdir().unwrap();
    let mut log = open_log(directory.path());
    log.persist(&[2, 3, 4].map(|index| entry(index, 1, vec![0; 100])), None, true).unwrap();
    let state = HardState { term: 2, vote: 7, commit: 2 };
    log.persist(&[entry(3, 2, vec![1])], Some(&state), true).unwrap();
    drop(log);

    let log = open_log(directory.path());
    assert_eq!(log.initial_state().unwrap().hard_state, state);
    let terms = |bytes_max| {
        let entries =
            log.entries(2, log.last_index().unwrap() + 1, bytes_max, GetEntriesContext::empty(false));
        entries.unwrap().iter().map(|entry| entry.term).collect::<Vec<_>>()
    };
    assert_eq!((terms(1000), terms(1)), (vec![1, 2], vec![1]));
}

#[tokio::test]
async fn a_catalog_or_a_command_of_a_newer_format_is_refused() {
    let refusal = async |directory: &Path| Catalog::open(directory, &Registry::new()).await.err().unwrap();

    let directory = tempdir().unwrap();
    open(directory.path()).await.close().await;
    let mut db = rocksdb::DB::open_default(directory.path()).unwrap();
    db.put(database::FORMAT_KEY, 3u32.to_be_bytes()).unwrap();
    db.create_cf("of a later release", &rocksdb::Options::default()).unwrap();
    drop(db);
    assert_eq!(
        refusal(directory.path()).await.to_string(),
        "the catalog has format version 3, and this release reads up to 2; upgrade Ropewalk"
    );

    let directory = tempdir().unwrap();
    open_log(directory.path()).persist(&[entry(2, 1, vec![0, 0, 0, 3, 9])], None, true).unwrap();
    assert!(matches!(refusal(directory.path()).await, StoreError::Newer { found: 3, .. }));
}

#[tokio::test]
async fn of_commit_and_abandon_only_the_first_has_an_effect() {
    let directory = tempdir().unwrap();
    let catalog = open(directory.path()).await;
    let (kept, lost) = (begin(&catalog, disk(1)).await, begin(&catalog, disk(1)).await);
    let rope = commit(&catalog, kept, media::ingested(kept)).await.unwrap();
    catalog.write(Command::AbandonUploads { uploads: vec![kept, lost] }, None).await.unwrap();
    assert_eq!(commit(&catalog, lost, media::ingested(lost)).await, Err(Rejection::UploadAbandoned.into()));
    assert_eq!(listed(&catalog).await, [rope]);
    assert_eq!(garbage(&catalog, disk(1)).await, [Garbage::Upload(lost)].into());
    catalog.close().await;
}

#[tokio::test]
async fn a_rope_that_names_a_strand_it_does_not_bring_changes_nothing() {
    let directory = tempdir().unwrap();
    let catalog = open(directory.path()).await;
    let upload = begin(&catalog, disk(1)).await;
    let mut media = media::ingested(upload);
    media.strands.pop();
    assert_eq!(commit(&catalog, upload, media).await, Err(Rejection::Inconsistent.into()));
    let state = catalog.read(|view| Ok((view.totals()?, view.intents()?.len()))).await.unwrap();
    assert_eq!(state, (records::Totals::default(), 1));
    catalog.close().await;
}

#[tokio::test]
async fn interests_and_garbage_agree_with_a_recount() {
    let directory = tempdir().unwrap();
    let catalog = open(directory.path()).await;
    let mut random = fastrand::Rng::with_seed(1);
    let (mut ropes, mut written) = (Vec::new(), BTreeMap::new());
    for _ in 0..150 {
        if !ropes.is_empty() && random.u8(0..3) == 0 {
            let rope = ropes.remove(random.usize(..ropes.len()));
            catalog.write(Command::DeleteRope { rope }, None).await.unwrap();
            continue;
        }
        let disk = disk(random.u8(1..3));
        let upload = begin(&catalog, disk).await;
        let mut media = media::ingested(upload);
        written.extend(media.strands.iter().map(|strand| (strand.id, disk)));
        match random.u8(0..3) {
            0 => drop(media.timeline.tracks.pop()),
            1 => media.timeline.tracks[0].pieces.extend_from_within(..),
            _ => {}
        }
        ropes.push(commit(&catalog, upload, media).await.unwrap());
    }
    assert_eq!(listed(&catalog).await, ropes);

    let mut recount = BTreeMap::new();
    for &rope in &ropes {
        for strand in catalog.playable(rope, 1).await.unwrap().timeline.strands() {
            *recount.entry(strand).or_insert(0) += 1;
        }
    }
    for (&strand, &disk) in &written {
        let record = catalog.read(move |view| view.get(&records::strand(strand))).await.unwrap();
        assert_eq!(record.map(|record| record.interests), recount.get(&strand).copied());
        assert_eq!(
            garbage(&catalog, disk).await.contains(&Garbage::Strand(strand)),
            !recount.contains_key(&strand)
        );
    }
    let counts = catalog.read(|view| Ok((view.totals()?, view.tallies()?, view.usage(disk(1))?.strands)));
    let (totals, tallies, on_first) = counts.await.unwrap();
    let strands: u64 = tallies.iter().map(|tally| tally.usage.strands).sum();
    assert_eq!((totals.ropes as usize, strands as usize, tallies.len()), (ropes.len(), recount.len(), 2));
    assert_eq!(on_first as usize, recount.keys().filter(|strand| written[strand] == disk(1)).count());
    catalog.close().await;
}
