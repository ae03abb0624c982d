//! Flips a bit in, or cuts, each kind of file that a stopped member has, at places that a seed chooses.
//!
//! Each round ends with every acknowledged write or with a refusal that names the cause. After a refusal
//! the file is put back, and then nothing may be missing. `SEEDS=20` makes it a longer search.

use std::collections::BTreeSet;
use std::fs;

use fastrand::Rng;
use walkdir::WalkDir;

use crate::common::cluster;
use crate::common::{Server, until};
use crate::*;

/// Without these, a pass would prove little.
const KINDS_EXPECTED: [&str; 9] = [
    "catalog/.log",
    "catalog/.sst",
    "catalog/MANIFEST-",
    "catalog/CURRENT",
    "catalog.mark",
    "member.json",
    "node/node.json",
    "disk/strands",
    "disk/backups",
];
const TITLES_KEPT: usize = 2;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(1, |count| count.parse().unwrap())
}

/// The files that are not empty, by their names without whatever numbers them.
fn files_by_kind(server: &Server) -> BTreeMap<String, Vec<PathBuf>> {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    for entry in WalkDir::new(server.data()).sort_by_file_name().into_iter().flatten() {
        if entry.metadata().is_ok_and(|it| it.is_file() && it.len() > 0) {
            let name = entry.path().strip_prefix(server.data()).unwrap().to_str().unwrap();
            let kind = match name.rsplit_once('/') {
                Some((folder, _)) if folder.starts_with("disk/") => folder.into(),
                _ => name.replace(|it: char| it.is_ascii_digit(), ""),
            };
            kinds.entry(kind).or_default().push(entry.into_path());
        }
    }
    kinds
}

/// Every kind of file that `server` has, in an order that the seed chooses.
fn kinds(server: &Server, random: &mut Rng) -> Vec<String> {
    until("it has each kind of file", || {
        KINDS_EXPECTED.iter().all(|&it| files_by_kind(server).contains_key(it))
    });
    let mut kinds: Vec<_> = files_by_kind(server).into_keys().collect();
    random.shuffle(&mut kinds);
    kinds
}

struct Damage {
    file: PathBuf,
    whole: Vec<u8>,
}

impl Damage {
    /// Stops `server`, and damages one of its files of that kind, if it still has one.
    fn to(server: &mut Server, kind: &str, is_cut: bool, random: &mut Rng) -> Option<Self> {
        // A clean stop makes a table of all that is in the log.
        if kind == "catalog/.log" || kind != "catalog/.sst" && random.bool() {
            server.kill()
        } else {
            stop(server)
        }
        let file = random.choice(files_by_kind(server).remove(kind)?)?;
        let (whole, at) = (fs::read(&file).unwrap(), random.u64(..size(&file)));
        println!("{} {} at {at} of {}", if is_cut { "cut" } else { "flip" }, file.display(), whole.len());
        if is_cut {
            cut(&file, at)
        } else {
            flip(&file, at, random.u8(..8))
        }
        Some(Self { file, whole })
    }

    fn undo(&self) {
        fs::write(&self.file, &self.whole).unwrap();
    }

    #[track_caller]
    fn assert_is_named_in(&self, refusal: &str) {
        let is_of_catalog = self.file.parent().unwrap().ends_with("catalog");
        let words = if is_of_catalog { "ropewalk restore" } else { self.file.to_str().unwrap() };
        assert!(refusal.contains(words), "{refusal}");
        println!("  refused: {}", refusal.lines().last().unwrap());
    }
}

/// What has been acknowledged.
#[derive(Default)]
struct Library {
    titles: Titles,
    /// Each title's MP4, oldest first.
    files: Vec<(RopeId, Vec<u8>)>,
}

impl Library {
    /// An upload, a deletion and a change of name.
    fn write(&mut self, server: &Server, random: &mut Rng) {
        let id = upload(server).id;
        self.files.push((id, eventually("it plays", || play(server, id))));
        if self.files.len() > TITLES_KEPT {
            self.delete(server, self.files[0].0);
        }
        let title = format!("Title {}", random.u32(..));
        until("it is renamed", || rename(server, id, &title).status() == 200);
        self.titles.insert(id, title);
    }

    fn delete(&mut self, server: &Server, id: RopeId) {
        let deletion = || server.request(Method::DELETE, &format!("/api/v1/ropes/{id}")).send().unwrap();
        until("it is deleted", || [204, 404].contains(&deletion().status().as_u16()));
        self.titles.remove(&id);
        self.files.retain(|file| file.0 != id);
    }

    #[track_caller]
    fn assert_is_all_on(&self, server: &Server) {
        assert_lists(server, &self.titles);
        for (id, file) in &self.files {
            assert!(eventually("it plays", || play(server, *id)) == *file, "{id} has changed");
        }
    }

