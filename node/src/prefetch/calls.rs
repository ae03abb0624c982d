//! What the two ends of a stream on another node tell each other. Members of every release do so.

use ropewalk_api::Resource;
use ropewalk_rope::DiskId;
use serde::{Deserialize, Serialize};

use super::disk_plan::DiskPlan;
use super::local::StreamStatus;
use crate::replica::calls::positional;

pub(super) const OPEN: &str = "/internal/v1/relay/open";
pub(crate) const BOOK: &str = "/internal/v1/relay/book";
pub(super) const BLOCK: &str = "/internal/v1/relay/block";
pub(super) const RELEASED: &str = "/internal/v1/relay/released";
pub(super) const RENEW: &str = "/internal/v1/relay/tend";
pub(super) const CLOSE: &str = "/internal/v1/relay/close";

/// All that the reader wants of a stream at present. Every call carries it, so that calls may be lost
/// or overtake each other.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct StreamRequest {
    /// A higher one replaces a lower.
    pub serial: u64,
    /// The latest turn, or zero before the first.
    pub turn: u64,
    pub gets: Vec<usize>,
    /// Once the turn has ended: whether the reader is expected back.
    pub ended: Option<bool>,
    /// The speed to reserve for, if it is to have a reservation.
    pub speed: Option<f64>,
    /// Present for a striped stream, which needs cluster version 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reader: Option<ReaderPlace>,
}

/// Where the reader of striped tracks is, on the plan's clock.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ReaderPlace {
    /// Where the latest turn began.
    pub turn_s: f64,
    /// Where it is now.
    pub at_s: f64,
    /// How many turns have begun elsewhere than where it was.
    pub seeks: u64,
    /// What it had in hand when the turn began, if it came in mid-play.
    pub lead_s: Option<f64>,
}

/// How a stream on another node stands.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct RemoteStatus {
    #[serde(rename = "gauge")]
    pub stream: StreamStatus,
    pub troubled: bool,
    /// For a striped stream: each track's first block that is neither sent nor in memory.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub puts: Vec<usize>,
}

positional! {
    struct OpenCall {
        /// The caller's name for the new stream.
        stream: u64,
        disk: DiskId,
        plan: DiskPlan,
    }
}

/// Asks for a reservation, and is answered at once.
#[derive(Serialize, Deserialize)]
pub(crate) struct BookCall {
    #[serde(rename = "tap")]
    pub stream: u64,
    #[serde(rename = "wish")]
    pub request: StreamRequest,
    /// Streams whose reservations it takes over.
    pub old: Vec<u64>,
    /// For a newcomer, how long it would wait.
    pub max_wait_s: Option<f64>,
}

positional! {
    struct BookAnswer {
        status: RemoteStatus,
        shortage: Option<Resource>,
    }
}

positional! {
    /// Asks for block `number` of one of the plan's tracks.
    struct BlockCall {
        stream: u64,
        request: StreamRequest,
        turn: u64,
        track: usize,
        number: usize,
    }
}

positional! {
    /// Keeps a stream alive, and is answered with its [`RemoteStatus`].
    struct RenewCall {
        stream: u64,
        request: StreamRequest,
    }
}

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct CloseCall {
    pub stream: u64,
}

#[cfg(test)]
mod tests {
    use ropewalk_rope::{RateProfile, RopeTime, StrandId};
    use serde::de::DeserializeOwned;
    use serde_json::{Value, json};

    use super::*;
    use crate::replica::calls::{DamagedCall, HoldCall, PartsCall, ReadCall};

    #[track_caller]
    fn read<Call: Serialize + DeserializeOwned>(encoded: Value) -> Call {
        let call = serde_json::from_str(&encoded.to_string()).unwrap();
        assert_eq!(serde_json::to_value(&call).unwrap(), encoded);
        call
    }

    #[test]
    fn calls_between_nodes_are_encoded_as_in_0_1_0() {
        let (disk, strand) = (DiskId::from([1; 16]), StrandId::from([2; 16]));
        let wish = json!({"serial": 3, "turn": 2, "gets": [4, 5], "ended": true, "speed": 1.5});
        let gauge =
            json!({"reserved": true, "read_ahead_s": 1.0, "lead_s": 2.0, "buffered_s": 3.0, "late_s": 0.5});
        let promise = json!({"class": "predictive", "tolerance": 0.01, "duration_s": 6.0, "rope": strand, "growing": false});
        let rate = RateProfile::of_blocks(vec![(RopeTime::ZERO, 1000)], RopeTime::SECOND);
        let lane = json!({"rate": rate, "runs": [[0, {"start": 0, "end": 1}]], "due_s": [0.0]});

        let order = json!({"promise": promise, "strands": [], "early": [strand], "lanes": [lane]});
        assert_eq!(read::<OpenCall>(json!([7, disk, order])).stream, 7);
        read::<BookCall>(json!({"tap": 7, "wish": wish, "old": [6], "max_wait_s": 2.0}));
        read::<BookAnswer>(json!([{"gauge": gauge, "troubled": false}, "disk_time"]));
        let block: BlockCall = read(json!([7, wish, 2, 1, 40]));
        assert_eq!((block.stream, block.turn, block.track, block.number), (7, 2, 1, 40));
        read::<RenewCall>(json!([7, wish]));
        read::<CloseCall>(json!(7));

        let range = json!({"start": 1, "end": 9});
        read::<PartsCall>(json!([disk, [], ["Index", {"Tables": range}, {"Blocks": range}]]));
        assert_eq!(read::<HoldCall>(json!(["name", disk, [strand]])).disk, disk);
        assert_eq!(read::<DamagedCall>(json!([disk, strand])).disk, disk);
        assert!(!read::<ReadCall>(json!({"disk": disk, "strand": strand, "range": range})).interactive);
    }
}
