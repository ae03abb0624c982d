//! The commands for other sites: signing keys, events and webhooks, single sign-on and viewing records.

mod events;
mod keys;
mod sso;
mod viewing;

use std::io::Write;

use anyhow::Result;
use clap::Subcommand;

use super::{Call, Nothing, printable};

#[derive(Subcommand)]
pub enum Command {
    /// List, make and revoke the keys with which other sites sign grants
    #[command(subcommand)]
    SigningKey(keys::Command),
    /// Show what has happened, oldest first
    Events(Call<events::Feed>),
    /// List, add and remove webhooks, and see or repeat their deliveries
    #[command(subcommand)]
    Webhook(events::Command),
    /// Show, set or turn off single sign-on by OpenID Connect
    #[command(subcommand)]
    Sso(sso::Command),
    /// Show or export how a title or a collection has been watched
    Viewing(Call<viewing::Show>),
    /// Erase a viewer's viewing records, for good
    EraseViewer(Call<viewing::Erase>),
    /// List the sessions that are in use
    Sessions(Call<Nothing>),
    /// End a session
    EndSession(Call<viewing::End>),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::SigningKey(command) => keys::run(command),
        Command::Events(call) => call.run(events::feed),
        Command::Webhook(command) => events::run(command),
        Command::Sso(command) => sso::run(command),
        Command::Viewing(call) => call.run(viewing::show),
        Command::EraseViewer(call) => call.run(viewing::erase),
        Command::Sessions(call) => call.run(viewing::sessions),
        Command::EndSession(call) => call.run(viewing::end),
    }
}

/// The secret alone goes to stdout, so that it can be piped into a file.
fn shown_once(made: &str, secret: &str) -> String {
    let _ = writeln!(std::io::stderr(), "{}. Keep its secret now: it is not shown again.", printable(made));
    printable(secret)
}
