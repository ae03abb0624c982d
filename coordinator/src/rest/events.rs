//! The feed of events, and webhooks. All of it needs an admin.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use jiff::Timestamp;
use ropewalk_api::sites::{
    self as api, DeliveryState, EventPage, IssuedWebhook, NewWebhook, WebhookDelivery, WebhookDeliveryPage,
    WebhookPage,
};
use ropewalk_api::{PageOptions, Problem, ProblemKind};
use serde::Deserialize;
use utoipa::{IntoParams, OpenApi};

use super::State;
use super::access::Segments;
use super::extract::{JsonBody, QueryString, Segment};
use super::idempotency::{self, Retry};
use super::paging::Paging;
use crate::Shared;
use crate::access::call;
use crate::catalog::access::SecretText;
use crate::catalog::events::{self, Command, Delivery, EVENTS_MAX, Misfit, Webhook};
use crate::catalog::{self, Need, SITES_SINCE, View};
use crate::consensus::StoreError;

const URL_BYTES_MAX: usize = 1000;

#[derive(OpenApi)]
#[openapi(
    paths(list_events, list_webhooks, add_webhook, get_webhook, remove_webhook, list_deliveries, resend),
    tags((name = "events", description = "What has happened, as a feed and as webhooks")),
)]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/events", get(list_events))
        .route("/api/v1/webhooks", get(list_webhooks).post(add_webhook))
        .route("/api/v1/webhooks/{id}", get(get_webhook).delete(remove_webhook))
        .route("/api/v1/webhooks/{id}/deliveries", get(list_deliveries))
        .route("/api/v1/webhooks/{id}/deliveries/{event}/resend", post(resend))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Feed {
    /// The id of the last event that the caller has. Without it, the feed starts at the oldest that is kept.
    after: Option<String>,
    /// The same, by the name that other lists have for it.
    cursor: Option<String>,
    /// Without `after`: start so that the page ends with the newest.
    latest: Option<bool>,
    /// The most to give: from 1 to 1,000, and by default 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<u32>,
}

/// List events, oldest first
///
/// The last 100,000 are kept.
#[utoipa::path(get, path = "/api/v1/events", tag = "events", params(Feed),
    responses((status = 200, description = "One page", body = EventPage),
        (status = 410, description = "Events after that one are no longer kept, or the catalog was restored since")))]
async fn list_events(
    shared: State,
    QueryString(feed): QueryString<Feed>,
) -> Result<Json<EventPage>, Problem> {
    let limit = Paging::limit(feed.limit)?;
    let after = feed.after.or(feed.cursor).filter(|id| !id.is_empty() && id != "0");
    let invalid = || ProblemKind::BadRequest.because("after must be the id of an event");
    let number = after.as_deref().map(|id| events::number_of(id).ok_or_else(invalid)).transpose()?;
    shared.catalog.require(Need::since(SITES_SINCE, "the feed of events")).await?;
    let found = shared.catalog.read(move |view| {
        let last = view.get(&events::last_event())?.unwrap_or(0);
        if let Some(number) = number
            && number.checked_add(EVENTS_MAX) != Some(last)
            && view.event(number)?.map(|event| event.id) != after
        {
            return Ok(None);
        }
        let from = number.or(feed.latest.filter(|&latest| latest).map(|_| last.saturating_sub(limit as u64)));
        view.scan(&events::events(), from.map(events::event), limit).map(Some)
    });
    let gone = || {
        Problem {
        title: "The cursor is no longer valid".into(),
        ..ProblemKind::Gone.because(
            "that event is not in the feed: it is too old, or the catalog was restored since; read the library \
             afresh, and ask without `after`",
        )
    }
    };
    let items: Vec<_> = found.await?.ok_or_else(gone)?.into_iter().map(|stored| stored.event).collect();
    Ok(Json(EventPage { next: items.last().map(|event| event.id.clone()), items }))
}

/// List webhooks
#[utoipa::path(get, path = "/api/v1/webhooks", tag = "events",
    responses((status = 200, description = "All of them", body = WebhookPage)))]
async fn list_webhooks(shared: State) -> Result<Json<WebhookPage>, Problem> {
    let mut items: Vec<_> =
        shared.catalog.read(|view| view.webhooks()).await?.into_values().map(describe).collect();
    items.sort_by_key(|webhook| webhook.created_at);
    Ok(Json(WebhookPage { items, next: None }))
}

/// Add a webhook
///
/// Each event from now on is posted to it until it answers with a 2xx, for three days at least.
#[utoipa::path(post, path = "/api/v1/webhooks", tag = "events", params(Retry), request_body = NewWebhook,
    responses((status = 201, description = "The webhook and its secret", body = IssuedWebhook),
        (status = 409, description = "There are too many")))]
