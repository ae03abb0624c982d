//! Who may do what to a rope (Rangan and Vin 1991, figure 8), and how callers prove who they are.

mod attempts;
pub mod call;
pub mod grants;
mod logins;
pub mod outage;
mod reads;
pub mod receipts;
pub mod sso;

pub use logins::Logins;
pub use ropewalk_api::access::Right;

pub use crate::catalog::access::{Access, Caller, GroupId, text, words};
