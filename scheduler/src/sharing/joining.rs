//! Who shares with whom: memory in place of disk time, which is known as interval caching.
//!
//! The memory for retained blocks is pinned before anyone relies on it, and is enough for all sharers
//! to play on in real time. So only a sharer who pauses, falls behind or seeks can fall out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ropewalk_placement::Demand;

use super::Sharing;
use super::group::{ShareGroup, SharerId};
use super::plan::{BlockSource, PinnedBytes, PinnedTitle, ReadPlan};
use crate::{LaneId, StreamId};

/// The head is never kept waiting for the tail unless it has this much in hand.
const HEAD_LEAD_S_MIN: f64 = 3.0;
/// Players fetch up to this far ahead. Whoever takes more is downloading, and must pay its own way.
const PLAYER_LEAD_S: f64 = 45.0;
/// A group pins memory this much ahead of its need, and gives some back when it has thrice that to spare.
const STEP_S: f64 = 1.0;
/// How often a group looks for another to join, and at how much it has pinned.
const REVIEW_S: f64 = 1.0;
/// Titles are pinned however few play them, while pins take less than this part of the memory.
const FREE_PINS_DIVISOR: u64 = 8;

impl<S: BlockSource> Sharing<S> {
    /// Pins all of `plan`, if that is in memory, and is worth it for `viewers` or needed `at_any_price`.
    pub(super) fn pin_whole(
        &mut self,
        now: Duration,
        plan: &ReadPlan<S>,
        viewers: usize,
        at_any_price: bool,
    ) -> Option<Arc<PinnedTitle<S::Block>>> {
        plan.pinned().or_else(|| {
            plan.pin(|bytes| {
                self.count_pins();
                let demand = &plan.demand;
                let worth_bytes = self.scheduler.worth_s(demand) * demand.mean_bytes_per_s() * viewers as f64;
                let (pinned_bytes, memory_bytes) = self.scheduler.pinned_of_bytes();
                let is_cheap =
                    bytes as f64 <= worth_bytes || pinned_bytes + bytes <= memory_bytes / FREE_PINS_DIVISOR;
                ((is_cheap || at_any_price) && self.scheduler.can_pin(now, bytes, None))
                    .then(|| PinnedBytes::new(&self.pinned_bytes, bytes))
            })
        })
    }

    /// What is kept behind the head.
    pub(super) fn retained_bytes(&self, stream: StreamId) -> u64 {
        let tails = self.groups[&stream].lanes.iter().map(|lane| lane.places.first().map(|tail| tail.0));
        self.bytes_behind(stream, tails)
    }

    /// The bytes from `tails` up to what the scheduler counts.
    fn bytes_behind(&self, stream: StreamId, tails: impl Iterator<Item = Option<usize>>) -> u64 {
        let curves = self.groups[&stream].plan.iter().flat_map(|plan| &plan.curves);
        let behind = curves.zip(tails).enumerate().filter_map(|(lane, ((curve, _), tail))| {
            Some(curve.bytes(tail?..self.scheduler.held(LaneId { stream, lane }).start))
        });
        behind.sum()
    }

    /// Puts all sharers of `stream` in the group just ahead, if the blocks between are in memory and
    /// keeping them there costs less than the stream, or if it must be done `at_any_price`.
    pub(super) fn join_another(&mut self, now: Duration, stream: StreamId, at_any_price: bool) -> bool {
        let (own, now_s) = (&self.groups[&stream], now.as_secs_f64());
        let (Some(plan), Some(demand), true) = (own.plan.clone(), own.demand.clone(), own.can_share()) else {
            return false;
        };
        let candidates = self.groups.iter().filter(|&(&other, group)| {
            let same = group.plan.as_ref().is_some_and(|theirs| Arc::ptr_eq(theirs, &plan));
            same && other != stream && group.booked && group.demand == own.demand && group.can_share()
        });
        // A downloader who is alone would leave again at once, and may just have left this very group.
        let is_download = |it: &ShareGroup<S>| {
            !it.is_shared() && it.sharers.values().all(|sharer| sharer.lead_s(now_s) > PLAYER_LEAD_S)
        };
        let candidates = candidates
            .filter(|&(&other, it)| self.scheduler.can_carry(other) && (at_any_price || !is_download(it)));
        let mut ahead: Vec<_> = candidates
            .filter_map(|(&other, it)| Some((it.sharers[&it.tail()?].clock_s(now_s), other)))
            .collect();
        if ahead.is_empty() {
            return false;
        }
        ahead.sort_by(|a, b| a.0.total_cmp(&b.0));
        let clock_s = own.sharers.values().map(|sharer| sharer.clock_s(now_s)).fold(0.0, f64::max);
        let heads: Vec<_> =
            own.lanes.iter().enumerate().map(|(lane, it)| furthest(own, lane, &it.places)).collect();
        let gap_s_max = if at_any_price { f64::INFINITY } else { self.scheduler.worth_s(&demand) };
        for (tail_s, other) in ahead {
            // A sharer whose clock were ahead of the stream's would need blocks before they are promised.
            let follows = clock_s <= self.stream_progress(now, other).clock_s + STEP_S / 2.0;
            // A stream in the start queue may stay there for seconds, so only those who wait at its very place join it.
            let is_there = (0..heads.len())
                .all(|lane| heads[lane] == self.scheduler.get_point(LaneId { stream: other, lane }));
            let is_fed = self.stream_progress(now, other).released
                || (is_there && !self.stream_progress(now, stream).released);
            if follows && is_fed && tail_s - clock_s <= gap_s_max && self.is_passed(other, &heads) {
                let added_bytes_max = (gap_s_max + PLAYER_LEAD_S) * demand.mean_bytes_per_s();
                return self.merge(now, (stream, other), &demand, added_bytes_max);
            }
        }
        false
    }

