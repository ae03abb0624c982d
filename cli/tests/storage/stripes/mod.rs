//! Titles as stripes with parity. No two shards share a device, so each disk is a file system of its own.

mod changes;
mod losses;
mod offline;
mod viewing;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use reqwest::Method;
use ropewalk_api::{ClusterStatus, DiskStatus, Rope};
use serde_json::Value;
use tempfile::TempDir;

use crate::common::{PATIENCE, Server, cluster, eventually, json, lines_of, media, media_files, skip, until};
use crate::run;

/// File systems that outlive the servers, in a mount namespace that a process holds until the test ends.
struct Devices {
    holder: Child,
    root: TempDir,
}

impl Devices {
    fn new(count: usize) -> Option<Self> {
        let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let script = r#"for n in $(seq 0 $1); do mkdir "$0/$n" && mount -t tmpfs -o size=300m tmpfs "$0/$n" || exit
            done; echo mounted; exec cat"#;
        let mut command = Command::new("unshare");
        command.args(["-rm", "sh", "-c", script]).arg(root.path()).arg((count - 1).to_string());
        let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = lines_of(holder.stdout.take().unwrap()).recv_timeout(PATIENCE);
        let devices = Self { holder, root };
        if said.is_ok() { Some(devices) } else { skip("`unshare -rm` cannot mount a tmpfs here") }
    }

    /// What runs a command among them.
    fn wrapper(&self) -> Vec<String> {
        let holder = self.holder.id().to_string();
        ["nsenter", "-t", &holder, "-U", "-m", "--preserve-credentials"].map(String::from).into()
    }

    /// A disk's directory, for such a command.
    fn disk(&self, number: usize) -> PathBuf {
        self.root.path().join(format!("{number}/disk"))
    }

    /// The same path for the test.
    fn reach(&self, path: &Path) -> PathBuf {
        format!("/proc/{}/root{}", self.holder.id(), path.display()).into()
    }

    /// The largest first.
    fn files(&self, number: usize) -> Vec<PathBuf> {
        let disk = self.reach(&self.disk(number));
        let mut files: Vec<_> = media_files(&disk).iter().map(|name| disk.join(name)).collect();
        files.sort_by_cached_key(|file| std::cmp::Reverse(size(file)));
        files
    }

    fn wipe(&self, number: usize) {
        let disk = self.reach(&self.disk(number));
        // The node may be writing into it.
        until("the disk is wiped", || std::fs::remove_dir_all(&disk).is_ok());
        std::fs::create_dir_all(&disk).unwrap();
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        drop(self.holder.stdin.take());
        self.holder.wait().unwrap();
    }
}

/// A cluster with one title.
struct Stage {
    servers: Vec<Server>,
    devices: Devices,
    rope: Rope,
    /// Its MP4, from when it was replicas.
    whole: Vec<u8>,
}

/// Nearly two stripes of 4+2.
fn film() -> PathBuf {
    media::sized(60, 8_000_000)
}

fn size(file: &Path) -> u64 {
    file.metadata().map_or(0, |it| it.len())
}

impl Stage {
    /// Disks are numbered through the nodes, and two more devices are in none.
    fn new(nodes: usize, disks_each: usize) -> Option<Self> {
        let devices = Devices::new(nodes * disks_each + 2)?;
        let mut servers: Vec<Server> = Vec::new();
        for node in 0..nodes {
            let mut server = Server::unstarted();
            let disks = (0..disks_each).map(|number| devices.disk(node * disks_each + number));
            server.flags = disks.map(|disk| format!("--disk={}", disk.display())).collect();
            server.wrapper = devices.wrapper();
            match servers.first() {
                Some(first) => server.start_joining(first),
                None => server.restart(),
            }
            servers.push(server);
        }
        cluster::await_members(&servers[0], nodes, 0);
        until("every disk is known", || crate::disks(&servers[0]).len() == nodes * disks_each);
        run(&servers[0], "cluster set --repair-grace-s=1 --rebalance=off --fallback-renditions=off");
        let rope = servers[0].upload(&film());
        let whole = std::fs::read(servers[0].download(&rope)).unwrap();
        Some(Self { servers, devices, rope, whole })
    }

    fn striped(nodes: usize, disks_each: usize) -> Option<Self> {
        let stage = Self::new(nodes, disks_each)?;
        stage.stripe();
        Some(stage)
    }

    fn first(&self) -> &Server {
        &self.servers[0]
    }

    fn stripe(&self) {
        run(self.first(), "cluster set --parity=4+2 --stripe-after-s=0");
        self.await_stripes();
    }

    fn status(&self) -> ClusterStatus {
        json(self.first().get("/api/v1/cluster"), 200)
    }

    fn disk(&self, number: usize) -> DiskStatus {
        crate::disk_at(self.first(), &self.devices.disk(number))
    }

    fn parity(&self, rope: &Rope) -> Option<String> {
        let answer: Value = json(self.first().get(&format!("/api/v1/ropes/{}/replicas", rope.id)), 200);
        answer["parity"].as_str().map(String::from)
    }

    /// The sizes of the files on each disk that works, if they are those that the catalog lists.
    fn settled_sizes(&self) -> Option<Vec<Vec<u64>>> {
        let view = cluster::view(self.first()).filter(|view| view.under_replicated == 0)?;
        let disks = view.nodes.iter().flat_map(|node| &node.disks).filter(|disk| disk.fault.is_none());
        let sizes = disks.map(|disk| {
            let path = self.devices.reach(Path::new(&disk.path));
            let files = path.join("ropewalk-disk.json").exists().then(|| media_files(&path))?;
            let sizes: Vec<_> = files.iter().map(|name| size(&path.join(name))).collect();
            (sizes.len() as u64 == disk.strands).then_some(sizes)
        });
        sizes.collect()
    }

    /// What all disks hold once they have settled, in tenths of the title's size.
    fn stored_tenths(&self) -> Option<u64> {
        Some(10 * self.settled_sizes()?.iter().flatten().sum::<u64>() / self.whole.len() as u64)
    }

    /// Waits until the title has six whole shards and no replica.
    #[track_caller]
    fn await_stripes(&self) {
        let is_shard = |size: &&u64| (1 << 20..self.whole.len() as u64 / 2).contains(*size);
        until("it has its shards and no more", || {
            self.settled_sizes().is_some_and(|sizes| {
                sizes.iter().filter(|own| own.iter().any(|it| is_shard(&it))).count() == 6
                    && sizes.iter().flatten().all(|&size| size < self.whole.len() as u64 / 2)
            }) && self.parity(&self.rope).is_some()
        });
    }

    /// So that nothing is in memory.
    fn restart_all(&mut self) {
        self.servers.iter_mut().for_each(Server::launch);
        self.servers.iter_mut().for_each(Server::await_announcement);
        self.await_ready();
    }

    fn await_ready(&self) {
        for server in self.servers.iter().filter(|server| server.is_running()) {
            until("it is ready", || server.get("/readyz").status() == 200);
        }
    }

    /// A node that has just started may refuse, but nothing may give a wrong byte or only some.
    #[track_caller]
    fn assert_plays(&self) {
        let session = eventually("it is admitted", || {
            let response = self.first().try_open_session(&serde_json::json!({"rope": self.rope.id}));
            (response.status() != 503).then(|| json::<ropewalk_api::Session>(response, 201))
        });
        let response = self.first().anonymous(Method::GET, &session.mp4_url).send().unwrap();
        assert_eq!(response.status(), 200);
        assert!(response.bytes().unwrap() == self.whole, "the bytes differ");
        self.first().request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    }
}
