//! The first step of a member's stop: its viewers go to the other nodes, or get some time to finish.

use std::time::Duration;

use ropewalk_api::internal::OTHER_NODES_PATH;
use ropewalk_api::peer::Peer;
use ropewalk_node::Node;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

const ASKING_PATIENCE: Duration = Duration::from_secs(1);

/// What it takes to hand a node's viewers over.
pub struct Viewers {
    pub node: Node,
    pub peer: Peer,
    /// Where viewers reach the node.
    pub media_url: String,
    pub wait: Duration,
}

impl Viewers {
    /// Returns at once if there is no other node, since the quickest restart is then best for viewers.
    pub async fn hand_over(self, coordinators: Vec<String>, hurry: &CancellationToken) {
        let mut others: Vec<String> = Vec::new();
        for url in coordinators {
            if let Ok(known) = self.peer.call(&url, OTHER_NODES_PATH, &self.node.id(), ASKING_PATIENCE).await
            {
                others = known;
                break;
            }
        }
        if others.is_empty() {
            return;
        }
        // Behind a proxy that has one URL for all, a redirect would only lead back here.
        others.retain(|url| *url != self.media_url);
        tracing::info!(
            wait_s = self.wait.as_secs_f32(),
            "sending viewers to other nodes; a second signal ends the wait"
        );
        let waiting = timeout(self.wait, self.node.hand_over_viewers(others));
        if !matches!(hurry.run_until_cancelled(waiting).await, Some(Ok(()))) {
            tracing::warn!(
                "stopping with viewers left; their players must reconnect. --stop-wait gives them longer"
            );
        }
    }
}
