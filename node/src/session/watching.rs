//! What one session has watched since that was last written down. It reads no clock.
//!
//! A player that reports is taken at its word, as far as the time that has passed allows. For any other,
//! what was sent counts as watched, once.

use std::ops::Range;
use std::time::{Duration, Instant};

use ropewalk_api::sites::{Parts, Play, ViewerId, Watched};

use super::ticket::Ticket;

/// What is sent counts only after this long, or at the session's end, since a report may yet come.
const REPORT_WAIT: Duration = Duration::from_secs(10);
const SPEED_MAX: f64 = 4.0;
/// A session that takes another's place also reports what was played from the buffer meanwhile.
const ADVANCE_S_MAX: f64 = 60.0;
/// Past this, the closest two are taken for one.
const RANGES_MAX: usize = 256;

pub(super) struct Watching {
    began: Instant,
    has_reporter: bool,
    /// Whether its play has been counted, by itself or by a session that it goes on from.
    pub is_counted: bool,
    reported_s: f64,
    /// Sorted, and none touches the next.
    ranges_s: Vec<Range<f64>>,
    written: Parts,
    position_s: f64,
    news: Option<News>,
    /// These wait until something has been watched.
    startup_s: Option<f64>,
    stalls: (u64, f64),
}

#[derive(Default)]
struct News {
    watched_s: f64,
    at_s: u64,
}

impl Watching {
    pub fn new(began: Instant) -> Self {
        let (has_reporter, is_counted, reported_s, ranges_s, written, position_s, news, startup_s, stalls) =
            Default::default();
        Self {
            began,
            has_reporter,
            is_counted,
            reported_s,
            ranges_s,
            written,
            position_s,
            news,
            startup_s,
            stalls,
        }
    }

    pub fn note_sent(&mut self, range_s: Range<f64>, unix_s: u64) {
        if !self.has_reporter && !range_s.is_empty() {
            self.position_s = range_s.end;
            let new_s = self.cover(range_s);
            self.add(new_s, unix_s);
        }
    }

    pub fn note_report(&mut self, watched: &Watched, now: Instant, unix_s: u64) {
        if !std::mem::replace(&mut self.has_reporter, true) {
            (self.ranges_s, self.news) = Default::default();
        }
        self.is_counted |= watched.continues;
        let possible_s = ADVANCE_S_MAX + SPEED_MAX * (now - self.began).as_secs_f64();
        for &[start_s, end_s] in &watched.ranges_s {
            let length_s = (end_s - start_s).min(possible_s - self.reported_s);
            if length_s > 0.0 {
                (self.reported_s, self.position_s) = (self.reported_s + length_s, start_s + length_s);
                self.cover(start_s..start_s + length_s);
                self.add(length_s, unix_s);
            }
        }
        if let Some(position_s) = watched.position_s.filter(|_| self.reported_s > 0.0) {
            self.position_s = position_s;
            self.add(0.0, unix_s);
        }
    }

    pub fn note_experience(&mut self, startup_s: Option<f64>, stalls: u64, stalled_s: f64, unix_s: u64) {
        self.startup_s = self.startup_s.or(startup_s);
        self.stalls = (self.stalls.0 + stalls, self.stalls.1 + stalled_s);
        if !self.ranges_s.is_empty() {
            self.add(0.0, unix_s);
        }
    }

    /// Takes what is new. `duration_s` gives the length of the whole title.
    pub fn take(
        &mut self,
        ticket: &Ticket,
        now: Instant,
        is_over: bool,
        duration_s: impl Fn() -> f64,
    ) -> Option<Play> {
        let is_due = is_over || self.has_reporter || now >= self.began + REPORT_WAIT;
        let News { watched_s, at_s } = self.news.take_if(|_| is_due)?;
        let (offset_s, duration_s) = (ticket.terms.start.unwrap_or_default().seconds(), duration_s());
        let parts =
            |range: &Range<f64>| Parts::within(&(offset_s + range.start..offset_s + range.end), duration_s);
        let reached = self.ranges_s.iter().fold(0, |all, range| all | parts(range).0);
        let parts = Parts(reached & !self.written.0);
        self.written.0 |= reached;
        let ms = |seconds: f64| (1000.0 * seconds).round() as u64;
        let (stalls, stalled_s) = std::mem::take(&mut self.stalls);
        Some(Play {
            rope: ticket.rope,
            version: ticket.version,
            viewer: ViewerId::of(ticket.grant.as_ref()?),
            at_s: at_s as i64,
            is_first: !std::mem::replace(&mut self.is_counted, true),
            watched_ms: ms(watched_s),
            parts,
            position_ms: ms((offset_s + self.position_s).min(duration_s)),
            startup_ms: self.startup_s.take().map(ms),
            stalls: (stalls > 0).then(|| (stalls, ms(stalled_s))),
        })
    }

