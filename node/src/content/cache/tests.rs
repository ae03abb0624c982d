use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;

const ANSWER_BYTES: usize = 2 << 20;

/// A cache with room for two answers, which waits for nothing and counts its builds.
struct Counted {
    cache: AnswerCache,
    builds: AtomicUsize,
    running: AtomicUsize,
    running_max: AtomicUsize,
}

impl Counted {
    fn new() -> Self {
        let (builds, running, running_max) = Default::default();
        let cache = AnswerCache {
            loan_time_min: Duration::ZERO,
            room_wait_max: Duration::ZERO,
            ..AnswerCache::new(1 << 20, 2 * ANSWER_BYTES as u64)
        };
        Self { cache, builds, running, running_max }
    }

    /// `size_bytes` of `name`.
    async fn get(&self, name: u8, size_bytes: usize) -> Result<Answer, Problem> {
        let build = |_| async move {
            self.builds.fetch_add(1, Ordering::Relaxed);
            self.running_max.fetch_max(self.running.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
            tokio::task::yield_now().await;
            self.running.fetch_sub(1, Ordering::Relaxed);
            Ok(vec![name; size_bytes])
        };
        self.cache.get(name.to_string(), || size_bytes as u64, build).await
    }

    async fn lend(&self, name: u8) -> Loan {
        self.get(name, ANSWER_BYTES).await.unwrap().lend()
    }
}

#[tokio::test]
async fn all_who_ask_share_one_answer_even_if_it_exceeds_the_bound() {
    let counted = Counted::new();
    let answers = join_all((0..16).map(|_| counted.get(1, 3 * ANSWER_BYTES).map(Result::unwrap))).await;
    let later = counted.get(1, 3 * ANSWER_BYTES).await.unwrap();
    assert!(answers.iter().all(|answer| Arc::ptr_eq(&answer.0, &later.0)));
    assert_eq!(counted.builds.into_inner(), 1);
}

#[tokio::test]
async fn readers_who_stop_hold_no_more_than_the_bound_and_can_go_on() {
    let counted = Counted::new();
    let first_step = counted.get(0, ANSWER_BYTES).await.unwrap().step(0);
    let loans = join_all((0..16).map(|name| counted.lend(name))).await;
    assert_eq!(loans.iter().filter_map(Loan::answer).count(), 2);
    assert_eq!(counted.running_max.load(Ordering::Relaxed), 2);

    assert!(loans[0].answer().is_none(), "a step that was handed out does not keep the answer");
    assert_eq!(counted.get(0, ANSWER_BYTES).await.unwrap().step(SMALL_BYTES_MAX), first_step);
    assert_eq!(counted.builds.into_inner(), 17);
}

#[tokio::test]
async fn an_answer_that_nobody_reads_makes_room_before_one_that_is_read() {
    let counted = Counted::new();
    let read = counted.lend(1).await;
    for name in 2..6 {
        counted.lend(name).await;
    }
    assert!(read.answer().is_some());
}

#[tokio::test]
async fn a_new_answer_is_not_taken_from_its_readers() {
    let mut counted = Counted::new();
    counted.cache.loan_time_min = Duration::MAX;
    let (first, second) = (counted.lend(1).await, counted.lend(2).await);
    let mut third = Box::pin(counted.lend(3));
    (0..3).for_each(|_| assert!((&mut third).now_or_never().is_none()));
    assert_eq!(counted.builds.load(Ordering::Relaxed), 2);
    assert!(first.answer().is_some() && second.answer().is_some());
    drop(second);
    assert!(third.await.answer().is_some() && first.answer().is_some());
}

#[tokio::test]
async fn answers_that_are_held_whole_count_until_they_are_let_go() {
    let counted = Counted::new();
    let held = join_all([1, 2].map(|name| counted.get(name, ANSWER_BYTES).map(Result::unwrap))).await;
    let refusal = counted.get(3, ANSWER_BYTES).await.err().unwrap();
    assert_eq!((refusal.status, refusal.retry_after_s), (503, Some(10)));
    assert_eq!(counted.builds.load(Ordering::Relaxed), 2, "it was refused before it was built");
    // What is held already, and what is small, needs no room.
    assert!(Arc::ptr_eq(&counted.get(1, ANSWER_BYTES).await.unwrap().0, &held[0].0));
    counted.get(4, SMALL_BYTES_MAX).await.unwrap();

    drop(held);
    counted.get(3, ANSWER_BYTES).await.unwrap();
}

#[tokio::test]
async fn a_build_whose_caller_has_left_keeps_its_turn_until_it_ends() {
    let (cache, (finish, finished)) = (Counted::new().cache, std::sync::mpsc::channel::<()>());
    let finished = Arc::new(Mutex::new(finished));
    let build = |turn: Turn| {
        let finished = finished.clone();
        turn.compute(move || Ok(Vec::from_iter(finished.lock().recv().ok().map(|()| 0))))
    };
    assert!(cache.get("left".into(), || u64::MAX, build).now_or_never().is_none());
    assert_eq!(cache.work.available_permits(), 0);
    drop(finish);
    drop(cache.work.acquire().await.unwrap());
}