    fn merge(
        &mut self,
        now: Duration,
        (stream, other): (StreamId, StreamId),
        demand: &Demand,
        added_bytes_max: f64,
    ) -> bool {
        let (own, theirs) = (&self.groups[&stream], &self.groups[&other]);
        let Some(plan) = &own.plan else { return false };
        let tails: Vec<_> = own.lanes.iter().map(|lane| lane.places.first().map(|tail| tail.0)).collect();
        let mut gaps = Vec::new();
        for (lane, (tail, buffer)) in tails.iter().zip(&theirs.lanes).enumerate() {
            let gap = tail.unwrap_or(buffer.first).min(buffer.first)..buffer.first;
            let found = plan.cached(lane, gap.clone());
            if found.len() < gap.len() {
                return false;
            }
            gaps.push(found);
        }
        let is_newcomer = !own.booked;
        let earliest_s = own.earliest_clock_s(now.as_secs_f64());
        let (had_bytes, freed_bytes) = (theirs.pinned_bytes(), own.pinned_bytes());
        let kept_bytes = self.bytes_behind(other, tails.into_iter());
        let needed_bytes = self.needed_bytes(now, other, demand, earliest_s, kept_bytes);
        self.count_pins();
        if is_newcomer && !self.scheduler.can_stand_by(now, stream, demand) {
            return false;
        }
        if needed_bytes > had_bytes {
            let bytes = needed_bytes + step_bytes(demand);
            let added_bytes = bytes.saturating_sub(had_bytes + freed_bytes);
            if added_bytes as f64 > added_bytes_max
                || !self.scheduler.can_pin(now, added_bytes, Some((stream, demand)))
            {
                return false;
            }
            self.group_mut(other).pinned = Some(PinnedBytes::new(&self.pinned_bytes, bytes));
        }

        let late_s = self.stream_progress(now, stream).late_s - self.stream_progress(now, other).late_s;
        let Some(mut own) = self.close(stream) else { return false };
        self.streams.extend(own.sharers.keys().map(|&id| (id, other)));
        own.sharers.values_mut().for_each(|sharer| sharer.late_s += late_s);
        let theirs = self.group_mut(other);
        theirs.sharers.extend(own.sharers);
        for ((buffer, gap), lane) in theirs.lanes.iter_mut().zip(gaps).zip(own.lanes) {
            buffer.first -= gap.len();
            gap.into_iter().rev().for_each(|block| buffer.blocks.push_front(block));
            buffer.places.extend(lane.places);
        }
        true
    }

    /// The memory for a group that retains `kept_bytes` now and serves a clock at `earliest_s` for good.
    fn needed_bytes(
        &mut self,
        now: Duration,
        stream: StreamId,
        demand: &Demand,
        earliest_s: f64,
        kept_bytes: u64,
    ) -> u64 {
        let grain_s = self.groups[&stream].plan.as_ref().map_or(0.0, |it| it.grain_s) / demand.speed;
        let span_s =
            (self.stream_progress(now, stream).clock_s - earliest_s).max(0.0) + HEAD_LEAD_S_MIN + grain_s;
        demand.flows().map(|lane| lane.held_bytes(span_s)).sum::<u64>().max(kept_bytes)
    }

