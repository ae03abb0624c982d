//! RocksDB's tables: damage to them, and their format.

use std::fs;
use std::process::Command;

use crate::common::cluster::{self, metric};
use crate::common::{Server, media, problem, until};
use crate::*;

/// Damages every block of records, and leaves the index at the end alone.
fn riddle(table: &Path) {
    (0..size(table) * 9 / 10).step_by(1500).for_each(|at| flip(table, at, 0));
}

#[test]
fn a_table_that_goes_bad_under_a_lone_server_shows_everywhere_and_viewers_go_on() {
    let mut server = Server::start_with(&[UNMEASURED]);
    let rope = upload(&server);
    for number in 0..30 {
        assert_eq!(rename(&server, rope.id, &long_title(number)).status(), 200);
    }
    stop(&mut server);
    server.restart();
    let stream = server.open_session(&rope).mp4_url;
    assert_eq!(metric(&server, "ropewalk_catalog_damaged"), 0.0);

    // Nothing has read the audit log, so it is not in the cache.
    riddle(&newest(&server, "sst"));
    assert!(problem(server.get("/api/v1/audit"), 503).detail.contains("damaged"));
    await_unreadiness(&server, "the catalog is damaged");
    assert_eq!(metric(&server, "ropewalk_catalog_damaged"), 1.0);
    let said = status(&server);
    assert!(said.contains("the catalog is damaged") && said.contains("ropewalk restore"), "{said}");
    assert!(problem(rename(&server, rope.id, "Refused"), 503).detail.contains("damaged"));
    fs::write(server.path("played.mp4"), server.get(&stream).bytes().unwrap()).unwrap();
    assert_eq!(media::frames(&server.path("played.mp4")), media::frames(&clip()));

    stop(&mut server);
    assert!(!server.log().contains("panicked"));
    assert!(try_start(&mut server).unwrap_err().contains("ropewalk restore"));
}

#[test]
fn a_leader_that_cannot_read_its_log_does_not_panic_and_is_rebuilt() {
    let mut servers = cluster::start(3, &[UNMEASURED]);
    let id = upload(&servers[0]).id;
    let behind = (cluster::leader(&servers) + 1) % 3;
    servers[behind].kill();
    let mut running = servers.iter().filter(|server| server.is_running());
    let (one, other) = (running.next().unwrap(), running.next().unwrap());
    // RocksDB then has those entries only in a table, and not in memory.
    let has_flushed = |server: &Server| {
        let catalog = server.data().join("catalog");
        files(&catalog, "log").len() == 1 && files(&catalog, "sst").iter().any(|it| size(it) > 200_000)
    };
    let mut number = 0;
    until("both have flushed", || {
        number += 1;
        rename(one, id, &long_title(number)).status() == 200 && has_flushed(one) && has_flushed(other)
    });
    let acknowledged = Titles::from([(id, long_title(number))]);
    let leader = cluster::leader(&servers);
    let table = newest(&servers[leader], "sst");
    // The keys of the log sort before those of the catalog.
    (0..size(&table) / 10).step_by(1500).for_each(|at| flip(&table, at, 0));

    servers[behind].restart();
    until("it is rebuilt", || servers[leader].log().contains("the catalog is rebuilt"));
    cluster::await_members(&servers[behind], 3, 0);
    for server in &servers {
        assert_lists(server, &acknowledged);
        assert!(!server.log().contains("panicked"));
    }
    await_readiness(&servers[leader]);
    assert_plays(&servers[leader], upload(&servers[leader]).id);
}

#[test]
fn what_the_first_release_wrote_opens_and_becomes_tables_that_every_build_reads() {
    let release = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/upgrade/releases/0.1.0");
    let expected: serde_json::Value =
        serde_json::from_slice(&fs::read(release.join("expected.json")).unwrap()).unwrap();
    let mut server = Server::unstarted();
    (server.token, server.flags) =
        (expected["admin_token"].as_str().unwrap().into(), vec![UNMEASURED.into()]);
    media::run(
        Command::new("cp").args(["-r", "--no-preserve=mode"]).args([release.join("data"), server.data()]),
    );
    server.restart();
    let (id, compressible) = (expected["talk"].as_str().unwrap().parse().unwrap(), "a".repeat(400));
    assert_eq!(rename(&server, id, &compressible).status(), 200);
    stop(&mut server);

    let tables = files(&server.data().join("catalog"), "sst").into_iter();
    let tables: Vec<_> = tables.map(|table| fs::read(table).unwrap()).collect();
    let has = |table: &[u8], text: &str| table.windows(text.len()).any(|it| it == text.as_bytes());
    for table in &tables {
        // The footer has the kind of checksum first, where 1 is CRC-32C, and the format before its magic number.
        let footer = table.last_chunk::<53>().unwrap();
        assert_eq!((footer[0], &footer[41..45]), (1, &5u32.to_le_bytes()[..]));
        assert!(has(table, "NoCompression"));
    }
    assert!(tables.iter().any(|table| has(table, &compressible)));
}
