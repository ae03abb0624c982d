use jiff::{SignedDuration, Timestamp};
use ropewalk_api::SettingsPatch;
use ropewalk_api::access::{AuditEntry, Grant, RopeOrder, UserRole};
use ropewalk_rope::RopeId;

use super::*;
use crate::catalog::Command;
use crate::catalog::access::{Access, Caller, GroupId, Right, text, words};
use crate::catalog::machine::{Machine, pages, token};

#[test]
fn every_list_agrees_with_a_check_of_every_rope() {
    const WORDS: [&str; 7] = ["Algebra", "alpha", "Été", "part", "2", "10", "zebra"];
    let (machine, mut random) = (Machine::new(), fastrand::Rng::with_seed(7));
    machine.must(AccessCommand::AddGroup { name: "staff".into(), at: Timestamp::now() });
    let groups = [machine.read(|view| view.group_named("staff")).unwrap(), GroupId::everyone()];
    let users = [
        machine.user("admin"),
        machine.add_user("ed", UserRole::Editor, &groups),
        machine.add_user("eda", UserRole::Editor, &[]),
        machine.add_user("vi", UserRole::Viewer, &groups),
    ];
    let mut ropes = Vec::<(RopeId, i64)>::new();
    for step in 0..400 {
        let title: Vec<_> = (0..3).map(|_| WORDS[random.usize(..7).min(random.usize(..7))]).collect();
        let (title, user, at) = (title.join(" "), &users[random.usize(..4)].id, Timestamp::now());
        let (place, right) =
            (random.usize(..ropes.len().max(1)), [None, Some(Right::Play), Some(Right::Edit)][step % 3]);
        match ropes.get(place).map(|&(rope, _)| (rope, random.u8(..10))) {
            Some((rope, 0)) => {
                machine.must(Command::DeleteRope { rope });
                ropes.remove(place);
            }
            Some((rope, 1 | 2)) => {
                machine.must(Command::UpdateRope {
                    rope,
                    title: Some(title),
                    public: Some(random.bool()),
                    at,
                });
            }
            Some((rope, 3..=6)) => {
                let groups =
                    random.bool().then(|| (groups[random.usize(..2)].clone(), right)).into_iter().collect();
                machine.must(AccessCommand::ChangeLists {
                    rope,
                    users: [(user.clone(), right)].into(),
                    groups,
                });
            }
            _ => {
                let duration = random.i64(1..20) << 30;
                ropes.push((machine.add_rope(&title, user, duration), duration));
            }
        }
    }
    let heads: Vec<_> =
        ropes.iter().map(|&(id, length)| (machine.read(|view| view.head(id)).unwrap(), length)).collect();
    let mut found = 0;
    for (user, right) in users.iter().flat_map(|user| [(user, Right::Play), (user, Right::Edit)]) {
        let access =
            Access { caller: Some(Caller { user: user.clone(), token: token(user) }.into()), share: None };
        for query in ["", "al", "ete part", "zeb", "alg z", "1", "nothing"] {
            let wanted: Vec<_> = query.split_whitespace().collect();
            for order in [RopeOrder::Newest, RopeOrder::Oldest, RopeOrder::Title, RopeOrder::Duration] {
                let mut expected: Vec<_> = heads.iter().rev().collect();
                expected.retain(|(head, _)| {
                    access.may(right, head) && words::matches(&words::fold(&head.title), &wanted)
                });
                match order {
                    RopeOrder::Newest => {}
                    RopeOrder::Oldest => expected.reverse(),
                    RopeOrder::Title => expected.sort_by_key(|it| words::sort_key(&words::fold(&it.0.title))),
                    RopeOrder::Duration => expected.sort_by_key(|it| -it.1),
                }
                let (audiences, words) = (access.audiences(right), query.into());
                let listed = pages(
                    &machine,
                    Search {
                        audiences,
                        reach: Default::default(),
                        right,
                        words,
                        order,
                        after: None,
                        limit: 7,
                    },
                );
                let expected: Vec<_> = expected.iter().map(|it| it.0.id).collect();
                assert_eq!(listed, expected, "{:?} {right:?} {query:?} {order:?}", user.id);
                found += listed.len();
            }
        }
    }
    assert!(found > 1000, "{found}");

    ropes.iter().for_each(|&(rope, _)| machine.must(Command::DeleteRope { rope }));
    assert_eq!([b"ax", b"aw", b"ac", b"ad", b"aq"].map(|start| machine.count(start)), [0, 0, 0, 4, 4]);
}

