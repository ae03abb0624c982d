//! Versions and their interests (Rangan and Vin 1991, 4). Every version is written and removed here.

use std::collections::BTreeSet;

use jiff::Timestamp;
use ropewalk_rope::{RopeId, StrandId, Track, gather};

use super::{Change, Result};
use crate::catalog::records::{self, Strand, Version};
use crate::catalog::versions::{self, Command, Hold, Past, Scattered};
use crate::catalog::view::missing;
use crate::catalog::{Outcome, Rejection};

/// A timeline with no more pieces than this is as quick to read as its outline.
const PLAIN_PIECES_MAX: usize = 64;
/// A track with fewer intervals has too few seams to matter, however short it is.
const SCATTERED_INTERVALS_MIN: usize = 8;

impl Change<'_> {
    pub fn change_versions(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::Edit { commit, note } => {
                let rope = commit.target.rope();
                self.put(versions::note(rope, note.version), &note);
                return self.commit(*commit);
            }
            Command::Expire { versions } => {
                for (rope, number) in versions {
                    if self.get(&versions::past(rope, number))?.is_some() {
                        self.remove_version(rope, number)?;
                    }
                }
            }
            Command::Gather { rope, swaps, bundle } => {
                let Some(head) = self.view.stored_head(rope)? else { return Ok(Err(Rejection::NoRope)) };
                let version = self.get(&records::version(rope, head.version))?;
                let mut version =
                    version.ok_or_else(|| missing(format_args!("a version of title {rope}")))?;
                for (gathering, intervals) in &swaps {
                    gather::apply(&mut version.timeline, gathering, intervals);
                }
                return match self.add_bundle(bundle, &version.timeline.strands())? {
                    Ok(()) => {
                        let outcome = self.store_version(rope, &version)?;
                        self.spare_for_backup().map(|()| outcome)
                    }
                    rejected => Ok(rejected),
                };
            }
            Command::Settle { seen } => {
                if self.get(&versions::scattered(seen.rope))? == Some(seen) {
                    self.remove(versions::scattered(seen.rope))?;
                }
            }
        }
        Ok(Ok(()))
    }

    /// Writes a version, new or changed, of a rope whose head is written. Its interests follow.
    pub fn store_version(&mut self, rope: RopeId, version: &Version) -> Result<Outcome> {
        let Some(head) = self.get(&records::head(rope))? else { return Ok(Err(Rejection::NoRope)) };
        let key = records::version(rope, version.number);
        let before = self.get(&key)?.map_or_else(BTreeSet::new, |old| old.timeline.strands());
        let after = version.timeline.strands();
        for &strand in after.difference(&before) {
            if !self.add_interest(rope, strand)? {
                return Ok(Err(Rejection::Inconsistent));
            }
        }
        before.difference(&after).try_for_each(|&strand| self.drop_interest(rope, strand))?;
        self.put(key, version);
        if version.number != head.version {
            return Ok(Ok(()));
        }

        let tracks = &version.timeline.tracks;
        if tracks.iter().map(|track| track.pieces.len()).sum::<usize>() > PLAIN_PIECES_MAX {
            let timeline = versions::outline_of(&version.timeline);
            self.put(versions::outline(rope), &Version { timeline, ..version.clone() });
        } else {
            self.remove(versions::outline(rope))?;
        }
        let has_seams = |track: &Track| {
            track.medium.is_continuous() && track.intervals().count() >= SCATTERED_INTERVALS_MIN
        };
        if head.recording || tracks.iter().any(has_seams) {
            let listed = self.get(&versions::scattered(rope))?;
            let (changes, recorded) = listed.map_or((0, false), |it| (it.changes + 1, it.recorded));
            let recorded = recorded || head.recording;
            self.put(versions::scattered(rope), &Scattered { rope, changes, recorded });
        }
        Ok(Ok(()))
    }

    /// Makes a version part of its rope's history, from which it will expire.
    pub(super) fn supersede(&mut self, rope: RopeId, number: u64, superseded_at: Timestamp) -> Result<()> {
        let version = match self.get(&versions::outline(rope))? {
            None => self.get(&records::version(rope, number))?,
            outline => outline,
        };
        let Version { author, summary, timeline, created_at, .. } =
            version.ok_or_else(|| missing(format_args!("a version of title {rope}")))?;
        let duration = timeline.duration();
        let past = Past { rope, number, author, summary, duration, created_at, superseded_at };
        self.put(versions::expiry(&past), &past);
        self.put(versions::past(rope, number), &past);
        Ok(())
    }

    /// Removes all versions of a rope whose current one is `current`. No timeline has to be read.
    pub(super) fn remove_versions(&mut self, rope: RopeId, current: u64) -> Result<()> {
        let history = self.view.history(rope, None, usize::MAX)?;
        for number in history.iter().map(|past| past.number).chain([current]) {
            self.forget_version(rope, number)?;
        }
        for Hold { strand, versions } in self.view.scan(&versions::holds(rope), None, usize::MAX)? {
            self.drop_interests(rope, strand, versions)?;
        }
        self.remove(versions::outline(rope))?;
        self.remove(versions::scattered(rope)).map(drop)
    }

    fn remove_version(&mut self, rope: RopeId, number: u64) -> Result<()> {
        let version = self.get(&records::version(rope, number))?;
        let strands = version.map(|version| version.timeline.strands()).unwrap_or_default();
        strands.into_iter().try_for_each(|strand| self.drop_interest(rope, strand))?;
        self.forget_version(rope, number)
    }

    fn forget_version(&mut self, rope: RopeId, number: u64) -> Result<()> {
        self.writes.insert(records::version(rope, number).0, None);
        if let Some(past) = self.remove(versions::past(rope, number))? {
            self.remove(versions::expiry(&past))?;
        }
        self.remove(versions::note(rope, number)).map(drop)
    }

    /// Returns whether there is such a strand.
    pub(super) fn add_interest(&mut self, rope: RopeId, id: StrandId) -> Result<bool> {
        let Some(strand) = self.get(&records::strand(id))? else { return Ok(false) };
        self.put(records::strand(id), &Strand { interests: strand.interests + 1, ..strand });
        let held = self.get(&versions::hold(rope, id))?.map_or(0, |hold| hold.versions);
        self.put(versions::hold(rope, id), &Hold { strand: id, versions: held + 1 });
        if held == 0 {
            self.put(versions::holder(id, rope), &rope);
        }
        Ok(true)
    }

    pub(super) fn drop_interest(&mut self, rope: RopeId, id: StrandId) -> Result<()> {
        self.drop_interests(rope, id, 1)
    }

    fn drop_interests(&mut self, rope: RopeId, id: StrandId, count: u64) -> Result<()> {
        match self.remove(versions::hold(rope, id))?.filter(|hold| hold.versions > count) {
            Some(hold) => {
                self.put(versions::hold(rope, id), &Hold { versions: hold.versions - count, ..hold })
            }
            None => drop(self.remove(versions::holder(id, rope))?),
        }
        let strand = self.remove(records::strand(id))?.ok_or_else(|| missing(format_args!("strand {id}")))?;
        if strand.interests > count {
            self.put(records::strand(id), &Strand { interests: strand.interests - count, ..strand });
            return Ok(());
        }
        let bundle = self.get(&records::bundle(strand.bundle))?;
        let before = bundle.ok_or_else(|| missing(format_args!("the bundle of strand {id}")))?;
        let mut bundle = before.clone();
        bundle.strands.retain(|&other| other != id);
        bundle.size_bytes -= strand.info.sections.file_bytes();
        bundle
            .slot_files
            .iter_mut()
            .for_each(|files| files.retain(|it| it.0 != id && !strand.shards.contains(&it.0)));
        self.forget_shards(strand.shards)?;
        // It gains no file, so it is not rejected.
        self.replace_bundle(&before, bundle).map(drop)
    }
}
