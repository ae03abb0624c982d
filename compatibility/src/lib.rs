//! A program written against each release. It does nothing, and must keep compiling.
//!
//! `releases/` also holds each release's routes, commands and metrics, which tests in `cli` check.

// The generated code is never run, and is not written to be read.
#![allow(unused, non_local_definitions, clippy::all)]

include!("../releases/0.1.0/items.rs");
