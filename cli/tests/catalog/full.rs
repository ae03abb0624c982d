//! A data directory whose file system is full.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::process::{Child, Stdio};

use crate::common::cluster::{self, metric};
use crate::common::skip;
use crate::common::{Server, media, problem, until};
use crate::*;

/// A small file system under a server's data directory, which outlasts the server's restarts.
struct SmallVolume {
    /// Keeps the mount's namespace alive until its input ends.
    holder: Child,
    /// The data directory, as the test reaches it.
    data: PathBuf,
}

impl SmallVolume {
    fn under(server: &mut Server) -> Option<Self> {
        fs::create_dir(server.data()).unwrap();
        let script = r#"mount -t tmpfs -o size=256m tmpfs "$0" && echo mounted && exec cat"#;
        let mut command = clean_command("unshare");
        command.args(["-rm", "sh", "-c", script]).arg(server.data());
        let volume =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok().and_then(|mut holder| {
                let said = BufReader::new(holder.stdout.take().unwrap()).lines().next();
                let data = format!("/proc/{}/root{}", holder.id(), server.data().display()).into();
                let volume = Self { holder, data };
                said.map(|_| volume)
            });
        let Some(volume) = volume else {
            return skip("`unshare -rm` cannot mount a tmpfs here");
        };
        let target = format!("--target={}", volume.holder.id());
        server.wrapper = ["nsenter", &target, "-U", "-m", "--preserve-credentials"].map(String::from).into();
        Some(volume)
    }

    fn fill(&self) {
        let mut filler = File::options().create(true).append(true).open(self.data.join("filler")).unwrap();
        assert_eq!(io::copy(&mut io::repeat(0), &mut filler).unwrap_err().kind(), ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.data.join("filler")).unwrap();
    }
}

impl Drop for SmallVolume {
    fn drop(&mut self) {
        self.holder.wait().unwrap();
    }
}

/// Its media are on the same file system, as they are by default.
fn lone_server() -> Option<(Server, SmallVolume)> {
    let mut server = Server::unstarted();
    (server.token, server.env) = ("token".into(), vec![("ROPEWALK_TOKEN".into(), "token".into())]);
    server.flags = vec![UNMEASURED.into()];
    let volume = SmallVolume::under(&mut server)?;
    server.restart();
    Some((server, volume))
}

/// Gives the name that the title was last said to have. The refused one may take effect too.
fn rename_until_refused(server: &Server, id: RopeId) -> usize {
    let mut answers = (1..).map(|number| (number, rename(server, id, &long_title(number))));
    let (number, response) = answers.find(|(_, response)| response.status() != 200).unwrap();
    assert!(problem(response, 503).detail.contains("is full"));
    number - 1
}

fn assert_says_that_it_is_full(server: &Server, id: RopeId) {
    await_unreadiness(server, "is full");
    assert!(problem(rename(server, id, "Refused"), 503).detail.contains("is full"));
    assert!(problem(server.try_upload(fs::read(clip()).unwrap()), 503).detail.contains("is full"));
    assert_eq!(metric(server, "ropewalk_catalog_full"), 1.0);
    until("the status says so", || status(server).contains("the catalog's file system is full"));
}

fn assert_streams(server: &Server, url: &str) {
    let response = server.get(url);
    assert_eq!(response.status(), 200, "{:?}", response.text());
    fs::write(server.path("played.mp4"), response.bytes().unwrap()).unwrap();
    assert_eq!(media::frames(&server.path("played.mp4")), media::frames(&clip()));
}

#[test]
fn a_data_directory_that_stays_full_refuses_calls_keeps_streaming_and_recovers() {
    let Some((mut server, volume)) = lone_server() else { return };
    let rope = upload(&server);
    let stream = server.open_session(&rope).mp4_url;
    assert_eq!(rename(&server, rope.id, &long_title(0)).status(), 200);
    volume.fill();
    let last = rename_until_refused(&server, rope.id);
    // Each attempt to open it again is one more chance to abort. Whatever that frees is taken too.
    until("it has tried several times", || {
        volume.fill();
        metric(&server, "ropewalk_raft_store_failures_total") >= 5.0
    });
    assert_says_that_it_is_full(&server, rope.id);
    assert_streams(&server, &stream);

    volume.free();
    await_readiness(&server);
    assert!([last, last + 1].map(long_title).contains(&titles(&server).unwrap()[&rope.id]));
    assert_eq!(metric(&server, "ropewalk_catalog_full"), 0.0);
    assert_plays(&server, upload(&server).id);

    // A stop has no room to flush.
    let acknowledged = titles(&server).unwrap();
    volume.fill();
    stop(&mut server);
    volume.free();
    server.restart();
    assert_lists(&server, &acknowledged);
}

#[test]
fn a_server_starts_on_a_full_data_directory_resumes_streams_and_recovers() {
    let Some((mut server, volume)) = lone_server() else { return };
    let rope = upload(&server);
    let stream = server.open_session(&rope).mp4_url;
    server.kill();
    // As 0.1.0 leaves them: without a mark, and without a checksum in the list of disks.
    fs::remove_file(volume.data.join("catalog.mark")).unwrap();
    let list = volume.data.join("node/node.json");
    let mut fields: serde_json::Map<_, _> = serde_json::from_slice(&fs::read(&list).unwrap()).unwrap();
    fields.remove("checksum").unwrap();
    fs::write(list, serde_json::to_vec(&fields).unwrap()).unwrap();

    volume.fill();
    server.restart();
    assert_says_that_it_is_full(&server, rope.id);
    assert_streams(&server, &stream);

    volume.free();
    await_readiness(&server);
    assert_lists(&server, &[(rope.id, rope.title)].into());
    assert_plays(&server, upload(&server).id);
}

#[test]
fn a_cluster_goes_on_without_its_full_member_and_says_which_it_is() {
    let (first, mut full) = (Server::start_with(&[UNMEASURED]), Server::unstarted());
    let Some(volume) = SmallVolume::under(&mut full) else { return };
    full.command = "coordinator".into();
    full.start_joining(&first);
    let _third = Server::join_as("coordinator", &first, &[]);
    cluster::await_members(&first, 3, 0);
    let id = cluster::coordinator_id(&first, &full);

    volume.fill();
    let acknowledged = upload_many(&first, 2);
    await_unreadiness(&full, "is full");
    let sentence = format!("coordinator {id} is out of service (the catalog's file system is full");
    until("the others say so", || first.cluster().problems.iter().any(|it| it.starts_with(&sentence)));

    volume.free();
    assert_lists(&full, &acknowledged);
    assert_eq!(cluster::coordinator_id(&first, &full), id);
}
