//! The feed of events, and the webhooks that send them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What has happened. Later releases may add kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub enum EventKind {
    #[serde(rename = "rope.ready")]
    RopeReady,
    #[serde(rename = "rope.changed")]
    RopeChanged,
    #[serde(rename = "rope.trashed")]
    RopeTrashed,
    #[serde(rename = "rope.restored")]
    RopeRestored,
    #[serde(rename = "rope.deleted")]
    RopeDeleted,
    #[serde(rename = "collection.trashed")]
    CollectionTrashed,
    #[serde(rename = "collection.restored")]
    CollectionRestored,
    #[serde(rename = "job.failed")]
    JobFailed,
    #[serde(rename = "recording.started")]
    RecordingStarted,
    #[serde(rename = "recording.ended")]
    RecordingEnded,
    #[serde(rename = "push.refused")]
    PushRefused,
    #[serde(rename = "disk.trouble")]
    DiskTrouble,
    #[serde(rename = "disk.recovered")]
    DiskRecovered,
    #[serde(rename = "member.trouble")]
    MemberTrouble,
    #[serde(rename = "member.recovered")]
    MemberRecovered,
}

impl std::fmt::Display for EventKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// One thing that happened. It is also the body of a webhook's request.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Event {
    /// Its `webhook-id`, and the cursor of the events after it.
    pub id: String,
    #[serde(rename = "type")]
    pub kind: EventKind,
    #[schema(value_type = String, format = DateTime)]
    pub timestamp: Timestamp,
    /// What it happened to. Its `id` is that of the title, collection, job, channel, disk or member.
    #[schema(value_type = HashMap<String, Value>)]
    pub data: serde_json::Value,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct EventPage {
    pub items: Vec<Event>,
    /// The id of the last item, to ask on from. It is null if there are none: ask again later as before.
    #[schema(required)]
    pub next: Option<String>,
}

/// A receiver of events, without its secret.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Webhook {
    pub id: String,
    pub url: String,
    /// The kinds that it is sent; empty for all.
    pub events: Vec<EventKind>,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// How many events wait to be delivered.
    pub pending: u64,
    /// How many were given up, and have not been sent again.
    pub failed: u64,
    #[schema(required)]
    pub last_attempt: Option<Attempt>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct IssuedWebhook {
    #[serde(flatten)]
    pub webhook: Webhook,
    /// What checks its requests, by Standard Webhooks. It is never shown again.
    pub secret: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct WebhookPage {
    pub items: Vec<Webhook>,
    /// Always null.
    #[schema(required)]
    pub next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    /// Where to POST each event.
    pub url: String,
    /// The kinds to send; by default all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub events: Option<Vec<EventKind>>,
}

/// One request to a receiver.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Attempt {
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    /// The answer's HTTP status; null if there was none.
    #[schema(required)]
    pub status: Option<u16>,
    /// Why it failed; null if it succeeded.
    #[schema(required)]
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    Pending,
    Delivered,
    /// It was given up.
    Failed,
}

/// How one event has fared with one receiver.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct WebhookDelivery {
    pub event: Event,
    pub state: DeliveryState,
    /// Since it was last queued.
    pub attempts: u32,
    #[schema(required)]
    pub last_attempt: Option<Attempt>,
    /// The earliest time of the next attempt, while it is pending.
    #[schema(required, value_type = Option<String>, format = DateTime)]
    pub next_attempt_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct WebhookDeliveryPage {
    pub items: Vec<WebhookDelivery>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}
