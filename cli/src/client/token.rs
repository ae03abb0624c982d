//! `ropewalk token`.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Args, Subcommand};
use ropewalk_api::access::{IssuedToken, NewToken, Scope, Token, TokenOptions};

use super::access::{choice, gather, lifetime, moment, name, word};
use super::display::table;
use super::{Call, printable};

#[derive(Subcommand)]
pub enum Command {
    /// List your tokens, or as an admin everybody's
    #[command(alias = "list")]
    Ls(Call<Ls>),
    /// Make a token, and print it this once
    #[command(alias = "add")]
    Create(Call<Create>),
    /// Revoke a token, and end the sessions that it opened
    #[command(alias = "rm")]
    Revoke(Call<Revoke>),
}

#[derive(Args)]
pub struct Ls {
    /// Only this user's
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

#[derive(Args)]
pub struct Create {
    /// What it is for
    name: String,
    /// Whom it acts as [default: you]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// How much of the user's role it has
    #[arg(long, value_parser = choice::<Scope, 4>(["full", "edit", "play", "metrics"]), default_value = "full")]
    scope: Scope,
    /// How long it works, such as 12h or 90d [default: until it is revoked]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    expires: Option<u64>,
}

#[derive(Args)]
pub struct Revoke {
    /// The token, as `ropewalk token ls` names it
    #[arg(value_parser = name)]
    id: String,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, Ls { user }| {
            let options = TokenOptions { user };
            let fetch =
                async |page| server.client.tokens(&options, &page).await.map(|it| (it.items, it.next));
            server.print(&gather(u32::MAX, fetch).await?, |all| tokens(&all.items))
        }),
        Command::Create(call) => call.run(async |server, Create { name, user, scope, expires }| {
            let request = NewToken { name, scope: Some(scope), expires_in_s: expires, user };
            server.print(&server.client.create_token(&request).await?, secret)
        }),
        Command::Revoke(call) => call.run(async |server, Revoke { id }| {
            server.client.revoke_token(&id).await?;
            server.print(&serde_json::json!({"id": id, "revoked": true}), |_| format!("Revoked {id}"))
        }),
    }
}

/// The secret alone goes to stdout, so that it can be piped into a file.
pub fn secret(IssuedToken { token, secret }: &IssuedToken) -> String {
    let remark = format!("Made token {} for {}. Keep it now: it is not shown again.", token.id, token.user);
    let _ = writeln!(io::stderr(), "{}", printable(&remark));
    printable(secret)
}

fn tokens(tokens: &[Token]) -> String {
    let rows = tokens.iter().map(|token| {
        let expires = token.expires_at.map_or("never".into(), moment);
        [token.id.clone(), token.user.clone(), word(token.scope), expires, token.name.clone()]
    });
    table(["ID", "USER", "SCOPE", "EXPIRES", "NAME"], rows)
}
