use ropewalk_rope::{RateProfile, RopeTime};

use super::*;

const GIB: u64 = 1 << 30;

fn drive(memory_bytes: u64) -> Conditions {
    Conditions::new(DiskModel::HARD_DRIVE, memory_bytes)
}

fn demand(class: Class, video: &RateProfile, title: u64) -> Demand {
    let tolerance = if class == Class::Guaranteed { 1.0 } else { 0.999 };
    Demand { class, tolerance, lanes: vec![video.clone()], duration_s: 600.0, title, ..Demand::default() }
}

fn constant() -> RateProfile {
    RateProfile::constant(1_000_000, 600)
}

/// A megabyte a second on average, in scenes of `scene_s` at a half and one and a half times that.
fn scenes(scene_s: i64) -> RateProfile {
    let second = |n| RopeTime(RopeTime::SECOND.0 * n);
    let size = |n| if n / scene_s % 2 == 0 { 500_000 } else { 1_500_000 };
    RateProfile::of_blocks((0..600).map(|n| (second(n), size(n))), second(600))
}

fn fill(
    conditions: &Conditions,
    mut booked: Vec<Booking>,
    next: impl Fn(u64) -> Demand,
) -> (Vec<Booking>, Shortage) {
    loop {
        match admit(conditions, &booked.iter().collect::<Vec<_>>(), next(booked.len() as u64), 0.0) {
            Ok((booking, _)) => booked.push(booking),
            Err(shortage) => return (booked, shortage),
        }
    }
}

fn capacity(conditions: &Conditions, class: Class, video: &RateProfile) -> (usize, Shortage) {
    let (booked, shortage) = fill(conditions, vec![], |title| demand(class, video, title));
    (booked.len(), shortage)
}

#[test]
fn a_hard_drive_is_booked_close_to_its_transfer_rate_and_never_past_it() {
    let (count, shortage) = capacity(&drive(2 * GIB), Class::Predictive, &constant());
    assert!((160..177).contains(&count), "{count}");
    assert_eq!(shortage, Shortage::DiskTime);
}

#[test]
fn little_memory_is_named_as_the_shortage() {
    for class in [Class::Predictive, Class::Guaranteed] {
        let (count, shortage) = capacity(&drive(GIB / 8), class, &constant());
        assert!((10..45).contains(&count), "{count}");
        assert_eq!(shortage, Shortage::Memory);
    }
}

#[test]
fn a_slower_disk_takes_fewer_in_proportion() {
    let slow = Conditions { expected: DiskModel::HARD_DRIVE.slowed(1.5), ..drive(2 * GIB) };
    assert!((105..118).contains(&capacity(&slow, Class::Predictive, &constant()).0));
}

#[test]
fn variable_bitrate_is_booked_above_its_mean_and_well_below_its_peak() {
    let count = |class, video: RateProfile| capacity(&drive(2 * GIB), class, &video).0;
    let steady = count(Class::Predictive, constant());
    let long_scenes = count(Class::Predictive, scenes(60));
    assert!(long_scenes < steady - 8 && long_scenes > steady * 5 / 6, "{long_scenes} of {steady}");
    assert!(count(Class::Predictive, scenes(1)) >= steady - 2, "bursts within a round cost nothing");
    assert!(count(Class::Guaranteed, scenes(60)) < 120, "the worst case books the peak");
}

#[test]
fn viewers_of_one_title_are_booked_for_peaking_together() {
    let video = scenes(60);
    let (together, _) = fill(&drive(2 * GIB), vec![], |_| demand(Class::Predictive, &video, 1));
    assert!(together.len() < 120, "{}", together.len());
}

#[test]
fn predictive_viewers_fill_what_the_worst_case_leaves() {
    let (conditions, video) = (drive(2 * GIB), constant());
    let (firm, _) = fill(&conditions, vec![], |title| demand(Class::Guaranteed, &video, title));
    let guaranteed = firm.len();
    assert!((100..140).contains(&guaranteed), "{guaranteed}");
    let (all, _) = fill(&conditions, firm[..60].to_vec(), |title| demand(Class::Predictive, &video, title));
    assert!(all.len() > guaranteed + 25, "{}", all.len());
    let booked: Vec<_> = all.iter().collect();
    assert!(admit(&conditions, &booked, demand(Class::Guaranteed, &video, 0), 60.0).is_err());
}

#[test]
fn a_viewer_who_nearly_fits_can_wait_for_a_longer_read_ahead() {
    let model =
        DiskModel { transfer_bytes_per_s: 4e6, transfer_bytes_per_s_min: 4e6, ..DiskModel::HARD_DRIVE };
    let (conditions, video) = (Conditions::new(model, GIB), constant());
    let (full, _) = fill(&conditions, vec![], |title| demand(Class::Predictive, &video, title));
    let booked: Vec<_> = full.iter().collect();
    let ask = |max_wait_s| admit(&conditions, &booked, demand(Class::Predictive, &video, 9), max_wait_s);
    assert_eq!((booked.len(), ask(10.0)), (3, Err(Shortage::DiskTime)));

    let (booking, _) = ask(400.0).unwrap();
    let left_over = Load::new(&conditions, &booked, 1.0);
    let per_viewer = left_over.utilisation(ROUND_S_MAX) / 3.0;
    let share = (UTILISATION_MAX - 3.0 * per_viewer) / per_viewer;
    let by_equation = 600e6 * 0.999 * (1.0 - share);
    assert!((0.0..8e6).contains(&(booking.advance_bytes as f64 - by_equation)), "{booking:?} {by_equation}");
}

#[test]
fn the_oldest_guarantees_are_kept_when_not_all_fit() {
    let video = constant();
    let demands: Vec<_> = (0..100).map(|title| demand(Class::Guaranteed, &video, title)).collect();
    let demands: Vec<_> = demands.iter().collect();
    let slow = DiskModel::HARD_DRIVE.slowed(2.0);
    assert_eq!(guaranteed::longest_fitting(&DiskModel::HARD_DRIVE, &demands, 2 * GIB).0, 100);
    let (count, round_s) = guaranteed::longest_fitting(&slow, &demands, 2 * GIB);
    assert_eq!(guaranteed::minimal_round_s(&slow, &demands[..count], 2 * GIB), Ok(round_s));
    assert!(guaranteed::minimal_round_s(&slow, &demands[..=count], 2 * GIB).is_err());
}

#[test]
fn reads_grow_with_load() {
    let (conditions, video) = (drive(2 * GIB), constant());
    let (full, _) = fill(&conditions, vec![], |title| demand(Class::Predictive, &video, title));
    let booked: Vec<_> = full.iter().collect();
    let run_s = |count: usize| Load::new(&conditions, &booked[..count], 1.0).plan().unwrap().run_s;
    assert!(run_s(10) < run_s(90) && run_s(90) < run_s(booked.len()));
}
