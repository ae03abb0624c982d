//! Sessions: one viewer's reservation, however many requests it makes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How firm a session's reservation is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ServiceClass {
    /// Booked for the worst case. No block is late while the disk keeps within its model.
    Guaranteed,
    /// Booked from measured times and the title's statistics, to the session's tolerance.
    #[default]
    Predictive,
}

/// Where a session stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SessionState {
    /// It holds its reservation.
    Playing,
    /// It holds its reservation for as long as the pause is renewed.
    Paused,
    /// It gave its reservation back, or its lease lapsed. Its URLs still play.
    Released,
}

/// What a player can tell its session. Each renews the lease.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum SessionCommand {
    /// Read ahead from another place. A range request does the same without being told.
    Seek {
        /// Seconds from the start of what the session plays.
        to_s: f64,
    },
    /// Stop the clock.
    Pause {
        /// Give the reservation back, so that resuming needs admission again.
        #[serde(default)]
        release: bool,
    },
    /// Go on after a pause. A released session can be refused here.
    Resume {},
    /// Keep the lease and change nothing else.
    Renew {},
}