    /// With its only copy damaged, a title is still listed, and plays whole or ends in an error.
    fn delete_unplayable(&mut self, server: &Server) {
        assert_lists(server, &self.titles);
        await_readiness(server);
        for (id, file) in self.files.clone() {
            match play(server, id) {
                Some(played) => assert!(played == file, "{id} has changed"),
                None => self.delete(server, id),
            }
        }
    }
}

#[test]
fn a_lone_server_has_every_acknowledged_write_or_refuses_clearly() {
    for seed in seeds() {
        println!("seed {seed}");
        let (mut random, mut library) = (Rng::with_seed(seed), Library::default());
        let (mut server, mut refused) = (Server::start_with(&[UNMEASURED]), BTreeSet::new());
        library.write(&server, &mut random);
        // The second start makes a table of the log.
        server.restart();
        for kind in kinds(&server, &mut random) {
            for is_cut in [false, true] {
                library.write(&server, &mut random);
                let damage = Damage::to(&mut server, &kind, is_cut, &mut random);
                if let Err(refusal) = try_start(&mut server) {
                    let damage = damage.expect(&refusal);
                    damage.assert_is_named_in(&refusal);
                    damage.undo();
                    try_start(&mut server).unwrap();
                    refused.insert(kind.clone());
                } else if kind == "disk/strands" {
                    library.delete_unplayable(&server);
                }
                library.assert_is_all_on(&server);
            }
        }
        assert!(refused.contains("catalog/.log") || refused.contains("catalog/.sst"), "{refused:?}");
    }
}

#[test]
fn a_member_of_a_cluster_has_every_acknowledged_write_or_refuses_clearly() {
    for seed in seeds() {
        println!("seed {seed}");
        let (mut random, mut library) = (Rng::with_seed(seed), Library::default());
        let mut servers = cluster::start(3, &[UNMEASURED]);
        media::run(&mut servers[0].client(&["cluster", "set", "--replicas=3"]));
        library.write(&servers[0], &mut random);
        servers[0].restart();
        for kind in kinds(&servers[0], &mut random) {
            cluster_round(&mut servers, &mut library, &kind, &mut random);
        }
    }
}

/// Damages the first of `servers`. If it is the catalog's file, the only other member that has the last
/// writes is down at first.
fn cluster_round(servers: &mut [Server], library: &mut Library, kind: &str, random: &mut Rng) {
    let [damaged, whole, stale] = servers else { unreachable!() };
    let holds_history = KINDS_EXPECTED[..5].contains(&kind);
    if holds_history {
        stop(stale);
    }
    library.write(damaged, random);
    // Were its copy the only one, the title would be lost with it, as on a lone server.
    until("each title has its copies", || {
        holds_history || cluster::view(whole).is_some_and(|view| view.under_replicated == 0)
    });
    let damage = Damage::to(damaged, kind, random.bool(), random);
    if holds_history {
        whole.kill();
        try_start(stale).unwrap();
    }
    let logged = damaged.log().len();
    let started = try_start(damaged);
    if holds_history {
        let is_rebuilding = || damaged.log()[logged..].contains("rebuilding it from the others");
        if started.is_ok() && !is_rebuilding() {
            assert_lists(stale, &library.titles);
        }
        assert!(titles(stale).is_none_or(|titles| titles == library.titles));
        try_start(whole).unwrap();
    }

    // With a wrong key it runs, and the others turn it away.
    let refusal = started.err().or_else(|| {
        eventually("it answers, or says why not", || match titles(damaged) {
            None => Some(Some(damaged.log().split_off(logged)))
                .filter(|_| kind == "cluster-key" && damaged.log()[logged..].contains("cluster key")),
            Some(titles) => {
                assert_eq!(titles, library.titles);
                Some(None)
            }
        })
    });
    if let Some(refusal) = refusal {
        assert!(!kind.starts_with("catalog"), "it could have been rebuilt: {refusal}");
        let damage = damage.expect(&refusal);
        if !damaged.is_running() {
            damage.assert_is_named_in(&refusal);
        }
        assert_lists(stale, &library.titles);
        damage.undo();
        try_start(damaged).unwrap();
    }
    library.assert_is_all_on(damaged);
    assert_lists(stale, &library.titles);
    until("all three vote and work", || {
        let quorum =
            whole.get("/api/v1/cluster").json::<ropewalk_api::ClusterStatus>().ok().and_then(|it| it.quorum);
        quorum.is_some_and(|it| (it.coordinators.len(), it.working_voters, it.may_fail) == (3, 3, 1))
    });
}
