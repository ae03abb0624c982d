//! `ropewalk cluster`.

use anyhow::{Result, bail, ensure};
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use ropewalk_api::access::MetricsAudience;
use ropewalk_api::{
    ClientError, ClusterSettings, ClusterSettingsPatch, Handover, MinReplicas, Parity, ProblemKind,
    RemovalOptions, ReserveSetting, SettingsPatch,
};
use ropewalk_rope::NodeId;

use super::{Call, Nothing, Server, display, printable, versions};

#[derive(Subcommand)]
pub enum Command {
    /// Print the command that joins another machine; it holds the cluster key
    Invite(Call<Nothing>),
    /// Change the cluster's settings, and show them all
    Set(Call<Set>),
    /// Move every replica off a node
    Drain(Call<Drain>),
    /// Remove a coordinator, or a node that is drained or dead, for good
    Remove(Call<Remove>),
    /// Hand the lead to another coordinator
    Lead(Call<Lead>),
    /// Raise the cluster version, once every member runs this release; then none can go back
    Upgrade(Call<Nothing>),
}

#[derive(Args)]
pub struct Set {
    /// How many replicas each title should have
    #[arg(long, value_name = "COUNT")]
    replicas: Option<u8>,
    /// The fewest replicas with which an upload is acknowledged; `auto` is two once there are two devices
    #[arg(long, value_name = "COUNT|auto")]
    min_replicas: Option<MinReplicas>,
    /// Keep titles as stripes of K units of data and M of parity, such as 4+2; `off` turns them back into replicas
    #[arg(long, value_name = "K+M|off")]
    parity: Option<Parity>,
    /// How long new media stays as replicas before it is striped
    #[arg(long, value_name = "SECONDS")]
    stripe_after_s: Option<u64>,
    /// How long the trash keeps a title or a collection
    #[arg(long, value_name = "SECONDS")]
    trash_keep_s: Option<u64>,
    /// Whether `rm` and DELETE only move to the trash
    #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    delete_to_trash: Option<bool>,
    /// Whether titles that lack upright H.264 or stereo AAC gain it in the background
    #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    fallback_renditions: Option<bool>,
    /// Whether viewing records are kept
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    viewing_records: Option<bool>,
    /// How long a viewing record is kept after it last grew
    #[arg(long, value_name = "SECONDS")]
    viewing_keep_s: Option<u64>,
    /// The sites that may put the player in a frame, such as https://*.example.org, or `any`
    #[arg(long, value_name = "SITE", value_delimiter = ',')]
    embed_sites: Option<Vec<String>>,
    /// What to keep room for the loss of; `auto` is a disk once there are three
    #[arg(long, value_parser = PossibleValuesParser::new(["auto", "none", "disk", "node"]).try_map(reserve))]
    reserve: Option<ReserveSetting>,
    /// How many wrong passwords one address may try for one name in 15 minutes; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    login_attempts: Option<u32>,
    /// How many wrong passwords one address may try in 15 minutes in all; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    login_attempts_per_address: Option<u32>,
    /// How long a login to the console lasts
    #[arg(long, value_name = "SECONDS")]
    login_lifetime_s: Option<u64>,
    /// How many entries the audit log keeps
    #[arg(long, value_name = "COUNT")]
    audit_entries: Option<u64>,
    /// Who may read `/metrics` without a token
    #[arg(long, value_parser = super::access::choice::<MetricsAudience, 3>(["nobody", "private", "anybody"]))]
    metrics_open_to: Option<MetricsAudience>,
    /// How long a node may be absent before its replicas are made again elsewhere
    #[arg(long, value_name = "SECONDS")]
    repair_grace_s: Option<u64>,
    /// The time between scrubs of a disk; 0 for only on request
    #[arg(long, value_name = "SECONDS")]
    scrub_interval_s: Option<u64>,
    /// Whether replicas move from fuller disks to emptier ones
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    rebalance: Option<bool>,
    /// Whether a title in demand gains extra replicas
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    extra_replicas: Option<bool>,
    /// How long it keeps them once the demand has passed
    #[arg(long, value_name = "SECONDS")]
    extra_replica_hold_s: Option<u64>,
    /// How many reservations one user may have; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    sessions_per_user: Option<u32>,
    /// How many reservations anonymous viewers at one address may have; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    sessions_per_address: Option<u32>,
    /// How long a session's URLs last unused
    #[arg(long, value_name = "SECONDS")]
    ticket_idle_s: Option<u64>,
    /// How long a version of a title is kept once an edit has replaced it
    #[arg(long, value_name = "SECONDS")]
    version_keep_s: Option<u64>,
}

#[derive(Args)]
pub struct Drain {
    /// The node, as `ropewalk status` names it
    node: NodeId,
    /// Stop draining it
    #[arg(long)]
    cancel: bool,
}

