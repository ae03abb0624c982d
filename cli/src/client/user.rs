//! `ropewalk user` and `ropewalk group`.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use ropewalk_api::access::{
    IssuedToken, NewGroup, NewUser, PasswordChange, RECOVER_PATH, User, UserOptions, UserPatch, UserRole,
};
use ropewalk_api::peer::Peer;

use super::access::{choice, gather, listed, name, word};
use super::display::table;
use super::{Call, Nothing, Server, each, printable, token};

const ROLES: [&str; 3] = ["viewer", "editor", "admin"];
const RECOVERY_PATIENCE: Duration = Duration::from_secs(30);
const LINE_BYTES_MAX: u64 = 4096;

#[derive(Subcommand)]
pub enum Command {
    /// List the users
    #[command(alias = "list")]
    Ls(Call<Ls>),
    /// Add a user
    Add(Call<Add>),
    /// Change a user's role or password, or disable them
    Set(Call<Set>),
    /// Remove a user with their tokens and share links; their titles stay
    #[command(alias = "remove")]
    Rm(Call<Named>),
    /// Show whose token this is
    Me(Call<Nothing>),
    /// Change your own password
    Password(Call<Nothing>),
    /// On a running member's machine, get a new admin token with the cluster key
    Recover(Recover),
}

#[derive(Subcommand)]
pub enum GroupCommand {
    /// List the groups; `ropewalk user ls --group` lists the members of one
    #[command(alias = "list")]
    Ls(Call<Nothing>),
    /// Add a group
    Add(Call<Named>),
    /// Remove a group
    #[command(alias = "remove")]
    Rm(Call<Named>),
    /// Put users in a group
    Join(Call<Members>),
    /// Take users out of a group
    Leave(Call<Members>),
}

#[derive(Args)]
pub struct Ls {
    /// Only the members of this group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
}

#[derive(Args)]
pub struct Add {
    /// Up to 64 letters, digits and ._@-
    name: String,
    /// The most that they may do
    #[arg(long, value_parser = choice::<UserRole, 3>(ROLES), default_value = "viewer")]
    role: UserRole,
    /// The groups to put them in
    #[arg(long = "group", value_name = "NAME", value_delimiter = ',')]
    groups: Vec<String>,
    /// Ask for a password, or read it from stdin; without one they can't use the console
    #[arg(long)]
    password: bool,
}

#[derive(Args)]
pub struct Set {
    /// The user
    #[arg(value_parser = name)]
    name: String,
    /// The most that they may do
    #[arg(long, value_parser = choice::<UserRole, 3>(ROLES))]
    role: Option<UserRole>,
    /// Ask for a new password, or read it from stdin
    #[arg(long)]
    password: bool,
    /// Refuse their password, tokens and share links
    #[arg(long, conflicts_with = "enable")]
    disable: bool,
    /// Accept them again
    #[arg(long)]
    enable: bool,
}

#[derive(Args)]
pub struct Named {
    /// The name
    #[arg(value_parser = name)]
    name: String,
}

#[derive(Args)]
pub struct Members {
    /// The group
    #[arg(value_parser = name)]
    group: String,
    /// The users
    #[arg(required = true, value_name = "USER", value_parser = name)]
    users: Vec<String>,
}

#[derive(Args)]
pub struct Recover {
    /// The user, who is added, enabled and made an admin if need be
    #[arg(value_parser = name, default_value = "admin")]
    name: String,
    /// A member's data directory, which holds the key [default: the key in ROPEWALK_CLUSTER_KEY]
    #[arg(long, env = "ROPEWALK_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// The member's address
    #[arg(long, env = "ROPEWALK_URL", default_value = "http://127.0.0.1:8080")]
    url: String,
    /// The authorities that sign the members' certificates, in PEM [default: the system's]
    #[arg(long, env = "ROPEWALK_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, Ls { group }| {
            let options = UserOptions { group };
            let fetch = async |page| server.client.users(&options, &page).await.map(|it| (it.items, it.next));
            server.print(&gather(u32::MAX, fetch).await?, |all| users(&all.items))
        }),
        Command::Add(call) => call.run(async |server, Add { name, role, groups, password }| {
            let password = password.then(new_password).transpose()?;
            let user = server.client.add_user(&NewUser { name, role: Some(role), password, groups }).await?;
            server.print(&user, one_user)
        }),
        Command::Set(call) => call.run(async |server, Set { name, role, password, disable, enable }| {
            ensure!(role.is_some() || password || disable || enable, "say what to set; see --help");
            let password = password.then(new_password).transpose()?;
            let patch =
                UserPatch { role, password, groups: None, disabled: (disable || enable).then_some(disable) };
            server.print(&server.client.update_user(&name, &patch).await?, one_user)
        }),
        Command::Rm(call) => call.run(async |server, Named { name }| {
            server.client.remove_user(&name).await?;
            server.print_removed(&name)
        }),
        Command::Me(call) => call.run(async |server, Nothing {}| {
            server.print(&server.client.me().await?, |me| {
                format!("{}\n\nThis token's scope is {}.", one_user(&me.user), word(me.scope))
            })
        }),
        Command::Password(call) => call.run(async |server, Nothing {}| {
            let user = server.client.me().await?.user;
            let current_password = user.has_password.then(|| read_secret("Current password")).transpose()?;
            let change = PasswordChange { current_password, new_password: new_password()? };
            server.client.change_password(&change).await?;
            server.print(&User { has_password: true, ..user }, |_| "Changed the password".into())
        }),
        Command::Recover(flags) => recover(flags),
    }
}

