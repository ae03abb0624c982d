//! The state machine without Raft, for tests.

use jiff::Timestamp;
use ropewalk_api::access::{UserId, UserRole};
use ropewalk_api::random_id;
use ropewalk_rope::{RopeId, Timeline};
use tempfile::TempDir;

use super::access::{AccessCommand, GroupId, RopeAccess, Search, Token, User, UserChange, keys, text};
use super::{Command, Commit, Database, NewRope, Outcome, Target, TokenHash, View, state};

pub struct Machine(Database, #[expect(dead_code, reason = "dropping it removes the files")] TempDir);

impl Machine {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let machine = Self(Database::new(directory.path()), directory);
        machine.0.reopen().unwrap();
        let (cluster, admin_token, created_at) = (random_id(), TokenHash::of(b"first"), Timestamp::now());
        machine
            .must(Command::Found { identity: crate::catalog::Identity { cluster, admin_token, created_at } });
        machine
    }

    pub fn apply(&self, command: impl Into<Command>) -> Outcome {
        let (outcome, batch) = self.0.with(|db| state::apply(View::new(db), command.into())).unwrap();
        self.0.write(batch, false).unwrap();
        outcome
    }

    #[track_caller]
    pub fn must(&self, command: impl Into<Command>) {
        self.apply(command).unwrap();
    }

    pub fn read<T>(&self, query: impl FnOnce(&View<'_>) -> Result<T, crate::consensus::StoreError>) -> T {
        self.0.with(|db| query(&View::new(db))).unwrap()
    }

    pub fn user(&self, name: &str) -> User {
        self.read(|view| view.get(&keys::user(name))).unwrap()
    }

    pub fn add_user(&self, name: &str, role: UserRole, groups: &[GroupId]) -> User {
        let change = UserChange { role: Some(role), groups: Some(groups.into()), ..UserChange::default() };
        self.must(AccessCommand::AddUser { name: name.into(), change, at: Timestamp::now() });
        self.user(name)
    }

    pub fn add_rope(&self, title: &str, creator: &UserId, duration: i64) -> RopeId {
        let rope = NewRope::new(random_id(), title.into(), false, RopeAccess::of(creator.clone()), "Made");
        let track =
            serde_json::json!({"id": 1, "medium": "video", "default": true, "pieces": [{"gap": duration}]});
        let (id, timeline) = (rope.id, Timeline { tracks: vec![serde_json::from_value(track).unwrap()] });
        self.must(Command::Commit(Commit { target: Target::Rope(rope), timeline, bundle: None }.into()));
        id
    }

    pub fn count(&self, start: &[u8]) -> usize {
        self.read(|view| {
            view.scan::<serde_json::Value>(&crate::catalog::records::key(&[start]), None, usize::MAX)
        })
        .len()
    }
}

pub fn token(user: &User) -> Token {
    Token::lasting(text::new_id(), text::new_secret("t").1, user.id.clone(), "test", Timestamp::now())
}

pub fn pages(machine: &Machine, mut search: Search) -> Vec<RopeId> {
    let mut all = Vec::new();
    loop {
        let page = machine.read(|view| view.search(&search));
        all.extend(page.iter().map(|found| found.1));
        if page.len() < search.limit {
            return all;
        }
        search.after = page.last().map(|found| found.0.clone());
    }
}
