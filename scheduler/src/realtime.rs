//! Which running lane is read next, and for how long.

use super::choose::Choice;
use super::guard::Guard;
use super::memory::Victims;
use super::survey::{Need, Survey};
use super::{LaneId, Policy, Scheduler, Traffic};
use ropewalk_placement::predictive::BATCH_READS_MAX;

/// A lane with less workahead than this does not wait for memory to come free.
const URGENT_S: f64 = 1.0;
const POSITIONINGS_REMEMBERED: f64 = 100.0;
const STRETCH_PRESSED_MAX: f64 = 2.5;
/// Lanes whose workahead differs by less are equally urgent.
const TIE_S: f64 = 0.25;

/// The needs, and the workahead that they are being filled up to.
#[derive(Clone, Copy)]
struct Filling<'a> {
    survey: &'a Survey,
    level_s: f64,
}

impl Scheduler {
    pub(super) fn choose_realtime(&mut self, survey: &Survey, guard: &Guard) -> Option<Choice> {
        let first = survey.needs.iter().find(|need| need.due_end.is_some())?;
        let filling = Filling { survey, level_s: self.affordable_round_s(survey, first.lane) };
        let mut need = self.next_need(filling)?;
        // Memory frees as others play. Waiting until the whole read fits keeps reads long.
        let keep_bytes = self.watermark_bytes() as i64;
        // A small budget may never have room for all of it.
        let awaited_bytes_max = self.memory_bytes() as i64 / 4;
        let lacking_bytes =
            self.lacking_bytes(need.lane, self.planned_end(filling, &need)?).min(awaited_bytes_max);
        // Two who are paused would take the same memory from each other without end.
        let is_paused = self.surveyed(need.lane).0.is_paused();
        let victims = if is_paused { Victims::IdleUnlessPaused } else { Victims::Idle };
        let mut free_bytes = self.make_room(lacking_bytes + keep_bytes, victims, Some(need.lane));
        // But not while slack runs out.
        let pressed = survey.settled_slack_s < self.planning.plan.kept_slack_s();
        if lacking_bytes / if pressed { 3 } else { 1 } > (free_bytes - keep_bytes).max(0) {
            if need.workahead_s >= URGENT_S {
                need = *survey
                    .needs
                    .iter()
                    .find(|need| need.due_end.is_some() && need.workahead_s < URGENT_S)?;
            }
            let least_end = self.planned_end(filling, &need)?.min(self.surveyed(need.lane).1.put + 2);
            free_bytes =
                self.make_room(self.lacking_bytes(need.lane, least_end), Victims::Anyone, Some(need.lane));
        }
        let end = self.clip(need.lane, self.planned_end(filling, &need)?, free_bytes, guard)?;
        self.batch.retain(|&lane| lane != need.lane);
        self.note_positioning(need.lane, end);
        Some(Choice::Read(need.lane, end, Traffic::Realtime))
    }

    fn note_positioning(&mut self, id: LaneId, end: usize) {
        let (model, lane) = (&self.settings.model, self.surveyed(id).1);
        let positioning_s = match self.head_lost {
            true => model.ordered_positioning_s(1),
            false => model.positioning_s(self.head, lane.extents.span(lane.curve.range(lane.put..end)).start),
        };
        self.positioning_s += (positioning_s - self.positioning_s) / POSITIONINGS_REMEMBERED;
    }

    /// What a read up to `end` needs beyond the memory that is set aside for the lane.
    pub(super) fn lacking_bytes(&self, id: LaneId, end: usize) -> i64 {
        let (_, lane) = self.surveyed(id);
        lane.curve.bytes(lane.put..end) as i64 - self.room_bytes(lane, 0) as i64
    }

