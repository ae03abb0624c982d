use super::*;

const RATE: f64 = 1e6;

/// One disk with room for `capacity` viewers, behind a line.
struct Hall {
    line: Line,
    now_s: f64,
    capacity: usize,
    seated: usize,
    ids: u64,
}

impl Hall {
    fn full(capacity: usize) -> Self {
        Self { line: Line::default(), now_s: 1000.0, capacity, seated: capacity, ids: 0 }
    }

    fn ask(&mut self, client: u64, claim: Option<Claim>) -> Result<(), Advice> {
        self.ask_for(client, claim, 1)
    }

    fn ask_for(&mut self, client: u64, claim: Option<Claim>, seats: usize) -> Result<(), Advice> {
        (self.ids, self.now_s) = (self.ids + 1, self.now_s + 0.001);
        let room = Room {
            spare: (self.capacity - self.seated) as f64 * RATE,
            capacity: self.capacity as f64 * RATE,
        };
        let want = Want { client, title: 1, disks: vec![[1; 16].into()], bytes_per_s: seats as f64 * RATE };
        let turn = self.line.enter(self.now_s, (claim, self.ids), want, || room);
        if turn.behind.is_some() || self.seated + seats > self.capacity {
            return Err(self.line.refuse(self.now_s, turn, Lack::Time, f64::INFINITY, room));
        }
        self.seated += seats;
        self.line.admit(self.now_s, turn);
        Ok(())
    }
}

/// Forty viewers wait while a seat comes free every 3 s. Gives their order, and each estimate with the real wait.
fn serve(seed: u64, has_claim: impl Fn(u64) -> bool) -> (Vec<u64>, Vec<(f64, f64)>) {
    let (mut hall, mut random) = (Hall::full(100), fastrand::Rng::with_seed(seed));
    let mut waiting: Vec<_> =
        (0..40).map(|client| (client, 1000.0 + client as f64 / 2.0, None, Vec::new())).collect();
    let (mut order, mut estimates) = (Vec::new(), Vec::new());
    for tick in 1..2000 {
        hall.now_s = 1000.0 + f64::from(tick) / 10.0;
        hall.seated -= usize::from(tick % 30 == 0 && hall.seated > 0);
        waiting.retain_mut(|(client, asks_s, claim, told): &mut (u64, f64, _, Vec<(f64, f64)>)| {
            if hall.now_s < *asks_s {
                return true;
            }
            let Err(advice) = hall.ask(*client, *claim) else {
                order.push(*client);
                estimates.extend(told.iter().map(|it| (it.1, hall.now_s - it.0)));
                return false;
            };
            assert!((1.0..=RETRY_S_MAX).contains(&advice.retry_s), "{advice:?}");
            (*asks_s, *claim) =
                (hall.now_s + advice.retry_s + random.f64(), has_claim(*client).then_some(advice.claim));
            told.push((hall.now_s, advice.wait_s));
            true
        });
    }
    (order, estimates)
}

#[test]
fn viewers_get_in_in_the_order_in_which_they_came_with_or_without_their_claims() {
    for seed in 0..6 {
        let (order, _) = serve(seed, |client| client % 3 < seed % 4);
        assert_eq!(order.len(), 40, "seed {seed}");
        // Two who both have room may come in either order.
        assert!(order.iter().enumerate().all(|(at, &client)| client.abs_diff(at as u64) <= 1), "{order:?}");
    }
}

#[test]
fn once_the_line_has_moved_its_estimates_are_within_a_half() {
    let (_, estimates) = serve(1, |_| true);
    let long: Vec<_> = estimates.iter().filter(|it| it.0.is_finite() && it.1 > 20.0).collect();
    let good = long.iter().filter(|it| (0.5..1.5).contains(&(it.0 / it.1))).count();
    assert!(long.len() > 100 && good * 10 >= long.len() * 9, "{good} of {}", long.len());
}

#[test]
fn a_newcomer_does_not_take_the_seat_of_one_who_is_expected_and_does_once_that_stays_away() {
    let mut hall = Hall::full(3);
    let first = hall.ask(1, None).unwrap_err();
    hall.seated -= 1;
    assert_eq!(hall.ask(2, None).unwrap_err().place, 2);
    hall.now_s += first.retry_s + LATE_S + 0.1;
    assert_eq!(hall.ask(2, None), Ok(()));

    // However late it is, its claim is older than the next one's.
    assert_eq!(hall.ask(3, None).unwrap_err().place, 1);
    assert_eq!(hall.ask(1, Some(first.claim)).unwrap_err().place, 1);
}

#[test]
fn a_claim_keeps_its_place_on_a_line_that_has_never_seen_it_and_admits_only_twice() {
    let claim = Hall::full(3).ask(1, None).unwrap_err().claim;
    let mut hall = Hall { now_s: 1001.0, ..Hall::full(9) };
    hall.ask(2, None).unwrap_err();
    let jumps = |hall: &mut Hall| {
        hall.seated = hall.capacity - 1;
        hall.ask(1, Some(claim)).is_ok()
    };
    assert_eq!([(); 3].map(|()| jumps(&mut hall)), [true, true, false]);
}

#[test]
fn a_flood_of_viewers_who_never_come_back_does_not_keep_seats_empty() {
    let mut hall = Hall::full(100);
    let mut admitted = 0;
    for client in 0..300 {
        hall.now_s += 0.1;
        hall.seated -= usize::from(client % 10 == 0);
        admitted += usize::from(hall.ask(client, None).is_ok());
    }
    assert!(admitted >= 29, "{admitted} of 30");
}

#[test]
fn a_heavy_viewer_is_not_starved_by_light_ones_and_one_who_can_never_fit_keeps_nobody_out() {
    let mut hall = Hall::full(100);
    let claim = hall.ask_for(1, None, 5).unwrap_err().claim;
    hall.seated -= 4;
    hall.ask_for(1, Some(claim), 5).unwrap_err();
    hall.ask(2, None).unwrap_err();
    hall.seated -= 1;
    assert_eq!(hall.ask_for(1, Some(claim), 5), Ok(()));

    let mut hall = Hall { seated: 10, ..Hall::full(100) };
    hall.ask_for(1, None, 200).unwrap_err();
    assert_eq!(hall.ask(2, None), Ok(()));
}

#[test]
fn the_first_in_line_is_told_the_whole_wait_but_asks_again_soon() {
    let (mut line, room) = (Line::default(), Room { spare: 0.0, capacity: RATE });
    let want = Want { client: 1, title: 1, disks: vec![[1; 16].into()], bytes_per_s: RATE };
    let turn = line.enter(1000.0, (None, 1), want, || room);
    let advice = line.refuse(1000.0, turn, Lack::Time, 8.0, room);
    assert_eq!((advice.wait_s, advice.retry_s), (8.0, 2.0));
}
