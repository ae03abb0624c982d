//! `ropewalk edit`, and the part of `ropewalk show` that says what a rope shares.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use ropewalk_api::edits::{Clip, Edit, Edited, Operation, OperationKind, Revert, Sharing, VersionPage};
use ropewalk_api::{ClientError, PAGE_ITEMS_MAX, PageOptions, Rope, RopeStatus};
use ropewalk_rope::{Medium, RopeId};
use serde::Serialize;

use super::display::{self, size, table};
use super::{Call, Server, Show, copies, printable};

#[derive(Subcommand)]
pub enum Command {
    /// Make a new title of a stretch of one
    Substring(Call<Substring>),
    /// Make a new title of several, one after the other
    Concat(Call<Concat>),
    /// Put a title, or a stretch of one, into another
    Insert(Call<Insert>),
    /// Put a title, or a stretch of one, in the place of a stretch of another
    Replace(Call<Replace>),
    /// Take a stretch out of a title
    Delete(Call<Delete>),
    /// Make several operations as one edit, from JSON
    Batch(Call<Batch>),
    /// List a title's versions, newest first
    History(Call<Show>),
    /// Go back to an old version
    Revert(Call<Back>),
}

#[derive(Args)]
pub struct Common {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// Cut on the nearest frame and not the nearest keyframe, by encoding a few frames anew
    #[arg(long)]
    exact: bool,
    /// Only say what would come of it
    #[arg(long)]
    dry_run: bool,
    /// Fail unless the title is still at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

#[derive(Args)]
pub struct Tracks {
    /// Act only on these media
    #[arg(long, value_delimiter = ',',
        value_parser = PossibleValuesParser::new(["video", "audio", "text", "image"]).try_map(medium))]
    media: Option<Vec<Medium>>,
    /// Act only on these tracks, as `ropewalk show` numbers them
    #[arg(long, value_delimiter = ',', value_name = "TRACK")]
    tracks: Option<Vec<u32>>,
}

#[derive(Args)]
pub struct Stretch {
    /// Where the stretch starts, such as 90, 1:30 or 00:01:30.5 [default: the title's start]
    #[arg(long, value_name = "TIME", value_parser = time)]
    start: Option<f64>,
    /// Where it ends [default: the title's end]
    #[arg(long, value_name = "TIME", value_parser = time)]
    end: Option<f64>,
}

#[derive(Args)]
pub struct With {
    /// The title to put in
    #[arg(long, value_name = "ID")]
    with: RopeId,
    /// Where in that title to start [default: its start]
    #[arg(long, value_name = "TIME", value_parser = time)]
    with_start: Option<f64>,
    /// Where in that title to end [default: its end]
    #[arg(long, value_name = "TIME", value_parser = time)]
    with_end: Option<f64>,
}

#[derive(Args)]
pub struct Naming {
    /// The new title's name [default: that of the first]
    #[arg(long)]
    title: Option<String>,
    /// Make the new title private, though all that it is made from is public
    #[arg(long)]
    private: bool,
}

