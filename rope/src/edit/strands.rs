//! What an edit knows of the strands that it cuts.

use std::collections::{HashMap, HashSet};

use super::{Error, Frames, Probe};
use crate::strand::StrandInfo;
use crate::{Format, Interval, StrandId, Ticks, Track};

/// The format of every strand of some ropes, and the frames around the places that were asked for.
#[derive(Debug, Clone, Default)]
pub struct Strands {
    formats: HashMap<StrandId, Format>,
    frames: HashMap<StrandId, Vec<Frames>>,
    gathered: HashSet<StrandId>,
}

impl Strands {
    /// Takes what the catalog keeps of a strand.
    pub fn add(&mut self, info: &StrandInfo) {
        self.add_format(info.id, info.format.clone());
        self.gathered.extend(info.is_gathered.then_some(info.id));
    }

    /// Takes only its format, which is enough for all but [`gather::plan`](crate::gather::plan).
    pub fn add_format(&mut self, strand: StrandId, format: Format) {
        self.formats.insert(strand, format);
    }

    /// Takes the answer to a [`Probe`].
    pub fn add_frames(&mut self, frames: Frames) {
        self.frames.entry(frames.strand).or_default().push(frames);
    }

    pub(crate) fn format(&self, strand: StrandId) -> Result<&Format, Error> {
        self.formats.get(&strand).ok_or(Error::UnknownStrand(strand))
    }

    pub(crate) fn is_gathered(&self, strand: StrandId) -> bool {
        self.gathered.contains(&strand)
    }

    /// The presentation time in its strand at which `interval` ends.
    pub(crate) fn end_of(&self, interval: &Interval) -> Result<Ticks, Error> {
        Ok(interval.start + interval.duration.to_ticks(self.format(interval.strand)?.timescale))
    }

    /// The format of the first strand of `track`.
    pub(super) fn format_of(&self, track: &Track) -> Result<Option<&Format>, Error> {
        track.intervals().next().map(|interval| self.format(interval.strand)).transpose()
    }

    /// The frames around a time of a strand. If they are not known, that goes in `needs`.
    pub(super) fn frames(&self, strand: StrandId, at: Ticks, needs: &mut Vec<Probe>) -> Option<&Frames> {
        let found = self.frames.get(&strand).and_then(|all| all.iter().find(|frames| frames.covers(at)));
        needs.extend(found.is_none().then_some(Probe { strand, at }));
        found
    }
}

/// `value`, unless there are `needs`.
pub(super) fn unless_needed<T>(mut needs: Vec<Probe>, value: T) -> Result<T, Error> {
    needs.sort_by_key(|probe| (probe.strand, probe.at));
    needs.dedup();
    if needs.is_empty() { Ok(value) } else { Err(Error::Needs(needs)) }
}
