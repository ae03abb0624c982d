//! Reserved reading ahead, on this node or another.
//!
//! A [`stream::Prefetch`] reads tracks that play together, with a [`disk_part::DiskPart`] on each disk that
//! has some of their strands. That is a [`local::LocalStream`], or a [`remote::RemoteStream`] whose other
//! end is a [`remote_server::HostedStream`]. It knows nothing of leases, quotas or HTTP.

pub(crate) mod calls;
pub(crate) mod disk_part;
pub(crate) mod disk_plan;
pub(crate) mod local;
pub(crate) mod playhead;
mod rebuilding;
pub(crate) mod remote;
pub(crate) mod remote_server;
pub(crate) mod stream;
mod striped;

use std::time::{Duration, Instant};

use ropewalk_api::{Problem, Resource};

use self::local::StreamStatus;
use crate::memory::pool::Pieces;
use crate::network::Network;

/// On a network with a limit, a player may run this far ahead before it is paced as a download.
const UNPACED_LEAD_S: f64 = 30.0;

/// What a viewer is told when there is no room.
pub(crate) fn refusal(resource: Resource) -> Problem {
    let cause = match resource {
        Resource::DiskTime => "the disk that holds this title has no time for another viewer",
        Resource::Memory => "the server has no memory for another viewer (its --memory is all promised)",
        Resource::Network => "the server's network has no room for another viewer",
        Resource::Reserve => "the room that is left is kept in reserve",
        Resource::Sessions => "the server has too many sessions open",
    };
    // Spread out, so that a refused crowd doesn't come back as one.
    Problem::refused(resource, fastrand::u32(5..=10), format!("{cause}; try again shortly"))
}

/// Holds a block back if sending it now would use network that others were promised.
pub(crate) async fn pace(network: &Network, status: &StreamStatus, pieces: &Pieces) {
    let early = Duration::from_secs_f64((status.lead_s - UNPACED_LEAD_S).max(0.0));
    let bytes = pieces.size_bytes() as u64;
    let wait = network.pace(Instant::now(), bytes, if status.reserved { early } else { Duration::MAX });
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
}
