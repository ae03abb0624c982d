//! Changing a session's prefetches: for another rendition or delivery, for a recording that has grown,
//! and for another replica. The reservation goes along, and a viewer is never refused.
//!
//! A move to another replica reads ahead there from where this one's memory ends. Responses
//! meanwhile send what is in memory, and then cross over.

use std::collections::BTreeMap;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use ropewalk_api::{Delivery, Problem};

use super::response::{RETRY_INTERVAL, Want};
use super::state::Session;
use super::{Sessions, reservation};
use crate::content::plan::ContentPlan;
use crate::content::track::TrackPlan;

use crate::prefetch::stream::{Prefetch, Slot};
use crate::replica::choice::{Exclusion, SHUNNED};

/// Each switch wastes a read-ahead, so after a few in a row, one is earned in this time.
const SWITCH_INTERVAL: Duration = Duration::from_secs(4);
const SWITCHES_IN_A_ROW: u32 = 6;

type Prefetches = BTreeMap<Slot, Arc<Prefetch>>;

impl Sessions {
    pub(super) async fn open_prefetch(
        &self,
        session: &Session,
        plan: &Arc<ContentPlan>,
        tracks: Vec<Arc<TrackPlan>>,
        exclusion: Option<&Exclusion>,
    ) -> Result<Arc<Prefetch>, Problem> {
        let terms = session.ticket.service_terms(plan);
        Prefetch::open(&session.replicas, &self.known_parts, plan.clone(), tracks, terms, exclusion).await
    }

    /// What a player of `delivery` is expected to start with, but for what it is known to `want`.
    pub(super) async fn open_prefetches(
        &self,
        session: &Session,
        plan: &Arc<ContentPlan>,
        delivery: Delivery,
        want: Option<&Want>,
    ) -> Result<Prefetches, Problem> {
        let mut tracks = BTreeMap::new();
        if delivery == Delivery::Mp4 {
            tracks.insert(Slot::Movie, plan.movie(&session.replicas).await?.tracks.clone());
        } else {
            let streams = plan.streams(&session.replicas).await?;
            for track in plan.first_tracks().into_iter().filter_map(|track| streams.track(track.id)) {
                tracks.insert(Slot::Segments(track.medium), vec![track.clone()]);
            }
        }
        tracks.extend(want.map(|want| (want.slot, want.tracks.clone())));
        let (slots, mut opening) = (Vec::from_iter(tracks.keys().copied()), Vec::new());
        for tracks in tracks.into_values() {
            opening.push(self.open_prefetch(session, plan, tracks, None));
        }
        Ok(slots.into_iter().zip(try_join_all(opening).await?).collect())
    }

    /// Opens prefetches for a session that has none. The caller holds `moving`.
    pub(super) async fn ensure_prefetches(&self, session: &Session) -> Result<(), Problem> {
        let (missing, delivery) = {
            let state = session.state.lock();
            (state.prefetches.is_empty(), state.delivery)
        };
        if missing {
            let plan = self.plan_of(session, session.edition_for(delivery));
            let opened = self.open_prefetches(session, &plan, delivery, None).await?;
            self.install(session, opened, false).await;
        }
        Ok(())
    }

    /// The session's prefetch for `want`, to which it switches if need be. `None` if the response
    /// must make do with spare time.
    pub(super) async fn prefetch_for(
        &self,
        session: &Session,
        want: &Want,
    ) -> Result<Option<Arc<Prefetch>>, Problem> {
        if session.ticket.is_cdn() {
            return Ok(None);
        }
        if let Some(prefetch) = want.prefetch(session) {
            return Ok(Some(prefetch));
        }
        let _only = session.moving.lock().await;
        if let Some(prefetch) = want.prefetch(session) {
            return Ok(Some(prefetch));
        }
        let present = session.state.lock().prefetches.clone();
        let is_movie = want.slot == Slot::Movie;
        let converts = present.is_empty() || present.contains_key(&Slot::Movie) != is_movie;
        let own = present.get(&want.slot);
        let switches = own.is_some_and(|prefetch| prefetch.tracks[0].id != want.tracks[0].id);
        if (switches || (converts && !present.is_empty())) && !earn_switch(session) {
            return Ok(None);
        }
        let opened = if converts {
            let delivery = if is_movie { Delivery::Mp4 } else { Delivery::Hls };
            session.state.lock().delivery = delivery;
            self.open_prefetches(session, &want.plan, delivery, Some(want)).await?
        } else {
            [(want.slot, self.open_prefetch(session, &want.plan, want.tracks.clone(), None).await?)].into()
        };
        let prefetch = opened.get(&want.slot).cloned();
        let installed = self.install(session, opened, switches).await;
        if switches {
            self.metrics.switches.with_label_values(&[if installed { "moved" } else { "spare" }]).inc();
        }
        Ok(prefetch.filter(|_| installed))
    }

