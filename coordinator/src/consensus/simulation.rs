//! Drivers on a network that loses, repeats, delays and cuts, while members crash, join and leave.
//! Then it heals, and they must agree on a history that holds all that was acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fastrand::Rng;
use raft::prelude::{Message, MessageType};

use super::memory::Memory;
use super::*;

const STEP: Duration = Duration::from_millis(25);
const FAULTY_STEPS: u32 = 1600;
const HEALING_STEPS_MAX: u32 = 2400;

enum Asked {
    Write(Vec<u8>),
    /// With how long the history was known to be when it was asked.
    Read(usize),
    Order,
}

struct Machine {
    driver: Driver<Memory>,
    up: bool,
    asked: BTreeMap<RequestId, Asked>,
    /// How many of its commands have been compared with the history.
    checked: usize,
}

/// What happened, so that the test can tell that its runs were eventful.
#[derive(Debug, Default, PartialEq)]
struct Tally {
    writes: usize,
    reads: usize,
    snapshots: u64,
    removals: usize,
    terms: usize,
}

struct World {
    random: Rng,
    now: Instant,
    faulty: bool,
    machines: BTreeMap<u64, Machine>,
    in_flight: Vec<(Instant, Message)>,
    /// Links that carry nothing, as sender and receiver.
    cut: BTreeSet<(u64, u64)>,
    /// The longest list of commands that any member has applied.
    history: Vec<Vec<u8>>,
    /// How much of that an answer has shown to a client.
    shown: usize,
    without_effect: Vec<Vec<u8>>,
    leaders: BTreeMap<u64, u64>,
    commands: u32,
    tally: Tally,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut world = Self {
            random: Rng::with_seed(seed),
            now: Instant::now(),
            faulty: true,
            machines: BTreeMap::new(),
            in_flight: Vec::new(),
            cut: BTreeSet::new(),
            history: Vec::new(),
            shown: 0,
            without_effect: Vec::new(),
            leaders: BTreeMap::new(),
            commands: 0,
            tally: Tally::default(),
        };
        let voters = [1, 3, 5][seed as usize % 3];
        (1..=voters).for_each(|id| world.boot(Memory::new(id, voters)));
        world
    }

    fn boot(&mut self, store: Memory) {
        let (id, settings) = (store.member(), Settings { entries_kept: 4, ..Settings::default() });
        let driver = Driver::new(self.now, store, self.random.u64(..), settings).unwrap();
        let old = self.machines.insert(id, Machine { driver, up: true, asked: BTreeMap::new(), checked: 0 });
        self.tally.snapshots += old.map_or(0, |old| old.driver.status().snapshots);
    }

    fn anyone(&mut self) -> u64 {
        self.random.u64(1..=self.machines.len() as u64)
    }

    fn leader(&self) -> Option<&Driver<Memory>> {
        let running = self.machines.values().filter(|machine| machine.up).map(|machine| &machine.driver);
        running.filter(|driver| driver.status().leading).max_by_key(|driver| driver.status().term)
    }

    fn order(&mut self, order: Order) {
        let Some(leader) = self.leader().map(|driver| driver.store().member()) else { return };
        let machine = self.machines.get_mut(&leader).unwrap();
        machine.asked.insert(machine.driver.order(self.now, order), Asked::Order);
    }

    fn call(&mut self, id: u64, write: bool) {
        let Some(Machine { driver, asked, up: true, .. }) = self.machines.get_mut(&id) else { return };
        if write {
            self.commands += 1;
            let command = self.commands.to_be_bytes().to_vec();
            asked.insert(driver.propose(self.now, command.clone()), Asked::Write(command));
        } else {
            asked.insert(driver.read(self.now), Asked::Read(self.shown));
        }
    }

    fn meddle(&mut self) {
        let (one, other, all) = (self.anyone(), self.anyone(), 1..=self.machines.len() as u64);
        let leader = self.leader().map_or(one, |driver| driver.store().member());
        let victim = if self.random.bool() { leader } else { one };
        match self.random.u32(0..1000) {
            0..3 => self.cut.extend(all.flat_map(|id| [(id, victim), (victim, id)])),
            3..5 => self.cut.extend(all.map(|id| (id, victim))),
            5..10 => self.cut.extend([(victim, other)]),
            10..20 => self.cut.clear(),
            20..26 => self.machines.get_mut(&victim).unwrap().up = false,
            26..126 if !self.machines[&one].up => self.restart(one),
            126..132 if self.machines.len() < 9 => self.boot(Memory::new(all.end() + 1, 0)),
            132..180 => self.order(Order::Enrol { id: one, url: String::new() }),
            180..184 => self.order(Order::Remove(victim)),
            184..190 => self.order(Order::HandOver(Some(one))),
            190..450 => self.call(one, true),
            450..700 => self.call(victim, false),
            _ => {}
        }
    }

    fn restart(&mut self, id: u64) {
        let (store, power_cut) = (self.machines[&id].driver.store(), self.random.bool());
        self.boot(if power_cut { store.after_power_cut() } else { store.clone() });
    }

    fn step(&mut self) {
        self.now += STEP;
        self.random.shuffle(&mut self.in_flight);
        let now = self.now;
        for (_, message) in self.in_flight.extract_if(.., |(due, _)| *due <= now).collect::<Vec<_>>() {
            let (from, to, kind) = (message.from, message.to, message.msg_type());
            let lost = self.cut.contains(&(from, to)) || self.faulty && self.random.u8(0..20) == 0;
            let receiver = self.machines.get_mut(&to).filter(|machine| machine.up && !lost);
            let arrived = receiver.map(|to| to.driver.handle_message(now, message).unwrap()).is_some();
            let sender = &mut self.machines.get_mut(&from).unwrap().driver;
            if kind == MessageType::MsgSnapshot {
                sender.handle_snapshot_sent(to, arrived);
            } else if !arrived && self.random.bool() {
                sender.handle_unreachable(to);
            }
        }
        for id in 1..=self.machines.len() as u64 {
            if self.machines[&id].up {
                self.run(id);
            }
        }
    }

    fn run(&mut self, id: u64) {
        let Machine { driver, asked, checked, .. } = self.machines.get_mut(&id).unwrap();
        driver.handle_timeout(self.now);
        driver.advance().unwrap();

        let (status, commands) = (driver.status(), driver.store().commands());
        if status.leading {
            assert_eq!(*self.leaders.entry(status.term).or_insert(id), id, "two leaders in one term");
        }
        self.history.extend_from_slice(commands.get(self.history.len()..).unwrap_or_default());
        assert_eq!(commands[*checked..], self.history[*checked..commands.len()], "the history forked");
        *checked = commands.len();

        while let Some((request, answer)) = driver.poll_answer() {
            match (asked.remove(&request).expect("answered twice"), answer) {
                (Asked::Write(command), Answer::Applied(place)) => {
                    assert_eq!(self.history[place - 1], command);
                    self.shown = self.shown.max(place);
                    self.tally.writes += 1;
                }
                (Asked::Write(command), Answer::Failed(Failure::NoLeader | Failure::Busy)) => {
                    self.without_effect.push(command);
                }
                (Asked::Read(shown), Answer::Readable) => {
                    assert!(*checked >= shown, "a stale read");
                    self.shown = self.shown.max(*checked);
                    self.tally.reads += 1;
                }
                (Asked::Order, _) | (_, Answer::Failed(_)) => {}
                (_, answer) => panic!("{answer:?} is no answer to that"),
            }
        }
        while let Some(message) = driver.poll_message() {
            let copies = if self.faulty && self.random.u8(0..10) == 0 { 2 } else { 1 };
            for _ in 0..copies {
                let late = self.faulty && self.random.u8(0..20) == 0;
                let delay = Duration::from_millis(self.random.u64(0..if late { 3000 } else { 40 }));
                self.in_flight.push((self.now + delay, message.clone()));
            }
        }
    }

    /// Whether every member follows the leader and has all the history, no call waits, and the voters are as many as can be.
    fn has_converged(&self) -> bool {
        let Some(leader) = self.leader() else { return false };
        let roster = leader.store().roster();
        let agrees = |id| {
            let (status, store) = (self.machines[id].driver.status(), self.machines[id].driver.store());
            (status.leader, status.applied) == (leader.status().leader, leader.status().applied)
                && store.commands().len() == self.history.len()
                && store.roster() == roster
        };
        let voters = [5, 3, 1].into_iter().find(|&voters| voters <= roster.members.len());
        roster.members.keys().all(agrees)
            && Some(roster.voters().count()) == voters
            && self.machines.values().all(|machine| machine.asked.is_empty())
    }

    fn converge(&mut self) {
        let converged = (0..HEALING_STEPS_MAX).any(|_| {
            self.step();
            self.has_converged()
        });
        let views = self.machines.values().map(|m| (m.driver.status(), m.driver.store().roster()));
        assert!(converged, "no convergence: {:#?}", views.collect::<Vec<_>>());
    }
}

