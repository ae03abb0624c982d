//! Answers to queries that a crowd asks again and again. Any write ends them all, so they are as
//! linearizable as the reads that they spare.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

/// An answer may depend on the time, as whether a token has expired does.
const AGE_MAX: Duration = Duration::from_millis(100);
const ANSWERS_MAX: usize = 256;

pub struct Memo(Cache<String, Answer>);

#[derive(Clone)]
struct Answer {
    /// How many writes the catalog had had before it was asked for.
    writes: u64,
    asked: Instant,
    value: Arc<dyn Any + Send + Sync>,
}

impl Default for Memo {
    fn default() -> Self {
        Self(Cache::new(ANSWERS_MAX))
    }
}

impl Memo {
    pub fn get<T: Clone + 'static>(&self, writes: u64, now: Instant, question: &str) -> Option<T> {
        let answer = self.0.get(question).filter(|it| it.writes == writes && now < it.asked + AGE_MAX)?;
        answer.value.downcast_ref().cloned()
    }

    /// `writes` and `asked` are from before the query ran.
    pub fn put<T: Send + Sync + 'static>(&self, writes: u64, asked: Instant, question: String, answer: T) {
        self.0.insert(question, Answer { writes, asked, value: Arc::new(answer) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_ends_with_the_next_write_or_with_its_age_and_a_slow_one_is_not_kept() {
        let (memo, now) = (Memo::default(), Instant::now());
        memo.put(1, now, "a".into(), 7);
        assert_eq!(
            [(1, now), (2, now), (1, now + AGE_MAX)].map(|it| memo.get(it.0, it.1, "a")),
            [Some(7), None, None]
        );
        memo.put(2, now, "b".into(), 8);
        memo.put(1, now, "a".into(), 7);
        assert_eq!(["a", "b"].map(|question| memo.get(2, now, question)), [None, Some(8)]);
    }
}