    /// Makes `opened` the session's, and moves the reservation. Where there is no room, it waits ahead
    /// of newcomers, unless the change is `optional`, in which case it keeps what it had.
    async fn install(&self, session: &Session, opened: Prefetches, optional: bool) -> bool {
        let is_movie = opened.contains_key(&Slot::Movie);
        let (mut all, speed, reserved) = {
            let mut state = session.state.lock();
            if let Some(playhead) = state.playhead() {
                opened.values().for_each(|prefetch| prefetch.note_returning(playhead));
            }
            state.playhead = None;
            (state.prefetches.clone(), state.speed, state.reservation.is_some())
        };
        let (before, mut old) = (reservation::network_bytes_per_s(all.values(), speed), Vec::new());
        all.retain(|slot, prefetch| {
            let stays = !opened.contains_key(slot) && !is_movie && *slot != Slot::Movie;
            old.extend((!stays).then(|| prefetch.clone()));
            stays
        });
        let [new, staying] = [&opened, &all].map(|prefetches| Vec::from_iter(prefetches.values().cloned()));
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
        if installed { &old } else { &new }.iter().for_each(|prefetch| prefetch.release());
        if installed && !session.stop.is_cancelled() {
            state.prefetches = all;
        }
        // It may have lapsed or been given back meanwhile.
        if state.reservation.is_none() {
            state.release();
        }
        installed
    }

    /// Replaces `failed` with one that reads `block` of `track` from another disk, unless it has been replaced
    /// already, and reads ahead from `gets`.
    pub(super) async fn relocate(
        &self,
        session: &Session,
        (slot, failed): (Slot, &Arc<Prefetch>),
        (track, block): (usize, usize),
        exclusion: &Exclusion,
        gets: Vec<usize>,
    ) -> Result<(), Problem> {
        let _only = session.moving.lock().await;
        if !session.state.lock().prefetches.get(&slot).is_some_and(|own| Arc::ptr_eq(own, failed)) {
            return Ok(());
        }
        let prefetch =
            self.open_prefetch(session, &failed.plan, failed.tracks.clone(), Some(exclusion)).await?;
        self.install(session, [(slot, prefetch.clone())].into(), false).await;
        prefetch.expect_after_move(gets);
        let to = if prefetch.is_local_at(track, block) { "disk" } else { "node" };
        self.metrics.failovers.with_label_values(&[to]).inc();
        let disk = prefetch.source(track, block).map(tracing::field::display);
        tracing::info!(rope = %session.ticket.rope, to = disk, "a session moved");
        Ok(())
    }

    /// Moves a prefetch whose reading ahead has failed or is overdue, while it has media in hand.
    pub(super) fn move_early(
        self: &Arc<Self>,
        session: &Arc<Session>,
        slot: Slot,
        prefetch: Arc<Prefetch>,
        now: Instant,
    ) {
        let Some((disk, (track, block))) = prefetch.trouble() else {
            return self.move_back(session, slot, prefetch, now);
        };
        let Some(strand) = prefetch.strand(track, block) else { return };
        // Until it has been tried.
        session.state.lock().next_move = now + SHUNNED;
        session.replicas.choice.note_failure(disk);
        let exclusion = Exclusion { strand, tried: session.replicas.choice.failed_within(SHUNNED) };
        let (sessions, session) = (self.clone(), session.clone());
        tokio::spawn(async move {
            let moved = sessions
                .relocate(&session, (slot, &prefetch), (track, block), &exclusion, prefetch.first_unread())
                .await
                .is_ok();
            session.state.lock().next_move =
                Instant::now() + if moved { Duration::ZERO } else { RETRY_INTERVAL };
        });
    }
}

impl Sessions {
    /// Now and then, gives a prefetch that lacks shards those that have come back or been rebuilt. One disk's
    /// trouble moves all viewers of its stripes, so the others would carry its share for hours.
    fn move_back(self: &Arc<Self>, session: &Arc<Session>, slot: Slot, old: Arc<Prefetch>, now: Instant) {
        if !old.is_degraded() {
            return;
        }
        let mut state = session.state.lock();
        let was_due = state.next_move_back.take_if(|due| now >= *due).is_some();
        state.next_move_back.get_or_insert_with(|| now + SHUNNED.mul_f64(1.0 + fastrand::f64()));
        drop(state);
        if !was_due {
            return;
        }
        let (sessions, session) = (self.clone(), session.clone());
        tokio::spawn(async move {
            session.replicas.refresh().await;
            if !old.could_lack_fewer(&session.replicas) {
                return;
            }
            let Ok(new) = sessions.open_prefetch(&session, &old.plan, old.tracks.clone(), None).await else {
                return;
            };
            let _only = session.moving.lock().await;
            let is_current =
                session.state.lock().prefetches.get(&slot).is_some_and(|own| Arc::ptr_eq(own, &old));
            let gets = old.first_unread();
            if is_current
                && new.lost_count() < old.lost_count()
                && sessions.install(&session, [(slot, new.clone())].into(), true).await
            {
                new.expect_after_move(gets);
            }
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
