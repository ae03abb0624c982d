//! `ropewalk restore`: makes a data directory that of a new cluster's first coordinator.

mod disks;

use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use clap::Args;
use jiff::Timestamp;
use ropewalk_coordinator::catalog::backup::{self, Draft, Restored, StoppedCatalog};
use serde::Serialize;

use super::data::{DataDirectory, MemberRecord};
use crate::client::printable;
use disks::{Disks, Newer};

/// What a directory may hold that has never been a data directory.
const HARMLESS: [&str; 2] = ["disk", "lost+found"];

#[derive(Args)]
pub struct Restore {
    /// A file that `ropewalk backup` wrote [default: the newest whole backup on the disks]
    file: Option<PathBuf>,
    /// Use the catalog that --data has instead: after the loss of a quorum, or if it is an old copy
    #[arg(long, conflicts_with = "file")]
    from_catalog: bool,
    /// The data directory of the new cluster's first member, which must be stopped
    #[arg(long, env = "ROPEWALK_DATA", value_name = "DIR")]
    data: PathBuf,
    /// A disk to search for backups and newer uploads, besides those that --data knows of; repeat it for each
    #[arg(long, value_name = "DIR")]
    disk: Vec<PathBuf>,
    /// Make a private title of each upload on the disks that the restored catalog does not know
    #[arg(long)]
    adopt: bool,
    /// Print the result as a line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    restored: Restored,
    /// The file that was restored, and when it was taken.
    backup: Option<String>,
    taken_at: Option<Timestamp>,
    newer: Vec<Newer>,
    /// What was passed over or set aside.
    notes: Vec<String>,
}

pub fn run(restore: Restore) -> Result<()> {
    let (path, shown, mut notes) = (&restore.data, restore.data.display(), Vec::new());
    if let Some(file) = &restore.file {
        backup::verify(file).with_context(|| format!("cannot restore {}", file.display()))?;
    }
    let is_data = path.join("lock").exists();
    ensure!(is_data || !restore.from_catalog, "{shown} is not a Ropewalk data directory");
    refuse_foreign(path)?;
    // A directory is made only once there is something to put in it.
    let locked = is_data.then(|| DataDirectory::lock(path)).transpose()?;
    let disks = Disks::open(path, &restore.disk, &mut notes)?;
    check_catalog(&restore, &mut notes)?;
    let file = match &restore.file {
        None if !restore.from_catalog => Some(disks.newest_backup(&mut notes)?),
        given => given.clone(),
    };
    let data = locked.map_or_else(|| DataDirectory::lock(path), Ok)?;

    let draft = data.catalog().with_extension("restoring");
    // A restore that was cut short may have left one.
    let _ = fs::remove_dir_all(&draft);
    let prepared = prepare(&restore, &data, (file.as_deref(), disks), &draft, notes);
    let mut report = prepared.inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
    install(&restore, &data, &draft, &mut report)?;
    crate::print(&if restore.json { serde_json::to_string(&report)? } else { describe(&report, path) })
}

/// A backup replaces only a catalog that is of no use, and `--from-catalog` says if its own has lost something.
fn check_catalog(restore: &Restore, notes: &mut Vec<String>) -> Result<()> {
    let (shown, catalog) = (restore.data.display(), restore.data.join("catalog"));
    let is_empty = fs::read_dir(&catalog).map_or(true, |mut entries| entries.next().is_none());
    if is_empty {
        ensure!(
            !restore.from_catalog,
            "{shown} has no catalog; give the --data of a coordinator, or a backup"
        );
        return Ok(());
    }
    match StoppedCatalog::in_data(&restore.data).holds_a_cluster() {
        Err(error) if error.is_loss() && restore.from_catalog => {
            notes.push(format!("Only what came before the damage is restored: {error}"));
        }
        Err(error) if error.is_loss() => {}
        Err(error) => return Err(error).with_context(|| format!("cannot read {}", catalog.display())),
        Ok(true) if !restore.from_catalog => bail!(
            "{shown} already has a catalog, which is not damaged, and nothing was changed; give an empty --data, \
             or move {} away",
            catalog.display()
        ),
        Ok(_) => {}
    }
    Ok(())
}