#[derive(Args)]
pub struct Substring {
    #[command(flatten)]
    stretch: Stretch,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    tracks: Tracks,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Concat {
    #[command(flatten)]
    common: Common,
    /// The titles that follow it
    #[arg(required = true, value_name = "NEXT")]
    others: Vec<RopeId>,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    tracks: Tracks,
}

#[derive(Args)]
pub struct Insert {
    /// Where to put it, such as 90, 1:30 or 00:01:30.5
    #[arg(long, value_name = "TIME", value_parser = time)]
    at: f64,
    #[command(flatten)]
    with: With,
    #[command(flatten)]
    tracks: Tracks,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Replace {
    #[command(flatten)]
    stretch: Stretch,
    #[command(flatten)]
    with: With,
    #[command(flatten)]
    tracks: Tracks,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Delete {
    #[command(flatten)]
    stretch: Stretch,
    #[command(flatten)]
    tracks: Tracks,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Batch {
    #[command(flatten)]
    common: Common,
    /// A JSON array of operations as the API takes them, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    naming: Naming,
}

#[derive(Args)]
pub struct Back {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// The version, as `ropewalk edit history` numbers it
    #[arg(id = "to", value_name = "VERSION")]
    version: u64,
    /// Fail unless the title is still at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Substring(call) => {
            call.run(async |server, Substring { stretch, naming, tracks, common }| {
                common.send(server, naming.on(stretch.of(tracks.op(OperationKind::Substring)).into())).await
            })
        }
        Command::Concat(call) => call.run(async |server, Concat { common, others, naming, tracks }| {
            let with = |rope| Some(Clip { rope, start_s: None, end_s: None });
            let ops =
                others.into_iter().map(|it| Operation { with: with(it), ..tracks.op(OperationKind::Concat) });
            common.send(server, naming.on(Edit { ops: Some(ops.collect()), ..Edit::default() })).await
        }),
        Command::Insert(call) => call.run(async |server, Insert { at, with, tracks, common }| {
            let insert = Operation { at_s: Some(at), with: with.clip(), ..tracks.op(OperationKind::Insert) };
            common.send(server, insert.into()).await
        }),
        Command::Replace(call) => call.run(async |server, Replace { stretch, with, tracks, common }| {
            let replace = Operation { with: with.clip(), ..stretch.of(tracks.op(OperationKind::Replace)) };
            common.send(server, replace.into()).await
        }),
        Command::Delete(call) => call.run(async |server, Delete { stretch, tracks, common }| {
            common.send(server, stretch.of(tracks.op(OperationKind::Delete)).into()).await
        }),
        Command::Batch(call) => call.run(async |server, Batch { common, file, naming }| {
            let ops = read_operations(&file).with_context(|| format!("cannot read {}", file.display()))?;
            common.send(server, naming.on(Edit { ops: Some(ops), ..Edit::default() })).await
        }),
        Command::History(call) => call.run(history),
        Command::Revert(call) => call.run(async |server, Back { id, version, if_version }| {
            server.print(&server.client.revert(id, Revert { version }, if_version).await?, outcome)
        }),
    }
}

impl Common {
    async fn send(self, server: &Server, edit: Edit) -> Result<()> {
        let edit = Edit { exact: self.exact.then_some(true), dry_run: self.dry_run.then_some(true), ..edit };
        let done = server.client.edit(self.id, &edit, self.if_version).await?;
        if done.recoded_s > 0.0 && !done.dry_run {
            copies::tell_if_short(server, &done.rope).await;
        }
        server.print(&done, edited)
    }
}

impl Tracks {
    fn op(&self, kind: OperationKind) -> Operation {
        Operation {
            op: Some(kind),
            media: self.media.clone(),
            tracks: self.tracks.clone(),
            ..Operation::default()
        }
    }
}

impl Stretch {
    fn of(self, operation: Operation) -> Operation {
        Operation { start_s: self.start, end_s: self.end, ..operation }
    }
}

impl With {
    fn clip(self) -> Option<Clip> {
        Some(Clip { rope: self.with, start_s: self.with_start, end_s: self.with_end })
    }
}

impl Naming {
    fn on(self, edit: Edit) -> Edit {
        Edit { title: self.title, public: self.private.then_some(false), ..edit }
    }
}

/// A rope, with what it shares if the caller may edit it.
pub async fn show(server: &Server, Show { id }: Show) -> Result<()> {
    #[derive(Serialize)]
    struct Shown {
        #[serde(flatten)]
        rope: RopeStatus,
        #[serde(skip_serializing_if = "Option::is_none")]
        sharing: Option<Sharing>,
    }

    let rope = server.client.rope_status(id).await?;
    let sharing = match server.client.sharing(id).await {
        Err(ClientError::Problem(problem)) if problem.status < 500 => None,
        answer => Some(answer?),
    };
    server.print(&Shown { rope, sharing }, |Shown { rope, sharing }| {
        let parts = [Some(display::rope(rope, server.client.url())), sharing.as_ref().map(shares)];
        parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
    })
}

async fn history(server: &Server, Show { id }: Show) -> Result<()> {
    let mut all = VersionPage { items: Vec::new(), next: None };
    loop {
        let page = PageOptions { limit: Some(PAGE_ITEMS_MAX), cursor: all.next.take() };
        let VersionPage { items, next } = server.client.versions(id, &page).await?;
        all.items.extend(items);
        all.next = next;
        if all.next.is_none() {
            break;
        }
    }
    server.print(&all, |page| {
        let rows = page.items.iter().map(|it| {
            let kept = it.expires_at.map_or("current".into(), |at| at.strftime("%Y-%m-%d").to_string());
            let made = it.created_at.strftime("%Y-%m-%d %H:%M").to_string();
            [it.version.to_string(), clock(it.duration_s), made, it.author.clone(), kept, it.summary.clone()]
        });
        table(["VERSION", "LENGTH", "MADE (UTC)", "BY", "KEPT UNTIL", "CHANGE"], rows)
    })
}

fn read_operations(file: &std::path::Path) -> Result<Vec<Operation>> {
    let mut bytes = Vec::new();
    match file.to_str() {
        Some("-") => _ = std::io::stdin().read_to_end(&mut bytes)?,
        _ => bytes = std::fs::read(file)?,
    }
    Ok(serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes))?)
}

