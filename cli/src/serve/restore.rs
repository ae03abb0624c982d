//! `ropewalk restore`: makes a data directory that of a new cluster's first coordinator.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use ropewalk_coordinator::catalog::backup::{self, Restored};

use super::data::{DataDirectory, MemberRecord};

/// What a directory may hold that has never been a data directory.
const HARMLESS: [&str; 2] = ["disk", "lost+found"];

#[derive(Args)]
pub struct Restore {
    /// A file that `ropewalk backup` wrote
    #[arg(required_unless_present = "from_catalog")]
    file: Option<PathBuf>,
    /// Use the catalog that --data has instead: after the loss of a quorum, or if it is an old copy
    #[arg(long, conflicts_with = "file")]
    from_catalog: bool,
    /// The data directory of the new cluster's first member, which must be stopped
    #[arg(long, env = "ROPEWALK_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Print the result as a line of JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Restore { file, data: path, json, .. }: Restore) -> Result<()> {
    let shown = path.display();
    match &file {
        Some(file) => {
            backup::verify(file).with_context(|| format!("cannot restore {}", file.display()))?;
            refuse_foreign(&path)?;
        }
        None => ensure!(path.join("lock").exists(), "{shown} is not a Ropewalk data directory"),
    }
    let data = DataDirectory::lock(&path)?;
    let is_empty = fs::read_dir(data.catalog()).map_or(true, |mut entries| entries.next().is_none());
    match (&file, is_empty) {
        (Some(_), false) => bail!(
            "{shown} already has a catalog, and nothing was changed; give an empty --data, or move {} away",
            data.catalog().display()
        ),
        (None, true) => bail!("{shown} has no catalog; give the --data of a coordinator, or a backup"),
        _ => {}
    }

    let draft = data.catalog().with_extension("restoring");
    // A restore that was cut short may have left one.
    let _ = fs::remove_dir_all(&draft);
    let restored =
        restore(&data, file.as_deref(), &draft).inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
    let installed = fs::rename(&draft, data.catalog()).and_then(|()| File::open(&path)?.sync_all());
    installed.with_context(|| format!("cannot move {} into place", draft.display()))?;

    let Restored { former_cluster, cluster, ropes } = restored;
    crate::print(&match json {
        true => serde_json::to_string(&restored)?,
        false => format!(
            "Restored {ropes} ropes of cluster {former_cluster} as the new cluster {cluster}\n\
             Start this member with --data {shown} and its disks, and without --join. Then start the \
             others with the --join and the key that `ropewalk cluster invite` shows."
        ),
    })
}

/// Makes the new catalog in `draft`, and readies `data` for it.
fn restore(data: &DataDirectory, file: Option<&Path>, draft: &Path) -> Result<Restored> {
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
    // With no coordinators on record, a start waits for none.
    data.keep_member(&MemberRecord::new(restored.cluster, Vec::new()))?;
    if file.is_none() {
        data.set_catalog_aside(restored.former_cluster)?;
    }
    Ok(restored)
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