    /// Makes room for the head to take its next block of `lane`, or says that it must wait.
    ///
    /// A downloader may be given a stream of its own instead.
    pub(super) fn make_way(&mut self, now: Duration, head: SharerId, lane: usize) -> bool {
        let (stream, now_s) = (self.streams[&head], now.as_secs_f64());
        let group = &self.groups[&stream];
        let (Some(plan), Some(demand), true) = (&group.plan, &group.demand, group.is_shared()) else {
            return true;
        };
        let id = LaneId { stream, lane };
        let passed_bytes =
            plan.curves[lane].0.bytes(self.scheduler.held(id).start..self.scheduler.get_point(id));
        let lack = |sharing: &Self| {
            let retained_bytes = sharing.retained_bytes(stream) + passed_bytes;
            retained_bytes.saturating_sub(sharing.groups[&stream].pinned_bytes())
        };
        if lack(self) == 0 {
            return true;
        }
        let (demand, others) = (demand.clone(), group.sharers.len() - 1);
        let (worth_s, lead_s) = (self.scheduler.worth_s(&demand), self.stream_progress(now, stream).lead_s);
        while lack(self) > 0 && self.drop_tail(stream, head, now_s - worth_s) {}
        // The clock of a stream that began where its reader had got to knows nothing of that reader's lead.
        let fetched_s = lead_s.max(self.groups[&stream].sharers[&head].lead_s(now_s));
        let is_greedy = fetched_s > PLAYER_LEAD_S + worth_s * (others - 1) as f64;
        if lack(self) == 0 || (!is_greedy && self.lengthen(now, stream, lack(self) + step_bytes(&demand))) {
            return true;
        }
        while lack(self) > 0 && self.drop_tail(stream, head, now_s - HEAD_LEAD_S_MIN) {}
        if lack(self) == 0 || (fetched_s > PLAYER_LEAD_S && self.go_ahead(now, head, &demand)) {
            return true;
        }
        if lead_s > HEAD_LEAD_S_MIN {
            return false;
        }
        while lack(self) > 0 && self.drop_tail(stream, head, f64::INFINITY) {}
        true
    }

    fn lengthen(&mut self, now: Duration, stream: StreamId, added_bytes: u64) -> bool {
        self.count_pins();
        let fits = self.scheduler.can_pin(now, added_bytes, None);
        if fits {
            let bytes = self.groups[&stream].pinned_bytes() + added_bytes;
            self.group_mut(stream).pinned = Some(PinnedBytes::new(&self.pinned_bytes, bytes));
        }
        fits
    }

    /// Lets the tail fall out if it had played all that it took by `dry_before_s`.
    fn drop_tail(&mut self, stream: StreamId, head: SharerId, dry_before_s: f64) -> bool {
        let group = self.group_mut(stream);
        let tail = group.tail().filter(|tail| *tail != head && group.sharers[tail].dry_at_s < dry_before_s);
        tail.inspect(|&tail| group.lose(tail)).is_some()
    }

    /// Gives the head a stream of its own, if the disk has room for one.
    fn go_ahead(&mut self, now: Duration, head: SharerId, demand: &Demand) -> bool {
        let trial = self.scheduler.open(now);
        let admitted = self.scheduler.admit(now, trial, demand.clone(), 0.0).is_ok();
        if admitted {
            let group = &self.groups[&self.streams[&head]];
            let (plan, gets) = (group.plan.clone(), group.sharers[&head].gets.clone());
            let sharer = self.leave(now, head).unwrap_or_default();
            let stream = self.enter(now, head, plan.as_ref());
            self.scheduler.hand_over(now, trial, stream);
            self.resume(now, head, plan.as_ref(), sharer, Some(&gets), None);
            let group = self.group_mut(stream);
            group.want(demand.clone());
            group.booked = true;
        }
        self.scheduler.close(trial);
        admitted
    }

    /// Now and then, joins the group ahead or gives back memory that it no longer needs.
    pub(super) fn review(&mut self, now: Duration, stream: StreamId) {
        let (group, now_s) = (self.group_mut(stream), now.as_secs_f64());
        let Some(demand) = group.demand.as_ref().filter(|_| now_s >= group.sized_at_s + REVIEW_S).cloned()
        else {
            return;
        };
        group.sized_at_s = now_s;
        let is_unbooked = !group.booked;
        let is_downloading = self.stream_progress(now, stream).lead_s > PLAYER_LEAD_S;
        if (is_unbooked || !is_downloading) && self.join_another(now, stream, is_unbooked) {
            return;
        }
        let (group, kept_bytes) = (&self.groups[&stream], self.retained_bytes(stream));
        let pinned_bytes = group.pinned_bytes();
        let needed_bytes = match group.is_shared() {
            true => self.needed_bytes(now, stream, &demand, group.earliest_clock_s(now_s), kept_bytes),
            false => kept_bytes,
        };
        if needed_bytes == 0 {
            self.group_mut(stream).pinned = None;
        } else if pinned_bytes > needed_bytes + 3 * step_bytes(&demand) {
            self.group_mut(stream).pinned =
                Some(PinnedBytes::new(&self.pinned_bytes, needed_bytes + step_bytes(&demand)));
        }
    }
}

fn step_bytes(demand: &Demand) -> u64 {
    (STEP_S * demand.mean_bytes_per_s()) as u64
}

/// The next block in `lane` of the sharer who is furthest on there.
fn furthest<S: BlockSource>(
    group: &ShareGroup<S>,
    lane: usize,
    places: &BTreeSet<(usize, SharerId)>,
) -> usize {
    let last = places.last().map_or(0, |head| head.0);
    let there = places.range((last, SharerId(0))..);
    there.map(|place| group.sharers[&place.1].gets[lane]).max().unwrap_or(0)
}
