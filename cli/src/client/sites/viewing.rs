//! `ropewalk viewing`, and the commands about viewers and their sessions.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use reqwest::Method;
use ropewalk_api::PageOptions;
use ropewalk_api::library::percent_encoded;
use ropewalk_api::sites::{Erasure, LiveSession, LiveSessionPage, TitleViewing, ViewerViewing, Viewing};
use ropewalk_rope::{RopeId, SessionId};
use serde_json::json;

use crate::client::access::{gather, moment, word};
use crate::client::display::{clock, table};
use crate::client::{Nothing, Server, library};

#[derive(Args)]
pub struct Show {
    /// The title, as `ropewalk ls` names it
    #[arg(required_unless_present = "collection", conflicts_with = "collection")]
    id: Option<RopeId>,
    /// All titles in this collection and beneath it, by its path or id
    #[arg(long)]
    collection: Option<String>,
    /// List only this viewer
    #[arg(long, value_name = "NAME")]
    viewer: Option<String>,
    /// Print CSV, with a row for each title and viewer, or each title and day
    #[arg(long, value_name = "ROWS", value_parser = ["viewers", "days"], conflicts_with_all = ["viewer", "json"])]
    csv: Option<String>,
}

#[derive(Args)]
pub struct Erase {
    /// A user's name, or a grant's `sub`
    name: String,
}

#[derive(Args)]
pub struct End {
    /// The session, as `ropewalk sessions` names it
    id: SessionId,
}

pub async fn show(server: &Server, Show { id, collection, viewer, csv }: Show) -> Result<()> {
    let path = match id {
        Some(id) => format!("ropes/{id}/viewing"),
        None => format!(
            "collections/{}/viewing",
            library::resolve(&server.client, &collection.unwrap_or_default()).await?.id
        ),
    };
    if let Some(rows) = csv {
        let write = |piece: &[u8]| anyhow::Ok(std::io::stdout().write_all(piece)?);
        return server.client.get_pieces(&format!("{path}.csv"), &[("rows", rows)], write).await;
    }
    let fetch = async |cursor: Option<String>| {
        let query = [("viewer", viewer.clone()), ("cursor", cursor), ("limit", Some("1000".into()))];
        server.client.get::<Viewing>(&path, &Vec::from_iter(query.iter().filter(|it| it.1.is_some()))).await
    };
    let mut viewing = fetch(None).await?;
    while viewing.next.is_some() {
        let more = fetch(viewing.next.take()).await?;
        viewing.viewers.extend(more.viewers);
        viewing.next = more.next;
    }
    server.print(&viewing, describe)
}

fn describe(Viewing { enabled, counts, viewer_count, titles, viewers, .. }: &Viewing) -> String {
    let figures = [
        ["Named viewers".into(), viewer_count.to_string()],
        ["Watched".into(), clock(counts.watched_s)],
        ["Start-up".into(), counts.startup_s.map_or("-".into(), |it| format!("{it:.2} s on average"))],
        ["Stalls".into(), format!("{}, for {:.1} s in all", counts.stalls, counts.stalled_s)],
        ["Refusals".into(), counts.refusals.to_string()],
    ];
    let of_title = |it: &TitleViewing| {
        [
            it.rope.to_string(),
            it.counts.plays.to_string(),
            it.viewer_count.to_string(),
            clock(it.counts.watched_s),
            it.title.clone(),
        ]
    };
    let of_viewer = |it: &ViewerViewing| {
        let (seen, last) = (format!("{:.0}%", 100.0 * it.watched_share), moment(it.last_watched_at));
        [
            it.viewer.clone(),
            word(it.kind),
            it.plays.to_string(),
            clock(it.watched_s),
            seen,
            clock(it.stopped_at_s),
            last,
        ]
    };
    let parts = [
        (!enabled).then(|| "Viewing records are off, so these no longer grow.".into()),
        Some(table(["Plays", &counts.plays.to_string()], figures)),
        (!titles.is_empty())
            .then(|| table(["ID", "PLAYS", "VIEWERS", "WATCHED", "TITLE"], titles.iter().map(of_title))),
        (!viewers.is_empty()).then(|| {
            table(
                ["VIEWER", "KIND", "PLAYS", "WATCHED", "SEEN", "STOPPED AT", "LAST"],
                viewers.iter().map(of_viewer),
            )
        }),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
}

pub async fn erase(server: &Server, Erase { name }: Erase) -> Result<()> {
    let erasure: Erasure =
        server.client.change(Method::DELETE, &format!("viewers/{}", percent_encoded(&name)), &()).await?;
    server.print(&erasure, |it| format!("Erased the records of {} titles", it.erased))
}

pub async fn sessions(server: &Server, _: Nothing) -> Result<()> {
    let fetch = async |page: PageOptions| {
        let found: LiveSessionPage = server.client.get("sessions", &page).await?;
        for node in found.absent_nodes.iter().filter(|_| page.cursor.is_none()) {
            crate::complain(&anyhow::anyhow!("node {node} does not answer, so its sessions are missing"));
        }
        Ok((found.items, found.next))
    };
    let row = |it: &LiveSession| {
        let [viewer, title] = [&it.viewer, &it.title].map(|text| text.clone().unwrap_or("-".into()));
        [it.id.to_string(), viewer, word(it.state), clock(it.position_s), title]
    };
    server.print(&gather(u32::MAX, fetch).await?, |all| {
        table(["ID", "VIEWER", "STATE", "AT", "TITLE"], all.items.iter().map(row))
    })
}

pub async fn end(server: &Server, End { id }: End) -> Result<()> {
    server.client.stop_session(id).await?;
    server.print(&json!({"id": id, "ended": true}), |_| format!("Ended {id}"))
}
