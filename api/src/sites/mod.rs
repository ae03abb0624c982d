//! What another site builds on: signed grants, single sign-on, events, embedding and viewing records.

mod client;
mod events;
mod grants;
mod plays;
mod sso;
mod viewing;

use serde::Serialize;
use utoipa::ToSchema;

pub use self::events::{
    Attempt, DeliveryState, Event, EventKind, EventPage, IssuedWebhook, NewWebhook, Webhook, WebhookDelivery,
    WebhookDeliveryPage, WebhookPage,
};
pub use self::grants::{
    Algorithm, IssuedSigningKey, NewSigningKey, PlayGrant, SigningKey, SigningKeyPage, Subject,
};
pub use self::plays::{PARTS, Parts, Play, PlayBatch, ViewerId};
pub use self::sso::{NewProvider, Provider, ProviderName};
pub use self::viewing::{
    Counts, DayViewing, Erasure, LiveSession, LiveSessionPage, OwnViewing, TitleViewing, ViewerKind,
    ViewerViewing, Viewing, Watched,
};

/// How to show a title in a frame, as oEmbed 1.0 says it.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Embedding {
    /// Always `video`.
    #[serde(rename = "type")]
    pub kind: String,
    /// Always `1.0`.
    pub version: String,
    pub provider_name: String,
    pub provider_url: String,
    /// Absent unless it is public.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// An `<iframe>`.
    pub html: String,
    pub width: u32,
    pub height: u32,
}
