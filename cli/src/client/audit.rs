//! `ropewalk audit`.

use anyhow::Result;
use clap::Args;
use ropewalk_api::access::{AuditEntry, AuditOptions};
use ropewalk_rope::RopeId;

use super::Server;
use super::access::{gather, moment};
use super::display::table;

#[derive(Args)]
pub struct Audit {
    /// Only this user's changes
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only the changes to this title
    #[arg(long, value_name = "ID")]
    rope: Option<RopeId>,
    /// Show only the newest so many
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..), default_value_t = 50)]
    limit: u32,
}

pub async fn audit(server: &Server, Audit { user, rope, limit }: Audit) -> Result<()> {
    let options = AuditOptions { user, rope };
    let fetch = async |page| server.client.audit(&options, &page).await.map(|it| (it.items, it.next));
    server.print(&gather(limit, fetch).await?, |all| {
        table(["WHEN", "USER", "FROM", "WHAT"], all.items.iter().map(row))
    })
}

fn row(entry: &AuditEntry) -> [String; 4] {
    let call = entry.call.clone().unwrap_or_else(|| "a job".into());
    let rope = entry.rope.map(|rope| rope.to_string()).filter(|rope| !call.contains(rope));
    let what: Vec<_> = [call].into_iter().chain(rope).chain(entry.changes.clone()).collect();
    let from = entry.address.map_or("-".into(), |address| address.to_string());
    [moment(entry.at), entry.user.clone(), from, what.join("; ")]
}
