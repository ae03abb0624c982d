//! Reserved reading ahead, on this node or another.

pub(crate) mod disk_plan;
pub(crate) mod leg;
pub(crate) mod local;
pub(crate) mod remote;
pub(crate) mod remote_server;
pub(crate) mod stream;
