//! `ropewalk signing-key`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use reqwest::Method;
use ropewalk_api::sites::{IssuedSigningKey, NewSigningKey, SigningKey, SigningKeyPage};

use crate::client::access::{gather, moment, name};
use crate::client::display::table;
use crate::client::{Call, Nothing, printable};

#[derive(Subcommand)]
pub enum Command {
    /// List your keys, or as an admin everybody's
    #[command(alias = "list")]
    Ls(Call<Nothing>),
    /// Make a key, and print its secret this once
    #[command(alias = "add")]
    Create(Call<Create>),
    /// Revoke a key, and end the sessions that its grants opened
    #[command(alias = "rm")]
    Revoke(Call<Revoke>),
}

#[derive(Args)]
pub struct Create {
    /// What it is for
    name: String,
    /// A P-256 or Ed25519 public key, in PEM or as a JWK [default: a new secret, for HS256]
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
}

#[derive(Args)]
pub struct Revoke {
    /// The key, as `ropewalk signing-key ls` names it
    #[arg(value_parser = name)]
    id: String,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, Nothing {}| {
            let fetch = async |page| {
                server.client.get("signing-keys", &page).await.map(|it: SigningKeyPage| (it.items, it.next))
            };
            let row = |key: &SigningKey| {
                [
                    key.id.clone(),
                    key.owner.clone(),
                    format!("{:?}", key.algorithm),
                    moment(key.created_at),
                    key.name.clone(),
                ]
            };
            let heads = ["ID", "OWNER", "ALGORITHM", "MADE", "NAME"];
            server.print(&gather(u32::MAX, fetch).await?, |all| table(heads, all.items.iter().map(row)))
        }),
        Command::Create(call) => call.run(async |server, Create { name, public_key }| {
            let read = |path: PathBuf| {
                crate::text_file::read(&path).with_context(|| format!("cannot read {}", path.display()))
            };
            let request = NewSigningKey { name, public_key: public_key.map(read).transpose()? };
            let issued: IssuedSigningKey =
                server.client.change(Method::POST, "signing-keys", &request).await?;
            let made = format!("Made the {:?} signing key {}", issued.key.algorithm, issued.key.id);
            server.print(&issued, |it| {
                it.secret.as_ref().map_or(printable(&made), |secret| super::shown_once(&made, secret))
            })
        }),
        Command::Revoke(call) => call.run(async |server, Revoke { id }| {
            server.client.remove(&format!("signing-keys/{id}")).await?;
            server.print(&serde_json::json!({"id": id, "revoked": true}), |_| format!("Revoked {id}"))
        }),
    }
}
