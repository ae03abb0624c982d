//! `ropewalk share`.

use anyhow::Result;
use clap::Args;
use ropewalk_api::access::{IssuedShare, NewShare, SharePage};
use ropewalk_rope::RopeId;

use super::Server;
use super::access::{lifetime, moment, name};
use super::display::table;

#[derive(Args)]
pub struct Share {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// How long the link works, such as 12h or 30d
    #[arg(long, value_name = "TIME", value_parser = lifetime, default_value = "7d")]
    expires: u64,
    /// Whom the link is for
    #[arg(long, value_name = "TEXT")]
    name: Option<String>,
    /// List the title's links instead
    #[arg(long, conflicts_with_all = ["expires", "name", "revoke"])]
    list: bool,
    /// Revoke a link instead, by the id that --list shows
    #[arg(long, value_name = "LINK", value_parser = name, conflicts_with_all = ["expires", "name"])]
    revoke: Option<String>,
}

pub async fn share(server: &Server, flags: Share) -> Result<()> {
    if flags.list {
        return server.print(&server.client.shares(flags.id).await?, links);
    }
    if let Some(id) = flags.revoke {
        server.client.revoke_share(flags.id, &id).await?;
        return server.print(&serde_json::json!({"id": id, "revoked": true}), |_| format!("Revoked {id}"));
    }
    let request = NewShare { name: flags.name, expires_in_s: Some(flags.expires) };
    server.print(&server.client.create_share(flags.id, &request).await?, urls)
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

fn links(page: &SharePage) -> String {
    let rows = page.items.iter().map(|link| {
        let state = if link.active { "active" } else { "ended" }.into();
        [
            link.id.clone(),
            state,
            moment(link.expires_at),
            link.creator.clone(),
            link.name.clone().unwrap_or_default(),
        ]
    });
    table(["ID", "STATE", "EXPIRES", "CREATOR", "NAME"], rows)
}
