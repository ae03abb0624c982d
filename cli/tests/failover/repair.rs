//! The calls that repair makes, to nodes in this process that no coordinator watches.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use ropewalk_api::internal::{
    Content, CopyStrands, Holder, Ingest, NodeApi, RemoteCatalog, RemoteNode, node_routes,
};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind, random_id};
use ropewalk_node::{Config, NetworkRate, Node};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::StrandInfo;
use tempfile::TempDir;

use crate::common::{PATIENCE, media, media_files};
use crate::stage::{at, flip, sample_table_byte, truncate};

/// A node with one disk, called over loopback.
struct Member {
    api: RemoteNode,
    holder: Holder,
    disk: PathBuf,
}

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn peer() -> Peer {
    Peer::new([7; 16].into(), b"the key")
}

/// Waits for an earlier node on the same disks to let go of them.
async fn start_node(root: &Path) -> Node {
    let config = Config {
        data: root.join("data"),
        disks: Vec::new(),
        converting: Default::default(),
        default_disk: root.join("disk"),
        cluster: peer().cluster(),
        cluster_key: b"the key".into(),
        peer: peer(),
        memory_bytes: 64 << 20,
        network: NetworkRate::Unlimited,
        policy: Default::default(),
        read_order: Default::default(),
    };
    let deadline = std::time::Instant::now() + PATIENCE;
    loop {
        let catalog = Arc::new(RemoteCatalog::new(peer(), Vec::new()));
        match Node::start(config.clone(), catalog, &prometheus::Registry::new()).await {
            Err(ropewalk_node::StartError::InUse(_)) if std::time::Instant::now() < deadline => {
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
            started => return started.unwrap(),
        }
    }
}

impl Member {
    async fn start(root: &Path) -> Self {
        let node = start_node(root).await;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let routes = peer().guard(node.internal_router().merge(node_routes(Arc::new(node.clone()))));
        tokio::spawn(axum::serve(listener, routes).into_future());
        let api = RemoteNode::new(peer(), &url);
        let disk = api.report().await.unwrap().disks[0].id;
        Self { api, holder: Holder { disk, node: node.id(), url }, disk: root.join("disk") }
    }

    /// Video, then audio.
    async fn ingest(&self) -> Vec<StrandInfo> {
        let body = stream::iter([Ok(fs::read(media::sized(20, 8_000_000)).unwrap().into())]).boxed();
        let content = Content::File(Default::default());
        let request = Ingest { upload: random_id(), disk: self.holder.disk, size_bytes: None, content };
        self.api.ingest(request, body).await.unwrap().strands
    }

    async fn copy(&self, strands: &[StrandInfo], from: &[&Self]) -> Result<(), Problem> {
        let from = from.iter().map(|member| member.holder.clone()).collect();
        self.api.copy_strands(CopyStrands { disk: self.holder.disk, strands: strands.into(), from }).await
    }

    async fn verify(&self, strands: &[StrandInfo]) -> Vec<StrandId> {
        self.api.verify_strands(self.holder.disk, strands.into()).await.unwrap()
    }

    async fn damaged(&self) -> Vec<StrandId> {
        self.api.report().await.unwrap().disks.remove(0).damaged
    }

    fn file(&self, strand: &StrandInfo) -> PathBuf {
        self.disk.join(format!("strands/{}.strand", strand.id))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_finds_every_kind_of_damage_and_a_copy_mends_it() {
    let root = scratch();
    let (good, bad) =
        (Member::start(&root.path().join("1")).await, Member::start(&root.path().join("2")).await);
    let strands = good.ingest().await;
    bad.copy(&strands, &[&good]).await.unwrap();
    assert_eq!(bad.verify(&strands).await, []);
    let (video, whole) = (&strands[0], fs::read(good.file(&strands[0])).unwrap());
    let damages: [fn(&Path); 5] = [
        |file| flip(file, 40),
        |file| flip(file, sample_table_byte(file)),
        |file| flip(file, at(file, 99)),
        |file| truncate(file, at(file, 50)),
        |file| fs::remove_file(file).unwrap(),
    ];
    for damage in damages {
        damage(&bad.file(video));
        assert_eq!((bad.verify(&strands).await, bad.damaged().await), (vec![video.id], vec![video.id]));
        bad.copy(&strands, &[&good]).await.unwrap();
        assert!(fs::read(bad.file(video)).unwrap() == whole);
        assert_eq!(bad.damaged().await, []);
    }
    // What is whole needs no source.
    bad.copy(&strands, &[]).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_takes_each_block_from_a_replica_that_has_it_or_leaves_nothing() {
    let root = scratch();
    let start = async |name| Member::start(&root.path().join(name)).await;
    let (first, second, new) = (start("1").await, start("2").await, start("3").await);
    let strands = &first.ingest().await[..1];
    second.copy(strands, &[&first]).await.unwrap();
    let (video, whole) = (&strands[0], fs::read(first.file(&strands[0])).unwrap());
    flip(&first.file(video), at(&first.file(video), 50));
    flip(&second.file(video), at(&first.file(video), 58));

    assert!(new.copy(strands, &[&first]).await.unwrap_err().is(ProblemKind::DamagedMedia));
    assert_eq!((media_files(&new.disk), first.damaged().await), (vec![], vec![video.id]));
    new.copy(strands, &[&first, &second]).await.unwrap();
    assert!(fs::read(new.file(video)).unwrap() == whole);
    first.copy(strands, &[&second]).await.unwrap();
    assert!(fs::read(first.file(video)).unwrap() == whole);
}

#[tokio::test(flavor = "multi_thread")]
async fn strands_are_listed_in_order_page_by_page() {
    let root = scratch();
    let member = Member::start(root.path()).await;
    let mut ids: Vec<StrandId> = (0..2500).map(|_| random_id()).collect();
    for name in ids.iter().map(|id| format!("{id}.strand")).chain(["notes.txt".into()]) {
        fs::write(member.disk.join("strands").join(name), "").unwrap();
    }
    ids.sort();
    let list = async |after| member.api.list_strands(member.holder.disk, after, 2000).await.unwrap();
    assert_eq!([list(None).await, list(Some(ids[1999])).await], [&ids[..2000], &ids[2000..]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn disks_are_added_replaced_and_removed_for_good() {
    let root = scratch();
    let (node, extra) = (start_node(root.path()).await, root.path().join("extra"));
    let disks = async |node: &Node| {
        node.report()
            .await
            .unwrap()
            .disks
            .iter()
            .map(|disk| (disk.id, disk.fault.is_some()))
            .collect::<Vec<_>>()
    };
    let add = async |node: &Node| node.add_disk(extra.display().to_string()).await.unwrap();
    let (first, added) = (disks(&node).await[0].0, add(&node).await);
    assert_eq!(add(&node).await, added);
    assert!(node.add_disk("extra".into()).await.unwrap_err().is(ProblemKind::BadRequest));

    fs::remove_dir_all(extra.join("strands")).unwrap();
    fs::remove_file(extra.join("ropewalk-disk.json")).unwrap();
    let replaced = add(&node).await;
    assert_ne!(replaced, added);
    assert_eq!(disks(&node).await, [(first, false), (replaced, false)]);

    node.remove_disk(first).await.unwrap();
    assert_eq!(disks(&node).await, [(replaced, false)]);
    drop(node);
    assert_eq!(disks(&start_node(root.path()).await).await, [(replaced, false)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_on_a_new_device_has_a_speed_of_its_own_and_takes_copies() {
    let (root, in_memory) = (scratch(), tempfile::tempdir_in("/dev/shm").unwrap());
    let member = Member::start(root.path()).await;
    let strands = member.ingest().await;
    let disk = member.api.add_disk(in_memory.path().display().to_string()).await.unwrap();
    let reports = member.api.report().await.unwrap().disks;
    assert_ne!(reports[0].device, reports[1].device);
    let conditions = member.api.full_report().await.unwrap().conditions;
    assert!(conditions[&disk].measurement_warning.as_ref().unwrap().contains("tmpfs"));

    let from = vec![member.holder.clone()];
    member.api.copy_strands(CopyStrands { disk, strands: strands.clone(), from }).await.unwrap();
    assert_eq!(member.api.verify_strands(disk, strands).await.unwrap(), []);
}
