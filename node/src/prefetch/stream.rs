//! Tracks that are read together, by one reader at a time, from whichever disks have their strands.
//!
//! An MP4 has one prefetch for all its tracks. Segments have one for the picture and one for the sound,
//! since these are fetched independently. A prefetch never changes: a viewer that moves gets another.

mod stripes;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::try_join;
use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_rope::{DiskId, Medium, StrandId};
use tokio::sync::Notify;

use super::disk_part::{DiskPart, DiskStream, KnownParts, Portion};
use super::disk_plan::ServiceTerms;
use super::local::{LocalStream, StreamStatus};
use super::playhead::Playhead;
use super::rebuilding::{DegradedStripe, Held};
use super::remote::RemoteStream;
use super::striped::{self, StripedParts};
use crate::content::plan::{ContentPlan, strands_of};
use crate::content::track::{Run, TrackPlan};
use crate::memory::pool::Pieces;
use crate::replica::choice::{Exclusion, no_replica};
use crate::replica::reader::{ReplicaReader, in_order};
use crate::replica::source::Replica;

/// What a prefetch is for. A session has either the first, or one of the others for each medium.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Slot {
    Movie,
    Segments(Medium),
}

pub(crate) struct Prefetch {
    pub plan: Arc<ContentPlan>,
    pub tracks: Vec<Arc<TrackPlan>>,
    pub terms: ServiceTerms,
    /// Those of striped tracks come first.
    parts: Vec<DiskPart>,
    /// The tracks that are striped.
    striped: Vec<usize>,
    /// For each track, its stripes that have lost units.
    degraded: Vec<Vec<DegradedStripe>>,
    /// The strands that lack shards, each with how many.
    lost: Vec<(StrandId, usize)>,
    place: Mutex<Place>,
    vacated: Notify,
}

#[derive(Default)]
struct Place {
    turn: u64,
    /// Present during a turn: the block at which its reader will stop, if that is known.
    reader: Option<Option<usize>>,
    /// The next block of each track.
    gets: Vec<usize>,
    /// When the latest turn began, on the plan's clock.
    begins_s: f64,
    /// Where its viewer is, if that is in mid-play and has had no turn here yet.
    playhead: Option<Playhead>,
    /// What it has of the degraded stripe that each track is in.
    held: HashMap<usize, Held>,
    /// Whether it has yet to wait for the read-ahead of its striped tracks.
    is_starting: bool,
    /// The part that it waits for or was failed by, where the block does not say.
    awaited: Option<usize>,
}

impl Prefetch {
    /// Opens the strands of `tracks`. Nothing is reserved, and nothing is read before the first turn.
    pub async fn open(
        replicas: &ReplicaReader,
        known: &KnownParts,
        plan: Arc<ContentPlan>,
        tracks: Vec<Arc<TrackPlan>>,
        terms: ServiceTerms,
        exclusion: Option<&Exclusion>,
    ) -> Result<Arc<Self>, Problem> {
        let mut is_last_try = false;
        let (striped, opened, whole) = loop {
            let is_striped = |&track: &usize| striped::is_striped(replicas, &tracks[track], exclusion);
            let (striped, others): (Vec<_>, Vec<_>) = (0..tracks.len()).partition(is_striped);
            let strands = in_order(others.iter().flat_map(|&track| &tracks[track].runs).map(Run::id));
            let is_secondary = strands_of(&plan.chosen).into_iter().any(|it| replicas.prefers_stripes(it));
            let content = (&*plan, &tracks[..], terms);
            let open =
                |replica, ids| DiskPart::open((replicas, known), content, (replica, ids), is_secondary);
            let opening = Box::pin(StripedParts::open(replicas, content, &striped, exclusion));
            match try_join(opening, replicas.across(&strands, exclusion, open)).await {
                // Replicas that fail may have stripes beside them, or have become stripes.
                Err(_) if !is_last_try && others.iter().any(is_striped) => is_last_try = true,
                opened => break opened.map(|(opened, whole)| (striped, opened, whole))?,
            }
        };
        let StripedParts { mut parts, degraded, lost } = opened;
        parts.extend(whole);
        let place =
            Place { gets: tracks.iter().map(|track| track.blocks().start).collect(), ..Place::default() }
                .into();
        Ok(Arc::new(Self {
            plan,
            tracks,
            terms,
            parts,
            striped,
            degraded,
            lost,
            place,
            vacated: Notify::new(),
        }))
    }