fn outcome(rope: &Rope) -> String {
    format!("{}  (version {}, {})", display::rope_line(rope), rope.version, clock(rope.duration_s))
}

fn edited(Edited { rope, cuts, recoded_s, notes, dry_run }: &Edited) -> String {
    let mut lines = vec![match dry_run {
        true => format!("Dry run: the result would last {}. Nothing was changed.", clock(rope.duration_s)),
        false => outcome(rope),
    }];
    if !cuts.is_empty() {
        let rows = cuts.iter().map(|cut| [cut.field.clone(), clock(cut.requested_s), clock(cut.at_s)]);
        lines.push(table(["CUT", "ASKED FOR", "LANDED ON"], rows));
    }
    lines.extend((*recoded_s > 0.0).then(|| format!("Encoded anew: {recoded_s:.2} s")));
    lines.extend(notes.iter().map(|note| printable(note)));
    lines.join("\n")
}

fn shares(sharing: &Sharing) -> String {
    let freed = format!("Deleting it would free {} on each replica.", size(sharing.exclusive_bytes));
    if sharing.shared_bytes == 0 {
        return format!("It shares nothing with other titles. {freed}");
    }
    let mut lines = vec![format!("It shares {} with other titles. {freed}", size(sharing.shared_bytes))];
    if !sharing.ropes.is_empty() {
        let rows =
            sharing.ropes.iter().map(|it| [it.id.to_string(), size(it.shared_bytes), it.title.clone()]);
        lines.push(table(["SHARED WITH", "SIZE", "TITLE"], rows));
    }
    lines.join("\n")
}

/// To the millisecond, in a form that [`time`] reads.
fn clock(seconds: f64) -> String {
    let ms = (seconds * 1e3).round() as u64;
    format!("{}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000)
}

/// Seconds, after minutes and hours if there are any.
pub fn time(text: &str) -> Result<f64> {
    let (parts, mut seconds) = (Vec::from_iter(text.split(':')), 0.0);
    for (place, part) in parts.iter().enumerate() {
        let is_plain = part.chars().all(|c| c.is_ascii_digit() || (c == '.' && place + 1 == parts.len()));
        match part.parse::<f64>() {
            Ok(value) if is_plain && parts.len() <= 3 && (place == 0 || value < 60.0) => {
                seconds = seconds * 60.0 + value;
            }
            _ => bail!("give a time such as 90, 1:30 or 00:01:30.5"),
        }
    }
    Ok(seconds)
}

fn medium(name: String) -> serde_json::Result<Medium> {
    serde_json::from_value(name.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_write_them() {
        for (text, seconds) in
            [("90", 90.0), ("1:30", 90.0), ("00:01:30.5", 90.5), ("75:00", 4500.0), (".5", 0.5)]
        {
            assert_eq!(time(text).unwrap(), seconds, "{text}");
        }
        for text in ["", "-1", "1:60", "1:", ":30", "1.5:00", "1:2:3:4", "nan", "inf", "1e3", "1,5", "90s"] {
            assert!(time(text).is_err(), "{text}");
        }
        assert_eq!(time(&clock(3723.456)).unwrap(), 3723.456);
    }
}
