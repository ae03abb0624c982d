//! Strands that are damaged under a viewer, on one node with two disks and across nodes.

use std::fs::{self, File};
use std::io::Write;

use reqwest::Method;
use ropewalk_api::Session;
use ropewalk_rope::strand::StrandIndex;

use crate::common::until;
use crate::stage::{Stage, at, flip, sample_table_byte, truncate};

/// A byte of the index, without which a strand does not open.
const INDEX_BYTE: u64 = 100;

/// Each scenario runs on both layouts, and is told what a failover goes `to` there.
macro_rules! on_both {
    ($($scenario:ident),*) => {
        mod between_disks {
            $(#[test] fn $scenario() { super::$scenario(super::Stage::two_disks(), "disk") })*
        }
        mod between_nodes {
            $(#[test] fn $scenario() { super::$scenario(super::Stage::nodes(2), "node") })*
        }
    };
}

on_both!(
    a_wrong_checksum_moves_the_viewer_and_the_reservation,
    a_truncated_strand_costs_the_viewer_nothing,
    a_viewer_goes_back_where_the_second_replica_is_bad,
    a_viewer_finishes_where_the_second_replica_does_not_open,
    the_first_play_is_whole_with_a_bad_header_here_and_a_bad_block_there,
    a_block_that_is_bad_everywhere_is_never_sent,
    a_damaged_index_is_read_from_the_other_replica,
    a_newcomer_plays_though_a_strand_is_missing
);

fn a_wrong_checksum_moves_the_viewer_and_the_reservation(stage: Stage, to: &str) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    let second = stage.twin(&first).canonicalize().unwrap();
    flip(&first, at(&first, 75));
    let session = viewer.gets(&stage.whole);
    assert_eq!(stage.failovers(to), 1.0);

    // A later request goes straight there.
    assert!(stage.get(&session.mp4_url, 30_000_000).bytes().unwrap() == stage.whole[30_000_000..]);
    assert_eq!(stage.failovers(to), 1.0);
    assert_eq!(stage.played().1, second);
    until("one reservation is left", || stage.reservations() == [1]);

    let path = format!("/api/v1/sessions/{}", session.id);
    assert_eq!(stage.servers[0].get(&path).json::<serde_json::Value>().unwrap()["state"], "playing");
    assert_eq!(stage.servers[0].request(Method::DELETE, &path).send().unwrap().status(), 204);
    assert_eq!(stage.servers[0].anonymous(Method::GET, &session.mp4_url).send().unwrap().status(), 410);
    until("the reservation is given back", || stage.reservations().is_empty());
}

fn a_truncated_strand_costs_the_viewer_nothing(stage: Stage, to: &str) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    truncate(&first, at(&first, 75));
    // Nor can it be opened again.
    fs::remove_file(&first).unwrap();
    viewer.gets(&stage.whole);
    assert_eq!(stage.failovers(to), 1.0);
}

fn a_viewer_goes_back_where_the_second_replica_is_bad(stage: Stage, _: &str) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    flip(&first, at(&first, 75));
    flip(&stage.twin(&first), at(&first, 85));
    viewer.gets(&stage.whole);
    until("one reservation is left", || stage.reservations() == [1]);
}

fn a_viewer_finishes_where_the_second_replica_does_not_open(stage: Stage, _: &str) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    flip(&first, at(&first, 75));
    flip(&stage.twin(&first), INDEX_BYTE);
    viewer.gets(&stage.whole);
}

fn the_first_play_is_whole_with_a_bad_header_here_and_a_bad_block_there(mut stage: Stage, _: &str) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    let (second, strand, table_byte) =
        (stage.twin(&first), fs::read(&first).unwrap(), sample_table_byte(&first));
    let first_block_byte = StrandIndex::decode(&strand).unwrap().sections.blocks_start();
    let mut session = viewer.gets(&stage.whole);
    // Either replica may be the one that a newcomer is sent to.
    for (here, header_byte, there, block_byte) in [
        (&first, INDEX_BYTE, &second, first_block_byte),
        (&second, INDEX_BYTE, &first, at(&first, 75)),
        (&first, table_byte, &second, at(&first, 75)),
    ] {
        end(&mut stage, &session);
        flip(here, header_byte);
        flip(there, block_byte);
        session = stage.watch().gets(&stage.whole);
        // The viewer need not have met both faults, so repair may know of only one.
        for path in [here, there] {
            File::options().write(true).open(path).unwrap().write_all(&strand).unwrap();
        }
        until("both count as intact", || stage.servers[0].cluster().under_replicated == 0);
    }
}

fn a_block_that_is_bad_everywhere_is_never_sent(stage: Stage, _: &str) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    let offset = at(&first, 75);
    flip(&first, offset);
    flip(&stage.twin(&first), offset);
    assert!(viewer.gets_only_a_start_of(&stage.whole) > stage.whole.len() * 6 / 10);
}

fn a_damaged_index_is_read_from_the_other_replica(stage: Stage, _: &str) {
    spoil_the_choice(stage, |strand| flip(strand, sample_table_byte(strand)));
}

fn a_newcomer_plays_though_a_strand_is_missing(stage: Stage, _: &str) {
    spoil_the_choice(stage, |strand| fs::remove_file(strand).unwrap());
}

/// Spoils the replica that newcomers are sent to, so that they meet it at their very start.
fn spoil_the_choice(mut stage: Stage, spoil: impl Fn(&std::path::Path)) {
    let (viewer, (_, first)) = (stage.watch(), stage.played());
    let session = viewer.session.clone();
    drop(viewer);
    end(&mut stage, &session);
    spoil(&first);
    // Two, in case they take turns.
    for viewer in [stage.watch(), stage.watch()] {
        viewer.gets(&stage.whole);
    }
}

/// Ends the only session, and leaves nothing of the title in memory.
fn end(stage: &mut Stage, session: &Session) {
    stage.servers[0].request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    until("the reservation is given back", || stage.reservations().is_empty());
    stage.forget();
}
