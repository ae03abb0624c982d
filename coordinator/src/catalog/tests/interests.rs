//! Interests, and all that is kept beside them, agree with a count from the versions alone.

use ropewalk_rope::{Piece, StrandId, Timeline};

use super::*;
use crate::catalog::records::{self, Version};
use crate::catalog::versions;

/// Each rope's versions, by the records of those versions and nothing else.
type Library = BTreeMap<RopeId, Vec<Version>>;

async fn library(catalog: &Catalog, ropes: Vec<RopeId>) -> Library {
    let read = catalog.read(move |view| {
        ropes.into_iter().map(|id| Ok((id, view.scan(&records::versions(id), None, usize::MAX)?))).collect()
    });
    let mut library: Library = read.await.unwrap();
    library.retain(|_, versions| !versions.is_empty());
    library
}

/// Pieces of any versions, some of them many times over.
fn mixture(random: &mut fastrand::Rng, library: &Library) -> Timeline {
    let timelines: Vec<_> = library.values().flatten().map(|version| &version.timeline).collect();
    let mut mixed = random.choice(&timelines).copied().unwrap().clone();
    for (place, track) in mixed.tracks.iter_mut().enumerate() {
        let mut pick = |_| -> Vec<Piece> {
            let pieces = &random.choice(&timelines).unwrap().tracks[place].pieces;
            vec![*random.choice(pieces).unwrap(); [1, 1, 40][random.usize(..3)]]
        };
        track.pieces = (0..1 + place + timelines.len() % 2).flat_map(&mut pick).collect();
    }
    mixed
}

fn recount(view: &View<'_>, library: &Library, strands: &BTreeSet<StrandId>) -> Result<(), StoreError> {
    let uses =
        |rope: &RopeId, id| library[rope].iter().filter(|it| it.timeline.strands().contains(id)).count();
    let (mut held, mut size_bytes) = (BTreeMap::new(), 0);
    for id in strands {
        let holders: Vec<_> = library.keys().copied().filter(|rope| uses(rope, id) > 0).collect();
        let (record, interests) =
            (view.get(&records::strand(*id))?, holders.iter().map(|it| uses(it, id)).sum::<usize>());
        assert_eq!(record.as_ref().map_or(0, |strand| strand.interests as usize), interests);
        assert_eq!(record.is_none(), holders.is_empty());
        assert_eq!(view.removal(disk(1), Garbage::Strand(*id))?.is_some(), holders.is_empty());
        assert_eq!(view.scan(&versions::holders(*id), None, usize::MAX)?, holders);
        let bytes = record.map_or(0, |strand| strand.info.sections.file_bytes());
        size_bytes += bytes;
        held.insert(id, (holders, bytes));
    }
    assert_eq!(view.usage(disk(1))?.bytes, size_bytes);
    for (&rope, kept) in library {
        let own = held.values().filter(|(holders, _)| holders.contains(&rope));
        let sum = |alone| own.clone().filter(|it| (it.0.len() == 1) == alone).map(|it| it.1).sum::<u64>();
        let sharing = view.sharing(rope, 100, |_| true)?;
        assert_eq!((sharing.exclusive_bytes, sharing.shared_bytes), (sum(true), sum(false)));

        let history =
            view.history(rope, None, usize::MAX)?.into_iter().rev().map(|it| (it.number, it.duration));
        let (current, old) = kept.split_last().unwrap();
        assert!(history.eq(old.iter().map(|version| (version.number, version.timeline.duration()))));
        let listed = view.listed(rope)?.unwrap().playable.timeline;
        assert_eq!(
            (listed.duration(), listed.strands()),
            (current.timeline.duration(), current.timeline.strands())
        );
    }
    let old_count: usize = library.values().map(|kept| kept.len() - 1).sum();
    assert_eq!(view.oldest_versions(usize::MAX)?.len(), old_count);
    assert!(view.scattered(usize::MAX)?.iter().all(|it| library.contains_key(&it.rope)));
    Ok(())
}

#[tokio::test]
async fn after_any_changes_the_interests_agree_with_a_recount() {
    for seed in 0..3 {
        let (directory, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let catalog = open(directory.path()).await;
        let (mut ropes, mut strands, mut known) = (Vec::new(), BTreeSet::new(), Library::new());
        for _ in 0..80 {
            // In the order of their making, since ids are random.
            let alive: Vec<_> = ropes.iter().copied().filter(|rope| known.contains_key(rope)).collect();
            let author = UserId("admin".into());
            match (random.choice(alive), random.u8(..10)) {
                (None, _) | (_, 0..2) => ropes.push(add(&catalog).await),
                (Some(rope), 2..4) => catalog.write(Command::DeleteRope { rope }, None).await.unwrap(),
                (Some(rope), 4..6) => {
                    // The current version may be among them, and must stay.
                    let versions =
                        (0..2).map(|_| (rope, random.choice(&known[&rope]).unwrap().number)).collect();
                    catalog.write(versions::Command::Expire { versions }.into(), None).await.unwrap();
                }
                (Some(rope), kind) => {
                    let is_stale = random.u8(..5) == 0;
                    let base = known[&rope].last().unwrap().number - u64::from(is_stale);
                    let (summary, created_at) = (String::new(), Timestamp::now());
                    let target = match kind {
                        6 => Target::Rope(NewRope::new(
                            random_id(),
                            summary,
                            false,
                            RopeAccess::of(author),
                            "",
                        )),
                        _ => Target::Version(NewVersion {
                            rope,
                            base,
                            author,
                            summary,
                            created_at,
                            renditions: None,
                            is_equivalent: false,
                        }),
                    };
                    ropes.extend((kind == 6).then(|| target.rope()));
                    let commit = Commit { target, timeline: mixture(&mut random, &known), bundle: None };
                    let outcome = catalog.write(Command::Commit(commit.into()), None).await;
                    assert_eq!(outcome.is_err(), is_stale && kind != 6);
                }
            }
            known = library(&catalog, ropes.clone()).await;
            strands.extend(known.values().flatten().flat_map(|version| version.timeline.strands()));
            let (known, strands) = (known.clone(), strands.clone());
            catalog.read(move |view| recount(view, &known, &strands)).await.unwrap();
        }
        catalog.close().await;
    }
}
