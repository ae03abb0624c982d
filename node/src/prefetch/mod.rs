//! Reserved reading ahead, on this node or another.

pub(crate) mod leg;
pub(crate) mod remote;
pub(crate) mod remote_server;
pub(crate) mod stream;
pub(crate) mod tap;