#[test]
fn deleting_a_rope_neither_withdraws_a_grant_nor_restores_one() {
    let machine = Machine::new();
    let (admin, viewer) = (machine.user("admin"), machine.add_user("vi", UserRole::Viewer, &[]));
    let (rope, token, created_at) =
        (machine.add_rope("Film", &admin.id, 1), token(&viewer), Timestamp::now());
    let (hash, expires_at) = (text::new_secret("s").1, created_at + SignedDuration::from_hours(1));
    let share = Share {
        id: "s".into(),
        hash,
        rope,
        of_collection: false,
        listed: None,
        granted: None,
        name: None,
        creator: admin.id,
        created_at,
        expires_at,
    };
    machine.must(AccessCommand::AddShare { share });
    machine.must(AccessCommand::AddToken { token: token.clone(), password_hash: None });
    let grants = [
        Grant { user: Some(viewer.id.clone()), token: Some(token.id), ..Grant::default() },
        Grant { share: Some("s".into()), ..Grant::default() },
        Grant { share: Some("s".into()), needs_edit: true, ..Grant::default() },
        Grant::default(),
    ];
    let holding = || grants.each_ref().map(|grant| machine.read(|view| view.grant_holds(grant, rope)));
    for (right, holds) in [(Some(Right::Play), true), (None, false)] {
        let users = [(viewer.id.clone(), right)].into();
        machine.must(AccessCommand::ChangeLists { rope, users, groups: [].into() });
        assert_eq!(holding(), [holds, true, false, false]);
    }
    machine.must(Command::DeleteRope { rope });
    assert_eq!(holding(), [false, true, false, false]);
}

#[test]
fn tokens_are_bounded_and_leave_nothing_behind() {
    let machine = Machine::new();
    let user = machine.add_user("ed", UserRole::Editor, &[]);
    let add = |token| machine.apply(AccessCommand::AddToken { token, password_hash: None });
    add(Token { expires_at: Some(Timestamp::UNIX_EPOCH), ..token(&user) }).unwrap();
    assert_eq!((0..200).take_while(|_| add(token(&user)).is_ok()).count(), TOKENS_PER_USER_MAX);
    (0..120).for_each(|_| add(Token { is_login: true, ..token(&user) }).unwrap());
    assert_eq!(machine.count(b"at"), 201);

    // The password was changed between its check and the login's commit.
    let login = Token { is_login: true, ..token(&user) };
    let outcome = machine.apply(AccessCommand::AddToken { token: login, password_hash: Some("old".into()) });
    assert_eq!(outcome, Err(Denial::WrongPassword.into()));
    machine.must(AccessCommand::RemoveUser { user: user.id });
    assert_eq!([b"at", b"ah", b"ak", b"ai", b"au"].map(|start| machine.count(start)), [1, 1, 1, 0, 1]);
}

#[test]
fn the_audit_log_keeps_the_newest_entries_and_names_the_author_of_a_job_s_rope() {
    let machine = Machine::new();
    let user = machine.add_user("ed", UserRole::Editor, &[]);
    (0..10).for_each(|_| _ = machine.add_rope("Film", &user.id, 1));
    let patch = SettingsPatch { audit_entries: Some(3), ..SettingsPatch::default() };
    machine.must(Command::UpdateSettings { patch });
    let rope = machine.add_rope("Film", &user.id, 1);
    let log: Vec<AuditEntry> = machine.read(|view| view.scan(&keys::audit_entries(), None, usize::MAX));
    assert_eq!(log.iter().map(|entry| entry.number).collect::<Vec<_>>(), [11, 10, 9]);
    assert_eq!((log[0].user.as_str(), log[0].rope), ("ed", Some(rope)));
}
