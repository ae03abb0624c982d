//! A recording's frames, from their arrival until they are sealed.

mod lane;
mod splicer;

use std::time::Instant;

use ropewalk_rope::{Format, Medium, RopeTime, TrackId};

use self::lane::Lane;
use self::splicer::Splicer;
use super::{Demuxer, Error, Event, Label, TRACKS_MAX};
use crate::demux::SourceTrack;

/// Puts the frames of one connection after another on one timeline, which starts at zero.
#[derive(Default)]
pub struct Reel {
    demuxer: Demuxer,
    splicer: Splicer,
    lanes: Vec<Lane>,
    left_out: Vec<String>,
    paused: bool,
    has_sealed: bool,
    has_lost: bool,
    /// What another reel has sealed of the same recording.
    earlier: Vec<(Format, RopeTime)>,
}

/// The next stretch of one track, which becomes a strand.
#[derive(Debug, Clone)]
pub struct Portion {
    /// The track.
    pub id: TrackId,
    /// Its samples, whose runs lie in `bytes`. Its edits follow those of the track's last portion.
    pub track: SourceTrack,
    /// The samples' bytes.
    pub bytes: Vec<u8>,
    /// The packet of audio that comes next, if one does.
    pub(super) next_packet: Option<Vec<u8>>,
}

impl Reel {
    /// One whose portions follow those of tracks that have these formats and lengths.
    #[doc(hidden)]
    pub fn after(earlier: Vec<(Format, RopeTime)>) -> Self {
        Self { earlier, ..Self::default() }
    }

    /// Whether frames have been dropped because the stream was damaged.
    #[doc(hidden)]
    pub fn has_lost(&self) -> bool {
        self.has_lost
    }

    /// Takes the next bytes of the connection. After an error, call [`Self::end_stream`]: what came
    /// before it can still be sealed.
    pub fn push(&mut self, bytes: &[u8], now: Instant) -> Result<(), Error> {
        let mut events = Vec::new();
        let outcome = self.demuxer.push(bytes, &mut events);
        let mut outcome = self.take(events, now).and(outcome);
        if let Err(Error::Unsupported(cause)) = &outcome {
            if !self.lanes.is_empty() && self.lanes.iter().all(Lane::has_begun) {
                outcome = Err(Error::Changed(cause.split(';').next().unwrap_or_default().into()));
            } else if !self.has_sealed {
                // It never could be recorded, and its first few frames make no rope.
                *self = Self::after(std::mem::take(&mut self.earlier));
            }
        }
        outcome.inspect_err(|_| self.demuxer = Demuxer::default())
    }

    /// Ends the connection, which is `whole` unless it broke off, and lets all its frames be sealed.
    /// What is pushed next follows without a gap.
    pub fn end_stream(&mut self, whole: bool, now: Instant) -> Result<(), Error> {
        let mut events = Vec::new();
        let outcome = std::mem::take(&mut self.demuxer).finish(whole, &mut events);
        let taken = self.take(events, now);
        self.splicer.cut(&mut self.lanes);
        taken.and(outcome)
    }

    /// While it is paused, what arrives is left out. It goes on from the next keyframe, without a gap.
    pub fn set_paused(&mut self, paused: bool) {
        if paused && !self.paused {
            self.splicer.cut(&mut self.lanes);
        }
        self.paused = paused;
    }

    /// A portion of each track that has one, or nothing if it is too early.
    ///
    /// A seal is due at a keyframe after two seconds of media, and anywhere once a frame has waited
    /// three seconds or if the caller is `pressed` for memory. It takes as much as it can.
    pub fn seal(&mut self, now: Instant, pressed: bool) -> Vec<Portion> {
        self.splicer.settle_if_overdue(&mut self.lanes, now, pressed);
        let has_video = self.lanes.iter().any(|lane| lane.label.medium == Medium::Video);
        if !self.lanes.iter().any(|lane| lane.is_due(now, pressed, has_video)) {
            return Vec::new();
        }
        self.has_sealed = true;
        self.lanes.iter_mut().filter_map(|lane| lane.seal(now, pressed)).collect()
    }

    /// The size of the frames that are not yet sealed.
    pub fn waiting_bytes(&self) -> usize {
        self.splicer.held_bytes() + self.lanes.iter().map(Lane::waiting_bytes).sum::<usize>()
    }

    /// How long the recording is, sealed or not.
    pub fn duration(&self) -> RopeTime {
        lane::end_of(&self.lanes)
    }

    /// A sentence for each track of the stream that is not recorded.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    fn take(&mut self, events: Vec<Event>, now: Instant) -> Result<(), Error> {
        for event in events {
            match event {
                Event::Tracks(labels, left_out) => {
                    self.announce(labels)?;
                    self.left_out = left_out;
                }
                Event::LeftOut(sentence) => self.left_out.push(sentence),
                Event::Loss => self.has_lost |= !self.paused,
                Event::Frame(_) if self.paused => {}
                Event::Frame(frame) => {
                    self.lanes[frame.track].check(&frame.coding)?;
                    self.splicer.take(frame, now, &mut self.lanes);
                }
            }
        }
        Ok(())
    }

    fn announce(&mut self, labels: Vec<Label>) -> Result<(), Error> {
        let before = match self.lanes.is_empty() {
            true => Vec::from_iter(self.earlier.iter().map(|(format, _)| format.medium.to_string())),
            false => Vec::from_iter(self.lanes.iter().map(|lane| lane.label.medium.to_string())),
        };
        let after: Vec<_> = labels.iter().map(|label| label.medium.to_string()).collect();
        if !before.is_empty() && before != after {
            return Err(Error::Changed(format!("its tracks were {before:?}, and are now {after:?}")));
        }
        if self.lanes.is_empty() {
            if !(1..=TRACKS_MAX).contains(&labels.len()) {
                return Err(Error::Unsupported(format!(
                    "the stream has {} tracks of video and audio; send from 1 to {TRACKS_MAX}, chosen with \
                     ffmpeg's -map",
                    labels.len()
                )));
            }
            for (label, number) in labels.into_iter().zip(1..) {
                let default = self.lanes.iter().all(|lane| lane.label.medium != label.medium);
                self.lanes.push(Lane::new(TrackId(number), label, default));
            }
            let end = self.earlier.iter().map(|(_, duration)| *duration).max().unwrap_or_default();
            for (lane, (format, duration)) in self.lanes.iter_mut().zip(&self.earlier) {
                lane.follow(format.clone(), end - *duration);
            }
            self.splicer = Splicer::new(self.lanes.len());
            return Ok(());
        }
        self.splicer.cut(&mut self.lanes);
        Ok(())
    }
}
