//! The REST call that the current task is answering. The catalog consults it, so that every change
//! is audited without its handler's help.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ropewalk_rope::RopeId;

use crate::catalog::Command;
use crate::catalog::access::{Note, Token};

/// How long the check of a caller's token also serves the read that follows it.
const CAUGHT_UP_FOR: Duration = Duration::from_millis(50);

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
    caught_up_at: Option<Instant>,
}

impl Call {
    /// A call that may change something. A `routine` one is audited only if it changes a rope.
    pub fn writing(line: String, rope: Option<RopeId>, routine: bool) -> Self {
        Self { line: Some(line), rope, settled: routine, ..Self::default() }
    }

    /// Runs `answer` as this call, and gives the note that none of its writes has carried.
    pub async fn run<T>(self, answer: impl Future<Output = T>) -> (T, Option<Note>) {
        let answering = async { (answer.await, note().filter(|note| note.is_first)) };
        CALL.scope(RefCell::new(self), answering).await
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

/// `command` with the caller's note, so that both are committed together. What only prepares a
/// change gets none, or a failed upload would be on record as made.
pub fn noted(command: Command) -> Command {
    let prepares = matches!(
        command,
        Command::BeginUpload { .. } | Command::ExtendUpload { .. } | Command::AbandonUploads { .. }
    );
    match note().filter(|_| !prepares) {
        Some(note) => Command::Noted { note, command: Some(command.into()) },
        None => command,
    }
}

/// Says that this member has every write that was answered before the call arrived.
pub fn set_caught_up() {
    with(|call| call.caught_up_at = Some(Instant::now()));
}

/// Whether that was just said. It spares one read its round trip to the leader.
pub fn take_caught_up() -> bool {
    with(|call| call.caught_up_at.take().is_some_and(|at| at.elapsed() < CAUGHT_UP_FOR))
}