    pub fn locals(&self) -> impl Iterator<Item = &Arc<LocalStream>> {
        self.parts
            .iter()
            .filter_map(|part| if let DiskStream::Local(local) = &part.stream { Some(local) } else { None })
    }

    pub fn remotes(&self) -> impl Iterator<Item = &RemoteStream> {
        self.parts.iter().filter_map(|part| {
            if let DiskStream::Remote(remote) = &part.stream { Some(&**remote) } else { None }
        })
    }

    pub fn release(&self) {
        self.locals().for_each(|local| local.release());
        self.remotes().for_each(|remote| remote.want(None));
    }

    /// Says that its viewer is playing already, and so comes before all who wait to start.
    pub fn note_returning(&self, playhead: Playhead) {
        self.place.lock().playhead = Some(playhead);
        self.locals().for_each(|local| local.note_returning(0.0));
    }

    /// Where its viewer is now, who plays at `speed`.
    pub fn playhead(&self, speed: f64) -> Playhead {
        if let Some(playhead) = self.place.lock().playhead {
            return playhead;
        }
        let (position_s, status) = self.progress();
        let position_s = (position_s - status.lead_s * (speed - 1.0)).max(0.0);
        Playhead::Seen { at: Instant::now(), position_s, lead_s: status.lead_s, speed }
    }

    pub fn is_reserved(&self) -> bool {
        self.parts.iter().all(|part| part.status().reserved)
    }

