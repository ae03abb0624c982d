//! Courses that are read together, by one reader at a time, from whichever disks have their strands.
//!
//! An MP4 has one supply for all its tracks. Segments have one for the picture and one for the sound,
//! since these are fetched independently. A supply never changes: a session that moves gets another.

use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_rope::{DiskId, Medium, StrandId};
use tokio::sync::Notify;

use super::disk_plan::ServiceTerms;
use super::leg::{Leg, Line};
use super::local::{LocalStream, StreamStatus};
use super::remote::Relay;
use crate::content::plan::Title;
use crate::content::track::{Course, Run};
use crate::memory::pool::Pieces;
use crate::replica::choice::{Detour, Replica, Shelf, no_replica};

/// What a supply is for. A session has either the first, or one of the others for each medium.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Slot {
    Movie,
    Segments(Medium),
}

pub(crate) struct Supply {
    pub title: Arc<Title>,
    pub courses: Vec<Arc<Course>>,
    pub promise: ServiceTerms,
    legs: Vec<Leg>,
    place: Mutex<Place>,
    vacated: Notify,
}

#[derive(Default)]
struct Place {
    turn: u64,
    /// Present during a turn: the block at which its reader will stop, if that is known.
    reader: Option<Option<usize>>,
    /// The next block of each course.
    gets: Vec<usize>,
    /// When the latest turn began, on the title's clock.
    begins_s: f64,
}

impl Supply {
    /// Opens the strands of `courses`. Nothing is reserved, and nothing is read before the first turn.
    pub async fn open(
        shelf: &Shelf,
        title: Arc<Title>,
        courses: Vec<Arc<Course>>,
        promise: ServiceTerms,
        detour: Option<&Detour>,
    ) -> Result<Arc<Self>, Problem> {
        let mut strands: Vec<_> = courses.iter().flat_map(|course| &course.runs).map(Run::id).collect();
        strands.sort();
        strands.dedup();
        let plan = (&*title, &courses[..], promise);
        let legs =
            shelf.across(&strands, detour, |replica, ids| Leg::open(shelf, plan, replica, ids)).await?;
        let place =
            Place { gets: courses.iter().map(|course| course.blocks().start).collect(), ..Place::default() };
        Ok(Arc::new(Self { title, courses, promise, legs, place: place.into(), vacated: Notify::new() }))
    }

    pub fn taps(&self) -> impl Iterator<Item = &Arc<LocalStream>> {
        self.legs.iter().filter_map(|leg| if let Line::Here(tap) = &leg.line { Some(tap) } else { None })
    }

    pub fn relays(&self) -> impl Iterator<Item = &Relay> {
        self.legs
            .iter()
            .filter_map(|leg| if let Line::Away(relay) = &leg.line { Some(&**relay) } else { None })
    }

    pub fn release(&self) {
        self.taps().for_each(|tap| tap.release());
        self.relays().for_each(|relay| relay.want(None));
    }

    pub fn is_reserved(&self) -> bool {
        self.legs.iter().all(|leg| leg.status().reserved)
    }

    /// Starts a turn that reads each course `n` from block `gets[n]`, and ends any other.
    pub fn take_turn(&self, gets: Vec<usize>, until: Option<usize>) -> u64 {
        let mut place = self.place.lock();
        let turn = place.turn + 1;
        for leg in &self.legs {
            let own: Vec<_> = leg.lanes.iter().map(|lane| lane.count_before(gets[lane.course]).0).collect();
            match &leg.line {
                Line::Here(tap) => tap.take_turn(turn, &own),
                Line::Away(relay) => relay.take_turn(turn, own),
            }
        }
        *place = Place { turn, reader: Some(until), begins_s: self.due_s(&gets), gets };
        self.vacated.notify_waiters();
        turn
    }

    /// Reading ahead goes on only if the reader is `expected_back` for what follows.
    pub fn end_turn(&self, turn: u64, expected_back: bool) {
        let mut place = self.place.lock();
        if place.turn != turn {
            return;
        }
        place.reader = None;
        for leg in &self.legs {
            match &leg.line {
                Line::Here(tap) => tap.end_turn(turn, expected_back),
                Line::Away(relay) => relay.end_turn(expected_back),
            }
        }
        self.vacated.notify_waiters();
    }

    /// Reads ahead for a reader who is about to come.
    pub fn expect(&self, gets: Vec<usize>) {
        self.end_turn(self.take_turn(gets, None), true);
    }

    pub fn is_vacant(&self) -> bool {
        self.place.lock().reader.is_none()
    }

    pub fn begins_s(&self) -> f64 {
        self.place.lock().begins_s
    }

