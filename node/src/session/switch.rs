//! Changing a session's supplies: for another rendition or delivery, for a recording that has grown,
//! and for another replica. The reservation goes along, and a viewer is never refused.
//!
//! A move to another replica reads ahead there from where this one's memory ends. Responses
//! meanwhile send what is in memory, and then cross over.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use ropewalk_api::{Delivery, Problem};

use super::state::Session;
use super::{Sessions, reservation};
use crate::content::plan::Title;
use crate::content::track::Course;
use crate::prefetch::disk_plan::ServiceTerms;
use crate::prefetch::stream::{Slot, Supply};
use crate::replica::choice::Detour;

/// How long a replica that has failed a session is not tried again unless a response needs it.
const SHUNNED: Duration = Duration::from_secs(30);
/// How long a session that found no other replica waits before it looks again.
pub(crate) const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Each switch wastes a read-ahead, so after a few in a row, one is earned in this time.
const SWITCH_INTERVAL: Duration = Duration::from_secs(4);
const SWITCHES_IN_A_ROW: u32 = 6;

type Supplies = BTreeMap<Slot, Arc<Supply>>;

/// What a response reads.
pub(crate) struct Want {
    pub title: Arc<Title>,
    pub slot: Slot,
    pub courses: Vec<Arc<Course>>,
    /// For a segment, its blocks.
    pub blocks: Option<Range<usize>>,
}

impl Want {
    pub fn is_met_by(&self, supply: &Supply) -> bool {
        let same = |(theirs, own): (&Arc<Course>, &Arc<Course>)| {
            Arc::ptr_eq(theirs, own) || self.blocks.clone().is_some_and(|blocks| theirs.agrees(own, blocks))
        };
        supply.courses.len() == self.courses.len() && supply.courses.iter().zip(&self.courses).all(same)
    }

    /// The session's supply for it, if it has one.
    pub fn supply(&self, session: &Session) -> Option<Arc<Supply>> {
        session.state.lock().supplies.get(&self.slot).filter(|supply| self.is_met_by(supply)).cloned()
    }
}

impl Sessions {
    /// What a player of `delivery` is expected to start with, but for what it is known to `want`.
    pub(crate) async fn open_supplies(
        &self,
        session: &Session,
        title: &Arc<Title>,
        delivery: Delivery,
        want: Option<&Want>,
    ) -> Result<Supplies, Problem> {
        let mut courses = BTreeMap::new();
        if delivery == Delivery::Mp4 {
            courses.insert(Slot::Movie, title.movie(&session.shelf).await?.courses.clone());
        } else {
            let streams = title.streams(&session.shelf).await?;
            for course in title.first_tracks().into_iter().filter_map(|track| streams.course(track.id)) {
                courses.insert(Slot::Segments(course.medium), vec![course.clone()]);
            }
        }
        courses.extend(want.map(|want| (want.slot, want.courses.clone())));
        let (promise, slots) =
            (ServiceTerms::of(&session.ticket, title), Vec::from_iter(courses.keys().copied()));
        let mut opening = Vec::new();
        for courses in courses.into_values() {
            opening.push(Supply::open(&session.shelf, title.clone(), courses, promise, None));
        }
        Ok(slots.into_iter().zip(try_join_all(opening).await?).collect())
    }

    /// Opens supplies for a session that has none. The caller holds `moving`.
    pub(crate) async fn ensure_supplies(&self, session: &Session) -> Result<(), Problem> {
        let (missing, delivery) = {
            let state = session.state.lock();
            (state.supplies.is_empty(), state.delivery)
        };
        if missing {
            let title = self.title_of(session, session.edition_for(delivery));
            let opened = self.open_supplies(session, &title, delivery, None).await?;
            self.install(session, opened, false).await;
        }
        Ok(())
    }

    /// The session's supply for `want`, to which it switches if need be. `None` if the response
    /// must make do with spare time.
    pub(crate) async fn supply_for(
        &self,
        session: &Session,
        want: &Want,
    ) -> Result<Option<Arc<Supply>>, Problem> {
        if session.ticket.is_cdn() {
            return Ok(None);
        }
        if let Some(supply) = want.supply(session) {
            return Ok(Some(supply));
        }
        let _only = session.moving.lock().await;
        if let Some(supply) = want.supply(session) {
            return Ok(Some(supply));
        }
        let present = session.state.lock().supplies.clone();
        let is_movie = want.slot == Slot::Movie;
        let converts = present.is_empty() || present.contains_key(&Slot::Movie) != is_movie;
        let own = present.get(&want.slot);
        let switches = own.is_some_and(|supply| supply.courses[0].track != want.courses[0].track);
        if (switches || (converts && !present.is_empty())) && !earn_switch(session) {
            return Ok(None);
        }
        let opened = if converts {
            let delivery = if is_movie { Delivery::Mp4 } else { Delivery::Hls };
            session.state.lock().delivery = delivery;
            self.open_supplies(session, &want.title, delivery, Some(want)).await?
        } else {
            let (title, promise) = (want.title.clone(), ServiceTerms::of(&session.ticket, &want.title));
            [(want.slot, Supply::open(&session.shelf, title, want.courses.clone(), promise, None).await?)]
                .into()
        };
        let supply = opened.get(&want.slot).cloned();
        let installed = self.install(session, opened, switches).await;
        if switches {
            self.metrics.switches.with_label_values(&[if installed { "moved" } else { "spare" }]).inc();
        }
        Ok(supply.filter(|_| installed))
    }

