//! What goes over the wire: the REST types, their OpenAPI description, a typed client, and the
//! calls between coordinators and nodes.
//!
//! It makes no decisions and knows nothing of disks or Raft.

pub mod internal;
mod problem;
mod sessions;

pub use problem::{Problem, ProblemKind, Resource};
pub use sessions::{ServiceClass, SessionCommand, SessionState};

/// A new id of any kind, or 16 secret bytes, from the system's random source.
pub fn random_id<Id: From<[u8; 16]>>() -> Id {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has a random source");
    bytes.into()
}
