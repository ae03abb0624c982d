//! The `--data` directory: its lock, its layout and its secrets.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ropewalk_api::internal::checked_json;
use ropewalk_api::versions::{CLUSTER_VERSION_FIRST, VersionRange};
use ropewalk_coordinator::catalog::backup::StoppedCatalog;
use ropewalk_coordinator::catalog::{Catalog, Identity, TokenHash};
use ropewalk_rope::ClusterId;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::secret_from_env;

pub const NODE_DIRECTORY: &str = "node";
pub const DEFAULT_DISK: &str = "disk";
const TOKEN_FILE: &str = "admin-token";
const KEY_FILE: &str = "cluster-key";
const MEMBER_FILE: &str = "member.json";
/// In the catalog's directory, so that it goes wherever that is copied to.
const STAMP_FILE: &str = "STAMP";
const MEMBER_VERSION: u32 = VersionRange::OWN.max;

/// What a process needs to find its cluster again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberRecord {
    /// The cluster version that it last knew to be active, so that a release which lacks that does not start.
    pub version: u32,
    pub cluster: ClusterId,
    /// The URLs of the coordinators, other than its own.
    pub coordinators: Vec<String>,
}

impl MemberRecord {
    pub fn new(cluster: ClusterId, coordinators: Vec<String>) -> Self {
        Self { version: CLUSTER_VERSION_FIRST, cluster, coordinators }
    }
}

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

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn catalog(&self) -> PathBuf {
        self.path.join("catalog")
    }

    pub fn has_catalog(&self) -> bool {
        self.catalog().join("CURRENT").exists()
    }

    /// What to tell the operator of a catalog that has lost something, and that no other member can give back.
    pub fn remedy_for_loss(&self) -> String {
        let data = self.path.display();
        format!(
            "{} has lost writes, so this server will not start or remove any media. Run `ropewalk restore --data \
             {data}`, which takes the newest backup on the disks and offers to adopt newer uploads. If another \
             coordinator has a catalog, run `ropewalk restore --from-catalog` there instead",
            self.catalog().display()
        )
    }

    /// Moves the catalog of the cluster `former` out of the way, and says where to.
    pub fn set_catalog_aside(&self, former: ClusterId) -> Result<PathBuf> {
        let mut places = (1..).map(|number| self.path.join(format!("catalog.{former}.{number}")));
        let place = places.find(|place| !place.exists()).context("there is no free name")?;
        let moved = fs::rename(self.catalog(), &place).and_then(|()| File::open(&self.path)?.sync_all());
        moved.with_context(|| format!("cannot move the old catalog to {}", place.display()))?;
        self.remove_catalog_mark().map(|()| place)
    }

    /// Otherwise the next start would take the catalog's absence for damage.
    pub fn remove_catalog_mark(&self) -> Result<()> {
        StoppedCatalog::in_data(&self.path).remove_mark().context("cannot remove the old catalog's mark")
    }

    /// Whether the catalog is the one that the last run left, rather than a copy, which may be older.
    pub fn catalog_is_original(&self) -> bool {
        let stamp = self.catalog().join(STAMP_FILE);
        matches!((fs::read_to_string(&stamp), fs::metadata(&stamp)), (Ok(text), Ok(file)) if text == birth(&file))
    }

    /// Writes a new file that says which file it is. In a copy, that is no longer true.
    pub fn stamp_catalog(&self) -> Result<()> {
        let path = self.catalog().join(STAMP_FILE);
        let stamp = || {
            let draft = path.with_extension("new");
            let mut file = File::create(&draft)?;
            file.write_all(birth(&file.metadata()?).as_bytes())?;
            file.sync_all()?;
            fs::rename(draft, &path)
        };
        stamp().with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn node(&self) -> PathBuf {
        self.path.join(NODE_DIRECTORY)
    }

    pub fn default_disk(&self) -> PathBuf {
        self.path.join(DEFAULT_DISK)
    }

    /// The cluster that it belongs to, if it has founded or joined one.
    pub fn member(&self) -> Result<Option<MemberRecord>> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let file = self.path.join(MEMBER_FILE);
        let damaged = || {
            format!(
                "{} is damaged; remove it, and start with --join unless this is the only member",
                file.display()
            )
        };
        let Some(text) = read_if_there(&file)? else { return Ok(None) };
        let Versioned { version } = serde_json::from_str(&text).with_context(damaged)?;
        ensure!(
            version <= MEMBER_VERSION,
            "{} has format version {version}, and this release reads up to {MEMBER_VERSION}; upgrade Ropewalk",
            file.display()
        );
        checked_json::verify(text.as_bytes()).and_then(|()| serde_json::from_str(&text)).with_context(damaged)
    }

    /// The version on record for one cluster never falls.
    pub fn keep_member(&self, record: &MemberRecord) -> Result<()> {
        let before = self.member().ok().flatten().filter(|before| before.cluster == record.cluster);
        let version = before.as_ref().map_or(record.version, |before| before.version.max(record.version));
        let record = MemberRecord { version, ..record.clone() };
        if before.as_ref() == Some(&record) {
            return Ok(());
        }
        write_privately(&self.path.join(MEMBER_FILE), &checked_json::encode(&record)?)
    }

    /// Gives a new cluster its identity.
    pub async fn found(&self, catalog: &Catalog) -> Result<Identity> {
        // What an earlier run committed may not have been applied yet.
        if let Some(identity) = catalog.identity().await? {
            return Ok(identity);
        }
        // The file comes first: a crash between the two must not lock the admin out.
        let token = match secret_from_env("ROPEWALK_TOKEN")? {
            Some(token) => token,
            None => generate_secret(&self.path.join(TOKEN_FILE))?,
        };
        let plain = token.bytes().all(|byte| byte.is_ascii_graphic());
        ensure!(plain, "ROPEWALK_TOKEN may hold only ASCII letters, digits and punctuation");
        Ok(catalog.found(TokenHash::of(token.as_bytes())).await?)
    }

    /// A sentence on where the cluster's admin token is.
    pub async fn token_whereabouts(&self, identity: &Identity, catalog: &Catalog) -> Result<String> {
        let (given, file) = (secret_from_env("ROPEWALK_TOKEN")?, self.path.join(TOKEN_FILE));
        let is_admin = |token: &str| identity.admin_token.matches(token.trim().as_bytes());
        let given_is_admin = given.as_deref().map(is_admin);
        if given_is_admin == Some(false) {
            tracing::warn!(
                "ROPEWALK_TOKEN is ignored: it sets the admin token only at a cluster's first start"
            );
        }
        let kept = fs::read_to_string(&file).ok().map(|token| TokenHash::of(token.trim().as_bytes()));
        let kept_works = match kept {
            Some(hash) => catalog.is_admin_token(hash).await?,
            None => false,
        };
        Ok(if kept_works {
            format!("The admin token is in {}", file.display())
        } else if !catalog.is_admin_token(identity.admin_token.clone()).await? {
            "The first admin token no longer works; if no other does, run `ropewalk user recover`".into()
        } else if given_is_admin == Some(true) {
            "The admin token is the one in ROPEWALK_TOKEN".into()
        } else {
            "The admin token is the one from the cluster's first start".into()
        })
    }

    /// The secret that members share, and that signs tickets.
    pub fn cluster_key(&self) -> Result<Option<String>> {
        if let Some(key) = secret_from_env("ROPEWALK_CLUSTER_KEY")? {
            return Ok(Some(key));
        }
        self.kept_cluster_key()
    }

    /// Whether a start without `ROPEWALK_CLUSTER_KEY` would find another key than `key`.
    pub fn keeps_another_cluster_key(&self, key: &str) -> bool {
        self.kept_cluster_key().is_ok_and(|kept| kept.is_some_and(|kept| kept != key))
    }

    fn kept_cluster_key(&self) -> Result<Option<String>> {
        let file = self.path.join(KEY_FILE);
        let key = read_if_there(&file)?.map(|key| key.trim().to_owned());
        ensure!(key.as_deref() != Some(""), "{} is empty; remove it to have a new key made", file.display());
        Ok(key)
    }

    pub fn generate_cluster_key(&self) -> Result<String> {
        generate_secret(&self.path.join(KEY_FILE))
    }

    /// So that a restart needs nothing from the invitation.
    pub fn keep_cluster_key(&self, key: &str) -> Result<()> {
        keep_secret(&self.path.join(KEY_FILE), key)
    }
}

