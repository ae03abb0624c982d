//! Abandons the intents that no run of a coordinator has in hand.
//!
//! An upload is live before its intent exists, so an intent that was read first and is then not live
//! is over. If its commit is still on its way, the log decides: whichever comes second has no effect.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::Problem;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::Uploads;
use crate::catalog::{Catalog, Command};

/// Answers with the uploads that a coordinator has in hand.
pub const LIVE_PATH: &str = "/internal/v1/uploads/live";
/// How soon to look again unasked: a command can land after its proposer has gone.
const INTERVAL: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(200);
/// How long a coordinator may be silent before its uploads are given up: the repair grace, within these.
const SILENCE_S: (u64, u64) = (5, 60);
const BATCH_MAX: usize = 256;

pub async fn expire_intents(service: Arc<Uploads>) {
    let mut silent_since = HashMap::new();
    loop {
        let pause = match round(&service, &mut silent_since).await {
            Ok(()) => {
                service.intents_checked.cancel();
                INTERVAL
            }
            Err(problem) => {
                tracing::debug!(%problem, "could not look for unfinished uploads");
                RETRY
            }
        };
        let _ = timeout(pause, service.ended.notified()).await;
    }
}

async fn round(service: &Uploads, silent_since: &mut HashMap<u64, Instant>) -> Result<(), Problem> {
    let intents = service.catalog.read(|view| view.intents()).await?;
    let (own, leading) = (service.catalog.member(), service.catalog.is_leader());
    let owners: BTreeSet<_> =
        intents.iter().map(|intent| intent.member).filter(|&it| it == own || leading).collect();
    silent_since.retain(|member, _| owners.contains(member));
    for member in owners {
        let live = if member == own {
            Some(service.live())
        } else {
            live_at(service, member, LIVE_PATH, silent_since).await
        };
        let Some(live) = live else { continue };
        let theirs = intents.iter().filter(|intent| intent.member == member).map(|intent| intent.upload);
        for uploads in theirs.filter(|upload| !live.contains(upload)).collect::<Vec<_>>().chunks(BATCH_MAX) {
            service.catalog.write(Command::AbandonUploads { uploads: uploads.to_vec() }, None).await?;
            service.repair.wake();
        }
    }
    Ok(())
}

/// Where another coordinator is, unless it was removed.
pub async fn url_of(catalog: &Catalog, member: u64) -> Option<String> {
    let id = crate::catalog::members::show_id(member);
    catalog.members().await.into_iter().find(|other| other.id == id).map(|other| other.url)
}

/// The work that a member says at `path` that it has in hand. One that was removed, or has long been
/// silent, has none. `None` if it is too early to say.
pub async fn live_at<Work: DeserializeOwned>(
    service: &Uploads,
    member: u64,
    path: &str,
    silent_since: &mut HashMap<u64, Instant>,
) -> Option<Vec<Work>> {
    let Some(url) = url_of(&service.catalog, member).await else { return Some(Vec::new()) };
    if let Ok(live) = service.peer.call(&url, path, &(), INTERVAL).await {
        silent_since.remove(&member);
        return Some(live);
    }
    let patience_s = service.nodes.view().roster.settings.repair_grace_s.clamp(SILENCE_S.0, SILENCE_S.1);
    (silent_since.entry(member).or_insert_with(Instant::now).elapsed().as_secs() >= patience_s).then(Vec::new)
}
