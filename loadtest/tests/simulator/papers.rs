//! Small versions of the papers' experiments, and of the planner's comparison.

use ropewalk_loadtest::papers::cmfs::{self, Setup};
use ropewalk_loadtest::papers::rangan::{self, Architecture};
use ropewalk_loadtest::papers::vin::{self, Rounds, Trace};
use ropewalk_loadtest::papers::{planning, wang};
use ropewalk_loadtest::simulator::Drive;
use ropewalk_placement::{Class, DiskModel};
use ropewalk_scheduler::Policy;

#[test]
fn the_simulated_drive_is_the_one_that_the_benchmarks_emulate_and_the_planner_names() {
    let (drive, mut random) = (Drive::EMULATED, fastrand::Rng::with_seed(1));
    let emulated = ropewalk_loadtest::drive::model::Model::<()>::new(drive.capacity_bytes);
    let (mut simulated_s, mut emulated_s) = (0.0, 0.0);
    for _ in 0..2000 {
        let place = random.u64(..drive.capacity_bytes);
        simulated_s += drive.positioning_s(0, place);
        emulated_s += emulated.positioning_s(place, 0.0);
    }
    assert!((simulated_s / emulated_s - 1.0).abs() < 0.005, "{simulated_s} and {emulated_s}");
    let mean_s = |model: DiskModel| model.random_s(8e6);
    assert!((mean_s(drive.model()) / mean_s(DiskModel::HARD_DRIVE) - 1.0).abs() < 0.005);
}

#[test]
fn the_greedy_order_gains_on_scan_as_rounds_grow_and_beats_satf() {
    let ([small_scan, _, small_greedy], [scan, satf, greedy]) =
        (vin::round_times_s(10, 20), vin::round_times_s(100, 6));
    assert!(scan / greedy > 1.5 && scan / greedy > small_scan / small_greedy && satf > greedy);
}

#[test]
fn prediction_admits_several_times_what_the_worst_case_does_and_meets_their_tolerance() {
    let outcome = Rounds::new(Trace::Scenes, 0.95, 1).admitting(50);
    assert!(outcome.clients > 3 * Rounds::deterministic_clients(Trace::Scenes), "{outcome:?}");
    assert_eq!(outcome.satisfied, outcome.clients);
    let (guaranteed, predicted) = (vin::on_the_node(1.0, 30), vin::on_the_node(0.99, 30));
    assert!(predicted.clients > 2 * guaranteed.clients, "{guaranteed:?} and {predicted:?}");
    assert_eq!((guaranteed.satisfied, predicted.satisfied), (guaranteed.clients, predicted.clients));
}

#[test]
fn a_read_ahead_makes_fewer_blocks_late() {
    let [none, some] = [0, 2].map(|blocks| Rounds::nearly_full(Trace::Scenes, blocks, 12).on_time);
    assert!(none < some, "{none} and {some}");
}

#[test]
fn nine_tenths_of_the_wren_s_limit_take_the_paper_s_buffer_space() {
    for (rate, megabytes) in [(cmfs::DISC_RATE, 4.0), (cmfs::PHONE_RATE, 85.0)] {
        let sessions = 0.9 * cmfs::WREN_V.bytes_per_s / rate as f64;
        let needed = cmfs::minimal_buffer_bytes(&cmfs::WREN_V, rate, sessions);
        assert!((needed / 1e6 / megabytes - 1.0).abs() < 0.05, "{needed}");
        // A node is the more careful.
        let admitted = cmfs::admitted(&cmfs::WREN_V, rate, Class::Guaranteed, needed as u64);
        assert!(admitted > 0 && admitted as f64 <= sessions);
    }
}

#[test]
fn slack_builds_up_and_serves_other_work() {
    let setup = Setup {
        sessions: 16,
        memory_bytes: 256 << 20,
        drive: Drive { bytes_per_s: 45e6, ..Drive::EMULATED },
        ..Setup::TODAY
    };
    for policy in Policy::ALL {
        assert!(setup.slack_s(policy, 20.0).0.last().unwrap().1 > 4.0, "{policy}");
    }
    assert!(setup.response_s(10.0) < 0.2);
    assert!(setup.background_share(20.0) > 0.8);
    let starts_s = Setup { sessions: 6, memory_bytes: 32_000_000, ..Setup::PAPER }.starts_s();
    assert!(starts_s.len() == 6 && starts_s[0] < starts_s[5], "{starts_s:?}");
}

#[test]
fn each_continuity_equation_is_the_exact_bound() {
    for architecture in [Architecture::Sequential, Architecture::Pipelined, Architecture::Concurrent(4)] {
        let late =
            [0.99, 1.01].map(|share| architecture.late_blocks(share * architecture.scattering_s_max()));
        assert!(late[0] == 0 && late[1] > 0, "{architecture:?}: {late:?}");
    }
}

#[test]
fn a_transition_starves_by_equation_15_and_neither_by_18_nor_on_a_node() {
    assert!(rangan::starvations(120, false) > 0);
    assert_eq!(rangan::starvations(120, true), 0);
    let (started, stalled) = rangan::node_starvations(Drive::EMULATED.slowed(4.0), 50);
    assert!(started > 20 && stalled == 0, "{stalled} of {started}");
    for requests in [1, 30, 120] {
        assert!(
            rangan::node_round_s(requests).unwrap()
                >= rangan::blocks_per_round(requests, true).unwrap() as f64
        );
    }
}

#[test]
fn no_seam_needs_more_copies_than_the_bound() {
    for dense in [false, true] {
        let (needed, bound) = (rangan::copies_needed(1.0, 0.05, dense), rangan::copies_max(1.0, 0.05, dense));
        assert!(needed <= bound && needed + 2 >= bound, "{needed} and {bound}");
    }
}

#[test]
fn gaps_cost_users_as_wang_s_equation_says_and_contiguous_layout_carries_most() {
    let servers = [0, 600, 2400].map(|gap| wang::Server { gap, ..wang::Server::PAPER });
    assert!(servers.iter().all(|server| (server.users() - server.users_by_equation()).abs() <= 1.0));
    assert!(servers[0].users() > servers[2].users());
    assert!((600..3000).step_by(50).all(|gap| wang::efficiency(gap, usize::MAX) > 0.5));
    let [contiguous, merged, scattered] = wang::layouts();
    assert!(contiguous.0 > merged.0.max(scattered.0) && merged.1 > 10.0 * scattered.1);
}

#[test]
fn the_planner_is_within_a_tenth_of_the_scheduler_at_three_bitrates() {
    for bytes_per_s in [500_000, 1_000_000, 2_500_000] {
        let drive = Drive { bytes_per_s: 45e6, ..Drive::EMULATED };
        let (forecast, world) = planning::compare(drive, 512 << 20, bytes_per_s, 60.0);
        let (planned, smooth) = (forecast.viewers, world.smooth());
        assert!(planned.abs_diff(smooth) * 10 <= smooth && world.stalled() == 0, "{planned} and {smooth}");
    }
}
