//! `ropewalk channel`.

use anyhow::Result;
use clap::{Args, Subcommand};
use reqwest::Method;
use ropewalk_api::Ladder;
use ropewalk_api::channels::{
    Channel, ChannelChange, ChannelPage, RefusedPush, RefusedPushPage, StandingReservation,
};
use ropewalk_rope::ChannelId;

use super::access::{moment, word};
use super::display::{bitrate, table};
use super::record::parse_bitrate;
use super::{Call, Nothing, Server, library, printable};

#[derive(Subcommand)]
pub enum Command {
    /// List your channels, or as an admin everybody's
    #[command(alias = "list")]
    Ls(Call<Nothing>),
    /// Add one, and print what to give the encoder
    #[command(alias = "create")]
    Add(Call<Add>),
    /// Show one's state, settings and addresses
    Show(Call<Named>),
    /// Change one's settings
    Set(Call<Set>),
    /// Give one a new key, and refuse the old one
    NewKey(Call<Named>),
    /// Remove one, and keep its titles
    Rm(Call<Named>),
    /// List the pushes that were lately refused, newest first
    Refused(Call<Nothing>),
}

#[derive(Args)]
pub struct Named {
    /// The channel, as `ropewalk channel ls` names it
    id: ChannelId,
}

#[derive(Args)]
pub struct Add {
    /// Its name, such as that of the room
    name: String,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
pub struct Set {
    #[command(flatten)]
    channel: Named,
    /// Its new name
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
pub struct Settings {
    /// The collection for its titles, by its path or id; empty for none
    #[arg(long)]
    collection: Option<String>,
    /// Let its page and its titles play without a token
    #[arg(long)]
    public: bool,
    /// Undo --public, for later titles
    #[arg(long, conflicts_with = "public")]
    private: bool,
    /// The name of each title, with {channel}, {date} and {time} filled in
    #[arg(long, value_name = "PATTERN")]
    title: Option<String>,
    /// For the titles and the hours, such as Europe/Warsaw; at first UTC
    #[arg(long, value_name = "ZONE")]
    time_zone: Option<String>,
    /// The bitrate to reserve for all tracks together; at first 8M
    #[arg(long, value_name = "RATE", value_parser = parse_bitrate)]
    max_bitrate: Option<u64>,
    /// For how long an encoder that has dropped out continues the same title; at first 60
    #[arg(long, value_name = "SECONDS")]
    reconnect_timeout_s: Option<u32>,
    /// The renditions that each title gets: none, auto, or heights such as 720,360
    #[arg(long, value_name = "HEIGHTS")]
    ladder: Option<Ladder>,
    /// When to keep its reservation while idle: never, always, or hours such as "mon-fri 08:00-18:00"
    #[arg(long, value_name = "HOURS")]
    reserve: Option<String>,
    /// The user whose titles it makes; only an admin can give one
    #[arg(long, value_name = "USER")]
    owner: Option<String>,
}

impl Settings {
    async fn change(self, server: &Server, name: Option<String>) -> Result<ChannelChange> {
        let collection = match self.collection.as_deref() {
            Some("") => Some(None),
            Some(path) => Some(Some(library::resolve(&server.client, path).await?.id)),
            None => None,
        };
        let Self { title: title_pattern, time_zone, reconnect_timeout_s, ladder, reserve, owner, .. } = self;
        let (public, max_bitrate_bps) =
            ((self.public || self.private).then_some(self.public), self.max_bitrate);
        Ok(ChannelChange {
            name,
            collection,
            public,
            title_pattern,
            time_zone,
            max_bitrate_bps,
            reconnect_timeout_s,
            ladder,
            reserve,
            owner,
        })
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, Nothing {}| {
            let row = |it: &Channel| {
                [
                    it.id.to_string(),
                    word(it.state),
                    word(it.reservation),
                    it.owner.clone(),
                    it.settings.name.clone(),
                ]
            };
            let page: ChannelPage = server.client.get("channels", &()).await?;
            server.print(&page, |it| {
                table(["ID", "STATE", "RESERVATION", "OWNER", "NAME"], it.items.iter().map(row))
            })
        }),
        Command::Add(call) => call.run(async |server, Add { name, settings }| {
            let change = settings.change(server, Some(name)).await?;
            server.print(&server.client.change(Method::POST, "channels", &change).await?, facts)
        }),
        Command::Show(call) => call.run(async |server, Named { id }| {
            server.print(&server.client.get(&format!("channels/{id}"), &()).await?, facts)
        }),
        Command::Set(call) => call.run(async |server, Set { channel, name, settings }| {
            let (path, change) = (format!("channels/{}", channel.id), settings.change(server, name).await?);
            server.print(&server.client.change(Method::PATCH, &path, &change).await?, facts)
        }),
        Command::NewKey(call) => call.run(async |server, Named { id }| {
            server
                .print(&server.client.change(Method::POST, &format!("channels/{id}/key"), &()).await?, facts)
        }),
        Command::Rm(call) => call.run(async |server, Named { id }| {
            server.client.remove(&format!("channels/{id}")).await?;
            server.print_removed(&id.to_string())
        }),
        Command::Refused(call) => call.run(async |server, Nothing {}| {
            let row = |it: &RefusedPush| {
                let from = it.from.map_or("-".into(), |from| from.to_string());
                [moment(it.at), from, it.name.clone().unwrap_or("-".into()), it.reason.clone()]
            };
            let page: RefusedPushPage = server.client.get("refused-pushes", &()).await?;
            server.print(&page, |it| table(["TIME", "FROM", "FOR", "REASON"], it.items.iter().map(row)))
        }),
    }
}

fn facts(channel: &Channel) -> String {
    let settings = &channel.settings;
    let reservation = match channel.reservation {
        StandingReservation::None => "",
        StandingReservation::Waiting => " (waiting for room)",
        StandingReservation::Held => " (held now)",
    };
    let facts = [
        ("id", Some(channel.id.to_string())),
        ("name", Some(settings.name.clone())),
        ("state", Some(word(channel.state))),
        ("title", channel.rope.map(|rope| rope.to_string())),
        ("owner", Some(channel.owner.clone())),
        ("collection", channel.collection_path.clone()),
        ("access", Some(if settings.public { "public" } else { "private" }.into())),
        ("titles", Some(format!("{} ({})", settings.title_pattern, settings.time_zone))),
        ("bitrate", Some(bitrate(settings.max_bitrate_bps))),
        ("reconnect", Some(format!("within {} s", settings.reconnect_timeout_s))),
        ("ladder", Some(settings.ladder.to_string())),
        ("reserve", Some(format!("{}{reservation}", settings.reserve))),
        ("key", Some(channel.key.clone())),
        ("RTMP", Some(channel.rtmp_url.clone().unwrap_or("off; start the server with --rtmp-listen".into()))),
        ("RTMPS", channel.rtmps_url.clone()),
        ("HTTP", Some(channel.push_url.clone())),
        ("page", Some(channel.live_url.clone())),
    ];
    let warnings = channel.warnings.iter().map(|warning| ("warning", Some(warning.clone())));
    let lines = facts
        .into_iter()
        .chain(warnings)
        .filter_map(|(name, fact)| Some(format!("{name:11} {}", printable(&fact?))));
    lines.collect::<Vec<_>>().join("\n")
}