    fn add(&mut self, watched_s: f64, unix_s: u64) {
        let news = self.news.get_or_insert_default();
        (news.watched_s, news.at_s) = (news.watched_s + watched_s, unix_s);
    }

    /// Gives how many of its seconds were not covered before.
    fn cover(&mut self, range: Range<f64>) -> f64 {
        let all = &mut self.ranges_s;
        let touched =
            all.partition_point(|it| it.end < range.start)..all.partition_point(|it| it.start <= range.end);
        let (joined, old_s) = all[touched.clone()].iter().fold((range, 0.0), |(joined, old_s), it| {
            (joined.start.min(it.start)..joined.end.max(it.end), old_s + it.end - it.start)
        });
        let new_s = joined.end - joined.start - old_s;
        all.splice(touched, [joined]);
        if all.len() > RANGES_MAX {
            let gap_s = |place: &usize| all[*place].start - all[place - 1].end;
            let place = (1..all.len()).min_by(|a, b| gap_s(a).total_cmp(&gap_s(b))).unwrap_or(1);
            all[place - 1].end = all.remove(place).end;
        }
        new_s.max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(watching: &mut Watching, now: Instant) -> Option<(bool, u64, Vec<u8>, u64)> {
        let (session, rope) = ([1; 16].into(), [2; 16].into());
        let (terms, quota, extent, idle_s, expires_s) = Default::default();
        let ticket = Ticket {
            session,
            rope,
            version: 1,
            terms,
            grant: Some(Default::default()),
            quota,
            extent,
            idle_s,
            expires_s,
        };
        let play = watching.take(&ticket, now, false, || 1000.0)?;
        Some((play.is_first, play.watched_ms, play.parts.into(), play.position_ms))
    }

    fn report(ranges_s: &[[f64; 2]]) -> Watched {
        Watched { ranges_s: ranges_s.into(), ..Watched::default() }
    }

    #[test]
    fn what_is_sent_counts_once_and_only_if_no_report_comes() {
        let start = Instant::now();
        let (mut silent, mut reporting) = (Watching::new(start), Watching::new(start));
        for range in [0.0..20.0, 10.0..30.0, 500.0..510.0, 0.0..30.0] {
            silent.note_sent(range.clone(), 1);
            reporting.note_sent(range, 1);
        }
        assert_eq!(take(&mut silent, start), None);
        assert_eq!(take(&mut silent, start + REPORT_WAIT), Some((true, 40_000, vec![0, 3, 50, 51], 30_000)));
        assert_eq!(take(&mut silent, start + REPORT_WAIT), None);

        reporting.note_report(&report(&[]), start, 1);
        reporting.note_sent(30.0..60.0, 1);
        assert_eq!(take(&mut reporting, start + REPORT_WAIT), None, "it was only loaded");
    }

    #[test]
    fn a_repeat_adds_time_but_no_part_and_nobody_watches_faster_than_the_clock_allows() {
        let start = Instant::now();
        let mut watching = Watching::new(start);
        watching.note_report(&report(&[[0.0, 10.0]]), start, 1);
        assert_eq!(take(&mut watching, start), Some((true, 10_000, vec![0, 1], 10_000)));
        watching.note_report(&report(&[[0.0, 20.0]]), start, 1);
        assert_eq!(take(&mut watching, start), Some((false, 20_000, vec![1, 2], 20_000)));
        watching.note_report(&report(&[[20.0, 1000.0]]), start + Duration::from_secs(10), 1);
        assert_eq!(take(&mut watching, start), Some((false, 70_000, vec![2, 9], 90_000)));
    }

    #[test]
    fn scattered_requests_take_bounded_memory() {
        let mut watching = Watching::new(Instant::now());
        (0..5000).for_each(|n| watching.note_sent(f64::from(n * 7 % 5000)..f64::from(n * 7 % 5000) + 0.1, 1));
        assert!(
            watching.ranges_s.len() <= RANGES_MAX && watching.ranges_s.is_sorted_by(|a, b| a.end < b.start)
        );
    }
}
