//! Answers to queries that a crowd asks again and again. Any write ends them all, so they are as
//! linearizable as the reads that they spare.

use std::any::Any;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// An answer may depend on the time, as whether a token has expired does.
const AGE_MAX: Duration = Duration::from_millis(100);
const ANSWERS_MAX: usize = 256;

#[derive(Default)]
pub struct Memo(Mutex<Option<Answers>>);

struct Answers {
    /// How many writes the catalog had had before any of them was asked for.
    writes: u64,
    since: Instant,
    by_question: HashMap<String, Box<dyn Any + Send>>,
}

impl Memo {
    pub fn get<T: Clone + 'static>(&self, writes: u64, now: Instant, question: &str) -> Option<T> {
        let answers = self.0.lock();
        let answers = answers.as_ref().filter(|it| it.writes == writes && now < it.since + AGE_MAX)?;
        answers.by_question.get(question)?.downcast_ref().cloned()
    }

    /// `writes` and `asked` are from before the query ran.
    pub fn put<T: Send + 'static>(&self, writes: u64, asked: Instant, question: String, answer: T) {
        let mut answers = self.0.lock();
        answers.take_if(|it| it.writes < writes || asked >= it.since + AGE_MAX);
        let answers =
            answers.get_or_insert_with(|| Answers { writes, since: asked, by_question: HashMap::new() });
        if answers.writes == writes && asked >= answers.since && answers.by_question.len() < ANSWERS_MAX {
            answers.by_question.insert(question, Box::new(answer));
        }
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