    /// Makes `opened` the session's, and moves the reservation. Where there is no room, it waits ahead
    /// of newcomers, unless the change is `optional`, in which case it keeps what it had.
    async fn install(&self, session: &Session, opened: Supplies, optional: bool) -> bool {
        let is_movie = opened.contains_key(&Slot::Movie);
        let (mut all, speed, reserved) = {
            let state = session.state.lock();
            (state.supplies.clone(), state.speed, state.reservation.is_some())
        };
        let (before, mut old) = (reservation::network_bytes_per_s(all.values(), speed), Vec::new());
        all.retain(|slot, supply| {
            let stays = !opened.contains_key(slot) && !is_movie && *slot != Slot::Movie;
            old.extend((!stays).then(|| supply.clone()));
            stays
        });
        let [new, staying] = [&opened, &all].map(|supplies| Vec::from_iter(supplies.values().cloned()));
        all.extend(opened);
        let resize = |bytes_per_s| {
            session.state.lock().reservation.as_mut().is_none_or(|it| it.share.resize(bytes_per_s))
        };
        if !resize(reservation::network_bytes_per_s(all.values(), speed)) && optional {
            return false;
        }
        let fits = !reserved || reservation::book(&new, &old, &staying, speed, None).await.is_ok();
        let installed = fits || !optional;
        if !installed {
            let _ = reservation::book(&old, &new, &staying, speed, None).await;
            resize(before);
        }
        let mut state = session.state.lock();
        if installed { &old } else { &new }.iter().for_each(|supply| supply.release());
        if installed && !session.stop.is_cancelled() {
            state.supplies = all;
        }
        // It may have lapsed or been given back meanwhile.
        if state.reservation.is_none() {
            state.release();
        }
        installed
    }

    /// Replaces `failed` with a supply that takes `detour`, unless it has been replaced already, and
    /// reads ahead from `gets`.
    pub(crate) async fn relocate(
        &self,
        session: &Session,
        (slot, failed): (Slot, &Arc<Supply>),
        detour: &Detour,
        gets: Vec<usize>,
    ) -> Result<(), Problem> {
        let _only = session.moving.lock().await;
        if !session.state.lock().supplies.get(&slot).is_some_and(|own| Arc::ptr_eq(own, failed)) {
            return Ok(());
        }
        let (title, courses) = (failed.title.clone(), failed.courses.clone());
        let supply = Supply::open(&session.shelf, title, courses, failed.promise, Some(detour)).await?;
        self.install(session, [(slot, supply.clone())].into(), false).await;
        supply.expect(gets);
        if let Ok([(replica, _)]) = session.shelf.route(&[detour.strand]).as_deref() {
            let here = supply.taps().any(|tap| tap.disk.directory.id == replica.disk());
            self.metrics.failovers.with_label_values(&[if here { "disk" } else { "node" }]).inc();
            tracing::info!(rope = %session.ticket.rope, to = %replica.disk(), "a session moved");
        }
        Ok(())
    }

    /// Moves a supply whose reading ahead has failed or is overdue, while it has media in hand.
    pub(crate) fn move_early(
        self: &Arc<Self>,
        session: &Arc<Session>,
        slot: Slot,
        supply: Arc<Supply>,
        now: Instant,
    ) {
        let Some((course, block)) = supply.trouble() else { return };
        let Some((strand, disk)) = supply.strand(course, block).zip(supply.source(course, block)) else {
            return;
        };
        // Until it has been tried.
        session.state.lock().next_move = now + SHUNNED;
        session.shelf.note_failure(disk);
        let detour = Detour { strand, tried: session.shelf.failed_within(SHUNNED) };
        let (sessions, session) = (self.clone(), session.clone());
        tokio::spawn(async move {
            let moved =
                sessions.relocate(&session, (slot, &supply), &detour, supply.first_unread()).await.is_ok();
            session.state.lock().next_move =
                Instant::now() + if moved { Duration::ZERO } else { RETRY_INTERVAL };
        });
    }
}

fn earn_switch(session: &Session) -> bool {
    let (now, mut state) = (Instant::now(), session.state.lock());
    let earned = state.switches_earned.max(now) + SWITCH_INTERVAL;
    let allowed = earned <= now + SWITCHES_IN_A_ROW * SWITCH_INTERVAL;
    if allowed {
        state.switches_earned = earned;
    }
    allowed
}
