//! What one disk reads of a supply. Working that out takes a pass over every block, so a title
//! remembers it for its other sessions.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_rope::{DiskId, StrandId};

use super::disk_plan::{DiskPlan, DiskTrack, ServiceTerms};
use super::local::{LocalStream, StreamStatus};
use super::remote::Relay;
use crate::content::plan::Title;
use crate::content::track::{self, Course, Run};
use crate::device::plan::OpenPlan;
use crate::replica::choice::{Replica, Shelf};
use crate::store::strand::StrandFile;

/// How many ways to read a title are remembered: by rendition, delivery, disk and terms.
const REMEMBERED_MAX: usize = 32;

pub(crate) struct Leg {
    pub line: Line,
    /// One for each course that the disk has any of, in the order of the tap's lanes.
    pub lanes: Arc<[Portion]>,
}

pub(crate) enum Line {
    Here(Arc<LocalStream>),
    Away(Box<Relay>),
}

/// The blocks of a course that lie on one disk, where they are numbered from zero.
pub(crate) struct Portion {
    pub course: usize,
    /// Blocks of the course, each range with the tap's number for its first.
    pub spans: Vec<(Range<usize>, usize)>,
}

/// The legs that a title's sessions have had on this node's disks, the latest last.
#[derive(Default)]
pub(crate) struct Legs(Mutex<Vec<Remembered>>);

struct Remembered {
    courses: Vec<Weak<Course>>,
    promise: ServiceTerms,
    lanes: Arc<[Portion]>,
    programme: Arc<OpenPlan>,
}

impl Legs {
    fn find(
        &self,
        courses: &[Arc<Course>],
        promise: ServiceTerms,
        files: &[Arc<StrandFile>],
    ) -> Option<(Arc<[Portion]>, Arc<OpenPlan>)> {
        let fits = |it: &&Remembered| {
            it.courses.iter().map(Weak::as_ptr).eq(courses.iter().map(Arc::as_ptr))
                && it.promise == promise
                && it.programme.reads(files)
        };
        self.0.lock().iter().rfind(fits).map(|it| (it.lanes.clone(), it.programme.clone()))
    }

    fn remember(&self, leg: Remembered) {
        let mut legs = self.0.lock();
        legs.retain(|it| it.courses.iter().all(|course| course.strong_count() > 0));
        if legs.len() == REMEMBERED_MAX {
            legs.remove(0);
        }
        legs.push(leg);
    }
}

impl Portion {
    /// How many of its blocks come before `block` of the course, and whether that is one of them.
    pub fn count_before(&self, block: usize) -> (usize, bool) {
        let begun = &self.spans[..self.spans.partition_point(|span| span.0.start <= block)];
        begun
            .last()
            .map_or((0, false), |(span, first)| (first + block.min(span.end) - span.start, block < span.end))
    }

    /// The course's number for block `number` of the tap, or `None` past the last.
    fn block(&self, number: usize) -> Option<usize> {
        let (span, first) = self.spans[..self.spans.partition_point(|span| span.1 <= number)].last()?;
        Some(span.start + number - first).filter(|&block| block < span.end)
    }
}

/// What the disk that has `strands` is to read of `courses`.
fn order(
    title: &Title,
    courses: &[Arc<Course>],
    promise: ServiceTerms,
    strands: &[StrandId],
) -> (DiskPlan, Arc<[Portion]>) {
    let places: HashMap<_, _> = strands.iter().enumerate().map(|(place, &id)| (id, place)).collect();
    let mut order = DiskPlan {
        terms: promise,
        strands: title.infos(strands),
        early: title.early_strands(),
        tracks: Vec::new(),
    };
    let mut lanes = Vec::new();
    for (number, course) in courses.iter().enumerate() {
        let runs: Vec<&Run> = course.runs.iter().filter(|run| places.contains_key(&run.id())).collect();
        let Some(first) = runs.first() else { continue };
        let whole = runs.len() == course.runs.len();
        let rate = if whole { course.rate.clone() } else { track::rate_of(&runs, title.info(first.id())) };
        let (mut lane, mut spans) = (DiskTrack { rate, runs: Vec::new(), due_s: Vec::new() }, Vec::new());
        for run in runs {
            spans.push((run.numbers(), lane.due_s.len()));
            lane.runs.push((places[&run.id()], run.blocks.clone()));
            lane.due_s.extend(run.numbers().map(|block| course.due_s(block)));
        }
        order.tracks.push(lane);
        lanes.push(Portion { course: number, spans });
    }
    (order, lanes.into())
}

impl Leg {
    pub async fn open(
        shelf: &Shelf,
        (title, courses, promise): (&Title, &[Arc<Course>], ServiceTerms),
        replica: Replica,
        strands: Vec<StrandId>,
    ) -> Result<Self, Problem> {
        let disk = match replica {
            Replica::Here(disk) => disk,
            Replica::Away(holder) => {
                let (order, lanes) = order(title, courses, promise, &strands);
                let relay = Box::pin(Relay::open(&shelf.peer, holder, &order)).await?;
                return Ok(Self { line: Line::Away(relay.into()), lanes });
            }
        };
        let files = shelf.open(&disk, &title.infos(&strands), &title.early_strands()).await?;
        let (lanes, programme) = match title.legs.find(courses, promise, &files) {
            Some(known) => known,
            None => {
                let (order, lanes) = order(title, courses, promise, &strands);
                let (programme, courses) =
                    (order.open(&disk, files)?, courses.iter().map(Arc::downgrade).collect());
                title.legs.remember(Remembered {
                    courses,
                    promise,
                    lanes: lanes.clone(),
                    programme: programme.clone(),
                });
                (lanes, programme)
            }
        };
        Ok(Self { line: Line::Here(LocalStream::new(disk, programme).into()), lanes })
    }

    pub fn disk(&self) -> DiskId {
        match &self.line {
            Line::Here(tap) => tap.disk.directory.id,
            Line::Away(relay) => relay.holder.disk,
        }
    }

    pub fn status(&self) -> StreamStatus {
        match &self.line {
            Line::Here(tap) => tap.status(),
            Line::Away(relay) => relay.standing().gauge,
        }
    }

    pub fn is_troubled(&self) -> bool {
        match &self.line {
            Line::Here(tap) => tap.is_troubled(),
            Line::Away(relay) => relay.standing().troubled,
        }
    }

    /// For each course, the first of its blocks here that is neither sent nor in memory.
    pub fn unread(&self, gets: &[usize]) -> Vec<(usize, usize)> {
        let puts = match &self.line {
            Line::Here(tap) => tap.put_points(),
            // What another node has in memory is out of reach if that node is the trouble.
            Line::Away(_) => Vec::new(),
        };
        let first = |(number, lane): (usize, &Portion)| {
            let get = lane.count_before(gets[lane.course]).0;
            Some((lane.course, lane.block(puts.get(number).map_or(get, |&put| put.max(get)))?))
        };
        self.lanes.iter().enumerate().filter_map(first).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_numbers_its_own_blocks_of_a_course_without_holes() {
        let portion = Portion { course: 0, spans: vec![(2..4, 0), (7..8, 2)] };
        let counts: Vec<_> = (0..9).map(|block| portion.count_before(block)).collect();
        assert_eq!(Vec::from_iter(counts.iter().map(|it| it.0)), [0, 0, 0, 1, 2, 2, 2, 2, 3]);
        assert_eq!(Vec::from_iter((0..9).filter(|&block| counts[block].1)), [2, 3, 7]);
        assert_eq!([0, 1, 2, 3].map(|number| portion.block(number)), [Some(2), Some(3), Some(7), None]);
    }
}
