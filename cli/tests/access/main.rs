//! Who may play and who may edit, against the real binary.

mod audit;
mod cast;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod expectations;
mod lists;
mod logins;
mod repeats;
mod routes;
mod shares;
mod tokens;