pub fn run_group(command: GroupCommand) -> Result<()> {
    match command {
        GroupCommand::Ls(call) => call.run(async |server, Nothing {}| {
            let fetch = async |page| server.client.groups(&page).await.map(|it| (it.items, it.next));
            server.print(&gather(u32::MAX, fetch).await?, |all| {
                table(
                    ["NAME", "MEMBERS"],
                    all.items.iter().map(|it| [it.name.clone(), it.members.to_string()]),
                )
            })
        }),
        GroupCommand::Add(call) => call.run(async |server, Named { name }| {
            let group = server.client.add_group(&NewGroup { name }).await?;
            server.print(&group, |group| printable(&format!("Added {}", group.name)))
        }),
        GroupCommand::Rm(call) => call.run(async |server, Named { name }| {
            server.client.remove_group(&name).await?;
            server.print_removed(&name)
        }),
        GroupCommand::Join(call) => {
            call.run(async |server, members| set_members(server, members, true).await)
        }
        GroupCommand::Leave(call) => {
            call.run(async |server, members| set_members(server, members, false).await)
        }
    }
}

async fn set_members(server: &Server, Members { group, users }: Members, member: bool) -> Result<()> {
    each(&users, async |user| {
        server.client.set_member(&group, user, member).await.with_context(|| user.clone())?;
        let result = serde_json::json!({"group": group, "user": user, "member": member});
        server.print(&result, |_| format!("{user} is {}in {group}", if member { "" } else { "not " }))
    })
    .await
}

fn recover(Recover { name, data, url, tls_ca }: Recover) -> Result<()> {
    tls_ca.as_deref().map(crate::text_file::trust).transpose()?;
    // In the order in which the server looks.
    let key = match (crate::secret_from_env("ROPEWALK_CLUSTER_KEY")?, data.map(|it| it.join("cluster-key"))) {
        (Some(key), _) => key,
        (None, Some(file)) => crate::text_file::read(&file).with_context(|| {
            format!(
                "cannot read {}; run this as the server's user, or set ROPEWALK_CLUSTER_KEY",
                file.display()
            )
        })?,
        (None, None) => anyhow::bail!("give the server's --data, or set ROPEWALK_CLUSTER_KEY"),
    };
    let key = key.trim().as_bytes();
    let asking = async {
        let greeting = Peer::hello(&url, key, RECOVERY_PATIENCE).await?;
        let (peer, mut failure) = (Peer::new(greeting.cluster, key), None);
        for coordinator in &greeting.coordinators {
            match peer.call::<_, IssuedToken>(coordinator, RECOVER_PATH, &name, RECOVERY_PATIENCE).await {
                Ok(issued) => return crate::print(&token::secret(&issued)),
                Err(problem) => failure = Some(problem),
            }
        }
        Err(failure.context("that member knows no coordinator")?.into())
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(asking)
}

/// Never a flag's value, which other users of the machine could see.
fn new_password() -> Result<String> {
    let password = read_secret("New password")?;
    ensure!(!io::stdin().is_terminal() || read_secret("Once more")? == password, "the passwords differ");
    Ok(password)
}

/// From the terminal without an echo, or else the next line of stdin.
fn read_secret(prompt: &str) -> Result<String> {
    if io::stdin().is_terminal() {
        let terminal = console::Term::stderr();
        ensure!(terminal.is_term(), "cannot ask for the password while stderr is redirected; pipe it in");
        terminal.write_str(&format!("{prompt}: "))?;
        return Ok(terminal.read_secure_line()?);
    }
    let mut line = String::new();
    io::stdin().lock().take(LINE_BYTES_MAX).read_line(&mut line).context("cannot read the password")?;
    ensure!(!line.is_empty(), "stdin has no line with the {}", prompt.to_lowercase());
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
}

fn one_user(user: &User) -> String {
    users(std::slice::from_ref(user))
}

fn users(users: &[User]) -> String {
    let rows = users.iter().map(|user| {
        let state = if user.disabled { "disabled" } else { "active" }.into();
        let password = if user.has_password { "yes" } else { "no" }.into();
        [user.name.clone(), word(user.role), state, password, listed(user.groups.clone())]
    });
    table(["NAME", "ROLE", "STATE", "PASSWORD", "GROUPS"], rows)
}
