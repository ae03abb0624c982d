//! `ropewalk sso`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use reqwest::Method;
use ropewalk_api::sites::{Provider, ProviderName};
use ropewalk_api::{ClientError, ProblemKind};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::client::access::listed;
use crate::client::display::table;
use crate::client::{Call, Nothing, Server};

const PATH: &str = "cluster/sso";

#[derive(Subcommand)]
pub enum Command {
    /// Show the provider
    Show(Call<Nothing>),
    /// Set the provider, or change what is given; the first time needs --issuer and --client-id
    Set(Box<Call<Set>>),
    /// Turn it off; its users and their logins stay
    Off(Call<Nothing>),
}

/// Its fields have the names of the provider's.
#[derive(Args, Serialize)]
#[command(after_help = "A list is emptied by giving its flag with no value.")]
pub struct Set {
    /// The provider's URL, exactly as its tokens give it
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// This server's id at the provider
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// A file that holds the client's secret
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    client_secret_file: Option<PathBuf>,
    /// What the sign-in button calls it
    #[arg(long)]
    name: Option<String>,
    /// What to ask for besides openid [default: profile,email]
    #[arg(long, value_name = "SCOPE", value_delimiter = ',', num_args = 0..)]
    scopes: Option<Vec<String>>,
    /// The claim that a new user is named after [default: preferred_username]
    #[arg(long, value_name = "CLAIM")]
    name_claim: Option<String>,
    /// The claim that lists a user's groups [default: groups]
    #[arg(long, value_name = "CLAIM")]
    groups_claim: Option<String>,
    /// The claim that the next three are looked for in [default: groups]
    #[arg(long, value_name = "CLAIM")]
    role_claim: Option<String>,
    /// The values that make an admin
    #[arg(long, value_name = "VALUE", num_args = 0..)]
    admins: Option<Vec<String>>,
    /// The values that make an editor
    #[arg(long, value_name = "VALUE", num_args = 0..)]
    editors: Option<Vec<String>>,
    /// The values that let anyone else in [default: everyone whom the provider signs in]
    #[arg(long, value_name = "VALUE", num_args = 0..)]
    viewers: Option<Vec<String>>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Show(call) => {
            call.run(async |server, Nothing {}| show(server, server.client.get(PATH, &()).await?).await)
        }
        Command::Set(call) => call.run(set),
        Command::Off(call) => call.run(async |server, Nothing {}| {
            server.client.remove(PATH).await?;
            server.print(&serde_json::json!({"removed": true}), |_| "Single sign-on is off".into())
        }),
    }
}

async fn set(server: &Server, flags: Set) -> Result<()> {
    let mut provider: Map<String, Value> = match server.client.get(PATH, &()).await {
        Err(ClientError::Problem(problem)) if problem.is(ProblemKind::NotFound) => Map::new(),
        known => known?,
    };
    let given: Map<String, Value> = serde_json::from_value(serde_json::to_value(&flags)?)?;
    provider.extend(given.into_iter().filter(|(_, value)| !value.is_null()));
    anyhow::ensure!(
        provider.contains_key("issuer") && provider.contains_key("client_id"),
        "give --issuer and --client-id"
    );
    if let Some(path) = &flags.client_secret_file {
        let secret =
            crate::text_file::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        provider.insert("client_secret".into(), secret.trim().into());
    }
    show(server, server.client.change(Method::PUT, PATH, &provider).await?).await
}

async fn show(server: &Server, provider: Provider) -> Result<()> {
    let ProviderName { redirect_url, .. } = server.client.get("sso", &()).await?;
    let it = provider.clone();
    let rows = [
        ("client-id", it.client_id),
        ("name", it.name),
        ("scopes", listed(it.scopes)),
        ("name-claim", it.name_claim),
        ("groups-claim", it.groups_claim),
        ("role-claim", it.role_claim),
        ("admins", listed(it.admins)),
        ("editors", listed(it.editors)),
        ("viewers", if it.viewers.is_empty() { "everyone".into() } else { listed(it.viewers) }),
        ("redirect URI", redirect_url),
    ];
    server.print(&provider, |_| table(["issuer", &it.issuer], rows.map(|(name, value)| [name.into(), value])))
}
