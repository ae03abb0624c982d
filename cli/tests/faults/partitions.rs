//! Clients read and set ropes' titles through every member while the network is cut and healed.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use reqwest::Method;
use ropewalk_api::Rope;
use serde_json::json;

use crate::common::{Server, cluster, media, until};
use crate::linearizability::{Call, INITIAL, Kind, check};
use crate::network::{self, Cut, Network, PORT};

const CLIENTS_PER_MEMBER: u64 = 3;
/// Shorter than a server's own, so that calls keep arriving at a member that is cut off.
const CLIENT_PATIENCE: Duration = Duration::from_millis(1500);
/// Longer than an election, so that each fault has its full effect.
const FAULT_TIME_MIN: Duration = Duration::from_secs(3);

struct Record {
    member: usize,
    rope: usize,
    /// A read without an end has no value either.
    call: Call,
}

#[derive(Default)]
struct History {
    clock: AtomicU64,
    records: Mutex<Vec<Record>>,
    over: AtomicBool,
}

/// Ends the clients even if the test fails.
struct EndsClients<'a>(&'a History);

impl Drop for EndsClients<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, SeqCst);
    }
}

impl History {
    fn now(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst) + 1
    }

    /// How many calls began after `since` and pass `test`.
    fn count(&self, since: u64, test: impl Fn(&Record) -> bool) -> usize {
        self.records.lock().unwrap().iter().filter(|record| record.call.start > since && test(record)).count()
    }

    fn run_client(&self, server: &Server, member: usize, ropes: &[String], seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        while !self.over.load(SeqCst) {
            let (rope, start) = (random.usize(..ropes.len()), self.now());
            // One client of each member only reads, so that a stale leader is still asked.
            let kind = if seed.is_multiple_of(CLIENTS_PER_MEMBER) || random.bool() {
                Kind::Read
            } else {
                Kind::Write
            };
            let request = match kind {
                Kind::Read => server.request(Method::GET, &ropes[rope]),
                Kind::Write => {
                    server.request(Method::PATCH, &ropes[rope]).json(&json!({"title": start.to_string()}))
                }
            };
            let response = request.timeout(CLIENT_PATIENCE).send().ok();
            let response = response.filter(|response| response.status() != 503);
            assert!(response.as_ref().is_none_or(|response| response.status() == 200), "{response:?}");
            let seen = response.and_then(|response| response.json::<Rope>().ok());
            let end = seen.is_some().then(|| self.now());
            let value = seen.filter(|_| kind == Kind::Read).map_or(start, |rope| rope.title.parse().unwrap());
            self.records.lock().unwrap().push(Record {
                member,
                rope,
                call: Call { kind, value, start, end },
            });
            std::thread::sleep(Duration::from_millis(random.u64(10..60)));
        }
    }

    fn await_writes(&self, since: u64, members: &[usize]) {
        let written = |record: &Record| record.call.kind == Kind::Write && record.call.end.is_some();
        for &member in members {
            until("it takes writes", || self.count(since, |it| it.member == member && written(it)) >= 5);
        }
    }
}

/// Each fault's name, its cuts, and the members that must then fail every call.
fn fault(number: usize, leader: usize) -> Option<(&'static str, Vec<Cut>, Vec<usize>)> {
    let (one, other) = ((leader + 1) % 3, (leader + 2) % 3);
    let apart = |a, b| vec![Cut::Packets(a, b), Cut::Packets(b, a)];
    let faults = [
        ("the leader is cut off", [apart(leader, one), apart(leader, other)].concat(), vec![leader]),
        (
            "nobody can call the leader",
            vec![Cut::Calls(one, leader), Cut::Calls(other, leader)],
            vec![leader],
        ),
        (
            "the leader can call nobody",
            vec![Cut::Calls(leader, one), Cut::Calls(leader, other)],
            vec![leader],
        ),
        ("a follower hears nothing", vec![Cut::Packets(leader, one), Cut::Packets(other, one)], vec![one]),
        ("only one follower reaches the leader", apart(leader, one), vec![]),
        ("all are apart", [apart(0, 1), apart(1, 2), apart(2, 0)].concat(), vec![0, 1, 2]),
    ];
    faults.into_iter().nth(number)
}

#[test]
#[ignore = "needs network namespaces; `make test-faults` runs it"]
fn calls_stay_linearizable_through_partitions() {
    let clip = media::base();
    if !network::enter("partitions::calls_stay_linearizable_through_partitions") {
        return;
    }
    let network = Network::new(3);
    let mut servers: Vec<Server> = Vec::new();
    for member in 0..3 {
        let mut server = Server::unstarted();
        // Each must find its own address, and a short log makes those that were cut off need snapshots.
        (server.url, server.wrapper) = (format!("http://0.0.0.0:{PORT}"), network.wrapper(member));
        server.flags = vec!["--raft-log-entries=16".into()];
        match servers.first() {
            Some(first) => server.start_joining(first),
            None => server.restart(),
        }
        server.url = format!("http://{}:{PORT}", network::address(member));
        servers.push(server);
    }
    cluster::await_members(&servers[0], 3, 0);
    let ropes = [(); 2].map(|()| {
        let path = format!("/api/v1/ropes/{}", servers[0].upload(&clip).id);
        let titled = servers[0].request(Method::PATCH, &path).json(&json!({"title": INITIAL.to_string()}));
        assert_eq!(titled.send().unwrap().status(), 200);
        path
    });

    let history = History::default();
    std::thread::scope(|scope| {
        let _ends_clients = EndsClients(&history);
        for seed in 0..3 * CLIENTS_PER_MEMBER {
            let (history, member, ropes) = (&history, (seed / CLIENTS_PER_MEMBER) as usize, &ropes);
            let server = &servers[member];
            scope.spawn(move || history.run_client(server, member, ropes, seed));
        }
        for number in 0.. {
            history.await_writes(history.now(), &[0, 1, 2]);
            let leader = cluster::leader(&servers);
            let Some((name, cuts, stranded)) = fault(number, leader) else { break };
            println!("{name}");
            network.cut(&cuts);
            let (since, began) = (history.now(), Instant::now());
            let served = (0..3).filter(|member| !stranded.contains(member));
            // With one link cut, only the member in the middle is sure of a leader.
            let served: Vec<_> = if stranded.is_empty() { vec![(leader + 2) % 3] } else { served.collect() };
            history.await_writes(since, &served);
            until("the fault has lasted", || began.elapsed() > FAULT_TIME_MIN);
            for member in stranded {
                let ended =
                    |ok| history.count(since, |it| it.member == member && it.call.end.is_some() == ok);
                until("its calls fail", || ended(false) > 0);
                assert_eq!(ended(true), 0, "member {member} answered although {name}");
            }
            network.cut(&[]);
        }
    });

    let records = history.records.into_inner().unwrap();
    let unsure = records.iter().filter(|it| it.call.kind == Kind::Write && it.call.end.is_none()).count();
    println!("{} calls, of which {unsure} were writes with an unknown outcome", records.len());
    assert!(unsure > 0);
    for rope in 0..ropes.len() {
        let calls = records.iter().filter(|record| record.rope == rope).map(|record| record.call);
        let mut calls: Vec<_> = calls.filter(|call| call.kind == Kind::Write || call.end.is_some()).collect();
        if let Err(violation) = check(&calls) {
            panic!("{violation:?} in {calls:?}");
        }
        // The same history must fail once its last read is made stale.
        calls.iter_mut().rfind(|call| call.kind == Kind::Read).unwrap().value = INITIAL;
        assert!(check(&calls).is_err());
    }
}