async fn add_webhook(
    shared: State,
    retry: Retry,
    JsonBody(request): JsonBody<NewWebhook>,
) -> Result<impl IntoResponse, Problem> {
    let (receipt, url) = (retry.receipt(&request), checked_url(&request.url)?);
    if request.events.as_ref().is_some_and(Vec::is_empty) {
        return Err(ProblemKind::BadRequest.because("events must name a kind; leave it out for all"));
    }
    let mut events = request.events.unwrap_or_default();
    events.sort();
    events.dedup();
    let add = |id, secret: &str| {
        let (secret, created_at) = (SecretText(secret.into()), Timestamp::now());
        let (pending, failed, last_attempt, resent_at) = Default::default();
        let webhook =
            Webhook { id, url, events, secret, created_at, pending, failed, last_attempt, resent_at };
        Ok(Command::AddWebhook { webhook })
    };
    // Its hexadecimal digits are also the Base64 that receivers expect.
    let (id, secret) = idempotency::issue(&shared, receipt, "whsec", add).await?;
    let Json(webhook) = get_webhook(shared, Segment(id)).await?;
    Ok((StatusCode::CREATED, Json(IssuedWebhook { webhook, secret })))
}

/// Show a webhook
#[utoipa::path(get, path = "/api/v1/webhooks/{id}", tag = "events", params(("id" = String, Path)),
    responses((status = 200, description = "The webhook", body = api::Webhook), (status = 404, description = "No such webhook")))]
async fn get_webhook(shared: State, Segment(id): Segment) -> Result<Json<api::Webhook>, Problem> {
    let webhook = shared.catalog.read(|view| view.webhooks()).await?.remove(&id);
    Ok(Json(describe(webhook.ok_or(Misfit::NoWebhook)?)))
}

/// Remove a webhook
///
/// What it has not been sent is dropped.
#[utoipa::path(delete, path = "/api/v1/webhooks/{id}", tag = "events", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such webhook")))]
async fn remove_webhook(shared: State, Segment(id): Segment, retry: Retry) -> Result<StatusCode, Problem> {
    idempotency::remove(&shared, retry, async { Ok(Command::RemoveWebhook { id }) }).await
}

/// List a webhook's deliveries, newest first
#[utoipa::path(get, path = "/api/v1/webhooks/{id}/deliveries", tag = "events", params(("id" = String, Path), PageOptions),
    responses((status = 200, description = "One page", body = WebhookDeliveryPage), (status = 404, description = "No such webhook")))]
async fn list_deliveries(
    shared: State,
    Segment(id): Segment,
    paging: Paging,
) -> Result<Json<WebhookDeliveryPage>, Problem> {
    let page = shared.catalog.read(move |view| {
        if !view.webhooks()?.contains_key(&id) {
            return Ok(None);
        }
        let (found, next) =
            paging.scan(view, &events::deliveries(&id), |it| (!it.event).to_be_bytes().into())?;
        let items = found.into_iter().filter_map(|it| describe_delivery(view, it).transpose());
        Ok(Some(WebhookDeliveryPage { items: items.collect::<Result<_, _>>()?, next }))
    });
    Ok(Json(page.await?.ok_or(Misfit::NoWebhook)?))
}

/// Send an event to a webhook again
#[utoipa::path(post, path = "/api/v1/webhooks/{id}/deliveries/{event}/resend", tag = "events",
    params(("id" = String, Path), ("event" = String, Path, description = "The event's id"), Retry),
    responses((status = 202, description = "It is queued", body = WebhookDelivery),
        (status = 404, description = "No such webhook, or it has no such delivery")))]
async fn resend(
    shared: State,
    Segments(id, event): Segments,
    retry: Retry,
) -> Result<impl IntoResponse, Problem> {
    let number = events::number_of(&event).ok_or(Misfit::NoDelivery)?;
    let command = Command::Resend { webhook: id.clone(), event: number, at: Timestamp::now() };
    call::write(&shared.catalog, catalog::Command::from(command).once(retry.receipt(&()))).await?;
    let delivery = shared.catalog.read_local(move |view| {
        view.get(&events::delivery(&id, number))?.map_or(Ok(None), |it| describe_delivery(view, it))
    });
    Ok((StatusCode::ACCEPTED, Json(delivery.await?.ok_or(Misfit::NoDelivery)?)))
}

fn checked_url(text: &str) -> Result<String, Problem> {
    let url = url::Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.filter(|url| {
        url.as_str().len() <= URL_BYTES_MAX && url.username().is_empty() && url.password().is_none()
    });
    url.map(Into::into).ok_or_else(|| {
        ProblemKind::BadRequest.because(format!(
            "url must be an http or https URL of up to {URL_BYTES_MAX} bytes, with no password in it"
        ))
    })
}

fn describe(
    Webhook { id, url, events, created_at, pending, failed, last_attempt, .. }: Webhook,
) -> api::Webhook {
    api::Webhook { id, url, events, created_at, pending, failed, last_attempt }
}

fn describe_delivery(view: &View<'_>, delivery: Delivery) -> Result<Option<WebhookDelivery>, StoreError> {
    let Delivery { event, state, attempts, last_attempt, due_at } = delivery;
    Ok(view.event(event)?.map(|event| {
        let next_attempt_at = (state == DeliveryState::Pending).then(|| due_at.max(event.timestamp));
        WebhookDelivery { event, state, attempts, last_attempt, next_attempt_at }
    }))
}
