//! The REST call that the current task is answering. Its writes go through here, so that
//! every change is audited without its handler's help.

use std::cell::RefCell;
use std::net::IpAddr;

use jiff::Timestamp;
use ropewalk_rope::RopeId;

use crate::catalog::access::{Note, Token};
use crate::catalog::{Catalog, Command, caught_up};
use ropewalk_api::Problem;

tokio::task_local! {
    static CALL: RefCell<Call>;
}

#[derive(Default)]
pub struct Call {
    /// Its method and path; `None` if it only reads.
    line: Option<String>,
    rope: Option<RopeId>,
    /// `None` until the caller is known.
    note: Option<Note>,
    /// Whether the audit log has an entry for it, or needs none.
    settled: bool,
}

impl Call {
    /// A call that may change something. A `routine` one is audited only if it changes a rope.
    pub fn writing(line: String, rope: Option<RopeId>, routine: bool) -> Self {
        Self { line: Some(line), rope, settled: routine, ..Self::default() }
    }

    /// Runs `answer` as this call, and gives the note that none of its writes has carried.
    pub async fn run<T>(self, answer: impl Future<Output = T>) -> (T, Option<Note>) {
        let answering = async { (answer.await, note().filter(|note| note.is_first)) };
        CALL.scope(RefCell::new(self), caught_up::scope(answering)).await
    }
}

/// Background work is no call, and is left alone.
fn with<T: Default>(action: impl FnOnce(&mut Call) -> T) -> T {
    CALL.try_with(|call| action(&mut call.borrow_mut())).unwrap_or_default()
}

fn note() -> Option<Note> {
    with(|call| Some(Note { at: Timestamp::now(), is_first: !call.settled, ..call.note.clone()? }))
}

/// Says who is calling.
pub fn attribute(token: &Token, address: IpAddr) {
    with(|call| {
        call.note = call.line.clone().map(|line| Note {
            at: Timestamp::now(),
            user: token.user.clone(),
            token: (!token.is_login).then(|| token.id.clone()),
            address,
            call: line,
            rope: call.rope,
            is_first: true,
        });
    });
}

/// Says that the call needs no more entries in the audit log, unless it goes on to change a rope.
pub fn settle() {
    with(|call| call.settled = true);
}

/// Commits `command` together with the caller's note. What only prepares a change should not come
/// this way, or a failed upload would be on record as made.
pub async fn write(catalog: &Catalog, command: Command) -> Result<(), Problem> {
    let note = note();
    let is_noted = note.is_some();
    catalog.write(command, note).await?;
    if is_noted {
        settle();
    }
    Ok(())
}
