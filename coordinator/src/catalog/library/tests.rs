use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use jiff::Timestamp;
use ropewalk_api::access::{RopeOrder, UserId, UserRole};
use ropewalk_api::library::{CollectionKind, DEPTH_MAX};
use ropewalk_api::random_id;
use ropewalk_rope::{CollectionId, RopeId};

use super::*;
use crate::catalog::access::{Access, AccessCommand, Caller, GroupId, Right, RopeAccess, Search, User};
use crate::catalog::machine::{Machine, pages, token};
use crate::catalog::{self, Outcome, cluster};

fn machine() -> Machine {
    let machine = Machine::new();
    machine.must(cluster::Command::Raise { version: SINCE_VERSION });
    machine
}

fn add(
    machine: &Machine,
    name: &str,
    parent: Option<CollectionId>,
    creator: &UserId,
) -> Result<CollectionId, catalog::Rejection> {
    let id = random_id();
    let collection = Collection {
        id,
        name: name.into(),
        kind: CollectionKind::Folder,
        parent,
        description: String::new(),
        cover: None,
        public: false,
        access: RopeAccess::of(creator.clone()),
        created_at: Timestamp::now(),
        trashed: None,
        inherited: Inherited::default(),
    };
    machine.apply(Command::AddCollection { collection }).map(|()| id)
}

fn relocate(machine: &Machine, item: Item, to: Option<CollectionId>) -> Outcome {
    machine.apply(match item {
        Item::Collection(id) => Command::ChangeCollection {
            id,
            change: CollectionChange { parent: Some(to), ..Default::default() },
        },
        Item::Rope(rope) => {
            let change = TitleChange { collection: Some(to), ..Default::default() };
            Command::ChangeTitle { rope, change, at: Timestamp::now() }
        }
    })
}

fn access_of(user: &User) -> Access {
    Access { caller: Some(Caller { user: user.clone(), token: token(user) }.into()), share: None }
}

fn found(machine: &Machine, access: &Access, words: &str) -> Vec<RopeId> {
    machine.read(|view| {
        let (tree, terms) = (TreeCache::default().get(view)?, terms::wanted(words));
        let query = Query { access, tree: &tree, reach: &tree.reach(access, Right::Play), terms: &terms };
        let (mut all, mut from) = (Vec::new(), Position::default());
        loop {
            let page = view.find(&query, from, 3)?;
            all.extend(page.iter().map(|it| it.1.id));
            let Some((last, ..)) = page.last() else { return Ok(all) };
            from = Position { number: last.number + 1, ..*last };
        }
    })
}

/// A title or a collection as the test knows it, apart from the catalog.
struct Thing {
    item: Item,
    name: String,
    parent: Option<usize>,
    /// Who is named on it: users by their number, 8 for the group, and 9 for the public.
    rights: BTreeMap<usize, Right>,
    creator: usize,
    is_trashed: bool,
}

fn upwards(things: &[Thing], from: usize) -> impl Iterator<Item = &Thing> {
    std::iter::successors(Some(&things[from]), |it| it.parent.map(|parent| &things[parent]))
}

fn naive_may(things: &[Thing], thing: usize, (number, user): (usize, &User), right: Right) -> bool {
    let gives = |it: &Thing, who| it.rights.get(&who).is_some_and(|&given| given >= right);
    let names =
        |it: &Thing| it.creator == number || gives(it, number) || !user.groups.is_empty() && gives(it, 8);
    !upwards(things, thing).any(|it| it.is_trashed)
        && (user.role == UserRole::Admin
            || upwards(things, thing).any(|it| gives(it, 9))
            || (right == Right::Play || user.role == UserRole::Editor) && upwards(things, thing).any(names))
}

