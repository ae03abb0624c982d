//! A title with two replicas, and viewers who have only just begun it.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::{Rope, Session};

use crate::common::{Server, cluster, eventually, media, until};

/// With socket buffers, well below three quarters of the title, so that the rest is still on disk
/// when a test damages it.
pub const MEMORY: &str = "--memory=32MiB";

pub struct Stage {
    pub servers: Vec<Server>,
    pub rope: Rope,
    /// The MP4, from before anything went wrong.
    pub whole: Vec<u8>,
}

/// One response, which is not being read.
pub struct Viewer {
    pub session: Session,
    response: Response,
    received: Vec<u8>,
}

impl Stage {
    pub fn new(servers: Vec<Server>) -> Self {
        let rope = servers[0].upload(&media::sized(60, 8_000_000));
        let whole = fs::read(servers[0].download(&rope)).unwrap();
        let mut stage = Self { servers, rope, whole };
        until("it has two replicas", || stage.servers[0].cluster().under_replicated == 0);
        stage.forget();
        stage
    }

    /// Restarts whichever servers have read the title, so that none has any of it in memory.
    pub fn forget(&mut self) {
        let has_read = |server: &Server| {
            let text = server.get("/metrics").text().unwrap();
            text.lines().any(|line| line.starts_with("ropewalk_cache_bytes_total") && !line.ends_with(" 0"))
        };
        let readers: Vec<_> = self.servers.iter().map(has_read).collect();
        self.servers.iter_mut().zip(readers).filter(|it| it.1).for_each(|(server, _)| server.restart());
        until("every disk works, and nothing reads the title", || {
            let works = |disk: &ropewalk_api::DiskStatus| disk.fault.is_none();
            let view = cluster::view(&self.servers[0]);
            view.is_some_and(|view| view.nodes.iter().flat_map(|node| &node.disks).all(works))
                && self.open_strands().is_empty()
        });
    }

    pub fn two_disks() -> Self {
        let mut server = Server::unstarted();
        server.flags = ["a", "b"].map(|name| format!("--disk={}", server.path(name).display())).into();
        server.flags.push(MEMORY.into());
        server.restart();
        Self::new(vec![server])
    }

    /// A coordinator, and then `count` nodes.
    pub fn nodes(count: usize) -> Self {
        let mut servers = vec![Server::start_as("coordinator", &[])];
        for _ in 0..count {
            servers.push(Server::join_as("node", &servers[0], &[MEMORY]));
        }
        until("every node has reported", || {
            cluster::view(&servers[0])
                .is_some_and(|view| view.nodes.iter().flat_map(|it| &it.disks).count() == count)
        });
        Self::new(servers)
    }

    pub fn watch(&self) -> Viewer {
        let session = self.servers[0].open_session(&self.rope);
        let mut response = self.get(&session.mp4_url, 0);
        let mut received = vec![0; 1 << 20];
        response.read_exact(&mut received).unwrap();
        Viewer { session, response, received }
    }

    pub fn get(&self, url: &str, from: usize) -> Response {
        let request = self.servers[0].anonymous(Method::GET, url).header("range", format!("bytes={from}-"));
        let response = request.send().unwrap();
        assert_eq!(response.status(), 206, "{:?}", response.text());
        response
    }

    /// The one copy of the video strand that is being played, and which server has it.
    #[track_caller]
    pub fn played(&self) -> (usize, PathBuf) {
        eventually("one replica is open", || <[_; 1]>::try_from(self.open_strands()).ok())
            .into_iter()
            .next()
            .unwrap()
    }

    /// The other copy of a strand.
    pub fn twin(&self, strand: &Path) -> PathBuf {
        let disks =
            self.servers.iter().flat_map(|server| [server.disk(), server.path("a"), server.path("b")]);
        let mut copies = disks.map(|disk| disk.join("strands").join(strand.file_name().unwrap()));
        copies.find(|copy| copy.exists() && copy.canonicalize().unwrap() != strand).unwrap()
    }

    /// How often sessions have moved `to` another `disk` or `node`.
    pub fn failovers(&self, to: &str) -> f64 {
        let series = format!("ropewalk_failovers_total{{to=\"{to}\"}} ");
        let of = |server: &Server| {
            let text = server.get("/metrics").text().unwrap();
            text.lines().find_map(|line| line.strip_prefix(&series)?.parse::<f64>().ok()).unwrap_or(0.0)
        };
        self.servers.iter().filter(|server| server.is_running()).map(of).sum()
    }

    /// The reservations on each node that has any.
    pub fn reservations(&self) -> Vec<u32> {
        self.servers[0].cluster().nodes.iter().map(|node| node.sessions).filter(|&count| count > 0).collect()
    }

    fn open_strands(&self) -> Vec<(usize, PathBuf)> {
        let mut open = Vec::new();
        for (number, server) in self.servers.iter().enumerate().filter(|(_, server)| server.is_running()) {
            for link in fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flatten() {
                let is_video = fs::metadata(link.path()).is_ok_and(|file| file.len() > 10 << 20);
                let path = fs::read_link(link.path()).unwrap_or_default();
                if is_video && path.extension().is_some_and(|it| it == "strand") {
                    open.push((number, path));
                }
            }
        }
        open
    }
}

impl Viewer {
    /// Reads the rest of its one response.
    #[track_caller]
    pub fn gets(mut self, whole: &[u8]) -> Session {
        self.response.read_to_end(&mut self.received).unwrap();
        assert!(self.received == whole, "the bytes differ");
        self.session
    }

    #[track_caller]
    pub fn gets_only_a_start_of(mut self, whole: &[u8]) -> usize {
        assert!(self.response.read_to_end(&mut self.received).is_err());
        assert!(whole.starts_with(&self.received), "the bytes differ");
        self.received.len()
    }
}

/// Where `percent` of a file have gone by.
pub fn at(file: &Path, percent: u64) -> u64 {
    file.metadata().unwrap().len() * percent / 100
}

pub fn flip(file: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(file).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

pub fn truncate(file: &Path, length: u64) {
    File::options().write(true).open(file).unwrap().set_len(length).unwrap();
}

/// A byte of a strand's sample tables, from which the MP4's header is made.
pub fn sample_table_byte(strand: &Path) -> u64 {
    let index = ropewalk_rope::strand::StrandIndex::decode(&fs::read(strand).unwrap()).unwrap();
    index.sections.sample_tables().end - 1
}
