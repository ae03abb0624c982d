//! Tells the user when new media has fewer copies than are wanted.

use std::io::IsTerminal;

use ropewalk_api::Rope;

use super::Server;

/// On stderr. A cluster with one disk can't have more, so there a script is not told again and again.
pub async fn tell_if_short(server: &Server, rope: &Rope) {
    let Rope { id, title, replicas, replicas_wanted: wanted, .. } = rope;
    if replicas >= wanted {
        return;
    }
    let possible = server.client.possible_replicas(*id).await.ok().flatten();
    let outlook = match possible {
        Some(1) if !std::io::stderr().is_terminal() => return,
        Some(possible) if possible <= *replicas => "the cluster has no other disk",
        _ => "repair adds more when a disk can take them, and `ropewalk status` says what is wrong",
    };
    crate::complain(&anyhow::anyhow!(
        "“{title}” is stored with {replicas} of the {wanted} copies wanted; {outlook}"
    ));
}