fn random_step(
    machine: &Machine,
    random: &mut Rng,
    (users, group): (&[User], &GroupId),
    things: &mut Vec<Thing>,
) {
    const WORDS: [&str; 6] = ["algebra", "alpha", "beta", "physics", "part1", "part2"];
    let collection_of = |it: &Thing| if let Item::Collection(id) = it.item { Some(id) } else { None };
    let folders = Vec::from_iter((0..things.len()).filter(|&it| collection_of(&things[it]).is_some()));
    let parent = random.choice(folders).filter(|_| random.u8(..6) > 0);
    let (to, who) = (parent.and_then(|it| collection_of(&things[it])), random.usize(..users.len()));
    let (at, right) = (Timestamp::now(), [None, Some(Right::Play), Some(Right::Edit)][random.usize(..3)]);
    let (place, name) =
        (random.usize(..things.len().max(1)), format!("{} {}", WORDS[random.usize(..6)], random.u16(..)));
    match (things.get(place).map(|it| it.item), random.u8(..16)) {
        (Some(item), 0..=2) => {
            let is_cycle = parent.is_some_and(|it| upwards(things, it).any(|above| above.item == item));
            match relocate(machine, item, to) {
                Ok(()) if is_cycle => panic!("a cycle was made"),
                Ok(()) => things[place].parent = parent,
                Err(_) => {}
            }
        }
        (Some(item), 3..=5) => {
            let named = if random.u8(..4) == 0 { 8 } else { who };
            let users = (named == who).then(|| (users[who].id.clone(), right)).into_iter().collect();
            let groups = (named == 8).then(|| (group.clone(), right)).into_iter().collect();
            let outcome = match item {
                Item::Rope(rope) => machine.apply(AccessCommand::ChangeLists { rope, users, groups }),
                Item::Collection(id) => machine.apply(Command::ChangeLists { id, users, groups }),
            };
            if outcome.is_ok() {
                things[place].rights.remove(&named);
                things[place].rights.extend(right.map(|right| (named, right)));
            }
        }
        (Some(item), 6) => {
            let public = Some(random.u8(..3) == 0);
            let outcome = match item {
                Item::Rope(rope) => {
                    machine.apply(catalog::Command::UpdateRope { rope, title: None, public, at })
                }
                Item::Collection(id) => machine.apply(Command::ChangeCollection {
                    id,
                    change: CollectionChange { public, ..Default::default() },
                }),
            };
            if outcome.is_ok() {
                things[place].rights.remove(&9);
                things[place].rights.extend((public == Some(true)).then_some((9, Right::Play)));
            }
        }
        (Some(item), 7) => {
            things[place].is_trashed |=
                machine.apply(Command::Trash { item, by: users[0].id.clone(), at }).is_ok()
        }
        (Some(item), 8 | 9) => things[place].is_trashed &= machine.apply(Command::Restore { item }).is_err(),
        (_, kind) => {
            let (rights, is_trashed, creator) = (BTreeMap::new(), false, if random.bool() { 0 } else { who });
            let (item, is_placed) = if kind < 12 {
                let Ok(id) = add(machine, &name, to, &users[creator].id) else { return };
                (Item::Collection(id), true)
            } else {
                let item = Item::Rope(machine.add_rope(&name, &users[creator].id, 1));
                (item, relocate(machine, item, to).is_ok())
            };
            things.push(Thing {
                item,
                name,
                parent: parent.filter(|_| is_placed),
                rights,
                creator,
                is_trashed,
            });
        }
    }
}

#[test]
fn inherited_access_lists_and_search_agree_with_a_naive_walk() {
    let (mut allowed, mut refused) = (0, 0);
    for seed in 0..8 {
        let (machine, mut random, mut things) = (machine(), Rng::with_seed(seed), Vec::new());
        machine.must(AccessCommand::AddGroup { name: "staff".into(), at: Timestamp::now() });
        let group = [machine.read(|view| view.group_named("staff")).unwrap()];
        let users = [
            machine.user("admin"),
            machine.add_user("ed", UserRole::Editor, &group),
            machine.add_user("eda", UserRole::Editor, &[]),
            machine.add_user("vi", UserRole::Viewer, &group),
            machine.add_user("vic", UserRole::Viewer, &[]),
        ];
        (0..30 * (seed + 1))
            .for_each(|_| random_step(&machine, &mut random, (&users, &group[0]), &mut things));
        for (user, right) in
            users.iter().enumerate().flat_map(|user| [(user, Right::Play), (user, Right::Edit)])
        {
            let access = access_of(user.1);
            let reach = machine.read(|view| Ok(TreeCache::default().get(view)?.reach(&access, right)));
            let mut titles = Vec::new();
            for (place, thing) in things.iter().enumerate().rev() {
                let expected = naive_may(&things, place, user, right);
                let may = machine.read(|view| match thing.item {
                    Item::Rope(id) => Ok(view.head(id)?.is_some_and(|head| access.may(right, &head))),
                    Item::Collection(id) => {
                        Ok(view.collection(id)?.is_some_and(|it| access.may_use(right, &it)))
                    }
                });
                assert_eq!(may, expected, "seed {seed}, {} on {}", user.1.id.0, thing.name);
                match thing.item {
                    Item::Rope(id) => titles.extend(expected.then_some((place, id))),
                    Item::Collection(id) => assert_eq!(reach.has(id), expected, "seed {seed}"),
                }
                *if expected { &mut allowed } else { &mut refused } += 1;
            }
            for word in ["", "alpha", "al"] {
                let (audiences, reach, words) = (access.audiences(right), reach.clone(), word.into());
                let search = Search {
                    audiences,
                    reach,
                    right,
                    words,
                    order: RopeOrder::Newest,
                    after: None,
                    limit: 3,
                };
                let named = titles.iter().filter(|it| things[it.0].name.starts_with(word));
                assert_eq!(
                    pages(&machine, search),
                    Vec::from_iter(named.map(|it| it.1)),
                    "seed {seed}, {word}"
                );
            }
            for words in
                ["al", "physics", "part 2", "beta alpha"].into_iter().filter(|_| right == Right::Play)
            {
                let is_seen = |it: &&Thing| !matches!(it.item, Item::Collection(id) if !reach.has(id));
                let has = |place, word: &str| {
                    let mut terms =
                        upwards(&things, place).filter(is_seen).flat_map(|it| terms::wanted(&it.name));
                    terms.any(|term| term.starts_with(word))
                };
                let named = titles.iter().filter(|it| words.split(' ').all(|word| has(it.0, word)));
                assert_eq!(
                    found(&machine, &access, words),
                    Vec::from_iter(named.map(|it| it.1)),
                    "seed {seed}, {words}"
                );
            }
        }
        let is_in_trash = |place: &usize| {
            matches!(things[*place].item, Item::Rope(_)) && upwards(&things, *place).any(|it| it.is_trashed)
        };
        let usage = machine.read(|view| TreeCache::default().get(view)?.trash_usage(view));
        assert_eq!(usage.ropes as usize, (0..things.len()).filter(is_in_trash).count(), "seed {seed}");
    }
    assert!(allowed > 500 && refused > 500, "{allowed} and {refused}");
}