fn simulate(seed: u64) -> Tally {
    println!("seed {seed}");
    let mut world = World::new(seed);
    for _ in 0..FAULTY_STEPS {
        world.meddle();
        world.step();
    }
    world.faulty = false;
    world.cut.clear();
    for id in 1..=world.machines.len() as u64 {
        if !world.machines[&id].up {
            world.restart(id);
        }
    }
    world.converge();

    let (roster, writes) = (world.leader().unwrap().store().roster().clone(), world.tally.writes);
    roster.members.keys().for_each(|&id| world.call(id, true));
    world.converge();
    assert_eq!(world.tally.writes, writes + roster.members.len(), "a member takes no write");

    let distinct: BTreeSet<_> = world.history.iter().collect();
    assert_eq!(distinct.len(), world.history.len(), "a command was applied twice");
    assert!(!world.without_effect.iter().any(|command| distinct.contains(command)), "a refusal took effect");
    let snapshots = world.machines.values().map(|machine| machine.driver.status().snapshots).sum::<u64>();
    let (removals, terms) = (roster.removed.len(), world.leaders.len());
    Tally { snapshots: world.tally.snapshots + snapshots, removals, terms, ..world.tally }
}

/// `SEEDS=5000` makes it a longer search.
#[test]
fn after_any_faults_the_members_agree_and_nothing_acknowledged_is_lost() {
    let seeds = std::env::var("SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    let tallies: Vec<_> = (0..seeds).map(simulate).collect();
    let mean = |count: fn(&Tally) -> usize| tallies.iter().map(count).sum::<usize>() as f64 / seeds as f64;
    assert!(mean(|tally| tally.writes) > 100.0 && mean(|tally| tally.reads) > 100.0, "{tallies:?}");
    assert!(mean(|tally| tally.snapshots as usize) > 3.0 && mean(|tally| tally.terms) > 3.0, "{tallies:?}");
    assert!(mean(|tally| tally.removals) > 0.5, "{tallies:?}");
}

/// In this run a leader inherits the entry that removes it, and applies it while storing others.
#[test]
fn a_leader_survives_applying_its_own_removal() {
    assert!(simulate(539).removals > 0);
}

#[test]
fn a_seed_repeats() {
    assert_eq!(simulate(7), simulate(7));
}