    fn next_need(&mut self, filling: Filling<'_>) -> Option<Need> {
        let survey = filling.survey;
        let due = || survey.needs.iter().filter(|need| need.due_end.is_some());
        let first = *due().next()?;
        if first.workahead_s < 0.0 {
            // An overflow: time is missing, and goes missing for whoever can best afford it.
            let bearable_s =
                |need: &Need| need.workahead_s + self.streams[&need.lane.stream].affordability_s();
            return due().min_by(|a, b| bearable_s(a).total_cmp(&bearable_s(b))).copied();
        }
        self.batch.retain(|&lane| due().any(|need| need.lane == lane));
        if self.batch.is_empty() {
            self.form_batch(filling);
        }
        // Going out of turn delays only the more urgent lanes, so only their slack matters.
        let place = survey.needs.iter().position(|need| Some(&need.lane) == self.batch.front());
        let in_order = place.filter(|&place| {
            let cost_s = self.planned_cost_s(filling, &survey.needs[place]);
            let tied_s = survey.needs[place].workahead_s - TIE_S;
            let mut earlier = survey.needs[..place].iter().filter(|it| it.due_end.is_some());
            earlier.all(|it| it.slack_s >= cost_s || it.workahead_s >= tied_s.max(cost_s))
        });
        Some(in_order.map_or(first, |place| survey.needs[place]))
    }

    /// Takes the most urgent lanes that can all wait for each other, in the cheapest order.
    fn form_batch(&mut self, filling: Filling<'_>) {
        let model = self.planning.conditions.expected;
        let size_max = if model.is_rotational() { BATCH_READS_MAX } else { 1 };
        let (mut lanes, mut spans) = (Vec::new(), Vec::new());
        let (mut cost_s, mut patience_s) = (0.0, f64::INFINITY);
        for need in filling.survey.needs.iter().filter(|need| need.due_end.is_some()).take(size_max) {
            let (Some(end), (_, lane)) = (self.planned_end(filling, need), self.surveyed(need.lane)) else {
                continue;
            };
            cost_s += self.planning.plan.elapsed_s(lane.random_s(&model, end));
            if need.settled {
                patience_s = patience_s.min(need.workahead_s);
            }
            if cost_s > patience_s && !lanes.is_empty() {
                break;
            }
            lanes.push(need.lane);
            spans.push(lane.extents.span(lane.curve.range(lane.put..end)));
        }
        let order =
            self.settings.read_order.arrange(self.head, &spans, |from, to| model.positioning_s(from, to));
        self.batch = order.into_iter().map(|number| lanes[number]).collect();
    }

    /// Where the policy would end a read for `need`.
    fn planned_end(&self, Filling { survey, level_s }: Filling<'_>, need: &Need) -> Option<usize> {
        let (_, lane) = self.surveyed(need.lane);
        // When time is missing, a light lane makes do with a shorter read, and comes again when there is more.
        let stretch = if survey.slack_s < 0.0 { lane.stretch.min(STRETCH_PRESSED_MAX) } else { lane.stretch };
        let (filling_s, kept_s) = (level_s * stretch - need.workahead_s, self.starters_slack_s());
        // Lanes that are nearly level would each get a moment's worth, and a seek for it.
        let whole_s = (self.planning.round_s * stretch).min(survey.slack_s / need.cost_per_s);
        let span_s = match self.settings.policy {
            Policy::Static => need.base_s.max(level_s.min(self.planning.plan.round_s) * stretch),
            policy if survey.slack_s > 2.0 * kept_s => policy.span_s(survey, need, kept_s).max(filling_s),
            _ => filling_s,
        }
        .max(whole_s)
        .max(lane.unit_rest_s().unwrap_or(0.0));
        let longest = lane.longest_end(&self.planning.conditions.expected);
        let end =
            lane.curve.blocks_before(lane.curve.due_s(lane.put) + span_s).min(need.due_end?).min(longest);
        lane.can_read().then_some(end.max(lane.put + 1))
    }

    fn planned_cost_s(&self, filling: Filling<'_>, need: &Need) -> f64 {
        let (_, lane) = self.surveyed(need.lane);
        lane.random_s(&self.planning.conditions.expected, self.planned_end(filling, need).unwrap_or(lane.put))
    }
}
