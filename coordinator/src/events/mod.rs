//! What the leader does for events: it delivers them to webhooks, and announces trouble.
//!
//! All its progress is in the catalog. An attempt is noted only after it is made, so a new leader may repeat one,
//! and never skips one.

mod sending;
mod troubles;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use prometheus::{IntCounterVec, Opts, Registry};
use ropewalk_api::Problem;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::Catalog;
use crate::catalog::events::{self, Command, Webhook};
use crate::nodes::Nodes;
use crate::register;

const INTERVAL: Duration = Duration::from_millis(250);
/// How many attempts one write notes at most, and how long it waits for them.
const ATTEMPTS_MAX: usize = 64;
const NOTING_INTERVAL: Duration = Duration::from_secs(1);
/// A receiver that fails again and again is left alone for up to this long, however many events wait for it.
const PAUSE_MAX: Duration = Duration::from_secs(30);

pub struct Events {
    catalog: Catalog,
    nodes: Arc<Nodes>,
    attempts: IntCounterVec,
}

impl Events {
    pub fn new(catalog: Catalog, nodes: Arc<Nodes>, registry: &Registry) -> Self {
        let attempts = Opts::new("ropewalk_webhook_attempts_total", "Requests to webhooks, by outcome");
        let attempts = register(registry, IntCounterVec::new(attempts, &["outcome"]));
        for outcome in ["delivered", "failed"] {
            attempts.with_label_values(&[outcome]);
        }
        Self { catalog, nodes, attempts }
    }

    /// Runs for as long as this member leads.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.clone().keep_all_delivered(), troubles::keep_announced(&self.catalog, &self.nodes));
    }

    /// A task for each webhook, so that one that hangs holds up no other.
    async fn keep_all_delivered(self: Arc<Self>) {
        let mut senders = HashMap::new();
        loop {
            if let Ok(webhooks) = self.catalog.read_local(|view| view.webhooks()).await {
                senders.retain(|id, _| webhooks.contains_key(id));
                for (id, webhook) in webhooks {
                    let start = || AbortOnDropHandle::new(tokio::spawn(self.clone().keep_delivered(webhook)));
                    senders.entry(id).or_insert_with(start);
                }
            }
            sleep(INTERVAL).await;
        }
    }

    async fn keep_delivered(self: Arc<Self>, webhook: Webhook) {
        let (receiver, mut failures) = (sending::Receiver::new(&webhook), 0);
        loop {
            let pause = match self.deliver_some(&webhook.id, &receiver, &mut failures).await {
                Ok(true) if failures == 0 => continue,
                Ok(true) => INTERVAL.saturating_mul(1 << (failures - 1).min(16)).min(PAUSE_MAX),
                Ok(false) => INTERVAL,
                Err(problem) => {
                    tracing::warn!(%problem, webhook = webhook.id, "could not note deliveries, which may be repeated");
                    NOTING_INTERVAL
                }
            };
            // An admin who sends an event again expects it to go at once.
            let (until, first) = (Instant::now() + pause, self.resent(&webhook.id).await);
            sleep(INTERVAL).await;
            while Instant::now() < until && self.resent(&webhook.id).await == first {
                sleep(INTERVAL).await;
            }
        }
    }

    async fn resent(&self, id: &str) -> Option<Timestamp> {
        self.catalog.read_local(|view| view.webhooks()).await.ok()?.get(id)?.resent_at
    }

    /// Sends what is due, up to the first failure, and says whether anything was. `failures` counts those in a row.
    async fn deliver_some(
        &self,
        id: &str,
        receiver: &sending::Receiver,
        failures: &mut u32,
    ) -> Result<bool, Problem> {
        let queue = events::queue(id);
        let due = self.catalog.read_local(move |view| {
            let (mut due, now) = (Vec::new(), Timestamp::now());
            for queued in view.scan(&queue, None, ATTEMPTS_MAX)?.into_iter().filter(|it| it.due_at <= now) {
                due.extend(view.event(queued.event)?.map(|event| (queued, event)));
            }
            Ok(due)
        });
        let (began, mut attempts) = (Instant::now(), Vec::new());
        for (queued, event) in due.await? {
            let attempt = receiver.send(&event).await;
            if let (0, Some(cause)) = (*failures, &attempt.error) {
                tracing::warn!(webhook = id, cause, "a webhook's receiver fails; its events wait");
            }
            *failures = if attempt.error.is_some() { failures.saturating_add(1) } else { 0 };
            self.attempts.with_label_values(&[if *failures > 0 { "failed" } else { "delivered" }]).inc();
            attempts.push((queued, attempt));
            if *failures > 0 || began.elapsed() > NOTING_INTERVAL {
                break;
            }
        }
        if attempts.is_empty() {
            return Ok(false);
        }
        self.catalog
            .write(Command::Attempted { webhook: id.into(), attempts }.into(), None)
            .await
            .map(|()| true)
    }
}
