//! `ropewalk events` and `ropewalk webhook`.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use reqwest::Method;
use ropewalk_api::sites::{
    Attempt, Event, EventKind, EventPage, IssuedWebhook, NewWebhook, Webhook, WebhookDelivery,
    WebhookDeliveryPage, WebhookPage,
};

use crate::client::access::{gather, listed, moment, name, word};
use crate::client::display::table;
use crate::client::{Call, Nothing, Server, printable};

const FOLLOW_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Feed {
    /// Start after this event [default: with the last 100]
    #[arg(long, value_name = "ID")]
    after: Option<String>,
    /// Go on with new events as they come
    #[arg(long)]
    follow: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// List them, with what waits and what has failed
    #[command(alias = "list")]
    Ls(Call<Nothing>),
    /// Add one, and print its secret this once
    Add(Call<Add>),
    /// Remove one, with what it has not been sent
    Rm(Call<Named>),
    /// Show one's deliveries, newest first
    Log(Call<Log>),
    /// Send it an event again
    Resend(Call<Resend>),
}

#[derive(Args)]
pub struct Add {
    /// Where to POST each event
    #[arg(value_name = "URL")]
    target: String,
    /// The kinds to send, such as rope.ready [default: all]
    #[arg(long, value_name = "KIND", value_delimiter = ',', value_parser = kind)]
    events: Option<Vec<EventKind>>,
}

#[derive(Args)]
pub struct Named {
    /// The webhook, as `ropewalk webhook ls` names it
    #[arg(value_parser = name)]
    id: String,
}

#[derive(Args)]
pub struct Log {
    #[command(flatten)]
    webhook: Named,
    /// Show only the first so many
    #[arg(long, value_name = "COUNT", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

#[derive(Args)]
pub struct Resend {
    #[command(flatten)]
    webhook: Named,
    /// The event, as `ropewalk webhook log` names it
    #[arg(value_parser = name)]
    event: String,
}

fn kind(text: &str) -> serde_json::Result<EventKind> {
    serde_json::from_value(text.into())
}

pub async fn feed(server: &Server, Feed { mut after, follow }: Feed) -> Result<()> {
    let mut latest = true;
    loop {
        let query = serde_json::json!({"after": after.clone().unwrap_or_default(), "latest": std::mem::take(&mut latest)});
        let page: EventPage = server.client.get("events", &query).await?;
        for event in &page.items {
            let line = |Event { id, kind, timestamp, data }: &Event| {
                format!("{id}  {}  {kind}  {data}", moment(*timestamp))
            };
            server.print(event, |event| printable(&line(event)))?;
        }
        match page.next {
            Some(next) => after = Some(next),
            None if follow => tokio::time::sleep(FOLLOW_INTERVAL).await,
            None => return Ok(()),
        }
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, Nothing {}| {
            let row = |it: &Webhook| {
                let kinds = if it.events.is_empty() {
                    "all".into()
                } else {
                    listed(it.events.iter().map(ToString::to_string))
                };
                [
                    it.id.clone(),
                    it.url.clone(),
                    kinds,
                    it.pending.to_string(),
                    it.failed.to_string(),
                    outcome(&it.last_attempt),
                ]
            };
            let page: WebhookPage = server.client.get("webhooks", &()).await?;
            server.print(&page, |page| {
                table(
                    ["ID", "URL", "EVENTS", "PENDING", "FAILED", "LAST ATTEMPT"],
                    page.items.iter().map(row),
                )
            })
        }),
        Command::Add(call) => call.run(async |server, Add { target, events }| {
            let issued: IssuedWebhook =
                server.client.change(Method::POST, "webhooks", &NewWebhook { url: target, events }).await?;
            server.print(&issued, |it| {
                super::shown_once(&format!("Added webhook {}", it.webhook.id), &it.secret)
            })
        }),
        Command::Rm(call) => call.run(async |server, Named { id }| {
            server.client.remove(&format!("webhooks/{id}")).await?;
            server.print_removed(&id)
        }),
        Command::Log(call) => call.run(async |server, Log { webhook, limit }| {
            let path = format!("webhooks/{}/deliveries", webhook.id);
            let fetch = async |page| {
                server.client.get(&path, &page).await.map(|it: WebhookDeliveryPage| (it.items, it.next))
            };
            let row = |it: &WebhookDelivery| {
                [
                    it.event.id.clone(),
                    it.event.kind.to_string(),
                    word(it.state),
                    it.attempts.to_string(),
                    outcome(&it.last_attempt),
                ]
            };
            let heads = ["EVENT", "KIND", "STATE", "ATTEMPTS", "LAST ATTEMPT"];
            server.print(&gather(limit, fetch).await?, |all| table(heads, all.items.iter().map(row)))
        }),
        Command::Resend(call) => call.run(async |server, Resend { webhook, event }| {
            let path = format!("webhooks/{}/deliveries/{event}/resend", webhook.id);
            let queued: WebhookDelivery = server.client.change(Method::POST, &path, &()).await?;
            server.print(&queued, |_| format!("Queued {event}"))
        }),
    }
}

fn outcome(attempt: &Option<Attempt>) -> String {
    attempt
        .as_ref()
        .map_or("-".into(), |it| format!("{}: {}", moment(it.at), it.error.as_deref().unwrap_or("delivered")))
}
