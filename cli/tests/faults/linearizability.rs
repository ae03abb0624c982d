//! Decides whether calls on one register could have happened one at a time, each at some moment
//! between its start and its end. Every write has a value of its own, so no search is needed
//! (Gibbons and Korach 1997).

use std::collections::BTreeMap;

/// What the register holds before any call.
pub const INITIAL: u64 = 0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
}

/// Times are above zero and all different.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Call {
    pub kind: Kind,
    pub value: u64,
    pub start: u64,
    /// `None` for a write that was not acknowledged: it may take effect at any later time, or never.
    pub end: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Violation {
    /// A read gave a value that nobody had yet begun to write.
    Unwritten(Call),
    /// While the register must have held the first value, it must also have held the second.
    Interleaved(u64, u64),
}

pub fn check(history: &[Call]) -> Result<(), Violation> {
    let end = |call: &Call| call.end.unwrap_or(u64::MAX);
    let initial = Call { kind: Kind::Write, value: INITIAL, start: 0, end: Some(0) };
    let mut writes = BTreeMap::new();
    for write in history.iter().chain([&initial]).filter(|call| call.kind == Kind::Write) {
        assert!(writes.insert(write.value, write).is_none(), "{write:?} repeats a value");
    }
    // For each value, the earliest end and the latest start among its write and its reads.
    let mut spans: BTreeMap<_, _> = writes.iter().map(|(&value, &it)| (value, (end(it), it.start))).collect();
    for read in history.iter().filter(|call| call.kind == Kind::Read) {
        if writes.get(&read.value).is_none_or(|write| write.start > end(read)) {
            return Err(Violation::Unwritten(*read));
        }
        spans.entry(read.value).and_modify(|span| *span = (span.0.min(end(read)), span.1.max(read.start)));
    }
    // One value comes before another if any of its calls ended before one of the other's began.
    for (&one, &(one_end, one_start)) in &spans {
        for (&other, &(other_end, other_start)) in spans.range(one + 1..) {
            if one_end < other_start && other_end < one_start {
                return Err(Violation::Interleaved(one, other));
            }
        }
    }
    Ok(())
}

fn read(value: u64, start: u64, end: u64) -> Call {
    Call { kind: Kind::Read, value, start, end: Some(end) }
}

fn write(value: u64, start: u64, end: impl Into<Option<u64>>) -> Call {
    Call { kind: Kind::Write, value, start, end: end.into() }
}

#[test]
fn histories_that_no_single_register_gives_are_rejected() {
    let stale = [write(1, 1, 2), write(2, 3, 4), read(1, 5, 6)];
    let lost = [write(1, 1, 2), read(INITIAL, 3, 4)];
    let taken_back = [write(1, 1, None), read(1, 2, 3), read(INITIAL, 4, 5)];
    let applied_twice = [write(1, 1, None), read(1, 2, 3), write(2, 4, 5), read(1, 6, 7)];
    assert_eq!(check(&stale), Err(Violation::Interleaved(1, 2)));
    assert_eq!(check(&lost), Err(Violation::Interleaved(INITIAL, 1)));
    assert_eq!(check(&taken_back), Err(Violation::Interleaved(INITIAL, 1)));
    assert_eq!(check(&applied_twice), Err(Violation::Interleaved(1, 2)));
    assert_eq!(check(&[read(1, 1, 2), write(1, 3, 4)]), Err(Violation::Unwritten(read(1, 1, 2))));
}

#[test]
fn a_write_without_an_answer_may_take_effect_late_or_never() {
    assert_eq!(check(&[write(1, 1, None), write(2, 2, 3), read(2, 4, 5), read(1, 6, 7)]), Ok(()));
    assert_eq!(check(&[write(1, 1, None), read(INITIAL, 2, 3)]), Ok(()));
}

/// The definition itself: tries every order.
fn has_an_order(calls: &[Call], held: u64) -> bool {
    calls.is_empty()
        || calls.iter().enumerate().any(|(index, call)| {
            let may_be_first = calls.iter().all(|other| other.end.is_none_or(|end| end > call.start));
            let rest = [&calls[..index], &calls[index + 1..]].concat();
            may_be_first
                && (call.kind == Kind::Write || call.value == held)
                && has_an_order(&rest, call.value)
        })
}

#[test]
fn the_checker_agrees_with_trying_every_order() {
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..5000 {
        let mut times = Vec::from_iter(1..=14);
        random.shuffle(&mut times);
        let calls = times.chunks(2).zip(1..).map(|(times, number)| {
            let (start, end) = (times[0].min(times[1]), times[0].max(times[1]));
            match number {
                1..=3 => write(number, start, (random.u8(0..4) > 0).then_some(end)),
                _ => read(random.u64(0..=3), start, end),
            }
        });
        let history: Vec<_> = calls.collect();
        assert_eq!(check(&history).is_ok(), has_an_order(&history, INITIAL), "{history:?}");
        accepted += usize::from(check(&history).is_ok());
    }
    assert!((500..4500).contains(&accepted), "{accepted}");
}