    /// Starts a turn that reads each track `n` from block `gets[n]`, and ends any other.
    pub fn take_turn(&self, gets: Vec<usize>, until: Option<usize>) -> u64 {
        let mut place = self.place.lock();
        let turn = place.turn + 1;
        let lead_s = place.playhead.map(|playhead| playhead.lead_s(Instant::now(), self.due_s(&gets)));
        if let Some(lead_s) = lead_s {
            self.locals().for_each(|local| local.note_returning(lead_s));
        }
        let before = |portion: &Portion| portion.count_before(gets[portion.track]).0;
        let mut own: Vec<Vec<_>> =
            self.parts.iter().map(|part| part.portions.iter().map(before).collect()).collect();
        let held = self.enter_stripes(std::mem::take(&mut place.held), &gets, &mut own);
        let at_s = self.reader_s(&gets);
        for (part, own) in self.parts.iter().zip(own) {
            match &part.stream {
                DiskStream::Local(local) => local.take_turn(turn, &own, at_s),
                DiskStream::Remote(remote) => {
                    remote.take_turn(turn, own, part.is_striped.then_some((at_s, lead_s)))
                }
            }
        }
        let is_starting =
            !self.striped.is_empty() && (place.is_starting || place.turn == 0 || gets != place.gets);
        let (reader, begins_s) = (Some(until), self.due_s(&gets));
        *place = Place { turn, reader, begins_s, gets, playhead: None, held, is_starting, awaited: None };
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
        for part in &self.parts {
            match &part.stream {
                DiskStream::Local(local) => local.end_turn(turn, expected_back),
                DiskStream::Remote(remote) => remote.end_turn(expected_back),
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
    pub async fn released(&self, replicas: &ReplicaReader) -> Result<(), Problem> {
        for part in &self.parts {
            let (DiskStream::Local(local), Some(portion)) = (&part.stream, part.portions.first()) else {
                continue;
            };
            let strand = self.strand(portion.track, portion.spans[0].blocks.start).ok_or_else(no_replica)?;
            let waiting =
                replicas.while_answering(Replica::Here(local.disk.clone()), strand, local.released());
            waiting
                .await
                .and_then(|released| released)
                .inspect_err(|_| replicas.choice.note_failure(part.disk()))?;
        }
        Ok(())
    }

    /// A block as it is stored, checked, and how its disk stands. Dropping the future loses nothing.
    pub async fn block(
        &self,
        turn: u64,
        track: usize,
        block: usize,
    ) -> Result<(Pieces, StreamStatus), Problem> {
        let (part, portion, number) = self.find(track, block).ok_or_else(no_replica)?;
        if part.is_striped {
            Box::pin(self.await_start(turn)).await?;
        }
        let pieces = match self.degraded_at(track, block) {
            Some(stripe) => Box::pin(self.degraded_block(turn, (track, block), stripe)).await?,
            None => {
                let (strand, place) = self.tracks[track].locate(block).ok_or_else(no_replica)?;
                let entry = &strand.blocks[place];
                part.block(turn, (portion, number), (entry.size_bytes.into(), Some(entry.checksum))).await?
            }
        };
        let mut place = self.place.lock();
        if place.turn == turn {
            (place.gets[track], place.awaited) = (block + 1, None);
            if part.is_striped {
                self.follow(&mut place, track);
            }
        }
        drop(place);
        Ok((pieces, part.status()))
    }

    pub fn strand(&self, track: usize, block: usize) -> Option<StrandId> {
        self.tracks[track].locate(block).map(|(strand, _)| strand.description.id)
    }

    /// The disk that a block comes from.
    pub fn source(&self, track: usize, block: usize) -> Option<DiskId> {
        self.awaited(track, block).map(DiskPart::disk)
    }

    /// The part that a reader of a block waits for.
    fn awaited(&self, track: usize, block: usize) -> Option<&DiskPart> {
        let awaited = self.place.lock().awaited.map(|part| &self.parts[part]);
        awaited.or_else(|| self.find(track, block).map(|(part, ..)| part))
    }

    /// Whether a block comes from one of this node's disks.
    pub fn is_local_at(&self, track: usize, block: usize) -> bool {
        self.find(track, block).is_some_and(|(part, ..)| matches!(part.stream, DiskStream::Local(_)))
    }

    pub fn is_troubled_at(&self, track: usize, block: usize) -> bool {
        self.awaited(track, block).is_some_and(|part| match &part.stream {
            DiskStream::Local(local) => local.disk.trouble().is_some(),
            DiskStream::Remote(remote) => remote.status().troubled,
        })
    }

    /// If a disk that it still needs is in trouble: that, and the track and block that it needs next from there.
    pub fn trouble(&self) -> Option<(DiskId, (usize, usize))> {
        let mut troubled = self.parts.iter().filter(|part| part.is_troubled());
        troubled.find_map(|part| Some((part.disk(), *part.unread(&self.gets()).first()?)))
    }

    /// Where each track stands when the first block is needed that is neither sent nor in memory.
    pub fn first_unread(&self) -> Vec<usize> {
        let gets = self.gets();
        let unread = self.parts.iter().flat_map(|part| part.unread(&gets));
        let time_s =
            unread.map(|(track, block)| self.tracks[track].due_s(block)).fold(f64::INFINITY, f64::min);
        self.tracks.iter().zip(&gets).map(|(track, &get)| track.block_from(time_s).max(get)).collect()
    }

    /// The viewer's place on the plan's clock, and how the disk stands that is read there.
    pub fn progress(&self) -> (f64, StreamStatus) {
        let gets = self.gets();
        let end_s = self.tracks.iter().map(|track| track.end_s).fold(0.0, f64::max);
        let next = gets.iter().enumerate().find_map(|(track, &get)| self.find(track, get));
        let mut status = next.map(|it| it.0).or(self.parts.last()).map(DiskPart::status).unwrap_or_default();
        status.late_s = 0.0;
        for (part, own) in self.parts.iter().map(|part| (part, part.status())) {
            status.late_s += own.late_s;
            // A shard's next unit may be far ahead, while another's is not read yet.
            status.buffered_s =
                if part.is_striped { status.buffered_s.min(own.buffered_s) } else { status.buffered_s };
        }
        ((self.due_s(&gets).min(end_s) - status.lead_s).max(0.0), status)
    }

    fn gets(&self) -> Vec<usize> {
        self.place.lock().gets.clone()
    }

    fn due_s(&self, gets: &[usize]) -> f64 {
        self.tracks.iter().zip(gets).map(|(track, &get)| track.due_s(get)).fold(f64::INFINITY, f64::min)
    }

    /// The part that has a block, and its place among the part's tracks and its number there.
    fn find(&self, track: usize, block: usize) -> Option<(&DiskPart, usize, usize)> {
        self.parts.iter().find_map(|part| {
            let portion = part.portions.iter().position(|portion| portion.track == track)?;
            let (number, has) = part.portions[portion].count_before(block);
            has.then_some((part, portion, number))
        })
    }
}