/// Makes the new catalog in `draft`, and changes nothing else.
fn prepare(
    restore: &Restore,
    data: &DataDirectory,
    (file, disks): (Option<&Path>, Disks),
    draft: &Path,
    mut notes: Vec<String>,
) -> Result<Report> {
    let restored = match file {
        Some(file) => backup::from_file(file, draft),
        None => backup::from_catalog(&data.catalog(), draft),
    };
    let restored = restored.context("cannot make the new catalog")?;
    if let Some(own) = data.member()?.filter(|own| !restored.cluster.succeeds(own.cluster)) {
        bail!(
            "this data directory belongs to cluster {}, and the backup is of another, {}; give an empty --data",
            own.cluster,
            restored.former_cluster
        );
    }
    let draft = Draft::open(draft)?;
    let mut newer = disks.newer_uploads(&draft, restored.cluster, &mut notes)?;
    if restore.adopt || !restore.json && !newer.is_empty() && is_adoption_wanted(&newer)? {
        newer.iter_mut().try_for_each(|upload| upload.adopt(&draft))?;
    }
    draft.finish()?;
    let taken_at = file.map(backup::verify).transpose()?.map(|summary| summary.header.taken_at);
    Ok(Report { restored, backup: file.map(|file| file.display().to_string()), taken_at, newer, notes })
}

/// Asks, if someone is there to answer.
fn is_adoption_wanted(newer: &[Newer]) -> Result<bool> {
    if !(io::stdin().is_terminal() && io::stdout().is_terminal()) {
        return Ok(false);
    }
    crate::print(&format!("{}\nAdopt them as private titles? [y/N]", list(newer)))?;
    let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

fn install(restore: &Restore, data: &DataDirectory, draft: &Path, report: &mut Report) -> Result<()> {
    // With no coordinators on record, a start waits for none.
    data.keep_member(&MemberRecord::new(report.restored.cluster, Vec::new()))?;
    let old = StoppedCatalog::in_data(&restore.data);
    let place = match restore.from_catalog {
        true => Some(data.set_catalog_aside(report.restored.former_cluster)?),
        false => old.set_aside().context("cannot move the damaged catalog away")?,
    };
    let kept =
        |place: PathBuf| format!("The old catalog is in {}; delete it once all is well", place.display());
    report.notes.extend(place.map(kept));
    let installed = old.remove_mark().and_then(|()| fs::rename(draft, data.catalog()));
    let installed = installed.and_then(|()| File::open(&restore.data)?.sync_all());
    installed.with_context(|| format!("cannot move {} into place", draft.display()))
}

fn list(newer: &[Newer]) -> String {
    let line = |upload: &Newer| {
        let damage = if upload.damaged { ", partly damaged" } else { "" };
        let title = upload.adopted_as.map(|id| format!(", now the title {id}")).unwrap_or_default();
        let (time, size) = (upload.time(), ByteSize(upload.size_bytes));
        format!("\n  {}  {time}, {:.0} s, {size}{damage}{title}", upload.first_strand, upload.duration_s)
    };
    let lines: String = newer.iter().map(line).collect();
    format!("{} uploads on the disks are newer than the restored catalog:{lines}", newer.len())
}

fn describe(Report { restored, backup, taken_at, newer, notes }: &Report, data: &Path) -> String {
    let (Restored { former_cluster, cluster, ropes }, shown) = (restored, data.display());
    let mut lines: Vec<_> = notes.iter().map(|note| printable(note)).collect();
    if let Some((file, at)) = backup.as_ref().zip(*taken_at) {
        lines.push(format!("Used {}, taken at {at:.0}; later changes are undone", printable(file)));
    }
    lines.push(format!("Restored {ropes} titles of cluster {former_cluster} as the new cluster {cluster}"));
    if let Some(first) = newer.first() {
        lines.push(list(newer));
        lines.push(match first.adopted_as {
            Some(_) => "They are private and belong to `admin`; their names and edits were not on the disks.".into(),
            None => format!(
                "Their files stay where they are. To make titles of them, now or whenever the server is \
                 stopped, run this with the same --disk: ropewalk restore --from-catalog --adopt --data {shown}"
            ),
        });
    }
    lines.push(format!(
        "Start this member with --data {shown} and its disks, and without --join. Then start the others \
         with the --join and the key that `ropewalk cluster invite` shows."
    ));
    lines.join("\n")
}

/// A mistyped path must not turn some other directory into a data directory.
fn refuse_foreign(path: &Path) -> Result<()> {
    let names: Vec<_> = fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.file_name()).collect();
    ensure!(
        names.iter().any(|name| name == "lock")
            || names.iter().all(|name| HARMLESS.iter().any(|it| name == it)),
        "{} is neither empty nor a Ropewalk data directory, and nothing was changed; give an empty --data",
        path.display()
    );
    Ok(())
}
