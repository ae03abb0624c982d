//! `ropewalk access`, and what the commands about access have in common.

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use jiff::{Span, SpanRelativeTo, Timestamp};
use ropewalk_api::access::{AccessList, AccessLists, AccessPatch, Permission};
use ropewalk_api::{ClientError, PAGE_ITEMS_MAX, PageOptions, RopePatch};
use ropewalk_rope::RopeId;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::display::table;
use super::{Call, Server, audit, share, token, user};

#[derive(Subcommand)]
pub enum Command {
    /// Make, list or revoke links that play a title without an account
    Share(Call<share::Share>),
    /// Show or change who may play and edit a title
    Access(Call<Access>),
    /// List, add, change and remove users
    #[command(subcommand)]
    User(user::Command),
    /// List, add and remove groups, and change who is in them
    #[command(subcommand)]
    Group(user::GroupCommand),
    /// List, make and revoke API tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Show who changed what, newest first
    Audit(Call<audit::Audit>),
}

#[derive(Args)]
pub struct Access {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    #[command(flatten)]
    lists: Lists,
}

#[derive(Args)]
#[command(after_help = "WHO is a user's name, or group:NAME. Every user is in group:everyone.")]
pub struct Lists {
    /// Put these on the play list
    #[arg(long, value_name = "WHO", value_delimiter = ',')]
    play: Vec<String>,
    /// Put these on the edit list
    #[arg(long, value_name = "WHO", value_delimiter = ',')]
    edit: Vec<String>,
    /// Take these off both lists
    #[arg(long, value_name = "WHO", value_delimiter = ',')]
    remove: Vec<String>,
    /// Let anyone play it
    #[arg(long, conflicts_with = "private")]
    public: bool,
    /// Let only those on its lists, and share links, play it
    #[arg(long)]
    private: bool,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Share(call) => call.run(share::share),
        Command::Access(call) => call.run(access),
        Command::User(command) => user::run(command),
        Command::Group(command) => user::run_group(command),
        Command::Token(command) => token::run(command),
        Command::Audit(call) => call.run(audit::audit),
    }
}

impl Lists {
    /// What to change on the lists, and whether to make it public.
    pub fn changes(self) -> Result<(AccessPatch, Option<bool>)> {
        let mut patch = AccessPatch::default();
        let given =
            [(self.play, Permission::Play), (self.edit, Permission::Edit), (self.remove, Permission::None)];
        for (names, permission) in given {
            for who in names {
                let earlier = match who.strip_prefix("group:") {
                    Some(group) => patch.groups.insert(group.into(), permission),
                    None => patch.users.insert(who.clone(), permission),
                };
                ensure!(earlier.is_none(), "{who} is named twice; whoever may edit may also play");
            }
        }
        Ok((patch, (self.public || self.private).then_some(self.public)))
    }
}

async fn access(server: &Server, flags: Access) -> Result<()> {
    let (patch, public) = flags.lists.changes()?;
    let mut lists = match patch == AccessPatch::default() {
        true => server.client.access(flags.id).await?,
        false => server.client.update_access(flags.id, &patch).await?,
    };
    if public.is_some() {
        let patch = RopePatch { public, ..RopePatch::default() };
        lists.public = server.client.update_rope(flags.id, &patch).await?.public;
    }
    server.print(&lists, show_lists)
}

pub fn show_lists(lists: &AccessLists) -> String {
    let names = |list: &Option<AccessList>| {
        let Some(AccessList { users, groups }) = list else { return "(only its editors see this)".into() };
        listed(users.iter().cloned().chain(groups.iter().map(|name| format!("group:{name}"))))
    };
    let rows = [
        ["Public".into(), if lists.public { "yes" } else { "no" }.into()],
        ["Play list".into(), names(&lists.play)],
        ["Edit list".into(), names(&lists.edit)],
    ];
    table(["Creator", lists.creator.as_deref().unwrap_or("(removed)")], rows)
}

pub fn listed(names: impl IntoIterator<Item = String>) -> String {
    names.into_iter().reduce(|all, name| all + ", " + &name).unwrap_or_else(|| "-".into())
}

pub fn moment(at: Timestamp) -> String {
    at.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// A role, scope or order as the API spells it.
pub fn word(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

/// The reverse, with the choices in `--help`.
pub fn choice<T, const N: usize>(words: [&'static str; N]) -> impl TypedValueParser<Value = T>
where
    T: DeserializeOwned + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(words).try_map(|word| serde_json::from_value::<T>(word.into()))
}

/// A name or id, which goes into a URL's path.
pub fn name(text: &str) -> Result<String> {
    let plain = text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._@-".contains(c));
    ensure!(plain, "give ASCII letters, digits and ._@-, starting with a letter or digit");
    Ok(text.into())
}

/// A lifetime in seconds.
pub fn lifetime(text: &str) -> Result<u64, &'static str> {
    let duration =
        text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    let seconds = duration.ok().and_then(|duration| u64::try_from(duration.as_secs()).ok());
    seconds.filter(|&seconds| seconds > 0).ok_or("give a time with its unit, such as 90m, 12h, 7d or 4w")
}

/// A list as `--json` prints it.
#[derive(Serialize)]
pub struct Items<T> {
    pub items: Vec<T>,
    next: Option<String>,
}

/// The first `limit` items of a list, from as many pages as that takes.
pub async fn gather<T>(
    limit: u32,
    fetch: impl AsyncFn(PageOptions) -> Result<(Vec<T>, Option<String>), ClientError>,
) -> Result<Items<T>> {
    let mut all = Items { items: Vec::new(), next: None };
    loop {
        let wanted = (limit - all.items.len() as u32).min(PAGE_ITEMS_MAX);
        let (items, next) = fetch(PageOptions { limit: Some(wanted), cursor: all.next.take() }).await?;
        all.items.extend(items);
        all.next = next;
        if all.next.is_none() || all.items.len() >= limit as usize {
            return Ok(all);
        }
    }
}
