//! `ropewalk share`.

use anyhow::Result;
use clap::Args;
use ropewalk_api::access::{IssuedShare, NewShare};
use ropewalk_rope::RopeId;

use super::Server;
use super::access::{lifetime, moment, name};
use super::display::table;

#[derive(Args)]
pub struct Share {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    #[command(flatten)]
    link: Link,
}

#[derive(Args)]
pub struct Link {
    /// How long the link works, such as 12h or 30d
    #[arg(long, value_name = "TIME", value_parser = lifetime, default_value = "7d")]
    pub expires: u64,
    /// Whom the link is for
    #[arg(long, value_name = "TEXT")]
    pub name: Option<String>,
    /// List its links instead
    #[arg(long, conflicts_with_all = ["expires", "name", "revoke"])]
    pub list: bool,
    /// Revoke a link instead, by the id that --list shows
    #[arg(long, value_name = "LINK", value_parser = name, conflicts_with_all = ["expires", "name"])]
    pub revoke: Option<String>,
}

pub async fn share(server: &Server, Share { id: rope, link: flags }: Share) -> Result<()> {
    if flags.list {
        return server.print(&server.client.shares(rope).await?, |page| {
            links(page.items.iter().map(|it| (&it.id, it.active, it.expires_at, &it.creator, &it.name)))
        });
    }
    if let Some(id) = flags.revoke {
        server.client.revoke_share(rope, &id).await?;
        return print_revoked(server, &id);
    }
    let request = NewShare { name: flags.name, expires_in_s: Some(flags.expires) };
    server.print(&server.client.create_share(rope, &request).await?, urls)
}

fn urls(link: &IssuedShare) -> String {
    let rows = [
        ("HLS", link.hls_url.clone()),
        ("DASH", link.dash_url.clone()),
        ("Watch", link.watch_url.clone()),
        ("Embed", link.embed_url.clone()),
        ("Expires", moment(link.share.expires_at)),
        ("Revoke", format!("ropewalk share {} --revoke {}", link.share.rope, link.share.id)),
    ];
    table(["MP4", &link.mp4_url], rows.map(|(heading, text)| [heading.into(), text]))
}

pub fn print_revoked(server: &Server, id: &str) -> Result<()> {
    server.print(&serde_json::json!({"id": id, "revoked": true}), |_| format!("Revoked {id}"))
}

pub fn links<'a>(
    links: impl Iterator<Item = (&'a String, bool, jiff::Timestamp, &'a String, &'a Option<String>)>,
) -> String {
    let rows = links.map(|(id, active, expires_at, creator, name)| {
        let state = if active { "active" } else { "ended" }.into();
        [id.clone(), state, moment(expires_at), creator.clone(), name.clone().unwrap_or_default()]
    });
    table(["ID", "STATE", "EXPIRES", "CREATOR", "NAME"], rows)
}