#[test]
fn words_are_found_however_they_are_written() {
    let (machine, admin) = (machine(), UserId("admin#1".into()));
    let access = access_of(&machine.user("admin"));
    for (title, queries) in [
        ("Łódź", &["lodz", "ŁÓDŹ", "lo"][..]),
        ("Lecture10", &["lecture 10", "Lecture10", "10 lect"]),
        ("O'Brien", &["brien", "obrien", "O’Brien", "o brien"]),
        ("Ærø Straße", &["aero strasse"]),
        ("東京大学", &["東京"]),
    ] {
        let rope = machine.add_rope(title, &admin, 1);
        queries.iter().for_each(|query| assert_eq!(found(&machine, &access, query), [rope], "{query}"));
    }
    assert_eq!(["odz", "lecture 11", "?"].map(|query| found(&machine, &access, query).len()), [0; 3]);
}

#[test]
fn titles_from_before_the_index_are_added_to_it_after_an_upgrade() {
    let machine = Machine::new();
    let (admin, access) = (machine.user("admin").id, access_of(&machine.user("admin")));
    let ropes: BTreeSet<_> =
        (0..5).map(|number| machine.add_rope(&format!("Old {number}"), &admin, 1)).collect();
    assert_eq!(machine.count(b"f") + machine.count(b"n"), 0, "release 0.1.0 would not keep these up");
    machine.must(cluster::Command::Raise { version: SINCE_VERSION });
    while machine.read(|view| view.is_indexing()) {
        machine.must(Command::Backfill);
    }
    assert_eq!(BTreeSet::from_iter(found(&machine, &access, "old")), ropes);
}

#[test]
fn a_collection_cannot_be_too_deep_or_take_a_name_and_a_deleted_one_leaves_nothing() {
    let machine = machine();
    let (by, at) = (machine.user("admin").id, Timestamp::now());
    let mut chain = vec![add(&machine, "Top", None, &by).unwrap()];
    while chain.len() < DEPTH_MAX {
        chain.push(add(&machine, "Été", chain.last().copied(), &by).unwrap());
    }
    assert_eq!(add(&machine, "More", chain.last().copied(), &by), Err(Misfit::TooDeep.into()));
    assert_eq!(add(&machine, "E\u{301}TE\u{301}", Some(chain[0]), &by), Err(Misfit::NameTaken.into()));
    let other = add(&machine, "Other", None, &by).unwrap();
    assert_eq!(relocate(&machine, Item::Collection(chain[0]), Some(other)), Err(Misfit::TooDeep.into()));
    assert_eq!(relocate(&machine, Item::Collection(chain[1]), Some(chain[3])), Err(Misfit::Cycle.into()));
    let titles = Vec::from_iter((0..9).map(|_| Item::Rope(machine.add_rope("Title", &by, 1))));
    titles
        .iter()
        .zip(0..)
        .for_each(|(&item, number)| relocate(&machine, item, Some(chain[number % 2 * 5])).unwrap());
    machine.must(Command::Trash { item: titles[0], by: by.clone(), at });

    let delete =
        |id, recursive| machine.apply(Command::DeleteCollection { id, recursive, by: by.clone(), at });
    assert_eq!((delete(chain[0], false), delete(other, false)), (Err(Misfit::NotEmpty.into()), Ok(())));
    delete(chain[0], true).unwrap();
    while machine.count(b"nq") > 0 {
        machine.must(Command::Purge { at: Timestamp::now() });
    }
    assert_eq!((machine.count(b"nc"), machine.count(b"nn"), machine.count(b"r")), (0, 0, 1));

    // It was in the trash before, and has its own time there.
    machine.must(Command::Restore { item: titles[0] });
    machine.must(catalog::Command::DeleteRope { rope: titles[0].to_bytes().into() });
    assert_eq!([&b"f"[..], b"ax", b"nt", b"nx"].map(|start| machine.count(start)), [0; 4]);
}
