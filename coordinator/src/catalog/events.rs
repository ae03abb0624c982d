//! Events and webhooks in the catalog. Their keys start with `me`.
//!
//! An event is in the same write as the change that it tells of, and so is its place in each webhook's queue.

use std::collections::BTreeMap;

use jiff::Timestamp;
use ropewalk_api::sites::{Attempt, DeliveryState, Event, EventKind};
use ropewalk_api::{Problem, ProblemKind};
use serde::{Deserialize, Serialize};

use super::access::SecretText;
use super::records::{Key, key};
use super::{Rejection, View};
use crate::consensus::StoreError;

pub const WEBHOOKS_MAX: usize = 20;
pub const EVENTS_MAX: u64 = if cfg!(test) { 8 } else { 100_000 };

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// It is sent the events from now on.
    AddWebhook { webhook: Webhook },
    /// Its deliveries go as their events do.
    RemoveWebhook { id: String },
    /// Notes attempts, each for the place in the queue that it was made from.
    Attempted { webhook: String, attempts: Vec<(Queued, Attempt)> },
    /// Queues an event afresh.
    Resend { webhook: String, event: u64, at: Timestamp },
    /// Announces how these differ from the last.
    SetTroubles { troubles: Troubles, at: Timestamp },
}

/// What is wrong, by the id of the disk or member.
pub type Troubles = BTreeMap<String, Trouble>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trouble {
    /// `disk`, `node` or `coordinator`.
    pub part: String,
    /// A word for programs. A new one is a new event, while the detail may change without.
    pub cause: String,
    /// A disk's path, or a member's URL.
    pub place: String,
    pub detail: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Webhook {
    pub id: String,
    pub url: String,
    /// Empty for all.
    pub events: Vec<EventKind>,
    pub secret: SecretText,
    pub created_at: Timestamp,
    pub pending: u64,
    pub failed: u64,
    pub last_attempt: Option<Attempt>,
    /// When an admin last had an event sent again.
    pub resent_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredEvent {
    pub event: Event,
    /// Those that have a delivery of it.
    pub webhooks: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delivery {
    pub event: u64,
    pub state: DeliveryState,
    pub attempts: u32,
    pub last_attempt: Option<Attempt>,
    /// When it is due, or was when it was last pending.
    pub due_at: Timestamp,
}

/// A pending delivery.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queued {
    pub event: u64,
    pub due_at: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Misfit {
    NoWebhook,
    NoDelivery,
    TooManyWebhooks,
}

impl From<Misfit> for Problem {
    fn from(misfit: Misfit) -> Self {
        match misfit {
            Misfit::NoWebhook => ProblemKind::NotFound.because("there is no webhook with that id"),
            Misfit::NoDelivery => {
                ProblemKind::NotFound.because("the webhook's log has no event with that id")
            }
            Misfit::TooManyWebhooks => ProblemKind::Conflict
                .because(format!("there are at most {WEBHOOKS_MAX} webhooks; remove one")),
        }
    }
}

impl From<Misfit> for Rejection {
    fn from(misfit: Misfit) -> Self {
        Self::Events(misfit)
    }
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Events(command.into())
    }
}

impl Command {
    /// For the audit log. The rest of a URL may be a secret.
    pub fn sentences(&self) -> Vec<String> {
        let Self::AddWebhook { webhook } = self else { return Vec::new() };
        vec![format!(
            "Added webhook {} to {}",
            webhook.id,
            webhook.url.split(['/', '?']).nth(2).unwrap_or_default()
        )]
    }
}

impl Delivery {
    pub fn queued(&self) -> Queued {
        Queued { event: self.event, due_at: self.due_at }
    }
}

/// The number that ends an event's id. What comes before it differs after a restore, when numbers recur.
pub fn number_of(id: &str) -> Option<u64> {
    id.rsplit('-').next()?.parse().ok()
}

/// The number of the last event. The first is 1.
pub fn last_event() -> Key<u64> {
    key(&[b"mec"])
}

pub fn events() -> Key<StoredEvent> {
    key(&[b"mee"])
}

pub fn event(number: u64) -> Key<StoredEvent> {
    key(&[&events().0, &number.to_be_bytes()])
}

/// One record, by id, since every event reads them all.
pub fn webhooks() -> Key<BTreeMap<String, Webhook>> {
    key(&[b"mew"])
}

pub fn deliveries(webhook: &str) -> Key<Delivery> {
    key(&[b"med", webhook.as_bytes(), b"\0"])
}

/// Inverted, so that the newest comes first in a forward scan.
pub fn delivery(webhook: &str, event: u64) -> Key<Delivery> {
    key(&[&deliveries(webhook).0, &(!event).to_be_bytes()])
}

/// The earliest first.
pub fn queue(webhook: &str) -> Key<Queued> {
    key(&[b"meq", webhook.as_bytes(), b"\0"])
}

pub fn queued(webhook: &str, Queued { event, due_at }: Queued) -> Key<Queued> {
    key(&[&queue(webhook).0, &due_at.as_millisecond().to_be_bytes(), &event.to_be_bytes()])
}

pub fn troubles() -> Key<Troubles> {
    key(&[b"met"])
}

impl View<'_> {
    pub fn webhooks(&self) -> Result<BTreeMap<String, Webhook>, StoreError> {
        Ok(self.get(&webhooks())?.unwrap_or_default())
    }

    pub fn event(&self, number: u64) -> Result<Option<Event>, StoreError> {
        Ok(self.get(&event(number))?.map(|stored| stored.event))
    }
}

#[cfg(test)]
mod tests;
