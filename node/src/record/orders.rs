//! What a recorder is told to do. An order waits until what was sent before it has been read.

use std::time::Duration;

use ropewalk_api::Problem;
use ropewalk_api::internal::ByteStream;
use ropewalk_api::recordings::RecordingCommand;
use tokio::sync::oneshot;

/// The socket is read until it has been quiet for a moment, or for so long, or for more than sockets hold.
const QUIET: Duration = Duration::from_millis(150);
const CATCH_UP_TIME_MAX: Duration = Duration::from_millis(500);
const CATCH_UP_BYTES_MAX: usize = 16 << 20;
/// A channel's last push comes by way of another member, and its end decides which title the next one is.
const EXPECTING_QUIET: Duration = Duration::from_secs(1);
const EXPECTING_TIME_MAX: Duration = Duration::from_secs(3);

pub(super) enum Order {
    /// It is answered when the stream has ended.
    Connect(ByteStream),
    /// Another push is about to connect.
    Expect,
    Command(RecordingCommand),
    /// The server is stopping.
    Interrupt,
}

pub(super) type Reply = oneshot::Sender<Result<(), Problem>>;

/// An order, with how long and how much has been read since it came.
pub(super) struct Deferred {
    pub order: Order,
    pub reply: Reply,
    pub time: Duration,
    pub bytes: usize,
}

impl Deferred {
    pub fn new((order, reply): (Order, Reply)) -> Self {
        Self { order, reply, time: Duration::ZERO, bytes: 0 }
    }

    /// `quiet` is for how long the stream has had nothing to give.
    pub fn is_due(&self, quiet: Duration) -> bool {
        match self.order {
            Order::Expect => quiet >= EXPECTING_QUIET || self.time >= EXPECTING_TIME_MAX,
            _ => quiet >= QUIET || self.time >= CATCH_UP_TIME_MAX || self.bytes >= CATCH_UP_BYTES_MAX,
        }
    }
}