fn birth(file: &fs::Metadata) -> String {
    let born = file.created().ok().and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
    format!("{} {}\n", file.ino(), born.unwrap_or_default().as_nanos())
}

fn read_if_there(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            bail!("{} is damaged, for it is not text; put back a copy, or remove it", path.display())
        }
        text => text.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Puts 256 random bits, as text, in a file.
fn generate_secret(path: &Path) -> Result<String> {
    let half = || u128::from_be_bytes(ropewalk_api::random_id());
    let secret = format!("{:032x}{:032x}", half(), half());
    keep_secret(path, &secret).map(|()| secret)
}

/// Another secret in the file may be the only copy of one that is still needed, so it is set aside.
fn keep_secret(path: &Path, secret: &str) -> Result<()> {
    let before = read_if_there(path)?.unwrap_or_default();
    if ![secret, ""].contains(&before.trim()) {
        let mut places = (1..).map(|number| path.with_extension(format!("old.{number}")));
        let place = places.find(|place| !place.exists()).context("there is no free name")?;
        write_privately(&place, before.trim())?;
        tracing::warn!(file = %path.display(), old = %place.display(), "replacing a secret; the old one is set aside");
    }
    write_privately(path, secret)
}

/// Makes a file that only its owner can read, and that is whole or as it was.
fn write_privately(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let draft = path.with_extension("new");
        // One that a crash left might have another mode.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        writeln!(file, "{text}")?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
