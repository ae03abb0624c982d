//! The `--data` directory: its lock, its layout and its secrets.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ropewalk_coordinator::catalog::{Catalog, Identity, TokenHash};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::secret_from_env;

/// A data directory that no other process has.
pub struct DataDirectory {
    path: PathBuf,
    /// The kernel drops the lock with the process, however that ends.
    _lock: File,
}

impl DataDirectory {
    pub fn lock(path: &Path) -> Result<Self> {
        let open = || {
            if !path.exists() {
                DirBuilder::new().recursive(true).mode(0o700).create(path)?;
                File::open(path.join(".."))?.sync_all()?;
            }
            OpenOptions::new().write(true).create(true).truncate(false).open(path.join("lock"))
        };
        let shown = path.display();
        let lock = open().with_context(|| format!("cannot use {shown} as the data directory"))?;
        match flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(Errno::WOULDBLOCK) => {
                bail!(
                    "the data directory {shown} is in use by another Ropewalk; stop that one, or give another --data"
                )
            }
            Err(error) => bail!("cannot lock the data directory {shown}: {error}"),
        }
    }

    pub fn catalog(&self) -> PathBuf {
        self.path.join("catalog")
    }

    pub fn node(&self) -> PathBuf {
        self.path.join("node")
    }

    pub fn default_disk(&self) -> PathBuf {
        self.path.join("disk")
    }

    /// The cluster's identity, made now if this is its first start, and a sentence on where its
    /// admin token is.
    pub async fn identity(&self, catalog: &Catalog) -> Result<(Identity, String)> {
        let (given, file) = (secret_from_env("ROPEWALK_TOKEN")?, self.path.join("admin-token"));
        let identity = match catalog.identity().await? {
            Some(identity) => identity,
            None => {
                // The file comes first: a crash between the two must not lock the admin out.
                let token = given.clone().map_or_else(|| generate_secret(&file), Ok)?;
                let plain = token.bytes().all(|byte| byte.is_ascii_graphic());
                ensure!(plain, "ROPEWALK_TOKEN may hold only ASCII letters, digits and punctuation");
                catalog.found(TokenHash::of(token.as_bytes())).await?
            }
        };
        let is_admin = |token: &str| identity.admin_token.matches(token.trim().as_bytes());
        let given_is_admin = given.as_deref().map(is_admin);
        if given_is_admin == Some(false) {
            tracing::warn!(
                "ROPEWALK_TOKEN is ignored: it sets the admin token only at a cluster's first start"
            );
        }
        let whereabouts = if fs::read_to_string(&file).is_ok_and(|token| is_admin(&token)) {
            format!("The admin token is in {}", file.display())
        } else if given_is_admin == Some(true) {
            "The admin token is the one in ROPEWALK_TOKEN".into()
        } else {
            "The admin token is the one from the cluster's first start".into()
        };
        Ok((identity, whereabouts))
    }

    /// The secret that members share, and that signs tickets.
    pub fn cluster_key(&self) -> Result<Vec<u8>> {
        if let Some(key) = secret_from_env("ROPEWALK_CLUSTER_KEY")? {
            return Ok(key.into());
        }
        let file = self.path.join("cluster-key");
        let key = match fs::read_to_string(&file) {
            Ok(key) => key.trim().to_owned(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => generate_secret(&file)?,
            Err(error) => bail!("cannot read {}: {error}", file.display()),
        };
        ensure!(!key.is_empty(), "{} is empty; remove it to have a new key made", file.display());
        Ok(key.into())
    }
}

/// Puts 256 random bits, as text, in a file that only its owner can read and that is whole or absent.
fn generate_secret(path: &Path) -> Result<String> {
    let half = || u128::from_be_bytes(ropewalk_api::random_id());
    let secret = format!("{:032x}{:032x}", half(), half());
    let write = || {
        let draft = path.with_extension("new");
        // One that a crash left might have another mode.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        writeln!(file, "{secret}")?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(secret)
}