#[derive(Args)]
pub struct Remove {
    /// The coordinator or node, as `ropewalk status` names it
    #[arg(value_parser = member)]
    id: String,
    /// Remove a node though it holds replicas, even the last of a title
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub struct Lead {
    /// The coordinator, as `ropewalk status` names it [default: the follower that is furthest ahead]
    coordinator: Option<String>,
}

pub(super) fn reserve(name: String) -> serde_json::Result<ReserveSetting> {
    serde_json::from_value(name.into())
}

fn member(id: &str) -> Result<String> {
    ensure!(!id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric()), "an id is letters and digits");
    Ok(id.into())
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Invite(call) => call.run(async |server, Nothing {}| {
            server.print(&server.client.invite().await?, |invitation| printable(&invitation.command))
        }),
        Command::Set(call) => call.run(set),
        Command::Upgrade(call) => call.run(upgrade),
        Command::Drain(call) => call.run(async |server, Drain { node, cancel }| {
            server.print(&server.client.drain_node(node, !cancel).await?, |_| display::draining(node, cancel))
        }),
        Command::Remove(call) => call.run(async |server, Remove { id, force }| {
            match id.parse() {
                Ok(node) => server.client.remove_node(node, RemovalOptions { force }).await?,
                Err(_) => server.client.remove_coordinator(&id).await?,
            }
            server.print_removed(&id)
        }),
        Command::Lead(call) => call.run(async |server, Lead { coordinator }| {
            let leader = server.client.hand_over(&Handover { coordinator }).await?;
            server.print(&leader, |leader| printable(&format!("{} leads, at {}", leader.id, leader.url)))
        }),
    }
}

async fn upgrade(server: &Server, _: Nothing) -> Result<()> {
    match server.client.upgrade_cluster().await {
        Err(ClientError::Problem(problem)) if problem.is(ProblemKind::NotFound) => {
            bail!(
                "the cluster stays at version 1: {} runs a release that has no other; upgrade it",
                server.client.url()
            )
        }
        version => server.print(&version?, |version| {
            format!("The cluster is at version {}\n\n{}", version.active, versions::table_of(version))
        }),
    }
}

async fn set(server: &Server, flags: Set) -> Result<()> {
    let mut patch = ClusterSettingsPatch::default();
    (patch.min_replicas, patch.fallback_renditions) = (flags.min_replicas, flags.fallback_renditions);
    (patch.parity, patch.stripe_after_s) = (flags.parity, flags.stripe_after_s);
    (patch.trash_keep_s, patch.delete_to_trash) = (flags.trash_keep_s, flags.delete_to_trash);
    (patch.viewing_records, patch.viewing_keep_s) = (flags.viewing_records, flags.viewing_keep_s);
    patch.embed_sites = flags.embed_sites.map(|sites| if sites == ["any"] { Vec::new() } else { sites });
    patch.base = SettingsPatch {
        replicas: flags.replicas,
        reserve: flags.reserve,
        login_attempts: flags.login_attempts,
        login_attempts_per_address: flags.login_attempts_per_address,
        login_lifetime_s: flags.login_lifetime_s,
        audit_entries: flags.audit_entries,
        metrics_open_to: flags.metrics_open_to,
        repair_grace_s: flags.repair_grace_s,
        scrub_interval_s: flags.scrub_interval_s,
        rebalance: flags.rebalance,
        extra_replicas: flags.extra_replicas,
        extra_replica_hold_s: flags.extra_replica_hold_s,
        sessions_per_user: flags.sessions_per_user,
        sessions_per_address: flags.sessions_per_address,
        ticket_idle_s: flags.ticket_idle_s,
        version_keep_s: flags.version_keep_s,
    };
    let settings = match patch == ClusterSettingsPatch::default() {
        true => server.client.cluster_settings().await?,
        false => server.client.update_cluster_settings(&patch).await?,
    };
    server.print(&settings, settings_table)
}

fn settings_table(settings: &ClusterSettings) -> String {
    let base = display::settings(&settings.base);
    // The values start where the first row's does.
    let width = base.lines().next().and_then(|row| row.rfind(' ')).unwrap_or_default();
    let rows = [
        ("min-replicas", settings.min_replicas.to_string()),
        ("parity", settings.parity.to_string()),
        ("stripe-after-s", settings.stripe_after_s.to_string()),
        ("trash-keep-s", settings.trash_keep_s.to_string()),
        ("delete-to-trash", if settings.delete_to_trash { "on" } else { "off" }.into()),
        ("fallback-renditions", if settings.fallback_renditions { "on" } else { "off" }.into()),
        ("viewing-records", if settings.viewing_records { "on" } else { "off" }.into()),
        ("viewing-keep-s", settings.viewing_keep_s.to_string()),
        (
            "embed-sites",
            if settings.embed_sites.is_empty() {
                "any".into()
            } else {
                printable(&settings.embed_sites.join(","))
            },
        ),
    ];
    rows.into_iter().fold(base, |all, (name, value)| format!("{all}\n{name:width$} {value}"))
}