    /// Waits for a reader who is going to stop at `block`.
    pub async fn wait_behind(&self, block: usize) {
        loop {
            let vacated = self.vacated.notified();
            if self.place.lock().reader != Some(Some(block)) {
                return;
            }
            vacated.await;
        }
    }

    /// Waits until this node's disks hold the read-ahead. Another node holds its first block back.
    pub async fn released(&self, shelf: &Shelf) -> Result<(), Problem> {
        for leg in &self.legs {
            let (Line::Here(tap), Some(lane)) = (&leg.line, leg.lanes.first()) else { continue };
            let strand = self.strand(lane.course, lane.spans[0].0.start).ok_or_else(no_replica)?;
            let waiting = shelf.unless_overdue(Replica::Here(tap.disk.clone()), strand, tap.released());
            waiting.await.inspect_err(|_| shelf.note_failure(leg.disk()))?;
        }
        Ok(())
    }

    /// A block as it is stored, checked, and how its disk stands. Dropping the future loses nothing.
    pub async fn block(
        &self,
        turn: u64,
        course: usize,
        block: usize,
    ) -> Result<(Pieces, StreamStatus), Problem> {
        let (leg, lane, number) = self.find(course, block).ok_or_else(no_replica)?;
        let pieces = match &leg.line {
            Line::Here(tap) => tap.block(turn, lane, number).await?,
            Line::Away(relay) => {
                let (strand, place) = self.courses[course].locate(block).ok_or_else(no_replica)?;
                Box::pin(relay.block(turn, lane, number, &strand.blocks[place])).await?.into()
            }
        };
        let mut place = self.place.lock();
        if place.turn == turn {
            place.gets[course] = block + 1;
        }
        drop(place);
        Ok((pieces, leg.status()))
    }

    pub fn strand(&self, course: usize, block: usize) -> Option<StrandId> {
        self.courses[course].locate(block).map(|(strand, _)| strand.description.id)
    }

    /// The disk that a block comes from.
    pub fn source(&self, course: usize, block: usize) -> Option<DiskId> {
        self.find(course, block).map(|(leg, ..)| leg.disk())
    }

    pub fn is_troubled_at(&self, course: usize, block: usize) -> bool {
        self.find(course, block).is_some_and(|(leg, ..)| match &leg.line {
            Line::Here(tap) => tap.disk.trouble().is_some(),
            Line::Away(relay) => relay.standing().troubled,
        })
    }

    /// If a disk that it still needs is in trouble: the course and the block that it needs next from there.
    pub fn trouble(&self) -> Option<(usize, usize)> {
        let mut troubled = self.legs.iter().filter(|leg| leg.is_troubled());
        troubled.find_map(|leg| leg.unread(&self.gets()).first().copied())
    }

    /// Where each course stands when the first block is needed that is neither sent nor in memory.
    pub fn first_unread(&self) -> Vec<usize> {
        let gets = self.gets();
        let unread = self.legs.iter().flat_map(|leg| leg.unread(&gets));
        let time_s =
            unread.map(|(course, block)| self.courses[course].due_s(block)).fold(f64::INFINITY, f64::min);
        self.courses.iter().zip(&gets).map(|(course, &get)| course.block_from(time_s).max(get)).collect()
    }

    /// The viewer's place on the title's clock, and how the disk stands that is read there.
    pub fn progress(&self) -> (f64, StreamStatus) {
        let gets = self.gets();
        let end_s = self.courses.iter().map(|course| course.end_s).fold(0.0, f64::max);
        let next = gets.iter().enumerate().find_map(|(course, &get)| self.find(course, get));
        let mut gauge = next.map(|it| it.0).or(self.legs.last()).map(Leg::status).unwrap_or_default();
        gauge.late_s = self.legs.iter().map(|leg| leg.status().late_s).sum();
        ((self.due_s(&gets).min(end_s) - gauge.lead_s).max(0.0), gauge)
    }

    fn gets(&self) -> Vec<usize> {
        self.place.lock().gets.clone()
    }

    fn due_s(&self, gets: &[usize]) -> f64 {
        self.courses.iter().zip(gets).map(|(course, &get)| course.due_s(get)).fold(f64::INFINITY, f64::min)
    }

    /// The leg that has a block, and its lane and number there.
    fn find(&self, course: usize, block: usize) -> Option<(&Leg, usize, usize)> {
        self.legs.iter().find_map(|leg| {
            let lane = leg.lanes.iter().position(|lane| lane.course == course)?;
            let (number, has) = leg.lanes[lane].count_before(block);
            has.then_some((leg, lane, number))
        })
    }
}
