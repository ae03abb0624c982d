//! What one node asks of another's replicas. Members of every release make and answer these calls.

use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use ropewalk_api::internal::Holder;
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, StrandId};
use serde::{Deserialize, Serialize};

use super::part::Part;

pub(super) const READ: &str = "/internal/v1/replica/read";
pub(super) const DAMAGED: &str = "/internal/v1/replica/damaged";
pub(super) const PARTS: &str = "/internal/v1/relay/parts";
pub(super) const HOLD: &str = "/internal/v1/relay/hold";
pub(super) const PING: &str = "/internal/v1/relay/ping";

/// The time for what a node answers from memory.
pub(crate) const AT_ONCE: Duration = Duration::from_secs(2);
/// After this long without an answer, a node is asked whether it is still there.
const QUIET: Duration = Duration::from_secs(1);
/// How long strands stay held after the last call that asked for it.
pub(super) const HOLD_LEASE: Duration = Duration::from_secs(30);

/// Declares a struct that is sent as an array of its fields, so their order is part of the protocol.
macro_rules! positional {
    ($(#[$doc:meta])* struct $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(serde::Deserialize)]
        pub(crate) struct $name { $($(#[$field_doc])* pub $field: $type,)* }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serde::Serialize::serialize(&($(&self.$field,)*), serializer)
            }
        }
    };
}
pub(crate) use positional;

/// Asks for bytes of a strand's file, unchecked.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadCall {
    pub disk: DiskId,
    pub strand: StrandId,
    pub range: Range<u64>,
    /// Whether a viewer waits for them. 0.1.0 ignores this, and sends the same bytes in the background class.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub interactive: bool,
}

positional! {
    /// Says that bytes from this replica had the wrong checksum.
    struct DamagedCall {
        disk: DiskId,
        strand: StrandId,
    }
}

positional! {
    /// Asks for one of `parts` from each of `strands`. In the answer, each comes after its length.
    struct PartsCall {
        disk: DiskId,
        strands: Vec<StrandInfo>,
        parts: Vec<Part>,
    }
}

positional! {
    /// Keeps strands on their disk for [`HOLD_LEASE`].
    struct HoldCall {
        /// A call renews the hold of the same name.
        name: String,
        disk: DiskId,
        strands: Vec<StrandId>,
    }
}

pub(crate) fn garbled(holder: &Holder) -> Problem {
    ProblemKind::Unavailable.because(format!("what came from {} is cut short or damaged", holder.url))
}

/// The answer to a call, with no limit on time.
pub(crate) async fn fetch(
    peer: &Peer,
    holder: &Holder,
    path: &str,
    call: &(impl Serialize + Sync),
    bytes_max: u64,
) -> Result<Bytes, Problem> {
    let (mut body, mut bytes) = (peer.fetch(&holder.url, path, call).await?, BytesMut::new());
    while let Some(chunk) = body.try_next().await.map_err(|_| garbled(holder))? {
        if (bytes.len() + chunk.len()) as u64 > bytes_max {
            return Err(garbled(holder));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.freeze())
}

/// A busy disk may take long, so `work` is given up only when the node itself stops answering.
pub(crate) async fn while_alive<T>(
    peer: &Peer,
    holder: &Holder,
    work: impl Future<Output = T>,
) -> Result<T, Problem> {
    let lost = async {
        loop {
            tokio::time::sleep(QUIET).await;
            if let Err(problem) = peer.call::<_, ()>(&holder.url, PING, &(), AT_ONCE).await {
                return problem;
            }
        }
    };
    tokio::select! {
        biased;
        done = work => Ok(done),
        problem = lost => Err(problem),
    }
}
