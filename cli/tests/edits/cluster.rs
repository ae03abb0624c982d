//! Edits in a cluster.

use ropewalk_api::{Replicas, Rope};
use serde_json::json;

use crate::common::{cluster, media_files, until};
use crate::numbered::{assert_plays, frames, numbered, numbers};
use crate::{change, look, make, remove, set};

#[test]
fn a_rope_across_two_nodes_plays_is_cut_exactly_and_is_repaired() {
    let mut servers = cluster::start(2, &[]);
    set(&servers[0], json!({"replicas": 1, "rebalance": false}));
    let a = servers[0].upload(&numbered(0, ""));
    let node_of = |rope: &Rope| look::<Replicas>(&servers[0], rope, "/replicas").items[0].node;
    let uploads = std::iter::repeat_with(|| servers[0].upload(&numbered(1000, "")));
    let b = uploads.take(30).find(|b| node_of(b) != node_of(&a)).expect("all went to one node");

    let joined = make(&servers[1], &a, json!({"op": "concat", "with": {"rope": b.id}})).rope;
    let replicas: Replicas = look(&servers[0], &joined, "/replicas");
    assert_eq!(
        (joined.replicas, Vec::from_iter(replicas.items.iter().map(|it| it.partial))),
        (1, vec![true; 2])
    );
    assert_plays(&servers[0], &joined, &frames([0..150, 1000..1150]));

    // One node encodes both ends, and so reads one of them from the other.
    change(&servers[0], &joined, json!({"op": "delete", "start_s": 4.4, "end_s": 7.2, "exact": true}));
    let expected = frames([0..110, 1030..1150]);
    assert_plays(&servers[1], &joined, &expected);

    servers[0].ropes().iter().filter(|rope| rope.id != joined.id).for_each(|rope| remove(&servers[0], rope));
    set(&servers[0], json!({"replicas": 2}));
    until("it has two replicas", || look::<Rope>(&servers[0], &joined, "").replicas == 2);
    servers[1].kill();
    until("the loss is seen", || look::<Rope>(&servers[0], &joined, "").replicas == 1);
    assert_eq!(numbers(servers[0].download(&joined)), expected);

    servers[1].restart();
    remove(&servers[0], &joined);
    until("both disks are empty", || servers.iter().all(|server| media_files(&server.disk()).is_empty()));
}

#[test]
fn edits_that_race_through_different_coordinators_are_all_made() {
    let servers = cluster::start(2, &[]);
    let [rope, clip] = [0, 1000].map(|first| servers[0].upload(&numbered(first, "")));
    let insert = json!({"op": "insert", "at_s": 0, "with": {"rope": clip.id, "end_s": 2}});
    let mut versions = std::thread::scope(|scope| {
        let send = |place: usize| {
            let (server, rope, insert) = (&servers[place % 2], &rope, insert.clone());
            scope.spawn(move || change(server, rope, insert).rope.version)
        };
        std::array::from_fn::<_, 6, _>(send).map(|thread| thread.join().unwrap())
    });
    versions.sort();
    assert_eq!(versions, [2, 3, 4, 5, 6, 7]);
    assert_eq!(look::<Rope>(&servers[1], &rope, "").duration_s, 18.0);
}
